"""Nonparametric step curves, with the numbers at risk."""

from typing import Any, Self

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.plotting.style import legend, line_label, literal, one_axes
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
        self.ax_ = ax = one_axes(ax, (6, 3.8 + 0.2 * len(curves.labels) * show_at_risk))
        self.figure_ = ax.figure
        shown, colors = self._at(np.append(curves.origin, np.sort(curves.times))), []
        for k, label in enumerate(curves.labels):
            part = slice(np.flatnonzero(shown.at_risk[k]).max() + 1)
            options = {"drawstyle": "steps-post", "label": line_label(label)} | line_options
            colors.append(
                ax.plot(shown.times[part], shown.estimate[k, part], **options)[0].get_color()
            )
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
        if len(curves.labels) > 1:
            legend(ax, title=literal(curves.group_name) if curves.group_name else None)
        if show_at_risk:
            self._write_numbers_at_risk(colors)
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

    def _write_numbers_at_risk(self, colors: list[Any]) -> None:
        ax = self.ax_
        low, high = ax.get_xlim()
        ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]

        def write(text: str, x: float, line: int, shift: float = 0.0, **options: Any) -> None:
            ax.annotate(
                text,
                (x, 0),
                (shift, -44 - 12 * line),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                fontsize="small",
                annotation_clip=False,
                **options,
            )

        write("At risk", low, 0, -20, ha="right")
        rows = zip(self.curves.labels, self._at(ticks).at_risk, colors, strict=True)
        if self.curves.kind == "cumulative incidence":  # causes share their group's risk set
            groups = {each[0] if isinstance(each, tuple) else "all": n for each, n, _ in rows}
            rows = zip(groups, groups.values(), ["black"] * len(groups), strict=True)
        for line, (label, counts, color) in enumerate(rows, start=1):
            write(literal(label), low, line, -20, ha="right", color=color)
            for tick, count in zip(ticks, counts, strict=True):
                write(f"{count:,.0f}", tick, line, ha="center", color=color)
