"""A forecast of counts, as arrays, a table and a plot."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.labels import label_text
from dynhaz.plotting.forecast import ForecastDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_number

# A Poisson count's mean is less than 1 above its median.
_SKEWED = 1.15


class Count(NamedTuple):
    """The mean number of events, and the limits of its prediction interval."""

    expected: Any
    lower: Any
    upper: Any


@dataclass(frozen=True, repr=False, eq=False)
class EventForecast:
    """What `forecast_events` returns.

    The three results are named tuples of ``expected``, ``lower`` and ``upper``. Limits are whole
    numbers, and an interval includes them.

    Attributes
    ----------
    by_period, cumulative : shape (n_periods,)
        The events in each period, and those from the start to its end.
    total : numbers
        The events in all periods.
    times : ndarray of shape (n_periods,)
        The periods' ends.
    start : float
        When the first period begins.
    ahead : bool
        Whether ``start`` and ``times`` count from each row's ``given``.
    draws : ndarray of shape (n_draws, n_periods)
        Simulated futures, for any other question: sums over quarters, or the chance of a shortage.
    n_units : int
        The rows, counted by their weights.
    level : float
    cause : label or None
    """

    start: float
    times: Floats
    ahead: bool
    draws: Ints
    n_units: int
    level: float
    cause: Any
    _expected: Floats
    _drifts: bool
    _bins: tuple[Floats, Ints] | None = None
    """The model's edges and its events in them, by which a plot knows that history."""
    _held: str = ""
    """What there is to say of the covariates that were held still."""

    @property
    def by_period(self) -> Count:
        return Count(self._expected.copy(), *count_limits(self.draws, self.level))

    @property
    def cumulative(self) -> Count:
        lower, upper = count_limits(np.cumsum(self.draws, axis=1), self.level)
        # Trimming may take a count off either end, but a running total never falls.
        lower, upper = np.minimum.accumulate(lower[::-1])[::-1], np.maximum.accumulate(upper)
        return Count(np.cumsum(self._expected), lower, upper)

    @property
    def total(self) -> Count:
        return Count(*(part[-1].item() for part in self.cumulative))

    def with_level(self, level: float) -> "EventForecast":
        """Return the same forecast with intervals of another level."""
        check_number("level", level, 0, 1, strict=True)
        return replace(self, level=level)

    def summary(self) -> Summary:
        """Return a row for each period, and one for the total.

        ``to_pandas()`` also has the running totals.
        """
        edges = [f"{time:.10g}" for time in (self.start, *self.times)]
        names = [f"{a} to {b}{' ahead' * self.ahead}" for a, b in pairwise(edges)]
        own, running = self.by_period._asdict(), self.cumulative._asdict()
        whose = "" if self.cause is None else f" of cause {label_text(self.cause)}"
        return Summary(
            title=f"Forecast of events{whose}, with {100 * self.level:g}% prediction intervals",
            index=[*names, "total"],
            columns={name: np.append(own[name], running[name][-1]) for name in own}
            | {f"cumulative_{name}": np.append(v, v[-1]) for name, v in running.items()},
            facts={"units": self.n_units},
            note=self._note(),
            shown=Count._fields,
        )

    def _note(self) -> str:
        note = "The intervals allow for chance and the errors of the fit, but for no drift."
        if self._drifts:
            note = "The intervals allow for chance, the errors of the fit, and future drift."
        median = np.median(self.draws.sum(axis=1))
        if self._expected.sum() > _SKEWED * median + 1:
            note += (
                f"\nA few steep futures raise the expected counts. The median total is {median:g}."
            )
        return f"{note}\n{self._held}".strip()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot(
        self, ax: Any = None, *, history: Any = None, actual: Any = None, **options: Any
    ) -> ForecastDisplay:
        """Draw the fan. The arguments are those of `ForecastDisplay.from_forecast`."""
        return ForecastDisplay.from_forecast(self, history=history, actual=actual, ax=ax, **options)


def count_limits(draws: Ints, level: float) -> tuple[Ints, Ints]:
    """Return, for each column, central limits that hold at least ``level`` of the draws.

    Quantiles of small counts hold far more than they claim. So one end is moved in by a count, if
    enough draws are left.
    """
    spare = (1 - level) * len(draws) + 1e-9
    ordered, tail = np.sort(draws, axis=0), min(int(spare / 2), (len(draws) - 1) // 2)
    lower, upper = ordered[tail], ordered[-1 - tail]
    raised = (draws <= lower).sum(axis=0) + (draws > upper).sum(axis=0)
    lowered = (draws < lower).sum(axis=0) + (draws >= upper).sum(axis=0)
    may_trim = (np.minimum(raised, lowered) <= spare) & (lower < upper)
    return lower + (may_trim & (raised < lowered)), upper - (may_trim & (raised >= lowered))
