"""Time axes that stay readable when events crowd into a small part of follow-up."""

from functools import partial
from typing import Any

import numpy as np

from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

# Shares of an ordinary axis.
_CORNER, _SLIVER = 0.2, 0.03
_N_POINTS = 400
_LONG_LABELS = 1e4  # such as days since 1970


def is_crowded(edges: Floats) -> bool:
    """Say if most bins would be squeezed into a corner, or a good many into a sliver."""
    filled = np.cumsum(np.sort(np.diff(edges))) / np.ptp(edges)
    n_bins = len(filled)
    return n_bins > 3 and (filled[3 * n_bins // 4 - 1] < _CORNER or filled[n_bins // 3] < _SLIVER)


def spread_bins(ax: Any, edges: Floats) -> None:
    """Give each bin the same room on the x axis, with ticks at round times."""
    from dynhaz.plotting.locators import UnevenLocator  # which imports matplotlib

    places, reach = np.arange(len(edges), dtype=np.float64), 1e6
    # Far ends let both maps go on past the bins.
    times = np.r_[edges[0] - reach * np.ptp(edges), edges, edges[-1] + reach * np.ptp(edges)]
    spots = np.r_[-reach * places[-1], places, (1 + reach) * places[-1]]
    maps = partial(np.interp, xp=times, fp=spots), partial(np.interp, xp=spots, fp=times)
    ax.set_xscale("function", functions=maps)
    ticker = require("matplotlib.ticker", "Plotting")
    ax.xaxis.set_major_locator(UnevenLocator())
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%.12g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def show_bins(panels: Any, edges: Floats, n_cols: int, xlabel: str, *, by_bin: bool) -> None:
    """Fit a grid of panels to the bins, with the same room for each if ``by_bin``, and label it."""
    for panel in panels:
        if by_bin:
            spread_bins(panel, edges)
        elif np.abs(edges).max() >= _LONG_LABELS:
            panel.locator_params(axis="x", nbins=4)
        panel.set_xlim(edges[0], edges[-1])
    for panel in panels[-n_cols:]:
        panel.set_xlabel(f"{xlabel} (uneven scale)" if by_bin and xlabel else xlabel)


def curve_times(first: float, knots: Floats) -> Floats:
    """Return an even grid from a time to the last knot, with the knots, where curves bend."""
    inside = knots[knots > first]
    if len(inside) > _N_POINTS:
        inside = np.quantile(inside, np.linspace(0, 1, _N_POINTS))
    return np.union1d(np.linspace(first, knots[-1], _N_POINTS), inside)


def show_the_change(ax: Any, times: Floats, curves: Floats) -> None:
    """Show the times at which the curves move, if a long tail or lead-in would hide them."""
    change = np.abs(curves - curves[:, :1]).sum(axis=0)
    begin, end = (times[np.argmax(change >= share * change[-1])] for share in (0.01, 0.95))
    if 0 < end - begin < _CORNER * np.ptp(times):
        margin = (end - begin) / 3
        ax.set_xlim(max(begin - margin, times[0]), min(end + margin, times[-1]))
