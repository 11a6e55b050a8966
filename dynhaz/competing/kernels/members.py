"""One member's log-likelihood in the clustered competing-risks model, and its derivatives.

Its argument t holds K log odds a, then K timings b. An event of cause k contributes
a[k] - b[k]**2 / 2, a censored member log(1 + sum exp(a) Phi(-b)), and all -log(1 + sum exp(a)).
"""

import math

import numpy as np

from dynhaz.kernels.compiler import helper, kernel
from dynhaz.kernels.elementary import clip, exp, log, mills_ratio, normal_density
from dynhaz.support.arrays import Floats, Ints

# A status of 0 or more is a cause.
CENSORED, SURVIVED = -1, -2
N_WORK = 6


@helper
def _shares(t: Floats, n_causes: int, with_tails: bool, work: Floats) -> float:
    """Return log(1 + sum exp(c)). Rows of ``work`` get the shares, and c's derivatives in b."""
    total = 1.0
    for k in range(n_causes):
        tail, hazard, b = 1.0, 0.0, t[n_causes + k]
        if with_tails:
            ratio, density = mills_ratio(abs(b)), normal_density(b)
            tail = ratio * density if b > 0 else 1.0 - ratio * density
            hazard = 1.0 / ratio if b > 0 else density / tail
        work[0, k] = math.exp(min(t[k], 300.0)) * tail
        work[1, k], work[2, k] = -hazard, -hazard * (hazard - b)
        work[3, k] = work[2, k] * (2.0 * hazard - b) + hazard
        total += work[0, k]
    for k in range(n_causes):
        work[0, k] /= total
    return math.log(total)


@helper
def add_member(
    t: Floats, status: int, weight: float, gradient: Floats, hessian: Floats, work: Floats
) -> float:
    """Add the weighted gradient and Hessian, and return the weighted value."""
    K, value = len(t) // 2, 0.0
    for part in range(2 if status == CENSORED else 1):
        sign = weight if part else -weight
        value += sign * _shares(t, K, part == 1, work)
        for i in range(2 * K):
            pull = sign * work[0, i % K] * (1.0 if i < K else work[1, i - K])
            gradient[i] += pull
            for j in range(2 * K):
                hessian[i, j] += (
                    pull * ((i % K == j % K) - work[0, j % K]) * (1.0 if j < K else work[1, j - K])
                )
            if i >= K:
                hessian[i, i] += sign * work[0, i - K] * work[2, i - K]
    if status >= 0:
        value += weight * (t[status] - t[K + status] ** 2 / 2)
        gradient[status] += weight
        gradient[K + status] -= weight * t[K + status]
        hessian[K + status, K + status] -= weight
    return value


@helper
def add_curvature_slope(
    t: Floats, status: int, weight: float, cov: Floats, out: Floats, work: Floats
) -> None:
    """Add the gradient in t of trace(cov Hessian) / 2, which Laplace's gradient needs."""
    K = len(t) // 2
    for part in range(2 if status == CENSORED else 1):
        half = weight / 2 if part else -weight / 2
        _shares(t, K, part == 1, work)
        mean = 0.0
        for k in range(K):
            work[4, k], work[5, k] = work[2, k] * cov[K + k, K + k], 0.0
            for j in range(K):
                with_timing = cov[K + k, j] + cov[K + k, K + j] * work[1, j]
                between = cov[k, j] + cov[k, K + j] * work[1, j] + work[1, k] * with_timing
                work[4, k] += between * ((j == k) - 2.0 * work[0, j])
                work[5, k] += with_timing * ((j == k) - work[0, j])
            mean += work[0, k] * work[4, k]
        for k in range(K):
            by_share = half * work[0, k] * (work[4, k] - mean)
            direct = work[3, k] * cov[K + k, K + k] + 2.0 * work[2, k] * work[5, k]
            out[k] += by_share
            out[K + k] += by_share * work[1, k] + half * work[0, k] * direct


@helper
def add_member_on_grid(
    base: Floats,
    status: int,
    weight: float,
    effects: Floats,
    n: int,
    value: Floats,
    slopes: Floats,
    totals: Floats,
) -> None:
    """Add the value at ``n`` nodes of ``effects`` (2K, nodes), and write the gradients."""
    K = len(base) // 2
    for i in range(n):
        totals[0, i], totals[1, i] = 1.0, 1.0
    for k in range(K):
        for i in range(n):
            slopes[k, i] = exp(clip(base[k] + effects[k, i], -300.0, 300.0))
        for i in range(n):
            totals[0, i] += slopes[k, i]
        if status == CENSORED:
            for i in range(n):
                slopes[K + k, i] = normal_density(base[K + k] + effects[K + k, i])
            for i in range(n):
                b = base[K + k] + effects[K + k, i]
                smaller = mills_ratio(abs(b)) * slopes[K + k, i]
                totals[2 + k, i] = slopes[k, i] * (smaller if b > 0 else 1.0 - smaller)
            for i in range(n):
                totals[1, i] += totals[2 + k, i]
    for i in range(n):
        value[i] += weight * log(totals[1, i] / totals[0, i])
    for i in range(n):
        totals[0, i], totals[1, i] = weight / totals[0, i], weight / totals[1, i]
    for k in range(K):
        if status == CENSORED:
            for i in range(n):
                slopes[K + k, i] *= -slopes[k, i] * totals[1, i]
            for i in range(n):
                slopes[k, i] = totals[2 + k, i] * totals[1, i] - slopes[k, i] * totals[0, i]
            continue
        own = weight * (status == k)
        for i in range(n):
            slopes[k, i] = own - slopes[k, i] * totals[0, i]
        for i in range(n):
            b = base[K + k] + effects[K + k, i]
            slopes[K + k, i] = -own * b
            value[i] += own * (base[k] + effects[k, i] - b * b / 2)


@kernel
def member_derivatives(
    t: Floats, status: Ints, weight: Floats, value: Floats, gradient: Floats, hessian: Floats
) -> None:
    """Fill in zeroed outputs for members that have no latent effects."""
    work = np.zeros((np.intp(N_WORK), t.shape[1] // 2))
    for i in range(len(t)):
        value[i] = add_member(t[i], status[i], weight[i], gradient[i], hessian[i], work)
