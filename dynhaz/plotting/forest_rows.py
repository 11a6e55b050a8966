"""The rows of a forest plot: a model's coefficients, grouped by term."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.adapters.contract import ModelAdapter
from dynhaz.base.inference import quadratic_test
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list, label_text
from dynhaz.inputs.terms import find_terms, term_groups
from dynhaz.inputs.validation import feature_names
from dynhaz.multilevel.hazard import MultilevelHazard
from dynhaz.plotting.ratios import factor_terms, ratios_with_limits

_BASIS = re.compile(r"(?<![\w.])(bs|cr|cs|cc|poly)\(")


class Row(NamedTuple):
    label: str
    depth: int
    note: str = ""
    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def term_rows(model: Any, names: list[str], terms: Any, level: float, depth: int) -> Iterator[Row]:
    """Yield the rows of the wanted terms, in the order asked for."""
    wanted = list(range(len(names))) if terms is None else find_terms(model, names, terms, "terms")
    groups, factors = term_groups(model, names), factor_terms(model)
    timed = model._interactions() if isinstance(model, MultilevelHazard) else []
    when = {name: each.when for each in timed for name in (each.label, *each.names)}
    term_of = {k: term for term, index in groups.items() for k in index}
    values = ratios_with_limits(model.coef_, model.coef_se_, level).T
    # A fit sets aside a constant or collinear column with a coefficient and an error of 0.
    is_estimable = (model.coef_se_ > 0) & np.isfinite(model.coef_se_)

    def row(k: int, label: str, depth: int) -> Row:
        note = "" if is_estimable[k] else "not estimable"
        return Row(label, depth, note) if note else Row(label, depth, note, *values[k])

    for term in dict.fromkeys(term_of[k] for k in wanted):
        whole = groups[term]
        index = [k for k in whole if k in wanted]
        levels = {k: names[k][len(term) + 1 : -1] for k in whole if names[k].startswith(f"{term}[")}
        held = _where_it_holds(term, groups, factors, feature_names(model), when)
        if len(whole) > 1 and _BASIS.search(term) and term not in feature_names(model):
            # The ratio of one basis function means nothing by itself.
            test = quadratic_test(model.coef_[whole], model.coef_cov_[np.ix_(whole, whole)])
            p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.2g}"
            yield Row(term + held, depth, f"curve, {p_value}" if test.df else "not estimable")
        elif len(levels) == len(whole) and all("]:" not in text for text in levels.values()):
            name, reference = factors.get(term, (term, None))
            yield Row(name + held, depth)
            if reference is not None:
                yield Row(label_text(reference), depth + 1, "reference", 1.0)
            yield from (row(k, levels[k], depth + 1) for k in index)
        else:
            yield from (row(k, names[k] + held, depth) for k in index)


def _where_it_holds(
    term: str,
    terms: Iterable[str],
    factors: dict[str, tuple[str, Any]],
    columns: list[str],
    when: dict[str, str],
) -> str:
    """Return a mark for a term that is part of an interaction, and so is no overall effect."""
    own = _parts(term, columns)
    wider = (parts for other in terms if set(own) < set(parts := _parts(other, columns)))
    others = dict.fromkeys(part for parts in wider for part in parts if part not in own)
    places = [
        f"{factors[part][0]} = {label_text(factors[part][1])}" if part in factors else f"{part} = 0"
        for part in others
        if part not in when
    ]
    marks = [f"at {', '.join(places)}"] * bool(places)
    marks += dict.fromkeys(when[part] for part in others if part in when)
    return f" ({', '.join(marks)})" if marks else ""


def _parts(term: str, columns: list[str]) -> list[str]:
    """Split a term at the colons that lie outside brackets."""
    if term in columns:
        return [term]
    depths = np.cumsum([(letter in "([{") - (letter in ")]}") for letter in term])
    cuts = [k for k, letter in enumerate(term) if letter == ":" and not depths[k]]
    return [term[a + 1 : b] for a, b in pairwise([-1, *cuts, len(term)])]


def peer_rows(
    model: ModelAdapter, names: list[str], terms: Any, level: float, depth: int
) -> Iterator[Row]:
    """Yield a row for each wanted coefficient of another library's model."""
    _, coef, cov = model.coefficients()
    se = np.full(len(coef), np.nan) if cov is None else np.sqrt(np.diag(cov))
    values = ratios_with_limits(coef, se, level).T
    for term in names if terms is None else as_list(terms):
        k = find_column(term, names, "terms")
        note = f"{values[k, 0]:.3g} (no interval)" if cov is None else ""
        yield Row(names[k] + _where_it_holds(names[k], names, {}, [], {}), depth, note, *values[k])
