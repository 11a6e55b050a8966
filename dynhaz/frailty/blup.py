"""Best linear unbiased predictors of frailties, by a pass up the tree and a pass down.

A cluster's rows enter as ``expected`` events at a frailty of 1, and as the ``excess`` of
observed events over those. With C = diag(expected) and D the covariance of siblings about their
parent, N = inv(inv(C) + D) is what a family passes up.
"""

import numpy as np

from dynhaz.frailty.tree import Level
from dynhaz.support.arrays import Floats


class _Independent:
    """A level whose covariance is a multiple of the identity."""

    def __init__(self, variance: float, precision: Floats) -> None:
        self._variance, self._keep = variance, 1 / (1 + variance * precision)
        self.row_sums = precision * self._keep

    def discount(self, excess: Floats) -> Floats:
        """Return inv(I + C D) excess."""
        return excess * self._keep

    def times_cov(self, vector: Floats) -> Floats:
        return self._variance * vector

    def own_error(self) -> Floats:
        """Return the diagonal of D - D N D."""
        return self._variance * self._keep

    def equations(self, score: Floats, parent_error: Floats) -> tuple[float, float]:
        return float(np.sum(score**2 - self.row_sums + self.row_sums**2 * parent_error)), 0.0


class _Correlated:
    """A level with a dense covariance in each family."""

    def __init__(self, level: Level, variance: float, strength: float, precision: Floats) -> None:
        assert level.shape is not None
        self._level, self._variance, self._strength = level, variance, strength
        self._shapes = [level.shape.matrix(strength, level.at(block)) for block in level.blocks]
        self._keep = [
            np.linalg.inv(np.eye(block.shape[1]) + variance * precision[block][..., None] * shape)
            for block, shape in zip(level.blocks, self._shapes, strict=True)
        ]
        self.passed = [
            keep * precision[block][:, None]
            for block, keep in zip(level.blocks, self._keep, strict=True)
        ]
        self.row_sums = self.discount(precision)

    def _apply(self, matrices: list[Floats], vector: Floats) -> Floats:
        out = np.empty_like(vector)
        for block, matrix in zip(self._level.blocks, matrices, strict=True):
            out[block] = (matrix @ vector[block][..., None])[..., 0]
        return out

    def discount(self, excess: Floats) -> Floats:
        return self._apply(self._keep, excess)

    def times_cov(self, vector: Floats) -> Floats:
        return self._variance * self._apply(self._shapes, vector)

    def own_error(self) -> Floats:
        out = np.empty_like(self.row_sums)
        for block, shape, keep in zip(self._level.blocks, self._shapes, self._keep, strict=True):
            out[block] = self._variance * np.einsum("brs,bsr->br", shape, keep)
        return out

    def equations(self, score: Floats, parent_error: Floats) -> tuple[float, float]:
        assert self._level.shape is not None
        for_variance = for_strength = 0.0
        for block, shape, passed in zip(self._level.blocks, self._shapes, self.passed, strict=True):
            s, sums = (
                score[block][..., None],
                (self.row_sums * np.sqrt(parent_error))[block][..., None],
            )
            gap = s * s.swapaxes(1, 2) + sums * sums.swapaxes(1, 2) - passed
            slope = self._level.shape.slope(self._strength, self._level.at(block))
            if self._level.shape.by_least_squares:
                gap, identity = shape @ gap @ shape, np.eye(block.shape[1])
                shape, slope = shape * identity, slope * (1 - identity)
            for_variance += np.sum(gap * shape)
            for_strength += np.sum(gap * slope)
        return float(for_variance), float(for_strength)


class Predictor:
    """The linear map from excess events to frailties, at given dispersions.

    ``dispersions`` has a row for each level: its variance, and its strength of correlation.
    """

    def __init__(self, levels: list[Level], dispersions: Floats, expected: Floats) -> None:
        self.levels = levels
        self.factors: list[_Independent | _Correlated] = []
        below: Floats = np.zeros(1)
        for level, (variance, strength) in zip(levels[::-1], dispersions[::-1], strict=True):
            precision = expected[level.nodes] + below
            self.factors.insert(
                0,
                _Independent(variance, precision)
                if level.shape is None
                else _Correlated(level, variance, strength, precision),
            )
            below = np.bincount(level.parent, self.factors[0].row_sums, level.n_parents)
        self.total_precision = float(below[0])

    def predict(self, excess: Floats) -> tuple[Floats, Floats]:
        """Return every cluster's frailty less 1, and the score that moves it from its parent's."""
        scores, shifts = np.empty_like(excess), np.empty_like(excess)
        below: Floats = np.zeros(1)
        for level, factor in zip(self.levels[::-1], self.factors[::-1], strict=True):
            scores[level.nodes] = factor.discount(excess[level.nodes] + below)
            below = np.bincount(level.parent, scores[level.nodes], level.n_parents)
        above = np.zeros(1)
        for level, factor in zip(self.levels, self.factors, strict=True):
            scores[level.nodes] -= factor.row_sums * above[level.parent]
            shifts[level.nodes] = above = above[level.parent] + factor.times_cov(
                scores[level.nodes]
            )
        return shifts, scores

    def errors(self) -> list[Floats]:
        """Return the prediction variances of the root, which is 0, and then of each level."""
        errors = [np.zeros(1)]
        for level, factor in zip(self.levels, self.factors, strict=True):
            inherited = (1 - factor.times_cov(factor.row_sums)) ** 2 * errors[-1][level.parent]
            errors.append(np.maximum(factor.own_error(), 0.0) + inherited)
        return errors

    def equations(self, depth: int, excess: Floats) -> tuple[float, float]:
        """Return the estimating equations of one level's variance and strength.

        With K the expected outer product of the clusters' deviations from their parents, the
        variance fits the diagonal of D to that of K by least squares, and the strength fits the
        rest. K - D is divided by the squared variance, so a variance of zero is no fixed point
        unless the data ask for it. Positive values ask for more. Shapes that are not
        fitted by least squares use the normal likelihood's score, as independent levels do anyway.
        """
        level = self.levels[depth]
        score = self.predict(excess)[1][level.nodes]
        return self.factors[depth].equations(score, self.errors()[depth][level.parent])
