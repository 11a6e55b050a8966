"""What the displays share: axes, labels and a quiet look."""

import math
from typing import Any

import numpy as np

from dynhaz.support.extras import require

GREY = "0.45"


def literal(name: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")


def tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def one_axes(ax: Any, size: tuple[float, float] = (5.5, 3.8)) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", "Plotting").subplots(figsize=size, layout="constrained")[
            1
        ]
    return tidy(ax)


def panels(ax: Any, n_panels: int, n_cols: int) -> Any:
    """Return a flat array of axes: those given, a grid in place of one given, or a new grid."""
    if ax is not None and np.size(ax) == n_panels:
        return np.array([tidy(each) for each in np.ravel(ax)])
    if ax is not None and np.size(ax) != 1:
        raise ValueError(f"`ax` must be one axes, or {n_panels}, but holds {np.size(ax)}.")
    n_cols = min(n_cols, n_panels)
    n_rows = math.ceil(n_panels / n_cols)
    if ax is None:
        size = (3.2 * n_cols + 0.4, 2.3 * n_rows + 0.5)
        figure = require("matplotlib.pyplot", "Plotting").figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(n_rows, n_cols)
    else:
        ax = np.ravel(ax)[0]
        ax.set_axis_off()
        figure, grid = ax.figure, ax.get_subplotspec().subgridspec(n_rows, n_cols)
    return np.array([tidy(figure.add_subplot(grid[k])) for k in range(n_panels)])


def legend(ax: Any, **options: Any) -> None:
    """Draw a legend of all labelled lines, even those whose names start with an underscore."""
    lines = [line for line in ax.lines if not line.get_label().startswith("_child")]
    labels = [line.get_label() for line in lines]
    ax.legend(
        lines,
        [f" {text}" if text.startswith("_") else text for text in labels],
        frameon=False,
        **options,
    )


def ratio_axis(axis: Any) -> None:
    """Put ratios on a log axis with plain numbers."""
    ticker = require("matplotlib.ticker", "Plotting")
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())
