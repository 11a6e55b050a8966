"""Constant effects, as a forest plot."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dynhaz.base.wrappers import capabilities
from dynhaz.inputs.labels import label_text
from dynhaz.interface.models import Model
from dynhaz.plotting.forest_rows import Row, term_rows
from dynhaz.plotting.forest_table import ForestBars, ForestTable
from dynhaz.plotting.style import GREY, literal, make_room, one_axes, panel_layout, ratio_axis
from dynhaz.support.arrays import Floats

_MOST_ROWS = 200
# An interval whose limits differ by more, as under separation, does not set the axis.
_WIDEST = 1e3


class ForestDisplay:
    """A row for each effect: its ratio and interval on a log axis, and the numbers beside.

    Parameters
    ----------
    labels : list of str
    estimate, lower, upper : ndarray of shape (n_rows,)
        Ratios; NaN where a row has none. A reference level has an estimate and no limits.
    notes : list of str, optional
        What to print in place of a row's numbers. A row with neither is a heading.
    depths : list of int, optional
        How far each label is indented.
    ratio_label : str, default="Hazard ratio"
    level : float, default=0.95

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(
        self,
        *,
        labels: Sequence[str],
        estimate: Floats,
        lower: Floats,
        upper: Floats,
        notes: Sequence[str] | None = None,
        depths: Sequence[int] | None = None,
        ratio_label: str = "Hazard ratio",
        level: float = 0.95,
    ) -> None:
        self.labels, self.ratio_label, self.level = labels, ratio_label, level
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.notes = [""] * len(labels) if notes is None else notes
        self.depths = [0] * len(labels) if depths is None else depths

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        terms: Sequence[str | int] | str | None = None,
        *,
        level: float = 0.95,
        cause: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the effects of a fitted model whose coefficients are constant over time.

        A spline gets one row, with the Wald test that it has no effect; `EffectDisplay` draws it.
        A term that is also in an interaction is marked: its ratio holds where the other is 0, or
        at its reference level.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        terms : list of str or int, optional
            Columns of X, terms or names of coefficients, in the order to draw. The default is all.
        level : float, default=0.95
        cause : label, optional
            For `CauseSpecific`. The default is all causes, one below the other.
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        model = capabilities(estimator)
        fits, rows = model.by_cause(cause), []
        for label, fit in fits.items() or [(None, model)]:
            if fits:
                rows.append(Row(f"Cause: {label_text(label)}", 0))
            rows += term_rows(fit.effects, terms, level, depth=int(bool(fits)))
        if not rows:
            raise ValueError("There are no coefficients to draw.")
        if len(rows) > _MOST_ROWS:
            raise ValueError(
                f"The plot would have {len(rows):,} rows, and the limit is {_MOST_ROWS}. "
                "Choose some with `terms`."
            )
        labels, depths, notes, *values = zip(*rows, strict=True)
        estimate, lower, upper = np.array(values)
        ratio_label, causes = fit.effects.ratio_label, model.causes
        if causes.labels is not None and not causes.is_complete:
            ratio_label += f"\nfor cause {label_text(tuple(causes.labels.tolist()))}"
        return cls(
            labels=list(labels),
            estimate=estimate,
            lower=lower,
            upper=upper,
            notes=list(notes),
            depths=list(depths),
            ratio_label=ratio_label,
            level=level,
        ).plot(ax, **options)

    def plot(
        self, ax: Any = None, *, color: Any = "C0", xlim: tuple[float, float] | None = None
    ) -> Self:
        """Draw the rows. An interval that runs past ``xlim`` ends in an arrowhead."""
        low, high = self._limits() if xlim is None else xlim
        if not 0 < low < high:
            raise ValueError(f"`xlim` must be two increasing positive ratios, but is {xlim!r}.")
        n_rows = len(self.labels)
        self.ax_ = ax = one_axes(ax, (4.0, 0.9 + 0.26 * n_rows))
        self.figure_, panel = ax.figure, panel_layout(ax)
        ax.set(xlim=(low, high), ylim=(n_rows - 0.4, -0.6), yticks=[])
        ratio_axis(ax.xaxis)
        ax.axvline(1, color=GREY, linewidth=0.7, zorder=0)
        panel.put(ForestBars(ax, self.lower, self.upper, color))
        place, is_reference = np.arange(n_rows), np.isnan(self.lower)
        is_known = ~np.isnan(self.estimate)
        for rows, face in ((is_known & ~is_reference, color), (is_known & is_reference, "white")):
            ax.plot(self.estimate[rows], place[rows], "s", color=color, mfc=face, markersize=5)
        ax.set_xlabel(literal(self.ratio_label))
        ax.spines["left"].set_visible(False)
        panel.put(self._table())
        make_room(ax)
        return self

    def _limits(self) -> tuple[float, float]:
        usable = self.upper < _WIDEST * self.lower
        shown = np.r_[self.lower[usable], self.upper[usable]] if usable.any() else self.estimate
        ends = np.log(np.r_[1.0, shown[np.isfinite(shown)]])
        margin = 0.06 * np.ptp(ends) or 1.0
        return float(np.exp(ends.min() - margin)), float(np.exp(ends.max() + margin))

    def _table(self) -> ForestTable:
        rows = zip(self.estimate, self.lower, self.upper, strict=True)
        numbers = ("" if np.isnan(row[0]) else _numbers(*row) for row in rows)
        return ForestTable(
            self.ax_,
            labels=[literal(label) for label in self.labels],
            depths=self.depths,
            cells=[literal(note) or own for note, own in zip(self.notes, numbers, strict=True)],
            is_note=[bool(note) for note in self.notes],
            header=literal(f"{self.ratio_label} ({100 * self.level:g}% CI)"),
        )


def _numbers(estimate: float, lower: float, upper: float) -> str:
    """Write two decimals, or as many as it takes to tell the limits apart."""
    if np.isnan(upper - lower):
        return f"{estimate:.3g}"
    decimals = int(np.clip(np.ceil(-np.log10(max((upper - lower) / 3, 1e-12))), 2, 12))

    def written(value: float) -> str:
        if not 1e-99 < value < 1e99:
            return "0" if value < 1 else "inf"
        return f"{value:.{decimals}f}" if 0.01 <= value < 1e4 else f"{value:.2g}"

    return f"{written(estimate)} ({written(lower)} to {written(upper)})"
