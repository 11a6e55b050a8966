"""Weighted log-rank tests."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.inference import quadratic_test
from dynhaz.followup.lifetable import life_table
from dynhaz.inputs.validation import check_followup, merge_ties
from dynhaz.nonparametric.groups import by_group
from dynhaz.nonparametric.robust import is_robust, multiplicities, rank_residuals, subject_codes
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
    robust: bool | None = None,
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
    robust : bool, optional
        As in `kaplan_meier`. The robust log-rank test is the robust score test of a Cox model.

    Returns
    -------
    named tuple of ``statistic``, ``df``, ``p_value``, ``groups``, ``observed`` and ``expected``
    """
    check_choice("method", method, ("logrank", "gehan", "peto"))
    data, n_rows = merge_ties(check_followup(y, sample_weight, needs_events=False)), np.size(y)
    labels: list[Any] = []
    code = np.zeros(n_rows, dtype=np.intp)
    for label, part in by_group(data, groups, n_rows):
        code[part.rows] = len(labels)
        labels.append(label)
    if len(labels) < 2:
        raise ValueError("`groups` must hold at least two labels.")
    observed, expected, score = np.zeros((3, len(labels)))
    cov, by_subject = np.zeros((len(labels),) * 2), is_robust(robust, data)
    residuals = np.zeros((n_rows * by_subject, len(labels)))
    for _, stratum in by_group(data, strata, n_rows, "strata"):
        pooled = life_table(stratum)
        tables = [
            life_table(stratum.take(code[stratum.rows] == k), pooled.times)
            for k in range(len(labels))
        ]
        events, shares = (
            np.array([t.events for t in tables]),
            np.array([t.at_risk for t in tables]) / pooled.at_risk,
        )
        weight: Any = {
            "logrank": np.ones(len(pooled.times)),
            "gehan": pooled.at_risk,
            "peto": np.append(1.0, pooled.survival())[:-1],
        }[method]
        # The hypergeometric variance; fractional weights leave less than one other row at risk.
        spread = (
            pooled.events
            * (pooled.at_risk - pooled.events)
            / np.maximum(pooled.at_risk - 1, pooled.at_risk - pooled.events + 1e-300)
        )
        observed, expected = observed + events.sum(axis=1), expected + shares @ pooled.events
        score += (weight * (events - shares * pooled.events)).sum(axis=1)
        cov += np.diag(shares @ (weight**2 * spread)) - shares * (weight**2 * spread) @ shares.T
        if by_subject:
            terms = pooled.times, weight, pooled.hazard(), shares
            residuals[stratum.rows] = rank_residuals(stratum, code[stratum.rows], *terms)
    if by_subject:
        codes = subject_codes(data)
        totals = np.array([np.bincount(codes, column) for column in residuals[data.rows].T])
        cov = totals / multiplicities(data, codes, are_counts=not robust) @ totals.T
    return RankTest(
        *quadratic_test(score, cov * (np.abs(cov) > 1e-12 * np.abs(cov).max())),
        labels,
        observed,
        expected,
    )
