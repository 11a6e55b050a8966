"""Which of a model's columns a treatment sets, and when its values were at risk."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.followup.overlap import Overlap
from dynhaz.inputs.reference_rows import ColumnTable
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.reach import UnevenStrata


def compared_tables(
    model: Capabilities, table: ColumnTable, j: int, values: list[Any], tables: list[ArrayLike]
) -> list[ArrayLike]:
    """Return the tables of some values of a column. A lone value gets another that X holds."""
    if len(set(values)) > 1:
        return tables
    others = (seen := table.observed(j)[1])[seen != values[0]][:1].tolist()
    return [*tables, *(model.rows(table.with_value(j, value)) for value in others)]


def uneven_values(
    model: Capabilities, tables: list[ArrayLike], name: str, values: list[Any]
) -> UnevenStrata | None:
    """Return ``values`` as strata, if some were followed for only part of the time.

    ``tables`` are the `compared_tables`. A pipeline may make many columns of the one named.
    """
    # The tables have been through all steps of pipelines but those within `CauseSpecific`.
    fit = replace(model, transformers=()).first_fit()
    read = [ColumnTable(fit.rows(X)) for X in tables]
    found, is_uneven = Overlap.complete(np.full(len(values), np.inf)), False
    for j, groups in fit.reach.columns.items():
        cells = [table.observed(j)[1] for table in read]
        if all(np.array_equal(cells[0], each) for each in cells):
            continue
        for k, own in enumerate(cells[: len(values)]):
            # A column that still differs between rows mixes the treatment with another.
            if len(own) and (own == own[0]).all() and (group := groups.of(own[:1])[0]) >= 0:
                entry, earliest, last, is_short = (v[group] for v in Overlap(**groups.overlap))
                found.entry[k] = max(found.entry[k], entry)
                found.earliest[k] = max(found.earliest[k], earliest)
                found.last[k] = min(found.last[k], last)
                found.is_short[k] |= is_short
                is_uneven = True
    return UnevenStrata(values, found, np.arange(len(values)), column=name) if is_uneven else None
