"""Adjusted curves and their contrasts, as arrays, a table and a plot."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dynhaz.incidence.delta_method import chance_limits
from dynhaz.inputs.labels import Labels, label_text
from dynhaz.inspection.averages import AverageSpec
from dynhaz.plotting.adjusted import AdjustedCurveDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats

_MOST_TIMES_SHOWN = 10


class Estimate(NamedTuple):
    """Estimates, their standard errors and their pointwise limits, all of one shape."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, repr=False, eq=False)
class AdjustedCurves:
    """What `standardize` returns.

    The five results are named tuples of ``estimate``, ``se``, ``lower`` and ``upper``. Their first
    axis is that of ``values``. With competing risks, a second is that of ``causes``. Contrasts are
    with the first value, whose own entry is 0, or 1 for a ratio.

    Attributes
    ----------
    curves : shape (n_values, [n_causes,] n_times)
        Survival; or with competing risks, cumulative incidence.
    risk_difference, risk_ratio : shape (n_values, [n_causes,] n_times)
        The risk is 1 less survival, or the incidence. A ratio of two zeros is 1, with
        limits of 0 and infinity.
    restricted_mean, restricted_mean_difference : shape (n_values, [n_causes])
        The area under the curves from ``origin`` to ``horizon``: time without an event, or with
        competing risks, time lost to the cause.
    column : str
    values : list
    causes : ndarray or None
    times : ndarray of shape (n_times,)
    origin, horizon, level : float
    """

    column: str
    values: list[Any]
    causes: Labels | None
    times: Floats
    horizon: float
    level: float
    curves: Estimate
    risk_difference: Estimate
    risk_ratio: Estimate
    restricted_mean: Estimate
    restricted_mean_difference: Estimate
    origin: float = 0.0
    # Words for the summary. They are no result, and so no field.
    _note = ""

    def summary(self) -> Summary:
        """Return the results as a table. Of more than 10 times, it has only the last."""
        shown = np.argsort(self.times)[-1 if len(self.times) > _MOST_TIMES_SHOWN else 0 :]
        names = [f"{self.column} = {label_text(value)}" for value in self.values]
        is_competing, rows = self.causes is not None, {}
        remarks: dict[str, str] = {}
        start = f"from {self.origin:g} " * bool(self.origin)
        curve, area = (
            ("incidence", "time lost") if is_competing else ("survival", "restricted mean")
        )

        def add(
            what: str, result: Estimate, at: tuple[int, ...], null: float | None = None
        ) -> None:
            for v in range(null is not None, len(names)):
                cells = [part[v, *at] for part in result]
                name = names[v] + f" vs {label_text(self.values[0])}" * (null is not None)
                if null == 1 and cells[:2] == [1, np.inf]:
                    cells, remarks[f"{what}: {name}"] = [np.nan] * 4, "both risks are 0"
                rows[f"{what}: {name}"] = [*cells, _p_value(cells[0], cells[1], null)]

        for k, cause in enumerate([None] if self.causes is None else self.causes.tolist()):
            whose, own = (f"{cause}: ", (k,)) if is_competing else ("", ())
            for t in shown:
                when = f"at {self.times[t]:g}"
                add(f"{whose}{curve} {when}", self.curves, (*own, t))
                add(f"{whose}risk difference {when}", self.risk_difference, (*own, t), 0.0)
                add(f"{whose}risk ratio {when}", self.risk_ratio, (*own, t), 1.0)
            what = f"{area} {start}to {self.horizon:g}"
            add(whose + what, self.restricted_mean, own)
            add(f"{whose}change in {what}", self.restricted_mean_difference, own, 0.0)
        return Summary(
            title=f"Adjusted {curve} by {self.column}, with {100 * self.level:g}% intervals",
            index=list(rows),
            columns=dict(
                zip([*Estimate._fields, "p_value"], np.transpose([*rows.values()]), strict=True)
            ),
            note="Each figure is an average over the cohort, with everyone given that value."
            + f"\nAll start free of events at {self.origin:g}; `given` moves that start."
            * bool(start)
            + f"\n{self._note}" * bool(self._note),
            remarks=[remarks.get(name, "") for name in rows],
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot(self, ax: Any = None, **options: Any) -> AdjustedCurveDisplay:
        """Draw the curves with their intervals, in a panel for each cause.

        Parameters
        ----------
        ax : Axes, or one for each cause, optional
        difference : bool, default=False
            Draw the risk differences instead.
        cause : label, optional
            The default is all.
        xlabel : str, default="Time"
        **options
            Passed to matplotlib's ``plot``.

        Returns
        -------
        display
            With ``figure_``, ``axes_``, and ``ax_`` for the first panel.
        """
        return AdjustedCurveDisplay(self).plot(ax, **options)


def _p_value(estimate: float, se: float, null: float | None) -> float:
    """Test a difference against 0, or a ratio against 1 on the log scale."""
    if null is None or not (se > 0 and np.isfinite(se)):
        return np.nan
    return float(2 * ndtr(-abs(np.log(estimate) * estimate if null else estimate) / se))


def adjusted_curves(
    column: str,
    values: list[Any],
    causes: Labels | None,
    spec: AverageSpec,
    moments: tuple[Floats, Floats, Floats],
    level: float,
    note: str = "",
) -> AdjustedCurves:
    """Build the result from what `average` returns."""
    mean, variance, of_changes = (part[:, 0] if causes is None else part for part in moments)
    z, length = ndtri((1 + level) / 2), np.ptp(spec.span)
    se, change, change_se = np.sqrt(variance), mean - mean[0], np.sqrt(of_changes)

    def bounded(estimate: Floats, se: Floats, most: float) -> Estimate:
        estimate = np.clip(most - estimate if causes is None else estimate, 0.0, most)
        limits = chance_limits(estimate / (most or 1.0), se / (most or 1.0), level)
        return Estimate(estimate, se, most * limits[0], most * limits[1])

    def normal(estimate: Floats, se: Floats) -> Estimate:
        return Estimate(estimate, se, estimate - z * se, estimate + z * se)

    gained = 0.0 - change[..., -1] if causes is None else change[..., -1]
    result = AdjustedCurves(
        column,
        values,
        causes,
        spec.times,
        spec.span[1],
        level,
        bounded(mean[..., :-1], se[..., :-1], 1.0),
        normal(change[..., :-1], change_se[..., :-1]),
        _ratios(mean[..., :-1], variance[..., :-1], of_changes[..., :-1], z),
        bounded(mean[..., -1], se[..., -1], length),
        normal(gained, change_se[..., -1]),
        spec.span[0],
    )
    if note:
        vars(result).update(_note=note)
    return result


def _ratios(risk: Floats, variance: Floats, of_changes: Floats, z: float) -> Estimate:
    """Return the ratios to the first risk, with limits found on the log scale."""
    known, cov = (risk > 0) & (risk[0] > 0), (variance + variance[0] - of_changes) / 2
    safe = np.where(risk > 0, risk, 1.0)
    of_logs = variance / safe / safe - 2 * cov / safe / safe[0] + variance[0] / safe[0] / safe[0]
    of_logs[0] = 0.0
    ratio, error = safe / safe[0], np.sqrt(np.maximum(of_logs, 0.0))
    factor = np.exp(np.minimum(z * error, 600.0))
    # Before the first event in a stratum, its risk is 0, and the data set no limit on a ratio.
    edge = np.select([risk > risk[0], risk < risk[0]], [np.inf, 0.0], 1.0)
    is_same = np.zeros(risk.shape, dtype=bool)
    is_same[0] = True
    return Estimate(
        np.where(known, ratio, edge),
        np.where(known, ratio * error, np.where(is_same, 0.0, np.inf)),
        np.where(known, ratio / factor, 1.0 * is_same),
        np.where(known, ratio * factor, np.where(is_same, 1.0, np.inf)),
    )
