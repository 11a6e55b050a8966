"""The extended Kalman filter."""

from typing import NamedTuple

import numpy as np

from dynhaz.filters.base import Filter, Prediction
from dynhaz.filters.compiled import compiled_pass
from dynhaz.followup.risksets import RiskSet, RiskSets
from dynhaz.numerics.linalg import solve
from dynhaz.numerics.newton import gains_enough, shrinking_steps
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import Evidence, score_at
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

# With few steps the result depends on the start, which must then be the prediction.
_MIN_STEPS_FOR_WARM_START = 20


class _Iterate(NamedTuple):
    pull: Floats
    """inv(V) (coefficients - prediction): tracking it avoids inverting V."""
    evidence: Evidence
    log_posterior: float


class EKF(Filter):
    """The extended Kalman filter: Fisher scoring towards each bin's posterior mode.

    Parameters
    ----------
    learning_rate : float, default=1.0
        The share of each Fisher step that is taken.
    max_steps : int, default=50
        The most steps in a bin. One step is the classical filter, which can overshoot.
        With more, a step that lowers the posterior is shortened.
    tol : float, default=1e-4
        Stop when a step is shorter than this many posterior standard deviations.
    variance_ridge : float, default=0.0
        Added to the variance of each outcome.
    """

    def __init__(
        self,
        learning_rate: float = 1.0,
        max_steps: int = 50,
        tol: float = 1e-4,
        variance_ridge: float = 0.0,
    ) -> None:
        self.learning_rate = learning_rate
        self.max_steps = max_steps
        self.tol = tol
        self.variance_ridge = variance_ridge

    def _check_params(self) -> None:
        check_number("learning_rate", self.learning_rate, 0, strict=True)
        check_number("max_steps", self.max_steps, 1, whole=True)
        check_number("tol", self.tol, 0)
        check_number("variance_ridge", self.variance_ridge, 0)

    def _run(self, rows: RiskSets, walk: RandomWalk, guess: EMState) -> Evidence:
        found = None
        if self.max_steps == 1 and type(self).correct is EKF.correct:
            ridge = np.array([self.variance_ridge], dtype=np.float64)
            found = compiled_pass(rows, walk, guess, self.learning_rate, ridge, unscented=False)
        return found or super()._run(rows, walk, guess)

    def correct(self, risk_set: RiskSet, prediction: Prediction) -> Evidence:
        """Return the score and information at the last point that the steps visit."""
        mean, cov, previous = prediction.mean, prediction.cov, prediction.previous
        if self.max_steps == 1:
            sums = risk_set.fisher_sums(mean, self.variance_ridge, log_likelihood=False)
            return Evidence(mean, self.learning_rate * sums.score, sums.information)

        def visit(pull: Floats) -> _Iterate:
            shift = cov @ pull
            sums = risk_set.fisher_sums(mean + shift, self.variance_ridge)
            evidence = Evidence(mean + shift, sums.score, sums.information)
            return _Iterate(pull, evidence, sums.log_likelihood - float(pull @ shift) / 2)

        def newton(evidence: Evidence, gradient: Floats) -> tuple[Floats, float]:
            step = solve(identity + evidence.information @ cov, gradient)
            return step, float(gradient @ cov @ step)

        identity = np.eye(len(mean))
        if previous is not None and self.max_steps >= _MIN_STEPS_FOR_WARM_START:
            here = visit(newton(previous, score_at(previous, mean))[0])
        else:
            here = visit(np.zeros(len(mean)))

        for steps_left in range(self.max_steps - 1, -1, -1):
            gradient = here.evidence.score - here.pull
            step, promised = newton(here.evidence, gradient)
            size = self.learning_rate
            if not promised > max(self.tol**2, prediction.slack):
                break
            for size in shrinking_steps(self.learning_rate):
                trial = visit(here.pull + size * step)
                if gains_enough(here.log_posterior, trial.log_posterior, size * promised):
                    break
                # With a ridge, the score's root lies a little off the posterior's mode.
                if self.variance_ridge and (
                    newton(here.evidence, trial.evidence.score - trial.pull)[1]
                    < (1 - min(size, 1.0) / 2) ** 2 * promised
                ):
                    break
            else:
                size = 0.0
                break
            if steps_left:
                here = trial
        # Conditioning on this score takes the last step, at its accepted size.
        return here.evidence._replace(score=here.evidence.score - (1 - size) * gradient)
