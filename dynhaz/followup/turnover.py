"""Narrower bins, where the risk set turns over while the hazard moves.

A bin has one baseline rate. If the rate moves within it, and so does a column's mean among those
at risk, the column takes the credit. That happens to the age at entry when time is age, and to a
skewed column whose riskiest rows fail early in the bin. Only a fit can tell, so this follows one.

The measure is what each column's score would change by, if each of a bin's narrow cells had a rate
of its own, as in a Cox model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from dynhaz.followup.automatic import MOST_BINS, least_width
from dynhaz.followup.binning import Bins
from dynhaz.followup.search import count_below, count_up_to
from dynhaz.followup.spells import Spells
from dynhaz.support.arrays import Floats, Ints

MAX_REFITS = 3
_CELLS_IN_A_BIN = 16
# The riskiest rows fail at any small share of the first bin.
_FIRST_SHARES = 2.0 ** -np.arange(5, 17)
# Bins are cut if they move an effect by the first number of standard errors, down to the second.
_TOO_FAR, _NEAR = 0.5, 0.2
_MOST_BORROWED = 0.1
# In a huge table, a shift of the log hazard below this, for a standard deviation, is let be.
_NEGLIGIBLE = 0.003
_NUMBERS_AT_ONCE, _WIDEST_LOG_RISK = 2**18, 100.0


@dataclass(frozen=True)
class CellGrid:
    """The places at which automatic bins may be cut."""

    bins: Bins
    times: Floats
    cuts: Ints
    """Where the bins' edges are among the times."""

    @classmethod
    def of(cls, bins: Bins) -> "CellGrid":
        edges, even = bins.edges, np.arange(1, _CELLS_IN_A_BIN) / _CELLS_IN_A_BIN
        widths, gap = np.diff(edges), least_width((edges[0], edges[-1]))
        inner = np.append(edges[0] + widths[0] * _FIRST_SHARES, edges[:-1] + np.outer(even, widths))
        if bins.period is not None:
            inner = edges[0] + bins.period * np.round((inner - edges[0]) / bins.period + 1e-6)
        inner = np.sort(inner[(inner > edges[0]) & (inner < edges[-1])])
        above = np.searchsorted(edges, inner)
        room = np.minimum(edges[above] - inner, inner - edges[above - 1])
        times = np.union1d(edges, inner[np.minimum(room, np.diff(inner, prepend=-np.inf)) > gap])
        return cls(bins, times, np.searchsorted(times, edges))

    def sums(
        self, spells: Spells, read: Callable[[slice], tuple[Floats, Floats]], width: int
    ) -> dict[str, Floats]:
        """Return sums in each cell, which add over partitions.

        ``read`` takes a slice of the spells, and returns their columns and their log risks.
        It holds ``width`` numbers for each.
        """
        edges = np.interp(self.times, self.bins.edges, spells.edges)
        total: dict[str, Floats] = {}
        step = max(_NUMBERS_AT_ONCE // (width + 16), len(edges))
        for at in range(0, len(spells.rows), step):
            part = slice(at, at + step)
            for name, own in _sums(edges, spells, part, *read(part)).items():
                total[name] = total.get(name, 0.0) + own
        return total

    def finer_bins(self, sums: dict[str, Floats]) -> Bins | None:
        """Return bins that leave no effect far from a Cox model's, or None if these do."""
        cuts = _cuts_needed(self.cuts, sums)
        if len(cuts) == len(self.cuts):
            return None
        factors = self.bins.tie_factors
        if factors is not None:
            factors = factors[np.searchsorted(self.cuts, cuts[:-1], side="right") - 1]
        return replace(self.bins, edges=self.times[cuts], tie_factors=factors)


def may_cut(argument: Any, bins: Bins, *, discrete: bool) -> bool:
    """Say if the bins are the fit's own choice. A discrete link sees no time within a bin."""
    return isinstance(argument, str) and not discrete and len(bins.edges) <= MOST_BINS


def _sums(
    edges: Floats, spells: Spells, part: slice, columns: Floats, log_risk: Floats
) -> dict[str, Floats]:
    """Each sum has a row for a cell, and a column of ones before the others."""
    start, stop, weight = spells.start[part], spells.stop[part], spells.weight[part]
    n_cells, nudge = len(edges) - 1, least_width((edges[0], edges[-1])) / 8
    last = count_below(edges[1:-1], stop - nudge)
    first = np.minimum(count_up_to(edges[1:-1], start + nudge), last)
    risk = weight * np.exp(np.clip(log_risk, -_WIDEST_LOG_RISK, _WIDEST_LOG_RISK))
    values = np.empty((len(start), columns.shape[1] + 1))
    values[:, 0], values[:, 1:] = 1.0, columns
    # Only rows that pass through a cell enter a running sum, lest a huge risk swamp the others.
    through = risk * (last > first + 1)
    opening = risk * (np.minimum(stop, edges[first + 1]) - start)
    closing = risk * (last > first) * (stop - edges[last])
    places = [first, last, n_cells + last, n_cells + np.minimum(first + 1, last)]
    ends, changes = np.split(
        _by_place(places, [opening, closing, through, -through], values, 2 * n_cells), 2
    )
    passing = np.cumsum(changes[::-1], axis=0)[::-1] - changes
    failed = np.flatnonzero(spells.event[part])
    return {
        "at risk": ends + passing * np.diff(edges)[:, None],
        "events": _by_place([last[failed]], [weight[failed]], values[failed], n_cells),
        "squares": weight[failed] @ values[failed] ** 2,
    }


def _by_place(places: list[Ints], weights: list[Floats], values: Floats, size: int) -> Floats:
    """Return the weighted sum of the rows at each place. A row may have several."""
    pointers = len(places) * np.arange(len(values) + 1)
    entries = np.column_stack(weights).ravel(), np.column_stack(places).ravel(), pointers
    return csc_array(entries, shape=(size, len(values))) @ values


def _credited(events: Floats, at_risk: Floats) -> Floats:
    """Return the sum of each column that the events of some stretches are expected to have."""
    return events[:, None] * at_risk[:, 1:] / np.where(at_risk[:, :1] > 0, at_risk[:, :1], np.inf)


def _cuts_needed(cuts: Ints, sums: dict[str, Floats]) -> Ints:
    """Cut where it helps most the column that is furthest off, until all are near."""
    events, observed, at_risk = sums["events"][:, 0], sums["events"][:, 1:], sums["at risk"]
    in_cells, means = _credited(events, at_risk), _credited(np.ones(len(events)), at_risk)
    # The squares of the Schoenfeld residuals estimate each column's information.
    information = sums["squares"][1:] + (means * (in_cells - 2 * observed)).sum(axis=0)
    # A column that leaves events no choice has no information, and so no scale.
    is_known = information > 1e-9 * sums["squares"][1:]
    error = np.sqrt(np.where(is_known, information, np.inf))
    error *= max(1.0, _NEGLIGIBLE / _TOO_FAR * np.sqrt(events.sum()))

    def review(low: int, high: int) -> tuple[Floats, Floats]:
        """Return a bin's shift of each score, and how much of it each cut would mend."""
        own = events[low:high], at_risk[low:high]
        before = _credited(*(np.cumsum(v, axis=0) for v in own))
        after = _credited(*(np.cumsum(v[::-1], axis=0)[::-1] for v in own))
        shift = in_cells[low:high].sum(axis=0) - before[-1]
        return shift / error, (before[:-1] + after[1:] - before[-1]) / error

    def borrowed(cuts: Ints) -> Floats:
        """Return the share of information that each column gains from each bin's flat rate."""
        totals = np.add.reduceat(at_risk, cuts[:-1])
        apart = means - np.repeat(_credited(np.ones(len(totals)), totals), np.diff(cuts), axis=0)
        return np.add.reduceat(events[:, None] * apart**2, cuts[:-1]) / error**2

    # Such information makes an error too small, even where the estimate happens to be right.
    while len(cuts) <= MOST_BINS and len(error):
        shares = np.round(borrowed(cuts), 6)
        if shares[:, j := shares.sum(axis=0).argmax()].sum() <= _MOST_BORROWED:
            break
        low, high = cuts[(k := shares[:, j].argmax()) : k + 2]
        cuts = np.insert(cuts, k + 1, (low + high) // 2)
    bins = {pair: review(*pair) for pair in pairwise(cuts.tolist())}
    # Few events shift some column of many by chance.
    chance = np.sqrt(borrowed(cuts).sum(axis=0) * 2 * np.log(2 * len(error) + 2))
    limits = np.maximum(_TOO_FAR, chance)
    while len(bins) < MOST_BINS and len(error):
        pairs = sorted(bins)
        # A shift that builds up and then reverses would pass for a change.
        shifts = np.cumsum([bins[pair][0] for pair in pairs], axis=0)
        # Rounding must not decide between equals.
        excess = np.round(np.abs(shifts) / limits, 6)
        end, j = np.unravel_index(excess.argmax(), excess.shape)
        gains = [np.round(np.sign(shifts[end, j]) * bins[p][1][:, j], 6) for p in pairs[: end + 1]]
        best = int(np.argmax([own.max(initial=0.0) for own in gains]))
        if excess[end, j] <= 1 or gains[best].max(initial=0.0) <= 0:
            break
        low, high = pairs[best]
        middle, limits[j] = low + 1 + int(gains[best].argmax()), _NEAR
        del bins[low, high]
        bins |= {pair: review(*pair) for pair in ((low, middle), (middle, high))}
    return np.unique(list(bins))
