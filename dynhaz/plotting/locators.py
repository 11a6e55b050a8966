"""Ticks that follow the limits of an axis. Import this module only once matplotlib is needed."""

from typing import Any

import numpy as np
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

_N_UNEVEN_TICKS = 5


class RatioLocator(Locator):
    """Round ratios on a log axis: even steps over a short range, and powers over a long one."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        return self.tick_values(*sorted(axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        span = np.log(vmax) - np.log(vmin) if vmin > 0 else 0.0
        locator: Any = LogLocator(subs=(1, 2, 5) if span < np.log(300) else (1,))
        if span < np.log(5):
            locator = MaxNLocator(8, steps=[1, 2, 5, 10])
        locator.set_axis(self.axis)
        ticks = np.asarray(locator.tick_values(vmin, vmax))
        return ticks[ticks > 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        locator = LogLocator()
        locator.set_axis(self.axis)
        return locator.nonsingular(v0, v1)


class UnevenLocator(Locator):
    """Round numbers at about even distances along an axis of any scale."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        return self.tick_values(*sorted(axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        scale = axis.get_transform()
        first, last = scale.transform(np.array([vmin, vmax]))
        leeway = (last - first) / _N_UNEVEN_TICKS / 5
        wanted = np.linspace(first, last - leeway, _N_UNEVEN_TICKS)
        lows, highs = (
            np.clip(scale.inverted().transform(wanted + shift), vmin, vmax)
            for shift in (-leeway, leeway)
        )
        return np.unique([_roundest(low, high) for low, high in zip(lows, highs, strict=True)])


def _roundest(low: float, high: float) -> float:
    """Return the number in a range that takes the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    unit = 10.0 ** np.floor(np.log10(max(abs(low), abs(high))))
    while (value := np.floor(high / unit) * unit) < low and unit > 1e-16 * abs(high):
        unit /= 10
    return float(value)
