"""The one rule for ``sample_weight``: every fit takes weights as counts, after scaling them.

A weight counts as that many rows. If it stands for rows that were not seen, the score varies more
than the information says. Standard errors are then too small, and a model that learns a variance
takes the noise for effects. Dividing the weights by Rao and Scott's design effect mends both.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.automatic import quantile_edges
from dynhaz.followup.bin_totals import BinTotals, expected_events
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import CheckedRows, add_tuples
from dynhaz.inputs.validation import Followup
from dynhaz.inputs.weights import SAMPLING_ADVICE, WeightSums
from dynhaz.support.warning import warn

_BINS_FOR_RESIDUALS = 20
# Between these design effects, "auto" takes weights to be near enough to counts.
_SMALL, _LARGE = 0.3, 1.1


class DesignEffectSums(NamedTuple):
    """Sums that add over partitions of the subjects."""

    n_fractional: int
    as_sampled: float
    as_counted: float
    """The score's variance, if weights stand for unseen subjects, and if they count them."""

    @classmethod
    def of(
        cls, bins: Bins, discrete: bool, usage: BinTotals, followup: Followup
    ) -> "DesignEffectSums":
        """Use the residuals about the overall hazard, which need no fit."""
        if not len((spells := bins.spells(followup, discrete=discrete)).rows):
            return cls(0, 0.0, 0.0)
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


def weight_factor(
    rows: CheckedRows, kind: str, *, announce: bool = False, is_robust: bool = False
) -> float:
    """Return what multiplies the weights, for a value of the ``weights`` argument.

    This is "auto" for a model that learns how much to smooth. The others only warn. In a robust
    fit, as is any to rows that know their clusters, only the weights' ratios matter.
    """
    if rows.is_weighted and (is_robust or rows.n_clusters):
        return effective_factor(rows)
    if kind == "counts" or not rows.is_weighted:
        return 1.0
    return _sampling_factor(rows) if kind == "sampling" else _survey_factor(rows, announce)


def effective_factor(rows: CheckedRows) -> float:
    """Return what makes the events count for their effective number."""
    factor = rows.weight_sums()[1].to_sample_size
    return 1.0 if np.isclose(factor, 1) else factor


def _sampling_factor(rows: CheckedRows) -> float:
    """Return one over the design effect. It is the same for every model, in bins of its own."""
    if rows.span[0] == rows.span[1]:
        return rows.weight_sums()[0].to_sample_size
    bins = Bins(quantile_edges(rows.timeline(), rows.span, _BINS_FOR_RESIDUALS))
    totals = BinTotals(*add_tuples(rows.over_subjects(partial(_totals, bins))))
    sums = _design_effect_sums(rows, bins, totals, discrete=False)
    return (
        sums.as_counted / sums.as_sampled
        if sums.as_sampled
        else rows.weight_sums()[0].to_sample_size
    )


def _totals(bins: Bins, followup: Followup) -> BinTotals:
    return BinTotals.of(followup, bins, bins.spells(followup, discrete=False))


def _design_effect_sums(
    rows: CheckedRows, bins: Bins, totals: BinTotals, *, discrete: bool
) -> DesignEffectSums:
    found = rows.over_subjects(partial(DesignEffectSums.of, bins, discrete, totals))
    return DesignEffectSums(*add_tuples(found))


def _survey_factor(rows: CheckedRows, announce: bool) -> float:
    """Scale weights that are too large for fractional counts to the events' effective number.

    Any row can show that weights are not counts: in a case-cohort sample, only the controls do.
    The events alone set the factor, so that splitting rows does not change it.
    """
    of_rows, of_events = rows.weight_sums()
    telling = [sums for sums in (of_rows, of_events) if sums.is_survey]
    if not telling or not of_events.n_positive:
        return 1.0
    factor = effective_factor(rows)
    if announce:
        done = "The events already count for their effective number, so it was used as given."
        if factor != 1:
            done = (
                f"It was divided by {1 / factor:.6g}, so that the events count for their "
                "effective number."
            )
        warn(f"{telling[0].describe()} {done} {SAMPLING_ADVICE}", InferenceWarning)
    return factor


def further_factor(
    rows: CheckedRows, bins: Bins, totals: BinTotals, applied: float, *, discrete: bool
) -> float:
    """Return what HazardGAM's "auto" does to any fractional weights, beyond what is ``applied``.

    Small weights are never raised, since they may share one subject among several copies.
    """
    if not rows.is_weighted or rows.n_clusters:
        return 1.0
    if applied == 1 and not rows.weight_sums()[0].n_fractional:
        return 1.0
    sums = _design_effect_sums(rows, bins, totals, discrete=discrete)
    if not sums.as_counted or (not sums.n_fractional and applied == 1):
        return 1.0
    excess = sums.as_sampled / sums.as_counted
    factor = 1 / excess if excess > _LARGE else 1.0
    if factor * applied != 1:
        warn(
            "`sample_weight` is not whole, so it looks like survey weights, or those of a "
            f"case-cohort sample or of inverse probabilities. It was divided by "
            f"{1 / (factor * applied):.4g} in all, so that noise is not taken for effects. "
            + SAMPLING_ADVICE,
            InferenceWarning,
        )
    elif excess < _SMALL:
        warn(
            f"`sample_weight` is typically {excess:.2g}. Weights count as that many rows, so the "
            "effects are shrunk as if there were few. If only their ratios matter, pass "
            "weights='sampling'.",
            InferenceWarning,
        )
    return factor
