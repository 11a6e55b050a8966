"""Keeps the text of a figure in order, each time that it is drawn.

A figure of ours grows when a display is plotted. The rest waits until matplotlib draws, when the
limits and the true size of the axes are known. Import this module only once matplotlib is needed.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.layout_engine import ConstrainedLayoutEngine, PlaceHolderLayoutEngine

from dynhaz.plotting.margins import Margins, cell, neighbours
from dynhaz.plotting.room import (
    MARGINS,
    Arrangement,
    Trim,
    axes_points,
    with_more_room,
    within_room,
)
from dynhaz.plotting.ticks import TickLabels
from dynhaz.plotting.titles import Titles
from dynhaz.support.arrays import Floats

_MOST_PASSES = 8
_LEAST_SIDE, _LARGEST_FIGURE = 20.0, 120 * 72.0  # points
# The margins are a guess, so text gets a little more room than it asks for.
_SPARE = 1.04


class PanelLayout:
    """A pair of axes, and the text around it."""

    def __init__(self, ax: Any) -> None:
        self.ax, self.titles = ax, Titles(ax)
        self.trims: list[Trim] = [TickLabels(ax.xaxis), TickLabels(ax.yaxis), self.titles]
        # For the axes and the trims together, in a figure that grew to give it.
        self.room: Floats | None = None
        self.plain = np.zeros(2)  # the size of the axes before it grew
        self._found = Arrangement()
        # The room that there turned out to be, if that was less than the guess and too little.
        self.true_room: Floats | None = None

    @property
    def is_live(self) -> bool:
        """False once the axes are removed, or cleared, which gives them a new title."""
        return self.ax.figure is not None and self.ax.title is self.titles.center.artist

    @property
    def is_square(self) -> bool:
        return self.ax.get_box_aspect() == 1 or self.ax.get_aspect() == 1

    def find(self, kind: type) -> Any:
        return next((trim for trim in self.trims if isinstance(trim, kind)), None)

    def put(self, trim: Trim) -> None:
        """Add a trim, in place of any other of its kind."""
        others = [each for each in self.trims if type(each) is not type(trim)]
        self.trims = sorted([*others, trim], key=lambda each: each.rank)

    def wanted(self) -> Arrangement:
        return with_more_room(self.trims, self.plain[0], self.plain[1], self.is_square)

    def arrange(self, room: Floats) -> bool:
        if self.true_room is not None:
            room = np.minimum(room, self.true_room)
        # Where the figure grew, it was for one arrangement, which holds as long as it fits.
        found = self.wanted() if room is self.room else None
        if found is None or (np.array(found.size) > room + 0.01).any():
            found = within_room(self.trims, room[0], room[1], self.is_square)
        self._found, forms = found, zip(self.trims, found.forms, strict=True)
        changes = [trim.take(form.setting, found.scale) for trim, form in forms]
        return any(changes)

    def settle(self, renderer: Any, is_first: bool) -> bool:
        self.ax.apply_aspect()
        changes = [trim.settle(renderer, is_first) for trim in self.trims]
        return self._has_fallen_short() or any(changes)

    def _has_fallen_short(self) -> bool:
        """Note the true room if the axes are too small for their text, and say if that is news."""
        size, found = np.array(axes_points(self.ax)), self._found
        needs = np.max([(form.least_width, form.least_height) for form in found.forms], axis=0)
        before = np.full(2, np.inf) if self.true_room is None else self.true_room
        room = np.where(size < needs - 0.5, size + np.array([found.width, found.height]), np.inf)
        if not (room < before - 1).any():
            return False
        self.true_room = np.minimum(room, before)
        return True


class FigureLayout(Artist):
    """An artist without ink that is drawn first, and so can still move the others."""

    zorder = -1e9

    def __init__(self, figure: Any) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._root, self._margins = figure, Margins()
        self._panels: list[PanelLayout] = []
        # In points: the size before any growth, and that after.
        self._plain_size = self._grown_size = self._size()

    @classmethod
    def of(cls, figure: Any) -> "FigureLayout":
        root = figure.canvas.figure  # of a subfigure too
        found = next((each for each in root.artists if isinstance(each, cls)), None)
        return root.add_artist(cls(root)) if found is None else found

    def panel(self, ax: Any) -> PanelLayout:
        self._panels = [panel for panel in self._panels if panel.is_live]
        found = next((panel for panel in self._panels if panel.ax is ax), None)
        if found is None:
            self._panels.append(found := PanelLayout(ax))
        return found

    def make_room(self, axes: list[Any]) -> None:
        """Grow a figure of ours, and give the text of these axes a form that fits."""
        panels = [self.panel(ax) for ax in axes]
        if isinstance(self._root.get_layout_engine(), GrowingLayout):
            self._grow()
        self._arrange(panels)

    @property
    def _shown(self) -> list[PanelLayout]:
        return [each for each in self._panels if each.is_live and each.ax.get_visible()]

    def arrange(self) -> bool:
        """Give all text a form that fits the figure as it is now, and say if any changed."""
        return self._arrange(self._shown)

    def draw(self, renderer: Any) -> None:
        panels = self._shown
        if not panels or self._is_laid_out_for_saving():
            return
        engine: Any = self._root.get_layout_engine()
        has_engine = engine is not None and not isinstance(engine, PlaceHolderLayoutEngine)
        for panel in panels:
            panel.true_room = None
        is_stale = self._arrange(panels)
        for k in range(_MOST_PASSES):
            if is_stale and has_engine:
                engine.execute(self._root)
            # An engine too can leave text outside: by square axes, or by ticks that came later.
            self._margins.fit([panel.ax for panel in panels], renderer)
            changes = [panel.settle(renderer, k == 0) for panel in panels]
            if not any(changes) or k == _MOST_PASSES - 1:
                break
            self._arrange(panels)
            is_stale = True

    def _is_laid_out_for_saving(self) -> bool:
        """Say if this is the second pass of `savefig`, which may have cropped the figure."""
        root = self._root
        if not np.allclose(root.transFigure.transform([[0, 0], [1, 1]]), root.bbox.get_points()):
            return True
        engine = root.get_layout_engine()
        is_paused = isinstance(engine, PlaceHolderLayoutEngine) and not engine.adjust_compatible
        return is_paused and root.canvas.is_saving()

    def _size(self) -> Floats:
        return 72 * self._root.get_size_inches()

    def _arrange(self, panels: list[PanelLayout]) -> bool:
        changes = [panel.arrange(self._room(panel)) for panel in panels]
        return any(changes)

    def _room(self, panel: PanelLayout) -> Floats:
        """Return the points that a panel has for its axes and trims, apart from the margins."""
        if panel.room is not None and np.allclose(self._size(), self._grown_size):
            return panel.room
        ax = panel.ax
        if ax.get_axes_locator() is not None:  # an inset
            return np.array(axes_points(ax))
        others = [self._place(other) for other in neighbours(ax)]
        room = cell(self._place(ax), others, ax.figure.bbox.get_points())
        return np.maximum((room[1] - room[0]) * 72 / ax.figure.dpi - _margins(ax), _LEAST_SIDE)

    def _place(self, ax: Any) -> Floats:
        """Return where axes lie before any text has moved them."""
        engine, spec = self._root.get_layout_engine(), ax.get_subplotspec()
        if spec is None or engine is None or isinstance(engine, PlaceHolderLayoutEngine):
            return self._margins.home(ax)
        return ax.figure.transSubfigure.transform(spec.get_position(ax.figure).get_points())

    def _grow(self) -> None:
        if not np.allclose(self._size(), self._grown_size):
            if not np.allclose(self._plain_size, self._grown_size):
                return  # the user has chosen a size
            self._plain_size = self._grown_size = self._size()
        specs = [panel.ax.get_subplotspec() for panel in self._panels]
        if any(
            spec is None or spec.get_gridspec() is not specs[0].get_gridspec() for spec in specs
        ):
            return
        counts = np.array(specs[0].get_gridspec().get_geometry()[::-1])
        # Each column is as wide as its widest trims, and each row as high as its highest.
        columns, rows, larger = np.zeros(counts[0]), np.zeros(counts[1]), np.zeros(2)
        for panel, spec in zip(self._panels, specs, strict=True):
            share = _share_of_grid(spec)
            plain = np.maximum(share * self._plain_size - _margins(panel.ax), _LEAST_SIDE)
            panel.plain = plain = np.full(2, plain.min()) if panel.is_square else plain
            found = panel.wanted()
            least = np.array([found.least_width, found.least_height])
            least = np.where(least > plain, _SPARE * least, plain)
            panel.room = least + np.array([found.width, found.height])
            larger = np.maximum(larger, (least - plain) / share)
            j, i = spec.colspan.start, spec.rowspan.start
            columns[j], rows[i] = max(columns[j], found.width), max(rows[i], found.height)
        size = self._plain_size + larger + [columns.sum(), rows.sum()]
        if (size > _LARGEST_FIGURE).any():
            size = np.minimum(size, np.maximum(self._plain_size, _LARGEST_FIGURE))
            for panel in self._panels:
                panel.room = None
        if not np.allclose(size, self._grown_size):
            self._root.set_size_inches(size / 72)
        self._grown_size = size


class GrowingLayout(ConstrainedLayoutEngine):
    """The engine of our own figures, which are the only ones that may grow."""

    def execute(self, fig: Any) -> Any:
        # Text that was arranged for a larger figure would leave the axes no room.
        FigureLayout.of(fig).arrange()
        return super().execute(fig)


def _share_of_grid(spec: Any) -> Floats:
    grid = spec.get_gridspec()
    widths, heights = np.array(grid.get_width_ratios()), np.array(grid.get_height_ratios())
    across, up = widths[spec.colspan].sum(), heights[spec.rowspan].sum()
    return np.array([across / widths.sum(), up / heights.sum()])


def _margins(ax: Any) -> Floats:
    has_title = any(ax.get_title(side) for side in ("left", "center", "right"))
    return np.array(MARGINS) + np.array([0, 16 if has_title else 0])
