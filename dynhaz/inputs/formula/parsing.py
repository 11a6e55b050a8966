"""The text of a formula: aliases for its columns, its terms, and what is wrong with it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.target import first_few
from dynhaz.support.extras import require

_TEXT = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<mark>["'])(?P<called>.*?)(?P=mark)\s*\)|{_TEXT}"""
    r"|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<no_column>(?=\s*(?:\(|=[^=])))?"
    r"|(?<![\w.)\]`])(?P<dot>\.)(?![\w.])"
)
# Text in quotes is matched only to be passed over, since a label may look like an alias.
_ALIAS = re.compile(rf"{_TEXT}|\b_x(\d+)_\b")
_CALLED_FACTOR = re.compile(rf"{_TEXT}|\bC\(\s*_x(\d+)_\s*[,)]")
_MODULES = ("np", "contr")
# Each pattern is sought in the code that failed, followed by the error.
_HINTS = {
    r"\bns\(": "For a natural spline, write cr(x, df=4, constraints='center').",
    r"\bfactor\(": "For numbers as labels, write C(x).",
    r"\b(strata|cluster|offset|frailty)\(": "Name such columns in the estimator's own arguments.",
    r"name '(pd|pandas|q?cut)' is not": "To cut x at 50 and 60, write C(np.digitize(x, [50, 60])).",
    r"NameError": "The columns are {columns}; put odd names in backticks.",
    r"\^.*TypeError": "Write powers with **.",
    r"truth value": "Write &, | and ~ for and, or and not, with each comparison in parentheses.",
    r"boolean subtract": "To count a boolean as 0 or 1, multiply it by 1.",
    r"Unordered Categoricals": "Make the column an ordered category, or write x.isin([...]).",
    r"Invalid comparison.*category": "Compare an ordered category with one of its own levels.",
    r"[&|~].*TypeError": "&, | and ~ take booleans, as in I((x > 0) & (z == 1)).",
    r"dtype category|'Categorical'|type '?str|convert string": "It needs numbers, but gets labels.",
    r"\)\.\w.*SyntaxError": "Put a chain of methods inside I().",
    r"SyntaxError": "The columns are {columns}; put odd names in backticks.",
}


class Formula(NamedTuple):
    """What a fit learned of a formula, in aliases. The fields are part of the saved format."""

    text: str
    columns: list[str]
    terms: dict[str, list[int]]
    transforms: dict[str, Any]
    """Knots, means and the like."""
    categories: dict[str, list[Any]]
    """The levels of each expression that is a factor."""


def alias(j: int) -> str:
    return f"_x{j}_"


def with_aliases(formula: Any, names: list[str], covariates: list[int]) -> str:
    """Return the formula with an alias for each column, so that no name is ever read as code."""
    if not isinstance(formula, str):
        raise ValueError(f"`formula` must be text, such as 'age + sex', but is {formula!r}.")
    position = {name: j for j, name in enumerate(names)}

    def column(name: str) -> str:
        if name not in position:
            raise ValueError(
                f"`formula` names {name!r}, but the columns are {first_few(names, 10)}."
            )
        return alias(position[name])

    def replace(token: re.Match[str]) -> str:
        if token["dot"]:
            return f"({' + '.join(map(alias, covariates)) or 1})"
        if name := token["quoted"] or token["called"]:
            return column(name)
        if not (word := token["word"]):
            return token[0]
        if word in position and token["no_column"] is None:
            return column(word)
        owner = word
        while owner := owner.rpartition(".")[0]:  # a column's method, as in age.clip(40, 80)
            if owner in position and owner not in _MODULES:
                return column(owner) + word.removeprefix(owner)
        return column(word) if columns_in(word) else word

    text = _TOKEN.sub(replace, formula).strip().removeprefix("~")
    if re.match(r"[^(){}]*~|\s*Surv\(", text):
        raise ValueError("`formula` holds only the terms, as in 'age + sex'. The outcome is y.")
    return text


def columns_in(text: str) -> list[int]:
    return sorted({int(j) for j in _ALIAS.findall(text) if j})


def columns_called_factors(text: str) -> list[int]:
    """Return the columns that C() takes as they are."""
    return [int(j) for j in _CALLED_FACTOR.findall(text) if j]


def columns_as_numbers(text: str, labelled: list[int]) -> list[int]:
    """Return the columns that hold no labels, and that some term takes outside C()."""
    return [j for j in columns_in(_CALLED_FACTOR.sub(" ", text)) if j not in labelled]


def with_names(code: str, names: list[str]) -> str:
    return _ALIAS.sub(lambda found: names[int(found[1])] if found[1] else found[0], code)


@lru_cache(maxsize=64)
def _parse(text: str) -> Any:
    return require("formulaic", "`formula`").Formula(text)


def terms_of(text: str, names: list[str]) -> list[Any]:
    """Return formulaic's terms. Each is a product of expressions, which it calls factors."""
    formulaic = require("formulaic", "`formula`")
    with explaining_errors(text, names):
        parsed = _parse(text)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("`formula` must be one sum of terms. For 'a or b', write I(a | b).")
    return list(parsed)


def expressions_of(text: str, names: list[str]) -> list[str]:
    """Return the distinct pieces of code that the terms multiply."""
    factors = (factor for term in terms_of(text, names) for factor in term.factors)
    return list(dict.fromkeys(f.expr for f in factors if f.eval_method.value != "literal"))


@contextmanager
def explaining_errors(code: str, names: list[str]) -> Iterator[None]:
    """Turn whatever the user's code raises into an error that names it, with a remedy."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is named later, with its rows
            yield
    except MemoryError:
        raise
    except Exception as error:
        said = " ".join(str(error).strip().splitlines()[:1]).rstrip(".")
        sought = f"{code} {type(error).__name__}: {said}"
        hint = next((hint for key, hint in _HINTS.items() if re.search(key, sought)), "")
        known = {alias(j): names[j] for j in columns_in(code)}
        said = re.sub(r"\b_x\d+_\b", lambda found: known.get(found[0], found[0]), said)
        raise ValueError(
            f"`formula` cannot be evaluated at {with_names(code, names)!r}: {said}. "
            f"{hint.format(columns=first_few(names, 10))}".rstrip()
        ) from error
