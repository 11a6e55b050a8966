"""Weights that count identical rows, and how to tell survey weights from them."""

from dataclasses import replace
from typing import Any, NamedTuple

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
FEWEST_FOR_A_SANDWICH = 30
"""With fewer independent units, a sandwich is too small, and the design effect serves better."""
# Weights that differ by a smaller share are equal, but for rounding in single precision.
_ROUNDING = 1e-6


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


def are_unequal(weight: Floats) -> bool:
    return bool(np.ptp(weight) > _ROUNDING * weight.max())


def differ_within(weight: Floats, clusters: Any) -> bool:
    """Say if any cluster's rows have unequal weights."""
    _, first, code = np.unique(clusters, return_index=True, return_inverse=True)
    return bool((np.abs(weight - weight[first][code]) > _ROUNDING * weight).any())


def warn_of_weights_as_repeats(cause: str, column: str, remedy: str = "") -> None:
    """Warn that a model with random effects cannot allow for these sampling weights."""
    warn(
        f"{cause}, so a sampling weight acts as repeats of its row within the cluster. That "
        "biases the variances of the random effects, often by half or more in small clusters, and "
        f"the coefficients with them. {remedy}For effects in the population, use "
        f"CoxPoisson(weights='sampling', robust={column!r}).",
        InferenceWarning,
    )


def warn_if_weights_differ_within(weight: Floats, clusters: Any, column: str) -> None:
    if differ_within(weight, clusters):
        cause = f"`sample_weight` differs within clusters of {column!r}"
        warn_of_weights_as_repeats(cause, column)


def scaled(followup: Followup, factor: float) -> Followup:
    return followup if factor == 1 else replace(followup, weight=factor * followup.weight)
