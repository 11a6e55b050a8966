"""What a fit learns of a formula, as text, numbers and plain containers.

Beside the keys of every encoding, that of a formula has these. Formats 5 and 6 lack them.

numbers : the columns that are read as numbers. One that C() takes too is also among the factors.
types : for each expression, the type in which it gets each of its columns.
orders : all the categories of each ordered column that an expression computes with.
shares : for each expression that is a factor, its levels' shares of the training rows.
"""

import copy
from typing import Any

import numpy as np

from dynhaz.inputs.factors import refuse_identifier
from dynhaz.inputs.formula.expressions import Evaluation
from dynhaz.inputs.formula.factors import count_levels
from dynhaz.inputs.formula.matrix import build_matrix, formula_values
from dynhaz.inputs.formula.parsing import (
    Formula,
    columns_in,
    explaining_errors,
    expressions_of,
    with_names,
)
from dynhaz.inputs.formula.rowwise import refuse_dependence_on_rows
from dynhaz.inputs.formula.table import FormulaTable, Types, orders_needed, read_table, types_to_try
from dynhaz.support.arrays import Floats


def learn_formula(
    X: Any,
    names: list[str],
    text: str,
    encoding: dict[str, Any],
    numbers: dict[int, Floats],
    own: Types,
) -> dict[str, Any]:
    """Complete an encoding that holds the used columns, the factors and the numbers."""
    expressions = expressions_of(text, names)
    encoding = encoding | {"orders": orders_needed(X, expressions, own)}
    table = read_table(X, names, text, encoding, numbers)
    transforms: dict[str, Any] = {}
    types, categories, shares = {}, {}, {}
    for code in expressions:
        with explaining_errors(code, names):
            choices = types_to_try(code, own, list(encoding["factors"]))
            found, types[code], transforms = _first_that_works(code, table, choices, transforms)
        refuse_dependence_on_rows(code, found.value, table, types[code], transforms)
        with explaining_errors(code, names):
            if not found.is_factor:
                continue
            categories[code], counts = count_levels(found)
        refuse_identifier(int((counts > 0).sum()), table.n_rows, with_names(code, names))
        shares[code] = counts / counts.sum()
    formula = Formula(text, [], {}, transforms, categories)
    encoding |= {"formula": tuple(formula), "types": types, "shares": shares}
    return with_columns(encoding, table.take(np.arange(1)))


def _first_that_works(
    code: str, table: FormulaTable, choices: list[Types], transforms: dict[str, Any]
) -> tuple[Evaluation, Types, dict[str, Any]]:
    learned = copy.deepcopy(transforms)
    try:
        return Evaluation(code, table, choices[0], learned), choices[0], _plain(learned)
    except (TypeError, ValueError, LookupError, AttributeError):
        if len(choices) == 1:
            raise
    return _first_that_works(code, table, choices[1:], transforms)


def with_columns(encoding: dict[str, Any], rows: FormulaTable) -> dict[str, Any]:
    """Return an encoding with the columns and terms that its levels give, found on any rows."""
    matrix = build_matrix(rows, encoding)
    formula = Formula(*encoding["formula"])._replace(columns=matrix.columns, terms=matrix.terms)
    involved: dict[int, list[int]] = {j: [] for j in encoding["used"]}
    for term, index in matrix.terms.items():
        for j in columns_in(term):
            involved[j] += index
    return encoding | {
        "formula": tuple(formula),
        "names": matrix.names,
        "terms": {with_names(term, rows.names): index for term, index in matrix.terms.items()},
        "involved": involved,
    }


def encode_formula(
    X: Any, names: list[str], encoding: dict[str, Any], numbers: dict[int, Floats]
) -> Floats:
    text = Formula(*encoding["formula"]).text
    return formula_values(read_table(X, names, text, encoding, numbers), encoding)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    return np.array(value) if hasattr(value, "__array__") else value
