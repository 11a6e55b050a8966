"""The unscented Kalman filter."""

import math
from functools import lru_cache

import numpy as np

from dynhaz.filters.base import Filter, Prediction
from dynhaz.filters.compiled import compiled_pass
from dynhaz.followup.risksets import RiskSet, RiskSets
from dynhaz.links import Link
from dynhaz.numerics.linalg import lower_root, solve, symmetric
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

_DEFAULT_CENTER_WEIGHT = 0.1


class UKF(Filter):
    """The unscented Kalman filter, in a Woodbury form that is linear in the risk set's size.

    Parameters
    ----------
    alpha : float, default=1.0
        The spread of the sigma points.
    beta : float, default=0.0
        Added to the centre point's weight in covariances.
    kappa : float, optional
        The secondary scaling. The default gives the centre point a weight of 0.1 in means.
    learning_rate : float, default=1.0
        The share of the mean's correction that is taken.
    variance_ridge : float, default=0.0
        Added to the variance of each outcome.
    min_variance : float, default=1e-30
        The linear predictor is clipped where an outcome's variance would fall below this.
        A value that is not far below the chance of an event in a bin biases the fit.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        beta: float = 0.0,
        kappa: float | None = None,
        learning_rate: float = 1.0,
        variance_ridge: float = 0.0,
        min_variance: float = 1e-30,
    ) -> None:
        self.alpha = alpha
        self.beta = beta
        self.kappa = kappa
        self.learning_rate = learning_rate
        self.variance_ridge = variance_ridge
        self.min_variance = min_variance

    def _check_params(self) -> None:
        check_number("alpha", self.alpha, 0, strict=True)
        check_number("beta", self.beta)
        if self.kappa is not None:
            check_number("kappa", self.kappa)
        check_number("learning_rate", self.learning_rate, 0, strict=True)
        check_number("variance_ridge", self.variance_ridge, 0)
        check_number("min_variance", self.min_variance, 0, 0.25)

    def _settings(self, n_coef: int, n_states: int, link: Link) -> Floats:
        """Return the ``settings`` of `unscented_sums`, and then the points' squared distance."""
        if self.kappa is None:
            spread = n_states / (1 - _DEFAULT_CENTER_WEIGHT)
        else:
            spread = self.alpha**2 * (n_states + self.kappa)
        if spread <= 0:
            raise ValueError(f"`kappa` must be above {-n_states}, minus the size of the state.")
        # Points that move only the lags predict what the centre does, so they join it.
        in_means = 1 - n_coef / spread
        weights = [in_means + (1 - self.alpha**2 + self.beta), 1 / (2 * spread)]
        floor = max(self.min_variance, 1e-290)
        lowest = 2 * floor / (1 + math.sqrt(1 - 4 * floor)) if link.discrete else floor
        limits = [lowest, 1 - lowest if link.discrete else np.inf, floor]
        return np.array([*weights, self.variance_ridge, *limits, spread], dtype=np.float64)

    def _run(self, rows: RiskSets, walk: RandomWalk, guess: EMState) -> Evidence:
        found = None
        if type(self).correct is UKF.correct:
            settings = self._settings(walk.n_coef, walk.n_states, rows.link)
            found = compiled_pass(rows, walk, guess, self.learning_rate, settings, unscented=True)
        return found or super()._run(rows, walk, guess)

    def correct(self, risk_set: RiskSet, prediction: Prediction) -> Evidence:
        """Return the evidence that amounts to the unscented correction."""
        p = len(prediction.mean)
        settings = self._settings(p, prediction.n_states, risk_set._rows.link)
        center_weight, side_weight, *_, spread = settings.tolist()
        offsets = np.sqrt(spread) * lower_root(prediction.cov).T
        gram, projected, n_negative = risk_set._unscented_sums(prediction.mean, offsets, settings)
        if n_negative:
            raise FloatingPointError("the sigma points give a negative variance")

        # A pair's difference is a slope of the means along its offset. Its sum, like the
        # centre, is curvature, which acts as further noise and is eliminated.
        basis = _slopes_and_curvatures(p, side_weight)
        gram, projected = basis @ gram @ basis.T, basis @ projected
        sums = np.column_stack([gram[:, :p], projected])
        weights = np.full((p + 1, 1), 2 * side_weight)
        weights[0] = center_weight
        taken = solve(np.eye(p + 1) + weights * gram[p:, p:], weights * sums[p:])
        slopes = sums[:p] - gram[:p, p:] @ taken

        # Back from offsets to coefficients. A direction with no variance has no offset.
        inverse = solve(offsets + np.diag(offsets.diagonal() == 0), np.eye(p))
        information = symmetric(inverse @ slopes[:, :p] @ inverse.T)
        return Evidence(prediction.mean, self.learning_rate * inverse @ slopes[:, p], information)


@lru_cache(maxsize=8)
def _slopes_and_curvatures(p: int, side_weight: float) -> Floats:
    """Return the map from the pairs' contrasts to half differences, the centre, and half sums.

    The last two are measured from the mean over all points, which the bends set off the centre.
    """
    half, basis = np.eye(p) / 2, np.zeros((2 * p + 1, 2 * p))
    basis[:p, :p] = basis[p + 1 :, p:] = half
    basis[p:, p:] -= side_weight
    return basis
