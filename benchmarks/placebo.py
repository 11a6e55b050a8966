"""How often each estimator's defaults find an effect, a curve or a change that is not there.

python placebo.py [ESTIMATOR ...] [--cohorts N] [--rows N] [--cells]. Each cohort has four columns
with no effect. Half also have a skewed column with a strong one, which is linear and constant.
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from common import print_row
from joblib import Parallel, delayed
from scipy.stats import binom

import dynhaz as dh

AXES, HAZARDS, STRENGTHS = ("entry", "age", "calendar"), ("flat", "steep"), (0.0, 0.5)
PLACEBOS, MOST = ["normal", "skewed", "missing", "tied"], 0.1
# The bar of HazardGAM's words, as a log Bayes factor.
CLEAR = 1.5


def cohort(seed: int, n: int, axis: str, hazard: str, strength: float) -> tuple[Any, Any]:
    """People join over some years, and all follow-up ends on one day, or after five years."""
    rng = np.random.default_rng([seed, AXES.index(axis), HAZARDS.index(hazard), int(10 * strength)])
    tied, strong = rng.uniform(size=n), rng.lognormal(size=n)
    if axis != "entry":  # higher risks would fail too soon after entry for a float to tell
        strong = np.minimum(strong, 20)
    start, end = {
        "entry": (0 * tied, 10 * (1 - 0.9 * tied)),
        "age": (40 + 40 * tied, 45 + 40 * tied),
        "calendar": (9 * tied, 10 + 0 * tied),
    }[axis]
    budget = rng.exponential(size=n) / np.exp(strength * (strong - 1))
    if hazard == "flat":
        time = start + budget / 0.06
    else:  # Gompertz's law, under which the hazard rises about ninetyfold
        slope, level = (0.1, 1e-4) if axis == "age" else (0.45, 0.005)
        time = start + np.log1p(budget * slope / level * np.exp(-slope * start)) / slope
    time = np.maximum(time, start * (1 + 1e-8))
    missing = np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))
    X = pd.DataFrame(
        dict(zip(PLACEBOS, [rng.normal(size=n), rng.lognormal(size=n), missing, tied], strict=True))
    )
    y = dh.make_target(np.minimum(time, end), time <= end, None if axis == "entry" else start)
    return X.assign(strong=strong) if strength else X, y


def of_gam(X: Any, y: Any) -> dict[str, Any]:
    summary = dh.HazardGAM(n_threads=1).fit(X, y).summary()
    table = summary.to_pandas()
    said = pd.Series([not words.endswith("unclear") for words in summary.remarks], table.index)
    return {
        "effect": (said | (table["lower_95"] > 1) | (table["upper_95"] < 1))[PLACEBOS],
        "curve": table["curve_log_bayes_factor"][X.columns] > CLEAR,
        "change": table["change_log_bayes_factor"][X.columns] > CLEAR,
    }


def of_linear(model: Any, X: Any, y: Any) -> dict[str, Any]:
    """These take no gaps, so they get the mean in their place."""
    table = model.fit(X.fillna(X.mean()), y).summary().to_pandas()
    found = {"effect": (table["coef"].abs() > 1.96 * table["se"])[PLACEBOS]}
    if "p_change" in table:
        found["change"] = table["p_change"][X.columns] < 0.05
    elif isinstance(model, dh.CoxPoisson):
        tests = model.test_proportional_hazards(X.fillna(X.mean()), y).to_pandas()
        found["change"] = tests["p_value"][X.columns] < 0.05
    return found


MODELS = {
    "HazardGAM": of_gam,
    "DynamicHazard": lambda X, y: of_linear(dh.DynamicHazard(n_threads=1), X, y),
    "CoxPoisson": lambda X, y: of_linear(dh.CoxPoisson(), X, y),
    "MultilevelHazard": lambda X, y: of_linear(dh.MultilevelHazard(), X, y),
}


def findings(name: str, seed: int, n: int, design: tuple[Any, ...]) -> dict[tuple[str, str], bool]:
    """A warning is no excuse here: the data hold the right answer."""
    with warnings.catch_warnings(action="ignore"):
        found = MODELS[name](*cohort(seed, n, *design))
    return {(kind, column): v for kind, own in found.items() for column, v in own.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--cohorts", type=int, default=100)
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cells", action="store_true", help="list the cells above 10%%")
    args = parser.parse_args()
    # With so many cells, a few would pass a bar of 95% by chance.
    bar = binom.ppf(0.99, args.cohorts, MOST) / args.cohorts
    titles = ["Estimator", "Finds", "Cells", "Mean", "Worst", "Where", f"Above {bar:.0%}"]
    print_row(*titles, header=True)
    for name in args.models:
        rates: dict[str, dict[str, float]] = defaultdict(dict)
        for design in itertools.product(AXES, HAZARDS, STRENGTHS):
            jobs = (delayed(findings)(name, s, args.rows, design) for s in range(args.cohorts))
            for (kind, column), rate in pd.DataFrame(Parallel(args.jobs)(jobs)).mean().items():
                words = [*design[:2], *["strong effect"] * bool(design[2]), f"{column} column"]
                rates[kind][", ".join(words)] = rate
        for kind, cells in rates.items():
            own = pd.Series(cells)
            figures = f"{own.mean():.1%}", f"{own.max():.0%}", own.idxmax(), (own > bar).sum()
            print_row(name, kind, len(own), *figures)
            if args.cells and (own > MOST).any():
                print(own[own > MOST].to_string())


if __name__ == "__main__":
    main()
