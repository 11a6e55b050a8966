"""The random walk that the coefficients follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynhaz.support.arrays import Floats


class Parameters(NamedTuple):
    """The prior N(a0, Q0) one step before the first bin, and the noise per unit of time."""

    a0: Floats
    """Shape (n_states,)."""
    Q0: Floats
    """Shape (n_states, n_states)."""
    Q: Floats
    """Shape (n_varying, n_varying)."""


@dataclass(frozen=True)
class RandomWalk:
    """The state holds the varying coefficients, the fixed ones, then for order 2 the lags."""

    n_coef: int
    n_varying: int
    order: int
    widths: Floats

    @property
    def n_states(self) -> int:
        return self.n_coef + (self.order - 1) * self.n_varying

    @cached_property
    def F(self) -> Floats:
        """The transition matrix."""
        F = np.eye(self.n_states)
        if self.order == 2:
            now, lag = np.arange(self.n_varying), np.arange(self.n_coef, self.n_states)
            F[now, now], F[now, lag], F[lag, now], F[lag, lag] = 2.0, -1.0, 1.0, 0.0
        return F

    @cached_property
    def at_rest(self) -> Floats:
        """The matrix that turns coefficients into a state that stays where it is."""
        return np.eye(self.n_coef)[np.r_[: self.n_coef, : self.n_states - self.n_coef]]

    def predict(self, mean: Floats, cov: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Move a state's mean and covariance one bin on."""
        if self.order == 2:
            mean, cov = self.F @ mean, self.F @ cov @ self.F.T
        else:
            cov = cov.copy()
        cov[: self.n_varying, : self.n_varying] += noise
        return mean, cov

    def drift(self, state: Floats, steps: Floats) -> Floats:
        """Return the expected coefficients, shape (n_steps, n_coef), some bins after a state."""
        slope = (self.F @ state - state)[: self.n_coef]
        return state[: self.n_coef] + steps[:, None] * slope
