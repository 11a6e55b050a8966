"""Step curves with their errors, on one grid of times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.target import RELATIVE_TOLERANCE, first_few
from dynhaz.inputs.validation import check_times
from dynhaz.nonparametric.means import (
    RestrictedMeans,
    area_with_error,
    lost_with_error,
    shared_errors,
)
from dynhaz.nonparametric.shared import UnevenGroups
from dynhaz.nonparametric.steps import Steps, tabulate
from dynhaz.plotting.steps import StepCurveDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number
from dynhaz.support.warning import warn

_FIELDS = ("estimate", "se", "lower", "upper")
_MAX_DRAWN_BYTES = 2 * 2**30
_ALL_ALIKE = UnevenGroups([], -np.inf, {})


@dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """One curve for each group. A value holds from its time until the next, and the last for ever.

    Attributes
    ----------
    kind : {"survival", "cumulative hazard", "cumulative incidence"}
    labels : list
    times : ndarray of shape (n_times,)
    estimate, se, lower, upper, at_risk : ndarray of shape (n_curves, n_times)
        Each is made when it is first read. With many groups, read them from `at`.
    origin : float
        When the curves start: at the first entry, at `given`, or when the last late group enters.
    censored : ndarray of shape (n_curves, n_times), or None
        The weight that is censored at each time. None in the result of `at`.
    group_name : str or None
        The name of the column of groups, if it had one.
    """

    kind: str
    labels: list[Any]
    times: Floats
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    at_risk: Floats
    origin: float
    # Plain defaults, which curves pickled without these fields find on the class.
    censored: Floats | None = None
    _whole: "Curves | None" = None
    """What `at` read these values from. A few points cannot tell what lies between them."""
    group_name: str | None = None
    _shared: UnevenGroups = _ALL_ALIKE

    @classmethod
    def of(
        cls,
        kind: str,
        labels: list[Any],
        curves: list[Steps],
        origin: float,
        group_name: str | None,
        shared: UnevenGroups = _ALL_ALIKE,
    ) -> "Curves":
        """Keep each curve at its own times, and leave the arrays until they are asked for."""
        made = object.__new__(_CurvesOnDemand)
        own_times = {id(curve.times): curve.times for curve in curves}  # causes share theirs
        times = np.unique(np.concatenate(list(own_times.values())))
        vars(made).update(
            kind=kind, labels=labels, times=times, origin=origin, group_name=group_name, _own=curves
        )
        vars(made).update(_shared=shared)
        return made

    def _steps(self) -> list[Steps]:
        if self._whole is not None:
            return self._whole._steps()
        if own := vars(self).get("_own"):
            return list(own)
        rows = zip(self.estimate, self.se, self.lower, self.upper, self.at_risk, strict=True)
        return [Steps(self.times, *row, None) for row in rows]

    def _tolerance(self) -> float:
        return float(RELATIVE_TOLERANCE * np.abs((self._whole or self).times).max())

    def at(self, times: ArrayLike) -> "Curves":
        """Return the curves at other times. Their median stays that of the whole curves."""
        wanted = check_times(times)
        self._shared.warn_of_times(wanted, self.origin, self._tolerance())
        return self._at(wanted)

    def _at(self, wanted: Floats) -> "Curves":
        curves, tolerance = self._steps(), self._tolerance()
        estimate, se, lower, upper, at_risk = (
            tabulate(curves, name, wanted, float(self.kind == "survival"), tolerance)
            for name in (*_FIELDS, "at_risk")
        )
        at_risk *= wanted >= self.origin - tolerance  # at the origin, count those who start there
        values = wanted, estimate, se, lower, upper, at_risk
        context = self._whole or self, self.group_name, self._shared
        return Curves(self.kind, self.labels, *values, self.origin, None, *context)

    def median(self) -> tuple[Floats, Floats, Floats]:
        """Return each survival curve's median and its limits; infinity where none is reached.

        The median is the first time at which the estimate is one half or less. A curve that
        drops to 0 at a stroke says nothing of how much earlier the median may be, so the lower
        limit is then the time of the drop before, or the origin.
        """
        if self.kind != "survival":
            raise ValueError("Only a survival curve has a median. Use kaplan_meier.")
        median, lower, upper = np.array([curve.median(self.origin) for curve in self._steps()]).T
        return median, lower, upper

    def restricted_mean(
        self, horizon: float, *, level: float = 0.95, cause: Any = None
    ) -> RestrictedMeans:
        """Return each group's expected time without an event, from ``origin`` up to ``horizon``.

        It is the area under the survival curve, and its errors are robust if the curve's are. A
        curve whose follow-up ends earlier is held level, with a warning. For the curves of
        `aalen_johansen`, name a ``cause``: the area under its incidence is the time lost to it.

        Examples
        --------
        >>> from dynhaz import make_target
        >>> from dynhaz.nonparametric import kaplan_meier
        >>> kaplan_meier(make_target([1, 2, 2, 3], [1, 1, 0, 1])).restricted_mean(3).estimate
        array([2.25])
        """
        if self.kind == "cumulative hazard":
            raise ValueError("A cumulative hazard has no restricted mean. Use kaplan_meier.")
        if self.kind == "survival" and cause is not None:
            raise ValueError("`cause` is for the curves of aalen_johansen.")
        check_number("horizon", horizon)
        if self._shared.late and horizon <= self.origin:
            raise ValueError(
                f"`horizon` is {horizon:g}, before the curves start. Use a later one, or leave out "
                f"the late group. {self._shared.start_note(self.origin)}"
            )
        check_number("horizon", horizon, self.origin, strict=True)
        check_number("level", level, 0, 1, strict=True)
        if cause is None and self.kind == "survival":
            labels, curves = self.labels, self._steps()
            alive = [curve.estimate[-1] for curve in curves]
            areas = [area_with_error(curve, self.origin, horizon) for curve in curves]
        else:
            groups = self._causes_by_group(cause)
            labels, curves = list(groups), [own[cause] for own in groups.values()]
            alive = [1 - 1e-12 - sum(c.estimate[-1] for c in g.values()) for g in groups.values()]
            areas = [lost_with_error([*g.values()], g[cause], horizon) for g in groups.values()]
        short = {
            label: curve.last_time()
            for label, curve, left in zip(labels, curves, alive, strict=True)
            if curve.last_time() < horizon - self._tolerance() and left > 0
        }
        if short:
            warn(
                f"Follow-up{f' of group {first_few(list(short))}' * (len(curves) > 1)} ends before "
                f"the horizon of {horizon:g}. The mean assumes no events after that, and so is too "
                f"{'long' if cause is None else 'short'}. "
                f"Use a horizon of at most {min(short.values())!r}.",
                ExtrapolationWarning,
            )
        area, se = np.transpose(areas)
        margin = ndtri((1 + level) / 2) * se
        limits = np.maximum(area - margin, 0.0), np.minimum(area + margin, horizon - self.origin)
        shared = shared_errors(curves, self.origin, horizon)
        span = self.origin, float(horizon)
        note = self._shared.start_note(self.origin)
        return RestrictedMeans(labels, area, se, *limits, *span, level, cause, shared, note)

    def _causes_by_group(self, cause: Any) -> dict[Any, dict[Any, Steps]]:
        """Return each group's incidences, if ``cause`` is among them."""
        groups: dict[Any, dict[Any, Steps]] = {}
        for label, curve in zip(self.labels, self._steps(), strict=True):
            group, own = label if isinstance(label, tuple) else ("all", label)
            groups.setdefault(group, {})[own] = curve
        if cause not in (causes := list(groups[group])):
            raise ValueError(
                "The area under an incidence is the time lost to its cause. `cause` must be one "
                f"of {first_few(causes)}, but is {cause!r}."
            )
        return groups

    def summary(self, times: ArrayLike | None = None) -> Summary:
        """Return a long table; by default, at the times given to `at`, or at five even ones."""
        if times is not None:
            shown = self.at(times)
        elif self._whole is not None:
            shown = self
        else:
            end = min(self.times[-1], self._shared.end)
            shown = self._at(np.linspace(self.origin, end, 7)[1:-1])
        last, facts = np.array([[curve.last_time()] for curve in self._steps()]), {}
        is_past = (shown.at_risk == 0) & (shown.times > last)
        if self.kind == "survival":
            for label, *values in zip(self.labels, *self.median(), strict=True):
                facts[f"median of {label_text(label)}"] = "{:g} ({:g} to {:g})".format(*values)
        return Summary(
            title=self.kind.capitalize(),
            index=[label_text(label) for label in self.labels for _ in shown.times],
            columns={"time": np.tile(shown.times, len(self.labels))}
            | {name: getattr(shown, name).ravel() for name in ("at_risk", *_FIELDS)},
            facts=facts,
            note=f"{self._shared.start_note(self.origin)}\n{self._shared.end_note()}".strip(),
            remarks=np.where(is_past.ravel(), "past follow-up", "").tolist(),
        )

    def plot(self, ax: Any = None, **options: Any) -> StepCurveDisplay:
        """Draw the curves with their limits and the numbers at risk; see `StepCurveDisplay`."""
        if (size := 48 * len(self.labels) * len(self.times)) > _MAX_DRAWN_BYTES:
            raise ValueError(
                f"Drawing {len(self.labels):,} curves at {len(self.times):,} times would need "
                f"{size / 2**30:.3g} GiB. Draw them at fewer times, with `.at(times).plot()`."
            )
        return StepCurveDisplay(self).plot(ax, **options)

    def _printed(self) -> Summary:
        table = self.summary()
        if self._whole is None:
            return table
        # A table's four digits would round a time such as 2020.25.
        exact = [f"{time:.12g}" for time in table["time"]]
        return replace(table, columns={**table.columns, "time": exact})

    def __repr__(self) -> str:
        return repr(self._printed())

    def _repr_html_(self) -> str:
        return self._printed()._repr_html_()


def _on_demand(name: str) -> Any:
    def table(curves: Curves) -> Floats:
        return tabulate(curves._steps(), name, curves.times, float(curves.kind == "survival"))

    return cached_property(table)


class _CurvesOnDemand(Curves):
    """What the estimators return. Each array of groups by times is made when it is first read."""

    estimate, se, lower, upper, at_risk, censored = map(
        _on_demand, (*_FIELDS, "at_risk", "censored")
    )
