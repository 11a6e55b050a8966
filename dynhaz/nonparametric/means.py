"""Restricted means: areas under Kaplan-Meier curves, and their differences."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dynhaz.followup.lifetable import life_table
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.target import first_few
from dynhaz.nonparametric.robust import product_variance
from dynhaz.nonparametric.steps import Steps
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats


@dataclass(frozen=True, repr=False, eq=False)
class RestrictedMeans:
    """Each group's expected time without an event, from ``origin`` up to ``horizon``.

    Attributes
    ----------
    labels : list
    estimate, se, lower, upper : ndarray of shape (n_groups,)
    origin, horizon, level : float
    """

    labels: list[Any]
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    origin: float
    horizon: float
    level: float

    def difference(self, reference: Any = None) -> Summary:
        """Return each other group's mean less that of ``reference``, by default the first.

        Returns
        -------
        Summary
            A row for each other group: ``estimate``, ``se``, ``lower``, ``upper``, ``z`` and
            ``p_value``. Groups are taken as independent.
        """
        if len(self.labels) < 2:
            raise ValueError("A difference needs two groups. Pass `groups` to kaplan_meier.")
        if reference is not None and reference not in self.labels:
            raise ValueError(
                f"`reference` must be one of the groups {first_few(self.labels)}, but is "
                f"{reference!r}."
            )
        base = 0 if reference is None else self.labels.index(reference)
        others = np.delete(np.arange(len(self.labels)), base)
        gap, se = (
            self.estimate[others] - self.estimate[base],
            np.hypot(self.se[others], self.se[base]),
        )
        margin, z = ndtri((1 + self.level) / 2) * se, gap / np.where(se > 0, se, np.nan)
        return Summary(
            f"Differences in restricted mean {self._scope()}",
            [f"{label_text(self.labels[k])} - {label_text(self.labels[base])}" for k in others],
            {"estimate": gap, "se": se, "lower": gap - margin, "upper": gap + margin}
            | {"z": z, "p_value": 2 * ndtr(-np.abs(z))},
            remarks=np.where(se > 0, "", "no variance, so no test").tolist(),
        )

    def summary(self) -> Summary:
        """Return a row for each group."""
        return Summary(
            f"Restricted mean {self._scope()}",
            [label_text(label) for label in self.labels],
            {name: getattr(self, name) for name in ("estimate", "se", "lower", "upper")},
        )

    def _scope(self) -> str:
        return f"from {self.origin:g} to {self.horizon:g}, with {100 * self.level:g}% limits"

    def _tables(self) -> list[Summary]:
        return [self.summary(), *([self.difference()] if len(self.labels) > 1 else [])]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self._tables())


def area_with_error(curve: Steps, origin: float, horizon: float) -> tuple[float, float]:
    """Return the area under a survival curve, and its standard error."""
    widths = np.diff(np.clip(np.r_[origin, curve.times, horizon], origin, horizon))
    # A change in the hazard at one time scales all the area after it.
    left = np.cumsum((np.append(1.0, curve.estimate) * widths)[::-1])[::-1]
    if curve.rows is None:
        alive = curve.estimate > 0
        greenwood = (curve.se[alive] / curve.estimate[alive]) ** 2
        variance = left[1:][alive] ** 2 @ np.diff(greenwood, prepend=0.0)
    else:
        table = life_table(curve.rows, curve.times)
        variance = product_variance(curve.rows, table, left[1:], are_counts=curve.are_counts)[-1]
    return float(left[0]), float(np.sqrt(max(variance, 0.0)))
