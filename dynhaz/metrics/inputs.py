"""Checks of the predictions and times that metrics take."""

from typing import Any

import numpy as np

from dynhaz.inputs.labels import find_labels
from dynhaz.inputs.target import first_few, rows_where, with_fields
from dynhaz.inputs.validation import check_competing, check_times, split_target
from dynhaz.support.arrays import Bools, Floats


def check_grid(times: Any, at_least: int = 1) -> Floats:
    """Return increasing times."""
    grid = check_times(times)
    if len(grid) < at_least or (np.diff(grid) <= 0).any():
        raise ValueError(f"`times` must be {at_least} or more times in increasing order.")
    return grid


def check_predictions(values: Any, name: str, n_rows: int, n_times: int) -> Floats:
    """Return finite predictions with a row for each row of y and a column for each time."""
    array = np.asarray(values, dtype=np.float64)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape != (n_rows, n_times):
        raise ValueError(
            f"`{name}` must have shape {(n_rows, n_times)}, but has {np.shape(values)}."
            + " Of incidences, take [:, k], where k is the cause's place in `causes_`."
            * (array.ndim == 3)
        )
    if (bad := ~np.isfinite(array).all(axis=1)).any():
        raise ValueError(f"`{name}` is NaN or infinite in {rows_where(bad)}.")
    return array


def check_chances(values: Any, name: str, n_rows: int, n_times: int) -> Floats:
    """Return predicted probabilities. A sum of many small steps may pass 1 by rounding."""
    array = check_predictions(values, name, n_rows, n_times)
    if array.min() < -1e-12 or array.max() > 1 + 1e-12:
        raise ValueError(f"`{name}` must hold probabilities, between 0 and 1.")
    return array


def has_causes(y: Any) -> bool:
    return "cause" in (np.asarray(y).dtype.names or ())


def event_name(cause: Any) -> str:
    return "event" if cause is None else f"event of cause {cause!r}"


def find_cause(causes: Any, cause: Any, whose: str) -> int:
    """Return the position of a cause."""
    if np.ndim(cause) or (found := find_labels(np.asarray(causes), np.array([cause]))[0]) < 0:
        raise ValueError(
            f"`cause` is {cause!r}, but the causes of {whose} are {first_few(causes)}."
        )
    return int(found)


def check_cause(y: Any, cause: Any) -> None:
    """Refuse a cause that y has no event of, which is most likely a slip."""
    find_cause(check_competing(y, needs_events=False)[1], cause, "y")


def split_cause(y: Any, cause: Any) -> tuple[Any, Bools]:
    """Return the target of an event of any cause, and the rows whose event counts."""
    event = split_target(y)[2]
    if cause is None and not has_causes(y):
        return y, event
    if not has_causes(y):
        raise ValueError("`cause` is for competing risks. Build y with make_competing_target.")
    if cause is None:
        raise ValueError(
            f"y has the competing causes {first_few(np.unique(y['cause'][event]))}. Name one with "
            "`cause`, which compare, validate, make_scorer, incidence_brier_score, "
            "time_dependent_auc and CalibrationDisplay take."
        )
    return with_fields(y, cause=None), event & (find_labels(np.array([cause]), y["cause"]) == 0)
