"""Nonparametric step curves, with the numbers at risk."""

from typing import Any, Self

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.plotting.at_risk import AtRiskTable, RiskRow
from dynhaz.plotting.style import (
    draw_line,
    legend,
    line_label,
    literal,
    make_room,
    one_axes,
    panel_layout,
)
from dynhaz.support.params import check_choice
from dynhaz.support.warning import suppress_warnings

_MOST_MARKS = 100


class StepCurveDisplay:
    """Kaplan-Meier, Nelson-Aalen or Aalen-Johansen curves, each drawn while anyone is at risk.

    Parameters
    ----------
    curves : dynhaz.nonparametric.Curves

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(self, curves: Any) -> None:
        self.curves = curves

    def plot(
        self,
        ax: Any = None,
        *,
        show_limits: bool = True,
        show_at_risk: bool = True,
        xlabel: str = "Time",
        show_censored: bool | None = None,
        **line_options: Any,
    ) -> Self:
        """Draw the curves; further keywords go to matplotlib's ``plot``.

        ``show_censored`` puts a tick on a curve where follow-up ends without an event; by default,
        on survival curves only. A curve with over 100 such times gets at most one tick in each
        hundredth of follow-up.
        """
        check_choice("show_censored", show_censored, (None, True, False))
        curves = self.curves
        self.ax_ = ax = one_axes(ax, (5.8, 3.7))
        self.figure_ = ax.figure
        shown, colors = self._at(np.append(curves.origin, np.sort(curves.times))), []
        for k, label in enumerate(curves.labels):
            part = slice(np.flatnonzero(shown.at_risk[k]).max() + 1)
            options = {"drawstyle": "steps-post", "label": line_label(label)}
            line = draw_line(ax, shown.times[part], shown.estimate[k, part], options, line_options)
            colors.append(line.get_color())
            if show_limits:
                ax.fill_between(
                    shown.times[part],
                    shown.lower[k, part],
                    shown.upper[k, part],
                    step="post",
                    color=colors[-1],
                    alpha=0.18,
                    linewidth=0,
                )
        if curves.kind == "survival" if show_censored is None else show_censored:
            self._mark_censoring(colors)
        ax.set(xlabel=xlabel, ylabel=curves.kind.capitalize(), xlim=(curves.origin, None))
        ax.set_ylim(0, 1.02 if curves.kind == "survival" else None)
        if show_at_risk:
            panel = panel_layout(ax)
            table = panel.find(AtRiskTable) or AtRiskTable(ax)  # earlier curves keep their rows
            table.add(self._rows_at_risk(colors, line_options.get("label")))
            panel.put(table)
        if len(curves.labels) > 1:
            legend(ax, title=literal(curves.group_name) if curves.group_name else None)
        make_room(ax)
        return self

    def _at(self, times: Any) -> Any:
        # No curve is drawn outside its follow-up.
        with suppress_warnings(ExtrapolationWarning):
            return self.curves.at(times)

    def _mark_censoring(self, colors: list[Any]) -> None:
        curves = self.curves
        if curves.censored is None:
            return
        for censored, estimate, color in zip(curves.censored, curves.estimate, colors, strict=True):
            at = np.flatnonzero(censored)
            if len(at) > _MOST_MARKS:  # they would merge into a thick line
                edges = np.linspace(curves.origin, curves.times[-1], _MOST_MARKS + 1)[1:-1]
                at = at[np.unique(np.searchsorted(edges, curves.times[at]), return_index=True)[1]]
            self.ax_.scatter(
                curves.times[at], estimate[at], s=50, marker="|", color=color, linewidths=0.8
            )

    def _rows_at_risk(self, colors: list[Any], name: Any) -> list[RiskRow]:
        curves = self.curves
        if curves.kind == "cumulative incidence":  # causes share their group's risk set
            labels = (each[0] if isinstance(each, tuple) else "all" for each in curves.labels)
            groups = {label: k for k, label in enumerate(labels)}
            return [RiskRow(literal(label), "black", curves, k) for label, k in groups.items()]
        names = [literal(label) for label in curves.labels]
        if name is not None and len(names) == 1:
            names = [str(name)]
        return [RiskRow(each, colors[k], curves, k) for k, each in enumerate(names)]
