"""Every display, drawn from made-up numbers under given names, on given axes or its own."""

from types import SimpleNamespace

import numpy as np

from dynhaz import make_competing_target, make_target, plotting
from dynhaz.inspection.adjusted import Estimate
from dynhaz.model_selection import Comparison
from dynhaz.model_selection.comparison import Comparisons
from dynhaz.nonparametric import aalen_johansen, kaplan_meier, nelson_aalen
from dynhaz.plotting.adjusted import AdjustedCurveDisplay
from dynhaz.plotting.approximation import ApproximationDisplay
from dynhaz.plotting.validation import CalibrationCurve, ValidationCurves

COLUMN = "Method of payment at the last renewal of the contract"
_ENDINGS = [
    "Bank transfer (automatic), paid monthly in arrears",
    "WEEKLY_DOSE_OF_METHOTREXATE_MG_PER_M2",
    "Chemotherapy with radiation after complete resection",
    "Mailed check",
]


def long_names(n):
    return [f"{k:02d} {_ENDINGS[k % 4]}" for k in range(n)]


def short_names(n):
    return [f"arm {k}" for k in range(n)]


def _column(names):
    return COLUMN if len(names[0]) > 10 else "trt"


def _band(rng, *shape):
    estimate = 0.3 * rng.normal(size=shape)
    return {"estimate": estimate, "lower": estimate - 0.4, "upper": estimate + 0.4}


def _ratios(rng, n):
    return {name: np.exp(values) for name, values in _band(rng, n).items()}


def _falling(names, times):
    return np.exp(-np.outer(np.linspace(0.3, 2, len(names)), times / times[-1]))


def _cohort(names, rng):
    group = np.arange(15 * len(names)) % len(names)
    time = rng.exponential(200 + 300 * group / len(names))
    return (
        np.minimum(time, 1000),
        (time < 1000) & (rng.random(len(time)) < 0.8),
        np.array(names)[group],
    )


def survival_in_groups(names, rng, ax):
    time, event, groups = _cohort(names, rng)
    curves = kaplan_meier(make_target(time, event), groups)
    return curves.plot(ax, xlabel=_column(names))


def hazard_in_groups(names, rng, ax):
    time, event, groups = _cohort(names, rng)
    return nelson_aalen(make_target(time, event), groups).plot(ax)


def incidence_in_groups(names, rng, ax):
    time, event, groups = _cohort(names[: max(len(names) // 2, 2)], rng)
    y = make_competing_target(time, event * rng.integers(1, 3, len(time)))
    return aalen_johansen(y, groups).plot(ax)


def survival(names, rng, ax):
    curves = _falling(names, times := np.linspace(0, 10, 30))
    limits = {"lower": curves**1.3, "upper": curves**0.7}
    display = plotting.SurvivalCurveDisplay(times=times, survival=curves, labels=names, **limits)
    return display.plot(ax)


def incidence(names, rng, ax):
    risks = (1 - _falling(names, times := np.linspace(0, 10, 30))) / len(names)
    return plotting.IncidenceDisplay(times=times, incidence=risks, labels=names).plot(ax)


def _adjusted(names, times, causes):
    curves = _falling(names, times)
    if causes is not None:
        curves = np.repeat(1 - curves[:, None], len(causes), axis=1) / len(causes)
    result = Estimate(curves, 0 * curves, curves - 0.03, curves + 0.03)
    fields = {"curves": result, "risk_difference": result, "times": times, "causes": causes}
    return AdjustedCurveDisplay(SimpleNamespace(column=_column(names), values=names, **fields))


def adjusted(names, rng, ax):
    return _adjusted(names, np.array([2.0, 4, 6]), None).plot(ax, difference=True)


def adjusted_by_cause(names, rng, ax):
    return _adjusted(names, np.linspace(0, 10, 30), np.array(names[:2])).plot(ax)


def calibration(names, rng, ax):
    for name in names:
        predicted = np.linspace(0.1, 0.8, 4)
        seen = np.clip(predicted + 0.1 * rng.normal(size=4), 0, 1)
        limits = {"lower": 0.8 * seen, "upper": 0.2 + 0.8 * seen}
        display = plotting.CalibrationDisplay(
            predicted=predicted, observed=seen, time=5, name=name, cause=_column(names), **limits
        ).plot(ax)
        ax = display.ax_
    return display


def effect_of_levels(names, rng, ax):
    ratios = _ratios(rng, len(names))
    for values in ratios.values():
        values[2:3] = np.nan
    known = {"column": _column(names), "reference": names[0], "at_risk": np.arange(len(names)) != 1}
    return plotting.EffectDisplay(values=np.array(names), is_factor=True, **known, **ratios).plot(
        ax
    )


def effects_of_levels(names, rng, ax):
    for name in names:
        known = {"column": _column(names), "reference": names[0], "is_factor": True}
        display = plotting.EffectDisplay(values=np.array(names[:2]), **known, **_ratios(rng, 2))
        ax = display.plot(ax, name=name).ax_
    return display


def effect_curves(names, rng, ax):
    values = np.r_[0, np.geomspace(0.1, 5000, 40)]
    for name in names:
        curve = np.exp(0.1 * rng.normal() * np.log1p(values))
        ratios = {"estimate": curve, "lower": curve / 1.2, "upper": curve * 1.2}
        known = {"column": _column(names), "reference": 0.0, "at_risk": values < 2000}
        display = plotting.EffectDisplay(values=values, rug=values, **known, **ratios)
        ax = display.plot(ax, name=name).ax_
    return display


def clusters(names, rng, ax):
    known = {"labels": names, "name": _column(names), "is_ratio": True}
    return plotting.ClusterEffectDisplay(**known, **_ratios(rng, len(names))).plot(ax)


def forest(names, rng, ax):
    ratios = {name: np.r_[np.nan, values] for name, values in _ratios(rng, len(names)).items()}
    ratios["upper"][-1] = 1e6
    rows = {"labels": [_column(names), *names], "depths": [0] + [1] * len(names)}
    label = f"Hazard ratio\nfor cause {names[0]}"
    return plotting.ForestDisplay(ratio_label=label, **rows, **ratios).plot(ax)


def coefficients(names, rng, ax):
    return plotting.CoefficientDisplay(
        bin_edges=np.r_[0, np.geomspace(1, 3000, 8)],
        names=[f"{_column(names)}[{name}]" for name in names],
        static=np.zeros(len(names)),
        spans=np.tile([0, 1000], (len(names), 1)),
        note=f"The {len(names)} most important of 30 terms. Name others in `terms` to draw them.",
        **_band(rng, 8, len(names)),
    ).plot(ax, scale="ratio")


def approximation(names, rng, ax):
    paths = (np.array(list(_band(rng, 6, len(names)).values())) for _ in range(2))
    return ApproximationDisplay(np.linspace(0, 3e4, 7), names, *paths, 0.95, False).plot(ax)


def history(names, rng, ax):
    visits, readings = np.arange(8.0), {name: rng.lognormal(size=8) for name in names}
    return plotting.HistoryDisplay(
        visits=visits,
        risk=visits / 10,
        time=2,
        readings=readings,
        levels=readings,
        log_columns=names[:1],
        title=f"{_column(names)} {names[0]}",
        xlabel=_column(names),
        cause=names[0],
    ).plot(ax)


def _comparison(names, rng, metric):
    return Comparison({name: 0.7 + 0.002 * rng.normal(size=5) for name in names}, metric, 0.25)


def comparison(names, rng, ax):
    return _comparison(names, rng, "concordance").plot(names[0], ax=ax)


def comparisons(names, rng, ax):
    found = Comparisons({metric: _comparison(names, rng, metric) for metric in ("auc", "brier")})
    return found.plot(names[0], ax=ax)["auc"]


def forecast(names, rng, ax):
    counts = np.array([[20.0, 22, 25], [10, 11, 12], [30, 33, 38]])
    result = SimpleNamespace(start=12.0, times=np.arange(13.0, 16), level=0.9, ahead=False)
    result.cause, result.with_level = names[0], lambda level: SimpleNamespace(by_period=counts)
    past = rng.uniform(0, 38, 12).round()
    return plotting.ForecastDisplay(result, history=past, actual=np.array([21.0])).plot(ax)


def validation(names, rng, ax):
    risk, thresholds = np.linspace(0.1, 0.8, 30), np.linspace(0, 0.8, 30)
    curves = {}
    for name in names:
        seen, share = risk ** rng.uniform(0.7, 1.4), rng.uniform(0.3, 0.5)
        curve = CalibrationCurve(risk, seen, seen**1.3, seen**0.7)
        treat_all = share - (1 - share) * thresholds / (1 - thresholds)
        curves[name] = ValidationCurves(curve, risk, risk, share * (1 - thresholds), treat_all)
    outcome = f"risk of {_column(names)} by time 5"
    return plotting.ValidationDisplay(curves=curves, thresholds=thresholds, outcome=outcome).plot(
        ax
    )


def explanation(names, rng, ax):
    values = [_column(names) if k % 4 == 3 else "12.5" for k in range(len(names))]
    notes = ["typical: 54"] * len(names)
    shares = 0.1 / np.arange(1, len(names) + 1) * rng.choice([-1, 1], len(names))
    label = f"Risk of {_column(names)} by time 5"
    return plotting.ExplanationDisplay(names, values, notes, shares, 0.4, label).plot(ax)


# Each class of display, and what draws it.
DRAWERS = {
    "AdjustedCurveDisplay": [adjusted, adjusted_by_cause],
    "ApproximationDisplay": [approximation],
    "CalibrationDisplay": [calibration],
    "ClusterEffectDisplay": [clusters],
    "CoefficientDisplay": [coefficients],
    "ComparisonDisplay": [comparison, comparisons],
    "EffectDisplay": [effect_of_levels, effects_of_levels, effect_curves],
    "ExplanationDisplay": [explanation],
    "ForecastDisplay": [forecast],
    "ForestDisplay": [forest],
    "HistoryDisplay": [history],
    "IncidenceDisplay": [incidence],
    "StepCurveDisplay": [survival_in_groups, hazard_in_groups, incidence_in_groups],
    "SurvivalCurveDisplay": [survival],
    "ValidationDisplay": [validation],
}
