"""Curves that are averaged over a cohort, and their differences."""

from typing import Any, Self

import numpy as np

from dynhaz.inputs.target import first_few
from dynhaz.plotting.room import axes_points
from dynhaz.plotting.style import (
    GREY,
    draw_line,
    legend,
    line_label,
    literal,
    make_room,
    one_axes,
    panels,
)
from dynhaz.support.extras import require

# A line through so few times would pass for the curve between them.
_MOST_POINTS = 10
_DODGE, _LEAST_DODGE = 7, 1.5  # points


class AdjustedCurveDisplay:
    """A curve for each value of a column, in a panel for each cause.

    Parameters
    ----------
    adjusted : dynhaz.inspection.AdjustedCurves

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes
    ax_ : matplotlib Axes
        The first.
    """

    def __init__(self, adjusted: Any) -> None:
        self.adjusted = adjusted

    def plot(
        self,
        ax: Any = None,
        *,
        difference: bool = False,
        cause: Any = None,
        xlabel: str = "Time",
        **line_options: Any,
    ) -> Self:
        """Draw the curves, or their differences in risk from the first."""
        adjusted = self.adjusted
        causes = [None] if adjusted.causes is None else adjusted.causes.tolist()
        if cause is not None and cause not in causes:
            known = "no causes" if adjusted.causes is None else f"the causes {first_few(causes)}"
            raise ValueError(f"`cause` is {cause!r}, but the model has {known}.")
        if difference and len(adjusted.values) < 2:
            raise ValueError("A difference needs at least two `values`.")
        shown = causes if cause is None else [cause]
        if len(shown) == 1 and np.ndim(ax) == 0:
            self.axes_ = np.array([one_axes(ax)])
        else:
            self.axes_ = panels(ax, len(shown), 3)
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        result = np.array(adjusted.risk_difference if difference else adjusted.curves)
        result = result.reshape(4, len(adjusted.values), len(causes), -1)
        for each, label in zip(self.axes_, shown, strict=True):
            self._draw(each, result[:, :, causes.index(label)], difference, line_options)
            each.set_xlabel(xlabel)
            if label is not None:
                each.set_title(f"Cause: {literal(label)}", fontsize="medium")
        legend(self.ax_, title=literal(adjusted.column))
        make_room(self.axes_)
        return self

    def _draw(self, ax: Any, result: Any, difference: bool, line_options: dict[str, Any]) -> None:
        adjusted, order = self.adjusted, np.argsort(self.adjusted.times)
        times, (estimate, _, lower, upper) = adjusted.times[order], result[..., order]
        transforms = require("matplotlib.transforms", "Plotting")
        # The points of one time keep within its share of the axis.
        n_shown, width = len(adjusted.values) - difference, axes_points(ax)[0]
        dodge = np.clip(0.7 * width / max(len(times), 2) / n_shown, _LEAST_DODGE, _DODGE)
        for v in range(difference, len(adjusted.values)):
            label = line_label(adjusted.values[v])
            label += f" vs {literal(adjusted.values[0])}" * difference
            options: dict[str, Any] = {"label": label, "color": f"C{v}"}
            if are_few := len(times) <= _MOST_POINTS:
                options |= {"marker": "o", "linestyle": "none", "markersize": max(dodge - 1, 3.5)}
            line = draw_line(ax, times, estimate[v], options, line_options)
            color = line.get_color()
            if are_few:
                # Side by side on the page, so that no interval hides another.
                shift = dodge * (v - (len(adjusted.values) - 1 + difference) / 2)
                beside = transforms.offset_copy(ax.transData, ax.figure, shift, units="points")
                bars = ax.vlines(times, lower[v], upper[v], color=color)
                ax.margins(x=max(0.15, 1.2 * dodge * n_shown / width))
                line.set_transform(beside)
                bars.set_transform(beside)
            else:
                ax.fill_between(times, lower[v], upper[v], color=color, alpha=0.18, linewidth=0)
        if difference:
            ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
            ax.set_ylabel("Risk difference")
            ax.margins(y=0.25)  # room for the legend, clear of the line
        elif adjusted.causes is None:
            ax.set(ylabel="Adjusted survival", ylim=(0, 1.02))
        else:
            ax.set(ylabel="Adjusted incidence", ylim=(0, None))
