"""Rows like those of X: a typical one, and those in which one column varies."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse

from dynhaz.inputs.factors import MISSING
from dynhaz.inputs.labels import (
    Labels,
    category_order,
    factorize_keys,
    find_labels,
    is_pandas,
    native_column,
    number_labels,
    tidy_labels,
)
from dynhaz.inputs.tables import as_eager, column_names, not_numbers, numbers_in
from dynhaz.inputs.target import as_labels, first_few
from dynhaz.support.arrays import Floats, Ints

_MANY_COLUMNS = 100
TypicalValues = dict[int, Any]
"""A plain value for each column of X, by its position; NaN if the column has none at all."""


def typical_values(
    X: Any,
    weight: Floats | None = None,
    *,
    labelled: Collection[int],
    joint: Sequence[Sequence[int]] = (),
    skipped: Collection[int] = (),
) -> TypicalValues:
    """Return the lower median of each column of numbers, and the commonest label of the others.

    Each list in ``joint`` gets its commonest combination, since the commonest labels of nested
    clusters or of strata may never meet.
    """
    names = column_names(X)
    in_groups = {j for group in joint for j in group}
    alone = [j for j in range(len(names)) if j not in in_groups and j not in skipped]
    numeric = [j for j in alone if j not in labelled]
    medians = _lower_medians(numbers_in(X, numeric, names, allow_missing=True), weight)
    found = dict(zip(numeric, medians.tolist(), strict=True))
    for group in [*joint, *([j] for j in alone if j in labelled)]:
        found |= _commonest(X, group, names, weight)
    return found


def _lower_medians(values: Floats, weight: Floats | None) -> Floats:
    columns = np.array(values.T, order="C")
    if weight is None:
        columns.sort(axis=1)  # missing values go last
        middle = np.maximum(np.count_nonzero(columns == columns, axis=1) - 1, 0) // 2
    else:
        order = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, order, axis=1)
        totals = np.cumsum(weight[order] * (columns == columns), axis=1)
        middle = (totals >= totals[:, -1:] * (0.5 - 1e-12)).argmax(axis=1)
    return columns[np.arange(len(columns)), middle]


def _commonest(
    X: Any, group: Sequence[int], names: list[str], weight: Floats | None
) -> TypicalValues:
    read = [number_labels(native_column(X, j), names[j], allow_missing=True) for j in group]
    codes = [own for _, own in read]
    known = np.flatnonzero(np.min(codes, axis=0) >= 0)
    if not len(known):
        return dict.fromkeys(group, np.nan)
    combination = codes[0] if len(group) == 1 else factorize_keys(codes, X.shape[0])[0]
    counts = np.bincount(combination[known], None if weight is None else weight[known])
    row = (combination == counts.argmax()).argmax()
    return {j: labels[own[row]].item() for j, (labels, own) in zip(group, read, strict=True)}


def observed_along(observed: Floats, grid: Floats) -> Floats:
    """Return a column's distinct values or, if they outnumber a grid, the next at each point."""
    distinct = np.unique(observed)
    if len(distinct) <= len(grid):
        return distinct
    return distinct[np.searchsorted(distinct[:-1], grid)]


class ColumnTable:
    """X by column. New rows copy its cells, and so keep the types that a pipeline expects."""

    def __init__(self, X: Any) -> None:
        self.frame = nw.from_native(X := as_eager(X), eager_only=True, pass_through=True)
        self.is_frame = isinstance(self.frame, nw.DataFrame)
        if not self.is_frame:
            X = X.toarray() if issparse(X) else X
            self.frame = X = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
        if len(self.frame.shape) != 2 or not len(self.frame):
            raise ValueError("X must be a table with rows, such as the one that was fitted.")
        self.X, columns = X, range(self.frame.shape[1])
        self.names = [str(self.frame.columns[j]) if self.is_frame else f"x{j}" for j in columns]
        self.labelled = {j for kind in not_numbers(X) for j in kind}
        """The columns that hold labels rather than amounts."""
        self.with_missing_level: set[int] = set()
        """Those of them whose gaps are a level too."""

    def observed(self, j: int) -> tuple[Ints, Labels]:
        """Return the rows that have a value, which a pipeline may not need, and their values."""
        if self.is_frame:
            column = self.frame[:, j]
            is_gap = (
                column.is_null() | column.is_nan() if column.dtype.is_float() else column.is_null()
            )
            rows = np.flatnonzero(~is_gap.fill_null(True).to_numpy())
            cells = self.frame[:, j][rows].to_native()
        else:
            cells = self.frame[:, j]
            rows = np.flatnonzero((cells == cells) & [cell is not None for cell in cells])
            cells = cells[rows]
        if j in self.labelled:
            return rows, tidy_labels(as_labels(cells, self.names[j]))
        amounts = np.asarray(cells, dtype=np.float64)
        return rows[np.isfinite(amounts)], amounts[np.isfinite(amounts)]

    def levels(self, j: int, order: Labels | None) -> Labels:
        """Return a column's distinct values: in the given order, its categories', or sorted."""
        levels = tidy_labels(np.unique(self.observed(j)[1]))
        order = category_order(native_column(self.X, j)) if order is None else order
        if order is not None:
            levels = levels[
                np.argsort(find_labels(order, levels) % (len(order) + 1), kind="stable")
            ]
        if j in self.with_missing_level:
            return np.array([*levels.tolist(), MISSING], dtype=object)
        return levels

    def gaps(self, j: int) -> Ints:
        """Return the rows that have no value."""
        return np.delete(np.arange(len(self.frame)), self.observed(j)[0])

    def typical_row(self, j: int) -> int:
        """Return a row with the commonest label, or the lower median, which is a real value."""
        rows, values = self.observed(j)
        if not len(rows):
            return 0
        if j not in self.labelled:
            return int(rows[np.argsort(values)[(len(rows) - 1) // 2]])
        _, first, counts = np.unique(values, return_index=True, return_counts=True)
        return int(rows[first[counts.argmax()]])

    def rows_with(self, j: int, wanted: Any, argument: str) -> Ints:
        """Return a row for each of some labels."""
        if j not in self.with_missing_level:
            return self._rows_with_values(j, wanted, argument)
        wanted = np.array(wanted, dtype=object)
        is_value = np.array([not isinstance(each, str) or each != MISSING for each in wanted])
        rows = np.full(len(wanted), self.gaps(j)[0])
        if is_value.any():
            rows[is_value] = self._rows_with_values(j, wanted[is_value].tolist(), argument)
        return rows

    def _rows_with_values(self, j: int, wanted: Any, argument: str) -> Ints:
        rows, values = self.observed(j)
        levels, first = np.unique(values, return_index=True)
        wanted = as_labels(wanted, argument)
        if ((found := find_labels(levels, wanted)) < 0).any():
            raise ValueError(
                f"`{argument}` has {first_few(wanted[found < 0])}, but the levels of "
                f"{self.names[j]!r} in X are {first_few(levels, 10)}."
            )
        return rows[first[found]]

    def check(self, j: int, values: Any, argument: str) -> None:
        if j in self.labelled:
            self.rows_with(j, values, argument)
        elif not all(isinstance(v, numbers.Real | np.bool_) and math.isfinite(v) for v in values):
            raise ValueError(f"`{argument}` must give finite numbers for {self.names[j]!r}.")

    def build(self, given: dict[int, Any], n_rows: int) -> Any:
        """Return rows with the given values in some columns, and typical ones in the others."""
        if len(plain := self._floats_of_pandas(given)) < _MANY_COLUMNS:
            return self._by_column(given, n_rows, range(len(self.names)))
        # In a wide table, most are read at once.
        floats = self.X.iloc[:, plain]
        values = floats.to_numpy()
        medians = _lower_medians(np.where(np.isfinite(values), values, np.nan), None)
        typical = type(floats)(np.tile(medians, (n_rows, 1)), columns=floats.columns)
        others = np.delete(np.arange(len(self.names)), plain).tolist()
        both = typical.join(self._by_column(given, n_rows, others)) if others else typical
        return both.iloc[:, np.argsort(np.r_[plain, others])]

    def _floats_of_pandas(self, given: Collection[int]) -> list[int]:
        types = self.X.dtypes.tolist() if is_pandas(self.X) else []
        taken = self.labelled.union(given)
        return [j for j, kind in enumerate(types) if j not in taken and kind == np.float64]

    def _by_column(self, given: dict[int, Any], n_rows: int, positions: Sequence[int]) -> Any:
        columns: list[Any] = []
        for j in positions:
            if j in given and j not in self.labelled:
                columns.append(self._amounts(j, np.asarray(given[j], dtype=np.float64)))
            elif j in given:
                columns.append(self.frame[:, j][self.rows_with(j, given[j], "values")])
            else:
                columns.append(self.frame[:, j][np.full(n_rows, self.typical_row(j))])
        if self.is_frame:
            blank = nw.maybe_reset_index(self.frame[np.zeros(n_rows, dtype=np.intp)])
            blank = blank if len(positions) == len(self.names) else blank[:, list(positions)]
            return blank.with_columns(*map(nw.maybe_reset_index, columns)).to_native()
        kind = np.float64 if self.frame.dtype.kind in "biuf" else object
        return np.array(columns, dtype=kind).T

    def with_value(self, j: int, value: Any) -> Any:
        """Return X with one value in a column. A label is copied from a cell, to keep its type."""
        frame, n_rows = self.frame, len(self.frame)
        source = (
            np.repeat(self.rows_with(j, [value], "values"), n_rows) if j in self.labelled else None
        )
        if not self.is_frame:
            cells = frame.astype(np.float64 if frame.dtype.kind in "biuf" else object)
            cells[:, j] = value if source is None else frame[source, j]
            return cells
        frame = nw.maybe_reset_index(frame)
        if source is None and len(held := np.flatnonzero((seen := self.observed(j))[1] == value)):
            source = np.full(n_rows, seen[0][held[0]])  # a whole number or a boolean stays one
        if source is None:
            return frame.with_columns(self._amounts(j, np.full(n_rows, float(value)))).to_native()
        return frame.with_columns(nw.maybe_reset_index(frame[:, j][source])).to_native()

    def plus(self, rows: Ints, gains: dict[int, Floats]) -> Any:
        """Return some rows of X, with amounts added to some columns of numbers."""
        taken = nw.maybe_reset_index(self.frame[rows]) if self.is_frame else self.frame[rows]
        native = taken.to_native() if self.is_frame else taken
        values = numbers_in(native, list(gains), self.names, allow_missing=True)
        values = values + np.column_stack(list(gains.values()))
        if self.is_frame:
            return taken.with_columns(*map(self._amounts, gains, values.T)).to_native()
        cells = taken.astype(np.float64 if taken.dtype.kind in "biuf" else object)
        cells[:, list(gains)] = values
        return cells

    def _amounts(self, j: int, values: Floats) -> Any:
        if not self.is_frame:
            return values
        return nw.new_series(self.frame.columns[j], values, backend=self.frame.implementation)
