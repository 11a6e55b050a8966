"""The rows of a forest plot: a model's coefficients, grouped by term."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.inference import quadratic_test
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.terms import find_terms, term_groups
from dynhaz.inputs.validation import feature_names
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
        if len(whole) > 1 and _BASIS.search(term) and term not in feature_names(model):
            # The ratio of one basis function means nothing by itself.
            test = quadratic_test(model.coef_[whole], model.coef_cov_[np.ix_(whole, whole)])
            p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.2g}"
            yield Row(term, depth, f"curve, {p_value}" if test.df else "not estimable")
        elif len(levels) == len(whole) and all("]:" not in text for text in levels.values()):
            name, reference = factors.get(term, (term, None))
            yield Row(name, depth)
            if reference is not None:
                yield Row(label_text(reference), depth + 1, "reference", 1.0)
            yield from (row(k, levels[k], depth + 1) for k in index)
        else:
            yield from (row(k, names[k], depth) for k in index)
