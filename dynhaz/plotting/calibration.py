"""Predicted against observed risk."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from dynhaz.base.wrappers import capabilities
from dynhaz.exceptions import DataWarning
from dynhaz.followup.incidence import cause_incidence
from dynhaz.followup.lifetable import life_table, log_log_limits, step_at
from dynhaz.inputs.validation import Followup
from dynhaz.interface.models import Model
from dynhaz.metrics.censoring import check_cohort
from dynhaz.metrics.inputs import split_cause
from dynhaz.metrics.predictions import predicted_risk, scored_cause
from dynhaz.plotting.risk_groups import risk_groups
from dynhaz.plotting.style import GREY, draw_line, legend, line_label, literal, make_room, one_axes
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.params import check_number
from dynhaz.support.warning import warn


class CalibrationDisplay:
    """The predicted risk of an event by a time, against that observed, in groups of like risk.

    Parameters
    ----------
    predicted, observed, lower, upper : ndarray of shape (n_groups,)
    time : float
    name : str, optional
    cause : label, optional
        With one, the observed risk is Aalen-Johansen's, and otherwise Kaplan-Meier's.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    cause: Any = None  # for displays that were pickled without one

    def __init__(
        self,
        *,
        predicted: Floats,
        observed: Floats,
        lower: Floats,
        upper: Floats,
        time: float,
        name: str | None = None,
        cause: Any = None,
    ) -> None:
        self.predicted, self.observed, self.lower, self.upper = predicted, observed, lower, upper
        self.time, self.name, self.cause = time, name, cause

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: ArrayLike,
        y: ArrayLike,
        time: float,
        *,
        n_groups: int = 5,
        level: float = 0.95,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        cause: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the calibration at ``time``, best on held-out data.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X, y : array-like
            One row for each subject, all from the same start. For a `Landmark`, its visits.
        time : float
        n_groups : int, default=5
            The number of quantile groups of predicted risk. Equal risks stay together, and one
            that would fill a group gets its own. With at most this many distinct risks, each does.
        level : float, default=0.95
        sample_weight : array-like, optional
        name : str, optional
            For the legend, when several models share the axes.
        ax : Axes, optional
        cause : label, optional
            With competing risks, the cause whose predicted incidence is drawn. The default is the
            model's cause, if it predicts only one.
        **options
            Passed to `plot`.
        """
        check_number("time", time)
        check_number("n_groups", n_groups, 1, whole=True)
        check_number("level", level, 0, 1, strict=True)
        model = capabilities(estimator)
        y = model.target(rows := model.rows(X), y)
        cause = scored_cause(model, y, cause)
        any_event, counts = split_cause(y, cause)
        data = check_cohort(any_event, sample_weight)
        when = np.array([time], dtype=np.float64)
        risk = predicted_risk(model, rows, y, sample_weight, cause, when)[data.rows, 0]
        group = risk_groups(risk, data.weight, n_groups)
        points, visits = [], model.visits and model.visits.read(rows)
        subjects = None if visits is None else visits.unsorted(visits.subject)
        for members in (group == k for k in np.unique(group)):
            own = data.take(members)
            if subjects is not None:  # each counts once, however many of its visits are here
                share = len(np.unique(subjects[own.rows])) / len(own.rows)
                own = replace(own, weight=share * own.weight)
            of_cause = None if cause is None else counts[own.rows]
            if (observed := _observed_risk(own, of_cause, when, level)) is not None:
                points.append((np.average(risk[members], weights=data.weight[members]), *observed))
        if not points:
            raise ValueError(f"Nobody in y is followed until time {time:g}. Use an earlier time.")
        if n_lost := len(np.unique(group)) - len(points):
            warn(
                f"Left out {n_lost} group(s) in which nobody is followed until time {time:g}.",
                DataWarning,
            )
        columns = dict(
            zip(("predicted", "observed", "lower", "upper"), np.array(points).T, strict=True)
        )
        return cls(**columns, time=time, name=name, cause=cause).plot(ax, **options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the points and the diagonal; further keywords go to matplotlib's ``plot``."""
        self.ax_ = ax = one_axes(ax, (4.2, 4.2))
        self.figure_ = ax.figure
        top = min(1.02, 1.05 * max(self.upper.max(), self.predicted.max(), 1e-12))
        top = max(top, ax.get_xlim()[1]) if ax.lines else top
        ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, zorder=0)
        label = {} if self.name is None else {"label": line_label(self.name)}
        line = draw_line(ax, self.predicted, self.observed, {"marker": "o"} | label, line_options)
        ax.vlines(self.predicted, self.lower, self.upper, color=line.get_color(), linewidth=1)
        whose = "" if self.cause is None else f"\nCause: {literal(self.cause)}"
        ax.set(
            xlabel=f"Predicted risk by time {self.time:g}{whose}",
            ylabel=f"Observed risk ({'Kaplan-Meier' if self.cause is None else 'Aalen-Johansen'})",
            # A point at 0 shows whole, and the axes stay square whatever limits are set later.
            xlim=(-0.02 * top, top),
            ylim=(-0.02 * top, top),
            box_aspect=1,
        )
        if self.name is not None:
            legend(ax, loc="upper left")
        make_room(ax)
        return self


def _observed_risk(
    data: Followup, of_cause: Bools | None, when: Floats, level: float
) -> tuple[float, ...] | None:
    """Return the risk of any event or of one cause, and its limits; None if it is not known."""
    table, z = life_table(data), ndtri((1 + level) / 2)

    def read(curve: Floats, before: float) -> float:
        return step_at(table.times, curve, when, before, data.tolerance)[0]

    survival = table.survival()
    if read(survival, 1.0) > 0 and data.stop.max() < when[0] - data.tolerance:
        return None
    if of_cause is not None:
        risk, se = cause_incidence(data, table, of_cause)
        return tuple(read(each, 0.0) for each in (risk, *log_log_limits(risk, se, z, rising=True)))
    lower, upper = log_log_limits(survival, survival * np.sqrt(table.greenwood()), z)
    return tuple(1 - read(each, 1.0) for each in (survival, upper, lower))
