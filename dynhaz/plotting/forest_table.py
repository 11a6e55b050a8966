"""What in a forest plot depends on its limits: the text beside the rows, and the arrowheads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dynhaz.plotting.room import MARGINS, Form, Trim
from dynhaz.plotting.style import GREY
from dynhaz.plotting.ticks import in_view, least_length, shares_along, wrappings
from dynhaz.plotting.wrapping import ruler_for
from dynhaz.support.arrays import Floats

_INDENT, _GAP = 10, 8  # points
_HEADER_WIDTHS = 18, 9  # in font sizes


class ForestTable(Trim):
    """Labels on the left, and numbers or notes on the right. A row with neither is a heading."""

    def __init__(
        self,
        ax: Any,
        labels: Sequence[str],
        depths: Sequence[int],
        cells: Sequence[str],
        is_note: Sequence[bool],
        header: str,
    ) -> None:
        self.ax, self._names, self._header_text = ax, labels, header
        self._indents, self._rows = _INDENT * np.array(depths), np.arange(len(labels))
        self._labels = [
            self._write(label, 0, k, weight="normal" if cell else "bold")
            for k, (label, cell) in enumerate(zip(labels, cells, strict=True))
        ]
        self._cells = {
            k: self._write(cell, 1, k, **({"color": GREY} if is_note[k] else {}))
            for k, cell in enumerate(cells)
            if cell
        }
        above = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "bottom"}
        self._header = ax.annotate(header, (1, 1), (_GAP, 3), weight="bold", **above)
        self._size = self._header.get_fontsize()
        self._taken: Any = None

    def _write(self, text: str, side: int, row: int, **options: Any) -> Any:
        place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        # Clipped, a row beyond the limits takes no part in the layout.
        return self.ax.annotate(
            text, (side, row), (_GAP, 0), va="center", annotation_clip=True, **place, **options
        )

    def _label_width(self, names: Sequence[str], scale: float) -> float:
        labels = zip(names, self._labels, self._indents, strict=True)
        rulers = {label.get_weight(): label for label in self._labels}
        rulers = {weight: ruler_for(self._size, label, scale) for weight, label in rulers.items()}
        return max(scale * i + rulers[label.get_weight()].width(name) for name, label, i in labels)

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        ruler, bold = ruler_for(self._size, scale=scale), ruler_for(self._size, self._header, scale)
        cells = max((ruler.width(cell.get_text()) for cell in self._cells.values()), default=0.0)
        seen = self._rows[in_view(self.ax.yaxis, self._rows)]
        shares, forms = shares_along(self.ax.yaxis, seen), []
        for least in _HEADER_WIDTHS:
            header = bold.wrap(self._header_text, max(cells, least * bold.size))
            right, above = max(cells, bold.width(header)), bold.height(header) - ruler.size
            for k, names in enumerate(wrappings(ruler, self._names)):
                across = self._label_width(names, scale) + right + 2 * _GAP - MARGINS[0]
                length = least_length(shares, [ruler.height(names[i]) + 3 * scale for i in seen])
                appeal = 0.8**k * (1 if least == _HEADER_WIDTHS[0] else 0.8)
                forms.append(Form((names, header), across, above, 0, length, appeal))
        return forms

    def take(self, setting: Any, scale: float) -> bool:
        seen = in_view(self.ax.yaxis, self._rows).tolist()
        if (setting, scale, seen) == self._taken:
            return False
        self._taken, (names, header) = (setting, scale, seen), setting
        for k, text in (*enumerate(self._labels), *self._cells.items()):
            text.set_visible(seen[k])
        # Labels line up on the left, so the widest one sets where they all begin.
        start = -self._label_width(names, scale) - _GAP
        for label, name, indent in zip(self._labels, names, self._indents, strict=True):
            label.set(text=name, x=start + scale * indent)
        self._header.set_text(header)
        for text in (*self._labels, *self._cells.values(), self._header):
            text.set_fontsize(scale * self._size)
        return True

    def settle(self, renderer: Any, is_first: bool) -> bool:
        # A row on the upper limit reaches above the axes.
        reach = [
            (text.get_window_extent(renderer).y1 - self.ax.bbox.y1) / renderer.points_to_pixels(1)
            for text in self._cells.values()
            if text.get_visible()
        ]
        lift, before = 3 + np.ceil(max([0, *reach])), self._header.get_position()[1]
        self._header.set_y(lift)
        return bool(lift > before)


class ForestBars(Trim):
    """A bar for each row, which ends in an arrowhead where it runs off the axis."""

    def __init__(self, ax: Any, lower: Floats, upper: Floats, color: Any) -> None:
        self.ax, self._limits, self._color = ax, np.array([lower, upper]), color
        self._rows = np.arange(len(lower))
        ends = np.clip(self._limits, *sorted(ax.get_xlim()))
        self._bars = ax.hlines(self._rows, *ends, color=color, linewidth=1.3)
        self._heads: list[Any] = []
        self._view: Any = None

    def take(self, setting: Any, scale: float) -> bool:
        ax, (lower, upper) = self.ax, self._limits
        if self._view == (ax.get_xlim(), ax.get_ylim()):
            return False
        self._view, (low, high) = (ax.get_xlim(), ax.get_ylim()), sorted(ax.get_xlim())
        ends = np.clip(self._limits, low, high).T
        self._bars.set_segments(np.dstack([ends, np.c_[self._rows, self._rows]]))
        for head in self._heads:
            head.remove()
        self._heads, seen = [], in_view(ax.yaxis, self._rows)
        markers = "><" if ax.xaxis_inverted() else "<>"
        style = {"color": self._color, "markersize": 5, "clip_on": False, "in_layout": False}
        for rows, edge, marker in zip(
            (lower < low, upper > high), (low, high), markers, strict=True
        ):
            if len(places := self._rows[rows & seen]):
                edges = np.full(len(places), edge)
                self._heads += ax.plot(edges, places, marker, scalex=False, scaley=False, **style)
        return False
