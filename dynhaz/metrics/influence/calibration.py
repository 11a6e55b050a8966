"""The calibration slope, the smooth calibration curve, and its mean distance from the diagonal."""

from dataclasses import dataclass

import numpy as np

from dynhaz.metrics.influence.regression import Regression, binomial_regression, cox_regression
from dynhaz.metrics.influence.status import Linearized, Status
from dynhaz.support.arrays import Floats

REGRESSIONS = {"cox": cox_regression, "binomial": binomial_regression}
# Harrell's places for the knots. Five can show an S, and need more events.
_THREE_KNOTS, _FIVE_KNOTS = (0.1, 0.5, 0.9), (0.05, 0.275, 0.5, 0.725, 0.95)
_EVENTS_FOR_FIVE = 500
# Nearer knots, as a share of the scores' spread, make columns that cannot be told apart.
_CLOSEST_KNOTS = 1e-3
_ROUNDING = 1e-9


def cloglog(risk: Floats) -> Floats:
    """Return log(-log(1 - risk)). A risk of 0 or 1 goes halfway to the nearest one inside."""
    inside = risk[(risk > 0) & (risk < 1)]
    least, most = inside.min(initial=0.01) / 2, (1 + inside.max(initial=0.99)) / 2
    return np.log(-np.log1p(-np.clip(risk, least, min(most, 1 - 2**-53))))


def inverse_cloglog(score: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(score, 50.0)))


class SortedScores:
    """The scores of some rows, each repeated by its count."""

    def __init__(self, score: Floats, counts: Floats) -> None:
        order = np.argsort(score)
        self.values, self._passed = score[order], np.cumsum(counts[order]) / min(1.0, counts.mean())
        self.distinct = self.values[np.diff(self.values, prepend=-np.inf) > _ROUNDING]

    def quantiles(self, shares: Floats) -> Floats:
        """Return those of numpy and R."""
        place = shares * (self._passed[-1] - 1)
        around = np.searchsorted(self._passed, np.floor(place) + np.array([[1e-9], [1 + 1e-9]]))
        below, above = self.values[np.minimum(around, len(self.values) - 1)]
        return below + place % 1 * (above - below)


@dataclass(frozen=True)
class CalibrationFit:
    """The observed risk as a natural cubic spline of the predicted, both on the cloglog scale."""

    knots: Floats
    """With none, it is a line."""
    centre: Floats
    scale: Floats
    regression: Regression

    def design(self, score: Floats) -> Floats:
        """Return shape (n_coef, n_scores)."""
        columns = (_spline(score, self.knots) - self.centre[:, None]) / self.scale[:, None]
        return np.vstack([np.ones(len(score)), columns])

    def observed(self, score: Floats) -> tuple[Floats, Floats]:
        """Return the curve, and its derivatives in the coefficients."""
        design = self.design(score)
        hazard = np.exp(np.minimum(self.regression.coef @ design, 50.0))
        risk = -np.expm1(-hazard)
        return risk, hazard * (1 - risk) * design

    def slope(self) -> Linearized:
        """Return that of a line."""
        coef, influence = self.regression
        return Linearized(float(coef[1] / self.scale[0]), influence[1] / self.scale[0])

    def mean_distance(self, status: Status, score: Floats, risk: Floats) -> tuple[Linearized, ...]:
        """Return the integrated calibration index; and the same, were the curve known."""
        observed, jacobian = self.observed(score)
        known = status.plain_mean(np.abs(observed - risk))
        gradient = jacobian @ (status.weight * np.sign(observed - risk)) / status.weight.sum()
        return Linearized(
            known.value, known.influence + gradient @ self.regression.influence
        ), known


def _spline(score: Floats, knots: Floats) -> Floats:
    """Return the line, and a row for each inner knot. All are straight beyond the outer ones."""
    if not len(knots):
        return score[None]
    past = np.maximum(score - knots[:, None], 0.0)
    cubes = past * past * past
    rises = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    return np.vstack([score, rises[:-1] - rises[-1]])


def _fit(
    status: Status, score: Floats, knots: Floats, method: str, slope: float
) -> CalibrationFit | None:
    """Start from a line of some slope, in the scores' standard deviations."""
    columns, share = _spline(score, knots), status.weight / status.weight.sum()
    centre = columns @ share
    columns = columns - centre[:, None]
    scale = np.sqrt(columns**2 @ share)
    start = np.append(slope, np.zeros(len(columns) - 1))
    regression = REGRESSIONS[method](status, columns / scale[:, None], start)
    return None if regression is None else CalibrationFit(knots, centre, scale, regression)


def fit_line(status: Status, score: Floats, method: str) -> CalibrationFit | None:
    """Fit a straight line, unless the scores separate the events. They must not all be equal."""
    return _fit(status, score, np.empty(0), method, 0.0)


def fit_curve(
    status: Status,
    score: Floats,
    method: str,
    line: CalibrationFit,
    scores: SortedScores,
    n_events: float,
) -> CalibrationFit:
    """Fit the spline with the most knots that the data bear, or else keep the line."""
    choices = [_FIVE_KNOTS, _THREE_KNOTS] if n_events >= _EVENTS_FOR_FIVE else [_THREE_KNOTS]
    for shares in (np.array(each) for each in choices if len(each) <= len(scores.distinct)):
        knots = scores.quantiles(shares)
        if np.diff(knots).min() <= _CLOSEST_KNOTS * line.scale[0]:  # many rows share a risk
            knots = np.quantile(scores.distinct, shares)
        found = _fit(status, score, knots, method, line.regression.coef[1])
        if found is not None:
            return found
    return line
