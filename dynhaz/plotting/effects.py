"""Cluster effects, ranked."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import gammaincinv, ndtri

from dynhaz.base.wrappers import capabilities
from dynhaz.interface.models import Model
from dynhaz.plotting.ratios import as_ratio
from dynhaz.plotting.style import GREY, literal, make_room, one_axes, ratio_axis
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

_MOST_LABELS = 40


class ClusterEffectDisplay:
    """Each cluster's predicted effect and its interval, from lowest to highest.

    Parameters
    ----------
    estimate, lower, upper : ndarray of shape (n_clusters,)
    labels : list
    name : str
        What the clusters are.
    is_ratio : bool
        Whether the effects are frailties, drawn on a log axis about 1.
    ratio_label : str, optional
        Such as "Hazard ratio". With it, effects that are logarithms are drawn as ratios too.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    ratio_label: str | None = None  # for displays pickled without it

    def __init__(
        self,
        *,
        estimate: Floats,
        lower: Floats,
        upper: Floats,
        labels: Sequence[Any],
        name: str,
        is_ratio: bool,
        ratio_label: str | None = None,
    ) -> None:
        self.ratio_label = ratio_label
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.labels, self.name, self.is_ratio = labels, name, is_ratio

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        clusters: str | int = 0,
        *,
        level: float = 0.95,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the effects of a fitted frailty or multilevel model, or of a HazardGAM's factor.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        clusters : str or int, default=0
            Which level: its column's name, or its depth.
        level : float, default=0.95
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        check_number("level", level, 0, 1, strict=True)
        offered = capabilities(estimator).effects
        effects = offered.clusters(clusters)
        estimate, margin, is_ratio = (
            effects.estimate,
            ndtri((1 + level) / 2) * effects.se,
            effects.neutral == 1,
        )
        lower, upper = estimate - margin, estimate + margin
        if is_ratio:
            # A gamma law with this mean and variance keeps the limits positive.
            scale = np.maximum(effects.se, 1e-6) ** 2 / estimate
            lower, upper = (
                scale * gammaincinv(estimate / scale, (1 + side * level) / 2) for side in (-1, 1)
            )
            # With an error far above the mean, nearly all of that law lies below the mean.
            lower, upper = np.maximum(lower, estimate / 1000), np.maximum(upper, estimate + margin)
        return cls(
            estimate=estimate,
            lower=lower,
            upper=upper,
            labels=effects.labels,
            name=effects.level,
            is_ratio=is_ratio,
            ratio_label=offered.ratio_label,
        ).plot(ax, **options)

    def plot(self, ax: Any = None, *, color: Any = "C0") -> Self:
        """Draw the clusters in order of their effects."""
        self.ax_ = ax = one_axes(ax, (6.5, 3.8))
        self.figure_ = ax.figure
        order, rank = np.argsort(self.estimate, kind="stable"), np.arange(1, len(self.estimate) + 1)
        few = len(order) <= _MOST_LABELS
        values = np.array([self.estimate, self.lower, self.upper])[:, order]
        as_ratios = self.is_ratio or self.ratio_label is not None
        estimate, lower, upper = as_ratio(values) if as_ratios and not self.is_ratio else values
        ax.plot(rank, estimate, "o", color=color, markersize=4 if few else 2)
        ax.vlines(
            rank,
            lower,
            upper,
            color=color,
            alpha=0.7 if few else 0.3,
            linewidth=1,
        )
        ax.axhline(float(as_ratios), color=GREY, linewidth=0.7, zorder=0)
        if few:
            labels = (self.labels[i] for i in order)
            names = [
                " / ".join(map(str, label)) if isinstance(label, tuple) else label
                for label in labels
            ]
            ax.set_xticks(rank, [literal(name) for name in names], fontsize="small")
            ax.set_xlim(0.4, len(order) + 0.6)
        ax.set(
            xlabel=literal(f"{self.name}, ranked"),
            ylabel=self.ratio_label or ("Frailty" if self.is_ratio else "Random effect"),
        )
        if as_ratios:
            ratio_axis(ax.yaxis)
        make_room(ax)
        return self
