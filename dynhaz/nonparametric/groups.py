"""Part follow-up by labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynhaz.inputs.labels import tidy_labels
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.validation import Followup


def by_group(
    data: Followup, groups: Any, n_rows: int, name: str = "groups"
) -> Iterator[tuple[Any, Followup]]:
    """Yield each label, in sorted order, with its rows. Without groups, the label is "all"."""
    if groups is None:
        yield "all", data
        return
    labels = tidy_labels(as_labels(groups, name))
    if len(labels) != n_rows:
        raise ValueError(f"`{name}` has {len(labels)} values, but y has {n_rows} rows.")
    order = np.argsort(labels[data.rows], kind="stable")
    distinct, begins = np.unique(labels[data.rows][order], return_index=True)
    for label, rows in zip(distinct.tolist(), np.split(order, begins[1:]), strict=True):
        yield label, data.take(rows)
