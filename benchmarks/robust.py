"""DynamicHazard's bands and tests when events depend on each other, without and with `robust`.

python robust.py [--cohorts N]. The figures are for z, which is a cluster's and has no effect.
"""

import argparse
import warnings
from typing import Any

import numpy as np
from common import print_row

import dynhaz as dh

COEF = 0.7
# The design, the number of clusters, and their size.
CASES = {
    "600 independent subjects": ("plain", 600, 1),
    "300 pairs": ("plain", 300, 2),
    "50 clusters of 30": ("plain", 50, 30),
    "100 clusters of 100": ("plain", 100, 100),
    "15 clusters of 40": ("plain", 15, 40),
    "200 subjects with repeated events": ("repeated", 200, 1),
    "100 clusters of 15, with age as time and z the age at entry": ("age", 100, 15),
}


def cohort(rng: Any, design: str, n_clusters: int, size: int) -> tuple[Any, Any]:
    """Return the columns x, z and cluster, and y. Frailties have a variance of 1."""
    cluster = np.repeat(np.arange(n_clusters), size)
    n, frailty = len(cluster), rng.exponential(size=n_clusters)[cluster]
    X = np.c_[rng.integers(2, size=n), rng.normal(size=n_clusters)[cluster], cluster]
    risk = np.exp(COEF * X[:, 0])
    if design == "repeated":
        rows = []
        for i, count in enumerate(rng.poisson(3 * frailty * risk)):
            ends = np.r_[0, np.sort(rng.uniform(size=count)), 1]
            rows += [(i, *ends[k : k + 2], k < count) for k in range(count + 1)]
        subject, start, stop, event = map(np.array, zip(*rows, strict=True))
        return X[subject], dh.make_target(stop, event, start=start, subject=subject)
    # A Clayton copula, whose margins have proportional hazards.
    hazard = np.log1p(rng.exponential(size=n) / frailty) / risk
    if design == "plain":
        return X, dh.make_target(np.minimum(hazard, 1.5), hazard < 1.5)
    X[:, 1] = entry = rng.uniform(50, 75, n_clusters)[cluster]
    age = 70 + np.log(np.exp(0.09 * (entry - 70)) + 0.09 * hazard / 0.04) / 0.09
    return X, dh.make_target(np.minimum(age, entry + 10), age < entry + 10, start=entry)


def one_cohort(case: tuple[str, int, int], seed: int) -> list[float]:
    X, y = cohort(np.random.default_rng(seed), *case)
    found = []
    for robust, columns in ((False, X[:, :2]), (2, X)):
        model = dh.DynamicHazard(robust=robust, n_threads=1).fit(columns, y)
        table, (lower, upper) = model.summary(), model.bands()
        covered = ((lower <= 0) & (upper >= 0))[:, 2].mean()
        found.append([covered, table["p_value"][2] >= 0.05, table["p_change"][2] < 0.05])
    cox = dh.CoxPoisson(robust=2, n_threads=1).fit(X, y)
    return [*np.ravel(found, order="F"), table["se"][2] / cox.coef_se_[1]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=300)
    n_cohorts = parser.parse_args().cohorts
    warnings.simplefilter("ignore")
    header = ["Band covers", "Overall interval covers", "Said to change", "Overall error / Cox's"]
    print_row("Data", *header, header=True)
    for name, case in CASES.items():
        *shares, ratio = np.mean([one_cohort(case, seed) for seed in range(n_cohorts)], axis=0)
        pairs = (f"{plain:.0%}, {robust:.0%}" for plain, robust in np.reshape(shares, (3, 2)))
        print_row(name, *pairs, f"{ratio:.2f}")
