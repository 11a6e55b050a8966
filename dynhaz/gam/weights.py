"""Sampling weights, scaled to the information that the rows really hold.

A weight counts as that many rows. If it stands for rows that were not seen, the score varies more
than the information says, and the variances would take that noise for effects.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.spells import Spells
from dynhaz.gam.prepare import expected_events
from dynhaz.inputs.validation import Followup
from dynhaz.inputs.weights import WeightSums
from dynhaz.support.warning import warn

# Between these, weights are near enough to counts.
_SMALL, _LARGE = 0.3, 1.1


class DesignEffectSums(NamedTuple):
    """Sums that add over partitions of the subjects."""

    n_fractional: int
    as_sampled: float
    as_counted: float
    """The score's variance, if weights stand for unseen subjects, and if they count them."""

    @classmethod
    def of(cls, followup: Followup, spells: Spells, usage: BinTotals) -> "DesignEffectSums":
        """Use the residuals about the overall hazard, which need no fit."""
        subject = np.arange(len(spells.rows))
        if followup.subject is not None:
            labels = np.empty(followup.rows.max() + 1, followup.subject.dtype)
            labels[followup.rows] = followup.subject
            subject = np.unique(labels[spells.rows], return_inverse=True)[1]
        expected = expected_events(spells, usage)
        size = np.maximum(spells.event + expected, 1e-15)
        squares = np.bincount(subject, spells.weight * (spells.event - expected)) ** 2
        weight = np.bincount(subject, spells.weight * size) / np.bincount(subject, size)
        n_fractional = WeightSums.of(spells.weight).n_fractional
        return cls(n_fractional, squares.sum(), (squares / weight).sum())


def sampling_factor(sums: DesignEffectSums, applied: float) -> float:
    """Return what scales weights that are not counts, beyond a factor that is ``applied``.

    That is one over Rao and Scott's design effect. Small weights are never raised, since they may
    share one subject among several copies.
    """
    if not sums.as_counted or (not sums.n_fractional and applied == 1):
        return 1.0
    excess = sums.as_sampled / sums.as_counted
    factor = 1 / excess if excess > _LARGE else 1.0
    if factor * applied != 1:
        warn(
            "`sample_weight` is not whole, so it looks like survey weights, or those of a "
            f"case-cohort sample or of inverse probabilities. It was divided by "
            f"{1 / (factor * applied):.4g} in all, so that noise is not taken for effects. For "
            "errors that allow for the weights in full, use model_selection.bootstrap.",
            InferenceWarning,
        )
    elif excess < _SMALL:
        warn(
            f"`sample_weight` is typically {excess:.2g}. Weights count as that many rows, so "
            f"the effects are shrunk as if there were few. Multiply them by {1 / excess:.3g}.",
            InferenceWarning,
        )
    return factor
