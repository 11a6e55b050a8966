"""Default DynamicHazard fits beside lifelines' Cox fit: python wide.py [FOLDER].

FOLDER holds the public tables and their loader, as for gam.py.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import best_time, describe_machine, print_row
from gam import cox_seconds, scorer

from dynhaz import DynamicHazard, make_target


def simulate(n_rows: int, n_columns: int) -> tuple[Any, Any]:
    """Return correlated columns, half of them binary; every fifteenth has an effect that fades."""
    rng, step = np.random.default_rng(0), 0.02
    X = rng.normal(size=(n_rows, n_columns)) + 0.5 * rng.normal(size=(n_rows, 1))
    X[:, n_columns // 2 :] = X[:, n_columns // 2 :] > 0.7
    lasting = X @ rng.normal(size=n_columns) * 0.7 / np.sqrt(n_columns)
    fading = X[:, ::15].sum(axis=1) * 0.4 / np.sqrt(n_columns / 30)
    eta = lasting[:, None] + np.outer(fading, np.exp(-2 * np.arange(step / 2, 2, step))) - 0.8
    survived = step * np.cumsum(np.exp(eta), axis=1) < rng.exponential(size=(n_rows, 1))
    time = step * (survived.sum(axis=1) + rng.random(n_rows))
    return X, make_target(np.minimum(time, 2), time < 2)


def compare(name: str, X: Any, y: Any, repeats: int = 3) -> tuple[float, float]:
    model = DynamicHazard()
    ours, theirs = best_time(lambda: model.fit(X, y), repeats), cox_seconds(X, y)
    print_row(name, f"{len(X):,}", model.coef_.shape[1], model.n_iter_, ours, theirs, ours / theirs)
    return ours, theirs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine()
    DynamicHazard().fit(*simulate(300, 3))
    print_row("Table", "Rows", "Columns", "Passes", "Seconds", "lifelines, s", "Ratio", header=True)
    for shape in ((1000, 29), (1000, 73), (3000, 45), (9000, 29), (9000, 73), (6000, 75)):
        compare("Simulated", *simulate(*shape))
    compare("Simulated", *simulate(3000, 200), repeats=1)
    for folder in map(Path, sys.argv[1:]):
        score, names = scorer(folder)
        times = []
        for name in names:
            X, time, event, _ = score.load(folder, name)
            times.append(compare(name, X, make_target(time, event), repeats=2))
        both = np.array(times)[np.isfinite(times).all(axis=1)]
        ours, theirs = both.sum(axis=0)
        print_row(f"The {len(both)} that lifelines fits", "", "", "", ours, theirs, ours / theirs)
