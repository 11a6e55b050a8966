"""Bias and coverage of every estimator's defaults, in small and large clusters and under ties.

python intervals.py [ESTIMATOR ...] [--cohorts N]. Each estimator gets data from its own model.
"""

import argparse
import itertools
import warnings
from typing import Any

import numpy as np
from common import print_row
from joblib import Parallel, delayed

import dynhaz as dh
from dynhaz.frailty import Nested

N_SUBJECTS, COEF, N_PERIODS = 1200, 0.7, 4
SIZES, VARIANCES, CENSORING = (2, 5, 30), (0.1, 1.0), (0.1, 0.8)
# Each model, and how its clusters enter the data.
MODELS = {
    "CoxPoisson": (dh.CoxPoisson(robust=1), "marginal"),
    "DynamicHazard": (dh.DynamicHazard(n_threads=1, robust=1), "marginal"),
    "CauseSpecific": (dh.CauseSpecific(dh.CoxPoisson(robust=1)), "marginal"),
    "FrailtyCox": (dh.FrailtyCox(1), "gamma"),
    "FrailtyCox-nested": (dh.FrailtyCox(Nested(2, 1), tol=1e-3), "nested"),
    "MultilevelHazard": (dh.MultilevelHazard(1), "lognormal"),
    "MultilevelAFT": (dh.MultilevelAFT(1), "lognormal"),
    "ClusteredCompetingRisks": (
        dh.ClusteredCompetingRisks(1, covariance="diagonal", horizon=1.0, n_threads=1),
        "mixture",
    ),
}


def failure_times(rng: Any, law: str, x: Any, cluster: Any, variance: float) -> Any:
    n, budget = len(x), rng.exponential(size=len(x))
    if law == "mixture":  # one cause, which most have before the horizon of 1
        risk, timing = np.sqrt(variance) * rng.normal(size=(2, n))[:, cluster]
        time = (1 + np.tanh((rng.normal(size=n) + timing - COEF * x) / 2)) / 2
        return np.where(rng.logistic(size=n) < 3 + risk, time, np.inf)
    if law == "lognormal":
        return budget / np.exp(COEF * x + np.sqrt(variance) * rng.normal(size=n)[cluster])
    frailty = rng.gamma(1 / variance, variance, n)[cluster]
    if law == "nested":
        frailty *= rng.gamma(1 / 0.2, 0.2, n)[cluster // 2]
    if law == "marginal":  # a Clayton copula, whose margins have proportional hazards
        return np.log1p(variance * budget / frailty) / variance / np.exp(COEF * x)
    return budget / frailty / np.exp(COEF * x)


def one_cohort(
    name: str, size: int, variance: float, censoring: float, tied: bool, seed: int
) -> Any:
    """Return the estimate's error, whether its interval covers, and whether the fit warned."""
    (model, law), rng = MODELS[name], np.random.default_rng(seed)
    x, cluster = rng.integers(2, size=N_SUBJECTS), np.arange(N_SUBJECTS) // size
    time = failure_times(rng, law, x, cluster, variance)
    # Follow-up ends at a time that a larger cohort sets, so that it is independent of this one.
    many = np.arange(50_000)
    others = failure_times(np.random.default_rng(0), law, many % 2, many, variance)
    end = min(
        np.quantile(others, 1 - censoring, method="lower"), 0.99 if law == "mixture" else np.inf
    )
    event, time = time <= end, np.minimum(time, end)
    time = end * np.ceil(N_PERIODS * time / end) / N_PERIODS if tied else time
    X = np.column_stack([x, cluster, cluster // 2][: 2 + (law == "nested")])
    y = dh.make_target(time, event)
    if name == "CauseSpecific" or law == "mixture":
        y = dh.make_competing_target(
            time, event * (1 + (law != "mixture") * rng.integers(2, size=len(x)))
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = model.fit(X, y).summary()
    if name == "DynamicHazard":
        estimate, se = table["mean"][1], table["mean_se"][1]
    else:
        row = [k for k, label in enumerate(table.index) if "x0" in label][-(law == "mixture")]
        estimate, se = table["estimate" if law == "mixture" else "coef"][row], table["se"][row]
    error = (-estimate if name == "MultilevelAFT" or law == "mixture" else estimate) - COEF
    return error, abs(error) < 1.959964 * se, bool(caught)


def report(name: str, n_cohorts: int) -> None:
    # Further from the range than chance allows in one of a hundred cells.
    slack = 2.33 * np.sqrt(0.92 * 0.08 / n_cohorts)
    for number, cell in enumerate(itertools.product(SIZES, VARIANCES, CENSORING, (False, True))):
        first = 10_000 * number
        runs = Parallel(-1)(delayed(one_cohort)(name, *cell, first + k) for k in range(n_cohorts))
        error, covered, warned = np.array(runs).T
        # A miss counts only if it was given in silence.
        holds = 0.92 - slack <= covered.mean() <= 0.98 + slack / 2
        verdict = (
            "covers"
            if holds
            else "warns"
            if np.maximum(covered, warned).mean() >= 0.92 > covered.mean()
            else "FAILS"
        )
        shares = f"{error.mean():+.3f}", f"{covered.mean():.1%}", f"{warned.mean():.0%}"
        print_row(name, *cell, *shares, verdict)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=list(MODELS))
    parser.add_argument("--cohorts", type=int, default=150)
    arguments = parser.parse_args()
    header = [
        "Cluster size",
        "Variance",
        "Censored",
        "Ties",
        "Bias",
        "Coverage",
        "Warned",
        "Verdict",
    ]
    print_row("Estimator", *header, header=True)
    for estimator in arguments.estimators:
        report(estimator, arguments.cohorts)
