"""Where a confidence limit of the cumulative hazard first reaches a level.

A limit need not rise, so a binary search could miss its first crossing. The search here takes a
stride only if a bound shows that no step within it crosses. Any stride is safe to try, so each
aims a little short of where a straight line would cross.
"""

import math

import numpy as np

from dynhaz.kernels.compiler import kernel, scalar
from dynhaz.support.arrays import Floats, Ints

HAZARD, VARIANCE, LENGTH, N_SCALARS = range(4)
"""Columns of running sums. Moments follow, and LENGTH is that of the path which they take."""

_SHORT, _MOST_GROWTH, _MOST_SHRINKAGE = 0.9, 8.0, 0.1


@scalar
def _limit(hazard: float, variance: float, error: float, z: float) -> float:
    relative = variance / max(hazard * hazard, 1e-300) + error
    return hazard * math.exp(min(max(z * math.sqrt(relative), -100.0), 100.0))


@scalar
def _scaled(stride: int, share: float, least: float, most: float) -> int:
    return max(int(stride * (min(share, most) if share > least else least)), 1)


@kernel
def find_band_crossings(
    running: Floats,
    after: Ints,
    until: Ints,
    risk: Floats,
    values: Floats,
    error: Floats,
    level: Floats,
    z: float,
    earlier: Floats,
) -> Ints:
    """Return the first row of ``running`` in each range where the limit is at ``level``, or -1.

    A range begins past the row ``after``. At a stratum's start, that is given as -1 less the row.
    The limit is ``z`` errors from the hazard, on the log scale. Moments and ``values`` are in units
    in which the coefficients have unit covariance. ``earlier`` has the sums of earlier periods,
    with the gradient for the moments.
    """
    found, width = np.full(len(after), -1), values.shape[1]
    for row in range(len(after)):
        base = max(after[row], 0)
        at, stride, own = max(after[row], -1 - after[row]), until[row], risk[row]
        size = gradient = 0.0
        for j in range(width):
            size += values[row, j] ** 2
            gradient += earlier[row, N_SCALARS + j] ** 2
        size, gradient, previous = math.sqrt(size), math.sqrt(gradient), base
        reached = earlier[row, HAZARD]
        while at < until[row]:
            stride = min(stride, until[row] - at)
            to = at + stride
            rise = own * (running[to, HAZARD] - running[base, HAZARD])
            hazard = earlier[row, HAZARD] + rise
            if stride > 1:
                drift = own * (
                    size * (running[to, HAZARD] - running[previous, HAZARD])
                    + (running[to, LENGTH] - running[previous, LENGTH])
                )
                end = to if z > 0 else at + 1
                variance = own * own * (running[end, VARIANCE] - running[base, VARIANCE])
                variance += earlier[row, VARIANCE]
                variance += (gradient + drift if z > 0 else max(gradient - drift, 0.0)) ** 2
                most = _limit(hazard, variance, error[row], z)
                if z > 0:  # at a given variance, the upper limit is greatest at one end
                    least = own * (running[at + 1, HAZARD] - running[base, HAZARD])
                    most = max(most, _limit(earlier[row, HAZARD] + least, variance, error[row], z))
                if not most < level[row]:
                    share = _SHORT * (level[row] - reached) / (most - reached)
                    stride = _scaled(stride, share, _MOST_SHRINKAGE, 0.8)
                    continue
            square = 0.0
            for j in range(width):
                moment = own * (running[to, N_SCALARS + j] - running[base, N_SCALARS + j])
                square += (earlier[row, N_SCALARS + j] + rise * values[row, j] - moment) ** 2
            variance = own * own * (running[to, VARIANCE] - running[base, VARIANCE])
            limit = _limit(hazard, variance + (earlier[row, VARIANCE] + square), error[row], z)
            if stride == 1 and limit >= level[row]:
                found[row] = to
                break
            share = _SHORT * (level[row] - limit) / max(limit - reached, 1e-300)
            stride = _scaled(stride, share, 0.0, _MOST_GROWTH)
            at, previous, reached, gradient = to, to, limit, math.sqrt(square)
    return found
