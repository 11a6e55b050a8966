"""What the engine needs of a model: observations, their predictors and their likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Floats, Ints

Pullback = Callable[[Floats], Floats]


def sum_by(unit: Ints, values: Floats) -> Floats:
    """Add up each unit's rows."""
    totals = np.zeros((unit.max() + 1, values.shape[1]))
    np.add.at(totals, unit, values)
    return totals


class Outcomes(ABC):
    """Observations whose log-likelihood depends on a linear predictor and on ``n_extra`` numbers.

    Observations stand in the order of the follow-up that made them, so clusters stay together.
    """

    rows: Ints
    """The row of X behind each observation."""
    weight: Floats
    n_extra: int = 0

    @abstractmethod
    def predictors(self, coef: Floats) -> tuple[Floats, float, Pullback]:
        """Return the fixed predictors, the part of the log-likelihood that no random effect
        touches, and the map from a gradient in the predictors to that in ``coef``."""

    @abstractmethod
    def scores(self, coef: Floats, by_eta: Floats, unit: Ints) -> Floats:
        """Return each unit's share of the gradient in ``coef``, from that in the predictors.

        ``unit`` numbers the observations' units. A row's observations have the same one.
        """

    @abstractmethod
    def terms(self, eta: Floats, extra: Floats, part: slice, order: int) -> list[Floats]:
        """Return the log-likelihood and at least ``order`` derivatives, at eta (n_obs, nodes)."""

    def extra_slopes(
        self, eta: Floats, extra: Floats, part: slice, terms: list[Floats]
    ) -> list[Floats]:
        """Return the derivatives of the first three `terms` in the extra number."""
        raise NotImplementedError

    @abstractmethod
    def static_sums(self, parameters: Floats) -> Sums:
        """Return the score, information and value without random effects; extras come last."""

    @abstractmethod
    def column_products(self) -> Floats:
        """Return the weighted products of the coefficients' columns, which show collinearity."""

    @abstractmethod
    def start(self) -> Floats:
        """Return parameters at which covariates have no effect."""

    @abstractmethod
    def ranges(self) -> Floats:
        """Return the range of the column behind each coefficient."""

    def fits_exactly(self, parameters: Floats) -> bool:
        """Say if the covariates leave nothing for random effects to explain."""
        return False

    def lead_up_to(self, extra: Floats) -> list[Floats]:
        """Return extra numbers whose modes are easier to find, each a start for the next."""
        return []

    def divided_by(self, weight: Floats) -> Self:
        """Return a copy whose `terms` have smaller weights. Its sums over ``coef`` do not."""
        other = copy.copy(self)
        other.weight = self.weight / weight
        return other

    def weighted(self, terms: list[Floats], part: slice = slice(None)) -> list[Floats]:
        return [term * self.weight[part, None] for term in terms]
