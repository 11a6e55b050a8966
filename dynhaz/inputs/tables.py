"""The containers that X comes in, and which of their columns hold numbers, labels or neither."""

import datetime
import decimal
import numbers
import sys
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_array

from dynhaz.inputs.labels import is_pandas, native_column, number_labels
from dynhaz.inputs.target import TO_DAYS, first_few, rows_where, with_missing_mask
from dynhaz.support.arrays import Floats
from dynhaz.support.memory import fits_in_memory

BOOLEANS_AS_TEXT = {"False": 0.0, "True": 1.0}
"""Dask turns a column of booleans with missing values into these words."""
_MAX_BYTES = 8 * 2**30
# For each kind of lazy table, the method that reads it into memory.
_READERS = ("collect", "compute", "read_all", "to_table")
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_, type(None))
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def as_eager(table: Any, name: str = "X") -> Any:
    """Refuse a lazy table, and return Arrow's other containers as its ``Table``."""
    if isinstance(table, np.ndarray) or is_pandas(table):
        return table
    # By its methods, since narwhals warns at the sight of a Dask table.
    for method in _READERS:
        if hasattr(type(table), method):
            advice = " Or use dynhaz.distributed." if name == "X" and method == "compute" else ""
            raise ValueError(f"`{name}` is a lazy table. Call its .{method}() first.{advice}")
    if (arrow := sys.modules.get("pyarrow")) is not None:
        if isinstance(table, arrow.RecordBatch):
            return arrow.Table.from_batches([table])
        if isinstance(getattr(table, "type", None), arrow.StructType):
            return arrow.table(table.flatten(), names=[field.name for field in table.type])
    return table


def as_table(X: Any) -> Any:
    """Return a DataFrame as it is, and anything else as a two-dimensional array."""
    X = as_eager(X)
    if is_pandas(X) or isinstance(_narwhals(X), nw.DataFrame):
        if not len(X):
            raise ValueError(f"Found X with 0 sample(s) (shape={X.shape}); it needs rows.")
        return X
    if issparse(X):
        check_dense_size(*X.shape)
        return X.toarray()
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    # Objects keep a list's text and its huge integers as they are.
    cells = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if cells.ndim != 2 or not len(cells) or cells.dtype.kind == "c":
        if isinstance(X, dict):
            raise ValueError("X is a dict. Make it a table first, as with pandas.DataFrame([X]).")
        check_array(X, ensure_all_finite=False, input_name="X")  # raises scikit-learn's usual error
    return cells


def _narwhals(X: Any) -> Any:
    return nw.from_native(X, eager_only=True, pass_through=True)


def check_dense_size(n_rows: int, n_columns: int, copies: int = 1) -> None:
    """Refuse a table that is too large, or of which memory cannot hold so many ``copies``."""
    size = 8 * n_rows * n_columns
    if size > _MAX_BYTES:
        cause = f"and the limit is {_MAX_BYTES // 2**30}"
    elif not fits_in_memory(size := copies * size):
        cause = "which is more memory than there is"
    else:
        return
    raise ValueError(
        f"{n_rows:,} rows of {n_columns:,} columns would need {size / 2**30:.3g} GiB as a dense "
        f"table, {cause}. Use fewer columns, or pool rare levels."
    )


def select_rows(X: Any, rows: Any) -> Any:
    """Return some rows of any table, in its own kind, by their positions or a slice."""
    # scikit-learn indexes Arrow only from 1.7.
    if type(X).__module__.startswith("pyarrow"):
        return X[rows] if isinstance(rows, slice) else X.take(rows)
    return _safe_indexing(X, rows)


def take_columns(X: Any, columns: list[int]) -> Any:
    if len(columns) == X.shape[1] and columns == list(range(X.shape[1])):
        return X
    if isinstance(X, np.ndarray):
        return X[:, columns]
    return X.take(columns, axis=1) if is_pandas(X) else _narwhals(X)[:, columns].to_native()


class Kinds(NamedTuple):
    """The positions of the columns that hold no numbers."""

    unreadable: list[int]
    """Dates, durations, lists and the like."""
    text: list[int]
    categorical: list[int]


def not_numbers(X: Any, columns: list[int] | None = None) -> Kinds:
    """Sort some columns, by default all, by what they hold."""
    X = np.asarray(X, dtype=object) if isinstance(X, list | tuple) else as_eager(X)
    if len(getattr(X, "shape", ())) != 2 or issparse(X):
        return Kinds([], [], [])
    columns = list(range(X.shape[1])) if columns is None else columns
    kinds = dict(zip(columns, _kinds(X, columns), strict=True))
    wanted = ("temporal", "other"), ("text",), ("categorical",)
    return Kinds(*([j for j, kind in kinds.items() if kind in names] for names in wanted))


def label_columns(X: Any, columns: list[int]) -> tuple[list[int], list[int]]:
    """Return which of some columns hold text, and which categories."""
    return not_numbers(X, columns)[1:]


def _kinds(X: Any, columns: list[int]) -> list[str]:
    """Return "number", "text", "categorical", "temporal" or "other" for each column."""
    if isinstance(X, np.ndarray):
        if X.dtype.kind != "O":
            kind = {"m": "temporal", "M": "temporal", "U": "text", "S": "text", "T": "text"}
            return [kind.get(X.dtype.kind, "number")] * len(columns)
        # scikit-learn's checks want numpy's own error for an array of other objects.
        return [_kind_of_objects(X[:, j]).replace("other", "number") for j in columns]
    if is_pandas(X):
        # Asking narwhals costs more than a whole prediction, so plain types are settled here.
        types = X.dtypes.tolist()
        return ["number" if types[j].kind in "biuf" else _kind_in_pandas(X, j) for j in columns]
    if not isinstance(frame := _narwhals(X), nw.DataFrame):
        return ["number"] * len(columns)
    types = frame.schema.dtypes()
    return [_kind_of_type(types[j], X, j) for j in columns]


def _kind_in_pandas(X: Any, j: int) -> str:
    column = native_column(X, j)
    if column.dtype == np.dtype(object):
        return _kind_of_objects(column.to_numpy())
    known = {"category": "categorical", "str": "text", "string": "text"}.get(column.dtype.name)
    return known or _kind_of_type(nw.from_native(column, series_only=True).dtype, X, j)


def _kind_of_type(dtype: Any, X: Any, j: int) -> str:
    if dtype.is_numeric() or dtype == nw.Boolean:
        return "number"
    if dtype == nw.String:
        return "text"
    if dtype in (nw.Categorical, nw.Enum):
        return "categorical"
    if dtype.is_temporal():
        return "temporal"
    return "other" if dtype.is_nested() else _kind_of_objects(np.asarray(native_column(X, j)))


def _kind_of_objects(cells: NDArray[Any]) -> str:
    # Text nearly always shows at once.
    for part in (cells[:100], cells):
        types = {
            kind for kind in set(map(type, part)) if kind.__name__ not in ("NAType", "NaTType")
        }
        if any(issubclass(kind, str | bytes) for kind in types):
            return "text"
    if any(issubclass(kind, _TIMES) or kind.__name__ == "Period" for kind in types):
        return "temporal"
    return "number" if all(issubclass(kind, _NUMBERS) for kind in types) else "other"


def numbers_in(
    X: Any, columns: list[int], names: list[str], *, allow_missing: bool = False
) -> Floats:
    """Return some columns as float32 or float64, copied only if they must be.

    ``names`` are those of all the columns of X. A missing value is NaN, if it is allowed.
    """
    if not columns:
        return np.empty((X.shape[0], 0))
    values = _plain_numbers(X := take_columns(X, columns))
    names = [names[j] for j in columns]
    if values is None:
        values = _column_by_column(X, names)
    with np.errstate(over="ignore", invalid="ignore"):
        is_suspect = not np.isfinite(values.sum())
    if is_suspect and (bad := np.isinf(values) if allow_missing else ~np.isfinite(values)).any():
        where = f"{first_few(np.array(names)[bad.any(axis=0)])}, {rows_where(bad.any(axis=1))}"
        raise ValueError(
            f"X has infinity in column {where}. Make it a number, or NaN if it is unknown."
            if allow_missing
            else f"X has NaN or infinity in column {where}. Remove those rows, or fill them in, "
            "for example with sklearn.impute.SimpleImputer."
        )
    return values


def _plain_numbers(X: Any) -> Floats | None:
    """Return a table whose columns all have numpy's numeric types in one step, or else None."""
    if isinstance(X, np.ndarray):
        types = {X.dtype}
    elif is_pandas(X):
        types = set(X.dtypes.tolist())
    else:
        frame = _narwhals(X)
        if not all(kind.is_float() or kind.is_integer() for kind in frame.schema.dtypes()):
            return None
        return _plain_numbers(frame.to_numpy())
    if not all(isinstance(each, np.dtype) and each.kind in "biuf" for each in types):
        return None
    dtype = np.float32 if np.result_type(*types) == np.float32 else np.float64
    return X.astype(dtype, copy=False) if isinstance(X, np.ndarray) else X.to_numpy(dtype)


def _column_by_column(X: Any, names: list[str]) -> Floats:
    columns = list(range(len(names)))
    kinds = _kinds(X, columns)
    odd = {j: _as_numbers_after_all(X, j, names[j]) for j in columns if kinds[j] != "number"}
    if refused := [j for j, values in odd.items() if values is None]:
        kind = kinds[refused[0]]
        raise _not_numbers(kind, [names[j] for j in refused if kinds[j] == kind])
    values = np.empty((X.shape[0], len(names)), order="F")
    for j in columns:
        column = odd.get(j)
        values[:, j] = _as_floats(native_column(X, j), names[j]) if column is None else column
    return values


def _as_floats(column: Any, name: str) -> Floats:
    if hasattr(column, "iloc") and column.dtype.kind in "biuf":  # nullable types of pandas
        return column.to_numpy(np.float64, na_value=np.nan)
    if (cells := np.asarray(column)).dtype.kind != "O":
        return cells
    try:
        return cells.astype(np.float64)
    except TypeError:  # pandas.NA
        is_null = with_missing_mask(cells, name)[1] & [not isinstance(v, float) for v in cells]
        return np.where(is_null, np.nan, cells).astype(np.float64)


def _as_numbers_after_all(X: Any, j: int, name: str) -> Floats | None:
    """Read a column with no values at all, whatever its type, or one of booleans as text."""
    try:
        labels, codes = number_labels(native_column(X, j), name, allow_missing=True)
    except (TypeError, ValueError):  # lists and the like
        return None
    if not set(words := labels.astype(str).tolist()) <= BOOLEANS_AS_TEXT.keys():
        return None
    return np.array([*map(BOOLEANS_AS_TEXT.get, words), np.nan])[codes]


def _not_numbers(kind: str, names: list[str]) -> ValueError:
    holds = {
        "temporal": f"dates or durations. Convert it to numbers, {TO_DAYS}",
        "other": "neither numbers nor labels. Convert it to one of those, or drop it.",
    }.get(kind, "text or categories, where numbers are expected. Convert it to numbers.")
    return ValueError(f"Column {first_few(names)} of X holds {holds}")


def column_names(X: Any) -> list[str]:
    """Return the names of a table's columns, or x0, x1 and so on if they are not text."""
    names = [] if isinstance(X, np.ndarray) else X.columns if is_pandas(X) else _narwhals(X).columns
    is_named = len(names) and all(isinstance(name, str) for name in names)
    return list(names) if is_named else [f"x{j}" for j in range(X.shape[1])]
