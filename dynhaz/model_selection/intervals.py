"""Intervals of the log-likelihood that are wide enough for every model that is compared."""

import math
from typing import Any

import numpy as np

from dynhaz.exceptions import DynhazWarning
from dynhaz.followup.spells import make_spells
from dynhaz.inputs.validation import check_followup
from dynhaz.metrics.risksets import log_likelihood
from dynhaz.model_selection.folds import FoldScore
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import suppress_warnings

# With a smaller share of the intervals, too little would be left of when the events happen.
_LEAST_SHARE = 0.3

Target = tuple[Any, Floats | None]


def with_intervals_joined(
    outcomes: dict[str, list[Any]], edges: Floats, targets: list[Target]
) -> tuple[dict[str, list[Any]], str]:
    """Score all estimators again on fewer intervals, if one has no hazard where an event falls.

    A step estimate, as of a stratum or a tree's leaf, is zero between its training events, and a
    single held-out event there makes the score minus infinity. Also return a note that says so.
    """
    scored = {
        name: own for name, own in outcomes.items() if all(isinstance(o, FoldScore) for o in own)
    }
    kept = np.arange(len(edges))
    needy: list[str] = []
    with suppress_warnings(DynhazWarning):  # the folds have given their warnings
        for name, own in scored.items():
            if any(each.score == -np.inf for each in own):
                gaps = [_gaps(o.hazards, edges, *t) for o, t in zip(own, targets, strict=True)]
                fewer = _bridge(np.unique(np.vstack(gaps), axis=0), kept)
                if len(fewer) - 1 >= math.ceil(_LEAST_SHARE * (len(edges) - 1) - 1e-9):
                    kept, needy = fewer, [*needy, str(name)]
        if not needy:
            return outcomes, ""
        again = {
            name: [
                FoldScore(log_likelihood(y, o.hazards[:, kept], edges[kept], weight), o.hazards)
                for o, (y, weight) in zip(own, targets, strict=True)
            ]
            for name, own in scored.items()
        }
    return outcomes | again, (
        f"All are scored on {len(kept) - 1} intervals instead of {len(edges) - 1}, because "
        f"{', '.join(needy)} had no hazard in some where held-out events fell."
    )


def _gaps(hazards: Floats, edges: Floats, y: Any, weight: Floats | None) -> Ints:
    """Return each impossible event's interval, between the ends of its stretch of no hazard."""
    spells = make_spells(check_followup(y, weight, needs_events=False), edges, discrete=False)
    rises, own = np.diff(hazards[spells.rows[spells.event]]) > 0, spells.last[spells.event, None]
    index = np.arange(len(edges) - 1)
    first = np.where(rises & (index <= own), index + 1, 0).max(axis=1)
    last = np.where(rises & (index >= own), index, len(index)).min(axis=1)
    return np.column_stack([first, own, last])[first < last]


def _bridge(gaps: Ints, kept: Ints) -> Ints:
    """Drop inner edges, greedily, until no event's interval lies within its gap."""
    first, own, last = gaps.T

    def stuck(edges: Ints) -> Ints:
        """Return where the intervals of the events that are still impossible end."""
        after = np.searchsorted(edges, own, side="right")
        return after[(edges[after - 1] >= first) & (edges[after] <= last)]

    while len(ends := stuck(kept)):
        inner = [k for k in np.union1d(ends - 1, ends) if 0 < k < len(kept) - 1]
        if not inner:
            return kept[:1]  # there is no hazard at all
        kept = min((np.delete(kept, k) for k in inner), key=lambda edges: len(stuck(edges)))
    return kept
