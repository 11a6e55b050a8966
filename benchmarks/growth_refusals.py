"""Calls too large to carry out. Each entry makes its data, and returns the call for growth.py."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from growth_cases import COVARIATES, cohort, fitted
from scipy.sparse import eye_array

import dynhaz
from dynhaz import datasets, frailty, nonparametric

ROWS = 200_000
# An effect for each subject is a sound model, so these must be done and not refused.
FEASIBLE = "an identifier as clusters"
Work = Callable[[], Any]


def default_times(key: str, method: str) -> Work:
    return partial(getattr(fitted(key, ROWS), method), cohort(ROWS).X)


def wide(estimator: Any, target: str = "y") -> Work:
    """Fit 20,000 columns, of which the last can serve as clusters."""
    X = np.random.default_rng(0).normal(size=(500, 20_000))
    X[:, -1] = np.arange(500) // 10
    return partial(estimator.fit, X, cohort(500)[target])


def by_identifier(function: Any, target: str = "y") -> Work:
    return partial(function, cohort(ROWS)[target], groups=cohort(ROWS).table.id)


def clustered_by_identifier(estimator: Any) -> Work:
    return partial(estimator.fit, cohort(ROWS).table[[*COVARIATES, "id"]], cohort(ROWS).y)


def many_causes(call: Callable[[Any, Any], Any], n_rows: int, n_causes: int) -> Work:
    table = cohort(n_rows).table
    y = dynhaz.make_competing_target(table.stop, table.event * (1 + table.id % n_causes))
    return partial(call, table[[*COVARIATES, "pair"]], y)


def _refusals() -> dict[str, Callable[[], Work]]:
    cause_specific = dynhaz.CauseSpecific(dynhaz.CoxPoisson())
    clustered = dynhaz.ClusteredCompetingRisks(-1)
    calls: dict[str, Callable[[], Work]] = {
        f"{key}.{method} at default times": partial(default_times, key, method)
        for key, method in [
            ("CoxPoisson", "predict_survival_function"),
            ("CoxPoisson", "predict_cumulative_hazard_function"),
            ("CoxPoisson", "predict_survival_interval"),
            ("CauseSpecific", "predict_cumulative_incidence"),
            ("FineGray", "predict_cumulative_incidence"),
        ]
    }
    for estimator, target in [
        (dynhaz.CoxPoisson(), "y"),
        (dynhaz.FrailtyCox(-1), "y"),
        (dynhaz.DynamicHazard(), "y"),
        (dynhaz.HazardGAM(), "y"),
        (dynhaz.MultilevelHazard(-1), "y"),
        (dynhaz.MultilevelAFT(-1), "y"),
        (cause_specific, "causes"),
        (dynhaz.FineGray(1), "causes"),
        (clustered, "causes"),
    ]:
        calls[f"{type(estimator).__name__} on 20,000 columns"] = partial(wide, estimator, target)
    for function, target in [
        (nonparametric.kaplan_meier, "y"),
        (nonparametric.nelson_aalen, "y"),
        (nonparametric.interval_hazards, "y"),
        (nonparametric.rank_test, "y"),
        (nonparametric.aalen_johansen, "causes"),
    ]:
        name = f"{function.__name__} with an identifier as groups"
        calls[name] = partial(by_identifier, function, target)
    calls["gray_test with an identifier as groups"] = partial(
        by_identifier, partial(nonparametric.gray_test, cause=1), "causes"
    )
    for name, estimator in {
        "CoxPoisson with an identifier as strata": dynhaz.CoxPoisson(strata="id"),
        "FrailtyCox with an identifier as clusters": dynhaz.FrailtyCox("id"),
        "FrailtyCox with an identifier as neighbours": dynhaz.FrailtyCox(
            frailty.MovingAverage("id", eye_array(ROWS, k=1))
        ),
        "MultilevelHazard with an identifier as clusters": dynhaz.MultilevelHazard("id"),
        "MultilevelAFT with an identifier as clusters": dynhaz.MultilevelAFT("id"),
    }.items():
        calls[name] = partial(clustered_by_identifier, estimator)
    for name, call in {
        "CauseSpecific": cause_specific.fit,
        "ClusteredCompetingRisks": clustered.fit,
        "aalen_johansen": lambda X, y: nonparametric.aalen_johansen(y),
    }.items():
        calls[f"{name} with an identifier as the cause"] = partial(many_causes, call, ROWS, ROWS)
    return calls | {
        "ClusteredCompetingRisks with 30 causes": partial(many_causes, clustered.fit, 5000, 30),
        "make_frailty_cohort with 100,000 areas": lambda: partial(
            datasets.make_frailty_cohort, ROWS, n_areas=100_000
        ),
    }


REFUSALS = _refusals()
