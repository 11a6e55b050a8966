"""Restricted means: areas under Kaplan-Meier curves, and their differences."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.special import ndtr, ndtri

from dynhaz.followup.lifetable import life_table
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.target import first_few
from dynhaz.nonparametric.robust import (
    multiplicities,
    product_influence,
    product_variance,
    subject_codes,
)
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
    cause : label or None
        If there is one, the estimates are the time lost to it: the areas under its incidence.
    """

    labels: list[Any]
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    origin: float
    horizon: float
    level: float
    cause: Any = None
    _shared: Any = None
    """The sparse covariances between the groups, if their errors are robust."""
    _note: str = ""

    def difference(self, reference: Any = None) -> Summary:
        """Return each other group's mean less that of ``reference``, by default the first.

        Returns
        -------
        Summary
            A row for each other group: ``estimate``, ``se``, ``lower``, ``upper``, ``z`` and
            ``p_value``. Groups are taken as independent, unless the errors are robust: those
            allow for subjects or clusters that are in both.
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
        shared = 0.0 if self._shared is None else self._shared[[base]].toarray()[0, others]
        gap = self.estimate[others] - self.estimate[base]
        se = np.sqrt(np.maximum(self.se[others] ** 2 + self.se[base] ** 2 - 2 * shared, 0.0))
        margin, z = ndtri((1 + self.level) / 2) * se, gap / np.where(se > 0, se, np.nan)
        return Summary(
            f"Differences in {self._scope()}",
            [f"{label_text(self.labels[k])} - {label_text(self.labels[base])}" for k in others],
            {"estimate": gap, "se": se, "lower": gap - margin, "upper": gap + margin}
            | {"z": z, "p_value": 2 * ndtr(-np.abs(z))},
            note=self._note,
            remarks=np.where(se > 0, "", "no variance, so no test").tolist(),
        )

    def summary(self) -> Summary:
        """Return a row for each group."""
        return Summary(
            self._scope()[0].upper() + self._scope()[1:],
            [label_text(label) for label in self.labels],
            {name: getattr(self, name) for name in ("estimate", "se", "lower", "upper")},
            note=self._note,
        )

    def _scope(self) -> str:
        what = "restricted mean" if self.cause is None else f"time lost to cause {self.cause}"
        return f"{what} from {self.origin:g} to {self.horizon:g}, with {100 * self.level:g}% limits"

    def _tables(self) -> list[Summary]:
        if len(self.labels) < 2:
            return [self.summary()]
        return [replace(self.summary(), note=""), self.difference()]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self._tables())


def _areas_left(curve: Steps, origin: float, horizon: float) -> Floats:
    """Return the area under a survival curve after the origin, and after each of its times."""
    widths = np.diff(np.clip(np.r_[origin, curve.times, horizon], origin, horizon))
    return np.cumsum((np.append(1.0, curve.estimate) * widths)[::-1])[::-1]


def shared_errors(curves: list[Steps], origin: float, horizon: float) -> Any:
    """Return the covariances of robust curves' areas, from the units that they share."""
    parts = []
    for k, curve in enumerate(curves):
        if (rows := curve.rows) is None or rows.subject is None:
            return None
        table, left = life_table(rows, curve.times), _areas_left(curve, origin, horizon)
        copies = multiplicities(rows, codes := subject_codes(rows), are_counts=curve.are_counts)[
            codes
        ]
        influence = product_influence(rows, table, left[1:]) / np.sqrt(copies)
        parts.append((influence, np.full(len(influence), k), rows.subject))
    influence, *places = map(np.concatenate, zip(*parts, strict=True))
    by_unit = coo_array((influence, tuple(places))).tocsr()
    return by_unit @ by_unit.T


def lost_with_error(causes: list[Steps], own: Steps, horizon: float) -> tuple[float, float]:
    """Return the area under one of a group's incidences, and its error by the delta method."""
    alive = 1 - np.append(0.0, np.sum([curve.estimate for curve in causes], axis=0))
    before, after = np.maximum(alive[:-1], 1e-12), np.maximum(alive[1:], 1e-12)
    rises, left = np.diff(own.estimate, prepend=0.0), np.maximum(horizon - own.times, 0.0)
    mine, others = rises / before, np.maximum(-np.diff(alive) - rises, 0.0) / before
    # Whoever leaves, by any cause, cannot lose time later.
    onward = np.cumsum((rises * left)[::-1])[::-1]
    by_others = -np.append(onward[1:], 0.0) * before / after
    by_mine = before * left + by_others
    moments = [by_mine**k * mine + by_others**k * others for k in (1, 2)]
    variance = (moments[1] - moments[0] ** 2) @ (1 / np.where(own.at_risk > 0, own.at_risk, np.inf))
    return float(onward[0]), float(np.sqrt(max(variance, 0.0)))


def area_with_error(curve: Steps, origin: float, horizon: float) -> tuple[float, float]:
    """Return the area under a survival curve, and its standard error."""
    # A change in the hazard at one time scales all the area after it.
    left = _areas_left(curve, origin, horizon)
    if curve.rows is None:
        alive = curve.estimate > 0
        greenwood = (curve.se[alive] / curve.estimate[alive]) ** 2
        variance = left[1:][alive] ** 2 @ np.diff(greenwood, prepend=0.0)
    else:
        table = life_table(curve.rows, curve.times)
        variance = product_variance(curve.rows, table, left[1:], are_counts=curve.are_counts)[-1]
    return float(left[0]), float(np.sqrt(max(variance, 0.0)))
