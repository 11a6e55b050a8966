"""Read X with its gaps: numbers as they are, and factors as codes."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_array

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inputs.design import label_columns, take_columns
from dynhaz.inputs.factors import LabelCounts, refuse_numbers, warn_of_variants
from dynhaz.inputs.labels import (
    Labels,
    find_labels,
    native_column,
    number_labels,
)
from dynhaz.inputs.target import as_numbers, first_few, rows_where, with_missing_mask
from dynhaz.inputs.validation import as_matrix, not_numbers
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

_FEWEST_IDENTIFIERS, _IDENTIFYING_SHARE = 20, 0.9


class Reader(NamedTuple):
    """Which columns of X are covariates, factors and the offset."""

    names: list[str]
    columns: list[int]
    levels: dict[int, Labels]
    offset: int | None

    def covariate(self, X: Any, j: int) -> Floats:
        if j in self.levels:
            return read_codes(X, j, self.names[j], self.levels[j])
        return read_numbers(X, j, self.names[j])

    def offsets(self, X: Any) -> Floats:
        if self.offset is None:
            return np.zeros(X.shape[0])
        return as_numbers(native_column(X, self.offset), self.names[self.offset])


def check_levels(
    found: LabelCounts, name: str, n_rows: int, *, is_text: bool, is_named: bool
) -> Labels:
    """Return a factor's levels in order. One named in ``categorical`` is taken on trust."""
    levels = found.levels
    if not is_named:
        if is_text:
            refuse_numbers(levels, found.counts, name, allow_missing=True)
        if len(levels) > max(_FEWEST_IDENTIFIERS, _IDENTIFYING_SHARE * n_rows):
            raise ValueError(
                f"Column {name!r} of X has {len(levels):,} levels in {n_rows:,} rows, "
                "so it looks like an identifier. Drop it, or name it in `categorical`."
            )
    warn_of_variants(levels, name)
    return found.in_order()[0]


def learn_levels(
    X: Any, names: list[str], columns: list[int], named: list[int]
) -> dict[int, Labels]:
    """Return the levels of the text and categorical columns, and of those ``named`` as factors."""
    (text, categorical), levels = label_columns(X, columns), {}
    for j in sorted({*text, *categorical, *named}):
        found = LabelCounts.of(native_column(X, j), names[j], allow_missing=True)
        levels[j] = check_levels(
            found, names[j], X.shape[0], is_text=j in text, is_named=j in named
        )
    return levels


def read_codes(X: Any, j: int, name: str, levels: Labels) -> Floats:
    """Return each row's level. A missing one follows the last, and a new one follows that."""
    labels, index = number_labels(native_column(X, j), name, allow_missing=True)
    found = find_labels(levels, labels)
    codes = np.append(np.where(found < 0, len(levels) + 1.0, found), len(levels))[index]
    if (unseen := codes > len(levels)).any():
        warn(
            f"{unseen.sum():,} row(s) have a level of {name!r} that the fit has not seen: "
            f"{first_few(labels[found < 0])}. Their curves average over its unknown effect. "
            "Their intervals are for that mean over levels; one level may lie far outside.",
            ExtrapolationWarning,
        )
    return codes


def read_numbers(X: Any, j: int, name: str) -> Floats:
    """Return a column with NaN in its gaps."""
    array, missing = with_missing_mask(native_column(X, j), name)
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
