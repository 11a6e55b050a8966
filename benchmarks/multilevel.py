"""A three-level hazard model beside lme4's glmer, and its growth with the cohort.

With the argument `growth`, glmer is left out.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from common import as_columns, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import MultilevelHazard
from dynhaz.datasets import make_multilevel_cohort

EDGES = [0, 6, 12, 18, 24, 60]


def measure(size: int, n_nodes: Any) -> tuple[float, MultilevelHazard]:
    X, y, _ = make_multilevel_cohort(12_587 * size, 11_038 * size, 21 * size, random_state=0)
    model = MultilevelHazard([3, 4], bins=EDGES, n_nodes=n_nodes)
    return best_time(lambda: model.fit(X, y), 2), model


def prediction_times(size: int, model: MultilevelHazard) -> dict[str, float]:
    X, y, _ = make_multilevel_cohort(12_587 * size, 11_038 * size, 21 * size, random_state=0)
    few = X[:: len(X) // (200 * size)][: 200 * size]
    calls: dict[str, Callable[[], Any]] = {
        "survival, known clusters": lambda: model.predict_survival_function(X),
        "survival, new clusters": lambda: model.population().predict_survival_function(X),
        "score": lambda: model.score(X, y),
        "residuals": lambda: model.residuals(X, y),
        "median, 200 rows": lambda: model.predict_median(few),
        "survival interval, 200 rows": lambda: model.predict_survival_interval(few, n_draws=200),
    }
    return {name: best_time(call, 2) for name, call in calls.items()}


if __name__ == "__main__":
    describe_machine()
    theirs, variances = np.nan, []
    if "growth" not in sys.argv and has_r_package("lme4"):
        theirs, *variances = run_r(
            "glmer.R", as_columns(*make_multilevel_cohort(random_state=0)[:2]), *EDGES[1:-1]
        )
    print_row(
        "Fit", "Variances", "Seconds", "Speed-up", "Cost of ten times the cohort", header=True
    )
    print_row("glmer, Laplace", np.round(variances, 3), theirs, "", "")
    for name, n_nodes in {"Laplace": 1, "quadrature (default)": "auto"}.items():
        (ours, model), (longer, larger) = measure(1, n_nodes), measure(10, n_nodes)
        print_row(f"dynhaz, {name}", model.variances_.round(3), ours, theirs / ours, longer / ours)
    print()
    print_row("Prediction", "Seconds", "Cost of ten times the cohort", header=True)
    tenfold = prediction_times(10, larger)
    for name, seconds in prediction_times(1, model).items():
        print_row(name, seconds, tenfold[name] / seconds)
