"""Time one EM iteration beside R's dynamichazard, both on two threads."""

import warnings
from typing import Any

import numpy as np
from common import THREADS, as_columns, best_time, describe_machine, has_r_package, print_row, run_r
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from dynhaz import DynamicHazard
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.filters import EKF, UKF

N_BINS, Q0, Q = 50, 0.01, 1e-3
SIZES = [(200_000, 10), (100_000, 20)]
# The filter, and how many iterations to time here and in R.
FILTERS = {"EKF": (EKF(max_steps=1), 20, 10), "UKF": (UKF(), 4, 1)}


def fit(
    X: Any, y: Any, intercept: float, filter: Any, n_iter: int, n_threads: int = THREADS
) -> Any:
    return DynamicHazard(
        link="logit",
        filter=filter,
        bins=np.arange(N_BINS + 1),
        a0=np.r_[intercept, np.zeros(X.shape[1])],
        Q=Q,
        Q0=Q0,
        Q_structure="full",
        standardize=False,
        accelerate=False,
        max_iter=n_iter,
        tol=0,
        n_threads=n_threads,
    ).fit(X, y)


def multiply_adds_per_second() -> float:
    """Return the speed of a large matrix product."""
    matrix = np.random.default_rng(0).standard_normal((2000, 2000))
    with threadpool_limits(THREADS):
        return len(matrix) ** 3 / best_time(lambda: matrix @ matrix)


def multiply_adds_per_row(name: str, p: int) -> float:
    """Count the linear predictors, the score and the triangle of products; not the link."""
    size, predictors = (p, p) if name == "EKF" else (2 * p + 1, p + p * (p + 1) / 2)
    return predictors + 2 * size + size * (size + 1) / 2


def compare(name: str, n_subjects: int, p: int, peak: float, with_r: bool) -> None:
    filter, extra, extra_in_r = FILTERS[name]
    X, y, truth = make_dynamic_hazard(n_subjects, p - 1, N_BINS, link="logit", Q=Q, random_state=0)
    intercept = truth.a0[0]
    one, two = (fit(X, y, intercept, filter, 2, n_threads) for n_threads in (1, THREADS))
    short = best_time(lambda: fit(X, y, intercept, filter, 1))
    ours = (best_time(lambda: fit(X, y, intercept, filter, 1 + extra)) - short) / extra
    theirs = np.nan
    if with_r:
        theirs = run_r(
            "iteration.R", as_columns(X, y), name, N_BINS, intercept, Q0, Q, THREADS, extra_in_r
        )
    per_row = ours / one.n_at_risk_.sum()
    print_row(
        name,
        f"{n_subjects:,}",
        p,
        ours,
        1e9 * per_row,
        theirs,
        theirs / ours,
        f"{multiply_adds_per_row(name, p) / per_row / peak:.0%}",
        np.array_equal(one.coef_, two.coef_) and np.array_equal(one.Q_, two.Q_),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    describe_machine()
    with_r, peak = has_r_package("dynamichazard"), multiply_adds_per_second()
    print_row(
        "Filter",
        "Subjects",
        "Coefficients",
        "dynhaz, s",
        "ns per row and bin",
        "R, s",
        "Speed-up",
        "Share of matrix-multiply speed",
        "Same on 1 thread",
        header=True,
    )
    for name in FILTERS:
        for n_subjects, p in SIZES:
            compare(name, n_subjects, p, peak, with_r)
