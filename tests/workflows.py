"""Seeded outputs of every estimator in every workflow.

`python tests/workflows.py` writes them to data/workflows.json, and test_workflows.py holds the code
to that file. Write it again only for a change that is meant to move a result, and read the diff.
"""

import dataclasses
import json
import warnings
from functools import cache
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import DATA

import dynhaz as dh
from dynhaz import plotting
from dynhaz.covariates import CovariateTable
from dynhaz.inspection import check_approximation, explain, forecast_events, standardize
from dynhaz.metrics import make_scorer
from dynhaz.model_selection import bootstrap, compare, validate

PATH = DATA / "workflows.json"
TIMES = [2.0, 5.0, 9.0]
PLAIN, FACTOR, SITE = ["age", "dose"], ["age", "dose", "grade"], ["age", "dose", "site"]
_MOST_NUMBERS = 5


@cache
def cohort(n=300):
    """Return X, a target of one kind of event, and one of two causes. Dose has no effect."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "age": rng.normal(60, 8, n).round(),
            "dose": rng.integers(0, 4, n).astype(float),
            "grade": rng.choice(["a", "b", "c"], n),
            "site": rng.integers(0, 30, n),
        }
    )
    X["gappy"] = X.grade.where(rng.random(n) > 0.2)
    eta = 0.05 * (X.age - 60) + 0.5 * (X.grade == "c") + rng.normal(0, 0.6, 30)[X.site]
    times = np.c_[
        rng.uniform(4, 14, n), 9 * rng.weibull(1.2, n) / np.exp(eta), rng.exponential(20, n)
    ]
    stop, cause = times.min(axis=1).round(2) + 0.01, times.argmin(axis=1)
    return X, dh.make_target(stop, cause == 1), dh.make_competing_target(stop, cause)


def encoded(model):
    columns = make_column_transformer(
        (StandardScaler(), PLAIN), (OneHotEncoder(drop="first"), ["grade"])
    )
    return make_pipeline(columns, model)


def air():
    site, start = np.repeat(np.arange(30), 2), np.tile([0, 5], 30)
    table = {"site": site, "start": start, "stop": 5 + 2 * start, "pm": np.sin(site + start)}
    return CovariateTable(table, "site", on="site")


MODELS = {
    "dynamic": (dh.DynamicHazard(), FACTOR),
    "dynamic-logit": (dh.DynamicHazard("logit", order=2, bins=7), PLAIN),
    "dynamic-pipeline": (encoded(dh.DynamicHazard("cloglog")), FACTOR),
    "gam": (dh.HazardGAM(categorical=["site"]), [*SITE, "gappy"]),
    "gam-pipeline": (encoded(dh.HazardGAM("logit", interactions=[(0, 1)])), FACTOR),
    "cox": (dh.CoxPoisson("efron", formula="bs(age, df=4) + dose * grade"), FACTOR),
    "cox-robust": (dh.CoxPoisson(strata="grade", robust="site"), [*FACTOR, "site"]),
    "cox-secondary": (dh.CoxPoisson(secondary=air()), SITE),
    "cox-pipeline": (encoded(dh.CoxPoisson()), FACTOR),
    "frailty": (dh.FrailtyCox("site"), SITE),
    "multilevel": (dh.MultilevelHazard("site", bins=4, time_interactions=["dose"]), SITE),
    "aft": (dh.MultilevelAFT("site"), SITE),
    "causes-cox": (dh.CauseSpecific(dh.CoxPoisson(robust="site")), SITE),
    "causes-frailty": (dh.CauseSpecific(dh.FrailtyCox("site")), SITE),
    "causes-dynamic": (dh.CauseSpecific(encoded(dh.DynamicHazard("logit"))), FACTOR),
    "causes-gam": (dh.CauseSpecific(dh.HazardGAM()), FACTOR),
    "causes-multilevel": (dh.CauseSpecific(dh.MultilevelHazard("site", bins=3)), SITE),
    "fine-gray": (dh.FineGray(1, robust="site"), [*FACTOR, "site"]),
    "clustered": (dh.ClusteredCompetingRisks("site", covariance="none"), SITE),
    "lifelines-cox": ("lifelines:CoxPHFitter", PLAIN),
    "lifelines-aft": ("lifelines:WeibullAFTFitter", PLAIN),
    "sksurv-cox": ("sksurv.linear_model:CoxPHSurvivalAnalysis", PLAIN),
}


def fitted(name):
    """Return the unfitted and the fitted model, with their data."""
    (template, columns), (X, y, competing) = MODELS[name], cohort()
    has_causes = name.startswith(("causes", "fine", "clustered"))
    X, y, cause = X[columns], competing if has_causes else y, 1 if has_causes else None
    if isinstance(template, str):
        module, kind = template.split(":")
        template = getattr(__import__(module, fromlist=[kind]), kind)()
    if name.startswith("lifelines"):
        model = type(template)().fit(X.assign(t=y["stop"], e=y["event"]), "t", "e")
    else:
        model = clone(template).fit(X, y)
    by_cause = cause if name.startswith("causes") else None
    new = X[:6].assign(site=99) if "site" in X else X[:6]
    return SimpleNamespace(**locals())


def interval(case):
    if hasattr(case.model, "predict_incidence_interval"):
        return case.model.predict_incidence_interval(case.X[:3], TIMES)
    if hasattr(case.model, "predict_survival_interval"):
        rows = pd.concat([case.X[:2], case.new[:1]])
        return (
            case.model.predict_survival_interval(rows, TIMES, [0.5, 1, 1.5], n_draws=20),
            case.model.predict_median_interval(rows, n_draws=20),
        )


def effect(case, column, **options):
    draw = plotting.EffectDisplay.from_estimator
    return draw(case.model, case.X, column, cause=case.by_cause, **options)


def compared(case, scoring):
    return compare({"m": case.template}, case.X, case.y, cv=2, scoring=scoring, cause=case.cause)


def risks(model, case):
    return make_scorer("neg_brier", [5.0], cause=case.cause)(model, case.X, case.y)


WORKFLOWS = {
    "interval": interval,
    "coefficients": lambda c: plotting.CoefficientDisplay.from_estimator(
        # HazardGAM's simultaneous band follows the signs that LAPACK gives to singular vectors.
        c.model,
        show_static=True,
        simultaneous=c.name.startswith("dynamic"),
    ),
    "coefficients chosen": lambda c: plotting.CoefficientDisplay.from_estimator(
        c.model, ["intercept", 1], scale="ratio"
    ),
    "forest": lambda c: plotting.ForestDisplay.from_estimator(c.model),
    "forest chosen": lambda c: plotting.ForestDisplay.from_estimator(c.model, [1, 0]),
    "effect": lambda c: effect(c, "age"),
    "effect at a time": lambda c: effect(c, "dose", time=3.0),
    "effect of the last column": lambda c: effect(c, c.X.columns[-1], time=3.0),
    "clusters": lambda c: plotting.ClusterEffectDisplay.from_estimator(c.model),
    "survival": lambda c: plotting.SurvivalCurveDisplay.from_estimator(c.model, c.X[:1], TIMES),
    "incidence": lambda c: plotting.IncidenceDisplay.from_estimator(c.model, c.X[:5]),
    "calibration": lambda c: plotting.CalibrationDisplay.from_estimator(
        c.model, c.X, c.y, 5.0, cause=c.cause
    ),
    "scores": lambda c: [
        make_scorer(metric, cause=c.cause)(c.model, c.X, c.y)
        for metric in ("concordance", "neg_brier", "auc")
    ],
    "concordance of all causes": lambda c: make_scorer("concordance")(c.model, c.X, c.y),
    "log-likelihood": lambda c: make_scorer("log_likelihood")(c.model, c.X, c.y),
    "standardize": lambda c: standardize(c.model, c.X, "dose", [0, 3], TIMES, n_draws=20),
    "standardize given": lambda c: standardize(
        c.model, c.X[:40], "age", [55, 65], [4.0, 20.0], given=1.0, n_draws=20
    ),
    "forecast": lambda c: forecast_events(
        c.model, c.X[:80], 10.0, [12, 14, 16], cause=c.cause, n_draws=30
    ),
    "forecast ahead": lambda c: forecast_events(
        c.model, c.new, np.arange(6.0), [1, 2], ahead=True, cause=c.cause, n_draws=30
    ),
    "forecast too early": lambda c: forecast_events(
        c.model, c.X[:9], -1.0, [1], cause=c.cause, n_draws=5
    ),
    "compare": lambda c: compared(c, ["concordance", "neg_brier"]),
    "compare past follow-up": lambda c: compared(c, make_scorer("log_likelihood", [0, 5, 20])),
    "bootstrap": lambda c: bootstrap(
        c.template, c.X, c.y, lambda fit: risks(fit, c), n_resamples=2, random_state=0
    ),
    "approximation": lambda c: check_approximation(c.model, c.X, c.y, n_draws=200).shift,
    "validate": lambda c: validate(c.model, c.X, c.y, 5.0, c.cause).summary().columns,
    "explain": lambda c: explain(c.model, c.X[:2], 5.0, cause=c.cause, reference=c.X).shares,
}


def plain(value):
    """Return a result as JSON. Long arrays keep their shape, their sum and a few entries."""
    if dataclasses.is_dataclass(value) or hasattr(value, "figure_"):
        value = {name: part for name, part in vars(value).items() if not name.endswith("_")}
    if isinstance(value, dict):
        return {str(name): plain(part) for name, part in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        flat = value.ravel().astype(float)
        kept = np.unique(np.linspace(0, flat.size - 1, min(flat.size, _MOST_NUMBERS)).astype(int))
        return [str(value.shape), *map(plain, [flat[np.isfinite(flat)].sum(), *flat[kept]])]
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return float(f"{value:.9g}") if np.isfinite(value) else str(value)
    return value.item() if isinstance(value, np.generic) else value


def outputs(name):
    """Return what each workflow gives for a model, or "refused", and how many warnings of ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case, found = fitted(name), {}
    for workflow, run in WORKFLOWS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = plain(run(case))
            except ValueError:
                result = "refused"
        ours = {str(each.message) for each in caught if issubclass(each.category, UserWarning)}
        found[workflow] = [result, len(ours)]
        plt.close("all")
    return found


if __name__ == "__main__":
    plt.switch_backend("Agg")
    lines = [
        f"{json.dumps(f'{name}: {workflow}')}: {json.dumps(result, separators=(',', ':'))}"
        for name in MODELS
        for workflow, result in outputs(name).items()
    ]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
