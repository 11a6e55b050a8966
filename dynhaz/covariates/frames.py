"""Open a table, or say how to make it readable."""

from typing import Any

import narwhals.stable.v2 as nw

from dynhaz.inputs.tables import as_eager

Frame = nw.DataFrame[Any]


def as_frame(table: Any, name: str) -> Frame:
    table = as_eager(table, name)
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise ValueError(
            f"`{name}` must be a pandas, polars or Arrow table, not a {type(table).__name__}. "
            "Convert it, for example with pandas.DataFrame."
        )
    return frame


def as_columns(table: Any, name: str) -> dict[Any, Any]:
    """Return the columns of a table, or of a dict, by name."""
    table = as_eager(table, name)
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return {column: frame.get_column(column).to_native() for column in frame.columns}
    try:
        return dict(table)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be a table or a dict of columns, not a {type(table).__name__}. "
            "Convert it, for example with pandas.DataFrame."
        ) from None
