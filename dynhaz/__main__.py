"""``python -m dynhaz compile`` fills the cache of compiled kernels, by running each model once."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import dynhaz
from dynhaz import datasets
from dynhaz.filters import EKF
from dynhaz.frailty import Shared
from dynhaz.kernels import cache
from dynhaz.kernels.deferred import Deferred
from dynhaz.kernels.progress import expect_long_compile
from dynhaz.links import BY_NAME
from dynhaz.rates import sample_controls
from dynhaz.support.arrays import Floats


def _table(n_rows: int, n_columns: int = 3, *, late: bool = False) -> tuple[Floats, Any]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns))
    start = rng.random(n_rows) * (rng.random(n_rows) < 0.5) * late
    stop = start + rng.exponential(np.exp(-0.3 * X[:, 0]))
    return X, dynhaz.make_target(stop, rng.random(n_rows) < 0.7, start if late else None)


def _layouts(X: Floats) -> Iterator[Any]:
    """Yield the kinds of array that tables arrive as. numba compiles for each."""
    for dtype in (np.float64, np.float32):
        for each in (X.astype(dtype), X.astype(dtype, order="F"), X.astype(dtype)[:, :2]):
            yield each
            each.flags.writeable = False
            yield each


def _use(fit: Any, X: Any, y: Any) -> None:
    fit.score(X, y)
    fit.predict_survival_function(X[:50], [0.5, 1.0])
    fit.predict_median(X[:50])


def _dynamic() -> None:
    X, y = _table(300)
    for link in BY_NAME:
        _use(dynhaz.DynamicHazard(link, bins=5).fit(X, y), X, y)
    # A filter of one step has its own pass over large tables, which threads share.
    for filter in (EKF(max_steps=1), "ukf"):
        for table in ((X, y), _table(40_000)):
            dynhaz.DynamicHazard(filter=filter, bins=3, n_threads=2).fit(*table)


def _gam() -> None:
    X, y = _table(300)
    for each in _layouts(X):
        _use(dynhaz.HazardGAM().fit(each, y), each, y)
    dynhaz.HazardGAM().fit(*_table(20_000, 25))  # large fits sum in single precision


def _cox() -> None:
    X, y = _table(300)
    for each in _layouts(X):
        dynhaz.CoxPoisson().fit(each, y)
    dynhaz.CoxPoisson("exact").fit(X, dynhaz.make_target(np.ceil(5 * y["stop"]), y["event"]))
    for X, y in (_table(10_000), _table(10_000, late=True), _table(500, 200)):
        fit = dynhaz.CoxPoisson(robust=True).fit(X, y)
        _use(fit, X, y)
        fit.predict_median_interval(X[:50])
        fit.predict_restricted_mean(X[:50], 1.0)
    sample_controls(X, y, random_state=0)


def _clusters() -> None:
    X, y = _table(3000, 10)
    X[:, -1] = np.arange(len(X)) % 20
    for method in ("blup", "gamma"):
        _use(dynhaz.FrailtyCox(Shared(-1), method=method).fit(X, y), X, y)
    _use(dynhaz.MultilevelHazard(levels=-1).fit(X, y), X, y)
    _use(dynhaz.MultilevelAFT(levels=-1).fit(X, y), X, y)


def _competing() -> None:
    X, y, _ = datasets.make_clustered_competing_risks(200, random_state=0)
    dynhaz.FineGray(1).fit(X[:, :1], y).score(X[:, :1], y)
    for n_nodes in (1, 3):
        model = dynhaz.ClusteredCompetingRisks(1, n_nodes=n_nodes, covariance="diagonal")
        model.fit(X, y).predict_cumulative_incidence(X[:50], [40.0])


def _landmark() -> None:
    X, y = datasets.load_pbc_visits(return_X_y=True)
    X = np.column_stack([X[:, -1], y["subject"], y["start"]])
    fit = dynhaz.Landmark(subject=1, time=2, horizon=730).fit(X, y)
    fit.predict_survival_function(X, [365.0])


_STEPS: dict[str, Callable[[], None]] = {
    "DynamicHazard": _dynamic,
    "HazardGAM": _gam,
    "Cox models": _cox,
    "Frailty and multilevel models": _clusters,
    "Competing risks": _competing,
    "Landmark": _landmark,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m dynhaz")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("compile", help="compile every kernel now, so that no later fit waits")
    parser.parse_args()
    Deferred.patience = 0.0
    expect_long_compile()
    warnings.simplefilter("ignore")  # they would be about the simulated tables
    for name, step in _STEPS.items():
        began = time.perf_counter()
        step()
        if cache.unsaved:
            sys.exit(
                "The compiled code could not be saved. Set NUMBA_CACHE_DIR to a folder that can "
                "be written to and has room, here and wherever dynhaz will run."
            )
        print(f"{name}: {time.perf_counter() - began:.1f} s", flush=True)


if __name__ == "__main__":
    main()
