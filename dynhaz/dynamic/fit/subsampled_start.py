"""A start for the EKF on a tall table, so near the end that one exact sweep is enough.

The filter must take the bins in turn, and so reads the rows once for each step in each bin. Here
all bins step at once, in one reading, with exact scores and the information of a sample.
"""

import numpy as np

from dynhaz.dynamic.fit.information_cache import ReusedRows
from dynhaz.filters.base import run_on_evidence
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import BinBreakdown, Evidence
from dynhaz.statespace.mstep import FreeParameters, maximize
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats, Ints

# A sample has this many rows for each column, and for each unit of the largest squared value.
_ROWS_PER_COLUMN, _ROWS_PER_SQUARE, _FEWEST_ROWS = 600, 100, 8000
# It pays if it takes at most this share of the rows.
_LARGEST_SHARE = 0.3
# Changes of the linear predictors: the most in one round, and the one that ends the rounds.
_LONGEST_STEP, _SETTLED = 1.0, 0.01
_MAX_ROUNDS = 8
_TOL = 1e-4


def subsampled_guess(
    rows: ReusedRows, walk: RandomWalk, guess: EMState, unknowns: FreeParameters
) -> EMState:
    """Return a better guess, with exact evidence; or the same, if that is not to be had cheaply."""
    steps = _sampling_steps(rows)
    if (
        guess.initial_state is None
        or (rows.n_at_risk / steps).sum() > _LARGEST_SHARE * rows.n_at_risk.sum()
    ):
        return guess
    better, path = guess, walk.prior_path(guess.initial_state[0])
    radius = np.full(walk.n_varying, np.inf)
    try:
        for _ in range(_MAX_ROUNDS):
            evidence = _rough_evidence(rows, path, steps)
            posterior = maximize(evidence, walk, better.parameters, unknowns, _TOL, radius)
            better = EMState(posterior.parameters, (posterior.mean[0], posterior.cov[0]), evidence)
            move = run_on_evidence(walk, better, evidence)[0] - path
            distance = rows.distance(move, evidence.information)
            path = path + move / np.maximum(distance / _LONGEST_STEP, 1.0)[:, None]
            if distance.max() < _SETTLED:
                return better._replace(evidence=Evidence(path, *rows.sweep(path)[:2]))
    except (BinBreakdown, FloatingPointError, np.linalg.LinAlgError):
        pass  # the filter's own steps are safeguarded
    return guess


def _sampling_steps(rows: ReusedRows) -> Ints:
    """Return, for each bin, one in how many rows its sample takes."""
    for_columns, for_tails = _ROWS_PER_COLUMN * len(rows.reach), _ROWS_PER_SQUARE * rows.reach**2
    return np.maximum(rows.n_at_risk // int(max(for_columns, for_tails.max(), _FEWEST_ROWS)), 1)


def _rough_evidence(rows: ReusedRows, path: Floats, steps: Ints) -> Evidence:
    information = [
        rows.rows[t]._sampled_information(coef, int(steps[t])) for t, coef in enumerate(path)
    ]
    return Evidence(path, rows.sweep(path, information=False)[0], np.array(information))
