"""The variance of a step baseline when clusters, and not events, are independent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynhaz.inputs.labels import factorize_keys
from dynhaz.support.arrays import Floats, Ints

_N_CHECKPOINTS = 16


def pieces_of(stratum: Ints, n_pieces: int) -> Ints:
    """Cut each stratum's steps into runs, and return the number of each step's run."""
    counts = np.bincount(stratum)
    rank = np.arange(len(stratum)) - (np.cumsum(counts) - counts)[stratum]
    # The last few steps hold most of the variance, so the cuts crowd towards them.
    size = counts[stratum]
    place = rank / size + 1 - np.log1p(size - rank) / np.log1p(size)
    return (n_pieces * place / 2).astype(np.intp)


def sandwich_steps(
    steps: Floats,
    stratum: Ints,
    influence: Callable[[Floats], Floats],
    row_strata: Ints,
    groups: Any,
) -> Floats:
    """Scale the steps' variances so that their running sums meet the sandwich at some checkpoints.

    ``stratum`` is that of each step, in order. ``influence`` takes columns of 0 and 1 that choose
    steps, and returns each row's weighted influence on the sums of the chosen. Without ``groups``,
    rows are independent. A variance cannot fall here, so it stays level where the sandwich does.
    """
    n_strata, piece = row_strata.max() + 1, pieces_of(stratum, _N_CHECKPOINTS)
    parts = influence(1.0 * (piece[:, None] <= np.arange(_N_CHECKPOINTS))).T
    if groups is not None:
        unit, (row_strata, _) = factorize_keys([row_strata, groups], len(groups))
        parts = np.array([np.bincount(unit, part) for part in parts])
    totals = np.array([np.bincount(row_strata, part**2, n_strata) for part in parts])
    rises = np.diff(np.maximum.accumulate(totals), axis=0, prepend=0.0)
    cell = piece * n_strata + stratum
    return rises.ravel()[cell] * (steps / np.maximum(np.bincount(cell, steps)[cell], 1e-300))
