"""Legends that take a free spot on the axes, or else stand above or beside them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynhaz.plotting.ink import Ink
from dynhaz.plotting.room import Form, Trim
from dynhaz.plotting.titles import Titles
from dynhaz.plotting.wrapping import Ruler, Wording, ruler_for
from dynhaz.support.extras import require

# In order of preference, with the corner or side of the axes that each holds to.
_SPOTS = {
    **{"upper right": "NE", "upper left": "NW", "lower left": "SW", "lower right": "SE"},
    **{"center right": "E", "center left": "W", "upper center": "N", "lower center": "S"},
}
# In font sizes.
_SPACING: dict[str, Any] = {
    **{"handlelength": 2.0, "handletextpad": 0.6, "columnspacing": 1.4},
    **{"labelspacing": 0.45, "borderpad": 0.3, "borderaxespad": 0.4},
}
_MOST_IN_USUAL_SIZE, _MOST_LINES_ABOVE = 8, 6
# A legend that is larger than this, in square points, seldom finds a free spot.
_LARGEST_INSIDE = 16_000
_CLEARANCE = 2.0  # points
_BESIDE = 0.015  # of the axes' width


class LegendSetting(NamedTuple):
    side: str
    n_cols: int
    wrap: float
    title_wrap: float


class Entries:
    """The size of a legend, in points, with its labels wrapped to a width."""

    def __init__(self, labels: Sequence[str], ruler: Ruler, wrap: float) -> None:
        shown = [ruler.wrap(label, wrap) for label in labels]
        self._em = em = ruler.size
        handle = em * (_SPACING["handlelength"] + _SPACING["handletextpad"])
        self._widths = [handle + ruler.width(label) for label in shown]
        self._heights = [ruler.height(label or " ") for label in shown]

    def size(self, n_cols: int) -> tuple[float, float]:
        columns = np.array_split(np.arange(len(self._widths)), n_cols)
        width = sum(max(self._widths[k] for k in column) for column in columns)
        gap, border = self._em * _SPACING["labelspacing"], 2 * self._em * _SPACING["borderpad"]
        height = max(sum(self._heights[k] + gap for k in column) for column in columns)
        width += self._em * _SPACING["columnspacing"] * (n_cols - 1)
        return width + border, height - gap + border

    def columns_within(self, width: float) -> int:
        """Return the fewest columns that make the legend as low as it can be at this width."""
        count = len(self._widths)
        most = min(count, int(width / min(self._widths)))
        n_cols = next((n for n in range(most, 1, -1) if self.size(n)[0] <= width), 1)
        return math.ceil(count / math.ceil(count / n_cols))


class ClearLegend(Trim):
    """The legend of a pair of axes. Once the user moves or replaces it, it is theirs."""

    rank = 2

    def __init__(
        self, titles: Titles, handles: list[Any], labels: list[str], options: dict[str, Any]
    ) -> None:
        self.ax, self._titles, self._handles = titles.ax, titles, handles
        options = {"frameon": False} | options
        wanted = options.pop("loc", None)
        self._spots = sorted(_SPOTS, key=lambda spot: spot != wanted)
        self._stays_above = wanted == "above" or "bbox_to_anchor" in options
        for name in ("bbox_to_anchor", "ncol", "ncols", *_SPACING):
            options.pop(name, None)
        usual = require("matplotlib", "Plotting").rcParams["legend.fontsize"]
        size = options.pop("fontsize", usual if len(labels) <= _MOST_IN_USUAL_SIZE else "small")
        self._size, title = ruler_for(size).size, options.pop("title", None) or ""
        self._options, self._spot = options, self._spots[0]
        self._is_crowded_out = self._is_moved = False
        self._view: Any = None
        self._setting, self._scale = LegendSetting("inside", 1, math.inf, math.inf), 1.0
        self._build(labels, title)

    @property
    def _is_ours(self) -> bool:
        legend = self.ax.get_legend()
        if legend is not self._legend or not legend.get_visible():
            return False
        return not self._is_moved and legend.get_bbox_to_anchor() is self._anchor

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        if not self._is_ours:
            return [Form(None)]
        ax = self.ax
        view = ax.get_xlim(), ax.get_ylim(), tuple(ax.figure.canvas.figure.get_size_inches())
        if view != self._view:  # there may be a free spot again
            self._view, self._is_crowded_out = view, False
        ruler = ruler_for(self._size, scale=scale)
        labels, em = [each.text for each in self._labels], ruler.size
        forms: list[Form] = []

        def with_title(size: tuple[float, float], wrap: float) -> tuple[float, float]:
            title = ruler.wrap(self._title.text, wrap)
            gap = em * _SPACING["labelspacing"] if title else 0.0
            return max(size[0], ruler.width(title) + em), size[1] + ruler.height(title) + gap

        if not self._stays_above and not self._is_crowded_out:
            wrap = max(0.55 * width, *map(ruler.longest_word, labels))
            across, up = with_title(Entries(labels, ruler, wrap).size(1), wrap)
            is_small = across * up <= min(_LARGEST_INSIDE, width * height / 3)
            if is_small and across < 0.9 * width and up < 0.8 * height:
                return [Form(LegendSetting("inside", 1, wrap, wrap))]
        room = 0.97 * width
        for wrap in (room - 3.5 * em, room / 2 - 4 * em):
            if forms and wrap < max(8 * em, *map(ruler.longest_word, labels)):
                break
            entries = Entries(labels, ruler, max(wrap, 4 * em))
            n_cols = entries.columns_within(room)
            across, up = with_title(entries.size(n_cols), room - em)
            appeal = 1.0 if up <= _MOST_LINES_ABOVE * 1.7 * em else 0.6
            setting = LegendSetting("above", n_cols, max(wrap, 4 * em), room - em)
            left = self._titles.left
            is_beside = bool(left.text) and left.ruler(scale).width(left.text) + across < room
            added = max(up - 2 * em, 0) if is_beside else up + em / 2
            forms.append(Form(setting, 0, added, across, 0, appeal * 0.9 ** len(forms)))
        if self._stays_above and forms[0].appeal == 1:
            return forms
        for k, wrap in enumerate(ruler.list_widths([*labels, self._title.text])):
            entries = Entries(labels, ruler, wrap)
            enough = min(math.ceil(entries.size(1)[1] / height) + 1, len(labels))
            for n_cols in sorted({1, max(enough - 2, 1), max(enough - 1, 1), enough}):
                title_wrap = max(entries.size(n_cols)[0] - em, wrap, 8 * em)
                across, up = with_title(entries.size(n_cols), title_wrap)
                setting = LegendSetting("right", n_cols, wrap, title_wrap)
                appeal = 0.85**k * 0.95 ** (n_cols - 1)
                forms.append(Form(setting, across + em + _BESIDE * width, 0, 0, up + em, appeal))
        return forms

    def take(self, setting: Any, scale: float) -> bool:
        if setting is None:
            return self._titles.make_way(0, 0)
        before, is_rescaled = self._setting, scale != self._scale
        self._setting, self._scale = setting, scale
        # A legend's columns and spacing are fixed when it is made.
        is_rebuilt = setting.n_cols != before.n_cols or is_rescaled
        if is_rebuilt:
            self._build([each.text for each in self._labels], self._title.text)
        elif setting.side != before.side:
            self._place()
        changes = [each.show(setting.wrap, 1.0) for each in self._labels]
        changes.append(self._title.show(setting.title_wrap, 1.0))
        if setting.side != "above":
            changes.append(self._titles.make_way(0, 0))
        if setting.side == before.side == "inside":
            return False
        return is_rebuilt or setting.side != before.side or any(changes)

    def settle(self, renderer: Any, is_first: bool) -> bool:
        if not self._is_ours:
            return False
        box = self._legend.get_window_extent(renderer)
        if not np.allclose(box.p0, self._box_at(self._corner, box, renderer).p0, atol=1):
            self._is_moved = True  # by `set_loc`, or by dragging
            self._legend.set_bbox_to_anchor(None)
            return True
        if self._setting.side == "above":
            width, height = box.size / renderer.points_to_pixels(1.0)
            is_beside = self._spot == "lower right"
            if is_beside != bool(self._titles.left.text):
                self._place()
            return self._titles.make_way(width if is_beside else math.inf, round(height) + 5)
        if self._setting.side == "right":
            return False
        ink, clearance = Ink(self.ax, renderer), renderer.points_to_pixels(_CLEARANCE)
        if (box.size + 4 * clearance < self.ax.bbox.size).all():
            for spot in self._spots:
                if not ink.touches(self._box_at(_SPOTS[spot], box, renderer).padded(clearance)):
                    if spot != self._spot:
                        self._place(spot)
                    return False
        self._is_crowded_out = True
        return True

    @property
    def _corner(self) -> str:
        return _SPOTS[self._spot]

    def _box_at(self, corner: str, box: Any, renderer: Any) -> Any:
        pad = renderer.points_to_pixels(_SPACING["borderaxespad"] * self._scale * self._size)
        return box.anchored(corner, container=self._anchor.padded(-pad))

    def _build(self, labels: list[str], title: str) -> None:
        size = self._scale * self._size
        # The labels are written afterwards, since a legend drops those that start with "_".
        self._legend = legend = self.ax.legend(
            self._handles,
            ["x"] * len(labels),
            ncols=self._setting.n_cols,
            fontsize=size,
            title=title,
            **({"title_fontsize": size} | _SPACING | self._options),
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
        legend.get_title().set_multialignment("center")
        self._labels = [Wording(text) for text in legend.get_texts()]
        self._title = Wording(legend.get_title())
        self._place()

    def _place(self, spot: str | None = None) -> None:
        side, anchor = self._setting.side, None
        if side == "right":
            spot, anchor = "upper left", (1 + _BESIDE, 1.0)
        elif side == "above" and self._titles.left.text:
            spot, anchor = "lower right", (1.0, 1.0)
        elif side == "above":
            spot, anchor = "lower center", (0.5, 1.0)
        self._spot = spot or self._spots[0]
        self._legend.set_loc(self._spot)
        self._legend.set_bbox_to_anchor(anchor)
        self._legend.set_in_layout(side != "inside")
        self._anchor = self._legend.get_bbox_to_anchor()


def figure_legend(figure: Any, entries: dict[Any, str], title: str | None = None) -> None:
    """Put a legend above the panels of a new figure, which grows for each line after the first."""
    ruler, (width, height) = ruler_for("small"), 72 * figure.get_size_inches()
    sizes = Entries(list(entries.values()), ruler, width)
    n_cols = sizes.columns_within(0.95 * width) if entries else 1
    title_ruler = ruler_for("medium")
    title = title_ruler.wrap(title or "", 0.93 * width)
    legend = figure.legend(
        list(entries),
        list(entries.values()),
        title=title,
        loc="outside upper center",
        ncols=n_cols,
        frameon=False,
        fontsize="small",
        **_SPACING,
    )
    legend.get_title().set_multialignment("center")
    n_lines = max(math.ceil(len(entries) / n_cols), 1)
    added = title_ruler.height(title) + (n_lines - 1) * 1.5 * ruler.size
    figure.set_size_inches(width / 72, (height + added) / 72)
