"""One covariate's effect, across its values."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.wrappers import unwrap
from dynhaz.gam.estimator import HazardGAM
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.labels import Labels, as_list, label_text
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.validation import feature_names
from dynhaz.plotting.contrasts import against_first_row
from dynhaz.plotting.ratios import factor_terms, fits_by_cause, ratio_label, ratios_with_limits
from dynhaz.plotting.style import GREY, legend, line_label, literal, one_axes, ratio_axis
from dynhaz.plotting.typical import Table
from dynhaz.support.arrays import Floats

_N_POINTS, _MOST_IN_RUG = 200, 500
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

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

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
    ) -> None:
        self.values, self.column, self.reference = values, column, reference
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.is_factor, self.rug, self.ratio_label = is_factor, rug, ratio_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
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
        reference : float or label, optional
            Where the ratio is 1. The default is the median, or a factor's first level.
        values : array-like, optional
            Where to find the ratio. The default is a fine grid over the range, or every level.
        at : dict, optional
            Values for other columns, which matter if they interact with this one. The default
            is the lower median, or a factor's commonest level.
        time : float, optional
            Needed if the effect changes over time, as in `DynamicHazard`. For `HazardGAM`, the
            default is the average over time.
        cause : label, optional
            Needed for `CauseSpecific`.
        level : float, default=0.95
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        check_is_fitted(outer := unwrap(estimator)[0])
        fits = fits_by_cause(outer, cause)
        if len(fits) > 1:
            raise ValueError(f"Give `cause`, one of {label_text(tuple(fits))}.")
        fit = next(iter(fits.values()), outer)
        model, table = unwrap(fit)[0], Table(X)
        j = find_column(column, table.names, "column")
        orders = _fitted_levels(model, table, is_direct=estimator is outer and fit is model)
        table.labelled |= set(orders)
        observed = table.observed(j)[1]
        if values is None and len(np.unique(observed)) <= 2:
            table.labelled.add(j)
        is_factor = j in table.labelled
        if reference is None and j in orders:
            chosen = dict(factor_terms(model).values()).get(table.names[j])
            reference = chosen if chosen in table.levels(j, None).tolist() else None
        values, reference = _places(table, j, values, reference, orders.get(j))
        given = {k: [value] * (len(values) + 1) for k, value in _held(table, j, at).items()}
        rows = table.build(given | {j: [reference, *values.tolist()]}, len(values) + 1)
        log_ratio, se = against_first_row(model, unwrap(fit, unwrap(estimator, rows)[1])[1], time)
        if is_factor:
            own, base = (table.rows_with(j, each, "values") for each in (values, [reference]))
            log_ratio[(own != base) & (se == 0)] = np.nan
        if not se.any():
            raise ValueError(
                f"The model gives {table.names[j]!r} no effect at these values. It is constant, "
                "collinear or not among the terms, or it holds strata, clusters or an offset."
            )
        estimate, lower, upper = ratios_with_limits(log_ratio, se, level)
        return cls(
            values=values,
            estimate=estimate,
            lower=lower,
            upper=upper,
            column=table.names[j],
            reference=reference,
            is_factor=is_factor,
            rug=None if is_factor else _thinned(observed),
            ratio_label=ratio_label(model),
        ).plot(ax, **options)

    def plot(
        self, ax: Any = None, *, name: Any = None, show_rug: bool = True, **line_options: Any
    ) -> Self:
        """Draw the effect; further keywords go to matplotlib's ``plot``.

        ``name`` is for the legend, when several effects share the axes.
        """
        self.ax_ = ax = one_axes(ax)
        self.figure_ = ax.figure
        earlier = [line for line in ax.lines if line.get_gid() == "effect"]
        options = {"gid": "effect"} | ({} if name is None else {"label": line_label(name)})
        if self.is_factor:
            self._draw_levels(0.1 * len(earlier), options | line_options)
        else:
            self._draw_curve(show_rug, options | line_options)
        ax.axhline(1, color=GREY, linewidth=0.7, zorder=0)
        reference = self.reference if self.is_factor else f"{self.reference:.6g}"
        ax.set_xlabel(f"{literal(self.column)} (reference: {literal(reference)})")
        ax.set_ylabel(literal(self.ratio_label))
        self._set_ratio_axis(keep=ax.get_ylim() if earlier else (1.0, 1.0))
        if name is not None:
            # matplotlib's search for a free corner does not see bars.
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
            legend(ax, **(above if self.is_factor else {}))
        return self

    def _draw_curve(self, show_rug: bool, options: dict[str, Any]) -> None:
        ax, values = self.ax_, self.values
        color = ax.plot(values, self.estimate, **options)[0].get_color()
        ax.fill_between(values, self.lower, self.upper, color=color, alpha=0.18, linewidth=0)
        if show_rug and self.rug is not None:
            rug = self.rug[(values[0] <= self.rug) & (self.rug <= values[-1])]
            place = {"transform": ax.get_xaxis_transform()}
            ax.vlines(rug, 0, 0.03, color="black", alpha=0.4, linewidth=0.6, **place)
        ax.margins(x=0.01)

    def _draw_levels(self, shift: float, options: dict[str, Any]) -> None:
        ax, ticks = self.ax_, np.arange(len(self.values))
        points = {"marker": "o", "linestyle": ""} | options
        color = ax.plot(ticks + shift, self.estimate, **points)[0].get_color()
        ax.vlines(ticks + shift, self.lower, self.upper, color=color, linewidth=1.3)
        for tick in ticks[np.isnan(self.estimate)] + shift:
            place = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "center"}
            ax.text(tick, 0.5, "not estimable", color=GREY, rotation=90, **place)
        labels = [literal(value) for value in self.values.tolist()]
        is_long = len(labels) * max(map(len, labels)) > 50
        ax.set_xticks(ticks + shift / 2, labels, rotation=90 * is_long)
        ax.set_xlim(-0.5, len(ticks) - 0.5 + shift)

    def _set_ratio_axis(self, keep: tuple[float, float]) -> None:
        low = max(np.nanmin(self.lower), np.nanmin(self.estimate) / _FLARE)
        high = min(np.nanmax(self.upper), np.nanmax(self.estimate) * _FLARE)
        low, high = min(low, 1.0), max(high, 1.0)
        margin = (high / low) ** 0.06
        self.ax_.set_ylim(min(low / margin, keep[0]), max(high * margin, keep[1]))
        ratio_axis(self.ax_.yaxis)


def _fitted_levels(model: Any, table: Table, *, is_direct: bool) -> dict[int, Labels]:
    """Return the levels of the columns that the model takes as factors, numeric ones included."""
    names, found = feature_names(model), {}
    if is_direct or hasattr(model, "feature_names_in_"):
        factors = (model._encoding or {}).get("factors", {})
        levels = {j: Factor(*fields).levels for j, fields in factors.items()}
        for j, own in (model._fields["levels"] if isinstance(model, HazardGAM) else levels).items():
            if names[j] in table.names:
                found[table.names.index(names[j])] = own
    return found


def _places(
    table: Table, j: int, values: Any, reference: Any, order: Labels | None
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
        shown = levels if values is None else as_labels(values, "values")
        return shown, levels.tolist()[0] if reference is None else reference
    reference = float(np.median(observed) if reference is None else reference)
    if values is None:
        # Quantiles follow a skewed column, and the band closes at the reference.
        shares, low, high = np.linspace(0, 1, _N_POINTS), observed.min(), observed.max()
        grid = np.linspace(low, high, _N_POINTS)
        values = np.r_[grid, np.quantile(observed, shares), np.clip(reference, low, high)]
    return np.unique(np.asarray(values, dtype=np.float64)), reference


def _held(table: Table, j: int, at: Mapping[Any, Any] | None) -> dict[int, Any]:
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
