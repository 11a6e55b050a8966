"""Formulas, through formulaic. A fit keeps only text, numbers and plain containers from it."""

import copy
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<mark>["'])(?P<called>.*?)(?P=mark)\s*\)|"[^"]*"|'[^']*'"""
    r"""|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=[^=]))|(?<![\w.)\]])(?P<dot>\.)(?![\w.])"""
)
_ALIAS = re.compile(r"_x(\d+)_")
# For habits from R and pandas.
_HINTS = {
    r"\bns\(": "For a natural spline, write cr(x, df=4, constraints='center').",
    r"\bfactor\(": "For numbers as labels, write C(x).",
    r"\b(strata|cluster|offset|frailty)\(": "Name such columns in the estimator's own arguments.",
    r"\bI\([^)]*\^": "Write powers with **.",
    r"(?<![\w.])(?!np\.)\w+\.\w+\(": "A column's methods cannot be called. Use np or center(x).",
}


def alias(j: int) -> str:
    return f"_x{j}_"


def with_aliases(formula: Any, names: list[str], covariates: list[int]) -> str:
    """Return the formula with an alias for each column, so that no name is ever read as code."""
    if not isinstance(formula, str):
        raise ValueError(f"`formula` must be text, such as 'age + sex', but is {formula!r}.")
    position = {name: j for j, name in enumerate(names)}

    def replace(token: re.Match[str]) -> str:
        if token["dot"]:
            return f"({' + '.join(map(alias, covariates)) or 1})"
        if (name := token["quoted"] or token["called"]) and name not in position:
            raise ValueError(
                f"`formula` names {name!r}, but the columns are {first_few(names, 10)}."
            )
        return alias(position[name]) if (name := name or token["word"]) in position else token[0]

    text = _TOKEN.sub(replace, formula).strip().removeprefix("~")
    if re.match(r"[^(){}]*~|\s*Surv\(", text):
        raise ValueError("`formula` holds only the terms, as in 'age + sex'. The outcome is y.")
    return text


def columns_in(text: str) -> list[int]:
    return sorted({int(j) for j in _ALIAS.findall(text)})


def columns_called_factors(text: str) -> list[int]:
    return [int(j) for j in re.findall(r"\bC\(\s*_x(\d+)_\s*[,)]", text)]


def with_names(text: str, names: list[str]) -> str:
    return _ALIAS.sub(lambda found: names[int(found[1])], text.replace("[T.", "["))


@cache
def _functions() -> dict[str, Any]:
    """Return what a formula may call beyond formulaic's own. It never sees the caller's names."""
    transforms = require("formulaic.transforms", "`formula`")

    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        # As in R, a spline goes on past its training range: a fold must not fail.
        return transforms.basis_spline(
            x, *args, _state=_state, **{"extrapolation": "extend"} | options
        )

    return {"bs": transforms.stateful_transform(bs)}


class Formula(NamedTuple):
    """What a fit learned of a formula, in aliases. The fields are part of the saved format."""

    text: str
    columns: list[str]
    terms: dict[str, list[int]]
    transforms: dict[str, Any]
    """Knots, means and the like."""
    categories: dict[str, list[Any]]

    @classmethod
    def of(cls, text: str, frame: Any, names: list[str]) -> "Formula":
        return cls._from_spec(text, _evaluate(text, frame, names, {}, {}).model_spec)

    def with_categories(
        self, changed: dict[str, list[Any]], frame: Any, names: list[str]
    ) -> "Formula":
        """Return the formula with other levels of some factors, and the same knots and means."""
        state = copy.deepcopy(self.transforms), self.categories | changed
        return self._from_spec(self.text, _evaluate(self.text, frame, names, *state).model_spec)

    @classmethod
    def _from_spec(cls, text: str, spec: Any) -> "Formula":
        columns = [name for name in spec.column_names if name != "Intercept"]
        terms = {
            str(term): [columns.index(spec.column_names[k]) for k in index]
            for term, index in spec.term_indices.items()
            if str(term) != "1"
        }
        categories = {
            factor: list(state["categories"])
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        return cls(text, columns, terms, _plain(spec.transform_state), _plain(categories))

    def refuse_terms_across_rows(self, frame: Any, names: list[str]) -> None:
        """Refuse a mean or the like, which prediction would work out anew from other rows."""
        called = columns_in(" ".join(term for term in self.terms if "(" in term))
        amounts = [alias(j) for j in called if frame[alias(j)].dtype.kind == "f"]
        if not amounts:
            return
        whole = self.values(frame, names)
        for row in {
            end(frame[name].to_numpy()) for name in amounts for end in (np.argmin, np.argmax)
        }:
            alone = self.values(frame.iloc[[row]], names)[0]
            if (bad := ~np.isclose(alone, whole[row], 1e-9, 1e-12, equal_nan=True)).any():
                raise ValueError(
                    f"The term {with_names(self.columns[bad.argmax()], names)!r} of `formula` "
                    "depends on other rows, so a row's prediction would change with its company. "
                    "Use center(x) or scale(x), or write the number itself."
                )

    def values(self, frame: Any, names: list[str]) -> Floats:
        matrix = _evaluate(self.text, frame, names, copy.deepcopy(self.transforms), self.categories)
        found = [name for name in matrix.columns if name != "Intercept"]
        # A transform whose state was not found has silently learned a new one.
        if (
            found != self.columns
            or matrix.model_spec.transform_state.keys() - self.transforms.keys()
        ):
            raise ValueError(
                "This version of formulaic reads the model's formula otherwise than the one that "
                "it was fitted with. Fit the model again."
            )
        return np.array(matrix[found], dtype=np.float64)


def _evaluate(text: str, frame: Any, names: list[str], transforms: Any, categories: Any) -> Any:
    formulaic = require("formulaic", "`formula`")
    kind = require("formulaic.parser.types", "`formula`").Factor.Kind.CATEGORICAL
    try:
        spec = formulaic.ModelSpec(
            formula=formulaic.Formula(text),
            transform_state=transforms,
            encoder_state={name: (kind, {"categories": each}) for name, each in categories.items()},
            na_action="ignore",  # the caller names what is not finite
        )
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(frame, context=_functions())
    except formulaic.errors.FormulaicError as error:
        raise ValueError(
            f"`formula` cannot be evaluated. {with_names(str(error).splitlines()[0], names)} "
            + next(
                (hint for pattern, hint in _HINTS.items() if re.search(pattern, text)),
                f"The columns are {first_few(names, 10)}; put odd names in backticks.",
            )
        ) from error


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    return np.array(value) if hasattr(value, "__array__") else value
