"""The common rate ratio of stratified person-time."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from dynhaz.inputs.target import first_few
from dynhaz.rates.ratios import Ratio, as_counts, conclude, distinct_strata
from dynhaz.rates.strata import Strata, log_choose
from dynhaz.support.arrays import Floats
from dynhaz.support.params import as_finite, check_choice, check_number


def rate_ratio(
    events_exposed: ArrayLike,
    time_exposed: ArrayLike,
    events_unexposed: ArrayLike,
    time_unexposed: ArrayLike,
    method: str = "mle",
    *,
    level: float = 0.95,
) -> Ratio:
    """Estimate the ratio of exposed to unexposed rates in all strata, and test that it is 1.

    Parameters
    ----------
    events_exposed, time_exposed, events_unexposed, time_unexposed : array-like of shape (n_strata,)
    method : {"mle", "mantel_haenszel"}, default="mle"
        Maximum likelihood has an exact interval. The other has Greenland and Robins's error.
    level : float, default=0.95

    Examples
    --------
    >>> round(rate_ratio(14, 5500, 5, 7300).estimate, 3)
    3.716
    """
    check_choice("method", method, ("mle", "mantel_haenszel"))
    check_number("level", level, 0, 1, strict=True)
    given = [
        as_counts(events_exposed, "events_exposed"),
        as_finite(time_exposed, "time_exposed"),
        as_counts(events_unexposed, "events_unexposed"),
        as_finite(time_unexposed, "time_unexposed"),
    ]
    if len({column.shape for column in given}) > 1 or given[0].ndim > 1:
        raise ValueError("The events and the times must each hold one value for each stratum.")
    table = np.column_stack(given)
    events, times = table[:, ::2], table[:, 1::2]
    if (bad := ((times < 0) | (times == 0) & (events > 0)).any(axis=1)).any():
        raise ValueError(
            f"Stratum {first_few(np.flatnonzero(bad))} has negative time, or events "
            "without time at risk."
        )
    (a, t1, b, t0), copies = distinct_strata(table, events.any(axis=1) & times.all(axis=1))

    def moments(log_ratio: float) -> tuple[Floats, Floats]:
        odds = log_ratio + np.log(t1 / t0)
        return (a + b) * expit(odds), (a + b) * expit(odds) * expit(-odds)

    exposed, unexposed = t1 / (t1 + t0), t0 / (t1 + t0)
    strata = Strata(
        copies,
        a,
        0 * a,
        a + b,
        moments,
        lambda j, k: (a[j] + b[j] - k) / (k + 1) * t1[j] / t0[j],
        lambda j, k: (
            log_choose(a[j] + b[j], k)
            + k * np.log(exposed[j])
            + (a[j] + b[j] - k) * np.log(unexposed[j])
        ),
        (a + b) * exposed * unexposed,
    )
    top, bottom = copies @ (a * unexposed), copies @ (b * exposed)
    variance = copies @ strata.null_variance / (top * bottom) if top and bottom else np.inf
    is_mle = method == "mle"
    return conclude(
        strata,
        (top, bottom, variance),
        level,
        moments=moments if is_mle else None,
        wants_exact=is_mle,
    )
