"""The summary of a wide fit: it has a row for every column, and prints those that matter."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from dynhaz.gam.pool import Pool
from dynhaz.gam.terms import as_words
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel

_MOST_OWN_ROWS, _MOST_LINES = 25, 5
LEAST_FROM_DATA = 0.5
"""Where the data give a smaller share of an estimate, its interval is that of the usual column.

One with a real effect that did not stand out would seem to be known to have none.
"""
NO_INTERVAL_NOTE = """\
A ratio with no interval is shrunk with many others, and may hide a real effect. To estimate one,
fit again with groups=[["its name"]]."""
_NOTE = """\
A pooled column does not stand out by itself. It is a line, and is shrunk together with the others.
A named column may stand in for pooled ones that go with it.
These are {:,} of {:,} terms, the most important first. to_pandas() has them all."""


def leading_lines(importances: Floats) -> Ints:
    """Return the few pooled columns that are shown unasked."""
    order = np.argsort(-importances, kind="stable")[:_MOST_LINES]
    return order[importances[order] > 0]


def quartile_label(quartiles: Floats) -> str:
    low, high = as_words(quartiles)
    return f"{high} vs {low}"


def with_pooled_rows(own: Summary, model: "AdditiveModel", pool: Pool) -> Summary:
    """Add the pool's columns to the summary of the other terms."""
    assert own.remarks is not None
    assert own.shown is not None
    posterior, at, is_used = model._bounded, np.r_[model._layout.pooled], pool.sd > 0
    slopes, errors = pool.slopes(posterior.mean[at]), pool.errors(posterior.covariance(at))
    limits = slopes + np.outer(ndtri([0.5, 0.025, 0.975]), errors)
    limits = np.where(is_used, np.exp(limits * pool.lines.between_quartiles()), np.nan)
    is_swamped = errors**2 > (1 - LEAST_FROM_DATA) * pool.sd**2
    limits[1:, is_swamped] = np.nan
    notes = [own.note]
    if is_swamped.any() and NO_INTERVAL_NOTE not in own.note:
        notes.append(NO_INTERVAL_NOTE)
    pooled = dict(zip(own.shown, [np.abs(slopes), *limits], strict=True))
    order, unknown = model._term_order(pool), np.full(len(slopes), np.nan)
    columns = {name: np.r_[own[name], pooled.get(name, unknown)][order] for name in own.columns}
    remarks = list(own.remarks) + [
        f"{quartile_label(pair)}: pooled" if used else "not estimated"
        for pair, used in zip(pool.lines.quartiles.T, is_used, strict=True)
    ]
    first = np.argsort(-own["importance"], kind="stable")[:_MOST_OWN_ROWS]
    printed = np.argsort(order)[np.r_[first, len(own.index) + leading_lines(np.abs(slopes))]]
    printed = printed[np.argsort(-columns["importance"][printed], kind="stable")]
    facts = {"pooled columns": len(slopes), "their importance together": round(pool.importance, 2)}
    return Summary(
        title=own.title,
        index=model.term_names_,
        columns=columns,
        facts={**own.facts, **facts},
        note="\n".join([*notes, _NOTE.format(len(printed), len(order))]),
        shown=own.shown,
        remarks=[remarks[k] for k in order],
        printed=tuple(printed.tolist()),
    )
