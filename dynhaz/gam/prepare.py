"""What a fit needs before it starts: the rows' order and weights, offsets, and room."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins, crude_rate
from dynhaz.followup.offsets import jump_offsets, width_offsets
from dynhaz.followup.spells import Spells
from dynhaz.gam.layout import Layout
from dynhaz.gam.rows import EncodedRows
from dynhaz.gam.table import Reader
from dynhaz.links import Link
from dynhaz.links.base import linear_predictor_for
from dynhaz.support.arrays import Floats

MAX_COEFFICIENTS = 5000
_MAX_CROSS_CELLS = 2**26


def read_rows(
    X: Any,
    reader: Reader,
    spells: Spells,
    link: Link,
    apply: Callable[..., Any],
    first_row: int = 0,
) -> EncodedRows:
    """Return the rows that are at risk. ``first_row`` is where X begins in the whole table."""
    order = np.argsort(spells.last, kind="stable")
    names = ("start", "stop", "event", "weight", "first", "last")
    rows, values = spells.rows[order], np.empty((len(reader.columns), len(order)))
    spells = replace(spells, rows=first_row + rows, **{n: getattr(spells, n)[order] for n in names})
    for k, j in enumerate(reader.columns):
        values[k] = reader.covariate(X, j)[rows]
    return EncodedRows(values.T, reader.offsets(X)[rows], np.empty(0), spells, link, apply)


def expected_events(spells: Spells, usage: BinTotals) -> Floats:
    """Return each row's, under the overall hazard. No bin is taken to be quite without events."""
    events = usage.events + 0.01 * usage.events.mean()
    gained = events * np.diff(spells.edges) / np.where(usage.exposure > 0, usage.exposure, np.inf)
    cumulative = np.r_[0, np.cumsum(gained)]
    since, until = (np.interp(t, spells.edges, cumulative) for t in (spells.start, spells.stop))
    return until - since


def row_weights(spells: Spells, usage: BinTotals) -> Floats:
    """Return what each row counts for in means and ranks: its events, observed and expected.

    Unlike a count of rows, that is the same however follow-up is split into them.
    """
    return spells.weight * np.maximum(expected_events(spells, usage) + spells.event, 1e-15)


def bin_offsets(link: Link, bins: Bins, usage: BinTotals) -> Floats:
    """Return the linear predictor of each bin before anything is fitted."""
    rate = crude_rate(usage.events.sum(), usage.exposure.sum(), discrete=link.discrete)
    offsets = width_offsets(link, bins, rigid=False)
    if bins.automatic:
        offsets = offsets + jump_offsets(link, usage)
    level = np.log(np.average(np.exp(offsets), weights=usage.exposure))
    return linear_predictor_for(link, rate) + offsets - level


def check_coefficients(n: int, bound: str = "") -> None:
    if n > MAX_COEFFICIENTS:
        raise ValueError(
            f"This table needs {bound}{n:,} coefficients beside those of its largest factor and "
            f"any that it is nested in, and the limit is {MAX_COEFFICIENTS:,}. A numeric column "
            "takes 15, or 1 if it is named in both `linear` and `fixed`. Use fewer columns or "
            "levels" + ("." if bound else ", or name some so.")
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
