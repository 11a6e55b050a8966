"""How much of the follow-up a fit's bins use, and the warnings for what they leave out."""

from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import DataWarning, ExtrapolationWarning, InferenceWarning
from dynhaz.followup.binning import Bins, crude_rate
from dynhaz.followup.spells import Spells, make_spells
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

# The share by which dropping those who are censored inside a bin may overstate the hazard.
_TOLERATED_BIAS = 0.02
_FEW_AT_RISK, _MUCH_HAZARD = 3, 0.2


class BinTotals(NamedTuple):
    """Totals that add over partitions of the subjects."""

    n_used: int
    n_outside: int
    """The events before the first edge or after the last."""
    n_left_out: int
    """Those, and the events in a bin that a discrete link cannot count."""
    events: Floats
    exposure: Floats
    dropped: Floats
    """These three are weighted, by bin, and on the clock of the `Spells`."""
    time: Floats
    """The time at risk in each bin, whatever the link counts."""
    n_early: Floats
    """The events before each bin's end. Without any, those who left early were not at risk."""

    @classmethod
    def of(cls, followup: Followup, bins: Bins, spells: Spells) -> "BinTotals":
        times, (low, high) = followup.stop[followup.event], bins.edges[[0, -1]]
        # Without start times, an event at 0 belongs to a bin that starts there.
        low += followup.tolerance * (1 if followup.has_start or low else -1)
        n_used = int(spells.event.sum())
        n_left_out = len(times) - n_used
        n_outside = int(((times < low) | (times > high + followup.tolerance)).sum())
        events, exposure = spells.totals()
        dropped = 0 * events if spells.dropped is None else spells.dropped
        is_exact = spells.edges is bins.edges
        exact = spells if is_exact else make_spells(followup, bins.edges, discrete=False)
        time = exposure if is_exact else exact.totals()[1]
        early = exact.event & (exact.stop < bins.edges[1:][exact.last] - followup.tolerance)
        n_early = np.bincount(exact.last[early], minlength=len(events))
        counts = n_used, min(n_outside, n_left_out), n_left_out
        return cls(*counts, events, exposure, dropped, time, n_early)

    def check(self, bins: Bins, *, discrete: bool) -> None:
        """Refuse bins that give no finite rate, and otherwise `report`."""
        crude_rate(self.events.sum(), self.exposure.sum(), discrete=discrete)
        self.report(bins)
        if unseen := self._unseen(bins.edges):
            warn(
                f"Hardly anyone is at risk from {unseen[0]:g} to {unseen[1]:g}, before others "
                "enter, so the hazard there is borrowed from other times. Curves and means that "
                f"pass through it rest on that: start them later, with given={unseen[1]!r}.",
                ExtrapolationWarning,
            )

    def _unseen(self, edges: Floats) -> tuple[float, float] | None:
        """Return the last stretch that few or none are seen in, if much could happen in it."""
        widths = np.diff(edges)
        at_risk = self.time / widths * self.n_used / self.events.sum()  # in rows, not weights
        later = np.maximum.accumulate(at_risk[::-1])[::-1]
        is_thin = (at_risk < _FEW_AT_RISK) & (later > 3 * _FEW_AT_RISK)
        for low, high in np.flatnonzero(np.diff(is_thin, prepend=False, append=False)).reshape(
            -1, 2
        )[::-1]:
            after = slice(high, high + 1 + int(np.searchsorted(np.cumsum(self.events[high:]), 5)))
            if (
                self.events[after].sum() * widths[low:high].sum()
                > _MUCH_HAZARD * self.time[after].sum()
            ):
                return float(edges[low]), float(edges[high])
        return None

    def report(self, bins: Bins) -> None:
        """Warn of events that are left out, and of a hazard that is overstated."""
        if self.n_left_out:
            warn(self._left_out(bins.edges), DataWarning)
        bias = self.events / np.maximum(self.exposure, 1e-300) @ (self.dropped * (self.n_early > 0))
        if bias > _TOLERATED_BIAS * self.events.sum():
            warn(
                f"These bins overstate the hazard by about {bias / self.events.sum():.0%}: a "
                "discrete link drops those who are censored inside a bin, but keeps its events. "
                "Use bins='auto', one bin for each period, or link='exponential'.",
                InferenceWarning,
            )

    def _left_out(self, edges: Floats) -> str:
        n_inside, reasons = self.n_left_out - self.n_outside, []
        if self.n_outside:
            reasons.append(f"{self.n_outside:,} outside the edges, {edges[0]:g} to {edges[-1]:g}")
        if n_inside:
            reasons.append(
                f"{n_inside:,} in a bin that the subject entered late or already had an event in"
            )
        return (
            f"The bins leave out {self.n_left_out:,} of {self.n_left_out + self.n_used:,} events: "
            f"{'; '.join(reasons)}. To use them all, give bins='auto'."
        )


def bin_facts(edges: Floats, n_used: int | None, n_left_out: int | None) -> dict[str, object]:
    """Return what a summary says of the bins. A count of None or 0 is not shown."""
    counts = {"events in the bins": n_used, "events left out": n_left_out}
    facts: dict[str, object] = {"bins": f"{len(edges) - 1}, from {edges[0]:g} to {edges[-1]:g}"}
    return facts | {name: count for name, count in counts.items() if count}


def expected_events(spells: Spells, usage: BinTotals) -> Floats:
    """Return each row's, under the overall hazard. No bin is taken to be quite without events."""
    events = usage.events + 0.01 * usage.events.mean()
    gained = events * np.diff(spells.edges) / np.where(usage.exposure > 0, usage.exposure, np.inf)
    cumulative = np.r_[0, np.cumsum(gained)]
    since, until = (np.interp(t, spells.edges, cumulative) for t in (spells.start, spells.stop))
    return until - since
