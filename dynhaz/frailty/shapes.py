"""The covariance of correlated clusters per unit of variance: the interface of a model."""

from abc import ABC, abstractmethod

import numpy as np

from dynhaz.inputs.labels import Labels
from dynhaz.support.arrays import Floats, Ints


class Shape(ABC):
    """Covariances as a function of one strength between 0 and ``highest``.

    Methods take positions in ``known`` of shape (n_blocks, size), and return one matrix a block.
    """

    highest: float
    by_least_squares: bool
    """Which estimating equations apply; see `Predictor.equations`."""

    def __init__(self, known: Labels, index: Ints) -> None:
        self.known, self.index = known, index

    @abstractmethod
    def matrix(self, strength: float, at: Ints) -> Floats: ...

    @abstractmethod
    def slope(self, strength: float, at: Ints) -> Floats:
        """Return the derivative of `matrix` in the strength, up to a positive factor."""

    def prepare(self, blocks: list[Ints]) -> None:
        """Learn which clusters will be related to each other."""
        return

    def to_rho(self, strength: float) -> float:
        return strength

    def from_rho(self, rho: float) -> float:
        return rho


def _pairs(matrix: Floats, at: Ints) -> Floats:
    return matrix[at[:, :, None], at[:, None, :]]


class Decay(Shape):
    """The strength is the correlation at a typical nearest distance, so units do not matter."""

    by_least_squares = True

    def __init__(self, known: Labels, index: Ints, distances: Floats, weights: Floats) -> None:
        super().__init__(known, index)
        self._distances, self._weights = distances, weights
        self._unit, self.highest = 1.0, 0.99

    def prepare(self, blocks: list[Ints]) -> None:
        distances = [_pairs(self._distances, at) for at in blocks]
        nearest = np.concatenate(
            [np.where(d > 0, d, np.inf).min(axis=2).ravel() for d in distances]
        )
        if np.isfinite(nearest).any():
            self._unit = float(np.median(nearest[np.isfinite(nearest)]))

        def is_valid(strength: float) -> bool:
            return all(
                np.linalg.eigvalsh(self.matrix(strength, at)).min() > -1e-10 for at in blocks
            )

        # Distances that are not Euclidean give a covariance only up to some strength.
        if not all(map(is_valid, (0.3, 0.7, self.highest))):
            low, high = 0.0, self.highest
            for _ in range(12):
                middle = (low + high) / 2
                low, high = (middle, high) if is_valid(middle) else (low, middle)
            self.highest = low

    def matrix(self, strength: float, at: Ints) -> Floats:
        distances, weights = _pairs(self._distances, at), self._weights[at]
        correlation = np.where(np.isinf(distances), 0.0, strength ** (distances / self._unit))
        return correlation * weights[:, :, None] * weights[:, None, :]

    def slope(self, strength: float, at: Ints) -> Floats:
        distances = _pairs(self._distances, at)
        return self.matrix(strength, at) * np.where(
            np.isinf(distances), 0.0, distances / self._unit
        )

    def to_rho(self, strength: float) -> float:
        return float(strength ** (1 / self._unit))

    def from_rho(self, rho: float) -> float:
        return float(rho**self._unit)


class Averaging(Shape):
    """P P', where P = (1 - rho) I + rho A and the rows of A sum to 1."""

    highest = 0.5
    by_least_squares = False  # those equations often have no root for this shape

    def __init__(self, known: Labels, index: Ints, averages: Floats) -> None:
        super().__init__(known, index)
        self._mutual, self._common = averages + averages.T, averages @ averages.T

    def matrix(self, strength: float, at: Ints) -> Floats:
        mixed = (1 - strength) * _pairs(self._mutual, at) + strength * _pairs(self._common, at)
        return (1 - strength) ** 2 * np.eye(at.shape[1]) + strength * mixed

    def slope(self, strength: float, at: Ints) -> Floats:
        mixed = (1 - 2 * strength) * _pairs(self._mutual, at) + 2 * strength * _pairs(
            self._common, at
        )
        return mixed - 2 * (1 - strength) * np.eye(at.shape[1])
