"""Part follow-up by labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynhaz.inputs.labels import category_order, ranks_of, tidy_labels
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.validation import Followup


def by_group(
    data: Followup, groups: Any, n_rows: int, name: str = "groups"
) -> Iterator[tuple[Any, Followup]]:
    """Yield each label with its rows, sorted or as its categories are. Without groups, "all"."""
    if groups is None:
        yield "all", data
        return
    labels = tidy_labels(as_labels(groups, name))
    if len(labels) != n_rows:
        raise ValueError(f"`{name}` has {len(labels)} values, but y has {n_rows} rows.")
    labels = labels[data.rows]
    ranks = ranks_of(labels, category_order(groups))
    order = np.argsort(ranks, kind="stable")
    begins = np.unique(ranks[order], return_index=True)[1]
    for label, rows in zip(
        labels[order[begins]].tolist(), np.split(order, begins[1:]), strict=True
    ):
        yield label, data.take(rows)
