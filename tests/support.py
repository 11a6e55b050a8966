"""Data and estimators that many tests share."""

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
    MultilevelAFT,
    MultilevelHazard,
    make_target,
)
from dynhaz.frailty import Shared
from dynhaz.links import Link

DATA = Path(__file__).parent / "data"
ignore_convergence = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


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
}
