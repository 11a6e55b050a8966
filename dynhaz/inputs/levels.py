"""New levels of factors in later rows. They get columns, which are 0 in all earlier rows."""

from typing import Any

import numpy as np

from dynhaz.inputs.encoder import plain_encoding, read_numbers
from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.formula.encoding import with_columns
from dynhaz.inputs.formula.matrix import Matrix, build_matrix
from dynhaz.inputs.formula.parsing import Formula, columns_in
from dynhaz.inputs.formula.table import FormulaTable, in_order, plain_levels, read_table
from dynhaz.inputs.labels import Labels, find_labels, tidy_labels
from dynhaz.inputs.target import first_few


def with_levels(
    encoding: dict[str, Any] | None,
    names: list[str],
    found: dict[int, LabelCounts],
    n_before: int,
    X: Any = None,
) -> dict[str, Any] | None:
    """Return the encoding after further rows with these labels. A formula needs the rows too."""
    if encoding is None:
        return None
    old = {j: Factor(*fields) for j, fields in encoding["factors"].items()}
    new = {j: factor.joined(found[j], n_before, names[j]) for j, factor in old.items()}
    if encoding["formula"] is None:
        return plain_encoding(names, encoding["used"], new)
    wider = encoding | {"factors": {j: tuple(factor) for j, factor in new.items()}}
    if not (grown := [j for j in new if len(new[j].levels) > len(old[j].levels)]):
        return wider

    formula = Formula(*encoding["formula"])
    changed = {
        code: new[j]
        for code, levels in formula.categories.items()
        for j in grown
        if columns_in(code) == [j] and levels == plain_levels(old[j].levels)
    }
    categories = {code: plain_levels(factor.levels) for code, factor in changed.items()}
    wider["formula"] = tuple(formula._replace(categories=formula.categories | categories))
    if "shares" in encoding:
        wider["shares"] = encoding["shares"] | {code: f.shares for code, f in changed.items()}
        wider["orders"] = {
            j: _wider_order(order, found[j], names[j]) for j, order in encoding["orders"].items()
        }

    # Rows that run through the earlier levels show whether their columns keep their meaning.
    table = read_table(X, names, formula.text, wider, read_numbers(X, names, wider))
    table = table.take(np.arange(max(len(f.levels) for f in old.values())) % table.n_rows)
    before, after = (_through_levels(table, old, each) for each in (encoding, wider))
    if not _extends(build_matrix(after, wider), build_matrix(before, encoding)):
        raise ValueError(
            f"Column {first_few([names[j] for j in grown])} of X has a new level, which would "
            "change what the earlier coefficients of `formula` mean. Fit again on all rows; with "
            "the default contrasts, later levels can then be added."
        )
    return with_columns(wider, after)


def _wider_order(order: Labels, found: LabelCounts, name: str) -> Labels:
    """Return the categories of an ordered column, with a place for each of its new levels."""
    if not (is_new := find_labels(order, found.levels) < 0).any():
        return order
    if found.order is not None:
        places = find_labels(found.order, order)
        if (np.diff(places, prepend=-1) > 0).all():
            return tidy_labels(found.order)
    raise ValueError(
        f"Column {name!r} of X has the new level {first_few(found.levels[is_new])}, and `formula` "
        "needs its place in the order. Give an ordered category that also has the earlier ones, "
        f"in their order: {first_few(order, 10)}."
    )


def _through_levels(
    table: FormulaTable, old: dict[int, Factor], encoding: dict[str, Any]
) -> FormulaTable:
    """Return the table with the earlier levels in turn, coded as an encoding codes them."""
    factors = {}
    for j, kind in table.factors:
        factor = Factor(*encoding["factors"][j])
        if kind == "ordered":
            factor = in_order(factor, encoding["orders"][j])
        codes = find_labels(factor.levels, old[j].levels)
        factors[j, kind] = factor, np.resize(codes, table.n_rows)
    return table._replace(factors=factors)


def _extends(wider: Matrix, earlier: Matrix) -> bool:
    if not set(earlier.columns) <= set(wider.columns):
        return False
    expected = np.zeros_like(wider.values)
    expected[:, [wider.columns.index(name) for name in earlier.columns]] = earlier.values
    return np.allclose(wider.values, expected, equal_nan=True)
