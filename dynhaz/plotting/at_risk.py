"""The numbers at risk, in a table under the ticks of the time axis."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.plotting.room import Form, Trim, axes_points
from dynhaz.plotting.ticks import in_view, least_stride, shares_along, wrappings
from dynhaz.plotting.wrapping import Ruler, ruler_for
from dynhaz.support.warning import suppress_warnings

_HEADING = "At risk"
# In points: from the axes to the table, and what the y axis leaves free beside it.
_USUAL_DEPTH, _FREE_MARGIN = 36.0, 44.0
_LEAST_INDENT, _GAP = 20.0, 6.0
_LEADING = 0.3  # between rows, in font sizes


class RiskRow(NamedTuple):
    name: str
    color: Any
    curves: Any
    position: int


class AtRiskTable(Trim):
    """A row for each group. Its name is beside its numbers, or above them if that saves room."""

    def __init__(self, ax: Any) -> None:
        self.ax, self._depth = ax, _USUAL_DEPTH
        self._rows: list[RiskRow] = []
        self._texts: list[Any] = []
        self._taken: Any = None
        self._written: Any = None
        self._counted: tuple[Any, list[list[str]]] = None, []

    def add(self, rows: list[RiskRow]) -> None:
        self._rows += rows

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        ruler, names = ruler_for("small", scale=scale), [row.name for row in self._rows]
        line, gap = ruler.height("0"), _LEADING * ruler.size
        indent = self._indent(ruler, self._counts(self._ticks()))
        forms = []
        for k, shown in enumerate(wrappings(ruler, names)):
            across = max(indent + max(map(ruler.width, shown)) - _FREE_MARGIN, 0)
            up = line + sum(ruler.height(name or " ") + gap for name in shown)
            forms.append(Form((shown, False), across, up, appeal=0.96**k))
        shown = tuple(ruler.wrap(name, 0.95 * width) for name in names)
        up = line + sum(ruler.height(name or " ") + line + 2 * gap for name in shown)
        return [*forms, Form((shown, True), 0, up, max(map(ruler.width, shown)), appeal=0.9)]

    def take(self, setting: Any, scale: float) -> bool:
        if (setting, scale) == self._taken:
            return False
        self._taken = setting, scale
        return self._write(self._ticks())

    def settle(self, renderer: Any, is_first: bool) -> bool:
        ax, ticks = self.ax, self._ticks()
        if (axis_box := ax.xaxis.get_tightbbox(renderer)) is not None:
            depth = (ax.bbox.y0 - axis_box.y0) / renderer.points_to_pixels(1.0) + 3
            self._depth = max(_USUAL_DEPTH, 4 * np.ceil(depth / 4))
        places = ax.xaxis.get_majorticklocs()
        labels = (tick.label1 for tick in ax.xaxis.get_major_ticks(len(places)))
        named = places[np.array([label.get_visible() for label in labels], dtype=bool)]
        if len(named):  # shared axes may have ticks without labels
            ticks = ticks[np.isin(ticks, named)]
        ruler = ruler_for("small", scale=self._taken[1])
        widths = [
            max(map(ruler.width, column)) for column in zip(*self._counts(ticks), strict=True)
        ]
        centers = axes_points(ax)[0] * shares_along(ax.xaxis, ticks)
        return self._write(ticks[:: least_stride(centers, np.array(widths) + _GAP / 2)])

    def _ticks(self) -> Any:
        ticks = np.unique(self.ax.get_xticks()).astype(np.float64)
        return ticks[in_view(self.ax.xaxis, ticks)]

    def _counts(self, ticks: Any) -> list[list[str]]:
        if not len(ticks):
            return [[] for _ in self._rows]
        key = len(self._rows), ticks.tolist()
        if key != self._counted[0]:
            sources = {id(row.curves): row.curves for row in self._rows}
            with suppress_warnings(ExtrapolationWarning):  # no one is at risk there
                found = {name: curves.at(ticks).at_risk for name, curves in sources.items()}
            counts = (found[id(row.curves)][row.position] for row in self._rows)
            self._counted = key, [[f"{count:,.0f}" for count in row] for row in counts]
        return self._counted[1]

    def _overhang(self, ruler: Ruler, counts: list[list[str]]) -> float:
        """Return how far the first column may reach to the left of the axes."""
        first = -1 if self.ax.xaxis_inverted() else 0
        return max((ruler.width(row[first]) for row in counts if row), default=0.0) / 2

    def _indent(self, ruler: Ruler, counts: list[list[str]]) -> float:
        return max(_LEAST_INDENT, self._overhang(ruler, counts) + _GAP)

    def _write(self, ticks: Any) -> bool:
        """Write the table anew if it has changed, and say if so."""
        # Shares of the axes stay in the figure when the limits change, as times would not.
        shares = shares_along(self.ax.xaxis, ticks)
        state = self._taken, self._depth, ticks.tolist(), shares.tolist()
        if state == self._written:
            return False
        self._written = state
        for text in set(self._texts) & set(self.ax.texts):
            text.remove()
        self._texts = []
        (names, is_stacked), scale = self._taken
        ruler, counts = ruler_for("small", scale=scale), self._counts(ticks)
        line, gap = ruler.height("0"), _LEADING * ruler.size

        def write(text: str, share: float, shift: float, depth: float, **options: Any) -> None:
            y = depth + ruler.height(text or " ") / 2  # the depth is that of its top
            place = {"xycoords": "axes fraction", "textcoords": "offset points"}
            style = (
                {"fontsize": ruler.size, "va": "center", "annotation_clip": False} | place | options
            )
            self._texts.append(self.ax.annotate(text, (share, 0), (shift, -y), **style))

        side = "left" if is_stacked else "right"
        start = self._overhang(ruler, counts) if is_stacked else self._indent(ruler, counts)
        write(_HEADING, 0, -start, self._depth, ha=side)
        depth = self._depth + line + gap
        for row, name, numbers in zip(self._rows, names, counts, strict=True):
            height = ruler.height(name or " ")
            write(name, 0, -start, depth, ha=side, color=row.color)
            below = height + gap / 2 if is_stacked else (height - line) / 2
            for share, number in zip(shares, numbers, strict=True):
                write(number, share, 0, depth + below, ha="center", color=row.color)
            depth += height + gap + (line + gap if is_stacked else 0)
        return True
