"""Time one EM iteration beside R's dynamichazard, both on two threads.

Each run times both, and the table gives medians over the runs.
"""

import argparse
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
SIZES = [(200_000, 10), (100_000, 20), (60_000, 10), (60_000, 20)]
# The filter, and how many iterations to time here and in R.
FILTERS = {"EKF": (EKF(max_steps=1), 30, 10), "UKF": (UKF(), 6, 1)}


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
    size, predictors = (p, p) if name == "EKF" else (2 * p, p + p * (p + 1) / 2)
    return predictors + 2 * size + size * (size + 1) / 2


def compare(name: str, n_subjects: int, p: int, n_runs: int, peak: float, with_r: bool) -> None:
    filter, extra, extra_in_r = FILTERS[name]
    X, y, truth = make_dynamic_hazard(n_subjects, p - 1, N_BINS, link="logit", Q=Q, random_state=0)
    intercept = truth.a0[0]
    one, two = (fit(X, y, intercept, filter, 2, n_threads) for n_threads in (1, THREADS))

    def iteration(n_threads: int, extra: int) -> float:
        short = best_time(lambda: fit(X, y, intercept, filter, 1, n_threads), 1)
        long = best_time(lambda: fit(X, y, intercept, filter, 1 + extra, n_threads), 1)
        return (long - short) / extra

    def iteration_in_r() -> float:
        settings = (name, N_BINS, intercept, Q0, Q, THREADS, extra_in_r)
        return run_r("iteration.R", as_columns(X, y), *settings) if with_r else np.nan

    runs = [
        (iteration(1, extra // 2), iteration(THREADS, extra), iteration_in_r())
        for _ in range(n_runs)
    ]
    alone, ours, theirs = np.transpose(runs)
    per_row, ratios = np.median(ours) / one.n_at_risk_.sum(), theirs / ours
    print_row(
        name,
        f"{n_subjects:,}",
        p,
        np.median(ours),
        1e9 * per_row,
        np.median(theirs),
        f"{np.median(ratios):.0f} ({ratios.min():.0f} to {ratios.max():.0f})",
        np.median(alone / ours),
        f"{multiply_adds_per_row(name, p) / per_row / peak:.0%}",
        np.array_equal(one.coef_, two.coef_) and np.array_equal(one.Q_, two.Q_),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filter", choices=FILTERS)
    parser.add_argument("--subjects", type=int, choices=sorted({n for n, _ in SIZES}))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--without-r", action="store_true")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    describe_machine()
    with_r = not chosen.without_r and has_r_package("dynamichazard")
    peak = multiply_adds_per_second()
    print_row(
        "Filter",
        "Subjects",
        "Coefficients",
        "dynhaz, s",
        "ns per row and bin",
        "R, s",
        "Speed-up (range)",
        "Gain from the second thread",
        "Share of matrix-multiply speed",
        "Same on 1 thread",
        header=True,
    )
    for name in FILTERS:
        for n_subjects, p in SIZES:
            if chosen.filter in (None, name) and chosen.subjects in (None, n_subjects):
                compare(name, n_subjects, p, chosen.runs, peak, with_r)
