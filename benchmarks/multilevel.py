"""A three-level hazard model beside lme4's glmer, and its growth with the cohort."""

from typing import Any

import numpy as np
from common import as_columns, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import MultilevelHazard
from dynhaz.datasets import make_multilevel_cohort

EDGES = [0, 6, 12, 18, 24, 60]


def measure(size: int, n_nodes: Any) -> tuple[float, Any]:
    X, y, _ = make_multilevel_cohort(12_587 * size, 11_038 * size, 21 * size, random_state=0)
    model = MultilevelHazard([3, 4], bins=EDGES, n_nodes=n_nodes)
    return best_time(lambda: model.fit(X, y), 2 if size == 1 else 1), model.variances_.round(3)


if __name__ == "__main__":
    describe_machine()
    theirs, variances = np.nan, []
    if has_r_package("lme4"):
        theirs, *variances = run_r(
            "glmer.R", as_columns(*make_multilevel_cohort(random_state=0)[:2]), *EDGES[1:-1]
        )
    print_row(
        "Fit", "Variances", "Seconds", "Speed-up", "Cost of ten times the cohort", header=True
    )
    print_row("glmer, Laplace", np.round(variances, 3), theirs, "", "")
    for name, n_nodes in {"Laplace": 1, "quadrature (default)": "auto"}.items():
        ours, variances = measure(1, n_nodes)
        print_row(f"dynhaz, {name}", variances, ours, theirs / ours, measure(10, n_nodes)[0] / ours)
