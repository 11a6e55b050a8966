"""Stack and repeat the columns of data frames, keeping their types and their categories' order."""

import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from dynhaz.support.arrays import Bools, Ints

Series = nw.Series[Any]


def is_present(column: Series) -> Bools:
    """Return which values are neither null nor NaN."""
    missing = column.is_null()
    if column.dtype.is_float():
        missing = missing | column.is_nan().fill_null(False)
    return ~np.asarray(missing.to_numpy(), dtype=bool)


def take(column: Series, rows: Ints) -> Series:
    """Return some rows of a column, with a missing value for each -1."""
    native, library, missing = column.to_native(), nw.get_native_namespace(column), rows < 0
    if column.implementation.is_polars():
        taken = native.gather(library.Series(rows).scatter(np.flatnonzero(missing), None))
    elif column.implementation.is_pyarrow():
        taken = native.take(library.array(rows, mask=missing))
    else:
        if native.dtype == bool and missing.any():  # or pandas would make them objects
            native = native.astype("boolean")
        taken = library.Series(native.array.take(rows, allow_fill=True))
    return nw.from_native(taken, series_only=True).alias(column.name)


def stack(first: Series, second: Series, sources: str) -> Series:
    """Return one column below another, in a type that holds both. Neither has missing values."""
    if not len(first) or not len(second):
        return first if len(first) else second
    first, second = _own_categories(first), _own_categories(second)
    examples = [column.head(1).to_list()[0] for column in (first, second)]
    kinds = {_kind(example) for example in examples}
    if len(kinds) > 1 or (kinds == {"other"} and first.dtype != second.dtype):
        raise ValueError(
            f"Column {first.name!r} has values of different types in {sources}, such as "
            f"{examples[0]!r} and {examples[1]!r}. Convert them to one type."
        )
    if orders := [order for column in (first, second) if (order := _categories(column))]:
        return _stack_categories(first, second, orders)
    if kinds == {"text"}:
        first, second = first.cast(nw.String), second.cast(nw.String)
    elif kinds == {"number"} and first.dtype != second.dtype:
        is_whole = all(c.dtype.is_integer() or c.dtype == nw.Boolean for c in (first, second))
        first, second = (c.cast(nw.Int64 if is_whole else nw.Float64) for c in (first, second))
    return _concat(first, second)


def _own_categories(column: Series) -> Series:
    """Turn an Arrow dictionary inside pandas into a categorical of pandas' own."""
    is_coded = column.implementation.is_pandas() and column.dtype == nw.Categorical
    if is_coded and not hasattr(column.to_native(), "cat"):
        return nw.from_native(column.to_arrow().to_pandas(), series_only=True).alias(column.name)
    return column


def _kind(value: Any) -> str:
    if isinstance(value, str):
        return "text"
    return "number" if isinstance(value, numbers.Number | np.bool_) else "other"


def _concat(first: Series, second: Series) -> Series:
    if first.implementation.is_pyarrow():  # its text comes in several widths
        native = second.to_native().cast(first.to_native().type)
        second = nw.from_native(native, series_only=True)
    frames = [first.to_frame(), second.alias(first.name).to_frame()]
    return nw.concat(frames).get_column(first.name)


def _categories(column: Series) -> list[Any]:
    if isinstance(column.dtype, nw.Enum):
        return list(column.dtype.categories)
    if column.dtype != nw.Categorical:
        return []
    if column.implementation.is_polars():  # whose Categorical has no order of its own
        return sorted(column.unique().to_list())
    if column.implementation.is_pyarrow():
        return list(column.to_native().combine_chunks().dictionary.to_pylist())
    return list(column.to_native().cat.categories)


def _stack_categories(first: Series, second: Series, orders: list[list[Any]]) -> Series:
    """Keep the order of the fullest list of categories, and put any other values after it."""
    library, pair = nw.get_native_namespace(first), (first, second)
    natives = [column.to_native() for column in pair]
    is_ordered = [
        column.dtype == nw.Enum or getattr(getattr(native, "type", None), "ordered", False)
        for column, native in zip(pair, natives, strict=True)
    ]
    if any(is_ordered) and not all(is_ordered):
        orders = [_categories(first if is_ordered[0] else second), *orders]
    else:
        orders = sorted(orders, key=len, reverse=True)
    orders += [sorted(c.unique().to_list()) for c in pair if not _categories(c)]
    levels = list(dict.fromkeys(level for order in orders for level in order))
    if first.implementation.is_polars():
        stacked = library.concat([native.cast(library.String) for native in natives])
        stacked = stacked.cast(library.Enum(levels) if any(is_ordered) else library.Categorical)
    elif first.implementation.is_pyarrow():
        dictionary = library.array(levels)
        codes = [library.compute.index_in(n.cast(dictionary.type), dictionary) for n in natives]
        whole = library.concat_arrays([chunk for each in codes for chunk in each.chunks])
        stacked = library.chunked_array(
            [library.DictionaryArray.from_arrays(whole, dictionary, ordered=any(is_ordered))]
        )
    else:
        # astype would keep a column's own order if it had the same unordered categories.
        stacked = library.concat(
            n.astype("category").cat.set_categories(levels, ordered=any(is_ordered))
            for n in natives
        )
    return nw.from_native(stacked, series_only=True).alias(first.name)
