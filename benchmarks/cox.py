"""Cox models on a cohort of 500,000, beside their peers: cox.py [efron|score|static|coxme|frailty].

``efron`` needs only lifelines, and takes about 20 seconds.
"""

import importlib.util
import sys
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import as_columns, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import CoxPoisson, DynamicHazard, FrailtyCox, HazardGAM, make_target
from dynhaz.datasets import make_frailty_cohort
from dynhaz.frailty import DistanceDecay, Nested

X, Y, TRUTH = make_frailty_cohort(500_000, 20, 150, 3000, rho=(0.5, 0.4), random_state=0)
COVARIATES = np.ascontiguousarray(X[:, :20])
# Each time moves to a point of its own within its period.
UNTIED = make_target(Y["stop"] - np.random.default_rng(0).random(len(Y)), Y["event"])


def lifelines_fit() -> None:
    import lifelines

    frame = pd.DataFrame(COVARIATES).assign(stop=Y["stop"], event=Y["event"])
    lifelines.CoxPHFitter().fit(frame, "stop", "event")


def survival_fit() -> None:
    import survival

    columns = as_columns(COVARIATES, Y)
    formula = "Surv(stop, event) ~ " + " + ".join(name for name in columns if name[0] == "x")
    survival.coxph(formula, columns, ties="breslow")


def efron() -> None:
    def ours(y: Any, n_threads: int | None = None) -> Any:
        return partial(CoxPoisson("efron", n_threads=n_threads).fit, COVARIATES, y)

    fits = {"90 distinct times": ours(Y), "On one thread": ours(Y, 1), "No ties": ours(UNTIED)}
    if importlib.util.find_spec("lifelines"):
        fits["lifelines (PyPI), 90 distinct times"] = lifelines_fit
    # The fits take turns, so that a busy spell of the machine slows them all.
    rounds = np.array([[best_time(fit, 2) for fit in fits.values()] for _ in range(3)])
    print_row("Efron's ties, median of 3", "Seconds", "Times the first", header=True)
    for name, seconds in zip(fits, rounds.T, strict=True):
        print_row(name, np.median(seconds), np.median(seconds / rounds[:, 0]))


def score() -> None:
    rows, stop = COVARIATES[:200_000], UNTIED["stop"][:200_000]
    start = stop * np.random.default_rng(1).random(len(stop))
    targets = {
        "ties": Y[:200_000],
        "no ties": UNTIED[:200_000],
        "late entry": make_target(stop, Y["event"][:200_000], start),
    }
    print_row("200,000 rows", "Fit, s", "Score, s", "Score over fit", header=True)
    for model in (CoxPoisson("efron"), DynamicHazard(), HazardGAM()):
        for name, y in targets.items():
            fit = best_time(partial(model.fit, rows, y), 2)
            scored = best_time(partial(model.score, rows, y), 2)
            print_row(f"{type(model).__name__}, {name}", fit, scored, scored / fit)


def static() -> None:
    ours = {
        ties: best_time(lambda t=ties: CoxPoisson(t).fit(COVARIATES, Y), 4)
        for ties in ("breslow", "efron")
    }
    peers = {}
    for name, fit in {"lifelines": lifelines_fit, "survival": survival_fit}.items():
        if importlib.util.find_spec(name):
            peers[f"{name} (PyPI)"] = best_time(fit, 2)
        else:
            print(f"The Python package {name} is not installed, so it is left out.\n")
    if has_r_package("survival"):
        peers["R coxph"] = run_r("cox.R", as_columns(X, Y), "coxph")
    print_row("Fit", "Seconds", "Times CoxPoisson's", header=True)
    for name, seconds in ({f"CoxPoisson, {ties}": s for ties, s in ours.items()} | peers).items():
        print_row(name, seconds, seconds / ours["breslow"])


def coxme() -> None:
    rows, y = X[:50_000], Y[:50_000]
    ours = best_time(lambda: FrailtyCox(Nested(20, 21)).fit(rows, y))
    theirs = run_r("cox.R", as_columns(rows, y), "coxme") if has_r_package("coxme") else np.nan
    print_row("Nested frailty, 50,000 rows: dynhaz, s", "coxme, s", "Speed-up", header=True)
    print_row(ours, theirs, theirs / ours)


def frailty() -> None:
    rows = np.column_stack([X, np.random.default_rng(0).integers(200, size=len(X))])
    without_clusters = np.delete(rows, [20, 21], axis=1)
    baseline = best_time(lambda: CoxPoisson(strata=-1).fit(without_clusters, Y))
    print_row("200 strata", "Seconds", "Static fits", "Peak GB", "Variances", "rho", header=True)
    print_row("CoxPoisson", baseline, 1.0, "", "", "")
    decay = Nested(*(DistanceDecay(j, d) for j, d in zip((20, 21), TRUTH.distances, strict=True)))
    models: dict[str, Any] = {"Nested": Nested(20, 21), "Two-level distance decay": decay}
    for name, covariance in models.items():
        model = FrailtyCox(covariance, strata=-1)
        tracemalloc.start()
        model.fit(rows, Y)
        peak = tracemalloc.get_traced_memory()[1] + rows.nbytes
        tracemalloc.stop()
        seconds = best_time(lambda model=model: model.fit(rows, Y), 1)
        print_row(
            name,
            seconds,
            seconds / baseline,
            peak / 1e9,
            model.variances_.round(3),
            model.rho_.round(2),
        )


if __name__ == "__main__":
    describe_machine()
    for part in (efron, score, static, coxme, frailty):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
            print()
