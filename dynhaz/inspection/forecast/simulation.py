"""Simulate a fleet's futures: draw the parameters, and then who has the event.

Every row under every draw would cost too much. So a large fleet is cut into groups of like risk,
and one unit of each, picked at random, stands in for its group. Their hazards are scaled until,
under the fitted parameters, they expect just as many events in each period as all rows do. What is
left to the sample is how the count responds to a draw, and groups are made small enough for that.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from dynhaz.inspection.forecast.chances import UnitsAtRisk
from dynhaz.support.arrays import Floats, Ints

_FEWEST_GROUPS, _MOST_GROUPS, _MOST_CELLS = 500, 20_000, 2**22
# The share that the sample may add to the variance of a forecast, and the draws that measure it.
_NOISE, _TRIAL_DRAWS = 0.01, 20
_SCALING_ROUNDS, _MOST_SCALING = 8, 2.0


class GroupRepresentatives(NamedTuple):
    fleet: UnitsAtRisk
    counts: Ints
    """How many units each row stands for."""
    own: Ints
    """How many of those are the row's own."""
    factors: Floats | None = None


class _Survey(NamedTuple):
    """What one pass over all rows finds, under the fitted parameters."""

    expected: Floats
    order: Ints
    """The rows, by the periods in which they are at risk, and then by their risk."""
    need: Floats
    """In that order, each row's share of the groups."""
    breaks: Ints
    """Where in that order the periods at risk change."""


def simulate(
    fleet: UnitsAtRisk, counts: Ints, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Return each period's mean count, and simulated counts of shape (n_draws, n_periods)."""
    fleet, counts, _, factors = group_representatives(fleet, counts, rng)
    n_periods = len(fleet.schedule.edges) - 1
    expected, futures, done = np.zeros(n_periods), np.zeros((n_draws, n_periods), np.int64), 0
    for increments in fleet.drawn_increments(n_draws, rng):
        chances = fleet.chances(increments, factors)
        expected += (counts @ chances).sum(axis=0)
        risk = chances @ np.ones(n_periods)
        events = rng.binomial(counts, np.minimum(risk, 1.0))
        hit = np.nonzero(events)
        np.add.at(
            futures, done + hit[0], rng.multinomial(events[hit], chances[hit] / risk[hit][:, None])
        )
        done += len(increments)
    return expected / n_draws, futures


def group_representatives(
    fleet: UnitsAtRisk, counts: Ints, rng: np.random.Generator
) -> GroupRepresentatives:
    """Return the fleet itself if it is small, or else enough rows to stand in for it."""
    size, survey = _FEWEST_GROUPS, None
    most = min(_MOST_GROUPS, _MOST_CELLS // (len(fleet.steps) * len(fleet.hazards)))
    while 2 * size < len(fleet):
        survey = survey or _survey(fleet, counts)
        chosen = _scaled(_pick(fleet, counts, survey, size, rng), survey.expected)
        if size >= most or (noise := _noise(chosen, rng)) <= _NOISE:
            return chosen
        size = int(min(most, 1.5 * size * noise / _NOISE))
    return GroupRepresentatives(fleet, counts, counts)


def _survey(fleet: UnitsAtRisk, counts: Ints) -> _Survey:
    n_periods = len(fleet.schedule.edges) - 1
    expected, risk = np.zeros(n_periods), np.empty(len(fleet))
    first, last = np.empty((2, len(fleet)), dtype=np.intp)
    for rows in fleet.batches():
        part = fleet.take(rows)
        chances = part.chances(part.fitted_increments())
        expected += counts[rows] @ chances
        # Early events count for more, which tells rows apart even if all are sure to have one.
        risk[rows] = chances @ np.arange(n_periods, 0.0, -1)
        is_in = np.diff(part.schedule.on_clock(part.schedule.edges)) > 0
        first[rows] = is_in.argmax(axis=1)
        last[rows] = is_in.any(axis=1) * (n_periods - is_in[:, ::-1].argmax(axis=1))
    come, gone = (np.bincount(at, counts, n_periods + 1) for at in (first, last))
    at_risk = np.cumsum(come - gone)
    company = np.maximum(np.minimum(at_risk[first], at_risk[last - 1]), 1.0)
    # Groups go to where the events are, to where a draw might put them, and to periods with few.
    claims = (counts * claim for claim in (risk, risk > 0, (last > 0) / company))
    need = np.array([0.6, 0.2, 0.2]) @ [claim / max(claim.sum(), 1e-300) for claim in claims]
    span = last * n_periods + first
    order = np.lexsort((risk, span))
    return _Survey(expected, order, need[order], np.flatnonzero(np.diff(span[order])) + 1)


def _pick(
    fleet: UnitsAtRisk, counts: Ints, survey: _Survey, size: int, rng: np.random.Generator
) -> GroupRepresentatives:
    """Cut the rows into about ``size`` groups of equal need, and pick a unit from each."""
    need = size * survey.need
    begins = np.diff(np.floor(np.cumsum(need) - need / 2), prepend=-1.0) > 0
    if len(survey.breaks) < size:
        begins[survey.breaks] = True
    passed = np.append(0, np.cumsum(counts[survey.order]))
    bounds = passed[np.append(np.flatnonzero(begins), len(need))]
    units = rng.integers(bounds[:-1], bounds[1:])
    rows = survey.order[np.searchsorted(passed, units, side="right") - 1]
    return GroupRepresentatives(fleet.take(rows), np.diff(bounds), counts[rows])


def _scaled(chosen: GroupRepresentatives, expected: Floats) -> GroupRepresentatives:
    increments, factors = chosen.fleet.fitted_increments(), np.ones(len(expected))
    for _ in range(_SCALING_ROUNDS):
        found = chosen.counts @ chosen.fleet.chances(increments, factors)
        factors *= (expected + 1e-100) / (found + 1e-100)
        factors = np.clip(factors, 1 / _MOST_SCALING, _MOST_SCALING)
    return chosen._replace(factors=factors)


def _noise(chosen: GroupRepresentatives, rng: np.random.Generator) -> float:
    """Return the variance that the sample adds, as a share of that of the periods or the total."""
    fleet, counts, own, factors = chosen

    def with_total(increments: Floats) -> Floats:
        chances = fleet.chances(increments, factors)
        return np.column_stack([chances, chances.sum(axis=1)])

    fitted = with_total(fleet.fitted_increments())
    expected = counts @ fitted
    added, variance = np.zeros((2, len(expected)))
    for chances in map(with_total, chain.from_iterable(fleet.drawn_increments(_TRIAL_DRAWS, rng))):
        mean = counts @ chances
        apart = chances - fitted / np.maximum(expected, 1e-100) * mean
        added += (counts * (counts - own).astype(np.float64)) @ apart**2
        variance += (mean - expected) ** 2 + counts @ (chances * (1 - chances))
    # A variance below one event's cannot show in a count.
    variance = np.maximum(variance, _TRIAL_DRAWS)
    return float(max(added[-1] / variance[-1], added[:-1].sum() / variance[:-1].sum()))
