"""Starting values and priors: the user's, or defaults that follow the scale of the data."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.dynamic.fit.problem import Problem
from dynhaz.statespace.em import EMState, initial_state_from
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.mstep import FreeParameters, maximize
from dynhaz.statespace.smoother import Posterior
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats

# These are variances of a term's contribution to the linear predictor.
_VAGUE_LEVEL = 1e4
_VAGUE_TREND = 400.0  # order 2: the change over all of follow-up at the first slope
_FIRST_DRIFT = 0.1  # the change over all of follow-up under the first Q
_WILDEST_STEP = 25.0  # a change from one bin to the next that leaves them unrelated
# The same for the UKF's sigma points. Wider ones bias its evidence, which EM answers with a
# still larger Q, so that the fit runs away.
_WIDEST_SIGMA_STEP = 1.0


class Start(NamedTuple):
    """A walk, the first guess at its parameters, and what EM may change in them."""

    walk: RandomWalk
    guess: EMState
    unknowns: FreeParameters


def maximize_evidence(start: Start, evidence: Evidence, Q: Floats, tol: float) -> Posterior:
    """Return the posterior under the likeliest parameters for some evidence, searched from Q."""
    walk, guess, unknowns = start
    begin = guess.parameters if unknowns.Q_structure == "fixed" else guess.parameters._replace(Q=Q)
    return maximize(evidence, walk, begin, unknowns, tol, np.full(walk.n_varying, np.inf))


def warm_start(start: Start, evidence: Evidence, Q: Floats, tol: float) -> Start:
    """Return a start from which a fit whose evidence is about this ends in a pass or two."""
    posterior = maximize_evidence(start, evidence, Q, tol)
    initial_state = start.guess.initial_state and initial_state_from(posterior, start.walk)
    return start._replace(guess=EMState(posterior.parameters, initial_state, evidence))


def starting_point(
    problem: Problem,
    walk: RandomWalk,
    a0: Any,
    Q: Any,
    Q0: Any,
    *,
    Q_structure: str,
    estimate_Q0: bool,
    unscented: bool,
) -> Start:
    """Return the start that the user's arguments, or else the data, suggest."""
    coordinates, m = problem.coordinates, walk.n_varying
    unit = 1 / np.diagonal(problem.second_moments)
    separating = problem.ridge > 0
    reach = walk.reach

    coef = problem.static_coef if a0 is None else coordinates.a0_from_user(a0)
    noise = np.diag(_FIRST_DRIFT * unit[:m] / reach) if Q is None else coordinates.Q_from_user(Q)
    noisy = ~separating[:m]
    if Q is None or Q_structure != "fixed":
        noise = noise * np.outer(noisy, noisy)

    # A separating column's prior stays centred on 0, or EM would carry it off to infinity.
    start = walk.at_rest @ np.where(separating, 0.0, coef)
    estimated = walk.at_rest @ ~separating
    # Only the levels are estimated. The first slopes have a proper prior, centred on 0.
    of_levels = estimated[:, None] * walk.at_rest @ np.eye(walk.n_coef, walk.n_states)
    is_free = walk.order == 2 and (Q0 is not None or estimate_Q0)
    if Q0 is None:
        trend = _trend_variance(walk, unit * np.where(separating, 1 / _VAGUE_TREND, 1.0))
        level = _VAGUE_LEVEL * (unit + np.diagonal(problem.static_cov))
        level[separating] = 1 / problem.ridge[separating]
        prior = walk.at_rest @ np.diag(level) @ walk.at_rest.T
        if not walk.is_stationary:
            prior += _VAGUE_TREND * trend
        working = walk.at_rest @ problem.static_cov @ walk.at_rest.T + _FIRST_DRIFT * trend
        initial_state = (walk.at_rest @ coef, working)
    else:
        prior, initial_state = coordinates.Q0_from_user(Q0, walk), None

    ceiling = _WILDEST_STEP
    if unscented and Q is None:
        ceiling = _WIDEST_SIGMA_STEP / walk.n_states / walk.order**2
    step = walk.resumed.steps.max() if unscented and walk.order == 2 else walk.steps.min()
    unknowns = FreeParameters(
        a0_projector=np.diag(estimated) if is_free else of_levels,
        Q_structure=Q_structure,
        noisy=noisy,
        Q_resolution=1 / (np.diagonal(problem.static_information)[:m] * reach),
        Q_typical=unit[:m] / reach,
        Q_ceiling=ceiling * unit[:m] / step,
        estimate_Q0=estimate_Q0,
    )
    return Start(walk, EMState(Parameters(start, prior, noise), initial_state), unknowns)


def _trend_variance(walk: RandomWalk, unit: Floats) -> Floats:
    """Return the covariance of a state whose slopes move each term by one unit in follow-up."""
    lags = unit[: walk.n_states - walk.n_coef] / len(walk.widths) ** 2
    return np.diag(np.r_[np.zeros(walk.n_coef), lags * (walk.order == 2)])
