"""The columns that a formula reads, and the type in which each of its expressions gets them.

Types are chosen in the fit and saved, so those of a later table do not change a prediction.
"""

import ast
import itertools
import re
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.formula.integers import columns_made_text
from dynhaz.inputs.formula.parsing import alias, columns_called_factors, columns_in, expressions_of
from dynhaz.inputs.labels import (
    Labels,
    category_order,
    find_labels,
    is_ordered,
    native_column,
    tidy_labels,
)
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.extras import require
from dynhaz.support.warning import suppress_warnings

Types = dict[int, str]
"""For each column: "float", "integer", "boolean", "factor", "ordered" or "text"."""


class FormulaTable(NamedTuple):
    names: list[str]
    n_rows: int
    numbers: dict[int, Floats]
    factors: dict[tuple[int, str], tuple[Factor, Ints]]
    """Codes among the fit's levels, as "factor", or among all the categories, as "ordered"."""

    def take(self, rows: Ints) -> "FormulaTable":
        return FormulaTable(
            self.names,
            len(rows),
            {j: values[rows] for j, values in self.numbers.items()},
            {key: (factor, codes[rows]) for key, (factor, codes) in self.factors.items()},
        )

    def series(self, j: int, kind: str) -> Any:
        pandas = require("pandas", "`formula`")
        if kind in ("factor", "ordered", "text"):
            factor, codes = self.factors[j, "ordered" if kind == "ordered" else "factor"]
            labels = pandas.Categorical.from_codes(
                codes, plain_levels(factor.levels), ordered=kind == "ordered"
            )
            return pandas.Series(labels, dtype=object if kind == "text" else None)
        values = self.numbers[j].astype({"float": float, "integer": np.int64}.get(kind, bool))
        if kind != "float" and (odd := values != self.numbers[j]).any():
            raise ValueError(
                f"column {self.names[j]!r} was {kind} in the fit, and must be so here, but holds "
                f"{first_few(np.unique(self.numbers[j][odd]))}"
            )
        return pandas.Series(values, copy=False)


def plain_levels(levels: Labels) -> list[Any]:
    return list((levels.astype(str) if levels.dtype.kind in "mM" else levels).tolist())


def read_table(
    X: Any, names: list[str], text: str, encoding: dict[str, Any], numbers: dict[int, Floats]
) -> FormulaTable:
    """Read the factors that a formula needs beside these numbers, and warn of new levels."""
    expressions, orders, factors = expressions_of(text, names), encoding.get("orders", {}), {}
    for j, fields in encoding["factors"].items():
        factor, column = Factor(*fields), native_column(X, j)
        is_factor = j not in orders or any(takes_whole(code, j) for code in expressions)
        if is_factor:
            factors[j, "factor"] = factor, factor.codes(column, names[j])
        if j in orders:
            ordered = in_order(factor, orders[j])
            with suppress_warnings(*[ExtrapolationWarning] * is_factor):  # once is enough
                factors[j, "ordered"] = ordered, ordered.codes(column, names[j])
    return FormulaTable(names, X.shape[0], numbers, factors)


def in_order(factor: Factor, order: Labels) -> Factor:
    """Return a factor with all its categories, since those without rows can be compared too."""
    shares = np.zeros(len(order))
    shares[find_labels(order, factor.levels)] = factor.shares
    return Factor(order, shares)


def own_types(X: Any, columns: list[int], texts: list[int], categorical: list[int]) -> Types:
    """Return the types that some columns have in the user's table."""
    found = {}
    for j in columns:
        column = nw.from_native(native_column(X, j), series_only=True, pass_through=True)
        if j in categorical:
            found[j] = "ordered" if is_ordered(column.to_native()) else "factor"
        else:
            found[j] = "text" if j in texts else _number_type(column)
    return found


def _number_type(column: Any) -> str:
    if isinstance(column, nw.Series) and column.dtype != nw.Object:
        if column.dtype == nw.Boolean:
            return "boolean"
        return "integer" if column.dtype.is_integer() else "float"
    cells = np.asarray(column)
    kind = (np.array(cells.tolist()) if cells.dtype == object else cells).dtype.kind
    return {"b": "boolean", "i": "integer", "u": "integer"}.get(kind, "float")


def orders_needed(X: Any, expressions: list[str], own: Types) -> dict[int, Labels]:
    """Return the categories of the ordered columns that some expression computes with."""
    needed = {j for code in expressions for j in columns_in(code) if not takes_whole(code, j)}
    orders = {j: category_order(native_column(X, j)) for j in sorted(needed) if own[j] == "ordered"}
    return {j: tidy_labels(order) for j, order in orders.items() if order is not None}


def takes_whole(code: str, j: int) -> bool:
    return code == alias(j) or j in columns_called_factors(code)


def saved_types(code: str, encoding: dict[str, Any]) -> Types:
    if "types" in encoding:
        return dict(encoding["types"][code])
    # Formats 5 and 6 gave a column one type in all terms.
    return {j: "factor" if j in encoding["factors"] else "float" for j in columns_in(code)}


def types_to_try(code: str, own: Types, factors: list[int]) -> list[Types]:
    """Return ways to type an expression's columns. The first that can be evaluated is right.

    Floats come before integers and booleans where both mean the same: they do not overflow, and
    they let a prediction take a value in between. In text they differ, as 3 and 3.0 do.
    """
    called = columns_called_factors(code)
    whole = {
        j: "factor"
        for j in factors
        if j in called or (own[j] == "ordered" and takes_whole(code, j))
    }
    exact = {j: own[j] for j in columns_made_text(code) if own[j] in ("integer", "boolean")}
    whole = exact | whole
    rest = {j: own[j] for j in columns_in(code) if j not in whole}
    hashes = "hashed(" in code  # 1, 1.0 and True have different hashes
    is_logic = hashes or _adds_booleans(code, own)
    # Unordered categories may be equal, but they have no order, not even the alphabet's.
    only_equality = re.search("[=!]=", code) and not re.search("[<>]", code)
    # Categories are faster than text, but their methods differ: map() would give a factor.
    has_method = re.search(r"[_)\]]\.[^\W\d]", code)
    choices = {
        "float": ["float"],
        "integer": ["integer", "float"] if hashes else ["float", "integer"],
        "boolean": ["boolean", "float"] if is_logic else ["float", "boolean"],
        "text": ["text", "factor"] if has_method else ["factor", "text"],
        "factor": ["factor", "text"] if only_equality else ["factor"],
        "ordered": ["ordered"],
    }
    if "^" in code:  # R's power must stay an error, and not become an exclusive or of bits
        choices["integer"] = ["float"]
    if re.search(r"\^ \d", code):
        choices["boolean"] = ["float"]
    kinds = sorted(set(rest.values()))
    return [
        whole | {j: chosen[kinds.index(kind)] for j, kind in rest.items()}
        for chosen in itertools.product(*(choices[kind] for kind in kinds))
    ]


def _adds_booleans(code: str, own: Types) -> bool:
    """Say if the code may add or negate booleans, which pandas reads as "or" and "not"."""
    booleans = {alias(j) for j, kind in own.items() if kind == "boolean"}

    def may_be_boolean(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in booleans
        if isinstance(node, ast.Constant):
            return isinstance(node.value, bool)
        if isinstance(node, ast.BinOp):
            return may_be_boolean(node.left) and may_be_boolean(node.right)
        return may_be_boolean(node.operand) if isinstance(node, ast.UnaryOp) else True

    if re.search(r"\.(add|negative)\b", code):
        return True
    return any(
        isinstance(getattr(node, "op", None), ast.Add | ast.USub) and may_be_boolean(node)
        for node in ast.walk(ast.parse(code, mode="eval"))
    )
