"""What the displays share: axes, labels and a quiet look."""

import datetime
import math
import re
from typing import Any

import numpy as np

from dynhaz.inputs.labels import label_text
from dynhaz.plotting.legends import ClearLegend
from dynhaz.support.extras import require

GREY = "0.45"
NONE_AT_RISK = "no one at risk with a compared value"
# What matplotlib calls a line that was given no label.
_UNLABELLED = re.compile(r"_child\d+|_nolegend_")
# For lines that the colours no longer tell apart.
_DASHES = "-", "--", ":", "-."
_MARKERS = "o", "s", "^", "D", "v", "P", "X", "*"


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


def _figure_layout(figure: Any) -> Any:
    from dynhaz.plotting.layout import FigureLayout  # which imports matplotlib

    return FigureLayout.of(figure)


def panel_layout(ax: Any) -> Any:
    """Return what keeps the text around these axes in order."""
    return _figure_layout(ax.figure).panel(ax)


def make_room(axes: Any) -> None:
    """Wrap long text, and grow a figure of ours for it. Call it last, on one axes or several."""
    axes = list(np.ravel(axes))
    for figure in dict.fromkeys(ax.figure for ax in axes):
        _figure_layout(figure).make_room([ax for ax in axes if ax.figure is figure])


def tidy(ax: Any) -> Any:
    """Give axes the quiet look, and have their text kept in order whenever they are drawn."""
    ax.spines[["top", "right"]].set_visible(False)
    panel_layout(ax)
    return ax


def new_figure(size: tuple[float, float]) -> Any:
    """Return a figure that grows from this size, in inches, if its text needs more room."""
    pyplot = require("matplotlib.pyplot", "Plotting")
    from dynhaz.plotting.layout import GrowingLayout  # which imports matplotlib

    return pyplot.figure(figsize=size, layout=GrowingLayout())


def one_axes(ax: Any, size: tuple[float, float] = (5.5, 3.8)) -> Any:
    """Return the given axes, or those of a new figure."""
    return tidy(new_figure(size).subplots() if ax is None else ax)


def panels(ax: Any, n_panels: int, n_cols: int, size: tuple[float, float] | None = None) -> Any:
    """Return a flat array of axes: those given, a grid in place of one given, or a new grid."""
    if ax is not None and np.size(ax) == n_panels:
        return np.array([tidy(each) for each in np.ravel(ax)])
    if ax is not None and np.size(ax) != 1:
        raise ValueError(f"`ax` must be one axes, or {n_panels}, but holds {np.size(ax)}.")
    n_cols = min(n_cols, n_panels)
    n_rows = math.ceil(n_panels / n_cols)
    if ax is None:
        figure = new_figure(size or (3.2 * n_cols + 0.4, 2.3 * n_rows + 0.5))
        grid = figure.add_gridspec(n_rows, n_cols)
    else:
        ax = np.ravel(ax)[0]
        ax.set_axis_off()
        figure, grid = ax.figure, ax.get_subplotspec().subgridspec(n_rows, n_cols)
    return np.array([tidy(figure.add_subplot(grid[k])) for k in range(n_panels)])


def draw_line(ax: Any, x: Any, y: Any, options: dict[str, Any], given: dict[str, Any]) -> Any:
    """Draw a line with our options and the user's. If labelled, it looks like no earlier one."""
    line_class = require("matplotlib.lines", "Plotting").Line2D
    given = require("matplotlib.cbook", "Plotting").normalize_kwargs(given, line_class)
    earlier = {_look(line) for line in ax.lines if _is_labelled(line)}
    (line,) = ax.plot(x, y, **(options | given))
    if not _is_labelled(line) or "color" in given:
        return line
    color, dash, marker = _look(line)
    dashes = (dash,) if dash == "None" or "linestyle" in given else (dash, *_DASHES)
    markers = (marker,) if "marker" in given else (marker, *_MARKERS)
    looks = ((color, each, mark) for mark in markers for each in dashes)
    _, new_dash, new_marker = next((look for look in looks if look not in earlier), _look(line))
    if new_dash != dash:
        line.set_linestyle(new_dash)
    if new_marker != marker:
        line.set_marker(new_marker)
        if marker in ("", "None"):  # a curve, which has too many points to mark them all
            line.set(markevery=max(len(x) // 8, 1), markersize=4)
    return line


def _look(line: Any) -> tuple[Any, str, str]:
    color = require("matplotlib.colors", "Plotting").to_rgba(line.get_color())
    return color, line.get_linestyle(), str(line.get_marker())


def _is_labelled(artist: Any) -> bool:
    label = artist.get_label()
    return bool(label) and not _UNLABELLED.fullmatch(label)


def legend(ax: Any, **options: Any) -> None:
    """Draw a legend of all that is labelled, even with a leading underscore, clear of the data.

    ``loc`` is the spot to try first, or "above" the axes. The columns follow from the room.
    """
    drawn = {*ax.lines, *ax.collections, *ax.patches}
    handles = [each for each in ax.get_children() if each in drawn and _is_labelled(each)]
    handles += [each for each in ax.containers if not (each.get_label() or "_").startswith("_")]
    if handles:
        labels = [re.sub("^ _", "_", each.get_label()) for each in handles]
        panel = panel_layout(ax)
        panel.put(ClearLegend(panel.titles, handles, labels, options))
    make_room(ax)


def ratio_axis(axis: Any) -> None:
    """Put ratios on a log axis with plain numbers."""
    from dynhaz.plotting.locators import RatioLocator  # which imports matplotlib

    ticker = require("matplotlib.ticker", "Plotting")
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.get_view_interval()  # settles the limits while the log scale's own locator is in place
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())
