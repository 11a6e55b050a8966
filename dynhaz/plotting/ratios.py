"""Ratios and their limits, from their logarithms."""

import numpy as np
from scipy.special import ndtri

from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number


def as_ratio(values: Floats) -> Floats:
    """Return exponentials that a log axis can draw."""
    return np.exp(np.clip(values, -300, 300))


def ratios_with_limits(estimate: Floats, se: Floats, level: float) -> Floats:
    """Return the ratios, and their lower and upper limits, from their logarithms."""
    check_number("level", level, 0, 1, strict=True)
    margin = ndtri((1 + level) / 2) * se
    return as_ratio(np.array([estimate, estimate - margin, estimate + margin]))
