"""Tick labels that keep clear of each other: names wrap or turn, and numbers thin out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dynhaz.plotting.room import Form, Trim
from dynhaz.plotting.wrapping import Ruler, ruler_for
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.extras import require

_GAP, _WORD_GAP = 2.0, 8.0  # points
# The room that the usual margins have for numbers on each axis.
_NUMBERS_WIDE, _NUMBERS_HIGH = 30.0, 12.0
_MOST_LEVEL_LINES = 5


def in_view(axis: Any, places: Any) -> Bools:
    low, high = sorted(axis.get_view_interval())
    leeway = 1e-10 * (high - low if axis.get_scale() != "log" else np.abs(places))
    return (low - leeway <= np.asarray(places)) & (np.asarray(places) <= high + leeway)


def shares_along(axis: Any, places: Any) -> Floats:
    """Return how far along an axis each place lies, from 0 to 1."""
    ends = np.r_[axis.get_view_interval(), places].astype(np.float64)
    scaled = axis.get_transform().transform(ends).ravel()
    return (scaled[2:] - scaled[0]) / (scaled[1] - scaled[0])


def least_length(shares: Floats, sizes: Any) -> float:
    """Return the length of an axis along which labels of these sizes clear their neighbours."""
    order, sizes = np.argsort(shares), np.asarray(sizes)
    needed = (sizes[order][1:] + sizes[order][:-1]) / 2
    return float(np.max(needed / np.maximum(np.diff(shares[order]), 1e-3), initial=0.0))


def least_stride(centers: Floats, sizes: Floats) -> int:
    """Return the least k for which every k-th label clears the next."""
    for k in range(1, len(centers)):
        if (np.abs(np.diff(centers[::k])) >= (sizes[::k][1:] + sizes[::k][:-1]) / 2).all():
            return k
    return max(len(centers), 1)


def wrappings(ruler: Ruler, names: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the different ways to wrap a list of names, widest first."""
    widths = ruler.list_widths(names)
    return list(dict.fromkeys(tuple(ruler.wrap(name, w) for name in names) for w in widths))


class TickLabels(Trim):
    """The labels of one axis. Names at fixed places are found when the axes are laid out."""

    def __init__(self, axis: Any) -> None:
        self.axis, self._is_x = axis, axis.axis_name == "x"
        self._formatter: Any = None
        self._names: list[str] = []
        self._hidden: list[Any] = []
        self._stride = 1
        self._taken: Any = None
        self._size = self._shown_size = self._angle = self._first_angle = 0.0

    def _read(self) -> None:
        """Take note of labels that the display or the user has set since the last look."""
        axis, formatter = self.axis, self.axis.get_major_formatter()
        ticker, label = require("matplotlib.ticker", "Plotting"), axis.get_major_ticks(1)[0].label1
        is_fixed = isinstance(axis.get_major_locator(), ticker.FixedLocator)
        if not is_fixed or not label.get_visible() or not len(places := axis.get_majorticklocs()):
            self._names, self._formatter = [], None
            return
        if label.get_fontsize() != self._shown_size:
            self._size = self._shown_size = label.get_fontsize()
        if formatter is not self._formatter or len(places) != len(self._names):
            is_given = isinstance(formatter, ticker.FuncFormatter | ticker.FixedFormatter)
            self._names = formatter.format_ticks(places) if is_given else []
            self._formatter, self._taken = formatter, None
        if label.get_rotation() != self._angle:
            self._angle = self._first_angle = label.get_rotation()

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        self._read()
        if not self._names or self._first_angle not in ((0, 90) if self._is_x else (0,)):
            return [Form(None)]
        ruler = ruler_for(self._size, scale=scale)
        seen = np.flatnonzero(in_view(self.axis, self.axis.get_majorticklocs()))
        if not len(seen):
            return [Form(None)]
        shares = shares_along(self.axis, self.axis.get_majorticklocs()[seen])
        forms = []
        if self._is_x and not self._first_angle:
            forms = self._level_forms(ruler, seen, shares, width)
        for k, names in enumerate(wrappings(ruler, self._names)):
            long = max(ruler.width(names[i]) for i in seen)
            sizes = np.array([ruler.height(names[i]) for i in seen])
            length = least_length(shares, sizes + _GAP * scale)
            if self._is_x:
                depth = max(long - _NUMBERS_HIGH, 0)
                forms.append(Form((names, 90), 0, depth, length, 0, 0.7 * 0.94**k))
            else:
                forms.append(Form((names, 0), max(long - _NUMBERS_WIDE, 0), 0, 0, length, 0.9**k))
        return forms

    def _level_forms(self, ruler: Ruler, seen: Any, shares: Floats, width: float) -> list[Form]:
        """Return forms in which the names along the x axis stay level, with their words whole."""
        gaps = np.diff(np.sort(shares))
        share = max(gaps.min(initial=1.0), 1e-3)
        word = max(ruler.longest_word(self._names[i]) for i in seen)
        forms = []
        for length in width * np.array([0.94, 0.7, 0.5, 1.25, 1.6]):
            names = tuple(ruler.wrap(name, share * length - _WORD_GAP) for name in self._names)
            depth = max(ruler.height(names[i]) for i in seen)
            if word <= share * length - _WORD_GAP and depth <= _MOST_LEVEL_LINES * ruler.height(
                "x"
            ):
                needed = (max(ruler.width(names[i]) for i in seen) + _WORD_GAP) / share
                forms.append(Form((names, 0), 0, max(depth - _NUMBERS_HIGH, 0), needed))
        return list(dict.fromkeys(forms))

    def take(self, setting: Any, scale: float) -> bool:
        if setting is None or (setting, scale) == self._taken:
            return False
        is_new = self._taken is None
        self._taken, (names, angle) = (setting, scale), setting
        if is_new and list(names) == self._names and (angle, scale) == (self._angle, 1):
            return False
        self._angle, self._shown_size = angle, scale * self._size
        self._formatter = require("matplotlib.ticker", "Plotting").FixedFormatter(names)
        self.axis.set_major_formatter(self._formatter)
        self.axis.set_tick_params(labelrotation=angle, labelsize=self._shown_size)
        for label in self.axis.get_majorticklabels():
            label.set_multialignment("right" if angle or not self._is_x else "center")
        return True

    def settle(self, renderer: Any, is_first: bool) -> bool:
        """Hide labels at even steps if they still collide, as on narrow axes."""
        before = self._hidden
        for label in before:
            label.set_visible(True)
        labels = self._labels_in_view()
        # The step only lengthens while a figure is drawn, so that the layout comes to rest.
        self._stride = max(self._least_stride(labels, renderer), 1 if is_first else self._stride)
        self._hidden = [label for k, label in enumerate(labels) if k % self._stride]
        for label in self._hidden:
            label.set_visible(False)
        return bool(set(before) - set(self._hidden))

    def _labels_in_view(self) -> list[Any]:
        axis = self.axis
        if not axis.get_majorticklabels():  # which also brings the ticks up to date
            return []
        places = axis.get_majorticklocs()
        ticks = zip(axis.get_major_ticks(len(places)), in_view(axis, places), strict=True)
        labels = [tick.label1 for tick, is_seen in ticks if is_seen and tick.label1.get_visible()]
        return [label for label in labels if label.get_text().strip()]

    def _least_stride(self, labels: list[Any], renderer: Any) -> int:
        if len(labels) < 2 or labels[0].get_rotation() % 90:
            return 1
        boxes = np.array([label.get_window_extent(renderer).get_points() for label in labels])
        ends = boxes[:, :, 0 if self._is_x else 1]
        is_in_a_line = self._is_x and not labels[0].get_rotation()
        gap = renderer.points_to_pixels(_GAP) if is_in_a_line else 0.0
        return least_stride(ends.mean(axis=1), np.ptp(ends, axis=1) + gap)
