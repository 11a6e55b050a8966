"""Residuals that compare a row's events with their expected number."""

from collections.abc import Callable, Iterable

import numpy as np

from dynhaz.followup.spells import Spells
from dynhaz.links.base import Link, evaluate
from dynhaz.support.arrays import Floats

COUNT_RESIDUALS = ("martingale", "pearson", "deviance", "cox_snell")


def totals_in_spells(
    link: Link,
    spells: Spells,
    design: Floats,
    predictors: Callable[[Floats], Floats],
    batches: Iterable[slice],
) -> Floats:
    """Return each row's events, their expected number and its variance, stacked.

    ``predictors`` gives some rows' linear predictor in every bin; ``batches`` cut the spells.
    """
    totals = np.zeros((3, len(design)))
    totals[0, spells.rows] = spells.event
    for part in batches:
        rows = spells.rows[part]
        exposure = np.diff(np.clip(spells.edges, spells.start[part, None], spells.stop[part, None]))
        totals[1:, rows] = (evaluate(link, predictors(design[rows]))[::2] * exposure).sum(axis=2)
    return totals


def count_residuals(kind: str, observed: Floats, expected: Floats, variance: Floats) -> Floats:
    """Return one of `COUNT_RESIDUALS`."""
    if kind == "cox_snell":
        return expected
    gap = observed - expected
    if kind == "pearson":
        return gap / np.sqrt(np.maximum(variance, 1e-300))
    if kind == "deviance":
        log_ratio = np.log(np.maximum(observed, 1.0) / np.maximum(expected, 1e-300))
        return np.sign(gap) * np.sqrt(2 * np.maximum(observed * log_ratio - gap, 0.0))
    return gap
