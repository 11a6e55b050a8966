"""The loop that all sequential filters share: predict, then correct."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dynhaz.followup.risksets import RiskSet, RiskSets
from dynhaz.numerics.linalg import solve, symmetric
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import BinBreakdown, Evidence, score_at
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Configurable


class Prediction(NamedTuple):
    """What is known of a bin's coefficients before its rows are seen.

    Attributes
    ----------
    mean : ndarray of shape (n_coef,)
    cov : ndarray of shape (n_coef, n_coef)
    n_states : int
        The size of the whole state, which for order 2 also holds lags.
    previous : Evidence or None
        This bin's evidence in the last pass, for a warm start.
    slack : float
        The log-posterior that a search for the mode may leave unclaimed. It is positive only
        while accelerated EM is still moving, and more passes will come.
    """

    mean: Floats
    cov: Floats
    n_states: int
    previous: Evidence | None = None
    slack: float = 0.0


class Filter(Configurable, ABC):
    """Base class of filters that take one bin at a time. A subclass writes `correct`.

    Store the constructor's arguments unchanged under their own names, as scikit-learn's
    estimators do, and they can be searched as ``filter__name``.
    """

    @abstractmethod
    def correct(self, risk_set: RiskSet, prediction: Prediction) -> Evidence:
        """Return the evidence in one bin. Bins with nobody at risk are skipped.

        Raise ``FloatingPointError`` with the cause if there is no sensible answer.
        """

    def _run(self, rows: RiskSets, walk: RandomWalk, guess: EMState) -> Evidence:
        n_bins, p = rows.n_bins, walk.n_coef
        found = Evidence(np.zeros((n_bins, p)), np.zeros((n_bins, p)), np.zeros((n_bins, p, p)))
        mean, cov = guess.initial_state or (guess.parameters.a0, guess.parameters.Q0)
        for t in range(n_bins):
            mean, cov = walk.predict(t, mean, cov, guess.parameters.Q)
            if not rows.n_at_risk[t]:
                found.point[t] = mean[:p]
                continue
            previous = guess.evidence and Evidence(*(part[t] for part in guess.evidence))
            prediction = Prediction(
                mean[:p].copy(), cov[:p, :p].copy(), len(mean), previous, guess.slack / n_bins
            )
            try:
                evidence = self.correct(rows[t], prediction)
                mean, cov = _condition(mean, cov, evidence)
            except (FloatingPointError, np.linalg.LinAlgError) as error:
                raise BinBreakdown(t, str(error)) from error
            found.point[t], found.score[t], found.information[t] = evidence
        return found


def run_on_evidence(
    walk: RandomWalk, guess: EMState, evidence: Evidence
) -> tuple[Floats, tuple[Floats, Floats]]:
    """Return each bin's coefficients given the evidence up to it: where a filter would look.

    Also return the last state's mean and covariance.
    """
    path = np.empty_like(evidence.point)
    mean, cov = guess.initial_state or (guess.parameters.a0, guess.parameters.Q0)
    for t, own in enumerate(zip(*evidence, strict=True)):
        mean, cov = _condition(*walk.predict(t, mean, cov, guess.parameters.Q), Evidence(*own))
        path[t] = mean[: walk.n_coef]
    return path, (mean, cov)


def _condition(mean: Floats, cov: Floats, evidence: Evidence) -> tuple[Floats, Floats]:
    """Return the state's mean and covariance after the evidence about its first entries."""
    p = len(evidence.point)
    system = np.eye(len(mean))
    system[:, :p] += cov[:, :p] @ evidence.information
    cov = symmetric(solve(system, cov))
    mean = mean + cov[:, :p] @ score_at(evidence, mean[:p])
    if not np.isfinite(mean.sum() + cov.sum()):
        raise FloatingPointError("the state is not finite")
    variances = cov.diagonal()
    if variances.min() < -1e-9 * variances.max():
        raise FloatingPointError("a variance is negative")
    return mean, cov
