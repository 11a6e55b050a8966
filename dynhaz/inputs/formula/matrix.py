"""The columns of a fitted formula. Formulaic codes the factors and multiplies out the terms."""

import copy
import re
from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import BeyondKnotsWarning, ExtrapolationWarning
from dynhaz.inputs.formula.expressions import Beyond, Evaluation
from dynhaz.inputs.formula.factors import NEW, as_factor, find_codes, labels_of
from dynhaz.inputs.formula.parsing import (
    Formula,
    explaining_errors,
    expressions_of,
    terms_of,
    with_names,
)
from dynhaz.inputs.formula.table import FormulaTable, saved_types
from dynhaz.inputs.target import first_few, rows_where
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.extras import require
from dynhaz.support.warning import warn

# Formulaic knows the k-th expression by this mark, which no level's name can be mistaken for.
_MARK = re.compile("\0(\\d+)\0")


class Matrix(NamedTuple):
    values: Floats
    columns: list[str]
    """In aliases."""
    names: list[str]
    terms: dict[str, list[int]]


def formula_values(table: FormulaTable, encoding: dict[str, Any]) -> Floats:
    """Return the finite columns of a formula, with warnings of what its fit has not seen."""
    values = _over_levels(table, encoding, np.arange(table.n_rows))
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"The term {first_few(np.array(encoding['names'])[bad.any(axis=0)])} of `formula` "
            f"is NaN or infinite in {rows_where(bad.any(axis=1))}. Change it, or remove those "
            "rows."
        )
    return values


def _over_levels(table: FormulaTable, encoding: dict[str, Any], origin: Ints) -> Floats:
    """Evaluate a formula. A row with an unseen level gets the average over the known ones."""
    unseen = [key for key, (_, codes) in table.factors.items() if (codes < 0).any()]
    if not unseen:
        matrix = build_matrix(table, encoding, origin)
        if matrix.columns != Formula(*encoding["formula"]).columns:
            raise _other_version()
        return matrix.values
    factor, codes = table.factors[unseen[0]]
    known, new = np.flatnonzero(codes >= 0), np.flatnonzero(codes < 0)
    levels = np.flatnonzero(factor.shares)
    rows = np.r_[known, np.repeat(new, len(levels))]
    longer = table.take(rows)
    longer.factors[unseen[0]] = factor, np.r_[codes[known], np.tile(levels, len(new))]
    values = _over_levels(longer, encoding, origin[rows])
    out = np.empty((table.n_rows, values.shape[1]))
    out[known] = values[: len(known)]
    out[new] = factor.shares[levels] @ values[len(known) :].reshape(len(new), len(levels), -1)
    return out


def build_matrix(
    table: FormulaTable, encoding: dict[str, Any], origin: Ints | None = None
) -> Matrix:
    """Evaluate a formula. It warns only if given ``origin``: the row of X that each row is from."""
    formulaic, pandas = require("formulaic", "`formula`"), require("pandas", "`formula`")
    parts = require("formulaic.parser.types", "`formula`")
    formula, names = Formula(*encoding["formula"]), table.names
    terms, expressions = terms_of(formula.text, names), expressions_of(formula.text, names)
    marks = {code: f"\0{k}\0" for k, code in enumerate(expressions)}
    values = {marks[code]: value for code, value in _evaluate(table, encoding, origin).items()}
    marked = [
        parts.Term(
            parts.Factor(marks[f.expr], eval_method="lookup") if f.expr in marks else f
            for f in term.factors
        )
        for term in terms
    ]
    with explaining_errors(formula.text, names):
        spec = formulaic.ModelSpec(formulaic.Formula(marked, _ordering="none"), na_action="ignore")
        matrix = spec.get_model_matrix(pandas.DataFrame(index=range(table.n_rows)), context=values)
        del values  # to make room for the copy
        found = [name for name in matrix.columns if name != "Intercept"]
        if any(matrix[name].dtype.kind not in "biufO" for name in found):
            raise ValueError("a term gives neither real numbers nor labels")
        numbers = np.array(matrix[found], dtype=np.float64)
    position = {name: k for k, name in enumerate(found)}
    return Matrix(
        numbers,
        [_MARK.sub(lambda mark: expressions[int(mark[1])], name) for name in found],
        [_shown(name, expressions, formula, names) for name in found],
        {
            str(term): [position[name] for name in built.columns]
            for term, built in zip(terms, matrix.model_spec.structure, strict=True)
            if "Intercept" not in built.columns
        },
    )


def _evaluate(table: FormulaTable, encoding: dict[str, Any], origin: Ints | None) -> dict[str, Any]:
    formula, names, values = Formula(*encoding["formula"]), table.names, {}
    beyond: dict[str, Beyond] = {}
    transforms = copy.deepcopy(formula.transforms)
    for code in expressions_of(formula.text, names):
        with explaining_errors(code, names):
            found = Evaluation(code, table, saved_types(code, encoding), transforms)
            values[code] = found.value
            beyond |= found.beyond
            if code not in formula.categories:
                continue
            (labels, index), levels = labels_of(found), formula.categories[code]
            codes, shares = find_codes(labels, index, levels), encoding.get("shares", {}).get(code)
            values[code] = as_factor(found.value, codes, levels, shares)
        if origin is not None and (is_new := codes == NEW).any():
            new = [labels[k] for k in np.unique(index[is_new])]
            _warn_of_levels(with_names(code, names), new, origin[is_new], shares is not None)
    # A transform whose state was not found has silently learned a new one.
    if transforms.keys() - formula.transforms.keys():
        raise _other_version()
    if origin is not None:
        for call, where in beyond.items():
            _warn_of_knots(with_names(call, names), where, origin[where.rows])
    return values


def _shown(column: str, expressions: list[str], formula: Formula, names: list[str]) -> str:
    """Return a column's name for the user, without the "T." that marks treatment coding."""
    pieces, shown = _MARK.split(column), []
    for k, rest in zip(pieces[1::2], pieces[2::2], strict=True):
        code = expressions[int(k)]
        levels, field = formula.categories.get(code, ()), rest.removesuffix(":")[1:-1]
        if field.startswith("T.") and (field[2:] in levels or field not in levels):
            rest = "[" + rest.removeprefix("[T.")
        shown.append(with_names(code, names) + rest)
    return "".join(shown)


def _warn_of_levels(name: str, labels: list[Any], rows: Ints, has_shares: bool) -> None:
    effect = (
        "They get the effect of an average level."
        if has_shares
        else "Its columns are 0 there, as when the model was saved. Fit again for the average."
    )
    warn(
        f"{len(np.unique(rows)):,} row(s) have a level of {name!r} that the fit has not seen: "
        f"{first_few(labels)}. {effect}",
        ExtrapolationWarning,
    )


def _warn_of_knots(name: str, where: Beyond, rows: Ints) -> None:
    advice = (
        "It wraps around there. Give it the ends of the period as lower_bound and upper_bound."
        if name.startswith("cc(")
        else "Its end pieces go on there, and may be far off. Give it extrapolation='clip' to hold "
        "it level, or a wider lower_bound and upper_bound."
    )
    warn(
        f"{len(np.unique(rows)):,} row(s) are beyond the knots of the spline {name}, which run "
        f"from {where.lower:.6g} to {where.upper:.6g}. {advice}",
        BeyondKnotsWarning,
    )


def _other_version() -> ValueError:
    return ValueError(
        "This version of formulaic reads the model's formula otherwise than the one that it was "
        "fitted with. Fit the model again."
    )
