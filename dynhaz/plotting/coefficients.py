"""Coefficient paths with their bands."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dynhaz.base.wrappers import final_feature_names, unwrap
from dynhaz.inputs.columns import find_column
from dynhaz.plotting.style import GREY, literal, panels, ratio_axis
from dynhaz.plotting.time_axis import is_crowded, spread_bins
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number


class CoefficientDisplay:
    """One panel for each coefficient: its path over time, and its band.

    Parameters
    ----------
    bin_edges : ndarray of shape (n_bins + 1,)
    estimate, lower, upper : ndarray of shape (n_bins, n_terms)
    names : list of str
    static : ndarray of shape (n_terms,), optional
        Constant estimates, drawn as dashed lines.
    n_at_risk : ndarray of shape (n_bins,), optional
        Drawn in a last panel.
    band_label : str, default="band"

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes
    """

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
    ) -> None:
        self.bin_edges, self.names = bin_edges, names
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.static, self.n_at_risk, self.band_label = static, n_at_risk, band_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        terms: Sequence[str | int] | str | None = None,
        *,
        scale: str = "log",
        level: float = 0.95,
        simultaneous: bool = False,
        show_static: bool = False,
        show_at_risk: bool = False,
        feature_names: Sequence[str] | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the coefficients of a fitted `DynamicHazard`, or of a pipeline that ends in one.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        terms : list of str or int, optional
            Column names or positions, and "intercept". The default is all.
        scale : {"log", "ratio"}, default="log"
            Coefficients, or their exponentials: hazard ratios, or odds ratios for the logit link.
        level : float, default=0.95
        simultaneous : bool, default=False
            Whether the band holds the whole path, rather than each bin by itself.
        show_static : bool, default=False
            Whether to add the estimate of a model in which nothing changes over time.
        show_at_risk : bool, default=False
            Whether to add a panel with the number of rows at risk.
        feature_names : list of str, optional
            Names for the columns, in place of those seen in ``fit``.
        ax : Axes or array of Axes, optional
            One for each panel, or one whose place is divided among them.
        **options
            Passed to `plot`.
        """
        model = unwrap(estimator)[0]
        if not hasattr(model, "bands"):
            raise ValueError(
                f"{type(model).__name__} has no coefficient paths to draw; see its summary()."
            )
        lower, upper = model.bands(level, simultaneous=simultaneous)
        names = final_feature_names(estimator) if feature_names is None else list(feature_names)
        if len(names) != model.coef_.shape[1]:
            raise ValueError(f"`feature_names` must hold {model.coef_.shape[1]} names.")
        index = list(range(1 + len(names)))
        if terms is not None:
            wanted = [terms] if isinstance(terms, str) else terms
            index = [0 if t == "intercept" else 1 + find_column(t, names, "terms") for t in wanted]
        static = model.static_coefficients()
        return cls(
            bin_edges=model.bin_edges_,
            estimate=np.column_stack([model.intercept_, model.coef_])[:, index],
            lower=lower[:, index],
            upper=upper[:, index],
            names=[["intercept", *names][j] for j in index],
            static=np.append(static.intercept, static.coef)[index] if show_static else None,
            n_at_risk=model.n_at_risk_ if show_at_risk else None,
            band_label=f"{100 * level:g}% {'simultaneous ' * simultaneous}band",
        ).plot(ax, scale=scale, **options)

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
        for j, name in enumerate(self.names):
            self._draw_term(self.axes_[j], j, scale, color)
            self.axes_[j].set_title(literal(name), fontsize="medium")
            if j % n_cols == 0:
                self.axes_[j].set_ylabel("Coefficient" if scale == "log" else "exp(coefficient)")
        if self.n_at_risk is not None:
            self.axes_[-1].stairs(self.n_at_risk, self.bin_edges, fill=True, color="0.75")
            self.axes_[-1].set_title("Rows at risk", fontsize="medium")
        for panel in self.axes_:
            if by_bin:
                spread_bins(panel, self.bin_edges)
            panel.set_xlim(self.bin_edges[0], self.bin_edges[-1])
        for panel in self.axes_[-n_cols:]:
            panel.set_xlabel(f"{xlabel} (uneven scale)" if by_bin and xlabel else xlabel)
        if ax is None:
            entries = self.axes_[0].get_legend_handles_labels()
            self.figure_.legend(
                *entries, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
            )
        return self

    def _draw_term(self, ax: Any, j: int, scale: str, color: Any) -> None:
        def shown(values: Any) -> Any:
            return np.exp(np.clip(values, -300, 300)) if scale == "ratio" else values

        # A coefficient holds over its whole bin, so the path is drawn as steps.
        path, lower, upper = (
            shown(np.append(values[:, j], values[-1, j]))
            for values in (self.estimate, self.lower, self.upper)
        )
        ax.plot(self.bin_edges, path, drawstyle="steps-post", color=color, label="estimate")
        ax.fill_between(
            self.bin_edges,
            lower,
            upper,
            step="post",
            color=color,
            alpha=0.2,
            linewidth=0,
            label=self.band_label,
        )
        if self.static is not None:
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
