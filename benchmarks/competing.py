"""Clustered competing risks beside R's mmcif, and Laplace's bias: competing.py [speed|bias]."""

import sys
import warnings

import numpy as np
import pandas as pd
from common import HERE, THREADS, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import ClusteredCompetingRisks, make_competing_target
from dynhaz.datasets import make_clustered_competing_risks


def speed() -> None:
    table = pd.read_csv(HERE.parent / "tests/data/simulated_pairs.csv")
    model = ClusteredCompetingRisks(1, 80, n_threads=THREADS)
    ours = best_time(
        lambda: model.fit(table[["x", "pair"]], make_competing_target(table.stop, table.cause)), 2
    )
    theirs = run_r("mmcif.R", dict(table), THREADS) if has_r_package("mmcif") else np.nan
    print_row(
        "2,000 pairs: dynhaz, s",
        "mmcif, s",
        "Speed-up",
        "Cost of 50,000 pairs over 2,000",
        header=True,
    )
    data = (make_clustered_competing_risks(n, random_state=0)[:2] for n in (2000, 50_000))
    small, large = (best_time(lambda pair=pair: model.fit(*pair), 1) for pair in data)
    print_row(ours, theirs, theirs / ours, large / small)


def bias() -> None:
    X, y, truth = make_clustered_competing_risks(20_000, random_state=0)
    print_row(
        "20,000 pairs",
        "Risk variances",
        "Timing variances",
        "Risk coefficients",
        "Time slopes",
        header=True,
    )
    print_row("True", *np.diag(truth.covariance).reshape(2, 2), truth.risk[:, 1], truth.time_slope)
    for name, n_nodes in {"Quadrature (default)": "auto", "Laplace": 1}.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The covariance")
            fit = ClusteredCompetingRisks(1, 80, n_nodes).fit(X, y)
        results = (*np.diag(fit.covariance_).reshape(2, 2), fit.risk_coef_[:, 0], fit.time_slope_)
        print_row(name, *(result.round(2) for result in results))


if __name__ == "__main__":
    describe_machine()
    for part in (speed, bias):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
            print()
