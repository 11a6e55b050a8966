"""Axes that stay readable when a column's values crowd into a small part of its range."""

from typing import Any

import numpy as np

from dynhaz.plotting.style import ratio_axis
from dynhaz.plotting.time_axis import spread_bins
from dynhaz.support.arrays import Floats

# The middle half of the values must have this share of the axis.
_LEAST_ROOM, _N_PIECES = 0.1, 60


def spread_values(ax: Any, observed: Floats, low: float, high: float) -> None:
    """Give the x axis a log scale, or one that shortens both tails, if a linear one is crowded."""
    if len(np.unique(observed := observed[(low <= observed) & (observed <= high)])) < 3:
        return
    quartiles = np.quantile(observed, [0.25, 0.75])
    if not np.ptp(quartiles):  # most rows share one value, which needs no room
        quartiles = np.quantile(np.unique(observed), [0.25, 0.75])
    if (width := np.ptp(quartiles)) >= _LEAST_ROOM * (high - low):
        return
    if low > 0 and np.ptp(np.log(quartiles)) >= _LEAST_ROOM * np.log(high / low):
        ax.set_xscale("log")
        ax.set_xlim(low, high)
        ratio_axis(ax.xaxis)
    else:
        middle = np.median(observed)
        first, last = np.arcsinh(2 * (np.array([low, high]) - middle) / width)
        spread_bins(ax, middle + width / 2 * np.sinh(np.linspace(first, last, _N_PIECES)))
        ax.set_xlim(low, high)
