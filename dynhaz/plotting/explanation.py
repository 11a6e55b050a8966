"""A waterfall from the typical risk to one row's."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dynhaz.plotting.style import GREY, literal, make_room, one_axes
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

# Readers with any common colour blindness can tell these apart.
_RAISES, _LOWERS = "#D55E00", "#0072B2"
_WIDTH, _ROW, _BELOW = 5.5, 0.33, 0.7  # inches
# The figure of a user cannot grow, so there a label of more letters goes without its note.
_LONGEST_LABEL = 45


class ExplanationDisplay:
    """One row's shares, as bars that lead from the typical risk to its own.

    `dynhaz.inspection.Explanation.plot` makes one.

    Parameters
    ----------
    columns, values, notes : list of str
        Each column's name, the row's value, and words that follow it.
    shares : ndarray of shape (n_columns,)
    typical_risk : float
    risk_label : str
    is_sampled : bool, default=False
    row_label : str, default="This row"

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    bars_ : matplotlib BarContainer
    """

    def __init__(
        self,
        columns: Sequence[str],
        values: Sequence[str],
        notes: Sequence[str],
        shares: Floats,
        typical_risk: float,
        risk_label: str,
        *,
        is_sampled: bool = False,
        row_label: str = "This row",
    ) -> None:
        self.columns, self.values, self.notes = columns, values, notes
        self.shares, self.typical_risk = np.asarray(shares), typical_risk
        self.risk_label, self.is_sampled, self.row_label = risk_label, is_sampled, row_label

    def plot(self, ax: Any = None, *, max_bars: int = 8) -> Self:
        """Draw the largest shares. The last bar pools the rest."""
        n_bars = min(max_bars, len(self.shares), int(np.count_nonzero(self.shares)) + 1)
        longest = math.inf if ax is None else _LONGEST_LABEL
        self.ax_ = ax = one_axes(ax, (_WIDTH, (n_bars + 2) * _ROW + _BELOW))
        self.figure_ = ax.figure

        order = np.argsort(-np.abs(self.shares), kind="stable")
        shown = order if n_bars == len(order) else order[: n_bars - 1]
        steps, pooled = self.shares[shown], []
        if n_others := len(order) - len(shown):
            pooled = [f"{n_others:,} {'others' if len(shown) else 'columns'}"]
            steps = np.append(steps, self.shares[order[len(shown) :]].sum())
        levels = 100 * (self.typical_risk + np.append(0.0, np.cumsum(steps)))
        self._draw(ax, levels)
        labels = ["Typical row", *(self._label(j, longest) for j in shown), *pooled, self.row_label]
        _write(ax, labels, _amounts(levels))
        ticker = require("matplotlib.ticker", "Plotting")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}%"))
        sampled = " (sampled shares)" if self.is_sampled else ""
        ax.set_xlabel(literal(self.risk_label) + sampled)
        make_room(ax)
        return self

    def _label(self, j: int, longest: float) -> str:
        label = f"{self.columns[j]} = {self.values[j]}"
        if self.notes[j] and len(label) + len(self.notes[j]) <= longest:
            label += f" ({self.notes[j]})"
        return literal(" ".join(label.split()))

    def _draw(self, ax: Any, levels: Floats) -> None:
        steps, places = np.diff(levels), np.arange(1, len(levels))
        colors = [_RAISES if step > 0 else _LOWERS for step in steps]
        self.bars_ = ax.barh(places, steps, 0.62, left=levels[:-1], color=colors)
        ax.vlines(
            levels, np.append(0, places), np.append(0, places) + 1, GREY, linewidth=0.7, zorder=0
        )
        ax.plot(levels[[0, -1]], [0, len(levels)], "o", color="0.15")
        margin = 0.06 * np.ptp(levels) or 0.05 * abs(levels[0]) or 1.0
        ax.set(xlim=(levels.min() - margin, levels.max() + margin), ylim=(len(levels) + 0.6, -0.6))


def _write(ax: Any, labels: list[str], amounts: list[str]) -> None:
    """Put the words in the margins, where no bar can reach them."""
    ax.set_yticks(np.arange(len(labels)), labels)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="y", color="0.93", linewidth=0.7)
    ax.set_axisbelow(True)
    for place, text in enumerate(amounts):
        ax.annotate(
            text,
            (1, place),
            (5, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            fontweight="bold" if place in (0, len(amounts) - 1) else "normal",
            annotation_clip=True,
        )


def _amounts(levels: Floats) -> list[str]:
    """Return the two risks and the steps between, to as many places as the largest step needs."""
    steps = np.diff(levels)
    largest = np.abs(steps).max() or np.abs(levels).max() or 1.0
    places = int(np.clip(1 - np.floor(np.log10(largest)), 1, 6))
    texts = [
        f"{step:+.{places}f}".replace("-", "\N{MINUS SIGN}") if step else "0" for step in steps
    ]
    first, last = (f"{max(level, 0.0):.{places}f}%" for level in levels[[0, -1]])
    return [first, *texts, last]
