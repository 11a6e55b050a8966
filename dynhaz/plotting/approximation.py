"""Paths under the exact likelihood, over those of the fit."""

from typing import Any, Self

import numpy as np

from dynhaz.inputs.labels import as_list
from dynhaz.inputs.target import first_few
from dynhaz.plotting.legends import figure_legend
from dynhaz.plotting.style import GREY, literal, make_room, panels
from dynhaz.plotting.time_axis import is_crowded, show_bins
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number


class ApproximationDisplay:
    """One panel for each term, of which the first is the baseline.

    ``fitted`` and ``corrected`` hold the estimate and the two limits: (3, n_bins, n_terms).

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes
    """

    def __init__(
        self,
        bin_edges: Floats,
        names: list[str],
        fitted: Floats,
        corrected: Floats,
        level: float,
        trusted: bool,
    ) -> None:
        self.bin_edges, self.names = bin_edges, names
        self.fitted, self.corrected = fitted, corrected
        self.level, self.trusted = level, trusted

    def plot(
        self, ax: Any = None, *, terms: Any = None, n_cols: int = 3, xlabel: str = "Time"
    ) -> Self:
        """Draw the panels, ``n_cols`` to a row."""
        check_number("n_cols", n_cols, 1, whole=True)
        chosen, edges = self._find(terms), self.bin_edges
        self.axes_ = panels(ax, len(chosen), n_cols)
        self.figure_ = self.axes_[0].figure
        for panel, j in zip(self.axes_, chosen, strict=True):
            self._draw_term(panel, j)
        for panel in self.axes_[::n_cols]:
            panel.set_ylabel("Coefficient")
        show_bins(self.axes_, edges, n_cols, xlabel, by_bin=is_crowded(edges))
        if ax is None:
            handles, labels = self.axes_[0].get_legend_handles_labels()
            figure_legend(self.figure_, dict(zip(handles, labels, strict=True)))
        make_room(self.axes_)
        return self

    def _find(self, terms: Any) -> list[int]:
        known = {n: j for j, n in enumerate(self.names) if not np.isnan(self.fitted[0, 0, j])}
        wanted = list(known) if terms is None else as_list(terms)
        if not wanted or any(name not in known for name in wanted):
            raise ValueError(
                f"`terms` must name some of the estimated terms, {first_few(list(known))}, but is "
                f"{terms!r}."
            )
        return [known[name] for name in wanted]

    def _draw_term(self, ax: Any, j: int) -> None:
        # A coefficient holds over its whole bin, so the paths are drawn as steps.
        fitted, corrected = (
            np.column_stack([each[..., j], each[:, -1, j]])
            for each in (self.fitted, self.corrected)
        )
        edges, band = self.bin_edges, f"{100 * self.level:g}% band"
        name = "corrected" if self.trusted else "corrected (not trusted)"
        ax.step(edges, fitted[0], where="post", color="C0", label="fitted")
        shade = {"color": "C0", "alpha": 0.2, "linewidth": 0}
        ax.fill_between(edges, *fitted[1:], step="post", label=f"its {band}", **shade)
        ax.step(edges, corrected[0], where="post", color="C1", label=name)
        for limit, label in zip(corrected[1:], (f"its {band}", None), strict=True):
            ax.step(edges, limit, where="post", color="C1", linewidth=0.7, label=label)
        if j:
            ax.axhline(0.0, color=GREY, linewidth=0.7, zorder=0)
        ax.set_title(literal(self.names[j]) if j else "Baseline (average row)", fontsize="medium")
