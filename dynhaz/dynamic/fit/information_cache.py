"""Sums over rows that are not taken again where the coefficients have hardly moved.

A mode needs only the score to be exact, and the information costs far more. So each bin's
information is kept while the linear predictors stay near where it was taken. Very near, the
quadratic approximation is exact to well within the fit's tolerance, and no row is read at all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynhaz.followup.risksets import FisherSums
from dynhaz.support.arrays import Floats, Ints

# Some row of any large table lies this many standard deviations out.
_USUAL_REACH = 5.0
# How far the predictors may move from the information while a pass may leave 1 unclaimed.
_LOOSE = 0.3


class ReusedRows:
    """Stands in for a fit's rows.

    ``near`` is the change of the linear predictors that is too small to matter.
    """

    def __init__(self, rows: Any, n_coef: int, near: float) -> None:
        self.rows, self.link, self.n_bins = rows, rows.link, rows.n_bins
        self.n_at_risk: Ints = rows.n_at_risk
        self.n_events: Ints = rows.n_events
        self.pooled, self.limits = rows.pooled, rows.limits
        self.near = self._allowed = near
        self.is_exact = True
        """Whether all information since `begin_pass` was taken near where it was asked for."""
        shape = (self.n_bins, n_coef)
        self._informed_at, self._information = np.full(shape, np.nan), np.zeros((*shape, n_coef))
        self._point, self._score = np.zeros(shape), np.zeros(shape)
        self._value, self._renewed = np.zeros(self.n_bins), np.zeros(self.n_bins, dtype=bool)

    def begin_pass(self, slack: float) -> None:
        """Let the information be the staler, the more log-posterior a pass may leave unclaimed."""
        self._allowed, self.is_exact = max(self.near, _LOOSE * np.sqrt(slack)), True
        # Information left from another pass would hold Q back, and then jolt it when renewed.
        self._renewed[:] = False

    @cached_property
    def reach(self) -> Floats:
        """The largest size of each scaled column."""
        return np.abs(self.limits()).max(axis=0)

    def distance(self, move: Floats, information: Floats) -> Floats:
        """Return how far a move takes a typical row's predictor, or one far out in a column."""
        squared = ((information @ move[..., None])[..., 0] * move).sum(axis=-1)
        events = information.trace(axis1=-2, axis2=-1) / move.shape[-1] + 1e-300
        farthest = np.abs(move * self.reach).max(axis=-1) / _USUAL_REACH
        return np.maximum(np.sqrt(np.abs(squared) / events), farthest)

    def _sums(self, bins: Any, coef: Floats, take: Any) -> tuple[Floats, Floats, Floats]:
        """Return the sums in one bin or all. ``take(information)`` reads them from the rows."""
        information = self._information[bins]
        distance = self.distance(coef - self._informed_at[bins], information).max()
        if distance <= self.near:
            move = coef - self._point[bins]
            fall = (information @ move[..., None])[..., 0]
            # The score is off by about the distance times the move, in standard errors.
            if distance**2 * (fall * move).sum(axis=-1).max() <= self.near**2 / 10:
                change = ((self._score[bins] - fall / 2) * move).sum(axis=-1)
                return self._score[bins] - fall, information.copy(), self._value[bins] + change
        if distance <= (self._allowed if self._renewed[bins].all() else self.near):
            self.is_exact &= bool(distance <= self.near)
            score, _, value = take(False)
            information = information.copy()
        else:
            score, information, value = take(True)
            self._informed_at[bins], self._information[bins] = coef, information
            self._renewed[bins] = True
        self._point[bins], self._score[bins], self._value[bins] = coef, score, value
        return score, information, value

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        if not information:
            return self.rows.sweep(path, information)
        return self._sums(slice(None), path, lambda wanted: self.rows.sweep(path, wanted))

    def __getitem__(self, index: int) -> "_ReusedBin":
        return _ReusedBin(self, index)


@dataclass(frozen=True)
class _ReusedBin:
    """Stands in for a risk set, as far as the iterated EKF needs one."""

    owner: ReusedRows
    index: int

    def fisher_sums(self, coef: Floats, variance_ridge: float) -> FisherSums:
        def take(information: bool) -> FisherSums:
            risk_set = self.owner.rows[self.index]
            return risk_set.fisher_sums(coef, variance_ridge, information=information)

        score, information, value = self.owner._sums(self.index, coef, take)
        return FisherSums(score, information, float(value))
