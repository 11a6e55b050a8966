"""The two passes of the smoother, on quadratic forms in the state and a constant 1.

A form M stands for the log-likelihood -x'Mx/2, with x the state followed by 1. Noise enters
the first ``m`` states. No covariance is inverted, so zero variances need no special care.
"""

import math

import numpy as np

from dynhaz.kernels.compiler import helper, kernel
from dynhaz.support.arrays import Floats

# Explicit loops stand in for array expressions, which are slow to compile.


@helper
def _dot(left: Floats, right: Floats) -> Floats:
    return np.dot(left, right)


@helper
def _transpose(matrix: Floats) -> Floats:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@helper
def _add(target: Floats, factor: float, term: Floats) -> None:
    """Add ``factor * term`` to ``target``, over their common top left corner."""
    for i in range(min(target.shape[0], term.shape[0])):
        for j in range(min(target.shape[1], term.shape[1])):
            target[i, j] += factor * term[i, j]


@helper
def _shrink_root(form: Floats, root: Floats, width: float) -> tuple[Floats, float]:
    """Return K with K'K = inv(inv(W) + J), and log det(I + W J) / 2.

    W is ``width * root root'``, and J is the top left corner of ``form``.
    """
    m = len(root)
    corner = np.zeros((m, m))
    _add(corner, width, form)
    out = _transpose(root)
    lower = _dot(out, _dot(corner, root))
    half_log_det = 0.0
    for i in range(m):
        lower[i, i] += 1.0
        for j in range(i + 1):
            total = lower[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(total) if i == j else total / lower[j, j]
        half_log_det += math.log(lower[i, i])
        for j in range(m):
            total = out[i, j] * math.sqrt(width)
            for k in range(i):
                total -= lower[i, k] * out[k, j]
            out[i, j] = total / lower[i, i]
    return out, half_log_det


@kernel
def backward_pass(
    forms: Floats,
    transitions: Floats,
    root: Floats,
    steps: Floats,
    gains: Floats,
    noise: Floats,
    pull: Floats,
    curvature: Floats,
) -> Floats:
    """Return the form of all evidence in the state before the first bin.

    The four zeroed outputs describe each bin given the state x before it and all later
    evidence: the state is ``gains x`` plus ``noise``, and the log-likelihood has gradient
    ``-pull x`` and Hessian ``-curvature`` in a shift of the noise.
    """
    m, size, F = len(root), transitions.shape[1], transitions[0]
    form, F_transposed = np.zeros((size, size)), _transpose(F)
    for t in range(len(forms) - 1, -1, -1):
        if len(transitions) > 1:
            F, F_transposed = transitions[t], _transpose(transitions[t])
        _add(form, 1.0, forms[t])
        shrunk, half_log_det = _shrink_root(form, root, steps[t])
        whitened = _dot(shrunk, form[:m])
        _add(noise[t], 1.0, _dot(_transpose(shrunk), shrunk))
        _add(gains[t], 1.0, F)
        _add(gains[t], -1.0, _dot(_transpose(shrunk), _dot(whitened, F)))
        _add(form, -1.0, _dot(_transpose(whitened), whitened))
        form[size - 1, size - 1] += 2.0 * half_log_det
        _add(curvature[t], 1.0, form)
        form = _dot(form, F)
        _add(pull[t], 1.0, form)
        lopsided = _dot(F_transposed, form)
        form = np.zeros((size, size))
        _add(form, 0.5, lopsided)
        _add(form, 0.5, _transpose(lopsided))
    return form


@kernel
def forward_pass(gains: Floats, noise: Floats, mean: Floats, cov: Floats) -> None:
    """Fill in zeroed means and covariances, from their first entries on."""
    for t in range(len(gains)):
        for i in range(mean.shape[1]):
            for j in range(mean.shape[1]):
                mean[t + 1, i] += gains[t, i, j] * mean[t, j]
        spread = _dot(_dot(gains[t], cov[t]), _transpose(gains[t]))
        _add(cov[t + 1], 0.5, spread)
        _add(cov[t + 1], 0.5, _transpose(spread))
        _add(cov[t + 1], 1.0, noise[t])
