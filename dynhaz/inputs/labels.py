"""Columns of X that hold labels, such as strata and clusters, rather than covariates."""

import sys
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.target import as_labels, with_missing_mask
from dynhaz.support.arrays import Ints

Labels = NDArray[Any]


def as_list(columns: Any) -> list[Any]:
    """Return the columns that an argument names: none, one or several."""
    return [] if columns is None else [columns] if np.isscalar(columns) else list(columns)


def is_pandas(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def native_column(X: Any, j: int) -> Any:
    if isinstance(X, np.ndarray):
        return X[:, j]
    if is_pandas(X):
        return X[X.columns[j]] if X.columns.is_unique else X.iloc[:, j]
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame.get_column(frame.columns[j]).to_native()


def category_order(column: Any) -> Labels | None:
    """Return the categories of a column, if it has some whose order was chosen."""
    if hasattr(
        categories := getattr(getattr(column, "dtype", None), "categories", None), "to_list"
    ):
        return as_labels(categories, "categories")  # pandas, and polars' Enum
    if getattr(getattr(getattr(column, "dtype", None), "pyarrow_dtype", None), "ordered", False):
        column = column.array.__arrow_array__()  # pandas, backed by Arrow
    if getattr(getattr(column, "type", None), "ordered", False):  # Arrow
        whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
        return as_labels(whole.dictionary, "categories")
    return None


def is_ordered(column: Any) -> bool:
    """Say if a column's categories can be compared. pandas keeps an order even if they cannot."""
    return category_order(column) is not None and getattr(
        getattr(column, "dtype", None), "ordered", True
    )


def ranks_of(labels: Labels, order: Labels | None) -> Any:
    """Return what sorts labels by their categories' order, or else by themselves."""
    return labels if order is None else find_labels(order, labels)


def read_labels(X: Any, column: str | int, argument: str) -> Labels:
    """Return one column of X as labels, without checking the others."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        names = [str(name) for name in frame.columns]
        j = find_column(column, names, argument)
        return as_labels(frame[:, j].to_native(), names[j])
    cells = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    j = find_column(column, [f"x{j}" for j in range(cells.shape[1])], argument)
    return as_labels(cells[:, j], f"x{j}")


def tidy_labels(labels: Labels) -> Labels:
    """Turn whole floats into integers, so that 3.0 and 3 are one label."""
    if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and not (labels % 1).any():
        return labels.astype(np.int64)
    return as_labels(labels, "labels") if labels.dtype.kind in "mM" else labels


def number_labels(column: Any, name: str, *, allow_missing: bool = False) -> tuple[Labels, Ints]:
    """Return a column's sorted labels, and each row's place among them, or -1 for a gap."""
    cells, index = column, None
    if hasattr(column, "factorize") and column.dtype.kind == "O":
        # pandas finds the distinct cells far faster than Python can look at each.
        with suppress(TypeError, NotImplementedError):
            index, cells = column.factorize()
    array, missing = with_missing_mask(cells, name)
    labels, found = np.unique(tidy_labels(as_labels(array[~missing], name)), return_inverse=True)
    codes = np.full(len(array) + 1, -1)
    codes[:-1][~missing] = found
    codes = codes[:-1] if index is None else codes[index]
    if not allow_missing and (codes < 0).any():
        as_labels(column, name)  # raises, and names the rows
    return labels, codes


def find_labels(known: Labels, labels: Labels) -> Ints:
    """Return each label's position in ``known``, or -1."""
    known, labels = tidy_labels(known), tidy_labels(labels)
    if not len(known):
        return np.full(len(labels), -1)
    kinds = {known.dtype.kind, labels.dtype.kind}
    # numpy would compare signed with unsigned integers as floats.
    if len(kinds) > 1 and ("U" in kinds or kinds == {"i", "u"}):
        known, labels = known.astype(str), labels.astype(str)
    order = np.argsort(known)
    found = order[np.minimum(np.searchsorted(known, labels, sorter=order), len(known) - 1)]
    return np.where(known[found] == labels, found, -1)


def factorize_keys(columns: list[Labels], n_rows: int) -> tuple[Ints, list[Labels]]:
    """Number the distinct combinations of labels in sorted order, and return them too."""
    codes, first = np.zeros(n_rows, dtype=np.intp), np.zeros(1, dtype=np.intp)
    for column in columns:
        distinct, own = np.unique(column, return_inverse=True)
        if codes.any():
            distinct, own = np.unique(codes * len(distinct) + own, return_inverse=True)
        codes, first = own, np.empty(len(distinct), dtype=np.intp)
        first[codes] = np.arange(n_rows)
    return codes, [tidy_labels(column[first]) for column in columns]


def lookup_keys(known: list[Labels], columns: list[Labels], n_rows: int) -> Ints:
    """Return the position of each row's combination of labels among the known ones, or -1."""
    found, codes = (
        np.zeros(n_rows, dtype=np.intp),
        np.zeros(len(known[0]) if known else 1, dtype=np.intp),
    )
    for old, new in zip(known, columns, strict=True):
        distinct, own = np.unique(old, return_inverse=True)
        position = find_labels(distinct, new)
        pairs, codes = np.unique(codes * len(distinct) + own, return_inverse=True)
        found = np.where(
            (found < 0) | (position < 0), -1, find_labels(pairs, found * len(distinct) + position)
        )
    return found


def path_names(columns: list[Labels]) -> list[Any]:
    """Return plain labels for one column, and tuples for several."""
    lists = [column.tolist() for column in columns]
    return lists[0] if len(lists) == 1 else list(zip(*lists, strict=True))


def label_text(label: Any) -> str:
    """Return a label, or a path of labels, as a reader would write it."""
    return ", ".join(map(label_text, label)) if isinstance(label, tuple) else str(label)
