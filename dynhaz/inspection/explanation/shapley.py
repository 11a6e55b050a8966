"""Shapley values of any prediction: exact for few columns, and otherwise from sampled orders."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from dynhaz.inspection.explanation.rows import MixedRows
from dynhaz.support.arrays import Bools, Floats, Ints

MOST_EXACT = 10
"""So many columns take 1,024 predictions for each row."""
N_PAIRS = 32
"""Of an order of the columns and its reverse."""
# A prediction may differ by so much of itself with its place in a batch.
_ROUNDING = 1e-14


class ShapleyValues(NamedTuple):
    """The first two have shape (n_rows, n_columns)."""

    shares: Floats
    se: Floats
    is_sampled: Bools


class _Plan(NamedTuple):
    """The sets of columns to predict for, and the pairs of them that differ by each column."""

    sets: Bools
    without: Ints
    with_it: Ints
    weights: Floats


def shapley_weight(n_columns: int, n_before: Any) -> Any:
    """Return the chance that one particular set comes before a column, in a random order."""
    return 1 / (n_columns * comb(n_columns - 1, n_before))


@lru_cache(maxsize=16)
def _plan(n: int) -> _Plan:
    if n <= MOST_EXACT:
        sets = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1
        without = np.array([np.flatnonzero(~column) for column in sets.T])
        weights = shapley_weight(n, sets[without[0]].sum(axis=1))
        return _Plan(sets, without, without + 2 ** np.arange(n)[:, None], weights)
    # The same orders serve every row and every call.
    rng = np.random.default_rng(0)
    places = np.array([rng.permutation(n) for _ in range(N_PAIRS)])
    places = np.vstack([places, n - 1 - places])
    sets = (places[:, None] < np.arange(n + 1)[:, None]).reshape(-1, n)
    without = places.T + (n + 1) * np.arange(len(places))
    return _Plan(sets, without, without + 1, np.full(len(places), 1 / len(places)))


def n_predictions(moving: Bools) -> int:
    """Return how many rows `shapley_values` will predict."""
    n = moving.sum(axis=1)
    return int(
        np.where(n > MOST_EXACT, 2 * N_PAIRS * (n + 1), 2 ** np.minimum(n, MOST_EXACT)).sum()
    )


def shapley_values(
    predict: Callable[[Any], Floats], mixed: MixedRows, rows: Ints, moving: Bools
) -> ShapleyValues:
    """Share out the change as the ``moving`` columns of some rows go from typical to their own.

    The other columns have their own values throughout.
    """
    shares, se = np.zeros((2, *moving.shape))
    counts = moving.sum(axis=1)
    for n in np.unique(counts[counts > 0]).tolist():
        plan = _plan(n)
        for at in mixed.batches(np.flatnonzero(counts == n), len(plan.sets) * 16):
            columns = np.nonzero(moving[at])[1].reshape(len(at), n)
            values = _values(predict, mixed, rows[at], columns, plan.sets)
            steps = values[:, plan.with_it] - values[:, plan.without]
            steps[np.abs(steps) <= _ROUNDING * np.maximum(np.abs(values[:, plan.without]), 0.1)] = 0
            shares[at[:, None], columns] = steps @ plan.weights
            if n > MOST_EXACT:
                pairs = (steps[..., :N_PAIRS] + steps[..., N_PAIRS:]) / 2
                se[at[:, None], columns] = pairs.std(axis=2, ddof=1) / np.sqrt(N_PAIRS)
    return ShapleyValues(shares, se, counts > MOST_EXACT)


def _values(
    predict: Callable[[Any], Floats], mixed: MixedRows, rows: Ints, columns: Ints, sets: Bools
) -> Floats:
    """Return each row's prediction with each set of its moving columns at their own values."""
    values = np.empty(len(rows) * len(sets))
    for at in mixed.batches(np.arange(len(values)), 4 * len(mixed.owners)):
        row, which = np.divmod(at, len(sets))
        is_own = np.ones((len(at), mixed.n_columns), dtype=bool)
        np.put_along_axis(is_own, columns[row], sets[which], axis=1)
        values[at] = predict(mixed.table(rows[row], is_own))
    return values.reshape(len(rows), len(sets))
