"""Read X with its gaps: numbers as they are, and factors as codes."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from dynhaz.inputs.design import take_columns
from dynhaz.inputs.factors import refuse_numbers, warn_of_variants
from dynhaz.inputs.labels import (
    Labels,
    category_order,
    find_labels,
    native_column,
    ranks_of,
    tidy_labels,
)
from dynhaz.inputs.target import as_labels, first_few, rows_where, with_gaps
from dynhaz.inputs.validation import as_matrix, not_numbers
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

_FEWEST_IDENTIFIERS, _IDENTIFYING_SHARE = 20, 0.9


def _labels(X: Any, j: int, name: str) -> tuple[Labels, Bools]:
    """Return the labels that are present, and where."""
    array, missing = with_gaps(native_column(X, j), name)
    return tidy_labels(as_labels(array[~missing], name)), ~missing


def learn_levels(
    X: Any, names: list[str], columns: list[int], named: list[int]
) -> dict[int, Labels]:
    """Return the levels of the text and categorical columns, and of those ``named`` as factors."""
    _, text, categorical = (
        [columns[k] for k in each] for each in not_numbers(take_columns(X, columns))
    )
    found = {}
    for j in sorted({*text, *categorical, *named}):
        levels, counts = np.unique(_labels(X, j, names[j])[0], return_counts=True)
        if j not in named:
            if j in text:
                refuse_numbers(levels, counts, names[j])
            if len(levels) > max(_FEWEST_IDENTIFIERS, _IDENTIFYING_SHARE * X.shape[0]):
                raise ValueError(
                    f"Column {names[j]!r} of X has {len(levels):,} levels in {X.shape[0]:,} rows, "
                    "so it looks like an identifier. Drop it, or name it in `categorical`."
                )
        warn_of_variants(levels, names[j])
        order = ranks_of(levels, category_order(native_column(X, j)))
        found[j] = levels[np.argsort(order, kind="stable")]
    return found


def read_codes(X: Any, j: int, name: str, levels: Labels) -> Floats:
    """Return each row's level. A missing one follows the last, and a new one follows that."""
    labels, present = _labels(X, j, name)
    codes, found = np.full(len(present), float(len(levels))), find_labels(levels, labels)
    if (unseen := found < 0).any():
        warn(
            f"{unseen.sum():,} row(s) have a level of {name!r} that the fit has not seen: "
            f"{first_few(np.unique(labels[unseen]))}. Their curves average over its unknown effect."
        )
    codes[present] = np.where(unseen, len(levels) + 1, found)
    return codes


def read_numbers(X: Any, j: int, name: str) -> Floats:
    """Return a column with NaN in its gaps."""
    array, missing = with_gaps(native_column(X, j), name)
    # A column of nothing but gaps can have any type.
    if not missing.all() and any(not_numbers(column := take_columns(X, [j]))):
        as_matrix(column, [name])  # raises
    if (infinite := np.isin(_comparable(array[missing]), [np.inf, -np.inf])).any():
        missing[missing] = infinite
        raise ValueError(
            f"X has infinity in column {name!r}, {rows_where(missing)}. Make it a number, or NaN "
            "if it is unknown."
        )
    if array.dtype.kind in "biuf" and not missing.any():
        return array.astype(np.float64, copy=False)
    values = np.full(len(array), np.nan)
    if not missing.all():
        values[~missing] = check_array(array[~missing], ensure_2d=False)
    return values


def _comparable(gaps: Any) -> Floats:
    if gaps.dtype.kind == "f":
        return gaps
    return np.array([value if isinstance(value, float) else np.nan for value in gaps.tolist()])
