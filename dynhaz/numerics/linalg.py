"""Small dense linear algebra that must work for singular covariances.

LAPACK is called directly: at these sizes, numpy's checks cost more than the arithmetic.
"""

import numpy as np
from scipy.linalg import lapack

from dynhaz.support.arrays import Floats


def is_diagonal(matrix: Floats) -> bool:
    """Say if all entries off the diagonal are zero."""
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def _clear_cholesky(cov: Floats, tolerance: float) -> Floats | None:
    """Return the lower Cholesky factor, unless a pivot is in doubt."""
    diagonal = cov.diagonal()
    if is_diagonal(cov):
        return np.sqrt(np.maximum(cov, 0.0))
    root, failed = lapack.dpotrf(cov, lower=True)
    return None if failed or (root.diagonal() ** 2 <= tolerance * diagonal).any() else root


def square_root(cov: Floats) -> Floats:
    """Return a square S with S S' = cov, even if rounding has left cov slightly indefinite."""
    if (root := _clear_cholesky(cov, 1e-14)) is not None:
        return root
    moving = np.flatnonzero(cov.diagonal() > 0)
    values, vectors = np.linalg.eigh(cov[np.ix_(moving, moving)])
    root = np.zeros_like(cov)
    root[np.ix_(moving, moving)] = vectors * np.sqrt(np.maximum(values, 0.0))
    return root


def lower_root(cov: Floats, tolerance: float = 1e-14) -> Floats:
    """Return the lower Cholesky factor of a positive semi-definite matrix.

    A variable of which earlier ones leave less than the share ``tolerance`` unexplained
    gets a column of zeros.
    """
    if (root := _clear_cholesky(cov, tolerance)) is not None:
        return root
    diagonal = cov.diagonal()
    root = np.zeros_like(cov)
    for j in range(len(cov)):
        column = cov[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > tolerance * diagonal[j] and column[0] > 0:
            root[j:, j] = column / np.sqrt(column[0])
    return root


def symmetric(matrix: Floats) -> Floats:
    """Remove the asymmetry that rounding leaves, in one matrix or a stack."""
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def standard_deviations(cov: Floats) -> Floats:
    """Return the square roots of the diagonal of one matrix or a stack."""
    return np.sqrt(np.maximum(cov.diagonal(axis1=-2, axis2=-1), 0.0))


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve a square system."""
    *_, solution, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("a matrix is singular")
    return solution


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semi-definite system whose variables may differ wildly in scale."""
    root, solution, failed = lapack.dposv(matrix, right)
    if not failed and (root.diagonal() ** 2 > 1e-14 * matrix.diagonal()).all():
        return solution
    scale = standard_deviations(matrix)
    scale[scale == 0] = 1.0
    inverse = np.linalg.pinv(matrix / np.outer(scale, scale), rcond=1e-15, hermitian=True)
    return (inverse / np.outer(scale, scale)) @ right
