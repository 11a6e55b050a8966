"""The steps of a Kalman filter between the sums over two bins.

A state is the matrix [cov, mean], and a bin's evidence is [information, score].
"""

import math

import numpy as np

from dynhaz.kernels.compiler import helper
from dynhaz.kernels.matrices import product, solved, transposed
from dynhaz.support.arrays import Floats


@helper
def moved(state: Floats, transition: Floats) -> Floats:
    """Return the state times a transition, before noise is added."""
    n, out = len(state), product(transition, state)
    cov = product(transition, transposed(out, n))
    for i in range(n):
        for j in range(n):
            out[i, j] = cov[i, j]
    return out


@helper
def condition(state: Floats, evidence: Floats) -> bool:
    """Take in evidence at the mean of the state's first entries. Say if the result is sound."""
    n, p = len(state), len(evidence)
    system, pulled = np.zeros((n, 2 * n)), product(state, evidence)
    for i in range(n):
        for j in range(n):
            system[i, j], system[i, n + j] = (
                (i == j) + (pulled[i, j] if j < p else 0.0),
                state[i, j],
            )
    cov, total, lowest, highest = solved(system), 0.0, math.inf, 0.0
    for i in range(n):
        for j in range(n):
            state[i, j] = (cov[i, j] + cov[j, i]) / 2
            state[i, n] += state[i, j] * evidence[j, p] if j < p else 0.0
            total += state[i, j]
        total += state[i, n]
        lowest, highest = min(lowest, state[i, i]), max(highest, state[i, i])
    return math.isfinite(total) and lowest >= -1e-9 * highest


@helper
def unscented_evidence(
    sums: Floats, offsets: Floats, center_weight: float, side_weight: float
) -> Floats:
    """Return the evidence in `unscented_sums`, as `UKF.correct` does.

    The bends act as further noise, with the covariance ``own * I + common``, and are eliminated.
    """
    p = len(offsets)
    own, common = side_weight / 2, side_weight**2 * (center_weight + 2 * side_weight * p - 2)
    # For each contrast: its products with the bends, with half differences, and with the residual.
    system, across = np.zeros((p, 2 * p + 1)), np.zeros((p, p))
    for j in range(2 * p + 1):
        row, half = (p + j, 1.0) if j < p else (j - p, 0.5) if j < 2 * p else (j, 1.0)
        total = 0.0
        for i in range(p):
            total += sums[row, p + i]
        for i in range(p):
            system[i, j] = (i == j) + half * (own * sums[row, p + i] + common * total)
    for i in range(p):
        for j in range(p):
            across[i, j] = sums[i, p + j]
    slopes, back = product(across, solved(system)), np.zeros((p, 2 * p))
    for i in range(p):
        for j in range(p):
            slopes[i, j] = (sums[i, j] / 2 - slopes[i, j]) / 2
            back[i, j], back[i, p + j] = offsets[i, j], i == j
        slopes[i, p] = (sums[2 * p, i] - slopes[i, p]) / 2
    # Back from offsets to coefficients.
    return moved(slopes, solved(back))
