"""The effects of a factor's levels, side by side when several share the axes."""

from typing import Any

import numpy as np

from dynhaz.plotting.room import Form, Trim
from dynhaz.plotting.style import GREY
from dynhaz.plotting.ticks import in_view

# As shares of the distance between levels: from one effect to the next, and from first to last.
_STEP, _WIDEST = 0.1, 0.7
_POINTS_PER_MARK, _MOST_POINTS = 6.0, 700.0


class LevelMarks(Trim):
    """The points and bars of each effect, and the notes on levels that have none."""

    def __init__(self, ax: Any) -> None:
        self.ax = ax
        self._effects: list[list[Any]] = []
        self._shifts: list[float] = []
        self._notes: dict[int, Any] = {}

    def add(self, drawn: list[Any], not_estimable: Any) -> float:
        """Move an effect from the whole numbers to beside the others, and return how far."""
        self._effects.append(drawn)
        step = min(_STEP, _WIDEST / max(len(self._effects) - 1, 1))
        before, self._shifts = [*self._shifts, 0.0], [k * step for k in range(len(self._effects))]
        for artists, old, new in zip(self._effects, before, self._shifts, strict=True):
            for artist in artists if new != old else ():
                _shift(artist, new - old)
        style = {"color": GREY, "rotation": 90, "ha": "center", "va": "center", "clip_on": True}
        for level in set(not_estimable.tolist()) - set(self._notes):
            place = level + self._shifts[-1], 0.5
            self._notes[level] = self.ax.text(
                *place, "not estimable", transform=self.ax.get_xaxis_transform(), **style
            )
        return self._shifts[-1]

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        """Ask for the width at which the marks of several effects stand apart, or do without."""
        if len(self._shifts) < 2:
            return [Form(None)]
        wanted = _POINTS_PER_MARK * np.ptp(self.ax.get_xlim()) / self._shifts[1]
        return [Form(None, least_width=min(wanted, _MOST_POINTS)), Form(None, appeal=0.6)]

    def settle(self, renderer: Any, is_first: bool) -> bool:
        for note in self._notes.values():
            note.set_visible(bool(in_view(self.ax.xaxis, note.get_position()[0])))
        return False


def _shift(artist: Any, distance: float) -> None:
    if hasattr(artist, "set_xdata"):
        artist.set_xdata(artist.get_xdata() + distance)
    else:
        step = np.array([distance, 0])
        artist.set_segments([path.vertices + step for path in artist.get_paths()])
