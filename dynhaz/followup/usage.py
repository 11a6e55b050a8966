"""How much of the follow-up a fit's bins use, and the warnings for what they leave out."""

from typing import NamedTuple

import numpy as np

from dynhaz.followup.binning import Bins, crude_rate
from dynhaz.followup.spells import Spells
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

# The share by which dropping those who are censored inside a bin may overstate the hazard.
_TOLERATED_BIAS = 0.02


class Usage(NamedTuple):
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

    @classmethod
    def of(cls, followup: Followup, bins: Bins, spells: Spells) -> "Usage":
        times, (low, high) = followup.stop[followup.event], bins.edges[[0, -1]]
        # Without start times, an event at 0 belongs to a bin that starts there.
        low += followup.tolerance * (1 if followup.has_start or low else -1)
        n_used = int(spells.event.sum())
        n_left_out = len(times) - n_used
        n_outside = int(((times < low) | (times > high + followup.tolerance)).sum())
        events, exposure = spells.totals()
        dropped = 0 * events if spells.dropped is None else spells.dropped
        return cls(n_used, min(n_outside, n_left_out), n_left_out, events, exposure, dropped)

    def check(self, bins: Bins, *, discrete: bool) -> None:
        """Refuse bins that give no finite rate, and otherwise `report`."""
        crude_rate(self.events.sum(), self.exposure.sum(), discrete=discrete)
        self.report(bins)

    def report(self, bins: Bins) -> None:
        """Warn of events that are left out, and of a hazard that is overstated."""
        if not bins.warns:
            return
        if self.n_left_out:
            warn(self._left_out(bins.edges))
        bias = self.events / np.maximum(self.exposure, 1e-300) @ self.dropped
        if bias > _TOLERATED_BIAS * self.events.sum():
            warn(
                f"These bins overstate the hazard by about {bias / self.events.sum():.0%}: a "
                "discrete link drops those who are censored inside a bin, but keeps its events. "
                "Use bins='auto', one bin for each period, or link='exponential'."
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
