"""The Laplace approximation: all bins' evidence at the joint posterior mode."""

from typing import NamedTuple

import numpy as np

from dynhaz.followup.risksets import Rows
from dynhaz.numerics.newton import gains_enough, shrinking_steps
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import BinBreakdown, Evidence, score_at
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Configurable, check_number


class _PathIterate(NamedTuple):
    pull: Floats
    """Minus the gradient of the log prior: tracking it avoids inverting the prior."""
    evidence: Evidence
    log_posterior: float


class Laplace(Configurable):
    """Fisher scoring on the whole path, with a line search, to the joint posterior mode.

    A sequential filter linearises a bin knowing only the bins before it. This one uses the
    smoothed path, which makes it the most accurate and the most robust of the filters.

    Parameters
    ----------
    max_steps : int, default=50
        The most steps in one E-step. Each takes a sweep over the rows.
    tol : float, default=1e-4
        Stop when a step is shorter than this many posterior standard deviations.
    """

    def __init__(self, max_steps: int = 50, tol: float = 1e-4) -> None:
        self.max_steps = max_steps
        self.tol = tol

    def _check_params(self) -> None:
        check_number("max_steps", self.max_steps, 1, whole=True)
        check_number("tol", self.tol, 0)

    def _run(self, rows: Rows, walk: RandomWalk, guess: EMState) -> Evidence:
        prior_path = walk.prior_path(guess.parameters.a0)

        def visit(path: Floats, pull: Floats) -> _PathIterate:
            score, information, log_likelihood = rows.sweep(path)
            log_prior = -np.sum(pull * (path - prior_path)) / 2
            return _PathIterate(
                pull, Evidence(path, score, information), log_likelihood.sum() + log_prior
            )

        def mode(evidence: Evidence) -> tuple[Floats, Floats]:
            path = smooth(evidence, walk, guess.parameters).mean[1:, : walk.n_coef]
            return path, score_at(evidence, path)

        if guess.evidence is None:
            here = visit(prior_path, np.zeros_like(prior_path))
        else:
            here = visit(*mode(guess.evidence))

        for _ in range(self.max_steps):
            finite = np.isfinite(here.evidence.information).all(axis=(1, 2))
            if not finite.all():
                raise BinBreakdown(int(finite.argmin()), "the information is not finite")
            path, pull = mode(here.evidence)
            step = path - here.evidence.point
            promised = np.sum(step * (here.evidence.score - here.pull))
            if not promised > max(self.tol**2, guess.slack):
                break
            for size in shrinking_steps():
                trial = visit(
                    here.evidence.point + size * step, here.pull + size * (pull - here.pull)
                )
                if gains_enough(here.log_posterior, trial.log_posterior, size * promised):
                    here = trial
                    break
            else:
                break
        return here.evidence
