"""The random walk that the coefficients follow."""

from dataclasses import dataclass, replace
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
    """The state holds the varying coefficients, the fixed ones, then for order 2 the lags.

    With order 2, each coefficient belongs to the middle of its bin, and its slope per unit of
    time takes steps with a variance in proportion to the time that passes.
    """

    n_coef: int
    n_varying: int
    order: int
    widths: Floats
    n_future: int = 0
    """How many of the last bins are forecasts."""

    @property
    def n_states(self) -> int:
        return self.n_coef + (self.order - 1) * self.n_varying

    def extended(self, n_future: int, width: float) -> "RandomWalk":
        """Return the walk with further bins of one width."""
        widths = np.append(self.widths, np.full(n_future, width))
        return replace(self, widths=widths, n_future=n_future)

    @cached_property
    def _unit(self) -> float:
        """The mean width of the fitted bins. The prior's lag is that far behind it."""
        return float(self.widths[: len(self.widths) - self.n_future].mean())

    @cached_property
    def _gaps(self) -> Floats:
        """The times from the prior's lag to the prior, and on to each bin."""
        return np.r_[self._unit, self.widths[0], (self.widths[1:] + self.widths[:-1]) / 2]

    @cached_property
    def ratios(self) -> Floats:
        """For order 2, how many times each bin repeats the change into the one before."""
        return self._gaps[1:] / self._gaps[:-1]

    @cached_property
    def steps(self) -> Floats:
        """The variance of the step into each bin, as a multiple of Q. On equal bins, the width."""
        if self.order == 1:
            return self.widths
        return (self._gaps[1:] / self._unit) ** 2 * (self._gaps[1:] + self._gaps[:-1]) / 2

    def transition(self, t: int) -> Floats:
        """Return the matrix that moves a state into bin t."""
        F = np.eye(self.n_states)
        if self.order == 2:
            now, lag = np.arange(self.n_varying), np.arange(self.n_coef, self.n_states)
            ratio = self.ratios[t]
            F[now, now], F[now, lag], F[lag, now], F[lag, lag] = 1 + ratio, -ratio, 1.0, 0.0
        return F

    @cached_property
    def transitions(self) -> Floats:
        """Every bin's, one for all, or none for the identity: on the state and a constant 1."""
        count = 0 if self.order == 1 else len(self.widths) if np.ptp(self.widths) else 1
        stack = np.tile(np.eye(self.n_states + 1), (count, 1, 1))
        for t, matrix in enumerate(stack):
            matrix[:-1, :-1] = self.transition(t)
        return stack

    @cached_property
    def at_rest(self) -> Floats:
        """The matrix that turns coefficients into a state that stays where it is."""
        return np.eye(self.n_coef)[np.r_[: self.n_coef, : self.n_states - self.n_coef]]

    def predict(self, t: int, mean: Floats, cov: Floats, Q: Floats) -> tuple[Floats, Floats]:
        """Move a state's mean and covariance into bin t."""
        if len(self.transitions):
            F = self.transitions[t % len(self.transitions), :-1, :-1]
            mean, cov = F @ mean, F @ cov @ F.T
        else:
            cov = cov.copy()
        cov[: self.n_varying, : self.n_varying] += self.steps[t] * Q
        return mean, cov

    def _along_slope(self, levers: Floats) -> Floats:
        """Return the maps from a state to the coefficients after repeats of its last change."""
        pick, change = np.eye(self.n_coef, self.n_states), np.zeros((self.n_coef, self.n_states))
        if self.order == 2:
            now = np.arange(self.n_varying)
            change[now, now], change[now, self.n_coef + now] = 1.0, -1.0
        return pick + levers[:, None, None] * change

    def prior_path(self, a0: Floats) -> Floats:
        """Return the expected coefficients before any evidence, shape (n_bins, n_coef)."""
        return self._drift(a0, np.cumsum(self._gaps[1:]) / self._gaps[0])

    def _drift(self, state: Floats, levers: Floats) -> Floats:
        now, one_on = self._along_slope(np.arange(2.0)) @ state
        return now + levers[:, None] * (one_on - now)

    def _reach(self, counts: Floats, width: float) -> Floats:
        """Return the time from the last bin's middle to those of some bins further on."""
        return np.where(counts > 0, (self.widths[-1] - width) / 2 + counts * width, 0.0)

    def forecast(self, state: Floats, n_future: int, width: float) -> Floats:
        """Return the expected coefficients in bins of one width after the last."""
        return self._drift(state, self._reach(np.arange(1.0, n_future + 1), width) / self._gaps[-1])

    def ahead(self, counts: Floats, width: float) -> tuple[Floats, Floats]:
        """Describe the coefficients some counts of bins, of one width, after the last.

        Return their maps from the last state, and the multiples of Q that the steps add.
        """
        reach, first = self._reach(counts, width), (self.widths[-1] + width) / 2
        if self.order == 1:
            return self._along_slope(0 * counts), counts * width
        # A step of the slope adds its variance times the square of the time that is left.
        second, rest = np.maximum(counts - 1, 0), np.maximum(counts - 2, 0)
        added = (
            reach**2 * (first + self._gaps[-1]) / 2
            + (second * width) ** 2 * (first + width) / 2
            + width**3 * rest * (rest + 1) * (2 * rest + 1) / 6
        )
        return self._along_slope(reach / self._gaps[-1]), added / self._unit**2
