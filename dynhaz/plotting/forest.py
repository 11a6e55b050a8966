"""Constant effects, as a forest plot."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dynhaz.base.wrappers import capabilities
from dynhaz.inputs.labels import label_text
from dynhaz.interface.models import Model
from dynhaz.plotting.forest_rows import Row, term_rows
from dynhaz.plotting.style import GREY, literal, one_axes, ratio_axis
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

_MOST_ROWS = 200
# An interval whose limits differ by more, as under separation, does not set the axis.
_WIDEST = 1e3
_INDENT, _GAP = 10, 8  # points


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
        n_rows, longest = len(self.labels), max(len(str(label)) for label in self.labels)
        self.ax_ = ax = one_axes(ax, (5.4 + 0.08 * longest, 0.9 + 0.26 * n_rows))
        self.figure_ = ax.figure
        place, is_reference = np.arange(n_rows), np.isnan(self.lower)
        ax.axvline(1, color=GREY, linewidth=0.7, zorder=0)
        ax.hlines(place, *np.clip([self.lower, self.upper], low, high), color=color, linewidth=1.3)
        inside = (low <= self.estimate) & (self.estimate <= high)
        for rows, face in ((inside & ~is_reference, color), (inside & is_reference, "white")):
            ax.plot(self.estimate[rows], place[rows], "s", color=color, mfc=face, markersize=5)
        for rows, edge, marker in ((self.lower < low, low, "<"), (self.upper > high, high, ">")):
            if rows.any():
                ends = np.full(rows.sum(), edge)
                ax.plot(ends, place[rows], marker, color=color, markersize=5, clip_on=False)
        ax.set(xlim=(low, high), ylim=(n_rows - 0.4, -0.6), yticks=[])
        ax.set_xlabel(literal(self.ratio_label))
        ax.spines["left"].set_visible(False)
        ratio_axis(ax.xaxis)
        self._write_table()
        return self

    def _limits(self) -> tuple[float, float]:
        usable = self.upper < _WIDEST * self.lower
        shown = np.r_[self.lower[usable], self.upper[usable]] if usable.any() else self.estimate
        ends = np.log(np.r_[1.0, shown[np.isfinite(shown)]])
        margin = 0.06 * np.ptp(ends) or 1.0
        return float(np.exp(ends.min() - margin)), float(np.exp(ends.max() + margin))

    def _write_table(self) -> None:
        def write(text: str, side: int, row: float, shift: float, **options: Any) -> Any:
            return self.ax_.annotate(
                literal(text),
                (side, row),
                (shift, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                va="center",
                annotation_clip=False,
                **options,
            )

        labels = []
        for k, (label, note) in enumerate(zip(self.labels, self.notes, strict=True)):
            is_heading = not note and np.isnan(self.estimate[k])
            labels.append(write(label, 0, k, 0, weight="bold" if is_heading else "normal"))
            if note:
                write(note, 1, k, _GAP, color=GREY)
            elif not is_heading:
                write(_numbers(self.estimate[k], self.lower[k], self.upper[k]), 1, k, _GAP)
        write(f"{self.ratio_label} ({100 * self.level:g}% CI)", 1, -1.1, _GAP, weight="bold")
        # Labels line up on the left, so the widest one sets where they all begin.
        indents = _INDENT * np.array(self.depths)
        width = (indents + [_width_in_points(label) for label in labels]).max()
        for label, indent in zip(labels, indents, strict=True):
            label.set_x(indent - width - _GAP)


def _width_in_points(text: Any) -> float:
    """Measure without a renderer, which not every backend has before it draws."""
    paths = require("matplotlib.textpath", "Plotting").text_to_path
    shown, font = text.get_text().replace(r"\$", "$"), text.get_fontproperties()
    return max(paths.get_text_width_height_descent(s, font, False)[0] for s in shown.split("\n"))


def _numbers(estimate: float, lower: float, upper: float) -> str:
    """Write two decimals, or as many as it takes to tell the limits apart."""
    decimals = int(np.clip(np.ceil(-np.log10(max((upper - lower) / 3, 1e-12))), 2, 12))

    def written(value: float) -> str:
        if not 1e-99 < value < 1e99:
            return "0" if value < 1 else "inf"
        return f"{value:.{decimals}f}" if 0.01 <= value < 1e4 else f"{value:.2g}"

    return f"{written(estimate)} ({written(lower)} to {written(upper)})"
