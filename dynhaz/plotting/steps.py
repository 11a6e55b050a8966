"""Nonparametric step curves, with the numbers at risk."""

from typing import Any, Self

import numpy as np

from dynhaz.plotting.style import legend, literal, one_axes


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
        **line_options: Any,
    ) -> Self:
        """Draw the curves; further keywords go to matplotlib's ``plot``."""
        curves = self.curves
        self.ax_ = ax = one_axes(ax, (6, 3.8 + 0.2 * len(curves.labels) * show_at_risk))
        self.figure_ = ax.figure
        shown, colors = curves.at(np.append(curves.origin, curves.times)), []
        for k, label in enumerate(curves.labels):
            part = slice(np.flatnonzero(shown.at_risk[k]).max() + 1)
            options = {"drawstyle": "steps-post", "label": literal(label)} | line_options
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
        ax.set(xlabel=xlabel, ylabel=curves.kind.capitalize(), xlim=(curves.origin, None))
        ax.set_ylim(0, 1.02 if curves.kind == "survival" else None)
        if len(curves.labels) > 1:
            legend(ax)
        if show_at_risk:
            self._write_numbers_at_risk(colors)
        return self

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
        rows = zip(self.curves.labels, self.curves.at(ticks).at_risk, colors, strict=True)
        if self.curves.kind == "cumulative incidence":  # causes share their group's risk set
            groups = {each[0] if isinstance(each, tuple) else "all": n for each, n, _ in rows}
            rows = zip(groups, groups.values(), ["black"] * len(groups), strict=True)
        for line, (label, counts, color) in enumerate(rows, start=1):
            write(literal(label), low, line, -20, ha="right", color=color)
            for tick, count in zip(ticks, counts, strict=True):
                write(f"{count:,.0f}", tick, line, ha="center", color=color)
