"""Join a table of covariates to X and y."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynhaz.covariates.table import CovariateTable
from dynhaz.inputs.labels import read_labels
from dynhaz.inputs.tables import as_eager, select_rows
from dynhaz.inputs.target import (
    first_few,
    target_of_pieces,
    time_tolerance,
)
from dynhaz.inputs.validation import split_target
from dynhaz.support.arrays import Ints


def merge_covariates(
    X: Any, y: ArrayLike, table: CovariateTable
) -> tuple[Any, NDArray[np.void], Ints]:
    """Join a table of covariates to X and y, as start-stop rows that any estimator takes.

    Returns
    -------
    X : DataFrame or ndarray
        A row for each old row and interval, with the table's covariates as last columns. The key
        stays; drop it unless it is also a stratum or a cluster.
    y : structured array
        With starts and subjects; without subjects, each old row is one.
    origin : ndarray
        The old row of each new row, for repeating weights and groups.
    """
    X = as_eager(X)
    intervals = table._parse()
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    is_frame = isinstance(frame, nw.DataFrame)
    if is_frame and (clash := sorted(set(frame.columns) & set(intervals.names))):
        raise ValueError(f"X and the table of covariates both have a column {first_few(clash)}.")
    codes = intervals.find_keys(read_labels(X, table._key_in_X(), "key"))
    start, stop, _, _ = split_target(y)
    if len(stop) != len(codes):
        raise ValueError(f"X has {len(codes)} rows, but y has {len(stop)}.")
    tolerance = time_tolerance(start, stop)
    if start is None:
        # A time of 0 needs a length once there are starts.
        start, stop = np.zeros(len(stop)), np.maximum(stop, 4 * tolerance)
    pieces = intervals.cut(*intervals.spanned(codes, start, stop, tolerance), start, stop)
    origin, added = pieces.origin, intervals.values[pieces.interval]
    target = target_of_pieces(y, origin, pieces.start, pieces.stop, pieces.is_last)
    if not is_frame:
        cells = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
        return np.column_stack([cells[origin], added]), target, origin
    merged = nw.maybe_reset_index(nw.from_native(select_rows(X, origin), eager_only=True))
    new = [
        nw.new_series(name, column, backend=merged.implementation)
        for name, column in zip(intervals.names, added.T, strict=True)
    ]
    return merged.with_columns(*new).to_native(), target, origin
