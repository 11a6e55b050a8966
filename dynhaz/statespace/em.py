"""The EM loop: filter, smooth, update the parameters. It never sees a row."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.numerics.linalg import standard_deviations
from dynhaz.statespace.evidence import BinBreakdown, Evidence
from dynhaz.statespace.mstep import FreeParameters, em_step, first_order_gain, maximize
from dynhaz.statespace.smoother import Posterior, smooth
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats

MOST_SLACK = 1.0
_MAX_RETREATS = 4
# The likelihood is highest at Q0 = 0, which plain EM approaches ever more slowly.
_VANISHING_Q0 = 1e-8


class EMState(NamedTuple):
    """Where a filter pass starts."""

    parameters: Parameters
    initial_state: tuple[Floats, Floats] | None
    """A mean and covariance that a sequential filter uses in place of a vague prior.

    Evidence is only as good as the point where it is taken, and under a vague prior the
    first bins' points are wild. The smoother still uses the vague prior.
    """
    evidence: Evidence | None = None
    """The last pass's evidence, for a warm start."""
    slack: float = 0.0
    """The log-posterior that a search for a mode may leave unclaimed, as more passes will come."""


class Iteration(NamedTuple):
    """The fit after one more filter pass."""

    evidence: Evidence
    posterior: Posterior
    parameters: Parameters
    """After the M-step."""
    gain: float
    """What the M-step added to the log-likelihood."""
    converged: bool


def iterate_em(
    run_filter: Callable[[EMState], Evidence],
    check_path: Callable[[Floats], None],
    walk: RandomWalk,
    guess: EMState,
    unknowns: FreeParameters,
    *,
    accelerate: bool,
    tol: float,
) -> Iterator[Iteration]:
    """Yield iterations for as long as they are asked for.

    One has converged when it gains less than ``tol`` in log-likelihood, and neither Q (on a
    log scale) nor the path (in standard errors) moves by more than its square root.
    """

    def e_step(guess: EMState) -> tuple[Evidence, Posterior]:
        evidence = run_filter(guess)
        posterior = smooth(evidence, walk, guess.parameters)
        check_path(posterior.mean[1:, : walk.n_coef])
        return evidence, posterior

    evidence, posterior = e_step(guess)
    last_path, last_move, damping = None, None, 1.0
    radius = np.full(walk.n_varying, np.inf)
    while True:
        if accelerate:
            start = guess.parameters
            if unknowns.estimate_Q0 and last_path is None:
                start = start._replace(Q0=_VANISHING_Q0 * posterior.cov[0])
            updated = maximize(evidence, walk, start, unknowns, tol, radius)
            parameters, gain = updated.parameters, updated.log_likelihood - posterior.log_likelihood
        else:
            updated, parameters = posterior, em_step(posterior, walk, unknowns)
            gain = first_order_gain(posterior, parameters)
        Q_move = unknowns.Q_level(parameters.Q) - unknowns.Q_level(guess.parameters.Q)
        converged = (
            last_path is not None
            and abs(gain) < tol
            and np.abs(Q_move).max(initial=0) < np.sqrt(tol)
            and np.abs(_in_errors(last_path, updated)).max() < damping * np.sqrt(tol)
        )
        reported = updated if accelerate and converged else posterior
        yield Iteration(evidence, reported, parameters, gain, bool(converged))

        last_path = updated.mean
        initial_state = None if guess.initial_state is None else initial_state_from(updated, walk)
        slack = min(abs(gain), MOST_SLACK) if accelerate else 0.0
        target = EMState(parameters, initial_state, evidence, slack)
        if not accelerate:
            guess = target
            evidence, posterior = e_step(guess)
            continue
        began = guess.parameters.a0 if guess.initial_state is None else guess.initial_state[0]
        move = np.r_[
            Q_move,
            _in_errors(began, updated)[int(walk.is_stationary and guess.initial_state is not None)],
        ]
        if last_move is not None:
            damping = _aitken(damping, last_move, move)
            radius = _trust_radius(radius, last_move[: walk.n_varying], Q_move, np.sqrt(tol))
        last_move = move
        for retreat in range(_MAX_RETREATS + 1):
            try:
                trial = _part_way(guess, target, damping, unknowns)
                evidence, posterior = e_step(trial)
                break
            except BinBreakdown:
                if retreat == _MAX_RETREATS:
                    raise
                damping /= 3
        guess = trial


def initial_state_from(posterior: Posterior, walk: RandomWalk) -> tuple[Floats, Floats]:
    """Return the state from which a sequential filter takes the steps of ``walk.resumed``."""
    return posterior.mean[int(walk.is_stationary)], posterior.cov[int(walk.is_stationary)]


def _in_errors(other: Floats, posterior: Posterior) -> Floats:
    """Return the distance from ``other`` to the posterior mean, in standard errors."""
    # The floor stands for the rounding in states that the prior pins down.
    return (posterior.mean - other) / (standard_deviations(posterior.cov) + 1e-4)


def _aitken(damping: float, last_move: Floats, move: Floats) -> float:
    """Return the share of a move to make: less than all when successive moves oscillate."""
    change = move - last_move
    if not change.any():
        return damping
    return float(np.clip(-damping * (last_move @ change) / (change @ change), 0.2, 1.0))


def _trust_radius(radius: Floats, last_move: Floats, move: Floats, noise: float) -> Floats:
    """Close in on a variance that swings to and fro, as one with a flat likelihood can."""
    swing = np.maximum(np.abs(last_move), np.abs(move))
    # A move that the radius stopped is exactly half the last, and rounding must not judge it.
    swings_back = (last_move * move < 0) & (np.abs(move) > 0.499 * np.abs(last_move))
    swings_back &= swing > noise
    return np.where(swings_back, np.minimum(swing, radius) / 2, radius * 1.2)


def _part_way(start: EMState, end: EMState, share: float, unknowns: FreeParameters) -> EMState:
    if share == 1.0:
        return end

    def mix(old: Floats, new: Floats) -> Floats:
        return old + share * (new - old)

    old, new = start.parameters, end.parameters
    Q = mix(old.Q, new.Q)
    if unknowns.Q_structure == "diagonal":
        level = mix(unknowns.Q_level(old.Q), unknowns.Q_level(new.Q))
        Q = np.diag(unknowns.Q_resolution * np.expm1(level))
    initial_state = None
    if start.initial_state is not None and end.initial_state is not None:
        initial_state = (
            mix(start.initial_state[0], end.initial_state[0]),
            mix(start.initial_state[1], end.initial_state[1]),
        )
    return end._replace(
        parameters=Parameters(mix(old.a0, new.a0), new.Q0, Q), initial_state=initial_state
    )
