"""The table that every summary is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from dynhaz.support.extras import require


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A titled table. ``summary["name"]`` gives one column as an array.

    Attributes
    ----------
    title : str
    index : list of str
        The rows' labels.
    columns : dict of str to ndarray
    facts : dict
        Figures about the whole fit, shown above the table.
    note : str
        How to read the table.
    shown : list of str, optional
        The columns that are printed, by default all. ``to_pandas()`` has every one.
    remarks : list of str, optional
        Words that are printed at the end of each row, such as "not estimated".
    printed : list of int, optional
        The positions of the rows that are printed, by default all.
    """

    title: str
    index: Sequence[str]
    columns: Mapping[str, Any]
    facts: Mapping[str, Any] = field(default_factory=dict)
    note: str = ""
    # Plain defaults, which a table pickled without these fields finds on the class.
    shown: Sequence[str] | None = None
    remarks: Sequence[str] | None = None
    printed: Sequence[int] | None = None

    def __getitem__(self, column: str) -> Any:
        return np.asarray(self.columns[column])

    def to_pandas(self) -> Any:
        """Return the table as a pandas DataFrame, with the facts in its ``attrs``."""
        pandas = require("pandas", "to_pandas()")
        frame = pandas.DataFrame(dict(self.columns), index=list(self.index))
        frame.attrs = dict(self.facts)
        return frame

    def _cells(self) -> list[list[str]]:
        names = list(self.columns if self.shown is None else self.shown)
        columns = [self.columns[name] for name in names]
        if self.remarks is not None and any(self.remarks):
            names, columns = [*names, ""], [*columns, self.remarks]
        body = list(zip(self.index, *columns, strict=True))
        if self.printed is not None:
            body = [body[k] for k in self.printed]
        return [["", *names], *([_format(cell) for cell in row] for row in body)]

    def _facts(self) -> list[str]:
        return [f"{name}: {_format(value, 7)}" for name, value in self.facts.items()]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        table = ["", *table] if len(self.index) else []
        note = ["", self.note] if self.note else []
        return "\n".join([self.title, *(f"  {fact}" for fact in self._facts()), *table, *note])

    def _repr_html_(self) -> str:
        header, *body = [[escape(cell) for cell in row] for row in self._cells()]
        rows = "".join(
            f"<tr><th>{row[0]}</th>{''.join(f'<td>{cell}</td>' for cell in row[1:])}</tr>"
            for row in body
        )
        head = "".join(f"<th>{cell}</th>" for cell in header)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>" * bool(body)
        note = "<br>".join(map(escape, self.note.splitlines()))
        # The classes stop notebooks from reading dollar signs in names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.title)}</strong><br>"
            f"{'<br>'.join(map(escape, self._facts()))}</p>"
            f"{table}<p>{note}</p></div>"
        )


def _format(value: Any, digits: int = 4) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.{digits}g}"
    return str(value)
