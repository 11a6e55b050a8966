"""What a fit needs before it starts: the rows' order and weights, offsets, and room."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dynhaz.followup.bin_totals import BinTotals, expected_events
from dynhaz.followup.binning import Bins, crude_rate
from dynhaz.followup.offsets import jump_offsets, width_offsets
from dynhaz.followup.spells import Spells
from dynhaz.gam.layout import Layout
from dynhaz.gam.rows import EncodedRows
from dynhaz.inputs.encoder import Encoder
from dynhaz.inputs.labels import native_column
from dynhaz.inputs.target import as_numbers
from dynhaz.links import Link
from dynhaz.links.base import linear_predictor_for
from dynhaz.support.arrays import Floats

MAX_COEFFICIENTS = 5000
_MAX_CROSS_CELLS = 2**26


def read_offsets(X: Any, names: list[str], column: int | None) -> Floats:
    if column is None:
        return np.zeros(X.shape[0])
    return as_numbers(native_column(X, column), names[column])


def check_rows(encoder: Encoder, offset: int | None, X: Any) -> None:
    encoder.check_numbers(X)
    read_offsets(X, encoder.names, offset)


def read_rows(
    encoder: Encoder,
    offset: int | None,
    link: Link,
    apply: Callable[..., Any],
    X: Any,
    spells: Spells,
    first_row: int,
) -> EncodedRows:
    """Return the rows that are at risk. ``first_row`` is where X begins in the whole table."""
    order = np.argsort(spells.last, kind="stable")
    names = ("start", "stop", "event", "weight", "first", "last") + ("cluster",) * (
        spells.cluster is not None
    )
    rows, values = spells.rows[order], np.empty((len(encoder.covariates), len(order)))
    spells = replace(spells, rows=first_row + rows, **{n: getattr(spells, n)[order] for n in names})
    for k, column in enumerate(encoder.columns(X)):
        values[k] = column[rows]
    offsets = read_offsets(X, encoder.names, offset)[rows]
    return EncodedRows(values.T, offsets, np.empty(0), spells, link, apply)


def row_weights(spells: Spells, usage: BinTotals) -> Floats:
    """Return what each row counts for in means and ranks: its events, observed and expected.

    Unlike a count of rows, that is the same however follow-up is split into them.
    """
    return spells.weight * np.maximum(expected_events(spells, usage) + spells.event, 1e-15)


def bin_jumps(link: Link, bins: Bins, usage: BinTotals) -> Floats:
    return jump_offsets(link, usage, bins.edges) if bins.automatic else np.zeros(len(usage.events))


def bin_offsets(link: Link, bins: Bins, usage: BinTotals) -> Floats:
    """Return the linear predictor of each bin before anything is fitted."""
    rate = crude_rate(usage.events.sum(), usage.exposure.sum(), discrete=link.discrete)
    offsets = width_offsets(link, bins, rigid=False) + bin_jumps(link, bins, usage)
    level = np.log(np.average(np.exp(offsets), weights=usage.exposure))
    return linear_predictor_for(link, rate) + offsets - level


def check_coefficients(n: int, bound: str = "") -> None:
    if n > MAX_COEFFICIENTS:
        raise ValueError(
            f"This table needs {bound}{n:,} coefficients beside those of its largest factor and "
            f"any that it is nested in, and the limit is {MAX_COEFFICIENTS:,}. A numeric column "
            "takes about 15, or 1 if it is named in both `linear` and `fixed`. Use fewer columns "
            "or levels" + ("." if bound else ", or name some so.") + " With screen='auto', a table "
            "in memory may have far more numeric columns."
        )


def check_width(layout: Layout) -> None:
    check_coefficients(layout.n_dense)
    n = layout.moving.stop
    if (cells := n * (layout.size - n)) > _MAX_CROSS_CELLS:
        n_levels = layout.size - n - len(layout.sparse)
        raise ValueError(
            f"Factors of {n_levels:,} levels beside {n:,} other coefficients would need "
            f"{40 * cells / 2**30:.3g} GiB, and the limit is {40 * _MAX_CROSS_CELLS / 2**30}. "
            "Use fewer columns or levels."
        )
