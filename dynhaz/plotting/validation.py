"""A smooth calibration curve with the spread of the risks, and a decision curve."""

from typing import Any, NamedTuple, Self

import numpy as np

from dynhaz.plotting.style import (
    GREY,
    draw_line,
    legend,
    line_label,
    literal,
    make_room,
    new_figure,
    tidy,
)
from dynhaz.support.arrays import Floats

_N_BARS, _MOST_BANDS, _MOST_POINTS = 40, 4, 10


class CalibrationCurve(NamedTuple):
    predicted: Floats
    observed: Floats
    lower: Floats
    upper: Floats


class ValidationCurves(NamedTuple):
    """What is drawn of one model, or of one subgroup."""

    calibration: CalibrationCurve
    risk: Floats
    weight: Floats
    net_benefit: Floats
    treat_all: Floats


class ValidationDisplay:
    """Observed against predicted risk, and the net benefit of acting on the predictions.

    Make one with the ``plot`` of what `dynhaz.model_selection.validate` returns.

    Parameters
    ----------
    curves : dict of str to named tuple
        For each model or subgroup: ``calibration``, which has the arrays ``predicted``,
        ``observed``, ``lower`` and ``upper``; each row's ``risk`` and ``weight``; and
        ``net_benefit`` and ``treat_all`` at the thresholds.
    thresholds : ndarray
    outcome : str
        What the risk is of, for the label of an axis.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
        That of the calibration curve.
    axes_ : ndarray of three matplotlib Axes
        Of the calibration curve, the spread of the risks, and the decision curve.
    """

    def __init__(
        self, *, curves: dict[str, ValidationCurves], thresholds: Floats, outcome: str
    ) -> None:
        self.curves, self.thresholds, self.outcome = curves, thresholds, outcome

    def plot(self, ax: Any = None) -> Self:
        """Draw in a new figure, in place of one given axes, or on three."""
        self.axes_ = _three_axes(ax)
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        lines = self._draw_calibration(*self.axes_[:2])
        self._draw_decisions(self.axes_[2], lines)
        make_room(self.axes_)
        return self

    def _draw_calibration(self, ax: Any, spread: Any) -> list[Any]:
        curves = [each.calibration for each in self.curves.values()]
        highest = max(max(each.predicted.max(), each.observed.max()) for each in curves)
        top, lines = min(1.0, 1.1 * highest), []
        ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, zorder=0)
        for name, each in self.curves.items():
            predicted, observed, lower, upper = each.calibration
            are_points = len(predicted) <= _MOST_POINTS
            options = {"label": line_label(name), "marker": "o" if are_points else ""}
            lines.append(draw_line(ax, predicted, observed, options, {}))
            color = lines[-1].get_color()
            if are_points:
                ax.vlines(predicted, lower, upper, color=color, linewidth=1)
            elif len(curves) <= _MOST_BANDS:
                ax.fill_between(predicted, lower, upper, color=color, alpha=0.18, linewidth=0)
            # The last bar also holds the few risks past the axis.
            shares, edges = np.histogram(
                each.risk.clip(0, top), _N_BARS, (0, top), weights=each.weight / each.weight.sum()
            )
            spread.stairs(shares, edges, color=color, fill=len(curves) == 1, alpha=0.8)
        ax.set(title="Calibration", ylabel="Observed risk", xlim=(0, top), ylim=(0, top))
        spread.set(xlabel=f"Predicted {literal(self.outcome)}", ylabel="Rows", yticks=[])
        spread.set_xlim(0, top)
        return lines

    def _draw_decisions(self, ax: Any, lines: list[Any]) -> None:
        curves, colors = list(self.curves.values()), [line.get_color() for line in lines]
        for each, line in zip(curves, lines, strict=True):
            look = {"color": line.get_color(), "linestyle": line.get_linestyle()}
            ax.plot(self.thresholds, each.net_benefit, label=line.get_label(), **look)
        # Subgroups differ in their risk, and so in the benefit of treating all.
        if all(np.array_equal(each.treat_all, curves[0].treat_all) for each in curves):
            ax.plot(self.thresholds, curves[0].treat_all, ":", color=GREY, label="Treat all")
        else:
            for each, color in zip(curves, colors, strict=True):
                ax.plot(self.thresholds, each.treat_all, ":", color=color, linewidth=0.8)
            ax.plot([], [], ":", color=GREY, linewidth=0.8, label="Treat all")
        ax.plot(self.thresholds[[0, -1]], [0, 0], color=GREY, linewidth=1, label="Treat none")
        top = max(each.treat_all[0] for each in curves)
        ax.set(title="Decision curve", xlabel="Threshold of risk", ylabel="Net benefit")
        ax.set(xlim=(0, self.thresholds[-1]), ylim=(-0.2 * top, 1.1 * top))
        legend(ax)


def _three_axes(ax: Any) -> Any:
    if ax is not None and np.size(ax) == 3:
        return np.array([tidy(each) for each in np.ravel(ax)])
    if ax is not None and np.size(ax) != 1:
        raise ValueError(f"`ax` must be one axes, or 3, but holds {np.size(ax)}.")
    if ax is None:
        figure = new_figure((6.8, 3.7))
        grid = figure.add_gridspec(2, 2, height_ratios=(4, 1))
    else:
        ax = np.ravel(ax)[0]
        ax.set_axis_off()
        figure, grid = ax.figure, ax.get_subplotspec().subgridspec(2, 2, height_ratios=(4, 1))
    curve = figure.add_subplot(grid[0, 0])
    curve.tick_params(labelbottom=False)
    axes = curve, figure.add_subplot(grid[1, 0], sharex=curve), figure.add_subplot(grid[:, 1])
    return np.array([tidy(each) for each in axes])
