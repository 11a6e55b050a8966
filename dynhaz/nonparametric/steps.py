"""One curve at its own times, so that many groups need no table of groups by all times."""

from typing import NamedTuple

import numpy as np

from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats

_MAX_BYTES = 2 * 2**30


class Steps(NamedTuple):
    """A row of each of the arrays of `Curves`."""

    times: Floats
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    at_risk: Floats
    censored: Floats | None
    rows: Followup | None = None
    """Kept for robust curves alone, whose errors at single times do not give that of an area."""
    are_counts: bool = True

    def read(self, name: str, times: Floats, first: float, tolerance: float = 0.0) -> Floats:
        """Return one field at any times. The curve starts at ``first``."""
        values = getattr(self, name)
        if name in ("at_risk", "censored"):
            upcoming = np.searchsorted(self.times, times - tolerance)
            found = np.append(values, 0.0)[upcoming]
            if name == "censored":
                found *= np.append(self.times, np.inf)[upcoming] <= times + tolerance
            return found
        passed = np.searchsorted(self.times, times + tolerance, side="right")
        return np.append(0.0 if name == "se" else first, values)[passed]

    def last_time(self) -> float:
        """Return the last time at which anyone is at risk."""
        return float(self.times[self.at_risk > 0].max(initial=-np.inf))

    def median(self, origin: float) -> tuple[float, float, float]:
        median, lower, upper = (
            self.times[curve <= 0.5 + 1e-12].min(initial=np.inf)
            for curve in (self.estimate, self.lower, self.upper)
        )
        if np.isfinite(lower) and not self.estimate[at := np.searchsorted(self.times, lower)]:
            drops = np.diff(self.estimate[:at], prepend=1.0) < 0
            lower = self.times[:at][drops].max(initial=origin)
        return median, lower, upper


def tabulate(
    curves: list[Steps], name: str, times: Floats, first: float, tolerance: float = 0.0
) -> Floats:
    """Return one field of all curves, shape (n_curves, n_times)."""
    if (size := 8 * len(curves) * len(times)) > _MAX_BYTES:
        raise ValueError(
            f"{len(curves):,} curves at {len(times):,} times would need {size / 2**30:.3g} GiB for "
            f"each array, and the limit is {_MAX_BYTES // 2**30}. Read them at fewer times, with "
            "`.at(times)`."
        )
    table = np.empty((len(curves), len(times)))
    for row, curve in zip(table, curves, strict=True):
        row[:] = curve.read(name, times, first, tolerance)
    return table
