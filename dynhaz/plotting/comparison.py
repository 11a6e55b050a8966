"""Paired differences between cross-validated estimators."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dynhaz.plotting.style import GREY, literal, make_room, one_axes
from dynhaz.support.arrays import Floats


class ComparisonDisplay:
    """Each estimator's difference from a reference: every fold, the mean, and its interval.

    Parameters
    ----------
    names : list of str
    differences : ndarray of shape (n_estimators, n_folds)
    lower, upper : ndarray of shape (n_estimators,)
    label : str
        What the differences are.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(
        self, *, names: Sequence[str], differences: Floats, lower: Floats, upper: Floats, label: str
    ) -> None:
        self.names, self.differences, self.label = names, differences, label
        self.lower, self.upper = lower, upper

    @classmethod
    def from_comparison(
        cls, comparison: Any, reference: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Draw the result of `dynhaz.model_selection.compare`."""
        table = comparison.summary(reference, level)
        reference = table.facts["reference"]
        return cls(
            names=table.index,
            differences=np.array(list(comparison.scores.values())) - comparison.scores[reference],
            lower=table["lower"],
            upper=table["upper"],
            label=f"Gain in {comparison.metric} over {reference} ({100 * level:g}% interval)",
        ).plot(ax)

    def plot(self, ax: Any = None, *, color: Any = "C0") -> Self:
        """Draw one line for each estimator."""
        self.ax_ = ax = one_axes(ax, (6.0, 1.1 + 0.5 * len(self.names)))
        self.figure_ = ax.figure
        place = np.arange(len(self.names))
        ax.axvline(0, color=GREY, linewidth=0.7, zorder=0)
        ax.plot(self.differences, place + 0.2, "|", color=GREY)
        ax.hlines(place, self.lower, self.upper, color=color)
        ax.plot(self.differences.mean(axis=1), place, "o", color=color)
        ax.set_yticks(place, [literal(name) for name in self.names])
        ax.set(xlabel=literal(self.label), ylim=(len(place) - 0.5, -0.5))
        make_room(ax)
        return self
