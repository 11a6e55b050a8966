"""Predicted against observed risk."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from dynhaz.base.wrappers import unwrap
from dynhaz.followup.lifetable import life_table, log_log_limits, step_at
from dynhaz.inputs.validation import Followup, check_followup
from dynhaz.metrics.censoring import check_cohort
from dynhaz.plotting.style import GREY, legend, line_label, one_axes
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number
from dynhaz.support.warning import warn


class CalibrationDisplay:
    """The predicted risk of an event by a time, against Kaplan-Meier's, in groups of like risk.

    Parameters
    ----------
    predicted, observed, lower, upper : ndarray of shape (n_groups,)
    time : float
    name : str, optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(
        self,
        *,
        predicted: Floats,
        observed: Floats,
        lower: Floats,
        upper: Floats,
        time: float,
        name: str | None = None,
    ) -> None:
        self.predicted, self.observed, self.lower, self.upper = predicted, observed, lower, upper
        self.time, self.name = time, name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        time: float,
        *,
        n_groups: int = 5,
        level: float = 0.95,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the calibration at ``time``, best on held-out data.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X, y : array-like
            One row for each subject, all from the same start.
        time : float
        n_groups : int, default=5
            The number of quantile groups of predicted risk.
        level : float, default=0.95
        sample_weight : array-like, optional
        name : str, optional
            For the legend, when several models share the axes.
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        check_number("time", time)
        check_number("n_groups", n_groups, 1, whole=True)
        check_number("level", level, 0, 1, strict=True)
        model, rows = unwrap(estimator, X)
        data = check_cohort(y, sample_weight)
        survival = model.predict_survival_function(
            rows, [time], data.start[0] if data.has_start else None
        )
        risk = (
            1
            - survival[check_followup(y, sample_weight, len(survival), needs_events=False).rows, 0]
        )
        order = np.argsort(risk)
        cumulative = np.cumsum(data.weight[order])
        cuts = risk[order][
            np.searchsorted(cumulative, cumulative[-1] * np.arange(1, n_groups) / n_groups)
        ]
        group = np.searchsorted(np.unique(cuts), risk)
        points = []
        for members in (group == k for k in np.unique(group)):
            if (observed := _observed_risk(data.take(members), time, level)) is not None:
                points.append((np.average(risk[members], weights=data.weight[members]), *observed))
        if not points:
            raise ValueError(f"Nobody in y is followed until time {time:g}. Use an earlier time.")
        if n_lost := len(np.unique(group)) - len(points):
            warn(f"Left out {n_lost} group(s) in which nobody is followed until time {time:g}.")
        columns = dict(
            zip(("predicted", "observed", "lower", "upper"), np.array(points).T, strict=True)
        )
        return cls(**columns, time=time, name=name).plot(ax, **options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the points and the diagonal; further keywords go to matplotlib's ``plot``."""
        self.ax_ = ax = one_axes(ax, (4.2, 4.2))
        self.figure_ = ax.figure
        top = min(1.0, 1.05 * max(self.upper.max(), self.predicted.max(), 1e-12))
        top = max(top, ax.get_xlim()[1]) if ax.lines else top
        ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, zorder=0)
        label = {} if self.name is None else {"label": line_label(self.name)}
        (line,) = ax.plot(
            self.predicted,
            self.observed,
            **({"marker": "o", "clip_on": False} | label | line_options),
        )
        ax.vlines(self.predicted, self.lower, self.upper, color=line.get_color(), linewidth=1)
        ax.set(
            xlabel=f"Predicted risk by time {self.time:g}",
            ylabel="Observed risk (Kaplan-Meier)",
            xlim=(0, top),
            ylim=(0, top),
            aspect="equal",
        )
        if self.name is not None:
            legend(ax, loc="upper left")
        return self


def _observed_risk(data: Followup, time: float, level: float) -> tuple[float, ...] | None:
    """Return one minus Kaplan-Meier's estimate and its limits, or None if it is not known."""
    table, when = life_table(data), np.array([time], dtype=np.float64)
    survival = step_at(table.times, table.survival(), when, 1.0, data.tolerance)
    if survival[0] > 0 and data.stop.max() < time - data.tolerance:
        return None
    curve = table.survival()
    limits = log_log_limits(curve, curve * np.sqrt(table.greenwood()), ndtri((1 + level) / 2))
    lower, upper = (step_at(table.times, each, when, 1.0, data.tolerance)[0] for each in limits)
    return 1 - survival[0], 1 - upper, 1 - lower
