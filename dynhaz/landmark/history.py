"""What a column's readings so far say at each visit: its level, its slope and its change."""

from typing import NamedTuple

import numpy as np

from dynhaz.followup.visits import Visits
from dynhaz.gam.wild import tame_limits, without_wild
from dynhaz.landmark.trend import Trend, filter_readings, fit_trend
from dynhaz.support.arrays import Bools, Floats

# The variances are estimated from whole subjects, of at least so many rows and so many in number.
_ENOUGH_ROWS, _ENOUGH_SUBJECTS = 4000, 20
# The change is from the subject's mean over this first share of a typical follow-up.
_EARLY = 0.1
_SKEWED, _WIDE = 1.0, 3.0
_MOSTLY_NOISE, _ALL_SIGNAL = 0.2, 0.97


class History(NamedTuple):
    """How one column is filtered. Its fields are part of the saved format, so they stay plain."""

    limits: tuple[float, float]
    """Readings beyond them are wild, and are skipped."""
    log_shift: float | None
    """If readings are on a log scale, what is added to them first."""
    least: float
    center: float
    scale: float
    time_scale: float
    skips_repeats: bool
    """Whether a value that equals the last one was only carried forward."""
    trend: tuple[float, ...] = ()
    gain: float = 0.5
    """The weight of the last reading in the level, on average."""
    has_gaps: bool = False

    @property
    def has_level(self) -> bool:
        """Whether the level is more than the last reading over again."""
        return self.gain < _ALL_SIGNAL or self.has_gaps

    @property
    def is_noisy(self) -> bool:
        """Whether the last reading tells little beside the level."""
        return self.gain < _MOSTLY_NOISE

    def on_scale(self, values: Floats) -> Floats:
        values = without_wild(values, self.limits)
        if self.log_shift is None:
            return values
        return np.log(np.maximum(values, self.least) + self.log_shift)

    def readings(self, visits: Visits, values: Floats) -> Floats:
        """Return the standardized readings, and NaN at visits without one."""
        scaled = (self.on_scale(values) - self.center) / self.scale
        return (
            np.where(_steps(visits, values) == 0, np.nan, scaled) if self.skips_repeats else scaled
        )

    def features(self, visits: Visits, values: Floats) -> dict[str, Floats]:
        """Return the "level", the "slope" per unit of time, and the "change" since the start."""
        readings = self.readings(visits, values)
        level, slope = filter_readings(_gaps(visits, self), readings, Trend(*self.trend))[0].T
        is_early = (visits.elapsed <= _EARLY * self.time_scale) & ~np.isnan(readings)
        count, total = (_running(visits, np.where(is_early, v, 0.0)) for v in (1.0, readings))
        early = np.where(count > 0, total / np.maximum(count, 1), self.trend[-2])
        return {
            "level": self.center + self.scale * level,
            "slope": self.scale / self.time_scale * slope,
            "change": self.scale * (level - early),
        }

    def stem(self, column: str) -> str:
        return column if self.log_shift is None else f"log_{column}"

    def in_units(self, level: Floats) -> Floats:
        return level if self.log_shift is None else np.exp(level) - self.log_shift

    def names(self, column: str) -> dict[str, str]:
        """Return the name of each feature that the model uses."""
        return {
            kind: f"{self.stem(column)}_{kind}"
            for kind in ["level"] * self.has_level + ["slope", "change"]
        }


def _gaps(visits: Visits, history: History) -> Floats:
    gaps = np.maximum(np.diff(visits.time, prepend=0.0) / history.time_scale, 1e-300)
    return np.where(visits.is_first, 0.0, gaps)


def _running(visits: Visits, values: Floats) -> Floats:
    """Return each subject's running sums, with no rounding error from other subjects' rows."""
    total, reach = values.copy(), 1
    rank = np.arange(len(values)) - np.flatnonzero(visits.is_first)[visits.subject]
    while reach <= rank.max():
        total[reach:] += np.where(rank[reach:] >= reach, total[:-reach], 0.0)
        reach *= 2
    return total


def _steps(visits: Visits, values: Floats) -> Floats:
    """Return each reading less the subject's last one, or NaN."""
    carried = values[visits.latest(~np.isnan(values))]
    return np.where(visits.is_first, np.nan, values - np.roll(carried, 1))


def has_history(visits: Visits, values: Floats) -> bool:
    """Say if a column of over two values changes within subjects, and not just with the clock."""
    steps = _steps(visits, values)
    if not np.nansum(np.abs(steps)):
        return False
    if not ((values > np.nanmin(values)) & (values < np.nanmax(values))).any():
        return False
    rates = steps / _steps(visits, np.where(np.isnan(values), np.nan, visits.time))
    return bool(np.nanstd(rates) > 1e-3 * np.abs(np.nanmean(rates)))


def _sample(visits: Visits, values: Floats) -> Bools:
    """Return the visits of evenly spread subjects, enough to see readings that seldom change."""
    n_changes = np.count_nonzero(np.abs(_steps(visits, values)) > 0)
    every = min(n_changes // _ENOUGH_ROWS, (visits.subject[-1] + 1) // _ENOUGH_SUBJECTS)
    every = max(every, len(values) // (25 * _ENOUGH_ROWS), 1)
    return np.asarray(visits.subject % every == 0)


def _are_carried(visits: Visits, values: Floats, counts: Floats) -> bool:
    """Say if measurements repeat far more than by chance. A count or a grade may truly stay."""
    steps = _steps(visits, values)
    repeats = (steps == 0).sum() / (1 + (~np.isnan(steps)).sum())
    chance = ((counts / counts.sum()) ** 2).sum()
    return bool(np.nansum(values % 1) and repeats > 0.3 and chance < 0.02)


def learn_history(visits: Visits, values: Floats) -> History:
    """Choose a column's scale, and estimate its filter. ``values`` are in the visits' order."""
    seen = values[~np.isnan(values)]
    distinct, counts = np.unique(seen, return_counts=True)
    limits = tame_limits(distinct, counts.astype(np.float64))
    seen = seen[(seen >= limits[0]) & (seen <= limits[1])]
    least, shift, apart = float(seen.min()), None, seen - seen.mean()
    is_wide = least >= 0 and seen.max() > _WIDE * least  # or else a logarithm is nearly a line
    if is_wide and (apart * apart) @ apart / len(seen) > _SKEWED * seen.std() ** 3 > 0:
        shift = 0.0 if least else float(seen[seen > 0].min())
        seen = np.log(seen + shift)
    spans = visits.elapsed[visits.is_last]
    time_scale = float(np.median(spans[spans > 0])) if spans.any() else 1.0
    moments = float(seen.mean()), float(seen.std()) or 1.0
    is_carried = _are_carried(visits, values, counts)
    history = History(limits, shift, least / 2, *moments, time_scale, is_carried)
    kept = _sample(visits, values)
    gaps, readings = _gaps(visits, history)[kept], history.readings(visits, values)[kept]
    trend = fit_trend(gaps, readings)
    misses = filter_readings(gaps, readings, trend)[0][:, 0] - readings
    # A level misses its reading by the noise's variance times the share that is not gained.
    gain = 1 - np.nansum(misses**2) / trend.noise / max(int((~np.isnan(misses)).sum()), 1)
    has_gaps = bool(np.isnan(values).any())
    return history._replace(trend=tuple(trend), gain=float(gain), has_gaps=has_gaps)
