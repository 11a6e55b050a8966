"""Data and estimators that many tests share."""

import copy
import json
import math
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dynhaz import (
    CoxPoisson,
    DynamicHazard,
    FrailtyCox,
    HazardGAM,
    MultilevelAFT,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.frailty import Shared
from dynhaz.links import Link

DATA = Path(__file__).parent / "data"
ignore_convergence = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# For tests whose edges are those of a reference, and so cut follow-up short.
ignore_given_bins = pytest.mark.filterwarnings("ignore:(The|These) bins (leave out|overstate)")


@cache
def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def table(name):
    path = DATA / f"{name}.csv"
    if not path.exists():
        path = files("dynhaz.datasets") / "data" / f"{name.replace('pbcseq', 'pbc_visits')}.csv"
    return pd.read_csv(path)


def load(name):
    data = table(name)
    return data.iloc[:, 4:], make_target(data.stop, data.event, data.start, data.id)


def terms(model):
    return np.column_stack([model.intercept_, model.coef_])


def errors(model):
    return np.column_stack([model.intercept_se_, model.coef_se_])


def cohort(n=240, seed=0):
    """Return X, whole-number times and events. The last column can serve as a cluster."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(40, 80, n),
            "dose": rng.integers(0, 9, n),
            "site": rng.integers(0, 12, n),
        }
    ).astype(float)
    site = rng.normal(0, 0.6, 12)[X.site.astype(int)]
    failure = np.ceil(
        rng.weibull(1.3, n) * 40 * np.exp(-0.03 * (X.age - 60) + 0.1 * (X.dose - 4) + site)
    )
    leaves = rng.integers(10, 120, n)
    return X, np.minimum(failure, leaves).to_numpy(), (failure <= leaves).to_numpy()


def mgus(*, untied=False):
    data = table("mgus2_causes")
    stop = data.stop + untied * data.id / 2000
    return data[["age", "male"]], make_competing_target(stop, data.cause)


def competing_cohort(n=300, seed=0, period=None):
    """Return X and two causes with constant hazards; `competing_rates` gives them."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "site": rng.integers(0, 12, n)})
    X.insert(1, "treated", 1 * (rng.random(n) < 1 / (1 + np.exp(-X.x))))
    times = np.c_[rng.uniform(0, 4, n), rng.exponential(1 / competing_rates(X))]
    stop = times.min(axis=1) if period is None else np.ceil(times.min(axis=1) / period) * period
    return X, make_competing_target(stop, times.argmin(axis=1))


def competing_rates(X):
    return np.exp(np.c_[-0.8 + 0.7 * X.x - 0.5 * X.treated, -1.2 - 0.4 * X.x + 0.3 * X.treated])


def variance_by_differences(model, result):
    """Apply the delta method to ``result(model)`` of CauseSpecific over Cox, jump by jump."""
    here, variance = result(model), 0.0

    def slope(k, on_hazard, on_coef):
        moved = copy.deepcopy(model)
        moved.estimators_[k]._fields["baseline"]["running"][:, 0] += 1e-7 * on_hazard
        moved.estimators_[k].coef_ += 1e-7 * on_coef
        return (result(moved) - here) / 1e-7

    for k, cox in enumerate(model.estimators_):
        running, stratum = cox._baseline.running, np.cumsum(np.r_[0, cox._baseline.opens_stratum])
        for j in range(1, len(running)):
            noise = running[j, 1] - running[j - 1, 1] * (stratum[j] == stratum[j - 1])
            later = (np.arange(len(running)) >= j) & (stratum == stratum[j])
            variance += noise * slope(k, later, 0.0) ** 2
        for move in np.linalg.cholesky(cox.coef_cov_).T:
            variance += slope(k, -running[:, 2:] @ move, move) ** 2
        if isinstance(cox, FrailtyCox):
            variance += cox._fields["frailties"]["mean_error"] * slope(k, running[:, 0], 0.0) ** 2
    return variance


def censored(time, at):
    return make_target(np.minimum(time, at), time <= at)


def mixed(rng, n, share, some, others):
    return np.where(rng.random(n) < share, some, others)


# Times of the shapes that equal bins fail on, as functions of a generator and a size.
SHAPES = {
    "exponential": lambda r, n: censored(r.exponential(1, n), r.uniform(0, 3, n)),
    "lognormal": lambda r, n: censored(np.exp(3 * r.normal(size=n)), np.inf),
    "pareto": lambda r, n: censored(r.pareto(0.5, n), np.inf),
    "far from 0": lambda r, n: censored(r.normal(1000, 1, n), np.inf),
    "five weeks": lambda r, n: censored(37 + r.binomial(4, 0.5, n), np.inf),
    "surge": lambda r, n: censored(
        mixed(r, n, 0.1, r.uniform(360, 365, n), r.exponential(2e3, n)), 365
    ),
    "two peaks": lambda r, n: censored(
        mixed(r, n, 0.5, r.normal(10, 1, n), r.normal(500, 5, n)), np.inf
    ),
    "cure": lambda r, n: censored(
        mixed(r, n, 0.5, r.exponential(1, n), np.inf), r.uniform(0, 100, n)
    ),
    "a due date": lambda r, n: censored(mixed(r, n, 0.3, 90, r.exponential(200, n)), 365),
    "heavy ties": lambda r, n: censored(r.geometric(0.4, n), r.integers(1, 9, n)),
    "at entry": lambda r, n: censored(mixed(r, n, 0.3, 0, r.exponential(200, n)), 365),
}


def shaped(name, n, seed=0):
    """Return a column with no effect, and a target of one of the `SHAPES`."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 1)), SHAPES[name](rng, n)


class Probit(Link):
    discrete = True

    @staticmethod
    def moments(eta, exposure, mean, slope, variance):
        for i in range(len(eta)):
            mean[i] = math.erfc(-eta[i] / math.sqrt(2)) / 2
            slope[i] = math.exp(-(eta[i] ** 2) / 2) / math.sqrt(2 * math.pi)
            variance[i] = mean[i] * math.erfc(eta[i] / math.sqrt(2)) / 2


# Every regression estimator with one kind of event belongs here: the shared suites run on all.
ESTIMATORS = {
    "dynamic": DynamicHazard(),
    "dynamic-logit-ukf": DynamicHazard(link="logit", filter="ukf"),
    "dynamic-cloglog-laplace-2": DynamicHazard(link="cloglog", filter="laplace", order=2),
    "cox": CoxPoisson(),
    "frailty": FrailtyCox(Shared(-1)),
    "multilevel": MultilevelHazard(levels=-1),
    "aft": MultilevelAFT(levels=-1),
    "gam": HazardGAM(),
}
# Those with a coefficient for each column, which take formulas and refuse missing values.
LINEAR = [name for name in ESTIMATORS if name != "gam"]
