"""What `monotonic_cst` asks for, and the order of the values in the columns that it names."""

import numbers
from typing import Any

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.gam.bases import MAX_DENSE_LEVELS, Basis
from dynhaz.gam.level_order import order_of_words
from dynhaz.gam.terms import ordered_rows
from dynhaz.inputs.encoder import TableSource
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.labels import Labels, find_labels, is_ordered, native_column, tidy_labels
from dynhaz.inputs.target import first_few, rows_where
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn


def given_signs(constraints: Any, n_columns: int) -> dict[Any, int]:
    """Return -1, 0 or 1 for each name or position that the argument has."""
    if constraints is None:
        return {}
    if hasattr(constraints, "items"):  # a dict, or a pandas Series
        signs = dict(constraints.items())
    elif isinstance(constraints, list | tuple) or np.ndim(constraints) == 1:
        signs = dict(enumerate(constraints))
        if len(signs) != n_columns:
            raise ValueError(
                f"`monotonic_cst` has length {len(signs)}, but X has {n_columns} column(s). Give "
                "-1, 0 or 1 for each, or a dict such as {'dose': 1}."
            )
    else:
        raise ValueError(
            "`monotonic_cst` must be a dict such as {'dose': 1}, or hold -1, 0 or 1 for each "
            f"column of X, but is {constraints!r}."
        )
    for column, sign in signs.items():
        if not isinstance(sign, numbers.Real | np.bool_) or sign not in (-1, 0, 1):
            raise ValueError(
                f"`monotonic_cst` has {sign!r} for column {column!r}. It must be 1 if risk rises "
                "with the column, -1 if it falls, or 0 for no constraint."
            )
    return {column: int(sign) for column, sign in signs.items()}


def _rising_levels(table: TableSource, names: list[str], j: int, levels: Labels) -> Labels:
    if is_ordered(native_column(table.header, j)):
        declared = table.count_labels([j], names, allow_missing=True)[j].order
        return levels if declared is None else tidy_labels(declared)
    if len(levels) < 2 or (len(levels) == 2 and levels.dtype.kind in "biuf"):
        return np.sort(levels)
    if len(levels) == 2 and (order := order_of_words(levels, whole=True)) is not None:
        return levels[order]
    raise ValueError(
        f"`monotonic_cst` names {names[j]!r}, whose levels have no order: {first_few(levels)}. "
        "Make it an ordered category, as with pandas.Categorical(..., categories=[...], "
        "ordered=True) or polars.Enum, or give it as numbers that `categorical` does not name."
    )


def in_rising_order(table: TableSource, names: list[str], j: int, factor: Factor) -> Factor:
    """Return a constrained factor with its levels from low to high, even those with no rows."""
    levels = _rising_levels(table, names, j, factor.levels)
    if len(factor.levels) > MAX_DENSE_LEVELS:
        raise ValueError(
            f"`monotonic_cst` names {names[j]!r}, which has {len(factor.levels):,} levels, and the "
            f"limit is {MAX_DENSE_LEVELS}. Give it as numbers instead."
        )
    return Factor(levels, np.append(factor.shares, 0.0)[find_labels(factor.levels, levels)])


def at_known_levels(codes: Floats, basis: Basis, name: str) -> Floats:
    """Give ordered levels that the fit had no rows of a neighbour's place, to keep their order."""
    known = ordered_rows(basis)
    lacking = (codes < len(basis.shares) - 2) & ~np.isin(codes, known)
    if not (len(known) and lacking.any()):
        return codes
    warn(
        f"{lacking.sum():,} row(s) have a level of {name!r} that the fit has not seen. They get "
        "the effect of the next lower level that it has, or else of the lowest.",
        ExtrapolationWarning,
    )
    below = np.maximum(np.searchsorted(known, codes) - 1, 0)
    return np.where(lacking, known[below], codes)


def check_declared(codes: Floats, basis: Basis, X: Any, j: int, name: str) -> None:
    """Refuse a level of an ordered column whose place in the order the fit was never told."""
    is_new = codes == len(basis.shares) - 1
    if is_new.any() and is_ordered(native_column(X, j)):
        raise ValueError(
            f"{name!r} has a category that it lacked in the fit, in {rows_where(is_new)}, so "
            "`monotonic_cst` cannot hold for it. Fit with all the categories declared, even those "
            "without rows."
        )
