"""Counts at each event time, and the product-limit estimate that follows from them."""

from typing import NamedTuple

import numpy as np

from dynhaz.followup.search import count_below, count_up_to
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Bools, Floats, Ints


class LifeTable(NamedTuple):
    """Weighted counts at increasing times."""

    times: Floats
    at_risk: Floats
    events: Floats

    def survival(self) -> Floats:
        """Return the Kaplan-Meier estimate just after each time."""
        return np.cumprod(1 - self.hazard())

    def hazard(self) -> Floats:
        """Return the share of those at risk who have an event; exactly 1 if all do."""
        share = self.events / np.where(self.at_risk > 0, self.at_risk, 1.0)
        return np.where(share > 1 - 1e-12, 1.0, share)

    def greenwood(self) -> Floats:
        """Return the variance of the log of survival; it stops growing where survival is 0."""
        hazard = self.hazard()
        left = self.at_risk * (1 - hazard)
        return np.cumsum(hazard / np.where(left > 0, left, np.inf))


def weight_at_risk(data: Followup, times: Floats) -> Floats:
    """Return the weight with start < time <= stop, for increasing times and merged ties."""

    def from_each_time_on(edge: Floats) -> Floats:
        passed = np.bincount(count_up_to(times, edge), data.weight, len(times) + 1)
        return np.cumsum(passed[::-1])[::-1][1:]

    return np.maximum(from_each_time_on(data.stop) - from_each_time_on(data.start), 0.0)


def life_table(data: Followup, times: Floats | None = None) -> LifeTable:
    """Count at ``times``, which must include all event times. Ties must have been merged."""
    stops = data.stop[data.event]
    times = np.unique(stops) if times is None else times
    events = np.bincount(count_below(times, stops), data.weight[data.event], len(times))
    return LifeTable(times, weight_at_risk(data, times), events.astype(np.float64))


def censoring_table(stop: Floats, event: Bools, weight: Floats) -> tuple[LifeTable, Ints]:
    """Count the censored at each distinct stop, and return each row's place among those.

    At a tie the events come first, and so are not at risk of censoring.
    """
    times, place = np.unique(stop, return_inverse=True)
    censored = np.bincount(place, weight * ~event)
    from_then = np.cumsum(np.bincount(place, weight)[::-1])[::-1]
    return LifeTable(times, np.append(from_then[1:], 0.0) + censored, censored), place


def step_at(
    knots: Floats, values: Floats, times: Floats, before: float, tolerance: float
) -> Floats:
    """Evaluate a right-continuous step function that equals ``before`` until the first knot."""
    return np.append(before, values)[np.searchsorted(knots, times + tolerance, side="right")]


def log_log_limits(
    curve: Floats, se: Floats, z: float, *, rising: bool = False
) -> tuple[Floats, Floats]:
    """Return confidence limits along a monotone curve, found on the log(-log) scale.

    Once the curve has run out, at 0 or 1, it has no standard error. Its far limit then stays
    where it last was, which still holds, since the true curve cannot turn back.
    """
    inside = (curve > 0) & (curve < 1)
    safe = np.where(inside, curve, 0.5)
    factor = np.exp(np.minimum(inside * z * se / (safe * -np.log(safe)), 700.0))
    lower, upper = curve**factor, curve ** (1 / factor)
    if rising:
        ended = curve > 1 - 1e-12
        lower[ended] = np.append(0.0, lower[~ended])[-1]
    else:
        upper[curve == 0] = np.append(1.0, upper[curve > 0])[-1]
    return lower, upper
