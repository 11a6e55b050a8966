"""Room for text around axes where no layout engine has made it. Boxes are in pixels."""

from typing import Any

import numpy as np

from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

_PAD, _SLIGHT = 3.0, 25.0  # points
# Of the gap between two axes, the share of that on the left and of that below.
_SHARES_OF_GAP = 0.15, 0.35
_LEAST_SIDE, _MOST_PASSES = 0.15, 4


def cell(box: Floats, others: list[Floats], bounds: Floats, walls: Any = ()) -> Floats:
    """Return the room around a box: part of the way to other boxes, and all the way to walls."""
    room = bounds.copy()
    for k, share in enumerate(_SHARES_OF_GAP):
        limits = [(other, share, share) for other in others] + [(wall, 0, 1) for wall in walls]
        for other, before, after in limits:
            if other[1, 1 - k] <= box[0, 1 - k] or other[0, 1 - k] >= box[1, 1 - k]:
                continue
            if other[1, k] <= box[0, k] + 0.5:
                room[0, k] = max(room[0, k], other[1, k] + before * (box[0, k] - other[1, k]))
            elif other[0, k] >= box[1, k] - 0.5:
                room[1, k] = min(room[1, k], box[1, k] + after * (other[0, k] - box[1, k]))
    return room


def neighbours(ax: Any) -> list[Any]:
    """Return the axes that show in the same figure or subfigure."""
    return [
        other
        for other in ax.figure.axes
        if other.figure is ax.figure and other.get_visible() and (other.axison or other.has_data())
    ]


class Margins:
    """Shrinks axes until their text is inside the figure and clear of the neighbours'."""

    def __init__(self) -> None:
        # Where the user had each, and where it was then put, as shares of the figure.
        self._moved: dict[Any, tuple[Any, Any]] = {}

    def home(self, ax: Any) -> Floats:
        """Return the box that the axes would have if left alone."""
        return ax.figure.transSubfigure.transform(self._home(ax).get_points())

    def _home(self, ax: Any) -> Any:
        now = ax.get_position(original=True)
        home, put = self._moved.get(ax, (now, now))
        return home if np.allclose(put.get_points(), now.get_points()) else now

    def fit(self, axes: list[Any], renderer: Any) -> None:
        for ax in self._moved:
            if ax.figure is not None:
                _move(ax, self._home(ax))
        self._moved = {}
        for figure in dict.fromkeys(ax.figure for ax in axes):
            self._fit([ax for ax in axes if ax.figure is figure], renderer)

    def _fit(self, axes: list[Any], renderer: Any) -> None:
        figure, shown = axes[0].figure, neighbours(axes[0])
        # Axes that share an axis with ours move too, to stay in line.
        own = [a for a in shown if a.get_axes_locator() is None and any(_tied(a, b) for b in axes)]
        outer = {ax: _outer(ax, renderer) for ax in shown}
        homes, bounds = {ax: self.home(ax) for ax in shown}, figure.bbox.get_points()
        notes = [each for each in (*figure.texts, *figure.legends) if each.get_visible()]
        walls = [each.get_window_extent(renderer).get_points() for each in notes]

        def is_clear(ax: Any) -> bool:
            apart = [outer[other] for other in shown if not _overlap(homes[other], homes[ax])]
            apart += [wall for wall in walls if not _overlap(wall, homes[ax])]
            is_inside = (bounds[0] <= outer[ax][0]).all() and (outer[ax][1] <= bounds[1]).all()
            return is_inside and not any(_overlap(outer[ax], other) for other in apart)

        crowded = [ax for ax in own if not is_clear(ax)]
        if not crowded:
            return
        pad = renderer.points_to_pixels(_PAD) * np.array([[1], [-1]])
        rooms, slight = {}, renderer.points_to_pixels(_SLIGHT)
        for ax in crowded:
            # The text of a neighbour that stays is a wall, unless it reaches into these axes.
            fixed = [o for o in shown if o not in crowded and not _overlap(outer[o], homes[ax])]
            others = [homes[other] for other in shown if other not in fixed]
            rooms[ax] = cell(homes[ax], others, bounds, walls + [outer[o] for o in fixed]) + pad
        starts = {ax: ax.get_position(original=True) for ax in own}
        boxes = {ax: homes[ax].copy() for ax in own}
        for _ in range(_MOST_PASSES):  # ticks and a legend's overhang change with the size
            for ax in crowded:
                wanted = rooms[ax] - (outer[ax] - ax.bbox.get_points())
                for other in own:  # edges that were in line stay so, if that is needed or cheap
                    is_level = np.abs(homes[other] - homes[ax]) < 0.5
                    is_level &= _tied(ax, other) | (np.abs(wanted - homes[ax]) < slight)
                    low, high = np.where(is_level, wanted, boxes[other])
                    boxes[other][0] = np.maximum(boxes[other][0], low)
                    boxes[other][1] = np.minimum(boxes[other][1], high)
            for ax in own:
                _move(ax, _as_position(ax, boxes[ax], homes[ax]))
            outer |= {ax: _outer(ax, renderer) for ax in own}
            if all(map(is_clear, own)):
                break
        self._moved |= {ax: (starts[ax], ax.get_position(original=True)) for ax in own}


def _tied(ax: Any, other: Any) -> bool:
    shared = ax.get_shared_x_axes(), ax.get_shared_y_axes()
    return ax is other or any(each.joined(ax, other) for each in shared)


def _overlap(a: Floats, b: Floats) -> bool:
    return bool((np.maximum(a[0], b[0]) + 0.5 < np.minimum(a[1], b[1])).all())


def _outer(ax: Any, renderer: Any) -> Floats:
    # This leaves out the lengths of titles and labels, which wrap to the axes.
    return ax.get_tightbbox(renderer, for_layout_only=True).get_points()


def _as_position(ax: Any, box: Floats, home: Floats) -> Any:
    lack = np.maximum(_LEAST_SIDE * (home[1] - home[0]) - (box[1] - box[0]), 0)
    points = ax.figure.transSubfigure.inverted().transform(box + np.outer([-0.5, 0.5], lack))
    return require("matplotlib.transforms", "Plotting").Bbox(points)


def _move(ax: Any, position: Any) -> None:
    was_in_layout = ax.get_in_layout()
    ax.set_position(position)
    ax.set_in_layout(was_in_layout)  # so that the user's `tight_layout` still moves it
    ax.apply_aspect()
