"""The time to predict for one pandas row of 50 columns, against lifelines' Cox model."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import best_time, describe_machine, print_row

from dynhaz import CoxPoisson, DynamicHazard, HazardGAM, make_target

N_ROWS, N_COLUMNS, N_CALLS, TIMES = 2000, 50, 20, [0.25, 0.5, 1.0]
Call = Callable[[], Any]


def table(n_text: int) -> tuple[pd.DataFrame, Any]:
    """Return floats and integers, and then some columns of text."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(N_ROWS, N_COLUMNS))).add_prefix("c")
    time = rng.exponential(np.exp(-0.3 * X.iloc[:, :5].sum(axis=1)))
    for name in X.columns[10:20]:
        X[name] = rng.integers(0, 5, N_ROWS)
    for name in X.columns[N_COLUMNS - n_text :]:
        X[name] = rng.choice(["north", "south", "west"], N_ROWS)
    return X, make_target(np.minimum(time, 2), time < 2)


def lifelines_calls(X: pd.DataFrame, y: Any) -> dict[str, list[Call]]:
    try:
        from lifelines import CoxPHFitter
    except ImportError:
        print("lifelines is not installed, so there are no ratios.\n")
        return {}
    # It is ten times as slow with a formula, so it gets the dummies ready made.
    X = pd.get_dummies(X, drop_first=True, dtype=float)
    fit = CoxPHFitter().fit(X.assign(t=y["stop"], e=y["event"]), "t", "e")
    return {"lifelines": over_rows(X, fit.predict_survival_function, fit.predict_partial_hazard)}


def over_rows(X: pd.DataFrame, curve: Callable[..., Any], risk: Callable[..., Any]) -> list[Call]:
    rows = [X[i : i + 1].copy() for i in range(N_CALLS)]
    return [lambda: [curve(row, times=TIMES) for row in rows], lambda: [risk(row) for row in rows]]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="lifelines")
    describe_machine()
    header = "Text columns", "Model", "Curve, ms", "Of lifelines'", "Risk, ms", "Of lifelines'"
    print_row(*header, header=True)
    for n_text in (0, 10):
        X, y = table(n_text)
        calls = lifelines_calls(X, y)
        for model in (HazardGAM().fit(X, y), CoxPoisson().fit(X, y), DynamicHazard().fit(X, y)):
            calls[type(model).__name__] = over_rows(
                X, model.predict_survival_function, model.predict
            )
        # The models take turns, so that a slow spell of the machine falls on all.
        rounds = [[[best_time(f, 1) for f in each] for each in calls.values()] for _ in range(20)]
        found = dict(zip(calls, 1e3 * np.min(rounds, axis=0) / N_CALLS, strict=True))
        for name, own in found.items():
            ratios = own / found.get("lifelines", np.nan)
            print_row(n_text, name, own[0], ratios[0], own[1], ratios[1])
