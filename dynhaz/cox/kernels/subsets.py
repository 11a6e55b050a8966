"""Moments over all subsets of a given size, for the exact treatment of tied events."""

import math

import numpy as np

from dynhaz.kernels.compiler import kernel
from dynhaz.support.arrays import Floats, Ints


@kernel
def add_to_subsets(
    low: Ints,
    high: Ints,
    copies: Ints,
    eta: Floats,
    values: Floats,
    begins: Ints,
    log_total: Floats,
    mean: Floats,
    cov: Floats,
) -> None:
    """Offer each row to the subsets of the tied risk sets from ``low`` up to ``high``.

    Entry ``begins[h] + k`` describes the subsets of size k of set h, each weighted by its product
    of exp(eta): the log of their total weight, and the mean and covariance (lower triangle) of
    their sums of values. Kept as moments, nothing overflows.
    """
    width = values.shape[1]
    gap = np.empty(width)
    for row in range(len(eta)):
        for h in range(low[row], high[row]):
            for _ in range(copies[row]):
                for k in range(begins[h + 1] - 1, begins[h], -1):
                    with_row = log_total[k - 1] + eta[row]
                    if with_row == -np.inf:
                        continue
                    ratio = math.exp(-abs(with_row - log_total[k]))
                    share, rest = ratio / (1 + ratio), 1 / (1 + ratio)
                    if with_row > log_total[k]:
                        share, rest = rest, share
                    log_total[k] = max(with_row, log_total[k]) + math.log1p(ratio)
                    for i in range(width):
                        gap[i] = mean[k - 1, i] + values[row, i] - mean[k, i]
                        mean[k, i] += share * gap[i]
                        for j in range(i + 1):
                            joined = cov[k - 1, i, j] + rest * gap[i] * gap[j]
                            cov[k, i, j] = rest * cov[k, i, j] + share * joined
