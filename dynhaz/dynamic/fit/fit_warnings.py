"""Warnings that a dynamic fit's bands or paths would mislead."""

import numpy as np

from dynhaz.base.ties import shrinkage_in_bins, warn_of_ties
from dynhaz.dynamic.fit.problem import Problem
from dynhaz.dynamic.results.paths import Paths
from dynhaz.exceptions import InferenceWarning, RepeatedEventsWarning
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.support.warning import warn

# No real effect of one standard deviation moves this far from its average, on the log scale.
_WILD_CHANGE = 3.0
_HEAVY_WEIGHT = 10.0


def warn_of_repeats(n_subjects: int) -> None:
    if n_subjects:
        warn(
            f"{n_subjects:,} subject(s) have several events. The bands take events as independent, "
            "and are too narrow if some subjects are prone to them. For errors that allow for "
            "that, pass robust=True, or use dynhaz.model_selection.bootstrap.",
            RepeatedEventsWarning,
        )


def review_fit(problem: Problem, paths: Paths, weights: str) -> None:
    """Warn of heavy ties, and of heavy weights under which the paths follow single rows."""
    columns, n_events = paths.terms > 0, problem.rows.n_events
    static = problem.static_coef[columns], standard_deviations(problem.static_cov)[columns]
    warn_of_ties(shrinkage_in_bins(paths.axis.bins, n_events), *static, "Use link='cloglog'.")
    weight = problem.total_events / n_events.sum()
    if (
        weights == "auto"
        and weight >= _HEAVY_WEIGHT
        and (np.abs(paths.coef[:, columns] - static[0]) > _WILD_CHANGE).any()
    ):
        warn(
            f"Whole weights count as that many rows, here {weight:,.0f} on average, and the paths "
            "follow single rows wildly. If they are survey weights, pass weights='sampling', or "
            "divide them by their mean.",
            InferenceWarning,
        )
