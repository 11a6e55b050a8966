"""Terms: the groups of coefficients that a column of X, or a part of a formula, gives."""

import ast
import numbers
import re
from typing import Any

from sklearn.base import BaseEstimator

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.formula.parsing import Formula, columns_in, expressions_of, with_names
from dynhaz.inputs.formula.table import takes_whole
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.validation import feature_names


def coded_names(estimator: BaseEstimator) -> list[str]:
    """Return the names of the encoded columns, for a model that names no label columns."""
    encoding = estimator._encoding
    return feature_names(estimator) if encoding is None else list(encoding["names"])


def term_groups(estimator: BaseEstimator, names: list[str]) -> dict[str, list[int]]:
    """Return each term's positions among the coefficients, which have these names."""
    groups = dict((estimator._encoding or {}).get("terms", {}))
    n_coded = sum(map(len, groups.values()))
    return groups | {name: [k] for k, name in enumerate(names) if k >= n_coded}


def reference_levels(estimator: BaseEstimator) -> dict[str, Any]:
    """Return the reference level of each factor that is a term by itself, in treatment coding."""
    encoding, names, found = estimator._encoding or {"factors": {}}, feature_names(estimator), {}
    for j, fields in encoding["factors"].items():
        levels = Factor(*fields).levels.tolist()
        # Outside C(), a column of numbers is no factor.
        bare = [] if j in encoding.get("numbers", ()) else [names[j]]
        for term in (*bare, f"C({names[j]})"):
            if len(encoding["terms"].get(term, ())) == len(levels) - 1 > 0:
                found[term] = levels[0]
    categories = Formula(*encoding["formula"]).categories if encoding.get("formula") else {}
    for code, levels in categories.items():
        term = with_names(code, names)
        if term not in found and (index := encoding["terms"].get(term)) and _is_treatment(code):
            coded = {encoding["names"][k] for k in index}
            if len(left := [each for each in levels if f"{term}[{each}]" not in coded]) == 1:
                found[term] = left[0]
    return found


def _is_treatment(code: str) -> bool:
    """Say if an expression is a call of C() whose columns compare each level with one other."""
    call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call) or ast.unparse(call.func) != "C":
        return False
    contrasts = [*call.args[1:], *(k.value for k in call.keywords if k.arg == "contrasts")]
    return all(re.match(r"contr\.(treatment|SAS)|Treatment", ast.unparse(c)) for c in contrasts)


def columns_behind_levels(estimator: BaseEstimator) -> set[str]:
    """Return the columns from which a formula derives levels, or whose values it looks up."""
    found = set()
    for model in getattr(estimator, "estimators_", [estimator]):
        if not (fields := (getattr(model, "_encoding", None) or {}).get("formula")):
            continue
        formula, names = Formula(*fields), feature_names(model)
        looked_up = [code for code in expressions_of(formula.text, names) if ".map({" in code]
        for code in (*formula.categories, *looked_up):
            found |= {names[j] for j in columns_in(code) if not takes_whole(code, j)}
    return found


def find_terms(estimator: BaseEstimator, names: list[str], wanted: Any, argument: str) -> list[int]:
    """Return the coefficients that an argument names: by their own names, terms or columns of X.

    A position is one in X.
    """
    groups, columns = term_groups(estimator, names), feature_names(estimator)
    spaceless = {term.replace(" ", ""): index for term, index in groups.items()}
    involved = (estimator._encoding or {}).get("involved", {})
    found: list[int] = []
    for term in as_list(wanted):
        name = (
            columns[find_column(term, columns, argument)]
            if isinstance(term, numbers.Integral)
            else term
        )
        if name in names:
            found.append(names.index(name))
        elif (index := groups.get(name) or spaceless.get(str(name).replace(" ", ""))) or (
            name in columns and (index := involved.get(columns.index(name)))
        ):
            found += index
        else:
            find_column(name, list(groups), argument)  # raises, and lists the terms
    return found


def find_coefficients(model: BaseEstimator, names: list[str], terms: Any) -> list[int]:
    """Return positions in ``names``: a factor's name gives all its levels, and a number itself."""
    found: list[int] = []
    for term in as_list(terms):
        is_name = isinstance(term, str)
        found += (
            find_terms(model, names, [term], "terms")
            if is_name
            else [find_column(term, names, "terms")]
        )
    return found
