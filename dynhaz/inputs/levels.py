"""New levels of factors in later rows. They get columns, which are 0 in all earlier rows."""

from typing import Any

import numpy as np

from dynhaz.inputs import formula as formulas
from dynhaz.inputs.design import dummy_encoding, formula_encoding, formula_frame, read_columns
from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.formula import Formula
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
        return dummy_encoding(names, encoding["used"], new)
    encoding = encoding | {"factors": {j: tuple(factor) for j, factor in new.items()}}
    if not (grown := [j for j in new if len(new[j].levels) > len(old[j].levels)]):
        return encoding

    # Rows that run through the earlier levels show whether their columns keep their meaning.
    n_rows, numbers, _ = read_columns(X, names, encoding)
    rows = np.arange(max(len(factor.levels) for factor in old.values()))
    numbers = {j: values[rows % n_rows] for j, values in numbers.items()}
    before, after = (
        formula_frame(
            len(rows), numbers, {j: (f, rows % len(old[j].levels)) for j, f in each.items()}
        )
        for each in (old, new)
    )
    formula = Formula(*encoding["formula"])
    changed = {
        key: after[formulas.alias(j)].cat.categories.tolist()
        for key, levels in formula.categories.items()
        for j in grown
        if formulas.columns_in(key) == [j]
        and levels == before[formulas.alias(j)].cat.categories.tolist()
    }
    wider = formula.with_categories(changed, after, names)
    if not _extends(wider, wider.values(after, names), formula, formula.values(before, names)):
        raise ValueError(
            f"Column {first_few([names[j] for j in grown])} of X has a new level, which would "
            "change what the earlier coefficients of `formula` mean. Fit again on all rows; with "
            "the default contrasts, later levels can then be added."
        )
    return formula_encoding(encoding, wider, names)


def _extends(wider: Formula, values: Any, formula: Formula, earlier: Any) -> bool:
    if not set(formula.columns) <= set(wider.columns):
        return False
    expected = np.zeros_like(values)
    expected[:, [wider.columns.index(name) for name in formula.columns]] = earlier
    return np.allclose(values, expected, equal_nan=True)
