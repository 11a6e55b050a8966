"""What a column's readings so far say at each visit: its level, its slope and its change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynhaz.followup.visits import Visits
from dynhaz.gam.wild import tame_limits, without_wild
from dynhaz.landmark.trend import Trend, filter_readings, fit_trend
from dynhaz.support.arrays import Bools, Floats

# The variances are estimated from whole subjects, of at least so many rows and so many in number.
_ENOUGH_ROWS, _ENOUGH_SUBJECTS = 4000, 40
# The change is from the subject's mean over this first share of a typical follow-up.
_EARLY = 0.1
_SKEWED, _WIDE = 1.0, 3.0
# Weights of the last reading in the level.
_MOSTLY_NOISE, _ALL_SIGNAL = 0.2, 0.97
# A feature is used if the readings' deviance rises by this without the variances behind it.
_CLEAR = 10.0
# A new reading is wild if it is so many times as far from the median as the furthest of the fit.
_FAR = 10.0
_SKIPPED_SHARE = 0.2


KINDS = ("level", "slope", "change")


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
    wild: tuple[float, ...]
    """The wild values of the fit, which has named them."""
    has_gaps: bool
    """Whether readings were skipped often enough to learn what that means."""
    trend: tuple[float, ...] = ()
    kinds: tuple[str, ...] = KINDS
    """The features that the model uses."""
    is_noisy: bool = False
    """Whether the last reading tells little beside the level."""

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
        return {kind: f"{self.stem(column)}_{kind}" for kind in self.kinds}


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
    is_count = (steps < 0).sum() < 0.1 * (steps > 0).sum()
    return bool(len(counts) > 20 and repeats > max(0.3, 5 * chance) and not is_count)


def _are_skipped(visits: Visits, is_read: Bools) -> bool:
    """Say if a fair share of the missing values follow a reading.

    The others mean "not yet measured", whose effect a skipped test must not be given.
    """
    n_skipped = np.count_nonzero(~is_read & is_read[visits.latest(is_read)])
    return bool(n_skipped > _SKIPPED_SHARE * np.count_nonzero(~is_read))


def _is_skewed(seen: Floats) -> bool:
    apart = seen - seen.mean()
    is_wide = seen.max() > _WIDE * seen.min()  # or else a logarithm is nearly a line
    return bool(is_wide and (apart * apart) @ apart / len(seen) > _SKEWED * seen.std() ** 3)


def _limits(seen: Floats, found: tuple[float, float], *, is_log: bool) -> tuple[float, float]:
    """Return limits for later readings too, where one code would spoil all that follow it."""
    median, reach = float(np.median(seen)), _FAR * float(np.ptp(seen)) or np.inf
    low = 0.0 if is_log else median - reach
    return max(found[0], low), min(found[1], median + reach)


def _real_kinds(gaps: Floats, readings: Floats, trend: Trend) -> list[str]:
    """Return the features in which subjects clearly differ.

    The others would only tell how many readings there have been, under this column's name.
    """
    no_slope = trend._replace(slope_drift=0.0, first_slope_variance=0.0)
    no_change = no_slope._replace(level_drift=0.0)
    no_level = no_change._replace(first_level_variance=0.0, noise=1.0)
    fitted, *others = (
        filter_readings(gaps, readings, each)[1] for each in (trend, no_level, no_slope, no_change)
    )
    level, slope, change = np.subtract(others, fitted)
    # Where readings clearly move, any sign of a slope will do.
    are_real = level > _CLEAR, change > _CLEAR and slope > 1, change > _CLEAR
    return [kind for kind, is_real in zip(KINDS, are_real, strict=True) if is_real]


def learn_history(
    visits: Visits, values: Floats, *, is_log: bool | None = None, needed: Sequence[str] = ()
) -> History:
    """Choose a column's scale, unless it is given, and estimate its filter.

    ``values`` are in the visits' order. The ``needed`` kinds of feature are used in any case.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    limits = tame_limits(distinct, counts.astype(np.float64))
    wild = distinct[np.isnan(without_wild(distinct, limits))]
    seen = values[(values >= limits[0]) & (values <= limits[1])]
    least, shift = float(seen.min()), None
    is_log = 0 <= least < seen.max() and (_is_skewed(seen) if is_log is None else is_log)
    has_gaps = _are_skipped(visits, ~np.isnan(without_wild(values, limits)))
    limits = _limits(seen, limits, is_log=is_log)
    if is_log:
        shift = 0.0 if least else float(seen[seen > 0].min())
        seen = np.log(seen + shift)
    spans = visits.elapsed[visits.is_last]
    time_scale = float(np.median(spans[spans > 0])) if spans.any() else 1.0
    scales = shift, least / 2, float(seen.mean()), float(seen.std()) or 1.0, time_scale
    is_carried = _are_carried(visits, values, counts)
    history = History(limits, *scales, is_carried, tuple(wild.tolist()), has_gaps)
    kept = _sample(visits, values)
    gaps, readings = _gaps(visits, history)[kept], history.readings(visits, values)[kept]
    trend = fit_trend(gaps, readings)
    misses = filter_readings(gaps, readings, trend)[0][:, 0] - readings
    # A level misses its reading by the noise's variance times the share that is not gained.
    gain = 1 - np.nansum(misses**2) / trend.noise / max(int((~np.isnan(misses)).sum()), 1)
    real = set(_real_kinds(gaps, readings, trend))
    if gain > _ALL_SIGNAL and not has_gaps:  # the level is the last reading over again
        real.discard("level")
    kinds = tuple(kind for kind in KINDS if kind in real or kind in needed)
    is_noisy = bool(gain < _MOSTLY_NOISE) and "level" in real
    return history._replace(trend=tuple(trend), kinds=kinds, is_noisy=is_noisy)
