"""HazardGAM with and without a true `monotonic_cst`: python monotone.py [accuracy] [bands].

A number after those gives the cohorts in each cell.
"""

import sys
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from common import print_row
from scipy.special import ndtr, ndtri

from dynhaz import HazardGAM, make_target
from dynhaz.base.wrappers import capabilities

SIZES, N_HELD_OUT, END, STEP = (300, 2000, 10_000), 1500, 2.0, 0.025
MIDDLES = np.arange(STEP / 2, END, STEP)
# Each log ratio rises with the dose x, at any time t and any value of the other column z.
SHAPES: dict[str, Callable[[Any, Any, Any], Any]] = {
    "linear": lambda x, z, t: 0.4 * x,
    "saturating": lambda x, z, t: 0.7 * np.tanh(1.5 * x),
    "threshold": lambda x, z, t: 0.8 * (x > 0.5),
    "fading": lambda x, z, t: 0.8 * x * np.exp(-2 * t),
    "interaction": lambda x, z, t: 0.8 * x * ndtr(z),
    "fading threshold": lambda x, z, t: 1.2 * (x > 0.5) * np.exp(-2 * t),
    "in half the rows": lambda x, z, t: 0.6 * x * (z > 0),
    "null": lambda x, z, t: 0 * x,
}


def covariates(n: int, rng: np.random.Generator, *, skewed: bool) -> Any:
    """Return the dose, a column that matters and is correlated with it, a treatment, and noise."""
    x, z, noise = rng.normal(size=(3, n))
    z = 0.3 * x + np.sqrt(1 - 0.3**2) * z
    return np.c_[np.exp(x) / 2 - 0.5 if skewed else x, z, rng.integers(2, size=n), noise]


def true_hazard(X: Any, shape: str) -> Any:
    dose, other, treated = np.minimum(X[:, :1], 5), X[:, 1:2], X[:, 2:3]
    return (
        np.exp(SHAPES[shape](dose, other, MIDDLES) + 0.3 * other - 0.4 * treated - 0.3 * MIDDLES)
        / 2
    )


def cohort(n: int, shape: str, rng: np.random.Generator, *, skewed: bool) -> tuple[Any, Any]:
    X = covariates(n, rng, skewed=skewed)
    totals = np.cumsum(true_hazard(X, shape), axis=1) * STEP
    time = ((totals < rng.exponential(size=(n, 1))).sum(axis=1) + rng.random(n)) * STEP
    seen = np.minimum(rng.uniform(0, 3 * END, n), END)
    return X, make_target(np.minimum(time, seen), time < seen)


def both_fits(X: Any, y: Any) -> list[HazardGAM]:
    return [HazardGAM(n_threads=1, monotonic_cst=signs).fit(X, y) for signs in (None, {0: 1})]


def errors(n: int, shape: str, seed: int, *, skewed: bool) -> list[float]:
    """Return the mean squared error of new rows' survival curves, without and with the constraint.

    That is the expected Brier score, less the true model's.
    """
    rng = np.random.default_rng([seed, n])
    fits = both_fits(*cohort(n, shape, rng, skewed=skewed))
    new = covariates(N_HELD_OUT, rng, skewed=skewed)
    truth = np.exp(-np.cumsum(true_hazard(new, shape), axis=1) * STEP)
    curves = (fit.predict_survival_function(new, MIDDLES + STEP / 2) for fit in fits)
    return [float(np.mean((each - truth) ** 2)) for each in curves]


def accuracy(n_cohorts: int) -> None:
    print("Held-out squared error with the constraint, over that without, and its standard error\n")
    print_row("Effect", "Dose", *(f"{n:,} subjects" for n in SIZES), header=True)
    for shape, skewed in product(SHAPES, (False, True)):
        cells = []
        for n in SIZES:
            each = [errors(n, shape, seed, skewed=skewed) for seed in range(n_cohorts)]
            free, held = np.transpose(each)
            ratio = held.mean() / free.mean()
            se = np.std(held - ratio * free, ddof=1) / free.mean() / np.sqrt(n_cohorts)
            cells.append(f"{ratio:.3f} ({se:.3f})")
        print_row(shape, "skewed" if skewed else "normal", *cells)


def verdicts(n: int, shape: str, seed: int) -> Any:
    """Return for both fits how much their bands cover, and what the summary says of the dose."""
    rows = np.zeros((7, 4))
    rows[1:, 0] = ndtri([0.03, 0.1, 0.3, 0.8, 0.9, 0.97])
    hazard, at, found = true_hazard(rows, shape), len(MIDDLES) // 4, []
    log_ratio, survival = np.log(hazard[1:, at] / hazard[0, at]), np.exp(-hazard.sum(1) * STEP)
    for fit in both_fits(*cohort(n, shape, np.random.default_rng([seed, n]), skewed=False)):
        mean, se, *_ = capabilities(fit).effects.contrast(rows, MIDDLES[at])
        lower, upper = np.squeeze(fit.predict_survival_interval(rows, [END], n_draws=200))
        summary = fit.summary()
        found.append(
            [
                np.mean(np.abs(mean - log_ratio) < ndtri(0.975) * se),
                np.mean((lower < survival) & (survival < upper)),
                "unclear" not in summary.remarks[0],
                summary["lower_95"][0] > 1 or summary["upper_95"][0] < 1,
                "against" in summary.remarks[0],
            ]
        )
    return np.transpose(found)


def bands(n_cohorts: int) -> None:
    print("Without the constraint, and with it\n")
    titles = "Ratios covered", "Survival covered", "Called clear", "Interval without 1", "Conflict"
    print_row("Effect", "Subjects", *titles, header=True)
    for shape, n in product(("null", "linear", "threshold", "fading"), SIZES[:2]):
        shares = np.mean([verdicts(n, shape, seed) for seed in range(n_cohorts)], axis=0)
        print_row(shape, n, *(f"{free:.0%}, {held:.0%}" for free, held in shares))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = next((int(each) for each in sys.argv[1:] if each.isdigit()), None)
    if "accuracy" in sys.argv:
        accuracy(count or 20)
    if "bands" in sys.argv:
        bands(count or 100)
