"""Checks of the predictions and times that metrics take."""

from typing import Any

import numpy as np

from dynhaz.inputs.target import rows_where
from dynhaz.inputs.validation import check_times
from dynhaz.support.arrays import Floats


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
        )
    if (bad := ~np.isfinite(array).all(axis=1)).any():
        raise ValueError(f"`{name}` is NaN or infinite in {rows_where(bad)}.")
    return array
