"""Measures of predictive performance, and scorers for cross-validation."""

from dynhaz.metrics.censoring import (
    brier_score,
    incidence_brier_score,
    integrated_brier_score,
    time_dependent_auc,
)
from dynhaz.metrics.risksets import concordance_index, log_likelihood
from dynhaz.metrics.scorers import make_scorer

__all__ = [
    "brier_score",
    "concordance_index",
    "incidence_brier_score",
    "integrated_brier_score",
    "log_likelihood",
    "make_scorer",
    "time_dependent_auc",
]
