"""Competing risks: competing.py [fine_gray|growth|adjusted|speed|bias].

FineGray beside cmprsk's crr; the cost of ten times the rows; the cost of standardize; clustered
competing risks beside mmcif; and the bias of Laplace's method.
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import HERE, THREADS, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    HazardGAM,
    MultilevelHazard,
    make_competing_target,
)
from dynhaz.datasets import make_clustered_competing_risks
from dynhaz.inspection import standardize

TIMES = [0.25, 0.5, 1.0, 1.5, 2.0]


def cohort(n_rows: int) -> tuple[Any, Any]:
    """Return five columns and two causes, with no ties. About a quarter are censored."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 5))
    X[:, 0] = X[:, 0] + X[:, 1] > 0
    rates = 0.4 * np.exp(X @ [[-0.5, 0.3], [0.5, -0.3], [0.3, 0.0], [0.0, 0.3], [0.2, 0.2]])
    times = np.c_[rng.uniform(0, 4, n_rows), rng.exponential(1 / rates)]
    return X, make_competing_target(times.min(axis=1), times.argmin(axis=1))


def fine_gray() -> None:
    """FineGray always finds its errors. At 10,000 rows, those of crr take minutes."""
    has_crr = has_r_package("cmprsk")
    print_row("Rows x 5", "FineGray, s", "crr, s", "Speed-up", "Largest relative gap", header=True)
    for n_rows, with_errors in ((2000, True), (10_000, False)):
        X, y = cohort(n_rows)
        model, theirs, gap = FineGray(1).fit(X, y), np.nan, np.nan
        ours = best_time(partial(model.fit, X, y), 5)
        if has_crr:
            table = {f"x{j}": x for j, x in enumerate(X.T)} | {k: y[k] for k in ("stop", "cause")}
            theirs, *values = run_r("crr.R", table, with_errors)
            gap = np.abs(np.r_[model.coef_, model.coef_se_][: len(values)] / values - 1).max()
        name = f"{n_rows:,}" + ", crr without its errors" * (not with_errors)
        print_row(name, ours, theirs, theirs / ours, gap)


def _peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _costs(model: Any, n_rows: int) -> dict[str, tuple[float, int]]:
    X, y = cohort(n_rows)
    tasks = {
        "fit": lambda: model.fit(X, y),
        "predict": lambda: model.predict(X),
        "incidence": lambda: model.predict_cumulative_incidence(X, TIMES),
        "interval": lambda: model.predict_incidence_interval(X, TIMES),
        "score": lambda: model.score(X, y),
        "standardize": lambda: standardize(model, X, 0, [0, 1], TIMES),
    }
    return {name: (best_time(work, 2), _peak_bytes(work)) for name, work in tasks.items()}


def growth() -> None:
    print_row("", "30,000 rows, s", "Time over 3,000 rows", "Memory over 3,000 rows", header=True)
    for model in (CauseSpecific(CoxPoisson()), FineGray(1)):
        small, large = _costs(model, 3000), _costs(model, 30_000)
        for name, cost in large.items():
            print_row(f"{type(model).__name__}: {name}", cost[0], *np.divide(cost, small[name]))


def adjusted() -> None:
    X, y = cohort(8000)
    print_row("standardize: 8,000 rows, two values, default times", "Seconds", header=True)
    inner = CoxPoisson(), DynamicHazard(), HazardGAM(), MultilevelHazard()
    for model in (FineGray(1), *map(CauseSpecific, inner)):
        model.fit(X, y)
        print_row(model, best_time(partial(standardize, model, X, 0, [0, 1]), 1))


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
    for part in (fine_gray, growth, adjusted, speed, bias):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
            print()
