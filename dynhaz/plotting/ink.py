"""What is drawn on a pair of axes, in pixels, so that a legend can keep off it."""

from typing import Any

import numpy as np

from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require


class Ink:
    """The lines, points, bands and texts of a pair of axes and of its twins."""

    def __init__(self, ax: Any, renderer: Any) -> None:
        # Strokes are segments, of shape (n, 2, 2), with how far their ink spreads.
        self._strokes: list[tuple[Floats, float]] = []
        self._areas: list[Any] = []
        self._boxes: list[Any] = []
        self._pixels = renderer.points_to_pixels(1.0)
        twins = [other for other in ax.figure.axes if other.bbox.bounds == ax.bbox.bounds]
        for each in twins or [ax]:
            for line in _visible(each.lines):
                self._add_line(line)
            for collection in _visible(each.collections):
                self._add_collection(collection)
            for patch in _visible(each.patches):
                self._add_path(patch.get_path(), patch.get_transform(), patch.get_fill())
            for other in _visible([*each.texts, *each.images, *each.child_axes]):
                self._boxes.append(other.get_window_extent(renderer))

    def touches(self, box: Any) -> bool:
        center = box.get_points().mean(axis=0)
        return (
            any(box.overlaps(other) for other in self._boxes)
            or any(_crosses(ends, box.padded(spread)) for ends, spread in self._strokes)
            or any(area.contains_point(center) for area in self._areas)
        )

    def _add_line(self, line: Any) -> None:
        if line.get_linestyle() != "None":
            self._add_path(line.get_path(), line.get_transform(), False)
        if line.get_marker() not in ("", " ", "None", "none", None):
            points = line.get_transform().transform(line.get_xydata())
            self._add_points(points, line.get_markersize())

    def _add_collection(self, collection: Any) -> None:
        kinds = require("matplotlib.collections", "Plotting")
        if isinstance(collection, kinds.PathCollection):
            offsets = np.ma.filled(collection.get_offsets(), np.nan)
            size = np.sqrt(collection.get_sizes().max(initial=0.0))
            self._add_points(collection.get_offset_transform().transform(offsets), size)
        elif isinstance(collection, kinds.LineCollection):
            bars = [np.vstack([p.vertices, [np.nan, np.nan]]) for p in collection.get_paths()]
            if bars:
                self._add_polyline(collection.get_transform().transform(np.vstack(bars)))
        else:
            for path in collection.get_paths():
                self._add_path(path, collection.get_transform(), True)

    def _add_path(self, path: Any, transform: Any, is_filled: bool) -> None:
        if len(path.vertices):
            path = transform.transform_path(path)
            self._add_polyline(path.vertices)
            if is_filled:
                self._areas.append(path)

    def _add_polyline(self, points: Floats) -> None:
        self._strokes.append((np.stack([points[:-1], points[1:]], axis=1), self._pixels))

    def _add_points(self, points: Floats, size: float) -> None:
        self._strokes.append((np.stack([points, points], axis=1), self._pixels * size / 2))


def _visible(artists: Any) -> list[Any]:
    return [artist for artist in artists if artist.get_visible()]


def _crosses(segments: Floats, box: Any) -> bool:
    """Say if any segment meets a box: it is within reach, and has corners on both sides."""
    start, end = segments[:, 0], segments[:, 1]
    is_near = ((np.minimum(start, end) <= box.max) & (np.maximum(start, end) >= box.min)).all(
        axis=1
    )
    is_near &= np.isfinite(segments).all(axis=(1, 2))
    step, corners = (end - start)[is_near, None], box.corners() - start[is_near, None]
    sides = step[..., 0] * corners[..., 1] - step[..., 1] * corners[..., 0]
    return bool(((sides.min(axis=1) <= 0) & (sides.max(axis=1) >= 0)).any())
