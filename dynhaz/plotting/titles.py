"""Titles and axis labels that wrap to the size of their axes."""

import math
from typing import Any

from dynhaz.plotting.room import Form, Trim, axes_points
from dynhaz.plotting.wrapping import LINE, Wording
from dynhaz.support.extras import require

_GAP, _LONGEST_WORD = 8.0, 110.0  # points


class Titles(Trim):
    """The three titles of a pair of axes, and its two labels."""

    rank = 1

    def __init__(self, ax: Any) -> None:
        self.ax = ax
        text = require("matplotlib.text", "Plotting").Text
        found = [each for each in ax.get_children() if isinstance(each, text)]
        self.center, self.left, self.right = (Wording(e) for e in found if e not in ax.texts)
        self.xlabel, self.ylabel = Wording(ax.xaxis.label), Wording(ax.yaxis.label)
        self._scale, self._size = 1.0, (0.0, 0.0)
        self._taken: Any = None
        self._legend, self._lifts = (0.0, 0.0), (0.0, 0.0, 0.0)

    @property
    def _titles(self) -> tuple[Wording, ...]:
        return self.left, self.right, self.center

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        scale = math.sqrt(scale)  # these few words give way less than lists of names do

        def added(wording: Wording, length: float) -> float:
            if not wording.text:
                return 0.0
            ruler = wording.ruler(scale)
            return ruler.height(ruler.wrap(wording.text, length)) - LINE * wording.size

        above = max(added(title, width) for title in self._titles)
        beside, below = added(self.ylabel, height), added(self.xlabel, width)

        def word(wording: Wording) -> float:
            """Return the length of axes at which a text keeps its words whole."""
            longest = wording.ruler(scale).longest_word(wording.text) if wording.text else 0.0
            return min(longest, _LONGEST_WORD * scale)

        least = max(map(word, (*self._titles, self.xlabel))), word(self.ylabel)
        return [Form((width, height), max(beside, 0.0), above + max(below, 0.0), *least)]

    def take(self, setting: Any, scale: float) -> bool:
        # The true size, once known, is better than this guess at it.
        scale = math.sqrt(scale)
        taken = scale, *(each.text for each in (*self._titles, self.xlabel, self.ylabel))
        if taken == self._taken:
            return False
        self._taken, self._scale, self._size = taken, scale, setting
        return self._wrap()

    def settle(self, renderer: Any, is_first: bool) -> bool:
        width, height = axes_points(self.ax)
        if not is_first:  # lines only shorten, so that the layout comes to rest
            width, height = min(width, self._size[0]), min(height, self._size[1])
        self._size = width, height
        return self._wrap()

    def make_way(self, width: float, height: float) -> bool:
        """Keep clear of a legend of this size on top of the axes, at their right end."""
        self._legend = width, height
        return self._stack()

    def _wrap(self) -> bool:
        width, height = self._size
        changes = [each.show(width, self._scale) for each in (*self._titles, self.xlabel)]
        return any([*changes, self.ylabel.show(height, self._scale), self._stack()])

    def _stack(self) -> bool:
        """Raise each title above whatever it would run into."""
        length = self._size[0]
        width, height = self._legend
        placed, lifts = [(length - width, length, height)], []
        for title, share in zip(self._titles, (0.0, 1.0, 0.5), strict=True):
            lift = 0.0
            if shown := title.artist.get_text():
                ruler = title.ruler(self._scale)
                start = share * (length - ruler.width(shown))
                end = start + ruler.width(shown)
                lift = max(
                    [0.0, *(up for a, b, up in placed if a < end + _GAP and start < b + _GAP)]
                )
                placed.append((start, end, lift + ruler.height(shown) + 2))
            lifts.append(lift)
        if not any(lifts) and not any(self._lifts):
            return False
        # Setting a title resets all three transforms, so these are given anew each time.
        ax, offset = self.ax, require("matplotlib.transforms", "Plotting").offset_copy
        for title, lift in zip(self._titles, lifts, strict=True):
            usual = ax.transAxes + ax.titleOffsetTrans
            title.artist.set_transform(offset(usual, ax.figure, y=lift, units="points"))
        before, self._lifts = self._lifts, (lifts[0], lifts[1], lifts[2])
        return before != self._lifts
