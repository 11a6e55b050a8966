"""The times of a prediction: those already survived, and those that may count from them."""

from typing import Any

import numpy as np

from dynhaz.exceptions import NoTimeLeftWarning
from dynhaz.inputs.target import as_numbers, first_few, rows_where
from dynhaz.inputs.validation import check_times
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice
from dynhaz.support.warning import warn


def times_of_rows(values: Any, name: str, n_rows: int) -> Floats:
    """Return one time for all rows, or one for each."""
    times = check_times(values, name)
    if len(times) not in (1, n_rows):
        raise ValueError(
            f"`{name}` must be one time, or one for each of the {n_rows:,} rows of X, but has "
            f"{len(times):,}."
        )
    return times


def check_given(given: Any, n_rows: int, *, ahead: bool) -> Floats | None:
    """Return the times already survived, as a column."""
    check_choice("ahead", ahead, (True, False))
    if given is None and ahead:
        raise ValueError("ahead=True counts time from `given`, so pass that too: the time now.")
    return None if given is None else times_of_rows(given, "given", n_rows)[:, None]


def curve_times(times: Any, default: Floats, *, ahead: bool) -> Floats:
    """Return the times of curves, as the user counts them."""
    if times is None and ahead:
        raise ValueError(
            "With ahead=True, pass `times`. The default ones are on the model's clock, and do not "
            "count from `given`."
        )
    wanted = default if times is None else check_times(times)
    return _not_negative(wanted, "times") if ahead else wanted


def check_horizon(horizon: Any, since: Floats | None, n_rows: int, *, ahead: bool) -> Floats | None:
    """Return the horizons on the model's clock, as a column."""
    if horizon is None:
        return None
    end = times_of_rows(horizon, "horizon", n_rows)[:, None]
    return since + _not_negative(end, "horizon") if ahead and since is not None else end


def _not_negative(times: Floats, name: str) -> Floats:
    if (times < 0).any():
        raise ValueError(
            f"With ahead=True, `{name}` must be 0 or more, as time from `given`, but has "
            f"{times.min():g}."
        )
    return times


def check_quantiles(quantiles: Any) -> Floats:
    if quantiles is None or not np.size(quantiles):
        raise ValueError("`quantiles` is empty. Give some, such as [0.05, 0.5, 0.95].")
    shares = as_numbers(quantiles if np.ndim(quantiles) else [quantiles], "quantiles")
    if (outside := (shares <= 0) | (shares >= 1)).any():
        raise ValueError(
            "`quantiles` must lie strictly between 0 and 1, as in [0.05, 0.5, 0.95], but has "
            f"{first_few(shares[outside])}."
        )
    return shares


def warn_if_past(
    since: Floats | None, last: Floats, name: str, is_default: bool, *, can_forecast: bool
) -> None:
    """Warn of rows that have already survived to the ``last`` time of the argument ``name``."""
    if since is None or not (past := since[:, 0] >= last).any():
        return
    rows = "all rows" if past.all() else rows_where(past)
    what = f"the {'last of the ' * (name == 'times')}{'default ' * is_default}`{name}`"
    if len(last) == 1:
        what += f", {last[0]:g}"
    if not is_default:
        advice = f"To count `{name}` from each row's `given`, pass ahead=True."
    elif can_forecast:
        advice = f"Pass `{name}` as time from `given`, with ahead=True."
    else:
        advice = "The model knows of no later events, so leave those rows out."
    warn(
        f"In {rows}, `given` is at or past {what}, so no time is left for an event. {advice}",
        NoTimeLeftWarning,
    )
