"""The rows of a forest plot: a model's coefficients, grouped by term."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.inference import quadratic_test
from dynhaz.inputs.labels import label_text
from dynhaz.interface.effects import Effects, Terms
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.plotting.ratios import ratios_with_limits

_BASIS = re.compile(r"(?<![\w.])(bs|cr|cs|cc|poly)\(")
_BESIDES = {
    "offset": "the offset",
    "clusters": "the clusters' effects",
    "key": "the secondary table",
}


class Row(NamedTuple):
    label: str
    depth: int
    note: str = ""
    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def term_rows(effects: Effects, terms: Terms, level: float, depth: int) -> Iterator[Row]:
    """Yield the rows of the wanted terms, in the order asked for."""
    names, coef, cov, wanted, groups, columns, when, roles = effects.constant(terms)
    factors = effects.reference_levels()
    term_of = {k: term for term, index in groups.items() for k in index}
    se = np.full(len(coef), np.nan) if cov is None else standard_deviations(cov)
    values = ratios_with_limits(coef, se, level).T

    def row(k: int, label: str, depth: int) -> Row:
        if cov is None:
            return Row(label, depth, f"{values[k, 0]:.3g} (no interval)", *values[k])
        # A fit sets aside a constant or collinear column with a coefficient and an error of 0.
        if not 0 < se[k] < np.inf:
            return Row(label, depth, "not estimable")
        return Row(label, depth, "", *values[k])

    for term in dict.fromkeys(term_of[k] for k in wanted):
        whole = groups[term]
        index = [k for k in whole if k in wanted]
        levels = {k: names[k][len(term) + 1 : -1] for k in whole if names[k].startswith(f"{term}[")}
        mark = _where_it_holds(term, groups, factors, columns, when)
        if (role := roles.get(whole[0])) in _BESIDES:
            mark += f" (besides {_BESIDES[role]})"
        if role == "strata":
            yield Row(term, depth, "strata, no ratio")
        elif cov is not None and len(whole) > 1 and _BASIS.search(term) and term not in columns:
            # The ratio of one basis function means nothing by itself.
            test = quadratic_test(coef[whole], cov[np.ix_(whole, whole)])
            p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.2g}"
            yield Row(term + mark, depth, f"curve, {p_value}" if test.df else "not estimable")
        elif len(levels) == len(whole) and all("]:" not in text for text in levels.values()):
            name, reference = factors.get(term, (term, None))
            yield Row(name + mark, depth)
            if reference is not None:
                yield Row(label_text(reference), depth + 1, "reference", 1.0)
            yield from (row(k, levels[k], depth + 1) for k in index)
        else:
            yield from (row(k, names[k] + mark, depth) for k in index)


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
