"""Expressions that are factors: their levels, and the columns of a level that is new."""

from typing import Any

import numpy as np

from dynhaz.inputs.formula.expressions import Evaluation, functions, unwrapped
from dynhaz.inputs.labels import tidy_labels
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.extras import require

NEW, MISSING = -1, -2
"""The codes of rows that have none of the levels."""


def labels_of(found: Evaluation) -> tuple[list[Any], Ints]:
    """Return a value's labels in order, and each row's place among them, or -1 if it has none."""
    series = require("pandas", "`formula`").Series(unwrapped(found.value)).astype("category")
    return _plain_labels(series.cat.categories), series.cat.codes.to_numpy()


def _plain_labels(labels: Any) -> list[Any]:
    items = (label.item() if isinstance(label, np.generic) else label for label in labels)
    return [item if isinstance(item, int | float | str) else str(item) for item in items]


def count_levels(found: Evaluation) -> tuple[list[Any], Ints]:
    """Return the levels of a factor in the training rows, and how many rows have each."""
    labels, index = labels_of(found)
    counts = np.bincount(index[index >= 0], minlength=len(labels))
    seen = {label: count for label, count in zip(labels, counts, strict=True) if count}
    if not seen:
        raise ValueError("it is missing in every row")
    levels = _plain_labels(seen if found.declared_levels is None else found.declared_levels)
    if found.declared_levels is None and all(isinstance(level, float) for level in levels):
        levels = tidy_labels(np.array(levels)).tolist()
    if left_out := [label for label in seen if label not in levels]:
        raise ValueError(f"`levels` lacks {first_few(left_out)}. List them all, or leave it out")
    return levels, np.array([seen.get(level, 0) for level in levels])


def find_codes(labels: list[Any], index: Ints, levels: list[Any]) -> Ints:
    position = {level: k for k, level in enumerate(levels)}
    codes = [*(position.get(label, NEW) for label in labels), MISSING]
    return np.array(codes, dtype=np.intp)[index]


def as_factor(value: Any, codes: Ints, levels: list[Any], shares: Floats | None) -> Any:
    """Return a factor for formulaic to code, with the contrasts that ``value`` asks for.

    A new level gets the average of the levels' columns. A term is linear in each of its factors,
    so its interactions get the average too. Without ``shares``, all its columns are 0.
    """
    pandas = require("pandas", "`formula`")
    wrap = require("formulaic", "`formula`").FactorValues
    if not hasattr(value, "__formulaic_metadata__"):
        value = functions()["C"](value)
    notes = value.__formulaic_metadata__
    if (codes >= 0).all():
        return wrap(pandas.Series(pandas.Categorical.from_codes(codes, levels)), metadata=notes)

    def encoder(_: Any, **options: Any) -> Any:
        each_level = pandas.Categorical.from_codes(np.arange(len(levels)), levels)
        coded = notes.encoder(each_level, **options)
        coding = unwrapped(coded).to_numpy(dtype=np.float64)
        rows = np.vstack([coding, np.zeros((2, coding.shape[1]))])
        if shares is not None:
            rows[NEW], rows[MISSING] = shares @ coding, np.nan
        columns = pandas.DataFrame(rows[codes], columns=coded.columns)
        return wrap(columns, metadata=coded.__formulaic_metadata__)

    return wrap(codes, metadata=notes, encoder=encoder)
