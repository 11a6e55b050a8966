"""Columns of X: their scale, and those that the data cannot estimate."""

import numbers
from typing import Any

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.target import first_few
from dynhaz.numerics.linalg import lower_root, standard_deviations
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

_ROWS_AT_ONCE = 4096
# A column is collinear when the others leave less than this share of it unexplained.
_UNEXPLAINED = 1e-10


def find_column(column: Any, names: list[str], argument: str) -> int:
    """Return the position of a column given by name or position."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    is_position = isinstance(column, numbers.Integral) and not isinstance(column, bool)
    if is_position and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    is_bare = isinstance(column, str) and names == [f"x{j}" for j in range(len(names))]
    raise ValueError(
        f"`{argument}` names {column!r}, which is neither a column of X nor a position in it. "
        f"The columns are {first_few(names, 10)}."
        + " RFE, and transformers by default, pass X on without its names."
        * is_bare
    )


def column_moments(
    X: Floats, rows: Ints, weight: Floats, names: list[str]
) -> tuple[Floats, Floats]:
    """Return the weighted means and standard deviations of some rows; 0 for a constant."""
    # Sums about a value of the column stay accurate for timestamps and the like.
    shift = X[rows[weight.argmax()]].astype(np.float64)
    sums, squares = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    total = weight.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        for at in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(at, at + _ROWS_AT_ONCE)
            values = np.subtract(take_rows(X, rows[part]).T, shift[:, None], order="C")
            weighted = values * (weight[part] / total)
            sums += weighted.sum(axis=1)
            squares += np.einsum("ji,ji->j", weighted, values)
        deviation = np.sqrt(np.maximum(squares - sums**2, 0.0))
    if (huge := ~np.isfinite(deviation)).any():
        raise ValueError(
            f"Column {first_few(np.array(names)[huge])} of X has values too large to square. "
            "Check them, or rescale the column."
        )
    mean = shift + sums
    return mean, np.where(deviation > 1e-14 * np.abs(mean), deviation, 0.0)


def take_rows(X: Floats, rows: Ints) -> Floats:
    """Return some rows. ``take`` is faster, but would copy the whole of a Fortran array."""
    return X.take(rows, axis=0) if X.flags.c_contiguous else X[rows]


def warn_constant(names: list[str]) -> None:
    """Say that constant columns were set aside."""
    if names:
        warn(
            f"Column {first_few(names, 20)} of X is constant among the rows at risk, "
            "so its coefficient is set to 0.",
            DataWarning,
        )


def find_collinear(information: Floats, names: list[str]) -> Bools:
    """Return the terms that earlier ones determine, with a warning that names all involved."""
    scale = standard_deviations(information)
    scale[scale == 0] = 1.0
    correlation = information / np.outer(scale, scale)
    redundant = np.diagonal(lower_root(correlation, _UNEXPLAINED)) == 0
    if redundant.any():
        kept = correlation[~redundant]
        recipe = np.linalg.solve(kept[:, ~redundant], kept[:, redundant])
        involved = redundant.copy()
        involved[~redundant] = (np.abs(recipe) > 1e-6).any(axis=1)
        labels = np.array(names)
        warn(
            f"The terms {first_few(labels[involved], 20)} are collinear, so the coefficient of "
            f"{first_few(labels[redundant], 20)} is set to 0. For one-hot codes, use "
            "drop='first'; for a spline, lower `df`, and give cr() constraints='center'.",
            DataWarning,
        )
    return redundant


def is_intercept(term: Any) -> bool:
    return isinstance(term, str) and term == "intercept"
