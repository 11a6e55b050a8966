"""Part follow-up by labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynhaz.inputs.labels import category_order, ranks_of, tidy_labels
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Ints

# More groups than these, with so few rows each, can only be an identifier.
_MOST_CURVES, _MOST_COMPARED, _FEW_ROWS = 10_000, 2000, 10
_MAX_COMPARED = 10_000


def number_groups(data: Followup, groups: Any, n_rows: int, name: str) -> tuple[list[Any], Ints]:
    """Return the labels, sorted or as their categories are, and each row's place among them."""
    if groups is None:
        return ["all"], np.zeros(len(data.rows), dtype=np.intp)
    labels = tidy_labels(as_labels(groups, name))
    if len(labels) != n_rows:
        raise ValueError(f"`{name}` has {len(labels)} values, but y has {n_rows} rows.")
    labels = labels[data.rows]
    ranks = ranks_of(labels, category_order(groups))
    _, first, code = np.unique(ranks, return_index=True, return_inverse=True)
    return labels[first].tolist(), code


def _too_many(
    n_groups: int, n_rows: int, what: str, size: float, limit: int, rule: str
) -> ValueError:
    return ValueError(
        f"`groups` has {n_groups:,} labels in {n_rows:,} rows, so it looks like an identifier or a "
        f"measurement. {what} would need {size / 2**30:,.1f} GiB, and for these rows the "
        f"limit is {limit:,} groups: one for every {_FEW_ROWS} rows, but {rule}. Pass a column "
        "with fewer labels, or cut this one into classes."
    )


def by_group(
    data: Followup, groups: Any, n_rows: int, name: str = "groups"
) -> Iterator[tuple[Any, Followup]]:
    """Yield each label with its rows, sorted or as its categories are. Without groups, "all"."""
    yield from split_groups(data, *number_groups(data, groups, n_rows, name), name)


def split_groups(
    data: Followup, labels: list[Any], code: Ints, name: str = "groups"
) -> Iterator[tuple[Any, Followup]]:
    """Yield each label with its rows, from what `number_groups` returns."""
    if len(labels) == 1:
        yield labels[0], data
        return
    if name == "groups" and len(labels) > (limit := max(_MOST_CURVES, len(code) // _FEW_ROWS)):
        size = 48.0 * len(labels) * len(np.unique(data.stop))
        rule = f"at least {_MOST_CURVES:,}"
        raise _too_many(len(labels), len(code), "Their curves on one grid", size, limit, rule)
    ends = np.cumsum(np.bincount(code))
    for label, rows in zip(labels, np.split(np.argsort(code, kind="stable"), ends), strict=False):
        yield label, data.take(rows)


def compared_groups(data: Followup, groups: Any, n_rows: int) -> tuple[list[Any], Ints]:
    """Return the labels that a test compares, and the place among them of each row of y."""
    labels, own = number_groups(data, groups, n_rows, "groups")
    if len(labels) < 2:
        raise ValueError("`groups` must hold at least two labels.")
    if len(labels) > (limit := int(np.clip(len(own) / _FEW_ROWS, _MOST_COMPARED, _MAX_COMPARED))):
        size, rule = 40.0 * len(labels) ** 2, f"from {_MOST_COMPARED:,} to {_MAX_COMPARED:,}"
        raise _too_many(len(labels), len(own), "A test of them", size, limit, rule)
    code = np.zeros(n_rows, dtype=np.intp)
    code[data.rows] = own
    return labels, code
