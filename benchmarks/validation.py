"""How often the intervals of validate cover, and its time beside riskRegression's Score.

python validation.py coverage [REPEATS]
python validation.py speed
"""

import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import as_columns, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import CoxPoisson, HazardGAM, make_competing_target, make_target
from dynhaz.exceptions import InferenceWarning
from dynhaz.model_selection import validate

TIME, N_TRUTH = 2.0, 600_000


class Design(NamedTuple):
    n_subjects: int = 1000
    rate: float = 0.2
    censoring: float = 0.25
    slope: float = 1.0
    """What the validated model's effects must be multiplied by."""
    shift: float = 0.0
    skewed: bool = False
    fades: bool = False
    competing: float = 0.0
    cluster_size: int = 1
    sampled: bool = False
    period: float = 0.0
    n_visits: int = 1


DESIGNS = {
    "True model": Design(),
    "Slightly too high": Design(shift=0.12),
    "Overfitted and too low": Design(slope=0.6, shift=-0.3),
    "5,000 subjects, overfitted": Design(5000, slope=0.8),
    "About 35 events": Design(500, rate=0.035),
    "About 35 left": Design(400, censoring=1.0),
    "Skewed column": Design(skewed=True),
    "True model, effect fades": Design(fades=True),
    "Competing cause": Design(competing=0.3),
    "Four event times": Design(period=0.5, slope=0.8),
    "Clusters of 2": Design(cluster_size=2),
    "50 clusters of 30": Design(1500, cluster_size=30),
    "Sampling weights": Design(2000, sampled=True, slope=0.8),
    "Five visits each": Design(400, n_visits=5, slope=0.8),
}


def risks(design: Design, score: np.ndarray) -> np.ndarray:
    rate = design.rate * np.exp(score)
    if design.fades:
        return -np.expm1(-0.5 * rate - (TIME - 0.5) * design.rate)
    return rate / (rate + design.competing) * -np.expm1(-TIME * (rate + design.competing))


def draw(design: Design, n: int, rng: np.random.Generator) -> dict[str, Any]:
    """Return the arguments of validate. The second model also leans on a column with no effect."""
    cluster = np.arange(n) // design.cluster_size
    x = rng.gamma(1.0, size=n) - 1 if design.skewed else rng.normal(size=n)
    frailty = np.ones(n)
    if design.cluster_size > 1:
        x = (x + rng.normal(size=n)[cluster]) / np.sqrt(2)
        frailty = rng.gamma(2.0, 0.5, size=n)[cluster]
    score = (1.5 if design.fades else 0.7) * x
    rate, needed = design.rate * frailty * np.exp(score), rng.exponential(size=n)
    time = needed / rate
    if design.fades:  # after time 0.5, x has no effect
        time = np.where(time < 0.5, time, 0.5 + (needed - 0.5 * rate) / design.rate)
    other = rng.exponential(size=n) / max(design.competing, 1e-12)
    end = rng.exponential(size=n) / design.censoring
    if design.period:
        time, end = (np.ceil(each / design.period) * design.period for each in (time, end))
    stop = np.minimum.reduce([time, other, end])
    cause = (time == stop) + 2 * (other == stop)
    own = score / design.slope + design.shift
    models = {"a": risks(design, own), "b": risks(design, own + 0.4 * rng.normal(size=n))}

    rows, options = np.arange(n), {"calibration": "cox"}
    y = make_target(stop, cause == 1)
    if design.fades or design.period:
        options = {"calibration": "binomial"}
    if design.competing:
        y, options = make_competing_target(stop, cause), {"cause": 1}
    if design.cluster_size > 1:
        options["cluster"] = cluster
    if design.sampled:
        chance = np.where(x > 0.5, 0.9, 0.3)
        rows = np.flatnonzero(rng.random(n) < chance)
        y, options = y[rows], options | {"sample_weight": 1 / chance[rows]}
    if design.n_visits > 1:
        rows, visit = np.nonzero(np.arange(design.n_visits) < stop[:, None] - 1e-4)
        is_last = np.append(rows[1:] != rows[:-1], True)
        ends = np.where(is_last, stop[rows], visit + 1)
        y, options["ahead"] = make_target(ends, is_last & (cause[rows] == 1), visit, rows), True
    return {"model": {name: risk[rows] for name, risk in models.items()}, "y": y, **options}


def tables(design: Design, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    result = validate(X=None, time=TIME, **draw(design, n, rng))
    both = result.summary("a"), result.differences()
    names = ("estimate", "lower", "upper")
    return {name: np.concatenate([table[name] for table in both]) for name in names}


def coverage(n_repeats: int = 1000) -> None:
    warnings.simplefilter("ignore", InferenceWarning)
    names = ("Harrell", "Uno", "AUC", "Brier", "Scaled", "O/E", "Slope", "ICI")
    print_row("Design", *names, "Differences", "Of the ICI", header=True)
    for label, design in DESIGNS.items():
        rng = np.random.default_rng(0)
        truth = tables(design, N_TRUTH, rng)["estimate"]
        if design.slope == 1 and not design.shift and design.cluster_size == 1:
            truth[5:8] = 1, 1, 0  # for a true model these are known
        found = [tables(design, design.n_subjects, rng) for _ in range(n_repeats)]
        covered = 100 * np.mean([(t["lower"] <= truth) & (truth <= t["upper"]) for t in found], 0)
        cells = [f"{each:.0f}" for each in covered]
        differences = f"{covered[8:-1].min():.0f} to {covered[8:-1].max():.0f}"
        print_row(label, *cells[:8], differences, cells[-1])


def speed() -> None:
    describe_machine()
    has_peer = has_r_package("riskRegression")
    print_row("Rows", "Of", "Seconds", "Score's seconds", "Times as fast", header=True)
    rng = np.random.default_rng(0)
    for n in (5000, 100_000):
        X = rng.normal(size=(2 * n, 10))
        time, end = rng.exponential(5 / np.exp(0.3 * X[:, :5].sum(1))), rng.exponential(4, 2 * n)
        y = make_target(np.minimum(time, end), time < end)
        cox, gam = CoxPoisson().fit(X[:n], y[:n]), HazardGAM().fit(X[:n], y[:n])
        risk = 1 - cox.predict_survival_function(X, [TIME])[:, 0]
        theirs = [np.nan] * 2
        if has_peer:
            *theirs, auc, brier = run_r("score.R", as_columns(X, y) | {"risk": risk}, TIME)
            found = validate(cox, X[n:], y[n:], TIME).summary()["estimate"]
            np.testing.assert_allclose(found[2:4], [auc, brier], atol=1e-6)
        models = {"A Cox model": cox, "Ready-made risks": risk[n:], "HazardGAM": gam}
        for (name, model), peer in zip(models.items(), [*theirs, np.nan], strict=True):
            ours = best_time(partial(validate, model, X[n:], y[n:], TIME), 5)
            print_row(n, name, ours, peer, peer / ours)


if __name__ == "__main__":
    {"coverage": coverage, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
