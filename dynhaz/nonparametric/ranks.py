"""Weighted log-rank tests."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.inference import quadratic_test
from dynhaz.inputs.validation import check_followup, merge_ties
from dynhaz.nonparametric.groups import by_group, compared_groups
from dynhaz.nonparametric.pooled import PooledRiskSets
from dynhaz.nonparametric.robust import read_robust, with_units
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice


class RankTest(NamedTuple):
    """A chi-square test, and each group's unweighted observed and expected events."""

    statistic: float
    df: int
    p_value: float
    groups: list[Any]
    observed: Floats
    expected: Floats


def rank_test(
    y: ArrayLike,
    groups: ArrayLike,
    method: str = "logrank",
    *,
    strata: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    robust: bool | ArrayLike | None = None,
) -> RankTest:
    """Test that two or more groups have the same hazard.

    Parameters
    ----------
    y : structured array
    groups : array-like
    method : {"logrank", "gehan", "peto"}, default="logrank"
        Event times count equally; by the number at risk (Gehan-Wilcoxon); or by the pooled
        survival just before them (Peto and Peto, R's ``rho = 1``).
    strata : array-like, optional
        Groups are compared within strata, and the differences are summed.
    sample_weight : array-like, optional
        Counts of identical rows.
    robust : bool or array-like, optional
        As in `kaplan_meier`. The robust log-rank test is the robust score test of a Cox model.

    Returns
    -------
    named tuple of ``statistic``, ``df``, ``p_value``, ``groups``, ``observed`` and ``expected``
    """
    check_choice("method", method, ("logrank", "gehan", "peto"))
    data, n_rows = merge_ties(check_followup(y, sample_weight, needs_events=False)), np.size(y)
    labels, code = compared_groups(data, groups, n_rows)
    are_counts, units = read_robust(robust, data, n_rows)
    data = with_units(data, units)
    sets = PooledRiskSets(data, by_group(data, strata, n_rows, "strata"), code, method)
    cov = sets.covariance() if are_counts is None else sets.robust_covariance(are_counts=are_counts)
    return compare_scores(sets.scores(), cov, labels, *sets.observed_and_expected())


def compare_scores(
    score: Floats, cov: Floats, labels: list[Any], observed: Floats, expected: Floats
) -> RankTest:
    """Test the groups' scores. Covariances that are mere rounding add no degree of freedom."""
    test = quadratic_test(score, cov * (np.abs(cov) > 1e-12 * np.abs(cov).max()))
    return RankTest(*test, labels, observed, expected)
