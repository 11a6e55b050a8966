"""The random walk that the coefficients follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from dynhaz.support.arrays import Bools, Floats

_Move = tuple[Floats, Floats]
"""A transition, and the covariance of its noise."""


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
    """The state holds the varying coefficients, the fixed ones, then any anchors of the varying.

    With order 2, a coefficient's anchor is its lag. Each coefficient belongs to the middle of its
    bin, and its slope per unit of time takes steps with a variance in proportion to the time that
    passes. With order 1 and a half-life, the anchor is the long-run level.

    A walk with a half-life has always been running, so its first step holds the long-run variance.
    A vague first slope would instead reward a short half-life for every term that has no trend.
    """

    n_coef: int
    n_varying: int
    order: int
    widths: Floats
    half_life: float = np.inf
    """Of the distance from the long-run level, or for order 2 of the slope."""
    future_pace: float = 1.0
    """The time that the half-life counts, for each unit of a future bin's width."""
    n_future: int = 0
    """How many of the last bins are forecasts."""
    earlier: tuple[float, ...] = ()
    """The widths of any bins before the first. The prior is then the state in the last of them."""
    is_resumed: bool = False
    """Whether the first step is an ordinary one, in spite of a half-life."""

    @property
    def reverts(self) -> bool:
        """Whether the coefficients return to a long-run level."""
        return self.order == 1 and self.half_life < np.inf

    @property
    def has_anchors(self) -> bool:
        return self.order == 2 or self.reverts

    @property
    def n_states(self) -> int:
        return self.n_coef + self.has_anchors * self.n_varying

    def extended(self, n_future: int, width: float) -> "RandomWalk":
        """Return the walk with further bins of one width."""
        widths = np.append(self.widths, np.full(n_future, width))
        return replace(self, widths=widths, n_future=n_future)

    def after(self, n_bins: int) -> "RandomWalk":
        """Return the rest of the walk, after its first bins."""
        earlier = (*self.earlier, *self.widths[:n_bins])
        return replace(self, widths=self.widths[n_bins:], earlier=earlier, is_resumed=True)

    @property
    def is_stationary(self) -> bool:
        return self.half_life < np.inf and not self.is_resumed

    @cached_property
    def resumed(self) -> "RandomWalk":
        """The walk without a long first step, which would upset a sequential filter."""
        return replace(self, is_resumed=True) if self.is_stationary else self

    @cached_property
    def _moves(self) -> Floats:
        """Return three rows, with a column for each bin.

        They are the shares of a coefficient's lead over its anchor by which it moves, and that it
        keeps; and the `steps`.
        """
        widths = np.append(self.earlier, self.widths)
        n_fitted, rate = len(widths) - self.n_future, np.log(2) / self.half_life
        falls = rate * widths * np.where(np.arange(len(widths)) < n_fitted, 1.0, self.future_pace)
        if self.order == 1:
            steps = widths * exprel(-2 * falls)
            if self.is_stationary:
                steps[0] = 1 / (2 * rate)
            return np.array([np.expm1(-falls), np.exp(-falls), steps])[:, len(self.earlier) :]
        # The prior's lag is one mean width behind it.
        unit = widths[:n_fitted].mean()
        gaps, falls = _between_middles(unit, widths), _between_middles(rate * unit, falls)
        travel = gaps * exprel(-falls)  # how far a slope of 1 carries a coefficient
        ratios = travel[1:] / travel[:-1] * np.exp(-falls[:-1])
        steps = (travel[1:] / travel[0]) ** 2 * (gaps[1:] + gaps[:-1]) / 2
        if self.is_stationary:
            steps[0] /= -np.expm1(-2 * falls[1])
        return np.array([ratios, ratios, steps])[:, len(self.earlier) :]

    @property
    def steps(self) -> Floats:
        """The variance of the step into each bin, as a multiple of Q. Mostly, the bin's width."""
        return self._moves[2]

    @property
    def reach(self) -> float:
        """The variance that a unit Q builds up over follow-up, to within a small factor."""
        n_bins, fall = len(self.widths), np.log(2) / self.half_life * self.widths.sum()
        if self.order == 1:
            return float(self.widths.sum() * exprel(-2 * fall))
        from_first_slope = (n_bins * exprel(-fall)) ** 2 / (2 * fall) if fall else 0.0
        return float(self.widths.sum() * max(1.0, n_bins**2 / (3 + fall**2) + from_first_slope))

    def transition(self, t: int) -> Floats:
        """Return the matrix that moves a state into bin t."""
        F = np.eye(self.n_states)
        if self.has_anchors:
            now, anchor = np.arange(self.n_varying), np.arange(self.n_coef, self.n_states)
            lever = self._moves[0, t]
            F[now, now], F[now, anchor] = 1 + lever, -lever
            if self.order == 2:
                F[anchor, now], F[anchor, anchor] = 1.0, 0.0
        return F

    @cached_property
    def transitions(self) -> Floats:
        """Every bin's, one for all, or none for the identity: on the state and a constant 1."""
        count = self.has_anchors * (len(self.widths) if np.ptp(self._moves[0]) else 1)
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

    def _levered(self, levers: Floats) -> Floats:
        """Return the maps from a state to its coefficients, moved away from their anchors."""
        pick, lead = np.eye(self.n_coef, self.n_states), np.zeros((self.n_coef, self.n_states))
        if self.has_anchors:
            now = np.arange(self.n_varying)
            lead[now, now], lead[now, self.n_coef + now] = 1.0, -1.0
        return pick + levers[:, None, None] * lead

    def _expected(self, state: Floats, first: int) -> Floats:
        """Return the expected coefficients from a bin on, given the state before it."""
        levers, keeps, _ = self._moves[:, first:]
        now, one_on = self._levered(np.arange(2.0)) @ state
        total = np.cumsum(levers * np.cumprod(np.append(1.0, keeps))[:-1])
        return now + total[:, None] * (one_on - now)

    def prior_path(self, a0: Floats) -> Floats:
        """Return the expected coefficients before any evidence, shape (n_bins, n_coef)."""
        return self._expected(a0, 0)

    def forecast(self, state: Floats, n_future: int, width: float) -> Floats:
        """Return the expected coefficients in bins of one width after the last."""
        return self.extended(n_future, width)._expected(state, len(self.widths))

    def ahead(self, counts: Floats, width: float) -> tuple[Floats, Floats]:
        """Describe the coefficients some counts of bins, of one width, after the last.

        Return their maps from the last state, and the multiples of Q that the steps add.
        """
        # These act on a coefficient and its lead over its anchor. All after the third are like it.
        first, second, usual = (
            (np.array([[1.0, lever], [0.0, keep]]), np.full((2, 2), step))
            for lever, keep, step in self.extended(3, width)._moves[:, -3:].T
        )
        so_far = np.tile(np.eye(2), (len(counts), 1, 1)), np.zeros((len(counts), 2, 2))
        so_far = _then(_then(so_far, first, counts >= 1), second, counts >= 2)
        left = np.maximum(counts - 2, 0)
        while left.any():  # any count takes few doublings
            so_far = _then(so_far, usual, left % 2 == 1)
            usual, left = _then(usual, usual), left // 2
        return self._levered(so_far[0][:, 0, 1]), so_far[1][:, 0, 0]


def _between_middles(before: float, amounts: Floats) -> Floats:
    """Spread the bins' amounts: from the prior's lag to the prior, and on to each bin's middle."""
    return np.r_[before, amounts[0], (amounts[1:] + amounts[:-1]) / 2]


def _then(before: _Move, after: _Move, where: Bools | None = None) -> _Move:
    """Return the effect of one move after another; outside ``where``, of the first alone."""
    (F, noise), (G, more) = before, after
    both = G @ F, G @ noise @ G.T + more
    if where is None:
        return both
    chosen = where[:, None, None]
    return np.where(chosen, both[0], F), np.where(chosen, both[1], noise)
