"""What the displays share: axes, labels and a quiet look."""

import datetime
import math
import re
from typing import Any

import numpy as np

from dynhaz.inputs.labels import label_text
from dynhaz.support.extras import require

GREY = "0.45"
NONE_AT_RISK = "no one at risk with a compared value"
# What matplotlib calls a line that was given no label.
_UNLABELLED = re.compile(r"_child\d+|_nolegend_")


def literal(name: Any) -> str:
    """Write a name or label for a reader, and keep matplotlib from reading it as mathematics."""
    return label_text(_with_dates(name)).replace("$", r"\$")


def _with_dates(label: Any) -> Any:
    """Turn timestamps at midnight into dates."""
    if isinstance(label, tuple):
        return tuple(map(_with_dates, label))
    if isinstance(label, np.datetime64):
        label = label.astype("M8[us]").item()
    if isinstance(label, datetime.datetime) and label.hour == label.minute == label.second == 0:
        return label if label.microsecond else label.date()
    return label


def line_label(name: Any) -> str:
    """Return a label that legends keep: they drop an empty one, or one that starts with "_"."""
    text = literal(name)
    return f" {text}" if text[:1] in ("", "_") else text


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
    lines = [line for line in ax.lines if not _UNLABELLED.fullmatch(line.get_label())]
    labels = [re.sub("^_", " _", line.get_label()) for line in lines]
    for text in ax.legend(lines, labels, frameon=False, **options).get_texts():
        text.set_text(re.sub("^ _", "_", text.get_text()))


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
