"""The normal approximation to the posterior, with the nested factors eliminated."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array, eye_array

from dynhaz.exceptions import BreakdownError
from dynhaz.gam.likelihood import Information, NestedInformation
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**21


class Levels(NamedTuple):
    """The law of the nested factors' errors, given the errors e of the dense coefficients.

    They are ``u @ nest``, where u has independent entries with the variances ``spread`` and the
    means ``-[dense_gain, sparse_gain] @ e``. ``sparse_gain`` and ``nest`` are sparse.
    """

    dense_gain: Floats
    spread: Floats
    sparse_gain: Any
    nest: Any

    def conditional_shift(self, errors: Floats) -> Floats:
        """Return minus the means of u, for each row of errors."""
        n = self.dense_gain.shape[1]
        return errors[:, :n] @ self.dense_gain.T + errors[:, n:] @ self.sparse_gain.T

    def variances(self, root: Floats) -> Floats:
        total, step = self.spread @ self.nest**2, _CELLS_AT_ONCE // len(self.spread) + 1
        for at in range(0, len(root), step):
            moved = self.conditional_shift(root[at : at + step]) @ self.nest
            total += np.einsum("ij,ij->j", moved, moved)
        return total


class AdditivePosterior(NamedTuple):
    """Given the variances, the dense coefficients have the covariance ``root.T @ root``.

    Not knowing the variances adds ``C.T @ C`` to the covariance of all coefficients, where C is
    ``variance_correction``.
    """

    mean: Floats
    root: Floats
    levels: Levels | None
    variance_correction: Floats

    def as_fields(self) -> tuple[Any, ...]:
        """Return plain arrays, which are part of the saved format."""
        if self.levels is None:
            return tuple(self)
        sparse = [((m.data, m.indices, m.indptr), m.shape) for m in self.levels[2:]]
        return self.mean, self.root, (*self.levels[:2], *sparse), self.variance_correction

    @classmethod
    def from_fields(
        cls, mean: Floats, root: Floats, levels: Any, variance_correction: Floats
    ) -> "AdditivePosterior":
        if levels is not None:
            levels = Levels(levels[0], levels[1], *(csr_array(*each) for each in levels[2:]))
        return cls(mean, root, levels, variance_correction)

    def without_correction(self) -> "AdditivePosterior":
        return self._replace(variance_correction=self.variance_correction[:0])

    def variances(self) -> Floats:
        own = np.einsum("ij,ij->j", self.root, self.root)
        if self.levels is not None:
            own = np.r_[own, self.levels.variances(self.root)]
        return own + np.einsum("ij,ij->j", self.variance_correction, self.variance_correction)

    def covariance(self, index: Ints) -> Floats:
        """Return the covariance of some of the dense coefficients."""
        root = np.vstack([self.root[:, index], self.variance_correction[:, index]])
        return root.T @ root

    def _parted(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return what multiplies the dense coefficients and the independent u, in some sums."""
        dense, own = np.split(vectors, [len(self.root)], axis=1)
        if self.levels is None:
            return dense, own
        own = own @ self.levels.nest.T
        return dense - np.hstack([own @ self.levels.dense_gain, own @ self.levels.sparse_gain]), own

    def _joined(self, dense: Floats, own: Floats) -> Floats:
        """Return the errors of all coefficients, from the dense ones and the independent u."""
        if self.levels is None:
            return dense
        return np.hstack([dense, (own - self.levels.conditional_shift(dense)) @ self.levels.nest])

    @property
    def _spread(self) -> Floats:
        return np.empty(0) if self.levels is None else self.levels.spread

    def times(self, vectors: Floats) -> Floats:
        """Multiply rows by the covariance, given the variances."""
        dense, own = self._parted(vectors)
        return self._joined(dense @ self.root.T @ self.root, own * self._spread)

    def variances_of(self, vectors: Floats) -> Floats:
        """Return the variance of each row's product with the coefficients."""
        dense, own = self._parted(vectors)
        rooted = np.hstack([dense @ self.root.T, vectors @ self.variance_correction.T])
        return (rooted**2).sum(axis=1) + own**2 @ self._spread

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        dense = rng.normal(size=(n_draws, len(self.root))) @ self.root
        own = rng.normal(size=(n_draws, len(self._spread))) * np.sqrt(self._spread)
        variance_correction = (
            rng.normal(size=(n_draws, len(self.variance_correction))) @ self.variance_correction
        )
        return self.mean + self._joined(dense, own) + variance_correction


def _eliminate(nested: NestedInformation, prior: Floats, matrix: Floats) -> Levels:
    """Take the nested factors out of the dense ``matrix``, in place.

    A level meets only one level of each factor around it, so from the inside out nothing fills in.
    """
    own, nest = nested.own + diags_array(1 / prior), eye_array(len(prior), format="csr")
    tier = np.repeat(np.arange(len(nested.tiers)), nested.tiers)
    for k in range(len(nested.tiers) - 1, 0, -1):
        shares = diags_array(1.0 * (tier < k)) @ own @ diags_array((tier == k) / own.diagonal())
        step = eye_array(len(prior), format="csr") - shares
        own, nest = step @ own @ step.T, step @ nest
    spread, cross, crossed = 1 / own.diagonal(), nest @ nested.cross, nest @ nested.crossed
    dense_gain, sparse_gain, n = (
        cross * spread[:, None],
        diags_array(spread) @ crossed,
        cross.shape[1],
    )
    cross *= np.sqrt(spread)[:, None]
    matrix[:n, :n] -= cross.T @ cross
    matrix[:n, n:] -= dense_gain.T @ crossed  # the factorisation reads only this triangle
    matrix[n:, n:] -= (crossed.T @ sparse_gain).toarray()
    return Levels(dense_gain, spread, csr_array(sparse_gain), csr_array(nest))


def solve(information: Information, target: Floats, prior: Floats) -> AdditivePosterior:
    """Return the posterior of a quadratic log-likelihood with the score ``target`` at zero."""
    n_dense, matrix, nested = len(information.dense), information.dense.copy(), information.nested
    levels = None if nested is None else _eliminate(nested, prior[n_dense:], matrix)
    matrix.flat[:: n_dense + 1] += 1 / prior[:n_dense]
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise BreakdownError(
            "The fit broke down in rounding error. Check for extreme weights or offsets."
        )
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    law = AdditivePosterior(target, root, levels, np.empty((0, len(target))))
    return law._replace(mean=law.times(target[None])[0])
