"""The default span of medians and means, when strata enter late or end early."""

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.interface.reach import UnevenStrata
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn


def shared_span(
    strata: UnevenStrata,
    since: Floats | None,
    horizon: Floats | None,
    *,
    is_mean: bool,
    ahead: bool,
) -> tuple[Floats | None, Floats | None]:
    """Fill in the start, and a mean's horizon, that the rows' strata share."""
    overlap, moved = strata.used, {}
    start, end = overlap.start, overlap.end
    if overlap.is_shared:
        if since is None and -np.inf < start < (np.inf if horizon is None else horizon.min()):
            since, moved["given"] = np.full((1, 1), start), start
        if is_mean and horizon is None and end < np.inf and (since is None or since.max() < end):
            horizon, moved["horizon"] = np.full((1, 1), end), end
    if moved:
        late = overlap.late_at(None) & ("given" in moved)
        reasons = []
        if "given" in moved and not (late & (overlap.entry == start)).any():
            reasons.append(strata.why_late())
        if (uneven := late | (overlap.is_short & ("horizon" in moved))).any():
            reasons.append(f"{strata.subject(uneven)} is followed for only part of the time.")
        arguments = ", ".join(f"{name}={time!r}" for name, time in moved.items())
        arguments += " - given" * ahead  # only the horizon can have moved then
        # An array cannot say which time it covers.
        warn(
            f"{' '.join(reasons)} So that rows can be compared, all results are for the time that "
            f"they share: {arguments}. Pass that, or other times, to go without this warning.",
            ExtrapolationWarning,
        )
    strata.warn_if_late(None if since is None else since[:, 0])
    return since, horizon
