"""partial_fit beside a full refit: agreement, cost, and the alarms of its surprise."""

import argparse
import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import best_time, describe_machine, print_row
from sklearn.base import clone

from dynhaz import DynamicHazard, make_target

FIRST, UPDATES = 12, 20  # months
START = np.array([-4.0, 0.5, -0.3, 0.2, 0.4])
# The baseline and two readings drift. The last column marks a model that 5% of machines are.
DRIFT = np.array([1.0, 0.7, 0.0, 0.3, 0.0])
OTHERS = [("link", "logit"), ("filter", "ukf"), ("half_life", "auto")]


def monthly_rows(rng: np.random.Generator, n: int, step: float, shift: float = 0.0) -> Any:
    """Return X, y and the month, with a row for each machine in each. ``shift`` is in the last."""
    n_months = FIRST + UPDATES
    path = START + np.cumsum(rng.normal(size=(n_months, len(START))) * step * DRIFT, axis=0)
    path[-1, 1] += shift
    month = np.repeat(np.arange(n_months), n)
    X = np.c_[rng.normal(size=(len(month), 3)), rng.random(len(month)) < 0.05]
    hazard = np.exp(path[month, 0] + (X * path[month, 1:]).sum(axis=1))
    wait = rng.exponential(size=len(month)) / hazard
    y = make_target(month + np.minimum(wait, 1), wait < 1, start=month, subject=np.arange(len(X)))
    return X, y, month


def updated(X: Any, y: Any, month: Any, **options: Any) -> Iterator[DynamicHazard]:
    """Yield the model after each update."""
    model = DynamicHazard(bins=np.arange(FIRST + 1), **options)
    model.fit(X[month < FIRST], y[month < FIRST])
    for now in range(FIRST, month.max() + 1):
        yield model.partial_fit(X[month == now], y[month == now])


def agreement() -> None:
    print_row("Model", "Machines", "Monthly step", "Median", "Worst", header=True)
    cases = [({}, 2000, 0.06), ({}, 200, 0.06), ({}, 2000, 0.3), ({"order": 2}, 2000, 0.06)]
    cases += [({name: value}, 2000, 0.06) for name, value in OTHERS]
    for options, n, step in cases:
        gaps = []
        for seed in range(20):
            X, y, month = monthly_rows(np.random.default_rng(seed), n, step)
            *_, model = updated(X, y, month, **options)
            refit = clone(model).set_params(bins=model.bins_).fit(X, y)
            gap = np.c_[model.intercept_ - refit.intercept_, model.coef_ - refit.coef_]
            gaps.append(np.abs(gap / np.c_[refit.intercept_se_, refit.coef_se_]).max())
        print_row(options or "default", n, step, np.median(gaps), max(gaps))


def alarms() -> None:
    print_row(
        "Machines", "Events a month", "Monthly step", "All, 5%", "All, 1%", "A term, 5%",
        "A term, 1%", "Finds a shift of 0.5", header=True,
    )  # fmt: skip
    for n, step in [(200, 0.06), (2000, 0.0), (2000, 0.06), (2000, 0.3), (10_000, 0.06)]:
        found, events = [], []
        for seed in range(60):
            X, y, month = monthly_rows(np.random.default_rng(seed), n, step, shift=0.5)
            reports = (model.surprise_ for model in updated(X, y, month))
            found.append([np.append(each.p_value, each["p_value"]) for each in reports])
            events.append(y["event"].sum() / (FIRST + UPDATES))
        calm, shifted = np.array(found)[:, :-1], np.array(found)[:, -1]
        terms = calm[..., 1:][np.isfinite(calm[..., 1:])]
        shares = [np.mean(p < level) for p in (calm[..., 0], terms) for level in (0.05, 0.01)]
        shares.append(np.mean(shifted[:, 2] < 0.05))
        print_row(n, round(np.median(events)), step, *(f"{share:.1%}" for share in shares))


def lifetimes(rng: np.random.Generator, n: int) -> Any:
    """Return X and y with one row for each machine, and its rows in the last month."""
    end, X = FIRST + UPDATES, rng.normal(size=(n, 4))
    time = rng.exponential(size=n) / np.exp(START[0] + X @ START[1:])
    last = time > end - 1
    return (
        (X, make_target(np.minimum(time, end), time < end)),
        (X, make_target(np.minimum(time, end - 1), ~last)),
        (
            X[last],
            make_target(
                np.minimum(time, end)[last], time[last] < end, start=np.full(last.sum(), end - 1)
            ),
        ),
    )


def cost() -> None:
    print_row("Rows", "Machines", "Update, s", "Refit, s", "Ratio", header=True)
    for n in (2000, 20_000, 200_000):
        X, y, month = monthly_rows(np.random.default_rng(0), n, 0.06)
        is_new = month == month.max()
        monthly = (X, y), (X[~is_new], y[~is_new]), (X[is_new], y[is_new])
        layouts = {"One a month": monthly, "One a machine": lifetimes(np.random.default_rng(0), n)}
        for name, (whole, old, new) in layouts.items():
            edges = np.arange(FIRST + UPDATES + 1)
            model, full = DynamicHazard(bins=edges[:-1]).fit(*old), DynamicHazard(bins=edges)
            ours = best_time(lambda: copy.copy(model).partial_fit(*new), 5)  # noqa: B023
            refit = best_time(lambda: full.fit(*whole), 2)  # noqa: B023
            print_row(name, f"{n:,}", ours, refit, ours / refit)


if __name__ == "__main__":
    studies = {"agreement": agreement, "alarms": alarms, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    warnings.filterwarnings("ignore", "Column .* separates")
    describe_machine()
    studies[parser.parse_args().study]()
