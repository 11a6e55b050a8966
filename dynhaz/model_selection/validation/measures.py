"""All measures of all models on one set of rows, with their errors and intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from dynhaz.metrics.influence.calibration import (
    CalibrationFit,
    SortedScores,
    cloglog,
    fit_curve,
    fit_line,
    inverse_cloglog,
)
from dynhaz.metrics.influence.distance import lower_limit
from dynhaz.metrics.influence.ranking import Ranking
from dynhaz.metrics.influence.status import Linearized, Status, ratio
from dynhaz.model_selection.validation.risks import PredictedRisks
from dynhaz.model_selection.validation.sampling import SamplingUnits
from dynhaz.plotting.validation import CalibrationCurve
from dynhaz.support.arrays import Floats, Ints

RANKING = ("concordance", "uno", "auc")
MEASURES = (*RANKING, "brier", "scaled_brier", "observed_expected", "calibration_slope", "ici")
_N_GAPS, _N_POINTS, _DRAWN_SHARES = 32, 100, np.array([0.005, 0.995])
# So many distinct risks have a coefficient each, and are drawn as points.
_FEW_RISKS = 3


class Measure(NamedTuple):
    estimate: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    remark: str = ""
    """Why there is no estimate."""


class MeasuredRows(NamedTuple):
    """One group's rows, and how they are measured."""

    status: Status
    units: SamplingUnits
    counts: Floats
    """The weights, as numbers of rows."""
    n_events: float
    fold: Ints | None
    method: str
    level: float
    multiplier: float


@dataclass(frozen=True)
class MeasuredModels:
    """The results on one group's rows."""

    measures: dict[str, dict[str, Measure]]
    covariances: dict[str, Floats]
    """For each measure, between the models."""
    curves: dict[str, CalibrationCurve]
    risks: dict[str, Floats]
    observed: float
    status: Status
    multiplier: float


def measure_models(rows: MeasuredRows, models: Mapping[str, PredictedRisks]) -> MeasuredModels:
    status = rows.status
    observed = status.mean(1.0 * status.case)
    measures, curves = {}, {}
    influences = {name: np.zeros((len(models), len(status.slot))) for name in MEASURES}
    for k, (label, risks) in enumerate(models.items()):
        estimates, curve, ici_lower = _estimate(rows, risks, observed)
        own = {}
        for name in MEASURES:
            estimate = estimates[name]
            if isinstance(estimate, str):
                own[name] = Measure(remark=estimate)
            else:
                influences[name][k] = estimate.influence
                own[name] = _with_interval(name, estimate, rows)
        measures[label] = own | {"ici": own["ici"]._replace(lower=ici_lower)}
        if curve is not None:
            curves[label] = curve
    return MeasuredModels(
        measures,
        {name: rows.units.covariance(each) for name, each in influences.items()},
        curves,
        {label: each.risk for label, each in models.items() if each.risk is not None},
        observed.value if status.is_known else np.nan,
        status,
        rows.multiplier,
    )


def _estimate(
    rows: MeasuredRows, risks: PredictedRisks, observed: Linearized
) -> tuple[dict[str, Linearized | str], CalibrationCurve | None, float]:
    """Return each estimate or why there is none, the curve, and the lower limit of the ICI."""
    status, risk, score = rows.status, risks.risk, risks.score
    if not status.is_known:
        return dict.fromkeys(MEASURES, "no one followed this long"), None, np.nan
    if not status.case.any() or (status.case | status.censored).all():
        reason = "no one left without an event" if status.case.any() else "no events"
        return dict.fromkeys(MEASURES, reason), None, np.nan
    ranking = Ranking(status, risks.rank, rows.fold)
    ranked = ranking.concordance(uno=False), ranking.concordance(uno=True), ranking.auc()
    found: dict[str, Linearized | str] = dict.fromkeys(MEASURES, "the model only ranks")
    found |= {name: each or "no pairs" for name, each in zip(RANKING, ranked, strict=True)}
    if risk is None or score is None:
        return found, None, np.nan

    brier, expected = status.mean((status.case - risk) ** 2), status.plain_mean(risk)
    share, influence = observed
    of_null = ratio(brier, Linearized(share * (1 - share), (1 - 2 * share) * influence))
    found["brier"], found["scaled_brier"] = brier, Linearized(1 - of_null.value, -of_null.influence)
    found["observed_expected"] = ratio(observed, expected) if expected.value else "all risks are 0"

    if np.ptp(score[~status.censored]) < 1e-9:
        found["calibration_slope"] = "all risks are equal"
        found["ici"], point, lower = _one_point(rows, observed, expected)
        return found, point, lower
    line = fit_line(status, score, rows.method)
    if line is None:
        found["calibration_slope"] = found["ici"] = "the risks separate the events"
        return found, None, np.nan
    scores = SortedScores(score, rows.counts)
    fit = fit_curve(status, score, rows.method, line, scores, rows.n_events)
    predicted = risk if rows.fold is None else inverse_cloglog(score)
    ici, of_rows = fit.mean_distance(status, score, predicted)
    found["calibration_slope"], found["ici"] = line.slope(), ici
    cov = rows.units.covariance(fit.regression.influence)
    return found, _curve(rows, fit, scores, cov), _ici_lower(rows, fit, scores, cov, ici, of_rows)


def _se(rows: MeasuredRows, estimate: Linearized) -> float:
    return float(np.sqrt(rows.units.covariance(estimate.influence[None])[0, 0]))


def _with_interval(name: str, estimate: Linearized, rows: MeasuredRows) -> Measure:
    """Find limits on a scale that has no bounds, where few events make them less skewed."""
    value, se = estimate.value, _se(rows, estimate)
    margins = rows.multiplier * se * np.array([-1.0, 1.0])
    limits = value + margins
    if name in (*RANKING, "risk"):
        is_inside = 1e-12 < value < 1 - 1e-12
        limits = expit(logit(value) + margins / (value * (1 - value))) if is_inside else limits
    elif name in ("brier", "observed_expected") and value > 0:
        limits = value * np.exp(margins / value)
        limits = np.minimum(limits, 1.0) if name == "brier" else limits
    elif name == "scaled_brier" and value < 1:
        limits = 1 - (1 - value) * np.exp(-margins / (1 - value))
    return Measure(value, se, float(limits[0]), float(limits[1]))


def _one_point(
    rows: MeasuredRows, observed: Linearized, expected: Linearized
) -> tuple[Linearized, CalibrationCurve, float]:
    """Return the ICI, the curve and the ICI's lower limit, when all rows have one risk."""
    gap = observed.value - expected.value
    sign = 1.0 if gap >= 0 else -1.0
    ici = Linearized(abs(gap), sign * (observed.influence - expected.influence))
    value, se, lower, upper, _ = _with_interval("risk", observed, rows)
    point = CalibrationCurve(*np.array([[expected.value], [value], [lower], [upper]]))
    return ici, point, max(0.0, abs(gap) - rows.multiplier * se)


def _curve(
    rows: MeasuredRows, fit: CalibrationFit, scores: SortedScores, cov: Floats
) -> CalibrationCurve:
    """Evaluate the fit across all but the most extreme risks, or at each of a few."""
    predicted = inverse_cloglog(scores.distinct)
    if len(predicted) > _FEW_RISKS:
        low, high = inverse_cloglog(scores.quantiles(_DRAWN_SHARES))
        if low == high:
            low, high = predicted[[0, -1]]
        predicted = np.linspace(low, high, _N_POINTS)
    design = fit.design(cloglog(predicted))
    linear = fit.regression.coef @ design
    margin = rows.multiplier * np.sqrt(np.maximum((cov @ design * design).sum(axis=0), 0.0))
    curves = (inverse_cloglog(each) for each in (linear, linear - margin, linear + margin))
    return CalibrationCurve(predicted, *curves)


def _ici_lower(
    rows: MeasuredRows,
    fit: CalibrationFit,
    scores: SortedScores,
    cov: Floats,
    ici: Linearized,
    of_rows: Linearized,
) -> float:
    points = scores.quantiles((np.arange(_N_GAPS) + 0.5) / _N_GAPS)
    observed, jacobian = fit.observed(points)
    # Few units widen the noise as they widen a margin.
    wider = rows.multiplier / ndtri((1 + rows.level) / 2)
    return lower_limit(
        ici.value,
        rows.multiplier * _se(rows, ici),
        observed - inverse_cloglog(points),
        jacobian,
        wider**2 * cov,
        wider * _se(rows, of_rows),
        rows.level,
    )
