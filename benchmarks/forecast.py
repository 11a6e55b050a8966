"""Rolling backtests of forecast_events: how often its 90% intervals hold what then happens.

python forecast.py fleets [CASE ...] [--fleets N]
python forecast.py drives PATH_TO_CSV [MODEL ...]
python forecast.py speed
"""

import argparse
import time
import tracemalloc
import warnings
from typing import Any, NamedTuple

import numpy as np
from common import describe_machine, print_row
from joblib import Parallel, delayed
from sklearn.base import clone

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.inspection import forecast_events

HORIZON, ORIGINS, N_DRAWS = 6, (24, 30, 36, 42), 400
FIRST_COEF = (-5, 0.5, -0.3)
MONTH = 720  # hours


class Case(NamedTuple):
    """A simulated fleet. ``steps`` are the standard deviations of the monthly steps."""

    n_units: int = 5000
    n_kinds: int = 50
    steps: tuple[float, ...] = (0.08, 0.04, 0.0)
    link: str = "exponential"
    order: int = 1
    retiring: float = 0.0
    arguments: tuple[tuple[str, Any], ...] = ()
    """Those of the model, beside the link and the order."""


CONSTANT = (("fixed", ["intercept", 0, 1]),)
CASES = {
    "drift": Case(),
    "no drift": Case(steps=(0, 0, 0)),
    "strong drift": Case(steps=(0.25, 0.1, 0.05)),
    "few events": Case(n_units=400),
    "order 2": Case(steps=(0.01, 0.005, 0), order=2),
    "logit, retiring": Case(link="logit", retiring=0.8),
    "cloglog, large": Case(n_units=20_000, n_kinds=20_000, link="cloglog"),
    "drift, constant model": Case(arguments=CONSTANT),
    "drift, half-life": Case(arguments=(("half_life", "auto"),)),
    "no drift, constant model": Case(steps=(0, 0, 0), arguments=CONSTANT),
}


def cut(X: Any, y: Any, now: float) -> tuple[Any, Any]:
    """Return the follow-up that is known by now."""
    known = y["start"] < now
    start, stop, event = (y[name][known] for name in ("start", "stop", "event"))
    return X[known], make_target(np.minimum(stop, now), event & (stop <= now), start)


def scores(forecast: Any, failures: Any) -> Any:
    """Return the actual count, the expected and its limits: for a period, three and all."""
    actual = (failures[:, None] <= forecast.times).sum(axis=0)
    return np.array([actual, *forecast.cumulative])[:, [0, 2, -1]]


def covered(results: Any) -> list[str]:
    actual, _, lower, upper = results.swapaxes(0, 1)
    return [f"{share:.1%}" for share in ((lower <= actual) & (actual <= upper)).mean(axis=0)]


def failure_times(case: Case, X: Any, n_months: int, rng: Any) -> Any:
    """Return when each unit fails, or infinity, along one random path of the coefficients."""
    path = case.steps * rng.standard_normal((n_months, 3))
    for _ in range(case.order):
        path = path.cumsum(axis=0)
    eta = np.c_[np.ones(len(X)), X] @ (FIRST_COEF + path).T
    hazard = np.logaddexp(0, eta) if case.link == "logit" else np.exp(eta)
    left = rng.exponential(size=(len(X), 1)) - (hazard.cumsum(axis=1) - hazard)
    months = np.clip(left / hazard, 0, 1).sum(axis=1)
    months[months >= n_months] = np.inf
    return months if case.link == "exponential" else np.ceil(months)


def one_fleet(case: Case, seed: int) -> list[Any]:
    end, rng = ORIGINS[-1] + HORIZON, np.random.default_rng(seed)
    kinds, kind = rng.standard_normal((case.n_kinds, 2)), np.arange(case.n_units) % case.n_kinds
    leaves = np.where(rng.random(len(kinds)) < case.retiring, rng.integers(1, end, len(kinds)), end)
    X, results = kinds[kind], []
    failure = failure_times(case, X, end, rng)
    stop, event = np.minimum(failure, leaves[kind]), failure <= leaves[kind]
    y = make_target(stop, event, np.zeros(len(X)))
    model = DynamicHazard(case.link, case.order, n_threads=1, **dict(case.arguments))
    for now in ORIGINS:
        if not (alive := stop > now).any():
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.set_params(bins=np.arange(now + 1)).fit(*cut(X, y, now))
        running, counts = np.unique(kind[alive], return_counts=True)
        forecast = forecast_events(
            model,
            kinds[running],
            now,
            now + np.arange(HORIZON + 1),
            until=leaves[running] if case.retiring else None,
            sample_weight=counts,
            n_draws=N_DRAWS,
            random_state=rng,
        )
        results.append(scores(forecast, stop[alive & event]))
    return results


def fleets(names: list[str], n_fleets: int, n_jobs: int) -> None:
    spans = ["Next month", "3 months", "6 months"]
    print_row("Fleet", "Events a month", *spans, "Expected / actual", header=True)
    for name in names or CASES:
        # Each case has its own seeds, so that the rows' errors are independent.
        seeds = 10**6 * list(CASES).index(name) + np.arange(n_fleets)
        runs = Parallel(n_jobs)(delayed(one_fleet)(CASES[name], seed) for seed in seeds)
        results = np.concatenate(runs)
        ratio = results[:, 1, -1].sum() / results[:, 0, -1].sum()
        print_row(name, f"{np.median(results[:, 0, 0]):.0f}", *covered(results), f"{ratio:.2f}")


FIXED, COUNTERS = ["seagate", "wdc", "size_tb"], ["power_cycles", "reallocated", "pending"]
DRIVE_MODELS = {
    "constant": (DynamicHazard(fixed=["intercept", *FIXED]), FIXED),
    "drift": (DynamicHazard(), FIXED),
    "drift, half-life": (DynamicHazard(half_life="auto"), FIXED),
    "order 2": (DynamicHazard(order=2), FIXED),
    "order 2, half-life": (DynamicHazard(order=2, half_life="auto"), FIXED),
    "constant, counters": (DynamicHazard(fixed=["intercept", *FIXED, *COUNTERS]), FIXED + COUNTERS),
    "drift, counters": (DynamicHazard(), FIXED + COUNTERS),
}


def drives(path: str, names: list[str]) -> None:
    """The table has no dates, so age takes the calendar's place."""
    import pandas as pd

    table = pd.read_csv(path).dropna().query("stop > start")
    table[COUNTERS] = np.log1p(table[COUNTERS])
    table[["start", "stop"]] = table[["start", "stop"]] / MONTH
    by_drive = table.groupby("id")
    table["end"], table["fails"] = by_drive.stop.transform("max"), by_drive.event.transform("max")
    # When a drive that failed would have left is not known, so it is taken to stay.
    table["until"] = table.end.where(table.fails == 0, np.inf)
    whole = table.groupby(["id", *FIXED], as_index=False).agg(
        {
            "start": "min",
            "stop": "max",
            "event": "max",
            "end": "max",
            "fails": "max",
            "until": "max",
        }
    )
    spans = ["Next month", "3 months", "6 months"]
    errors = ["Error, month", "Error, 6", "Score, month", "Score, 6", "Expected / actual"]
    print_row("Model", *spans, *errors, header=True)
    for name in names or DRIVE_MODELS:
        (model, columns), results = DRIVE_MODELS[name], []
        rows = whole if columns == FIXED else table
        y = make_target(rows.stop, rows.event, rows.start)
        for now in range(12, 55):
            fitted = clone(model).set_params(bins=np.arange(now + 1), n_threads=1)
            fitted.fit(*cut(rows[columns], y, now))
            fleet, times = rows.query(f"start <= {now} < stop"), now + np.arange(HORIZON + 1)
            forecast = forecast_events(fitted, fleet[columns], now, times, until=fleet.until)
            results.append(scores(forecast, fleet.end[fleet.fails == 1].to_numpy()))
        actual = print_backtest(name, results)
    print("\nFailures in a month and in six, on average:", *actual.round())


def print_backtest(name: str, results: list[Any]) -> Any:
    """Print a model's row, and return the mean actual counts of the first month and of all."""
    actual, expected, lower, upper = np.swapaxes(results, 0, 1)[..., [0, -1]]
    missed = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    error, score = np.abs(expected - actual), upper - lower + 20 * missed
    cells = [f"{value:.0f}" for value in (*error.mean(axis=0), *score.mean(axis=0))]
    ratio = expected[:, -1].sum() / actual[:, -1].sum()
    print_row(name, *covered(np.array(results)), *cells, f"{ratio:.2f}")
    return actual.mean(axis=0)


def speed() -> None:
    describe_machine()
    X, y, _ = make_dynamic_hazard(20_000, 10, 36, random_state=0)
    model, rng = DynamicHazard(bins=36).fit(X, y), np.random.default_rng(0)
    print_row("Rows", "Clock", "Seconds", "Peak MB beyond X", header=True)
    for n_rows in (10_000, 100_000, 1_000_000):
        X = rng.standard_normal((n_rows, 10))
        for clock, given in [("calendar", 36), ("age", rng.uniform(0, 36, n_rows))]:
            began = time.perf_counter()
            forecast_events(model, X, given, np.arange(13), ahead=True)
            seconds = time.perf_counter() - began
            tracemalloc.start()
            forecast_events(model, X, given, np.arange(13), ahead=True)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print_row(f"{n_rows:,}", clock, seconds, peak)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("what", choices=["fleets", "drives", "speed"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--fleets", type=int, default=125)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.what == "fleets":
        fleets(arguments.names, arguments.fleets, arguments.jobs)
    elif arguments.what == "speed":
        speed()
    elif arguments.names:
        drives(arguments.names[0], arguments.names[1:])
    else:
        parser.error("drives needs the path of the table")
