"""A waterfall from the typical risk to one row's."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from dynhaz.plotting.style import GREY, literal, one_axes
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

# Readers with any common colour blindness can tell these apart.
_RAISES, _LOWERS = "#D55E00", "#0072B2"
_WIDTH = 7.5  # inches
# In sizes of the font: the usual and the least height of a row, and the room for the axis of risk.
_ROW, _LEAST_ROW, _BELOW = 2.3, 1.45, 5.5
# The labels on the left may take this share of the width beside the amounts.
_LABEL_SHARE = 0.5
# A value of so few letters may be a number, which must not be cut.
_NUMBER = 10
_MOST_LETTERS = 200
_SMALLEST_FONT = 6.0
# Bold letters are at most so much wider.
_BOLD = 1.2


class ExplanationDisplay:
    """One row's shares, as bars that lead from the typical risk to its own.

    `dynhaz.inspection.Explanation.plot` makes one.

    Parameters
    ----------
    columns, values, notes : list of str
        Each column's name, the row's value, and words that follow it if there is room.
    shares : ndarray of shape (n_columns,)
    typical_risk : float
    risk_label : str
    is_sampled : bool, default=False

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
    ) -> None:
        self.columns, self.values, self.notes = columns, values, notes
        self.shares, self.typical_risk = np.asarray(shares), typical_risk
        self.risk_label, self.is_sampled = risk_label, is_sampled

    def plot(self, ax: Any = None, *, max_bars: int = 8) -> Self:
        """Draw the largest shares. The last bar pools the rest, and any that ``ax`` cannot hold."""
        matplotlib = require("matplotlib", "Plotting")
        fonts = require("matplotlib.font_manager", "Plotting")
        size = fonts.FontProperties(size=matplotlib.rcParams["ytick.labelsize"]).get_size()
        n_bars = min(max_bars, len(self.shares), int(np.count_nonzero(self.shares)) + 1)
        ax = one_axes(ax, (_WIDTH, ((n_bars + 2) * _ROW + _BELOW) * size / 72))
        self.ax_, self.figure_ = ax, ax.figure
        width, height = _room(ax)
        size = min(size, max(_SMALLEST_FONT, min(width / 36, height / 14)))
        n_bars = min(n_bars, max(1, int((height / size - _BELOW) / _LEAST_ROW) - 2))

        order = np.argsort(-np.abs(self.shares), kind="stable")
        shown = order if n_bars == len(order) else order[: n_bars - 1]
        steps, pooled = self.shares[shown], []
        if n_others := len(order) - len(shown):
            pooled = [f"{n_others:,} {'others' if len(shown) else 'columns'}"]
            steps = np.append(steps, self.shares[order[len(shown) :]].sum())
        levels = 100 * (self.typical_risk + np.append(0.0, np.cumsum(steps)))
        self._draw(ax, levels)

        measure, right = _measurer(ax, size), _amounts(levels)
        room = _LABEL_SHARE * (width - _margin(right, measure, size))
        left = ["Typical row", *(self._label(j, measure, room) for j in shown), *pooled, "This row"]
        margins = [_margin(texts, measure, size) for texts in (left, right)]
        self._write(ax, left, right, size)
        self._mark_risk_axis(ax, measure, width - sum(margins), size)
        # The name is centred under the bars, and may reach into both margins alike.
        self._name_risk_axis(ax, measure, width - abs(margins[0] - margins[1]) - 2 * size, size)
        if ax.figure.get_layout_engine() is None:
            _make_room(ax, margins, _BELOW * size * 0.8, (width, height))
        return self

    def _label(self, j: int, measure: Callable[[str], float], room: float) -> str:
        name, value, note = (
            " ".join(texts[j].split()) for texts in (self.columns, self.values, self.notes)
        )
        if note and measure(whole := literal(f"{name} = {value} ({note})")) <= room:
            return whole

        def cut(n: int) -> str:
            # The name tells the bars apart, so it gets twice the value's room.
            kept = value if len(value) <= _NUMBER else _shortened(value, (n + 1) // 2)
            return f"{_shortened(name, n)} = {kept}"

        return _longest_fitting(cut, max(len(name), 2 * len(value)), measure, room)

    def _draw(self, ax: Any, levels: Floats) -> None:
        steps, places = np.diff(levels), np.arange(1, len(levels))
        colors = [_RAISES if step > 0 else _LOWERS for step in steps]
        self.bars_ = ax.barh(places, steps, 0.62, left=levels[:-1], color=colors)
        ax.vlines(
            levels, np.append(0, places), np.append(0, places) + 1, GREY, linewidth=0.7, zorder=0
        )
        ax.plot(levels[[0, -1]], [0, len(levels)], "o", color="0.15", clip_on=False)
        margin = 0.06 * np.ptp(levels) or 0.05 * abs(levels[0]) or 1.0
        ax.set(xlim=(levels.min() - margin, levels.max() + margin), ylim=(len(levels) + 0.6, -0.6))

    def _write(self, ax: Any, left: list[str], right: list[str], size: float) -> None:
        """Put the words in the margins, where no bar can reach them."""
        ax.set_yticks(np.arange(len(left)), left, fontsize=size)
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.grid(axis="y", color="0.93", linewidth=0.7)
        ax.set_axisbelow(True)
        written = [
            ax.annotate(
                text,
                (1, place),
                (0.5 * size, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                va="center",
                fontsize=size,
            )
            for place, text in enumerate(right)
        ]
        for texts in (ax.get_yticklabels(), written):
            texts[0].set_fontweight("bold")
            texts[-1].set_fontweight("bold")

    def _mark_risk_axis(
        self, ax: Any, measure: Callable[[str], float], room: float, size: float
    ) -> None:
        ticker = require("matplotlib.ticker", "Plotting")
        low, high = ax.get_xlim()
        for n in range(6, 0, -1):
            ticks = ticker.MaxNLocator(n, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high)
            ticks = ticks[(max(low, 0) <= ticks) & (ticks <= min(high, 100))]
            texts = [f"{tick:.10g}%" for tick in ticks]
            apart = room * np.diff(ticks).min(initial=high - low) / (high - low)
            if max(map(measure, texts), default=0) + size <= apart:
                break
        ax.set_xticks(ticks, texts, fontsize=size)

    def _name_risk_axis(
        self, ax: Any, measure: Callable[[str], float], room: float, size: float
    ) -> None:
        lines = self.risk_label.replace(", if ", ",\nif ").split("\n")
        if measure(literal(self.risk_label)) <= room:
            lines = [self.risk_label]
        if self.is_sampled:
            lines.append("(sampled shares)")
        lines = [_longest_fitting(partial(_shortened, t), len(t), measure, room) for t in lines]
        ax.set_xlabel("\n".join(lines), fontsize=size)


def _room(ax: Any) -> tuple[float, float]:
    """Return the width and height, in points, that an axes and its labels may fill."""
    box, spec = ax.get_position(), ax.get_subplotspec()
    width, height = box.width, box.height
    if spec is not None and ax.figure.get_layout_engine() is not None:
        grid = spec.get_gridspec()
        if spec.get_topmost_subplotspec() is spec and (grid.nrows, grid.ncols) == (1, 1):
            width = height = 0.98
    points = ax.figure.bbox.size * 72 / ax.figure.dpi
    return width * points[0], height * points[1]


def _make_room(ax: Any, margins: list[float], below: float, room: tuple[float, float]) -> None:
    """Shrink an axes that no layout engine will move, so that its labels stay within its place."""
    box = ax.get_position()
    left, right = (margin / room[0] * box.width for margin in margins)
    below *= box.height / room[1]
    ax.set_position([box.x0 + left, box.y0 + below, box.width - left - right, box.height - below])


def _measurer(ax: Any, size: float) -> Callable[[str], float]:
    """Return a function that gives the width of a text in points."""
    probe = require("matplotlib.text", "Plotting").Text(fontsize=size)
    probe.set_figure(ax.figure)

    def measure(text: str) -> float:
        probe.set_text(text)
        return float(probe.get_window_extent().width * 72 / ax.figure.dpi)

    return measure


def _shortened(text: str, n: int) -> str:
    """Keep both ends, since long names often differ only in their last letters."""
    if len(text) <= n:
        return text
    tail = (n - 1) // 3
    return f"{text[: n - 1 - tail]}…{text[len(text) - tail :]}"


def _longest_fitting(
    cut: Callable[[int], str], n_letters: int, measure: Callable[[str], float], room: float
) -> str:
    """Return a text that is cut to as many letters as there is room for, and at least one."""
    lengths = range(1, min(n_letters, _MOST_LETTERS) + 1)
    n = bisect_right(lengths, room, key=lambda n: measure(literal(cut(n))))
    return literal(cut(max(n, 1)))


def _margin(texts: list[str], measure: Callable[[str], float], size: float) -> float:
    """Return the width that a column of texts needs, whose first and last are bold."""
    widths = [measure(text) for text in texts]
    return max(*widths, _BOLD * widths[0], _BOLD * widths[-1]) + size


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
