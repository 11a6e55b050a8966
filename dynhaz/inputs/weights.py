"""Weights are counts of identical rows. Survey weights are not, and need other errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

# Fractional weights with a mean above this cannot be meant as counts.
_SURVEY_MEAN = 10.0


class WeightSums(NamedTuple):
    """Sums that add over partitions."""

    n_positive: int
    n_fractional: int
    total: float
    squares: float

    @classmethod
    def of(cls, weight: Floats) -> "WeightSums":
        n_fractional = np.count_nonzero(np.abs(weight - np.round(weight)) > 1e-9 * weight)
        return cls(
            int(np.count_nonzero(weight)),
            int(n_fractional),
            float(weight.sum()),
            float(weight @ weight),
        )

    @property
    def is_survey(self) -> bool:
        return self.n_fractional > 0 and self.total >= _SURVEY_MEAN * self.n_positive

    @property
    def to_sample_size(self) -> float:
        """The factor that makes the weights sum to Kish's effective sample size."""
        return self.total / self.squares

    def describe(self) -> str:
        return (
            f"`sample_weight` looks like survey weights: its mean is "
            f"{self.total / self.n_positive:,.0f}, and it is not whole."
        )


def warn_if_survey(weight: Floats, remedy: str) -> None:
    if (sums := WeightSums.of(weight)).is_survey:
        warn(
            f"{sums.describe()} Weights count as that many rows, so the standard errors are far "
            f"too small. {remedy}",
            InferenceWarning,
        )


def survey_factor(of_rows: WeightSums, of_events: WeightSums, *, announce: bool) -> float:
    """Return what scales survey weights to the sample's size, and 1 for any others.

    A model that learns how much to smooth would otherwise follow the sample's every accident.
    Any row can show that weights are not counts: in a case-cohort sample, only the controls do.
    The events alone set the factor, so that splitting rows does not change it.
    """
    telling = [sums for sums in (of_rows, of_events) if sums.is_survey]
    if not telling or not of_events.n_positive:
        return 1.0
    factor = 1.0 if np.isclose(of_events.to_sample_size, 1) else of_events.to_sample_size
    if announce:
        done = "The events already count for their effective number, so it was used as given."
        if factor != 1:
            done = (
                f"It was divided by {1 / factor:.6g}, so that the events count for their "
                "effective number."
            )
        warn(
            f"{telling[0].describe()} {done} For errors that allow for the weights in full, use "
            "model_selection.bootstrap.",
            InferenceWarning,
        )
    return factor


def sample_scale(followup: Followup, *, announce: bool = False) -> float:
    """Return the `survey_factor` of follow-up in memory."""
    weight = followup.weight
    return survey_factor(
        WeightSums.of(weight), WeightSums.of(weight[followup.event]), announce=announce
    )


def scaled(followup: Followup, factor: float) -> Followup:
    return followup if factor == 1 else replace(followup, weight=factor * followup.weight)


def on_sample_scale(followup: Followup) -> Followup:
    """Apply `survey_factor`."""
    return scaled(followup, sample_scale(followup))
