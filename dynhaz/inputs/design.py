"""From a table as it comes to the numbers that a model multiplies, and the labels beside them."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse

from dynhaz.inputs import formula as formulas
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.formula_encoding import encode_formula, learn_formula
from dynhaz.inputs.formula_table import own_types
from dynhaz.inputs.labels import Labels, as_list, category_order, native_column, read_labels
from dynhaz.inputs.validation import as_matrix, check_header, feature_names, not_numbers
from dynhaz.support.arrays import Floats
from dynhaz.support.memory import fits_in_memory

_MAX_BYTES = 8 * 2**30
# Evaluating a formula holds its table this many times over.
_FORMULA_COPIES = 3


class Columns(NamedTuple):
    """X, parted into numbers and labels."""

    values: Floats
    names: list[str]
    """Those of ``values``."""
    labels: dict[str, list[Labels]]
    """For each argument, the columns that it names."""
    orders: dict[str, list[Labels | None]]
    """Their categories, where those have an order."""


def read_design(estimator: Any, X: Any, named: dict[str, Any], *, reset: bool) -> Columns:
    """Check X, take out the columns that the estimator's arguments name, and encode the rest.

    With ``reset``, learn the encoding, as ``estimator._encoding``: None if X holds only numbers.
    """
    X = as_table(X)
    check_header(estimator, X, reset=reset)
    names = feature_names(estimator)
    positions = {
        argument: [find_column(column, names, argument) for column in as_list(columns)]
        for argument, columns in named.items()
    }
    taken = {j for columns in positions.values() for j in columns}
    rest = [j for j in range(len(names)) if j not in taken]
    if reset:
        estimator._encoding = _learn(X, names, rest, getattr(estimator, "formula", None))
    if (encoding := estimator._encoding) is None:
        values, coded = numbers_in(X, rest, names), [names[j] for j in rest]
    else:
        values, coded = encode(X, names, encoding), encoding["names"]
    labels = {j: read_labels(X, j, "X") for j in sorted(taken)}
    return Columns(
        values,
        list(coded),
        {argument: [labels[j] for j in own] for argument, own in positions.items()},
        {k: [category_order(native_column(X, j)) for j in own] for k, own in positions.items()},
    )


def _check_size(n_rows: int, n_columns: int, copies: int = 1) -> None:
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


def as_table(X: Any) -> Any:
    """Return a DataFrame as it is, and anything else as a two-dimensional array."""
    if isinstance(frame := nw.from_native(X, eager_only=True, pass_through=True), nw.DataFrame):
        if not len(frame):
            raise ValueError(f"Found X with 0 sample(s) (shape={frame.shape}); it needs rows.")
        return X
    if issparse(X):
        _check_size(*X.shape)
        return X.toarray()
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    # Objects keep a list's text and its huge integers as they are.
    cells = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if cells.ndim != 2 or not len(cells) or cells.dtype.kind == "c":
        as_matrix(X)  # raises scikit-learn's usual error
    return cells


def take_columns(X: Any, columns: list[int]) -> Any:
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if columns == list(range(frame.shape[1])):
        return X
    return frame[:, columns].to_native() if isinstance(frame, nw.DataFrame) else X[:, columns]


def label_columns(X: Any, columns: list[int]) -> tuple[list[int], list[int]]:
    """Return which of some columns hold text, and which categories."""
    _, text, categorical = not_numbers(take_columns(X, columns)) if columns else ([], [], [])
    return [columns[k] for k in text], [columns[k] for k in categorical]


def numbers_in(X: Any, columns: list[int], names: list[str]) -> Floats:
    if not columns:
        return np.empty((X.shape[0], 0))
    return as_matrix(take_columns(X, columns), [names[j] for j in columns])


def _learn(X: Any, names: list[str], covariates: list[int], formula: Any) -> dict[str, Any] | None:
    text = None if formula is None else formulas.with_aliases(formula, names, covariates)
    used = covariates if text is None else formulas.columns_in(text)
    texts, categorical = label_columns(X, used)
    declared = categorical + formulas.columns_called_factors(text or "")
    factors = {
        j: Factor.of(
            LabelCounts.of(native_column(X, j), names[j]), names[j], is_text=j not in declared
        )
        for j in sorted({*texts, *declared})
    }
    if text is None:
        return dummy_encoding(names, used, factors)
    encoding: dict[str, Any] = {"used": used, "factors": {j: tuple(f) for j, f in factors.items()}}
    encoding["numbers"] = formulas.columns_as_numbers(text, texts + categorical)
    numbers, own = read_numbers(X, names, encoding), own_types(X, used, texts, categorical)
    return learn_formula(X, names, text, encoding, numbers, own)


def dummy_encoding(
    names: list[str], used: list[int], factors: dict[int, Factor]
) -> dict[str, Any] | None:
    """Return the encoding of columns with no formula, or None if all are numbers."""
    if not factors:
        return None
    coded: list[str] = []
    involved = {}
    for j in used:
        own = [names[j]]
        if j in factors:
            own = [f"{names[j]}[{level}]" for level in factors[j].levels[factors[j].coded].tolist()]
        involved[j] = list(range(len(coded), len(coded) + len(own)))
        coded += own
    terms = {names[j]: index for j, index in involved.items()}
    encoding = {"used": used, "factors": {j: tuple(factor) for j, factor in factors.items()}}
    return encoding | {"formula": None, "names": coded, "terms": terms, "involved": involved}


def read_numbers(X: Any, names: list[str], encoding: dict[str, Any]) -> dict[int, Floats]:
    """Return the columns that an encoding reads as numbers."""
    numeric = encoding.get("numbers", [j for j in encoding["used"] if j not in encoding["factors"]])
    return dict(zip(numeric, numbers_in(X, numeric, names).T, strict=True))


def encode(X: Any, names: list[str], encoding: dict[str, Any]) -> Floats:
    copies = 1 if encoding["formula"] is None else _FORMULA_COPIES
    _check_size(X.shape[0], len(encoding["names"]), copies)
    numbers = read_numbers(X, names, encoding)
    if encoding["formula"] is not None:
        return encode_formula(X, names, encoding, numbers)
    values = np.zeros((X.shape[0], len(encoding["names"])))
    for j, index in encoding["involved"].items():
        if j in numbers:
            values[:, index[0]] = numbers[j]
        else:
            factor = Factor(*encoding["factors"][j])
            codes = factor.codes(native_column(X, j), names[j])
            factor.fill(codes, values[:, index[0] : index[-1] + 1])
    return values
