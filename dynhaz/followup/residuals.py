"""Residuals that compare a row's events with their expected number."""

import numpy as np

from dynhaz.support.arrays import Floats

COUNT_RESIDUALS = ("martingale", "pearson", "deviance", "cox_snell")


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
