"""Automatic bins: quantiles of the event times, cut again wherever one rate does not fit."""

import math
from itertools import pairwise

import numpy as np
from scipy.special import digamma

from dynhaz.followup.timeline import Cells, EventTimes, Timeline, find_period
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.support.arrays import Floats, Ints

USUAL_MOST = 50
"""More bins than this are made only for hard data, up to `MOST_BINS`."""
_FEWEST, MOST_BINS = 4, 100
# A bin is cut if its one rate leaves the cumulative hazard this many standard errors off.
_MISFIT = 1.5
# Early noise, as from a small first risk set, may excuse this many times a bin's own variance.
_EXCUSED = 8.0
# A discrete link does not see when in a bin events happen, so it gets none with more hazard.
_LIKELY, _FEW_EVENTS = 0.4, 7.5
# A stretch with under this share of a bin's usual number at risk is cut off, if the bin's rate
# would give it this much hazard. Otherwise its curve would rest on the crowd that enters later.
_THIN, _THIN_HAZARD = 0.25, 0.2
# With fewer events, times can be multiples of a long period by chance.
_EVENTS_FOR_A_PERIOD = 10
# Ties are allowed for if they move the cumulative hazard by this many standard errors.
_HEAVY_TIES = 0.5
_MOST_CELLS, _EVEN_CELLS = 1000, 64


def usual_count(n_events: float) -> int:
    """Return how many quantiles to start from."""
    return int(np.clip(round(1.5 * math.sqrt(n_events) + 1e-6), _FEWEST, USUAL_MOST))


def least_width(span: tuple[float, float]) -> float:
    """Return the least width of a bin."""
    return 8 * RELATIVE_TOLERANCE * max(map(abs, span))


def quantile_edges(
    events: EventTimes | Timeline, span: tuple[float, float], count: int | None = None
) -> Floats:
    """Return the edges that automatic bins start from, which take no pass over the rows."""
    count = count or usual_count(events.total)
    inner = events.reaching((np.arange(1, count) / count - 1e-9) * events.total)
    return _distinct(inner, *span, least_width(span))


def automatic_edges(
    timeline: Timeline, n_quantiles: int, *, discrete: bool, n_equal: int = 1
) -> tuple[Floats, Floats, float | None]:
    """Return edges over all follow-up, `tie_factors` for the bins, and the events' period.

    The ends of ``n_equal`` equal bins join the quantiles.
    """
    (origin, end), gap = timeline.span, least_width(timeline.span)
    equal, even = (np.linspace(origin, end, count + 1) for count in (n_equal, _EVEN_CELLS))
    if not timeline.total:
        return equal, np.ones(n_equal), None
    shares = np.append(np.arange(1, n_quantiles) / n_quantiles, _fine_shares(timeline.total))
    times = timeline.reaching((shares - 1e-9) * timeline.total)
    quantiles, fine = np.split(times, [n_quantiles - 1])
    period = find_period(timeline, fine[-1], gap) if fine[-1] > origin + gap else None
    if period is not None:
        on_periods = [
            origin + period * np.round((t - origin) / period + 1e-9) for t in (equal, even)
        ]
        equal, even = on_periods[0] if discrete else equal, on_periods[1]
    around = _around_ties(fine, origin, period, gap)
    period = period if timeline.total > _EVENTS_FOR_A_PERIOD - 1e-6 else None
    if discrete and period is not None and end - origin <= MOST_BINS * period + gap:
        edges = _distinct(origin + period * np.arange(MOST_BINS), origin, end, gap)
        return edges, np.ones(len(edges) - 1), period
    grid = _distinct(np.r_[equal, even, times, around], origin, end, gap)
    first_cuts = np.searchsorted(grid, _distinct(np.r_[equal, quantiles], origin, end, gap) - gap)
    cells, widths = timeline.cells(grid, period), np.diff(grid)
    cuts = _refined(np.unique(first_cuts), cells, widths, discrete=discrete)
    factors = np.ones(len(cuts) - 1) if discrete else tie_factors(cuts, cells, widths)
    return grid[cuts], factors, period


def _fine_shares(n_events: float) -> Floats:
    """Return the shares of the events at which a bin may be cut: finest in the two tails."""
    n_cells = int(np.clip(6 * math.sqrt(n_events) + 1e-6, 16, _MOST_CELLS))
    tail = 2.0 ** -np.arange(0.5, np.log2(max(n_events / n_cells, 1.0)) + 1e-6, 0.5) / n_cells
    return np.sort(np.r_[2e-9, tail, np.arange(1, n_cells + 1) / n_cells, 1 - tail])


def _around_ties(times: Floats, origin: float, period: float | None, gap: float) -> Floats:
    """Return the times at which to cut, so that many events at one time get a bin of their own."""
    if period is not None:
        return times - period
    steps = np.diff(times, prepend=origin)
    is_heavy = (steps[:-1] > gap) & (steps[1:] <= gap)
    cuts = (times - steps / 32)[:-1][is_heavy]
    later = times[times > origin + gap]
    # Events at the origin can only be cut off after it.
    return np.append(cuts, origin + (later[:1] - origin) / 32) if len(later) < len(times) else cuts


def _distinct(times: Floats, origin: float, end: float, gap: float) -> Floats:
    inner = np.sort(times[(times > origin + gap) & (times < end - gap)])
    return np.r_[origin, inner[np.diff(inner, prepend=origin) > gap], end]


def _per_event(cells: Cells, widths: Floats) -> Floats:
    """Return what one event in each cell adds to the cumulative hazard; 0 with nobody at risk."""
    return widths / np.where(cells.exposure > 0, cells.exposure, np.inf)


def _refined(cuts: Ints, cells: Cells, widths: Floats, *, discrete: bool) -> Ints:
    """Cut the bin that fits worst, until all fit. ``cuts`` are positions in the fine grid."""
    step = _per_event(cells, widths)
    variance = np.append(0.0, np.cumsum(cells.events * step**2))

    def misfit(low: int, high: int) -> tuple[float, int]:
        events, exposure, own = (v[low:high] for v in (cells.events, cells.exposure, step))
        if high - low < 2 or not events.any():
            return 0.0, low
        expected = exposure * (events.sum() / exposure.sum())
        spread = np.cumsum(np.maximum(events, expected) * own**2)
        spread += min(variance[low], _EXCUSED * spread[-1])
        errors = np.abs(np.cumsum((events - expected) * own)) / np.sqrt(spread + 1e-300)
        worst, place = errors.max(), np.abs(np.cumsum(events - expected))[:-1]
        density = exposure / widths[low:high]
        is_thin = density < (_THIN - 1e-9) * (density @ exposure) / exposure.sum()
        is_thin[np.flatnonzero(~is_thin)[-1] :] = False  # a risk set that dwindles is ordinary
        unseen = widths[low:high] @ is_thin * events.sum() / exposure.sum()
        if worst <= _MISFIT and unseen > _THIN_HAZARD:
            worst, place = _MISFIT * unseen / _THIN_HAZARD, 1.0 * np.diff(is_thin)
        so_far = np.cumsum(events)
        if (
            discrete
            and worst <= _MISFIT
            and so_far[-1] > _FEW_EVENTS
            and np.count_nonzero(events) > 1
        ):
            worst, place = _MISFIT * (events @ own) / _LIKELY, (so_far * (so_far[-1] - so_far))[:-1]
        # Rounding must not decide between equals.
        return round(worst, 6), low + 1 + int(np.argmax(place >= place.max() * (1 - 1e-7)))

    bins = {pair: misfit(*pair) for pair in pairwise(cuts.tolist())}
    while len(bins) < MOST_BINS:
        low, high = max(sorted(bins), key=lambda pair: bins[pair][0])
        worst, middle = bins[low, high]
        if worst <= _MISFIT:
            break
        del bins[low, high]
        bins |= {pair: misfit(*pair) for pair in ((low, middle), (middle, high))}
    return np.unique(list(bins))


def tie_factors(cuts: Ints, cells: Cells, widths: Floats) -> Floats:
    """Return the factors on each bin's time at risk that allow for heavy ties, or else ones.

    If half of those at risk fail at once, exact times give a cumulative hazard of 1/2 where
    Kaplan-Meier has log 2. As in Efron's rule, tied events are taken to leave one by one.
    """
    step, at_risk = _per_event(cells, widths), np.maximum(cells.at_risk, cells.tied) + 1e-300
    one_by_one = digamma(at_risk + 1) - digamma(at_risk - cells.tied + 1)
    missed = np.maximum(one_by_one - cells.tied / at_risk, 0.0)
    # Events at the origin have no time at risk, and so count for too much instead.
    missed[1] += min(one_by_one[0] - cells.tied[0] * step[0], 0.0) * (cells.tied[0] > 1)
    error = np.sqrt(np.cumsum(cells.events * step**2))
    if not (np.abs(np.cumsum(missed[1:])) > _HEAVY_TIES * error + 1e-12).any():
        return np.ones(len(cuts) - 1)
    hazard, extra = (np.add.reduceat(v, cuts[:-1]) for v in (cells.events * step, missed[1:]))
    return (hazard + 1e-300) / (hazard + extra + 1e-300)
