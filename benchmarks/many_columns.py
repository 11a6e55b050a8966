"""HazardGAM on wide tables: python many_columns.py PART [FOLDER].

tables FOLDER   beside a tuned elastic net. FOLDER has tables/*.csv.gz and the net, in score.py.
sparse FOLDER   five strong columns among 5,000, or none, beside the same net.
speed           beside lifelines' Cox fit, and time and memory up to 50,000 columns.
switch          with and without the screen, where it starts and a little wider.

Times are those of the processor. Run with OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1.
"""

import argparse
import importlib
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import describe_machine, print_row
from sklearn.model_selection import StratifiedKFold

from dynhaz import HazardGAM, make_target
from dynhaz.metrics import concordance_index, integrated_brier_score

N_TEST, STEP = 2000, 0.02


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def assess(fit: Callable[..., Any], X: Any, y: Any, train: Any, test: Any) -> tuple[Any, Any]:
    """Return a model, and its Brier score, concordance and seconds."""
    model, seconds = timed(fit, X[train], y[train])
    times = np.unique(np.quantile(y["stop"][test], np.linspace(0.1, 0.75, 14)))
    if isinstance(model, HazardGAM):
        survival = model.predict_survival_function(X[test], times)
    else:
        survival = np.array([curve(times) for curve in model.predict_survival_function(X[test])])
    brier = integrated_brier_score(y[test], survival, times)
    return model, [brier, concordance_index(y[test], model.predict(X[test])), seconds]


def elastic_net(folder: Path) -> Callable[..., Any]:
    sys.path.insert(0, str(folder))
    return importlib.import_module("score").elastic_net


def side_by_side(scores: Any) -> list[str]:
    """Format the scores of two models, a measure to a cell."""
    pairs = zip(np.transpose(scores), (3, 3, 2), strict=True)
    return [f"{a:.{digits}f}, {b:.{digits}f}" for (a, b), digits in pairs]


def tables(folder: Path) -> None:
    net, means = elastic_net(folder), []
    print_row("Table", "Size", "Brier: ours, net", "Concordance", "Seconds", header=True)
    for path in sorted((folder / "tables").iterdir()):
        table = pd.read_csv(path)
        X, y = table.iloc[:, 2:].to_numpy(), make_target(table.time, table.event)
        folds = StratifiedKFold(5, shuffle=True, random_state=0).split(X, table.event)
        scores = [[assess(f, X, y, *fold)[1] for f in (HazardGAM().fit, net)] for fold in folds]
        means.append(np.mean(scores, axis=0))
        print_row(path.name.split(".")[0], "{:,} x {:,}".format(*X.shape), *side_by_side(means[-1]))
    print_row("Mean", "", *side_by_side(np.mean(means, axis=0)))


def columns(rng: Any, n_rows: int, n_columns: int, correlation: float) -> Any:
    """Return normal columns, which are correlated in blocks of 50."""
    shared = np.repeat(rng.normal(size=(n_rows, n_columns // 50 + 1)), 50, axis=1)[:, :n_columns]
    return (1 - correlation) ** 0.5 * rng.normal(size=shared.shape) + correlation**0.5 * shared


def outcome(rng: Any, lasting: Any, fading: Any = 0.0) -> Any:
    """Return times under a log hazard of which one part fades. About 60% are events."""
    middles = np.arange(STEP / 2, 3, STEP)
    eta = lasting[:, None] + np.reshape(fading, (-1, 1)) * np.exp(-2 * middles)
    survived = STEP * np.cumsum(np.exp(eta), axis=1) < rng.exponential(size=(len(eta), 1))
    failure = STEP * (survived.sum(axis=1) + rng.random(len(eta)))
    end = np.minimum(rng.exponential(2.5, size=len(eta)), 3)
    return make_target(np.minimum(failure, end), failure < end)


def sparse(folder: Path, n_repeats: int = 5) -> None:
    net, strong = elastic_net(folder), np.arange(5) * 1000
    header = "Rows", "Log ratio", "Correlation", "Brier: ours, net", "Concordance", "Seconds"
    print_row(*header, "Strong ones named", "Others named", header=True)
    for n, size, correlation in [(300, 0.5, 0), (150, 1, 0), (300, 0.7, 0.6), (200, 0, 0.3)]:
        scores, counts = [], []
        for seed in range(n_repeats):
            X = columns(rng := np.random.default_rng(seed), n + N_TEST, 5000, correlation)
            y = outcome(rng, X[:, strong] @ (size * np.array([1, -1, 1, -1, 1])))
            (model, ours), (_, theirs) = (
                assess(fit, X, y, slice(n), slice(n, None)) for fit in (HazardGAM().fit, net)
            )
            words = model.summary().remarks
            named = [j for j, w in enumerate(words) if not w.endswith(("pooled", "unclear"))]
            n_true = np.isin(named, strong).sum() if size else 0
            scores.append([ours, theirs])
            counts.append([n_true, len(named) - n_true])
        found = (f"{count:.1f}" for count in np.mean(counts, axis=0))
        print_row(n, size, correlation, *side_by_side(np.mean(scores, axis=0)), *found)


def mixed_table(rng: Any, n_rows: int, n_columns: int, truth: str) -> tuple[Any, Any]:
    """Return correlated columns, of which a third are binary and a sixth skewed."""
    Z = columns(rng, n_rows, n_columns, 0.2)
    X = Z.copy()
    X[:, 2::3], X[:, 1::6] = Z[:, 2::3] > 0.7, np.exp(0.7 * Z[:, 1::6])
    Z[:, 2::3] = (X[:, 2::3] - 0.24) / 0.43
    weak = Z @ rng.normal(size=n_columns) * 0.7 / np.sqrt(n_columns)
    few = Z[:, :5] @ [0.5, -0.4, 0.3, -0.3, 0.2]
    bends = 0.6 * np.abs(Z[:, 6]) + 0.3 * Z[:, 0] * Z[:, 3] - 0.7
    parts = {
        "No effect": (0 * weak, 0.0),
        "Many weak lines": (weak, 0.0),
        "Five lines": (few, 0.0),
        "All kinds": (few + weak / 2 + bends, 0.8 * Z[:, 9]),
    }
    return X, outcome(rng, *parts[truth])


def speed() -> None:
    import lifelines

    print_row("Table", "Seconds", "Over lifelines' Cox fit", header=True)
    for shape in [(912, 160), (6000, 75), (6000, 300)]:
        X, y = mixed_table(np.random.default_rng(0), *shape, "All kinds")
        frame = pd.DataFrame(X).rename(columns=str).assign(stop=y["stop"], event=y["event"])
        ours = min(timed(HazardGAM().fit, X, y)[1] for _ in range(3))
        cox = min(timed(lifelines.CoxPHFitter().fit, frame, "stop", "event")[1] for _ in range(2))
        print_row("{:,} x {:,}".format(*shape), f"{ours:.2f}", f"{ours / cox:.2f}")
    print()
    print_row("Table", "Seconds", "Peak memory over X", header=True)
    for shape in [(200, 5000), (200, 15_000), (200, 50_000), (1000, 20_000)]:
        X, y = mixed_table(np.random.default_rng(0), *shape, "All kinds")
        seconds = timed(HazardGAM().fit, X, y)[1]
        tracemalloc.start()
        HazardGAM().fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row("{:,} x {:,}".format(*shape), f"{seconds:.2f}", f"{peak / X.nbytes:.1f}")


def switch(n_repeats: int = 3) -> None:
    print_row("Truth", "Table", "Brier: screened, not", "Concordance", "Seconds", header=True)
    for truth in ("No effect", "Many weak lines", "Five lines", "All kinds"):
        for n, width in [(200, 51), (1500, 51), (400, 75)]:
            scores = []
            for seed in range(n_repeats):
                X, y = mixed_table(np.random.default_rng(seed), n + N_TEST, width, truth)
                fits = (HazardGAM(screen=screen).fit for screen in (True, False))
                scores.append([assess(fit, X, y, slice(n), slice(n, None))[1] for fit in fits])
            print_row(truth, f"{n:,} x {width}", *side_by_side(np.mean(scores, axis=0)))


if __name__ == "__main__":
    parts = {"tables": tables, "sparse": sparse, "speed": speed, "switch": switch}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    if (needs_folder := arguments.part in ("tables", "sparse")) and arguments.folder is None:
        parser.error(f"{arguments.part} needs FOLDER.")
    warnings.simplefilter("ignore")
    describe_machine()
    HazardGAM().fit(*mixed_table(np.random.default_rng(0), 100, 200, "All kinds"))  # compiles
    parts[arguments.part](*([arguments.folder] if needs_folder else []))
