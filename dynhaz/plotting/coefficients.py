"""Coefficient paths with their bands."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dynhaz.base.wrappers import capabilities
from dynhaz.interface.models import Model
from dynhaz.plotting.legends import figure_legend
from dynhaz.plotting.ratios import as_ratio
from dynhaz.plotting.style import GREY, NONE_AT_RISK, literal, make_room, panels, ratio_axis
from dynhaz.plotting.time_axis import is_crowded, show_bins
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number

_MOST_IN_THREE_COLUMNS = 18


class CoefficientDisplay:
    """One panel for each coefficient: its path over time, and its band.

    Parameters
    ----------
    bin_edges : ndarray of shape (n_bins + 1,)
    estimate, lower, upper : ndarray of shape (n_bins, n_terms)
    names : list of str
    static : ndarray of shape (n_terms,), optional
        Constant estimates, drawn as dashed lines. NaN draws none.
    n_at_risk : ndarray of shape (n_bins,), optional
        Drawn in a last panel.
    band_label : str, default="band"
    ratio_labels : list of str, optional
        What the exponential of each term is, such as "Hazard ratio".
    at_risk_label : str, default="Rows at risk"
    baseline_label : str, default="intercept"
        The title of the term that is named "intercept".
    spans : ndarray of shape (n_terms, 2), optional
        From and until when the data bear on each path. It is faded at other times.
    note : str, optional
        Written above the panels.

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes
    """

    # For displays pickled without them.
    spans: Floats | None = None
    note: str | None = None

    def __init__(
        self,
        *,
        bin_edges: Floats,
        estimate: Floats,
        lower: Floats,
        upper: Floats,
        names: Sequence[str],
        static: Floats | None = None,
        n_at_risk: Any = None,
        band_label: str = "band",
        ratio_labels: Sequence[str] | None = None,
        at_risk_label: str = "Rows at risk",
        baseline_label: str = "intercept",
        spans: Floats | None = None,
        note: str | None = None,
    ) -> None:
        self.spans, self.note = spans, note
        self.bin_edges, self.names = bin_edges, names
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.static, self.n_at_risk, self.band_label = static, n_at_risk, band_label
        self.ratio_labels, self.at_risk_label = ratio_labels, at_risk_label
        self.baseline_label = baseline_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        terms: Sequence[str | int] | str | None = None,
        *,
        scale: str = "log",
        level: float = 0.95,
        simultaneous: bool = False,
        show_static: bool = False,
        show_at_risk: bool = False,
        feature_names: Sequence[str] | None = None,
        ax: Any = None,
        cause: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the coefficients of a fitted `DynamicHazard`, or of a pipeline that ends in one.

        For `HazardGAM`, a panel compares the two values of a number that its summary does, or a
        level with the first, apart from any interactions. A path is faded at times when no one
        with one of those values was at risk.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        terms : list of str or int, optional
            Names or positions in ``term_names_``; a factor's name, for all its levels; and
            "intercept", which is drawn as the baseline of an average row. The default is all, or
            for `HazardGAM` the most important that fit in 20 panels.
        scale : {"log", "ratio"}, default="log"
            Coefficients, or their exponentials: hazard ratios, or odds ratios for the logit link.
        level : float, default=0.95
        simultaneous : bool, default=False
            Whether the band holds the whole path, rather than each bin by itself.
        show_static : bool, default=False
            Whether to add each overall effect of the model's ``summary()``: the constant effect
            under a baseline that moves, as in a Cox model.
        show_at_risk : bool, default=False
            Whether to add a panel with the number at risk in each bin: of subjects if y named
            them, and otherwise of rows.
        feature_names : list of str, optional
            Names for the columns, in place of those seen in ``fit``.
        ax : Axes or array of Axes, optional
            One for each panel, or one whose place is divided among them.
        cause : label, optional
            Needed for `CauseSpecific`.
        **options
            Passed to `plot`. A new figure of over 18 panels gets a larger ``n_cols`` by default.
        """
        model = capabilities(estimator).of_cause(cause)
        names = None if feature_names is None else list(feature_names)
        paths = model.effects.over_time(terms, level, simultaneous=simultaneous, names=names)
        if show_at_risk and paths.n_at_risk is None:
            raise ValueError(
                f"{model.name} keeps no numbers at risk: `show_at_risk` is for DynamicHazard only."
            )
        baseline, ratio = paths.baseline_label, model.effects.ratio_label
        labels = [baseline if name == "intercept" else ratio for name in paths.names]
        return cls(
            bin_edges=paths.bin_edges,
            estimate=paths.estimate,
            lower=paths.lower,
            upper=paths.upper,
            names=paths.names,
            static=paths.static if show_static else None,
            n_at_risk=paths.n_at_risk if show_at_risk else None,
            band_label=f"{100 * level:g}% {'simultaneous ' * simultaneous}band",
            ratio_labels=labels if baseline else None,
            at_risk_label=paths.at_risk_label,
            baseline_label="Baseline (average row)",
            spans=paths.spans,
            note=paths.note,
        ).plot(ax, scale=scale, **(_grid(ax, len(labels)) | options))

    def plot(
        self,
        ax: Any = None,
        *,
        scale: str = "log",
        n_cols: int = 3,
        xlabel: str = "Time",
        color: Any = "C0",
        time_scale: str = "auto",
    ) -> Self:
        """Draw the panels, ``n_cols`` to a row.

        ``time_scale`` is "linear", or "bins" to give each bin the same room. "auto" takes the
        second if most bins would otherwise be too narrow to see.
        """
        check_choice("time_scale", time_scale, ("auto", "linear", "bins"))
        by_bin = time_scale == "bins" or (time_scale == "auto" and is_crowded(self.bin_edges))
        check_choice("scale", scale, ("log", "ratio"))
        check_number("n_cols", n_cols, 1, whole=True)
        self.axes_ = panels(ax, len(self.names) + (self.n_at_risk is not None), n_cols)
        self.figure_ = self.axes_[0].figure
        labels = self._axis_labels(scale)
        for j, name in enumerate(self.names):
            self._draw_term(self.axes_[j], j, scale, color)
            title = self.baseline_label if name == "intercept" else name
            self.axes_[j].set_title(literal(title), fontsize="medium")
            if j % n_cols == 0 or labels[j] != labels[j - 1]:
                self.axes_[j].set_ylabel(labels[j])
        if self.n_at_risk is not None:
            self.axes_[-1].stairs(self.n_at_risk, self.bin_edges, fill=True, color="0.75")
            self.axes_[-1].set_title(self.at_risk_label, fontsize="medium")
        show_bins(self.axes_, self.bin_edges, n_cols, xlabel, by_bin=by_bin)
        if ax is None:
            # The baseline has no constant effect, so the first panel may lack an entry.
            found = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in self.axes_)
            entries = {label: handle for each in found for handle, label in each}
            figure_legend(self.figure_, {h: label for label, h in entries.items()}, self.note)
        make_room(self.axes_)
        return self

    def _axis_labels(self, scale: str) -> list[str]:
        if self.ratio_labels is None:
            return ["Coefficient" if scale == "log" else "exp(coefficient)"] * len(self.names)
        return [f"Log {text.lower()}" if scale == "log" else text for text in self.ratio_labels]

    def _draw_term(self, ax: Any, j: int, scale: str, color: Any) -> None:
        if np.isnan(self.estimate[:, j]).all():
            ax.text(0.5, 0.5, "not estimated", ha="center", transform=ax.transAxes)
            ax.set_yticks([])
            return

        def shown(values: Any) -> Any:
            return as_ratio(values) if scale == "ratio" else values

        def draw(since: float, until: float, alpha: float, band: str | None, **line: Any) -> None:
            # A coefficient holds over its whole bin, so the path is drawn as steps.
            times = np.r_[since, edges[(since < edges) & (edges < until)], until]
            bins = np.searchsorted(edges, times[:-1], side="right") - 1
            path, lower, upper = (
                shown(values[np.append(bins, bins[-1]), j])
                for values in (self.estimate, self.lower, self.upper)
            )
            ax.plot(times, path, drawstyle="steps-post", color=color, **line)
            ax.fill_between(
                times, lower, upper, step="post", color=color, alpha=alpha, linewidth=0, label=band
            )

        edges = np.asarray(self.bin_edges)
        first, last = edges[[0, -1]]
        since, until = (first, last) if self.spans is None else np.clip(self.spans[j], first, last)
        if since < until:
            draw(since, until, 0.2, self.band_label, label="estimate")
        for ends in [(first, since), (until, last)] if since < until else [(first, last)]:
            if ends[0] < ends[1]:
                draw(ends[0], ends[1], 0.06, None, linestyle=":", label=NONE_AT_RISK)
        if self.static is not None and not np.isnan(self.static[j]):
            ax.axhline(
                shown(self.static[j]),
                color="C1",
                linestyle="--",
                linewidth=1.2,
                label="constant effect",
            )
        if self.names[j] != "intercept":
            ax.axhline(shown(0.0), color=GREY, linewidth=0.7, zorder=0)
        if scale == "ratio":
            ratio_axis(ax.yaxis)


def _grid(ax: Any, n_panels: int) -> dict[str, Any]:
    """Return the option that keeps a new figure of many panels about square."""
    if ax is not None or n_panels <= _MOST_IN_THREE_COLUMNS:
        return {}
    return {"n_cols": math.ceil(math.sqrt(0.7 * n_panels))}
