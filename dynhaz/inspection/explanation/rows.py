"""Tables in which some cells are a row's own, and the others are the typical row's."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from dynhaz.inputs.labels import is_pandas, native_column
from dynhaz.inputs.reference_rows import TypicalValues
from dynhaz.inputs.tables import as_table, select_rows
from dynhaz.inputs.target import with_missing_mask
from dynhaz.interface.capabilities import Capabilities
from dynhaz.support.arrays import Bools, Ints
from dynhaz.support.extras import require

_CELLS_AT_ONCE = 2**22
NO_COLUMN = -1


def cells_of(table: Any, j: int) -> NDArray[Any]:
    """Return a column in which a missing value is NaN among numbers, and otherwise None."""
    try:
        cells, missing = with_missing_mask(native_column(table, j), "X")
    except ValueError:  # a column of lists, which no model of ours reads
        return np.full(table.shape[0], None)
    if cells.dtype.kind in "mM":
        cells = cells.astype(f"{cells.dtype.kind}8[us]")
    if cells.dtype.kind not in "biuf":
        cells = cells.astype(object)
        cells[missing] = None
    return cells


def row_values(table: Any, row: int) -> list[Any]:
    """Return one row as plain values."""
    table = select_rows(table, [row])
    return [cells_of(table, j).tolist()[0] for j in range(table.shape[1])]


def is_missing(value: Any) -> bool:
    return value is None or value != value


def _differ(cells: NDArray[Any], others: NDArray[Any]) -> Bools:
    return np.asarray((cells != others) & ((cells == cells) | (others == others)))


def with_row(X: Any, values: TypicalValues) -> Any:
    """Return X and one more row, in its own types if they can hold it.

    A column that has no value repeats its first.
    """
    table = select_rows(X, np.append(np.arange(X.shape[0]), 0))
    if isinstance(table, np.ndarray):
        are_numbers = table.dtype.kind in "biuf" and not any(
            isinstance(value, str) for value in values.values()
        )
        if not are_numbers:
            table = table.astype(object)
        elif table.dtype.kind != "f":
            table = table.astype(np.float64)
        for j, value in values.items():
            table[-1, j] = value
        return table
    if is_pandas(table):
        table = table.reset_index(drop=True)
        for j, value in values.items():
            table.isetitem(j, _ending_in_pandas(table.iloc[:, j], value))
        return table
    frame = nw.from_native(table, eager_only=True)
    return frame.with_columns(
        _ending(frame[:, j], value) for j, value in values.items()
    ).to_native()


def _at_midnight(value: Any) -> Any:
    """Turn a date back into the timestamp that it was, before it became a label."""
    is_date = type(value) is datetime.date
    return datetime.datetime.combine(value, datetime.time()) if is_date else value


def _ending_in_pandas(column: Any, value: Any) -> Any:
    pandas = require("pandas", "explain")
    is_categorical = column.dtype.name == "category"
    if is_categorical and not is_missing(value) and value not in column.cat.categories:
        column = column.cat.add_categories([value])
    last = pandas.Series([_at_midnight(value) if column.dtype.kind == "M" else value])
    try:
        cast = last.astype(column.dtype)
        if cast.isna()[0] if is_missing(value) else cast.tolist() == last.tolist():
            last = cast
    except (TypeError, ValueError, OverflowError):
        pass
    if last.dtype != column.dtype:
        are_numbers = column.dtype.kind in "biuf" and last.dtype.kind in "biuf"
        column, last = (each.astype(float if are_numbers else object) for each in (column, last))
    return pandas.concat([column.iloc[:-1], last], ignore_index=True)


def _ending(column: Any, value: Any) -> Any:
    """Return a column of polars or Arrow with another last value."""
    kind, cells = column.dtype, column.to_list()
    if is_missing(value):
        value = None
    elif isinstance(value, str):
        is_known = kind == nw.Categorical or (kind == nw.Enum and value in kind.categories)
        kind = kind if is_known else nw.String
    elif kind == nw.Datetime:
        value = _at_midnight(value)
    elif kind == nw.Boolean and value in (0, 1):
        value = bool(value)
    elif kind.is_integer() and value % 1 == 0:
        value, kind = int(value), kind if value in cells else nw.Int64
    elif isinstance(value, int | float) and not kind.is_float():
        cells, kind = [None if cell is None else float(cell) for cell in cells], nw.Float64
    cells[-1] = value
    if kind == nw.Categorical and not column.implementation.is_polars():
        kind = None  # Arrow's dictionaries hold labels of any type
    return nw.new_series(column.name, cells, kind, backend=column.implementation)


@dataclass(frozen=True)
class MixedRows:
    """The rows to explain and then the typical one, as they reach a model."""

    pool: Any
    owners: Ints
    """For each column of the pool, the user's column that it comes from, or `NO_COLUMN`."""
    n_columns: int
    """The user's."""

    @property
    def n_rows(self) -> int:
        return int(self.pool.shape[0]) - 1

    @property
    def typical(self) -> Any:
        row = select_rows(self.pool, [self.n_rows])
        return row.reset_index(drop=True) if is_pandas(row) else row

    @cached_property
    def differs(self) -> Bools:
        """Which of the user's columns set each row apart from the typical one."""
        found = np.zeros((self.n_rows, self.n_columns), dtype=bool)
        for k in np.flatnonzero(self.owners != NO_COLUMN).tolist():
            cells = cells_of(self.pool, k)
            found[:, self.owners[k]] |= _differ(cells[:-1], cells[-1:])
        return found

    def by_owner(self, marked: Bools) -> Bools:
        """Turn marks on the pool's columns into marks on the user's."""
        found = np.zeros((len(marked), self.n_columns), dtype=bool)
        for k in np.flatnonzero(marked.any(axis=0) & (self.owners != NO_COLUMN)):
            found[:, self.owners[k]] |= marked[:, k]
        return found

    def owners_of(self, columns: Any) -> list[int]:
        return sorted(set(self.owners[list(columns)].tolist()) - {NO_COLUMN})

    def batches(self, rows: Ints, cells_per_row: int) -> Iterator[Ints]:
        size = max(1, _CELLS_AT_ONCE // (cells_per_row + len(self.owners) + self.n_columns))
        return (rows[at : at + size] for at in range(0, len(rows), size))

    def table(self, rows: Ints, is_own: Bools) -> Any:
        """Return some rows, with their own values only in some of the user's columns."""
        is_own = np.broadcast_to(is_own, (len(rows), self.n_columns))[:, self.owners]
        is_own[:, self.owners == NO_COLUMN] = False
        if isinstance(self.pool, np.ndarray):
            return np.where(is_own, self.pool[rows], self.pool[-1])
        sources = (np.where(own, rows, self.n_rows) for own in is_own.T)
        if is_pandas(self.pool):
            pandas = require("pandas", "explain")
            columns = {
                k: pandas.Series(column.array.take(source), dtype=column.dtype, copy=False)
                for k, ((_, column), source) in enumerate(
                    zip(self.pool.items(), sources, strict=True)
                )
            }
            return pandas.DataFrame(columns, copy=False).set_axis(self.pool.columns, axis=1)
        frame = nw.from_native(self.pool, eager_only=True)
        taken = {name: frame[name][own] for name, own in zip(frame.columns, sources, strict=True)}
        return nw.from_dict(taken, backend=frame.implementation).to_native()

    def through(self, model: Capabilities) -> "MixedRows | None":
        """Return the rows after a model's pipeline, unless that mixes columns with one another."""
        pool = as_table(model.rows(self.pool))
        whole = [cells_of(pool, k) for k in range(pool.shape[1])]
        varies = [bool(_differ(cells, cells[-1:]).any()) for cells in whole]
        owners, rows = np.full(len(whole), NO_COLUMN), np.arange(self.n_rows + 1)
        for j in np.flatnonzero(self.differs.any(axis=0)):
            alone = as_table(model.rows(self.table(rows, np.arange(self.n_columns) == j)))
            for k, expected in enumerate(whole):
                cells = cells_of(alone, k)
                if _differ(cells, cells[-1:]).any():
                    if owners[k] != NO_COLUMN or _differ(cells, expected).any():
                        return None
                    owners[k] = j
        if (varies & (owners == NO_COLUMN)).any():
            return None
        return replace(self, pool=pool, owners=owners)

    def joined(self, groups: list[list[int]]) -> "MixedRows":
        """Return rows in which each list of the user's columns moves as one, with its first."""
        owners = self.owners.copy()
        for group in groups:
            owners[np.isin(owners, group)] = group[0]
        return replace(self, owners=owners)
