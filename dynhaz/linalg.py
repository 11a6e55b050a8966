"""Small dense linear algebra that must work for singular covariances."""

import numpy as np

from dynhaz.arrays import Floats


def lower_root(cov: Floats, tolerance: float = 1e-14) -> Floats:
    """Return the lower Cholesky factor of a positive semi-definite matrix.

    A variable of which earlier ones leave less than the share ``tolerance`` unexplained
    gets a column of zeros.
    """
    diagonal = np.diagonal(cov)
    try:
        root = np.linalg.cholesky(cov)
        if (np.diagonal(root) ** 2 > tolerance * diagonal).all():
            return root
    except np.linalg.LinAlgError:
        pass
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
    return np.sqrt(np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0.0))


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semi-definite system whose variables differ wildly in scale."""
    scale = standard_deviations(matrix)
    scale[scale == 0] = 1.0
    inverse = np.linalg.pinv(matrix / np.outer(scale, scale), rcond=1e-15, hermitian=True)
    return (inverse / np.outer(scale, scale)) @ right
