"""Which columns of X change between the start-stop rows of a subject."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.labels import Labels, native_column, number_labels
from dynhaz.inputs.tables import as_table, not_numbers, numbers_in, select_rows
from dynhaz.inputs.validation import check_weights, split_target
from dynhaz.support.arrays import Floats, Ints

# A change that so many pairs of rows miss is too rare to move a forecast.
_MOST_PAIRS, _CELLS_AT_ONCE = 20_000, 2**18
# Shares of a column's range that are only rounding, and of its steps that are still steady.
_ROUNDING, _UNSTEADY = 1e-6, 0.1


class ColumnChanges(NamedTuple):
    """Its fields are the saved format, so they stay plain."""

    row_length: float = 0.0
    """How long a row's values typically held, or 0 without start times."""
    rates: dict[int, float] | None = None
    """For each column that changed, by how much in a unit of time, or NaN unless that was steady.
    It is None if the rows of a subject could not be compared."""

    def joined(self, later: "ColumnChanges") -> "ColumnChanges":
        """Add an update's rows. What changed between them and the earlier ones cannot be seen."""
        rates = dict(self.rates or {})
        for j, rate in (later.rates or {}).items():
            if not np.isclose(rates.setdefault(j, rate), rate, rtol=_UNSTEADY, atol=0):
                rates[j] = np.nan
        return ColumnChanges(self.row_length or later.row_length, rates or None)


def find_changes(X: Any, y: Any, sample_weight: Any, columns: list[int]) -> ColumnChanges:
    """Compare each row with the subject's next, in some columns. X and y have been checked."""
    start, stop, _, subject = split_target(y)
    if start is None:
        return ColumnChanges(0.0, {})
    rng = np.random.default_rng(0)
    rows = np.flatnonzero((check_weights(sample_weight, len(stop)) > 0) & (stop > start))
    some = rows[_some(len(rows), rng)]
    # The median over time at risk, which rows that an event cuts short hardly move.
    lengths = np.sort(stop[some] - start[some])
    row_length = float(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])
    if subject is None:
        return ColumnChanges(row_length, None)
    # A large table that is in order of subject needs no sorting.
    if 4 * len(at := _repeats(subject[rows])) < len(rows) or len(at) < _MOST_PAIRS:
        rows = rows[np.argsort(subject[rows], kind="stable")]
        at = _repeats(subject[rows])
    if not len(at := at[_some(len(at), rng)]):
        return ColumnChanges(row_length, {})
    pairs = select_rows(as_table(X), np.r_[rows[at], rows[at + 1]])
    elapsed = start[rows[at + 1]] - start[rows[at]]
    rates = {j: steady_rate(steps, elapsed) for j, steps in changed_columns(pairs, columns)}
    return ColumnChanges(row_length, rates)


def _repeats(labels: Labels) -> Ints:
    return np.flatnonzero(labels[1:] == labels[:-1])


def _some(n: int, rng: np.random.Generator) -> Ints:
    return np.arange(n) if n <= _MOST_PAIRS else np.sort(rng.integers(n, size=_MOST_PAIRS))


def _read_in_blocks(X: Any, columns: list[int], names: list[str]) -> Iterator[Floats]:
    """Yield some columns of numbers. To read one takes as long as to read hundreds."""
    size = max(1, _CELLS_AT_ONCE // max(X.shape[0], 1))
    for at in range(0, len(columns), size):
        yield from numbers_in(X, columns[at : at + size], names, allow_missing=True).T


def changed_columns(pairs: Any, columns: list[int]) -> Iterator[tuple[int, Floats]]:
    """Yield the columns in which the second half of a table differs from the first, and by what.

    That is NaN for labels and missing values.
    """
    names = [f"x{j}" for j in range(pairs.shape[1])]
    labelled = {j for kind in not_numbers(pairs, columns) for j in kind}
    numeric = _read_in_blocks(pairs, [j for j in columns if j not in labelled], names)
    for j in columns:
        if j in labelled:
            codes = number_labels(native_column(pairs, j), names[j], allow_missing=True)[1]
            before, after = codes.reshape(2, -1)
            if (before != after).any():
                yield j, np.full(len(before), np.nan)
            continue
        values = next(numeric).astype(np.float64).reshape(2, -1)
        missing, steps = np.isnan(values), values[1] - values[0]
        spread = 0.0 if missing.all() else np.ptp(values[~missing])
        if (missing[0] != missing[1]).any() or (np.abs(steps) > _ROUNDING * spread).any():
            yield j, steps


def steady_rate(steps: Floats, elapsed: Floats) -> float:
    """Return the change in a unit of time if it is nearly the same in all pairs, or else NaN."""
    steps, elapsed = steps[known := ~np.isnan(steps)], elapsed[known]
    if not (steps.any() and elapsed.any()):
        return np.nan
    rate = float(steps @ elapsed / (elapsed @ elapsed))
    is_steady = np.linalg.norm(steps - rate * elapsed) <= _UNSTEADY * np.linalg.norm(steps)
    return rate if is_steady else np.nan
