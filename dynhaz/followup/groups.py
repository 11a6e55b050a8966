"""The columns of X whose values enter late or end early, and how early follow-up begins.

An effect that moves over time is only a guess while nobody with that value is at risk.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.followup.overlap import Overlap, find_overlap, may_differ
from dynhaz.inputs.labels import Labels, find_labels, native_column, number_labels
from dynhaz.inputs.tables import not_numbers, numbers_in, select_rows
from dynhaz.inputs.validation import check_followup, check_weights
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import suppress_warnings

# A group that so many rows miss is too rare to have an effect that moves.
_MOST_ROWS = 10_000
# A number with more values than the first is cut at its quantiles into the second.
_MOST_VALUES, _N_RANGES = 12, 5
_COLUMNS_AT_ONCE = 256
# New rows enter before the first of the fit by about as much as its first few differ. The room
# for that is kept between two shares of the follow-up.
_FIRST_FEW, _LEAST_ROOM, _MOST_ROOM = 10, 0.02, 0.15
# Follow-up that begins within this share of its length after 0 counts as from 0.
_NEAR_ZERO = 0.1


class ColumnGroups(NamedTuple):
    """The follow-up of a column's values. The fields are the saved format, so they stay plain."""

    labels: Labels | None
    """Those of a factor."""
    cuts: Floats | None
    """Between the groups of a number."""
    overlap: dict[str, Any]

    def of(self, values: Labels) -> Ints:
        """Return the group of each value, or -1 for a new label."""
        if self.labels is not None:
            return find_labels(self.labels, values)
        assert self.cuts is not None
        return np.searchsorted(self.cuts, np.asarray(values, dtype=np.float64))


def earliest_start(span: tuple[float, float], starts: Floats | None = None) -> float:
    """Return the time before which a curve clearly starts before anyone entered."""
    first, length = span[0], span[1] - span[0]
    room = 0.0
    if starts is not None:
        k = min(_FIRST_FEW, len(starts) - 1)
        room = 2 * (np.partition(starts, k)[k] - first)
    earliest = first - float(np.clip(room, _LEAST_ROOM * length, _MOST_ROOM * length))
    return min(earliest, 0.0) if first <= _NEAR_ZERO * length else earliest


def find_uneven_columns(
    X: Any, y: Any, sample_weight: Any, columns: list[int], *, are_counts: bool
) -> dict[int, dict[str, Any]]:
    """Return the fields of `ColumnGroups`, for the columns with a late or a short group."""
    weight = check_weights(sample_weight, X.shape[0])
    if len(rows := np.flatnonzero(weight)) > _MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    with suppress_warnings(DataWarning):  # the fit gave them
        data = check_followup(np.asarray(y)[rows], weight[rows], needs_events=False)
    if not len(data.rows):
        return {}
    if data.subject is not None:  # once, rather than for each column
        data = replace(data, subject=np.unique(data.subject, return_inverse=True)[1])
    if len(data.rows) < X.shape[0]:
        X = select_rows(X, rows[data.rows])
    found, is_worth_a_test = {}, may_differ(data)
    for j, labels, cuts, group in _groups(X, columns):
        if group.any() and is_worth_a_test(group):
            overlap = find_overlap(data, group, are_counts=are_counts)
            if overlap.start > -np.inf or overlap.end < np.inf:
                found[j] = ColumnGroups(labels, cuts, overlap._asdict())._asdict()
    return found


def without_ends(found: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
    """Return what still holds after an update, which may follow any group for longer."""
    later = {}
    for j, fields in found.items():
        overlap = Overlap(**fields["overlap"])
        endless = Overlap.complete(np.full(len(overlap.last), np.inf))
        if overlap.start > -np.inf:
            endless = endless._replace(entry=overlap.entry, earliest=overlap.earliest)
            later[j] = fields | {"overlap": endless._asdict()}
    return later


def _groups(X: Any, columns: list[int]) -> Iterator[tuple[int, Labels | None, Floats | None, Ints]]:
    """Yield each column's position, its labels or its cuts, and the group of each row.

    Missing values are a last group.
    """
    names = [f"x{j}" for j in range(X.shape[1])]
    kinds = not_numbers(X, columns)
    for j in kinds.text + kinds.categorical:
        labels, codes = number_labels(native_column(X, j), names[j], allow_missing=True)
        yield j, labels, None, np.where(codes < 0, len(labels), codes)
    labelled = {j for kind in kinds for j in kind}
    numeric = [j for j in columns if j not in labelled]
    for at in range(0, len(numeric), _COLUMNS_AT_ONCE):
        some = numeric[at : at + _COLUMNS_AT_ONCE]
        values = np.ascontiguousarray(numbers_in(X, some, names, allow_missing=True).T, np.float64)
        for j, own, ordered in zip(some, values, np.sort(values), strict=True):
            cuts = _cuts(ordered[np.isfinite(ordered)])
            group = (own > cuts[:, None]).sum(axis=0)
            group[~np.isfinite(own)] = len(cuts) + bool(np.isfinite(ordered).any())
            yield j, None, cuts, group


def _cuts(ordered: Floats) -> Floats:
    """Return points halfway between a column's values: all of them, or those at its quantiles."""
    steps = np.flatnonzero(ordered[1:] > ordered[:-1])
    if len(steps) >= _MOST_VALUES:
        wanted = np.arange(1, _N_RANGES) * len(ordered) // _N_RANGES
        steps = np.unique(steps[np.minimum(np.searchsorted(steps, wanted), len(steps) - 1)])
    return (ordered[steps] + ordered[steps + 1]) / 2
