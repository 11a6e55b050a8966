"""Convergence with defaults, held-out likelihood beside mgcv's splines, and coverage of bands."""

import itertools
import json
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import HERE, print_row
from joblib import Parallel, delayed

from dynhaz import DynamicHazard, FrailtyCox, make_target
from dynhaz.datasets import make_dynamic_hazard, make_frailty_cohort
from dynhaz.frailty import DistanceDecay, MovingAverage, Nested, Shared

DATA = HERE.parent / "tests" / "data"
BUNDLED = ["pbc", "pbcseq", "veteran"]
NAMES = [*BUNDLED, "rotterdam", "colon", "trace"]
LINKS, FILTERS = ["exponential", "logit", "cloglog"], ["ekf", "ukf", "laplace"]
FRAILTIES = ["shared", "nested", "distance decay", "moving average", "two-level decay"]
N_COHORTS = 200


def load(name: str) -> tuple[Any, Any]:
    path = DATA / f"{name}.csv"
    if name in BUNDLED:
        path = HERE.parent / "dynhaz/datasets/data" / f"{name.replace('seq', '_visits')}.csv"
    table = pd.read_csv(path)
    return table.iloc[:, 4:].to_numpy(), make_target(table.stop, table.event, table.start, table.id)


def passes_without_trouble(name: str, link: str, filter: str, order: int) -> int | None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = DynamicHazard(link, order, filter).fit(*load(name))
    return model.n_iter_ if model.converged_ and not caught else None


def convergence() -> None:
    print_row(
        "Data", "Converged with no warning", *(f"Most passes, {f}" for f in FILTERS), header=True
    )
    settings = list(itertools.product(LINKS, FILTERS, [1, 2]))
    for name in NAMES:
        passes = Parallel(-1)(delayed(passes_without_trouble)(name, *s) for s in settings)
        most = [
            max(n or 0 for n, s in zip(passes, settings, strict=True) if s[1] == f) for f in FILTERS
        ]
        print_row(name, f"{sum(n is not None for n in passes)} of {len(settings)}", *most)


def held_out_likelihood(name: str, filter: str) -> float:
    """Sum event x log(hazard) - hazard x exposure over five folds, as was done for mgcv."""
    X, y = load(name)
    edges = np.linspace(0, np.quantile(y["stop"][y["event"]], 0.98), 31)
    model = DynamicHazard() if filter == "defaults" else DynamicHazard(bins=edges, filter=filter)
    total = 0.0
    for fold in range(5):
        test = y["subject"] % 5 == fold
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The bins leave out")
            model.fit(X[~test], y[~test])
        cumulative = model.predict_cumulative_hazard_function(X[test], edges)
        eta = np.log(np.diff(cumulative) / np.diff(edges))
        start, stop, event = (y[field][test, None] for field in ("start", "stop", "event"))
        exposure = np.maximum(np.minimum(stop, edges[1:]) - np.maximum(start, edges[:-1]), 0)
        total += np.sum(
            (event & (edges[:-1] < stop) & (stop <= edges[1:])) * eta - np.exp(eta) * exposure
        )
    return total


def prediction() -> None:
    splines = json.loads((DATA / "held_out_likelihood.json").read_text())
    fits = ["defaults", *FILTERS]
    print_row("Data", "mgcv spline coefficients", *(f"Gain, {f}" for f in fits), header=True)
    totals = np.zeros(1 + len(fits))
    for name in NAMES:
        theirs = splines[name]["spline_coefficients"]
        ours = Parallel(-1)(delayed(held_out_likelihood)(name, f) for f in fits)
        totals += (row := np.r_[theirs, np.array(ours) - theirs])
        print_row(name, *(f"{value:.1f}" for value in row))
    print_row("total", *(f"{value:.1f}" for value in totals))


def one_cohort(seed: int, n_subjects: int, link: str, filter: str, order: int) -> tuple[Any, Any]:
    X, y, truth = make_dynamic_hazard(n_subjects, 3, 20, link=link, order=order, random_state=seed)
    model = DynamicHazard(link, order, filter, bins=truth.bin_edges).fit(X, y)
    (lower, upper), path = model.bands(), np.c_[truth.intercept, truth.coef]
    covered = (lower < path) & (path < upper)
    return covered.mean(axis=1), np.diagonal(model.Q_) / np.diagonal(truth.Q)


def coverage() -> None:
    print_row(
        "Subjects",
        "Link",
        "Filter",
        "Order",
        "All bins",
        "First bin",
        "Worst bin",
        "Mean Q / true Q",
        header=True,
    )
    settings = [(2000, "exponential", f, 1) for f in FILTERS]
    settings += [(2000, "logit", "ekf", 1), (2000, "exponential", "ekf", 2)]
    settings += [(n_subjects, "exponential", "ekf", 1) for n_subjects in (500, 20_000)]
    for setting in settings:
        results = Parallel(-1)(delayed(one_cohort)(seed, *setting) for seed in range(N_COHORTS))
        by_bin, ratio = (np.mean(part, axis=0) for part in zip(*results, strict=True))
        shares = (f"{share:.1%}" for share in (by_bin.mean(), by_bin[0], by_bin.min()))
        print_row(*setting, *shares, f"{ratio.mean():.2f}")


def frailty_cohort(name: str, seed: int) -> tuple[Any, ...]:
    is_nested = name in ("nested", "two-level decay")
    variances = [0.08, 0.2 * is_nested]
    rho = [0.5 * ("decay" in name), 0.4 * (name == "two-level decay")]
    X, y, truth = make_frailty_cohort(
        12_000, 4, 80, 480, variances=tuple(variances), rho=tuple(rho), n_times=8, random_state=seed
    )
    near = 1.0 * (truth.distances[0] < 2) - np.eye(80)
    if name == "moving average":
        rng, variances[0], rho[0] = np.random.default_rng(seed), 0.16, 0.3
        own = rng.gamma(1 / 0.16, 0.16, 80)
        mixed = 0.7 * own + 0.3 * np.where(
            near.any(axis=1), near @ own / np.maximum(near.sum(axis=1), 1), own
        )
        time = rng.exponential(size=len(y)) / (
            0.3 * mixed[X[:, 4].astype(int)] * np.exp(X[:, :4] @ truth.coef)
        )
        y = make_target(np.minimum(time, 1), time < 1)
    between, within = (DistanceDecay(j, d) for j, d in zip((4, 5), truth.distances, strict=True))
    models = [Shared(4), Nested(4, 5), between, MovingAverage(4, near), Nested(between, within)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = FrailtyCox(models[FRAILTIES.index(name)], tol=1e-3).fit(X[:, : 5 + is_nested], y)
    covered = np.abs(fit.coef_ - truth.coef) < 1.959964 * fit.coef_se_
    return (
        covered,
        fit.converged_,
        fit.variances_,
        variances[: 1 + is_nested],
        fit.rho_,
        rho[: 1 + is_nested],
    )


def frailties() -> None:
    print_row(
        "Model",
        "Coverage",
        "Of the city-level covariate",
        "Converged",
        "Variances",
        "True",
        "rho",
        "True",
        header=True,
    )
    for name in FRAILTIES:
        results = Parallel(-1)(delayed(frailty_cohort)(name, seed) for seed in range(N_COHORTS))
        covered, converged, *means = (np.mean(part, axis=0) for part in zip(*results, strict=True))
        print_row(
            name,
            f"{covered.mean():.1%}",
            f"{covered[0]:.1%}",
            f"{converged:.1%}",
            *(m.round(3) for m in means),
        )


if __name__ == "__main__":
    for part in (convergence, prediction, coverage, frailties):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
            print()
