"""Weights that count identical rows, and how to tell survey weights from them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

KINDS = ("auto", "counts", "sampling")
"""What the ``weights`` argument may say of ``sample_weight``."""
SAMPLING_ADVICE = (
    "Pass weights='sampling', or weights='counts' if they do count rows. For errors that allow for "
    "sampling in full, also use model_selection.bootstrap."
)
ROBUST_ADVICE = "Pass weights='sampling', which implies robust=True."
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


def scaled(followup: Followup, factor: float) -> Followup:
    return followup if factor == 1 else replace(followup, weight=factor * followup.weight)
