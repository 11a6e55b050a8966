"""HazardGAM: python gam.py [study FOLDER] [speed [FOLDER]] [coverage].

FOLDER holds tables of the comparison by Burk and others, their folds, the published scores, and
the scorer `score.py`. They are not ours to bundle.
"""

import importlib
import importlib.util
import json
import sys
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import best_time, describe_machine, print_row
from joblib import Parallel, delayed

from dynhaz import HazardGAM, make_target
from dynhaz.base.wrappers import capabilities
from dynhaz.datasets import make_frailty_cohort

N_COHORTS, LEVELS = 400, np.array([0.0, 0.4, 0.8])


def scorer(folder: Path) -> tuple[Any, list[str]]:
    sys.path.insert(0, str(folder))
    return importlib.import_module("score"), list(json.loads((folder / "factors.json").read_text()))


def study(folder: Path) -> None:
    score, names = scorer(folder)
    standings, brier = score.standings(score.score(HazardGAM, folder, names), folder)
    print(standings.round(3), (100 * (1 - brier.ours / brier.CPH)).round(1), sep="\n")


def cox_seconds(X: Any, y: Any) -> float:
    """Return the time of lifelines' plain Cox fit, or NaN if it is not installed or fails."""
    if not importlib.util.find_spec("lifelines"):
        return np.nan
    import lifelines

    frame = pd.get_dummies(pd.DataFrame(X).rename(columns=str), drop_first=True, dtype=float)
    frame = frame.assign(stop_=y["stop"], event_=y["event"])
    try:
        return best_time(lambda: lifelines.CoxPHFitter().fit(frame, "stop_", "event_"), 2)
    except lifelines.exceptions.ConvergenceError:
        return np.nan


def seconds_and_peak(model: HazardGAM, X: Any, y: Any) -> tuple[float, float]:
    seconds = best_time(lambda: model.fit(X, y), 2)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e9


def speed(folder: Path | None) -> None:
    describe_machine()
    if not importlib.util.find_spec("lifelines"):
        print("lifelines is not installed, so its times are left out.\n")
    print_row("Fit", "Seconds", "Peak GB", "Reference, s", "Ratio", header=True)
    if folder is not None:
        score, names = scorer(folder)
        times = []
        for name in names:
            X, time, event, _ = score.load(folder, name)
            y = make_target(time, event)
            times.append([best_time(lambda X=X, y=y: HazardGAM().fit(X, y), 2), cox_seconds(X, y)])
        both = np.array(times)[np.isfinite(times).all(axis=1)]
        ours, theirs = both.sum(axis=0)
        print_row(f"The {len(both)} tables that lifelines fits", ours, "", theirs, ours / theirs)
    X, y, _ = make_frailty_cohort(500_000, 20, 150, 3000, random_state=0)
    (ours, peak), theirs = seconds_and_peak(HazardGAM(), X[:, :20], y), cox_seconds(X[:, :20], y)
    print_row("500,000 rows of 20 columns, beside lifelines", ours, peak, theirs, ours / theirs)
    rng, n = np.random.default_rng(0), 100_000
    X = np.c_[rng.normal(size=n), rng.integers(4000, size=n), rng.integers(150, size=n)]
    effects = rng.normal(0, 0.4, (2, 4000))[[0, 1], X[:, 1:].astype(int)].sum(axis=1)
    time = rng.exponential(np.exp(-0.5 * X[:, 0] - effects))
    y = make_target(np.minimum(time, 1), time < 1)
    ours, peak = seconds_and_peak(HazardGAM(categorical=[1, 2]), X, y)
    alone = best_time(lambda: HazardGAM().fit(X[:, :1], y))
    print_row("Crossed factors, beside the fit without them", ours, peak, alone, ours / alone)


def covered(n: int, seed: int) -> list[float]:
    """Return how much of a line, a curve, no effect, a fading effect and levels the bands hold."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.uniform(-2, 2, (n, 3)), rng.integers(2, size=n), rng.integers(3, size=n)]
    eta = 0.3 * X[:, 0] + 0.5 * np.cos(1.5 * X[:, 1]) + LEVELS[X[:, 4].astype(int)] - 1.4
    hazard = np.exp(eta[:, None] + np.outer(X[:, 3], np.exp(-np.arange(0.005, 3, 0.01))))
    steps = (np.cumsum(hazard, axis=1) / 100 < rng.exponential(size=(n, 1))).sum(axis=1)
    time = (steps + rng.random(n)) / 100
    model = HazardGAM(categorical=4, n_threads=1).fit(X, make_target(np.minimum(time, 3), time < 3))

    def holds(column: int, values: Any, truth: Any, time: float | None = None) -> float:
        rows = np.zeros((len(values) + 1, 5))
        rows[1:, column] = values
        mean, se, *_ = capabilities(model).effects.contrast(rows, time)
        return float(np.mean(np.abs(mean - truth) < 1.959964 * se))

    grid = np.linspace(-1.9, 1.9, 12)
    truths = 0.3 * grid, 0.5 * np.cos(1.5 * grid) - 0.5, 0.0
    fading = np.mean([holds(3, [1], np.exp(-time), time) for time in (0.1, 0.5, 1, 2)])
    curves = [holds(column, grid, truth) for column, truth in enumerate(truths)]
    return [*curves, float(fading), holds(4, [1, 2], LEVELS[1:])]


def coverage() -> None:
    print_row("Subjects", "Line", "Curve", "No effect", "Fading effect", "Levels", header=True)
    for n in (300, 1000, 5000):
        shares = np.mean(Parallel(-1)(delayed(covered)(n, s) for s in range(N_COHORTS)), axis=0)
        print_row(n, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = next((Path(each) for each in sys.argv[1:] if Path(each).is_dir()), None)
    if "study" in sys.argv:
        study(given or sys.exit("Give the folder of the study's tables."))
    if "speed" in sys.argv:
        speed(given)
    if "coverage" in sys.argv:
        coverage()
