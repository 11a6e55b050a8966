"""From a table as it comes to the numbers that a model multiplies, and the labels beside them."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse

from dynhaz.inputs import formula as formulas
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.formula import Formula
from dynhaz.inputs.labels import Labels, as_list, category_order, native_column, read_labels
from dynhaz.inputs.target import first_few, rows_where
from dynhaz.inputs.validation import as_matrix, check_header, feature_names, not_numbers
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.extras import require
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
    categorical += formulas.columns_called_factors(text or "")
    factors = {
        j: Factor.of(
            LabelCounts.of(native_column(X, j), names[j]), names[j], is_text=j not in categorical
        )
        for j in sorted({*texts, *categorical})
    }
    if text is None:
        return dummy_encoding(names, used, factors)
    encoding: dict[str, Any] = {"used": used, "factors": {j: tuple(f) for j, f in factors.items()}}
    frame = formula_frame(*read_columns(X, names, encoding))
    learned = Formula.of(text, frame, names)
    learned.refuse_terms_across_rows(frame, names)
    return formula_encoding(encoding, learned, names)


def formula_encoding(
    encoding: dict[str, Any], learned: Formula, names: list[str]
) -> dict[str, Any]:
    """Complete an encoding that holds the used columns and the factors."""
    coded = [formulas.with_names(name, names) for name in learned.columns]
    terms = {formulas.with_names(term, names): index for term, index in learned.terms.items()}
    involved = {
        j: [
            k
            for term, index in learned.terms.items()
            if j in formulas.columns_in(term)
            for k in index
        ]
        for j in encoding["used"]
    }
    return encoding | {
        "formula": tuple(learned),
        "names": coded,
        "terms": terms,
        "involved": involved,
    }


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


def read_columns(
    X: Any, names: list[str], encoding: dict[str, Any]
) -> tuple[int, dict[int, Floats], dict[int, tuple[Factor, Ints]]]:
    """Return the number of rows, the numeric columns, and the factors with their codes."""
    factors = {j: Factor(*fields) for j, fields in encoding["factors"].items()}
    numeric = [j for j in encoding["used"] if j not in factors]
    return (
        X.shape[0],
        dict(zip(numeric, numbers_in(X, numeric, names).T, strict=True)),
        {j: (f, f.codes(native_column(X, j), names[j])) for j, f in factors.items()},
    )


def encode(X: Any, names: list[str], encoding: dict[str, Any]) -> Floats:
    copies = 1 if encoding["formula"] is None else _FORMULA_COPIES
    _check_size(X.shape[0], len(encoding["names"]), copies)
    n_rows, numbers, factors = read_columns(X, names, encoding)
    if encoding["formula"] is not None:
        values = _over_levels(Formula(*encoding["formula"]), names, n_rows, numbers, factors)
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(
                f"The term {first_few(np.array(encoding['names'])[bad.any(axis=0)])} of `formula` "
                f"is NaN or infinite in {rows_where(bad.any(axis=1))}. Change it, or remove those "
                "rows."
            )
        return values
    values = np.zeros((n_rows, len(encoding["names"])))
    for j, index in encoding["involved"].items():
        if j in numbers:
            values[:, index[0]] = numbers[j]
        else:
            factors[j][0].fill(factors[j][1], values[:, index[0] : index[-1] + 1])
    return values


def formula_frame(
    n_rows: int, numbers: dict[int, Floats], factors: dict[int, tuple[Factor, Ints]]
) -> Any:
    require("formulaic", "`formula`")
    pandas = require("pandas", "`formula`")
    columns = {j: np.asarray(values, dtype=np.float64) for j, values in numbers.items()} | {
        j: pandas.Categorical.from_codes(
            codes,
            factor.levels.astype(str)
            if factor.levels.dtype.kind in "mM"
            else factor.levels.tolist(),
        )
        for j, (factor, codes) in factors.items()
    }
    return pandas.DataFrame({formulas.alias(j): v for j, v in columns.items()}, index=range(n_rows))


def _over_levels(
    formula: Formula,
    names: list[str],
    n_rows: int,
    numbers: dict[int, Floats],
    factors: dict[int, tuple[Factor, Ints]],
) -> Floats:
    """Evaluate a formula. A row with an unseen level gets the average over the known ones."""
    unseen = [j for j, (_, codes) in factors.items() if (codes < 0).any()]
    if not unseen:
        return formula.values(formula_frame(n_rows, numbers, factors), names)
    factor, codes = factors[unseen[0]]
    known, new, n_levels = np.flatnonzero(codes >= 0), np.flatnonzero(codes < 0), len(factor.levels)
    rows = np.r_[known, np.repeat(new, n_levels)]
    filled = np.r_[codes[known], np.tile(np.arange(n_levels), len(new))]
    others = {j: (f, own[rows]) for j, (f, own) in factors.items()} | {unseen[0]: (factor, filled)}
    values = _over_levels(
        formula, names, len(rows), {j: v[rows] for j, v in numbers.items()}, others
    )
    out = np.empty((n_rows, values.shape[1]))
    out[known] = values[: len(known)]
    out[new] = factor.shares @ values[len(known) :].reshape(len(new), n_levels, -1)
    return out
