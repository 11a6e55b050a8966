"""Run EM on a prepared problem: notice a breakdown, and recover from it where allowed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from dynhaz.dynamic.fit.design_effects import noise_for
from dynhaz.dynamic.fit.information_cache import ReusedRows
from dynhaz.dynamic.fit.problem import Problem
from dynhaz.dynamic.fit.subsampled_start import subsampled_guess
from dynhaz.exceptions import BreakdownError, InferenceWarning
from dynhaz.filters import EKF, UKF, Filter, Laplace
from dynhaz.statespace.em import MOST_SLACK, EMState, Iteration, initial_state_from, iterate_em
from dynhaz.statespace.evidence import BinBreakdown, Evidence, value_at
from dynhaz.statespace.mstep import FreeParameters
from dynhaz.statespace.sandwich import with_noise
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

# A typical row's linear predictor this far from the static fit's is no hazard model.
_ABSURD_DISTANCE = 30.0
# Nor is a fit whose log-likelihood is this much per event below the static fit's.
_ABSURD_LOSS = 3.0
# An accelerated fit that has gone this long without a new smallest gain is going in circles.
_PATIENCE = 15
# A bin's rows times about the square of its columns, from which its sums are worth keeping.
_WORTH_REUSING = 5e6
# A filter with fewer steps may stop short of the mode, so its result depends on the information.
_SEARCHING_STEPS = 20

SequentialPass = Callable[[Filter, RandomWalk, EMState], Evidence]


class Result(NamedTuple):
    """A finished fit."""

    last: Iteration
    n_iter: int
    log_likelihood: float
    """The Laplace approximation, at the smoothed path, to the marginal log-likelihood."""
    path_log_likelihood: float
    filter: Filter | Laplace
    interrupted: bool = False
    noise: Floats | None = None
    """What the design effects added to each bin's evidence."""


@dataclass(frozen=True)
class Fitter:
    """Everything that stays the same between attempts at one fit."""

    problem: Problem
    walk: RandomWalk
    edges: Floats
    unknowns: FreeParameters
    accelerate: bool
    max_iter: int
    tol: float
    report: Callable[[Filter | Laplace, int, Iteration], bool]
    """Told of each iteration; returns true to stop the fit there."""
    sequential_pass: SequentialPass | None = None
    """Stands in for a sequential filter's pass, where not all bins have rows."""
    design_effects: Floats | None = None
    """By how much dependence within clusters raises the variance of each coefficient's changes."""

    def fit(self, filter: Filter | Laplace, guess: EMState, *, may_recover: bool) -> Result:
        """Return the fit, or raise a BreakdownError."""
        try:
            # Overflow shows up in the checks, which name the bin.
            with np.errstate(all="ignore"):
                if may_recover and self.accelerate and type(filter) in (EKF, UKF):
                    return self._recovering(filter, guess)
                return self._attempt(filter, guess)
        except BinBreakdown as error:
            raise BreakdownError(
                f"The fit broke down in {self._place(error)}. {_remedy(filter, may_recover)}"
            ) from None

    def _place(self, error: BinBreakdown) -> str:
        low, high = self.edges[error.index : error.index + 2]
        return f"bin {error.index + 1} of {len(self.edges) - 1}, ({low:g}, {high:g}]: {error.cause}"

    def _recovering(self, filter: Filter | Laplace, guess: EMState) -> Result:
        """Try the filter; then from the Laplace fit; and last, settle for that fit."""
        fallback = None
        while True:
            try:
                result = self._attempt(filter, guess, give_up=True)
                if self._is_sound(result, fallback):
                    return result
                trouble = "did not settle on a good fit"
            except BinBreakdown as error:
                trouble = f"broke down in {self._place(error)}"
            if fallback is not None:
                warn(
                    f"{filter!r} {trouble}, so this is the fit of filter='laplace'. "
                    "Columns with long tails are the usual cause; a log transform helps.",
                    InferenceWarning,
                )
                return fallback
            fallback = self._attempt(Laplace(), guess)
            if fallback.interrupted:
                return fallback
            initial_state = initial_state_from(fallback.last.posterior, self.walk)
            guess = EMState(fallback.last.parameters, initial_state, fallback.last.evidence)

    def _is_sound(self, result: Result, fallback: Result | None) -> bool:
        if result.interrupted or (result.n_iter == self.max_iter <= _PATIENCE):
            return True
        # The static fit is one of the paths on offer, so a sound fit cannot be much worse.
        slack = self.walk.n_coef + 0.01 * self.problem.total_events
        good = result.path_log_likelihood > self.problem.static_log_likelihood - slack
        return good and (result.last.converged or not self.tol)

    def _attempt(
        self, filter: Filter | Laplace, guess: EMState, *, give_up: bool = False
    ) -> Result:
        rows, walk, reused = self.problem.rows, self.walk, self._reused_rows(filter)
        if self.accelerate and self.max_iter > 2 and self.unknowns.Q_structure != "fixed":
            if reused and isinstance(filter, EKF) and guess.evidence is None:
                guess = subsampled_guess(reused, walk, guess, self.unknowns)
            if guess.evidence is None:
                guess = guess._replace(slack=MOST_SLACK)  # Q is about to move the modes anyway

        def run_filter(guess: EMState) -> Evidence:
            if reused:
                reused.begin_pass(guess.slack)
            if isinstance(filter, Laplace):
                return filter._run(reused or rows, walk, guess)
            steps = walk if guess.initial_state is None else walk.resumed
            if self.sequential_pass:
                return self.sequential_pass(filter, steps, guess)
            return filter._run(cast(Any, reused or rows), steps, guess)

        noise = None

        def gather(guess: EMState) -> Evidence:
            nonlocal noise
            evidence = run_filter(guess)
            if self.design_effects is None or not np.isfinite(evidence.information).all():
                return evidence
            # Noise that was kept from a rougher path would favour the bins with many events.
            intercept = self.problem.coordinates.intercept
            noise = noise_for(self.design_effects, evidence.information, intercept)
            return with_noise(evidence, noise)

        iterations = iterate_em(
            gather,
            self._check_path,
            walk,
            guess,
            self.unknowns,
            accelerate=self.accelerate,
            tol=self.tol,
        )
        smallest_gain, smallest_at = np.inf, 0
        for n_iter, last in enumerate(iterations, start=1):
            if reused and not reused.is_exact:
                last = last._replace(converged=False)
            interrupted = self.report(filter, n_iter, last)
            if abs(last.gain) < smallest_gain / 2:
                smallest_gain, smallest_at = abs(last.gain), n_iter
            circling = give_up and self.tol and n_iter - smallest_at >= _PATIENCE
            if last.converged or interrupted or circling or n_iter == self.max_iter:
                break

        path = last.posterior.mean[1:, : walk.n_coef]
        total = float(rows.sweep(path, information=False)[2].sum())
        floor = self.problem.static_log_likelihood - _ABSURD_LOSS * self.problem.total_events - 50
        if not total > floor:
            worst = int(self._loss_by_bin(path).argmax())
            raise BinBreakdown(worst, "it fits far worse than constant coefficients")
        # Put the rows' own likelihood of the path in place of the evidence's.
        marginal = last.posterior.log_likelihood + total - value_at(last.evidence, path).sum()
        return Result(last, n_iter, float(marginal), total, filter, interrupted, noise)

    def _reused_rows(self, filter: Filter | Laplace) -> ReusedRows | None:
        """Return rows that spare a search for modes some sums, if those cost enough to care."""
        rows, p = self.problem.rows, self.walk.n_coef
        is_cheap = rows.n_at_risk.mean() * (p + 10) ** 2 < _WORTH_REUSING
        if is_cheap or not self.accelerate or self.sequential_pass or not finds_modes(filter):
            return None
        return ReusedRows(rows, p, near=min(np.sqrt(self.tol) / 3, 10 * cast(EKF, filter).tol))

    def _check_path(self, path: Floats) -> None:
        shift = path - self.problem.static_coef
        distance = np.sqrt(np.abs(((shift @ self.problem.second_moments) * shift).sum(axis=1)))
        # Where there are no events, a falling hazard may rightly fall very far.
        absurd = ~np.isfinite(distance) | (distance > _ABSURD_DISTANCE) & (
            self.problem.rows.n_events > 0
        )
        if absurd.any() and np.isfinite(distance).all():
            # Nor is a path absurd where it fits: a column may all but fix the time of the event.
            absurd &= ~(self._loss_by_bin(path) <= 0)
        if absurd.any():
            index = int(absurd.argmax())
            raise BinBreakdown(
                index, f"the linear predictors are off by about {distance[index]:.3g}"
            )

    def _loss_by_bin(self, path: Floats) -> Floats:
        """Return how much worse each bin's log-likelihood is than under constant coefficients."""
        return self.problem.static_by_bin - self.problem.rows.sweep(path, information=False)[2]


def finds_modes(filter: Any) -> bool:
    """Say if a filter's evidence is the exact score and information at a posterior mode."""
    is_exact = type(filter) is Laplace or (type(filter) is EKF and not filter.variance_ridge)
    return is_exact and filter.max_steps >= _SEARCHING_STEPS


def _remedy(filter: Filter | Laplace, has_default_priors: bool) -> str:
    options = (
        [] if has_default_priors else ["leave a0, Q and Q0 at their defaults, or lower Q and Q0"]
    )
    if isinstance(filter, EKF) and filter.max_steps == 1:
        options.append("allow more steps, or a lower learning_rate, in EKF")
    if not isinstance(filter, Laplace):
        options.append("use filter='laplace'")
    options += ["use fewer bins", "transform columns with long tails"]
    return f"To avoid this, {'; '.join(options[:-1])}; or {options[-1]}."
