"""The covariance of correlated clusters per unit of variance: the interface of a model."""

from abc import ABC, abstractmethod
from itertools import filterfalse
from typing import Any

import numpy as np
from scipy.sparse import issparse

from dynhaz.inputs.labels import Labels
from dynhaz.support.arrays import Floats, Ints

HIGHEST_DECAY = 0.99


class CovarianceShape(ABC):
    """Covariances as a function of one strength between 0 and ``highest``.

    Methods take positions in ``known`` of shape (n_blocks, size), and return one matrix a block.
    """

    highest: float
    by_least_squares: bool
    """Which estimating equations apply; see `Predictor.equations`."""
    parameter = "rho"
    """The argument by which a user fixes the strength."""
    first_step = 0.03
    """Of a search for the strength."""
    is_limited = False
    """Whether ``highest`` was lowered, because stronger correlations are no covariance."""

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

    def is_valid(self, strength: float) -> bool:
        """Say if the related clusters' matrices are covariances."""
        return True

    def to_parameter(self, strength: float) -> float:
        return strength

    def from_parameter(self, value: float) -> float:
        return value


def _pairs(matrix: Any, at: Ints) -> Floats:
    if not issparse(matrix):
        return matrix[at[:, :, None], at[:, None, :]]
    rows, columns = np.broadcast_arrays(at[:, :, None], at[:, None, :])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


class Decay(CovarianceShape):
    """Correlations that fall with distance, measured against a typical nearest distance.

    A sparse matrix holds its distances as d + 1j, so that one of 0 is not taken for an absent one.
    """

    _TRIALS: tuple[float, ...] = (0.3, 0.7, HIGHEST_DECAY)

    def __init__(
        self, known: Labels, index: Ints, distances: Any, weights: Floats, power: int
    ) -> None:
        super().__init__(known, index)
        if issparse(distances):
            distances = distances.astype(np.complex128)
            distances.data += 1j
        self._distances, self._weights, self._power = distances, weights, power
        self._unit, self._least, self.highest = 1.0, 1.0, HIGHEST_DECAY
        self._blocks: list[Ints] = []
        # Least squares understate the reach of the squared decays. The linear one's likelihood has
        # many peaks.
        self.by_least_squares = power == 1

    @abstractmethod
    def correlation(self, strength: float, distances: Floats) -> Floats: ...

    def _between(self, at: Ints) -> Floats:
        found = _pairs(self._distances, at)
        if not issparse(self._distances):
            return found
        return np.where((found != 0) | (at[:, :, None] == at[:, None, :]), found.real, np.inf)

    def _weighted(self, matrices: Floats, at: Ints) -> Floats:
        return matrices * self._weights[at][:, :, None] * self._weights[at][:, None, :]

    def prepare(self, blocks: list[Ints]) -> None:
        self._blocks = blocks
        nearest = np.concatenate(
            [np.where(d > 0, d, np.inf).min(axis=2).ravel() for d in map(self._between, blocks)]
        )
        if len(nearest := nearest[np.isfinite(nearest)]):
            self._unit, self._least = float(np.median(nearest)), float(nearest.min())
        # Some decays, and distances that are not Euclidean, give a covariance only so far.
        if (high := next(filterfalse(self.is_valid, self._TRIALS), None)) is not None:
            low = 0.0
            for _ in range(12):
                middle = (low + high) / 2
                low, high = (middle, high) if self.is_valid(middle) else (low, middle)
            self.highest, self.is_limited = low, True

    def is_valid(self, strength: float) -> bool:
        try:
            for at in self._blocks:
                jitter = 1e-9 * np.eye(at.shape[1])
                np.linalg.cholesky(self.correlation(strength, self._between(at)) + jitter)
        except np.linalg.LinAlgError:
            return False
        return True

    def matrix(self, strength: float, at: Ints) -> Floats:
        return self._weighted(self.correlation(strength, self._between(at)), at)


class EndlessDecay(Decay):
    """rho ** (distance ** power). The strength is the correlation at the typical distance."""

    def correlation(self, strength: float, distances: Floats) -> Floats:
        return np.where(
            np.isinf(distances), 0.0, strength ** ((distances / self._unit) ** self._power)
        )

    def slope(self, strength: float, at: Ints) -> Floats:
        distances = self._between(at)
        exponent = np.where(np.isinf(distances), 0.0, distances / self._unit) ** self._power
        return self._weighted(self.correlation(strength, distances), at) * exponent

    def to_parameter(self, strength: float) -> float:
        return float(strength ** (self._unit**-self._power))

    def from_parameter(self, value: float) -> float:
        return float(value ** (self._unit**self._power))


class CutDecay(Decay):
    """(1 - distance / cutoff) ** power, and 0 beyond the cut-off.

    A strength of 0 puts the cut-off at the least distance. Below it nothing would change, and a
    search could not tell which way to go.
    """

    parameter = "cutoff"
    first_step = 3e-4  # each distance puts a kink in the equation, so roots can lie close together
    # A longer cut-off can be valid where a shorter one is not, so look closely.
    _TRIALS = (*np.arange(1, 10) / 10, 0.95, HIGHEST_DECAY)

    def correlation(self, strength: float, distances: Floats) -> Floats:
        return np.maximum(1 - distances / self.to_parameter(strength), 0.0) ** self._power

    def slope(self, strength: float, at: Ints) -> Floats:
        share = np.minimum(self._between(at) / self.to_parameter(strength), 1.0)
        return self._weighted((share < 1) * share * (1 - share) ** (self._power - 1), at)

    def to_parameter(self, strength: float) -> float:
        return self._least + (1 + self._power) * self._unit * strength / (1 - strength)

    def from_parameter(self, value: float) -> float:
        odds = (value - self._least) / ((1 + self._power) * self._unit)
        return odds / (1 + odds)


class Averaging(CovarianceShape):
    """P P', where P = (1 - rho) I + rho A and the rows of A sum to 1."""

    highest = 0.5
    by_least_squares = False  # those equations often have no root for this shape

    def __init__(self, known: Labels, index: Ints, averages: Any) -> None:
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
