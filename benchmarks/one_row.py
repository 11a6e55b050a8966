"""The time to predict for one pandas row of 50 columns, against lifelines' Cox model."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import best_time, describe_machine, print_row

from dynhaz import CoxPoisson, DynamicHazard, HazardGAM, make_target

N_ROWS, N_COLUMNS, N_CALLS, TIMES = 2000, 50, 50, [0.25, 0.5, 1.0]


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


def milliseconds(predict: Callable[[pd.DataFrame], Any], X: pd.DataFrame) -> float:
    rows = [X[i : i + 1].copy() for i in range(N_CALLS)]
    return 1e3 * best_time(lambda: [predict(row) for row in rows], 7) / N_CALLS


def lifelines_times(X: pd.DataFrame, y: Any, n_text: int) -> list[float]:
    try:
        from lifelines import CoxPHFitter
    except ImportError:
        print("lifelines is not installed, so there are no ratios.\n")
        return [np.nan, np.nan]
    # It takes text only through a formula.
    formula = " + ".join(X.columns) if n_text else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = CoxPHFitter().fit(X.assign(t=y["stop"], e=y["event"]), "t", "e", formula=formula)
        calls = partial(fit.predict_survival_function, times=TIMES), fit.predict_partial_hazard
        return [milliseconds(call, X) for call in calls]


if __name__ == "__main__":
    describe_machine()
    header = "Text columns", "Model", "Curve, ms", "Of lifelines'", "Risk, ms", "Of lifelines'"
    print_row(*header, header=True)
    for n_text in (0, 5):
        X, y = table(n_text)
        theirs = lifelines_times(X, y, n_text)
        print_row(n_text, "lifelines", theirs[0], "", theirs[1], "")
        for model in (HazardGAM(), CoxPoisson(), DynamicHazard()):
            calls = partial(model.fit(X, y).predict_survival_function, times=TIMES), model.predict
            curve, risk = (milliseconds(call, X) for call in calls)
            print_row(
                n_text, type(model).__name__, curve, curve / theirs[0], risk, risk / theirs[1]
            )
