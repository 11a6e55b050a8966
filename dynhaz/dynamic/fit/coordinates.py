"""The map between the user's coefficients and those that the state holds.

The user's *terms* are the intercept, then the columns of X. The state holds coefficients of
scaled columns, the varying ones first, without those that cannot be estimated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynhaz.numerics.linalg import symmetric
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.params import as_covariance, as_finite


@dataclass(frozen=True)
class Coordinates:
    """Coefficient j of the state multiplies ``(term[terms[j]] - center[j]) / scale[j]``."""

    terms: Ints
    center: Floats
    scale: Floats
    varying: Bools
    """For each of the user's terms."""

    @classmethod
    def choose(
        cls, mean: Floats, deviation: Floats, varying: Bools, usable: Bools, *, standardize: bool
    ) -> "Coordinates":
        """Choose coordinates from the columns' moments.

        Scaling changes no result, so it is always done. Centring decides which intercept a
        diagonal Q refers to. It would make a fixed intercept move with a varying column.
        """
        mean, deviation = np.r_[0.0, mean], np.r_[1.0, deviation]
        center = np.where(standardize & (varying[0] | ~varying), mean, 0.0)
        terms = np.r_[np.flatnonzero(usable & varying), np.flatnonzero(usable & ~varying)]
        return cls(terms, center[terms], np.hypot(deviation, mean - center)[terms], varying)

    @property
    def n_varying(self) -> int:
        return int(self.varying[self.terms].sum())

    @property
    def intercept(self) -> int:
        """The intercept's position in the state."""
        return int(self.terms.argmin())

    def design(self, X: Floats) -> Floats:
        """Return the scaled columns that the state's coefficients multiply."""
        if not X.shape[1]:
            return np.ones((len(X), 1))
        design = (X[:, self.terms - 1] - self.center) / self.scale
        design[:, self.intercept] = 1.0
        return design

    @cached_property
    def to_user(self) -> Floats:
        """The matrix (n_terms, n_coef) from the state's coefficients to the user's."""
        matrix = np.zeros((len(self.varying), len(self.terms)))
        matrix[self.terms, np.arange(len(self.terms))] = 1 / self.scale
        matrix[0] -= self.center / self.scale
        return matrix

    @cached_property
    def from_user(self) -> Floats:
        """The matrix (n_coef, n_terms) from the user's coefficients to the state's."""
        matrix = np.zeros((len(self.terms), len(self.varying)))
        matrix[np.arange(len(self.terms)), self.terms] = self.scale
        matrix[self.intercept, self.terms] += self.center
        return matrix

    def Q_to_user(self, Q: Floats) -> Floats:
        matrix = self.to_user[self.varying, : self.n_varying]
        return symmetric(matrix @ Q @ matrix.T)

    def Q_from_user(self, Q: Any) -> Floats:
        matrix = self.from_user[: self.n_varying, self.varying]
        given = as_covariance(Q, [matrix.shape[1]], "Q", "the varying terms, intercept first")
        return symmetric(matrix @ given @ matrix.T)

    def a0_from_user(self, a0: Any) -> Floats:
        values = as_finite(a0, "a0")
        if values.shape != self.varying.shape:
            raise ValueError(
                f"`a0` must hold {len(self.varying)} values, the intercept and then one for each "
                f"column of X, but has shape {values.shape}."
            )
        return self.from_user @ values

    def Q0_to_user(self, Q0: Floats, walk: RandomWalk) -> Floats:
        matrix = self.to_user
        if walk.order == 2:
            matrix = with_anchors(matrix, self.varying, self.varying[self.terms])
        size = matrix.shape[1]
        return symmetric(matrix @ Q0[:size, :size] @ matrix.T)

    def Q0_from_user(self, Q0: Any, walk: RandomWalk) -> Floats:
        matrix, n_terms = self.from_user, len(self.varying)
        if walk.order == 2:
            matrix = with_anchors(matrix, self.varying[self.terms], self.varying)
        sizes = sorted({n_terms, matrix.shape[1]})
        meaning = "the intercept and the columns of X" + ", then any lags" * (len(sizes) > 1)
        given = as_covariance(Q0, sizes, "Q0", meaning)
        if len(given) < matrix.shape[1]:
            terms, given = given, np.zeros((sizes[1], sizes[1]))
            given[:n_terms, :n_terms] = terms
            given[n_terms:, n_terms:] = terms[np.ix_(self.varying, self.varying)]
        if walk.reverts:
            matrix = walk.at_rest @ matrix
        return symmetric(matrix @ given @ matrix.T)


def with_anchors(matrix: Floats, lagged_rows: Bools, lagged_columns: Bools) -> Floats:
    """Extend a map of coefficients to whole states. A fixed coefficient is its own anchor."""
    lags = matrix[lagged_rows]
    return np.block(
        [
            [matrix, np.zeros((len(matrix), lagged_columns.sum()))],
            [lags * ~lagged_columns, lags[:, lagged_columns]],
        ]
    )
