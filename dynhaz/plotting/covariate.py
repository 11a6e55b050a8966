"""One covariate's effect, across its values."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynhaz.base.wrappers import capabilities, unwrap
from dynhaz.exceptions import PastFollowUpWarning
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import Labels, as_list
from dynhaz.inputs.reference_rows import ColumnTable, observed_along
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.terms import columns_behind_levels
from dynhaz.interface.effects import Effects
from dynhaz.interface.models import Model
from dynhaz.plotting.levels import LevelMarks
from dynhaz.plotting.ratios import ratios_with_limits
from dynhaz.plotting.style import (
    GREY,
    NONE_AT_RISK,
    draw_line,
    legend,
    line_label,
    literal,
    make_room,
    one_axes,
    panel_layout,
    ratio_axis,
)
from dynhaz.plotting.value_axis import spread_values
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.params import check_choice, check_number
from dynhaz.support.warning import warn

_N_POINTS, _MOST_IN_RUG, _MOST_LABELS = 200, 500, 30
# A column from which a formula derives levels gets points if it has so few values.
_MOST_POINTS = 10
_SCALE_NOTES = {"log": "; log scale", "function": "; uneven scale"}
# A band that flares by more than this factor, where data are few, runs off the axes.
_FLARE = 30.0


class EffectDisplay:
    """A covariate's ratio against a reference: a curve and its band, or a point for each level.

    Parameters
    ----------
    values : ndarray of shape (n_values,)
    estimate, lower, upper : ndarray of shape (n_values,)
        Ratios, and their pointwise limits. NaN marks a level that is not estimable.
    column : str
    reference : float or label
    is_factor : bool, default=False
    rug : ndarray, optional
        Observed values, marked along the axis.
    ratio_label : str, default="Hazard ratio"
    at_risk : ndarray of bool, optional
        Whether the data bear on each ratio. The others are faded.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    at_risk: Bools | None = None  # for displays pickled without it

    def __init__(
        self,
        *,
        values: NDArray[Any],
        estimate: Floats,
        lower: Floats,
        upper: Floats,
        column: str,
        reference: Any,
        is_factor: bool = False,
        rug: Floats | None = None,
        ratio_label: str = "Hazard ratio",
        at_risk: Bools | None = None,
    ) -> None:
        self.at_risk = at_risk
        self.values, self.column, self.reference = values, column, reference
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.is_factor, self.rug, self.ratio_label = is_factor, rug, ratio_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: ArrayLike,
        column: str | int,
        *,
        reference: Any = None,
        values: ArrayLike | None = None,
        at: Mapping[Any, Any] | None = None,
        time: float | None = None,
        cause: Any = None,
        level: float = 0.95,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the effect of one column of X, through every term that it enters.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X : array-like of shape (n_rows, n_features)
            Usually the training rows. They give the range, the rug and the typical values.
        column : str or int
            A column of X, before any pipeline. One with only two values is drawn as a factor.
            For a `Landmark`, it is one of its ``feature_names_``.
        reference : float or label, optional
            Where the ratio is 1. The default is the median, or a factor's first level.
        values : array-like, optional
            Where to find the ratio. The default is a fine grid over the range, or every level.
            Whole numbers, and a column from which a formula derives a factor, keep to values in X.
            For `HazardGAM`, a factor's gaps are the level "(missing)".
        at : dict, optional
            Values for other columns, which matter if they interact with this one. The default
            is the lower median, or a factor's commonest level.
        time : float, optional
            Needed if the effect changes over time, as in `DynamicHazard`. For `HazardGAM`, the
            default is the average over the bins; at a given time, ratios are faded where no one
            with the value or with the reference was at risk.
        cause : label, optional
            Needed for `CauseSpecific`.
        level : float, default=0.95
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        if time is not None:
            check_number("time", time)
        model, X = capabilities(estimator).on_features(X)
        model, table = model.of_cause(cause), ColumnTable(X)
        effects, j = model.effects, find_column(column, table.names, "column")
        orders = _fitted_levels(effects, table)
        table.labelled |= set(orders)
        observed = table.observed(j)[1]
        is_derived = table.names[j] in columns_behind_levels(unwrap(estimator)[0])
        has_points = is_derived and (reference is None or reference in observed.tolist())
        if values is None and len(np.unique(observed)) <= (_MOST_POINTS if has_points else 2):
            table.labelled.add(j)
        is_factor = j in table.labelled
        if is_factor and effects.has_missing_effect(table.names[j]) and len(table.gaps(j)):
            table.with_missing_level.add(j)
        if reference is None and j in orders:
            chosen = dict(effects.reference_levels().values()).get(table.names[j])
            reference = chosen if chosen in table.levels(j, None).tolist() else None
        values, reference = _places(table, j, values, reference, orders.get(j), is_derived)
        given = {k: [value] * (len(values) + 1) for k, value in _held(table, j, at).items()}
        rows = table.build(given | {j: [reference, *values.tolist()]}, len(values) + 1)
        log_ratio, se, at_risk, signs = effects.contrast(rows := model.rows(rows), time)
        may_be_beyond = effects.change_over_time and not model.reach.can_forecast
        if time is not None and may_be_beyond and (reason := model.reach.beyond(rows, time)):
            warn(reason, PastFollowUpWarning)
        if is_factor and not is_derived:  # values that share a level have a ratio of exactly 1
            own, base = (table.rows_with(j, each, "values") for each in (values, [reference]))
            log_ratio[(own != base) & (se == 0)] = np.nan
        if not se.any():
            raise ValueError(
                f"The model gives {table.names[j]!r} no effect at these values. If it is only in "
                "an interaction, give the other column another value, as in at={'other': 1}. "
                "Otherwise it is constant, collinear or not among the terms, or it holds strata, "
                "clusters or an offset."
            )
        estimate, lower, upper = ratios_with_limits(log_ratio, se, level)
        if signs is not None:
            lower = np.where(signs > 0, np.maximum(lower, np.minimum(estimate, 1.0)), lower)
            upper = np.where(signs < 0, np.minimum(upper, np.maximum(estimate, 1.0)), upper)
        return cls(
            values=values,
            estimate=estimate,
            lower=lower,
            upper=upper,
            column=table.names[j],
            reference=reference,
            is_factor=is_factor,
            rug=None if is_factor else _thinned(observed),
            ratio_label=effects.ratio_label,
            at_risk=at_risk,
        ).plot(ax, **options)

    def plot(
        self,
        ax: Any = None,
        *,
        name: Any = None,
        show_rug: bool = True,
        x_scale: str = "auto",
        **line_options: Any,
    ) -> Self:
        """Draw the effect; further keywords go to matplotlib's ``plot``.

        ``name`` is for the legend, when several effects share the axes. ``x_scale`` is "linear",
        or "auto" to spread out a skewed column on a log or an uneven scale.
        """
        check_choice("x_scale", x_scale, ("auto", "linear"))
        self.ax_ = ax = one_axes(ax)
        self.figure_ = ax.figure
        earlier = [line for line in ax.lines if line.get_gid() == "effect"]
        options = {"gid": "effect"} | ({} if name is None else {"label": line_label(name)})
        if self.is_factor:
            self._draw_levels(options, line_options)
        else:
            self._draw_curve(show_rug, options, line_options)
            if x_scale == "auto" and self.rug is not None and not earlier:
                spread_values(ax, self.rug, self.values[0], self.values[-1])
        ax.axhline(1, color=GREY, linewidth=0.7, zorder=0)
        reference = self.reference if self.is_factor else f"{self.reference:.6g}"
        note = _SCALE_NOTES.get(ax.get_xscale(), "")
        if self.is_factor and len(self.values) > _MOST_LABELS:
            note = f"; {len(self.values):,} levels, not all named"
        ax.set_xlabel(f"{literal(self.column)} (reference: {literal(reference)}{note})")
        if self._faded.any():
            ax.set_title(f"Faded: {NONE_AT_RISK}", loc="right", fontsize="small", color=GREY)
        ax.set_ylabel(literal(self.ratio_label))
        self._set_ratio_axis(keep=ax.get_ylim() if earlier else (1.0, 1.0))
        if name is not None:
            legend(ax)
        make_room(ax)
        return self

    @property
    def _faded(self) -> Bools:
        return np.zeros(len(self.values), bool) if self.at_risk is None else ~self.at_risk

    def _draw_curve(self, show_rug: bool, options: dict[str, Any], given: dict[str, Any]) -> None:
        ax, values, faded = self.ax_, self.values, self._faded
        line = draw_line(ax, values, np.where(faded, np.nan, self.estimate), options, given)
        color = line.get_color()
        band = {"color": color, "linewidth": 0}
        ax.fill_between(values, self.lower, self.upper, where=~faded, alpha=0.18, **band)
        if faded.any():
            joined = faded | np.r_[faded[1:], False] | np.r_[False, faded[:-1]]
            ax.plot(values, np.where(joined, self.estimate, np.nan), color=color, linestyle=":")
            ax.fill_between(values, self.lower, self.upper, where=joined, alpha=0.06, **band)
        if show_rug and self.rug is not None:
            rug = self.rug[(values[0] <= self.rug) & (self.rug <= values[-1])]
            place = {"transform": ax.get_xaxis_transform()}
            ax.vlines(rug, 0, 0.03, color="black", alpha=0.4, linewidth=0.6, **place)
        ax.margins(x=0.01)

    def _draw_levels(self, options: dict[str, Any], given: dict[str, Any]) -> None:
        ax, ticks = self.ax_, np.arange(len(self.values))
        faded, is_few = self._faded, len(ticks) <= _MOST_LABELS
        points = {"marker": "o" if is_few else ".", "linestyle": ""} | options
        line = draw_line(ax, ticks, np.where(faded, np.nan, self.estimate), points, given)
        bars = {"color": line.get_color(), "linewidth": 1.3 if is_few else 0.5}
        drawn = [line, ax.vlines(ticks[~faded], self.lower[~faded], self.upper[~faded], **bars)]
        if faded.any():
            at, style = ticks[faded], {"marker": line.get_marker(), "color": bars["color"]}
            drawn += ax.plot(at, self.estimate[faded], ls="", alpha=0.3, **style)
            drawn.append(ax.vlines(at, self.lower[faded], self.upper[faded], alpha=0.3, **bars))
        panel = panel_layout(ax)
        panel.put(marks := panel.find(LevelMarks) or LevelMarks(ax))
        shift = marks.add(drawn, not_estimable=ticks[np.isnan(self.estimate) & is_few])
        # The last level is always named, since it may be that of the gaps.
        named = (
            ticks if is_few else np.linspace(0, ticks[-1], _MOST_LABELS // 2).round().astype(int)
        )
        labels = [literal(value) for value in self.values[named].tolist()]
        ax.set_xticks(named + shift / 2, labels)
        ax.set_xlim(-0.5, len(ticks) - 0.5 + shift)

    def _set_ratio_axis(self, keep: tuple[float, float]) -> None:
        low = max(np.nanmin(self.lower), np.nanmin(self.estimate) / _FLARE)
        high = min(np.nanmax(self.upper), np.nanmax(self.estimate) * _FLARE)
        low, high = min(low, 1.0), max(high, 1.0)
        margin = (high / low) ** 0.06
        self.ax_.set_ylim(min(low / margin, keep[0]), max(high * margin, keep[1]))
        ratio_axis(self.ax_.yaxis)


def _fitted_levels(effects: Effects, table: ColumnTable) -> dict[int, Labels]:
    """Return the levels of the columns that the model takes as factors, numeric ones included."""
    factors = effects.factor_levels() if effects.knows_columns else {}
    return {table.names.index(name): own for name, own in factors.items() if name in table.names}


def _places(
    table: ColumnTable, j: int, values: Any, reference: Any, order: Labels | None, is_derived: bool
) -> tuple[NDArray[Any], Any]:
    """Return the values at which to find the ratio, and the reference."""
    if not len(observed := table.observed(j)[1]):
        raise ValueError(f"Column {table.names[j]!r} of X has no values.")
    if reference is not None:
        table.check(j, [reference], "reference")
    if values is not None:
        table.check(j, values := as_list(values), "values")
    if j in table.labelled:
        levels = table.levels(j, order)
        shown = levels
        if values is not None:
            is_mixed = j in table.with_missing_level
            shown = np.array(values, dtype=object) if is_mixed else as_labels(values, "values")
        return shown, levels.tolist()[0] if reference is None else reference
    is_discrete = is_derived or not (observed % 1).any()
    median = np.quantile(observed, 0.5, method="lower") if is_discrete else np.median(observed)
    reference = float(median if reference is None else reference)
    if values is None:
        # Quantiles follow a skewed column, and the band closes at the reference.
        shares, low, high = np.linspace(0, 1, _N_POINTS), observed.min(), observed.max()
        grid = np.r_[np.linspace(low, high, _N_POINTS), np.quantile(observed, shares)]
        grid = observed_along(observed, grid) if is_discrete else grid
        values = np.r_[grid, np.clip(reference, low, high)]
    return np.unique(np.asarray(values, dtype=np.float64)), reference


def _held(table: ColumnTable, j: int, at: Mapping[Any, Any] | None) -> dict[int, Any]:
    held = {find_column(name, table.names, "at"): value for name, value in dict(at or {}).items()}
    if j in held:
        raise ValueError(f"`at` names {table.names[j]!r}, which is drawn. Use `reference`.")
    for k, value in held.items():
        table.check(k, [value], "at")
    return held


def _thinned(observed: Floats) -> Floats:
    if len(observed) <= _MOST_IN_RUG:
        return np.sort(observed)
    return np.quantile(observed, np.linspace(0, 1, _MOST_IN_RUG), method="nearest")
