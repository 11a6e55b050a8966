"""Regress the outcome on functions of the predicted risk, on the complementary log-log scale.

Both regressions give an intercept and slopes for log(-log(1 - risk by the time)). They take
``columns`` of shape (n_slopes, n_rows), and a ``start`` for the slopes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynhaz.metrics.influence.status import Status, from_each_slot
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Maximum, Sums, maximize_concave
from dynhaz.support.arrays import Floats

_LARGEST_EXPONENT = 200.0


class Regression(NamedTuple):
    coef: Floats
    """The intercept comes first."""
    influence: Floats
    """Of shape (n_coef, n_rows)."""


def _exp(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def binomial_regression(status: Status, columns: Floats, start: Floats) -> Regression | None:
    """Regress the status at the time, with censoring weights. It assumes nothing of earlier times.

    There is no result if the columns separate the cases from the rest.
    """
    n_cases = np.count_nonzero(status.case)
    rows = np.r_[np.flatnonzero(status.case), np.flatnonzero(~status.case & ~status.censored)]
    design = np.vstack([np.ones(len(rows)), columns[:, rows]])
    weight = (status.weight * status.inverse_chance)[rows]
    share = weight / weight.sum()

    def derivatives(coef: Floats) -> tuple[Floats, Floats, float]:
        hazard, others = np.split(_exp(coef @ design), [n_cases])
        risk = -np.expm1(-hazard)
        slope = hazard * (1 - risk) / risk
        value = share[:n_cases] @ np.log(risk) - share[n_cases:] @ others
        return np.append(slope, -others), np.append(slope * (hazard / risk - 1), others), value

    def evaluate(coef: Floats) -> Sums:
        slope, curvature, value = derivatives(coef)
        return design @ (share * slope), (design * (share * curvature)) @ design.T, value

    hazard = -np.log1p(-share[:n_cases].sum())
    found = _maximize(evaluate, np.append(np.log(hazard), start))
    if found is None:
        return None
    scores = np.zeros((len(design), len(status.slot)))
    scores[:, rows] = status.inverse_chance[rows] * derivatives(found.coef)[0] * design
    scores += [status.through_censoring(status.weight * each) for each in scores]
    return Regression(found.coef, _inverse(found.information) @ scores / weight.sum())


def cox_regression(status: Status, columns: Floats, start: Floats) -> Regression | None:
    """Fit Cox's model with Breslow's ties, to follow-up that is cut at the time.

    There is no result if the columns put the events in order.
    """
    weight, case = status.weight / status.weight.sum(), status.case
    # Only slots with cases matter. Slot 0 holds the rows that end before the first of them.
    has_case = np.bincount(status.slot[case], minlength=status.n_slots + 1) > 0
    slot = np.cumsum(has_case, dtype=np.intp)[status.slot]
    events, of_cases = np.bincount(slot[case], weight[case]), columns @ (weight * case)

    def risk_sets(coef: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the rows' hazard ratios; and by slot their sum, and the columns' means."""
        ratio = _exp(coef @ columns)
        total = from_each_slot(slot, weight * ratio, len(events))
        sums = [from_each_slot(slot, each, len(events)) for each in weight * ratio * columns]
        return ratio, total, sums / total

    def evaluate(coef: Floats) -> Sums:
        ratio, total, mean = risk_sets(coef)
        expected = weight * ratio * np.cumsum(events / total)[slot]
        information = (columns * expected) @ columns.T - (mean * events) @ mean.T
        return of_cases - mean @ events, information, of_cases @ coef - events @ np.log(total)

    found = _maximize(evaluate, start)
    if found is None:
        return None
    ratio, total, mean = risk_sets(found.coef)
    steps = events / total
    hazard, moved = np.cumsum(steps), np.cumsum(steps * mean, axis=1)
    scores = (case - ratio * hazard[slot]) * columns
    scores += ratio * moved.take(slot, axis=1) - case * mean.take(slot, axis=1)
    on_slopes = _inverse(found.information) @ scores
    on_hazard = case / total[slot] - ratio * np.cumsum(steps / total)[slot]
    on_intercept = (on_hazard - moved[:, -1] @ on_slopes) / hazard[-1]
    influence = np.vstack([on_intercept, on_slopes]) / status.weight.sum()
    return Regression(np.append(np.log(hazard[-1]), found.coef), influence)


def _maximize(evaluate: Callable[[Floats], Sums], start: Floats) -> Maximum | None:
    found = maximize_concave(evaluate, start, tol=1e-12)
    return found if found.converged and not found.unbounded.any() else None


def _inverse(information: Floats) -> Floats:
    return solve_scaled(information, np.eye(len(information)))
