"""The tables by which a model can tell which of its columns a treatment sets."""

from typing import Any

from numpy.typing import ArrayLike

from dynhaz.inputs.reference_rows import ColumnTable
from dynhaz.interface.capabilities import Capabilities


def compared_tables(
    model: Capabilities, table: ColumnTable, j: int, values: list[Any], tables: list[ArrayLike]
) -> list[ArrayLike]:
    """Return the tables of some values of a column. A lone value gets another that X holds."""
    if len(set(values)) > 1:
        return tables
    others = (seen := table.observed(j)[1])[seen != values[0]][:1].tolist()
    return [*tables, *(model.rows(table.with_value(j, value)) for value in others)]
