"""Step curves with their errors, on one grid of times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.inputs.labels import label_text
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.inputs.validation import check_times
from dynhaz.plotting.steps import StepCurveDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats

_FIELDS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """One curve for each group. A value holds from its time until the next, and the last for ever.

    Attributes
    ----------
    kind : {"survival", "cumulative hazard", "cumulative incidence"}
    labels : list
    times : ndarray of shape (n_times,)
    estimate, se, lower, upper, at_risk : ndarray of shape (n_curves, n_times)
    origin : float
        When follow-up begins.
    censored : ndarray of shape (n_curves, n_times), or None
        The weight that is censored at each time. None in the result of `at`.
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

    def at(self, times: ArrayLike) -> "Curves":
        """Return the curves at other times. Their median stays that of the whole curves."""
        if self._whole is not None:
            return self._whole.at(times)
        wanted, tolerance = check_times(times), RELATIVE_TOLERANCE * np.abs(self.times).max()
        passed = np.searchsorted(self.times, wanted + tolerance, side="right")
        first = dict.fromkeys(_FIELDS, float(self.kind == "survival")) | {"se": 0.0}
        values: dict[str, Any] = {
            name: np.insert(getattr(self, name), 0, first[name], axis=1)[:, passed]
            for name in _FIELDS
        }
        # At the origin, count those who start there.
        upcoming = np.searchsorted(self.times, wanted - tolerance)
        at_risk = np.pad(self.at_risk, [(0, 0), (0, 1)])[:, upcoming] * (
            wanted >= self.origin - tolerance
        )
        return replace(self, times=wanted, at_risk=at_risk, censored=None, _whole=self, **values)

    def median(self) -> tuple[Floats, Floats, Floats]:
        """Return each survival curve's median and its limits; infinity where none is reached.

        The median is the first time at which the estimate is one half or less. A curve that
        drops to 0 at a stroke says nothing of how much earlier the median may be, so the lower
        limit is then the time of the drop before, or the origin.
        """
        if self._whole is not None:
            return self._whole.median()
        if self.kind != "survival":
            raise ValueError("Only a survival curve has a median. Use kaplan_meier.")
        reached = (curve <= 0.5 + 1e-12 for curve in (self.estimate, self.lower, self.upper))
        median, lower, upper = (
            np.where(r.any(axis=1), self.times[r.argmax(axis=1)], np.inf) for r in reached
        )
        for k in np.flatnonzero(np.isfinite(lower)):
            if not self.estimate[k, at := np.searchsorted(self.times, lower[k])]:
                drops = np.diff(self.estimate[k, :at], prepend=1.0) < 0
                lower[k] = self.times[:at][drops].max(initial=self.origin)
        return median, lower, upper

    def summary(self, times: ArrayLike | None = None) -> Summary:
        """Return a long table; by default, at the times given to `at`, or at five even ones."""
        if times is None and self._whole is not None:
            times = self.times
        shown = self.at(
            np.linspace(self.origin, self.times[-1], 7)[1:-1] if times is None else times
        )
        whole, facts = self._whole or self, {}
        last = np.where(whole.at_risk > 0, whole.times, -np.inf).max(axis=1, keepdims=True)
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
            remarks=np.where(is_past.ravel(), "past follow-up", "").tolist(),
        )

    def plot(self, ax: Any = None, **options: Any) -> StepCurveDisplay:
        """Draw the curves with their limits and the numbers at risk; see `StepCurveDisplay`."""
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
