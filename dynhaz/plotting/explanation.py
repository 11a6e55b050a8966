"""A waterfall from the typical risk to one row's."""

from collections.abc import Callable, Sequence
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
# The labels on the left may take this share of the width.
_LABEL_SHARE = 0.45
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
        measure = _measurer(ax, size)
        labels = [self._label(j, measure, _LABEL_SHARE * width) for j in shown]
        steps = self.shares[shown]
        if n_others := len(order) - len(shown):
            labels.append(f"{n_others:,} {'others' if len(shown) else 'columns'}")
            steps = np.append(steps, self.shares[order[len(shown) :]].sum())
        levels = 100 * (self.typical_risk + np.append(0.0, np.cumsum(steps)))
        self._draw(ax, levels)
        left, right = ["Typical row", *labels, "This row"], _amounts(levels)
        margins = [
            max(*map(measure, texts), _BOLD * measure(texts[0]), _BOLD * measure(texts[-1])) + size
            for texts in (left, right)
        ]
        self._write(ax, left, right, size)
        self._write_risk_axis(ax, measure, width - sum(margins), size)
        if ax.figure.get_layout_engine() is None:
            _make_room(ax, margins, _BELOW * size * 0.8, (width, height))
        return self

    def _label(self, j: int, measure: Callable[[str], float], room: float) -> str:
        name, value, note = (
            " ".join(texts[j].split()) for texts in (self.columns, self.values, self.notes)
        )
        if note and measure(whole := literal(f"{name} = {value} ({note})")) <= room:
            return whole
        # Neither a name nor a value is wider than 200 letters, so longer ones need no measuring.
        for n in range(min(max(len(name), len(value)), 200), 0, -1):
            text = literal(f"{_shortened(name, n)} = {_shortened(value, n)}")
            if measure(text) <= room:
                break
        else:
            text = literal(f"{name[:1]} = {value[:1]}")
        return text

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

    def _write_risk_axis(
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
        lines = self.risk_label.replace(", if ", ",\nif ").split("\n")
        if measure(literal(self.risk_label)) <= room:
            lines = [self.risk_label]
        if self.is_sampled:
            lines.append("(sampled shares)")
        ax.set_xlabel("\n".join(_fitted(line, measure, room) for line in lines), fontsize=size)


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


def _fitted(text: str, measure: Callable[[str], float], room: float) -> str:
    n = min(len(text), 200)
    while n > 1 and measure(literal(_shortened(text, n))) > room:
        n -= 1
    return literal(_shortened(text, n))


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
