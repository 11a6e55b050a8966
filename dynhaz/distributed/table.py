"""What learning an encoding asks of a frame's features, answered without collecting them."""

from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from dynhaz.distributed.reductions import gather, gather_checked
from dynhaz.inputs.encoder import LocalTable
from dynhaz.inputs.factors import LabelCounts
from dynhaz.inputs.tables import BOOLEANS_AS_TEXT, label_columns


@dataclass(frozen=True)
class PartitionedTable:
    """The `TableSource` of a Dask frame that holds only the features."""

    frame: Any

    @property
    def header(self) -> Any:
        return self.frame._meta

    def _parts(self, columns: list[int]) -> list[Any]:
        return self.frame[list(self.frame.columns[columns])].to_delayed()

    def some_rows(self) -> Any:
        return max(gather(methodcaller("head"), self.frame.to_delayed()), key=len)

    def label_columns(self, columns: list[int]) -> tuple[list[int], list[int]]:
        text, categorical = label_columns(self.header, columns)
        # Only their values tell whether objects are text.
        if objects := [j for j in columns if self.header.dtypes.iloc[j] == np.dtype(object)]:
            found = gather(partial(_text_among, objects), self._parts(objects))
            text = sorted(set(text).union(*found))
        return text, categorical

    def count_labels(
        self, columns: list[int], names: list[str], *, allow_missing: bool = False
    ) -> dict[int, LabelCounts]:
        if not columns:
            return {}
        count = partial(_count_labels, [names[j] for j in columns], allow_missing)
        parts = [found for size, found in gather_checked(count, self._parts(columns)) if size]
        # A frame with no rows at all is refused later, for its lack of events.
        return {j: LabelCounts.pool([p[k] for p in parts]) for k, j in enumerate(columns) if parts}

    def holds_booleans(self, found: LabelCounts) -> bool:
        """Dask makes text of a column of objects, and so of booleans that have missing values."""
        return found.n_missing > 0 and set(found.levels.tolist()) <= BOOLEANS_AS_TEXT.keys()


def _text_among(columns: list[int], part: Any) -> list[int]:
    return [columns[k] for k in label_columns(part, list(range(len(columns))))[0]]


def _count_labels(names: list[str], allow_missing: bool, part: Any) -> dict[int, LabelCounts]:
    columns = list(range(len(names))) if len(part) else []
    return LocalTable(part).count_labels(columns, names, allow_missing=allow_missing)
