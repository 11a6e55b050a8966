"""Predicted cumulative incidence."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities
from dynhaz.inputs.validation import check_times
from dynhaz.interface.models import Model
from dynhaz.plotting.style import draw_line, legend, line_label, literal, one_axes
from dynhaz.plotting.time_axis import curve_times
from dynhaz.support.arrays import Floats


class IncidenceDisplay:
    """A curve for each cause.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
    incidence : ndarray of shape (n_causes, n_times)
    labels : list

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(self, *, times: Floats, incidence: Floats, labels: Sequence[Any]) -> None:
        self.times, self.incidence, self.labels = times, incidence, labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: ArrayLike,
        times: ArrayLike | None = None,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw a competing-risks model's incidences, averaged over the rows of X.

        On the axes of ``aalen_johansen(y).plot()``, the causes keep their colours. Further keywords
        go to `plot`.
        """
        model = capabilities(estimator)
        rows = model.rows(X)
        if not model.predictions.has_incidence or model.causes.labels is None:
            raise ValueError(
                f"This needs a model of competing risks, unlike {model.name}. "
                "Use SurvivalCurveDisplay."
            )
        grid = (
            curve_times(model.reach.follow_up[0], model.reach.times)
            if times is None
            else np.sort(check_times(times))
        )
        incidence = model.predictions.incidence(rows, grid).mean(axis=0)
        return cls(times=grid, incidence=incidence, labels=model.causes.labels.tolist()).plot(
            ax, **options
        )

    def plot(
        self, ax: Any = None, *, name: str = "model", xlabel: str | None = None, **line_options: Any
    ) -> Self:
        """Draw the curves; further keywords go to matplotlib's ``plot``."""
        self.ax_ = ax = one_axes(ax)
        self.figure_ = ax.figure
        drawn = {line.get_label(): line.get_color() for line in ax.lines}
        for label, curve in zip(map(line_label, self.labels), self.incidence, strict=True):
            options = {"label": label}
            if label in drawn:
                options = {
                    "label": f"{label}, {literal(name)}",
                    "color": drawn[label],
                    "linestyle": "--",
                }
            draw_line(ax, self.times, curve, options, line_options)
        ax.set(xlabel=xlabel or ax.get_xlabel() or "Time", ylabel="Cumulative incidence")
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * self.incidence.max()))
        legend(ax, title="Cause")
        return self
