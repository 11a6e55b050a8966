"""The normal approximation to the posterior, with the largest factor eliminated."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from dynhaz.gam.likelihood import Information
from dynhaz.support.arrays import Floats


class Posterior(NamedTuple):
    """Its fields are part of the saved format.

    The dense coefficients have the covariance ``root.T @ root``. Given their errors e, those of
    the largest factor have the mean ``-lean @ e`` and the variances ``spread``.
    """

    mean: Floats
    root: Floats
    lean: Floats
    spread: Floats

    def variances(self) -> Floats:
        levels = blas.dtrmm(1.0, self.root, self.lean.T, lower=True) if len(self.lean) else None
        own = np.empty(0) if levels is None else self.spread + np.einsum("ij,ij->j", levels, levels)
        return np.r_[np.einsum("ij,ij->j", self.root, self.root), own]

    def covariance(self, index: np.ndarray) -> Floats:
        """Return the covariance of some of the dense coefficients."""
        return self.root[:, index].T @ self.root[:, index]

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        errors = rng.normal(size=(n_draws, len(self.root))) @ self.root
        own = rng.normal(size=(n_draws, len(self.spread))) * np.sqrt(self.spread)
        return self.mean + np.hstack([errors, own - errors @ self.lean.T])


def solve(information: Information, target: Floats, prior: Floats) -> Posterior:
    """Return the posterior of a quadratic log-likelihood with the score ``target`` at zero."""
    n_dense = len(information.dense)
    spread = 1 / (information.diagonal + 1 / prior[n_dense:])
    lean, matrix = information.cross * spread[:, None], information.dense.copy()
    if len(spread):
        rooted = information.cross * np.sqrt(spread)[:, None]
        matrix -= rooted.T @ rooted
    matrix.flat[:: n_dense + 1] += 1 / prior[:n_dense]
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise ValueError(
            "The fit broke down in rounding error. Check for extreme weights or offsets."
        )
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    dense = root @ (target[:n_dense] - target[n_dense:] @ lean) @ root
    return Posterior(np.r_[dense, spread * target[n_dense:] - lean @ dense], root, lean, spread)
