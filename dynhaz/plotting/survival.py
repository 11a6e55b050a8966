"""Predicted survival curves."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities
from dynhaz.inputs.validation import check_times
from dynhaz.interface.models import Model
from dynhaz.plotting.style import draw_line, legend, line_label, make_room, one_axes
from dynhaz.plotting.time_axis import curve_times, show_the_change
from dynhaz.support.arrays import Floats

_MOST_IN_LEGEND = 10


class SurvivalCurveDisplay:
    """Survival curves, with pointwise intervals.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
    survival : ndarray of shape (n_curves, n_times)
    lower, upper : ndarray of shape (n_curves, n_times), optional
    labels : list of str, optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(
        self,
        *,
        times: Floats,
        survival: Floats,
        lower: Floats | None = None,
        upper: Floats | None = None,
        labels: Sequence[Any] | None = None,
    ) -> None:
        self.times, self.survival, self.labels = times, survival, labels
        self.lower, self.upper = lower, upper

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: ArrayLike,
        times: ArrayLike | None = None,
        *,
        given: float | None = None,
        level: float | None = 0.95,
        labels: Sequence[Any] | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw a curve for each row of X.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X : array-like of shape (n_curves, n_features)
        times : array-like, optional
            The default is a fine grid up to the last of the model's ``times_``. New axes then
            leave out a long tail or lead-in in which the curves hardly move.
        given : float, optional
            A time already survived. Without ``times``, curves of strata that enter late or end
            early are drawn over the time that they share.
        level : float or None, default=0.95
            The level of the intervals, or None for none. Other libraries' models have none.
        labels : list of str, optional
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        model = capabilities(estimator)
        rows = model.rows(X)
        is_default = times is None
        if times is None:
            own, strata = model.reach.times, model.reach.strata(rows)
            if strata and (used := strata.used).is_shared:
                if given is None and used.start > -np.inf and model.predictions.takes_given:
                    given = used.start
                if (given is None or given < used.end) and used.end < own[-1]:
                    own = np.append(own[own < used.end], used.end)
            first = model.reach.follow_up[0] if given is None else given
            ahead = np.array([2 * first - model.reach.follow_up[0]])
            times = curve_times(first, own if own[-1] > first else ahead)
        grid = np.sort(check_times(times))
        if not model.predictions.has_survival:
            raise ValueError(f"{model.name} has no survival curves. Use IncidenceDisplay.")
        survival = model.predictions.survival(rows, grid, given)
        if labels is not None and len(labels) != len(survival):
            raise ValueError(
                f"`labels` must hold one label for each of the {len(survival)} rows of X."
            )
        lower = upper = None
        if level is not None and model.predictions.has_survival_limits:
            lower, upper = model.predictions.survival_limits(rows, grid, given, level)
        display = cls(times=grid, survival=survival, lower=lower, upper=upper, labels=labels)
        display.plot(ax, **options)
        if is_default and ax is None:
            show_the_change(display.ax_, grid, survival)
        return display

    def plot(self, ax: Any = None, *, xlabel: str = "Time", **line_options: Any) -> Self:
        """Draw the curves; further keywords go to matplotlib's ``plot``."""
        self.ax_ = ax = one_axes(ax)
        self.figure_ = ax.figure
        labels = self.labels
        if labels is None and 1 < len(self.survival) <= _MOST_IN_LEGEND:
            labels = [f"row {i}" for i in range(len(self.survival))]
        for i, curve in enumerate(self.survival):
            label = {} if labels is None else {"label": line_label(list(labels)[i])}
            line = draw_line(ax, self.times, curve, label, line_options)
            if self.lower is not None and self.upper is not None:
                ax.fill_between(
                    self.times,
                    self.lower[i],
                    self.upper[i],
                    color=line.get_color(),
                    alpha=0.18,
                    linewidth=0,
                )
        ax.set(xlabel=xlabel, ylabel="Survival", ylim=(0, 1.02))
        ax.margins(x=0)
        if labels is not None:
            legend(ax)
        make_room(ax)
        return self
