"""Simulated clusters, and SciPy's versions of the laws."""

import numpy as np
from scipy import stats

from dynhaz import make_target

DISTRIBUTIONS = ["weibull", "lognormal", "loglogistic", "gamma"]
LINKS = ["exponential", "logit", "cloglog"]


def law_of(name, eta, scale):
    return {
        "weibull": lambda: stats.weibull_min(1 / scale, scale=np.exp(eta)),
        "lognormal": lambda: stats.lognorm(scale, scale=np.exp(eta)),
        "loglogistic": lambda: stats.fisk(1 / scale, scale=np.exp(eta)),
        "gamma": lambda: stats.gamma(scale**-2, scale=np.exp(eta) * scale**2),
    }[name]()


def clusters(law, n_clusters, size, scale, deviation, censored=0.0, seed=0):
    """Return X (a covariate and the cluster), y, and each cluster's effect."""
    rng, cluster = np.random.default_rng(seed), np.arange(n_clusters * size) // size
    x, effects = rng.normal(size=len(cluster)), rng.normal(0, deviation, n_clusters)
    time = law_of(law, 0.5 * x + effects[cluster], scale).rvs(random_state=rng)
    end = np.quantile(time, 1 - censored)
    return np.c_[x, cluster], make_target(np.minimum(time, end), time <= end), effects
