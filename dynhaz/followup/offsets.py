"""Known parts of each bin's linear predictor, which leave the rest of the baseline smooth."""

import math

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins, are_equal
from dynhaz.links import CLogLog, Exponential, Link, Logit
from dynhaz.links.base import linear_predictor_for
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

# The events, or the survivors, that are expected in a bin which had none.
_NEARLY_NONE = 0.2
# A bin stands apart if its rate is this many times its neighbours', by this many standard errors.
_JUMP, _LEAD_IN_JUMP, _CLEAR = 5.0, 3.0, 3.0
# A rise in less than this last share of follow-up is a spike, such as a day of renewal.
_BRIEF = 0.03
# Calendar months are equal enough.
UNEQUAL_WIDTHS = 1.15


def _per_log_hazard(link: Link) -> float:
    """Return the change of the linear predictor that multiplies a small hazard by e."""
    if type(link) in (Exponential, CLogLog, Logit):
        return 1.0
    try:
        return linear_predictor_for(link, 0.02 * math.e) - linear_predictor_for(link, 0.02)
    except ValueError:  # a user's link need not reach those
        return 0.0


def allows_for_width(link: Link, bins: Bins) -> bool:
    return bins.automatic or isinstance(link, CLogLog)


def width_offsets(link: Link, bins: Bins, *, rigid: bool) -> Floats:
    """Return what allows for the width of each bin; 0 at the median width.

    It is exact for cloglog. Other discrete links take given edges as periods that count alike,
    which misleads if the baseline is too ``rigid`` to follow their widths.
    """
    widths = np.diff(bins.edges)
    if not link.discrete or are_equal(widths):
        return np.zeros(len(widths))
    if allows_for_width(link, bins):
        return _per_log_hazard(link) * np.log(widths / np.median(widths))
    if rigid and widths.max() > UNEQUAL_WIDTHS * widths.min():
        warn(
            f"The bins are {widths.min():g} to {widths.max():g} wide, but this link gives each "
            "the same baseline chance of an event, whatever its width. Use link='cloglog'.",
            InferenceWarning,
        )
    return np.zeros(len(widths))


def _clear_log_ratios(count: Floats, expected: Floats, least: float) -> Floats:
    """Return the log of each ratio, or 0 unless it is beyond both ``least`` and chance."""
    log_ratio, errors = np.log(count / expected), 2 * np.abs(np.sqrt(count) - np.sqrt(expected))
    return log_ratio * ((np.abs(log_ratio) > np.log(least) + 1e-9) & (errors > _CLEAR + 1e-9))


def _closing_spike(count: Floats, time: Floats, is_late: Bools) -> Floats:
    """Return the log ratios of the last bins, if they are brief and far above the one before."""
    for first in np.flatnonzero(is_late[1:]) + 1:
        expected = count[first - 1] / time[first - 1] * time[first:]
        if ((ratios := _clear_log_ratios(count[first:], expected, _JUMP)) > 0).all():
            return ratios
    return np.empty(0)


def jump_offsets(link: Link, usage: BinTotals, edges: Floats) -> Floats:
    """Return what sets a spike, a lull or a steep lead-in apart from the bins beside it.

    A random walk would smooth such a bin away, or else take steps of its size everywhere.
    Forecasts go on from the last bin without its offset, so only a brief spike gets one there.
    """
    events, time = usage.events, usage.time
    # Bins without events are judged together.
    group = np.cumsum(np.append(True, (events[1:] > 0) | (events[:-1] > 0))) - 1
    events, time = np.bincount(group, events), np.bincount(group, time)
    is_late = edges[-1] - edges[:-1] < (_BRIEF + 1e-9) * (edges[-1] - edges[0])
    is_late = np.bincount(group, ~is_late) == 0
    seen, offsets = np.flatnonzero(time > 0), np.zeros(len(time))
    if len(seen) > 1:
        count, time = np.maximum(events[seen], _NEARLY_NONE * min(1.0, events.sum())), time[seen]
        if len(spike := _closing_spike(count, time, is_late[seen])):
            offsets[seen[-len(spike) :]] = spike
            rest = slice(-len(spike))
            seen, count, time = seen[rest], count[rest], time[rest]
        rate = count / time
        # Bins that each stand apart from the next are a lead-in, which has only that one side.
        steps = _clear_log_ratios(count[:-1], rate[1:] * time[:-1], _LEAD_IN_JUMP)
        n_leading = int(np.cumprod(steps != 0).sum())
        offsets[seen[:n_leading]] = np.cumsum(steps[:n_leading][::-1])[::-1]
        inner = np.arange(n_leading + 1, len(seen) - 1)
        sides = np.sort([rate[inner - 1], rate[inner + 1]], axis=0)
        expected = np.clip(rate[inner], sides[0], sides[1]) * time[inner]
        offsets[seen[inner]] = _clear_log_ratios(count[inner], expected, _JUMP)
    return _per_log_hazard(link) * offsets[group]


def sharing_offsets(link: Link, usage: BinTotals, step: Floats, is_own: Bools) -> Floats:
    """Return the offsets under which a bin with no finite rate can share another's parameter.

    Bin t shares that of the bin in ``is_own`` with the same ``step``. Its offset leaves it
    nearly no events if it had none, or nearly no survivors, so it hardly moves the other's rate.
    """
    offsets, exposure = np.zeros(len(step)), usage.exposure
    for owner in np.flatnonzero(is_own):
        rate = usage.events[owner] / exposure[owner]
        shared = (step == step[owner]) & ~is_own & (exposure > 0)
        few = _NEARLY_NONE * min(1.0, usage.events[owner])
        empty, full = shared & (usage.events == 0), shared & (usage.events > 0)
        for bins, bound in ((empty, min), (full, max)):
            if bins.any():
                share = few / exposure[bins].sum()
                target = bound(rate, share if bound is min else 1 - share)
                offsets[bins] = linear_predictor_for(link, target) - linear_predictor_for(
                    link, rate
                )
    return offsets


def closing_spike(jumps: Floats) -> float:
    """Return the jump of a last bin that stands out alone. A rise over several bins may last."""
    rise = float(jumps[-1] - max(jumps[-2], 0.0)) if len(jumps) > 1 else 0.0
    return rise if rise > np.log(3) else 0.0
