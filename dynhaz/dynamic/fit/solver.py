"""From binned rows to a DynamicHazard's fitted attributes."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from dynhaz import filters
from dynhaz.base.progress import Progress
from dynhaz.dynamic.fit.axis import Axis
from dynhaz.dynamic.fit.binned import Binned
from dynhaz.dynamic.fit.cluster_scores import Meat, ScoreRequest
from dynhaz.dynamic.fit.cost import warn_if_slow
from dynhaz.dynamic.fit.design_effects import (
    choose_periods,
    clear_effects,
    design_effects,
)
from dynhaz.dynamic.fit.em_driver import Fitter, Result, SequentialPass
from dynhaz.dynamic.fit.fit_warnings import review_fit
from dynhaz.dynamic.fit.half_life import checked_against, likeliest_half_life
from dynhaz.dynamic.fit.loose_baseline import drift_share, with_loose_baseline
from dynhaz.dynamic.fit.priors import Start, starting_point, warm_start
from dynhaz.dynamic.fit.problem import Problem, prepare
from dynhaz.dynamic.results.constant_effects import overall_effects, with_overall_effects
from dynhaz.dynamic.results.model import Coefficients
from dynhaz.dynamic.results.paths import Paths
from dynhaz.dynamic.results.robust import with_sandwich
from dynhaz.exceptions import ConvergenceWarning, DataWarning, PerformanceWarning
from dynhaz.filters import UKF, Filter, Laplace
from dynhaz.followup.binning import Bins
from dynhaz.followup.turnover import MAX_REFITS, may_cut
from dynhaz.inputs.terms import coded_names
from dynhaz.kernels.threads import available_threads
from dynhaz.links import Link
from dynhaz.numerics.blas import serial_algebra
from dynhaz.statespace.em import Iteration
from dynhaz.statespace.uncertainty import plausible_Qs
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import suppress_warnings, warn

if TYPE_CHECKING:
    from dynhaz.dynamic.estimator import DynamicHazard

_FEWEST_FOR_BLAS_THREADS = 400
# A new half-life moves the evidence a little, and that the half-life less still.
_HALF_LIFE_ROUNDS = 2


def algebra_for(n_coef: int) -> AbstractContextManager[None]:
    return serial_algebra() if n_coef < _FEWEST_FOR_BLAS_THREADS else nullcontext()


def solve(
    model: "DynamicHazard",
    binned: Binned,
    bins: Bins,
    rebin: Callable[[Bins], Binned],
    link: Link,
    varying: Bools,
    separating: Bools,
    progress: Progress,
) -> None:
    """Fit the paths, in narrower bins if they need them, and set the model's attributes."""
    binned.usage.check(bins, discrete=link.discrete)
    fit = partial(_fit_in_bins, model, link, varying, separating, progress)
    solver, paths, result = fit(binned, bins)
    # A baseline that is held still gains nothing from narrower bins.
    for _ in range(MAX_REFITS * varying[0]):
        if result.interrupted or not may_cut(model.bins, bins, discrete=link.discrete):
            break
        if (
            finer := binned.finer_bins(bins, paths.coordinates, overall_effects(paths).coef)
        ) is None:
            break
        del solver, binned
        with suppress_warnings(DataWarning, PerformanceWarning):  # the first fit has given them
            bins, binned = finer, rebin(finer)
            solver, paths, result = fit(binned, bins)
    solver.finish(paths, result)


def _fit_in_bins(
    model: "DynamicHazard",
    link: Link,
    varying: Bools,
    separating: Bools,
    progress: Progress,
    binned: Binned,
    bins: Bins,
) -> tuple["Solver", Paths, Result]:
    axis = Axis.of(bins, binned.usage, link, baseline_moves=varying[0])
    model._subjects_at_risk = binned.subjects_at_risk
    problem = prepare(
        binned.moments,
        binned.usage,
        lambda by: binned.pack(by, axis.offsets),
        coded_names(model),
        varying,
        link,
        standardize=model.standardize,
        separating=separating,
    )
    solver = Solver(model, problem, axis, progress)
    start = solver.start_with(solver.half_life(np.inf))
    n_passes = None if model.accelerate else model.max_iter
    warn_if_slow(
        start.walk, binned.n_at_risk, model.Q_structure, n_passes, unscented=solver.unscented
    )
    start, result = solver.run(start)
    if model._robust is None:
        return solver, with_overall_effects(solver.paths(start, result), problem), result
    if not result.interrupted and (noisier := solver.with_design_effects(result, binned.meat)):
        solver = noisier
        start, result = solver.run(solver.start_with(solver.half_life(np.inf)))
    paths = with_sandwich(solver.paths(start, result), problem, result.noise, binned.meat)
    return solver, with_overall_effects(paths, problem, binned.meat), result


@dataclass(frozen=True)
class Solver:
    """The steps that a fit and an update share."""

    model: "DynamicHazard"
    problem: Problem
    axis: Axis
    progress: Progress
    sequential_pass: SequentialPass | None = None
    design_effects: Floats | None = None
    """Those of each coefficient's changes, in a robust fit."""

    @property
    def unscented(self) -> bool:
        return isinstance(filters.as_filter(self.model.filter), UKF)

    def half_life(self, if_estimated: float) -> float:
        """Return the half-life to begin with."""
        if isinstance(self.model.half_life, str):
            return if_estimated
        if self.model.half_life is None:
            return np.inf
        return checked_against(float(self.model.half_life), self.axis.clock)

    def start_with(self, half_life: float) -> Start:
        model = self.model
        start = starting_point(
            self.problem,
            self.axis.walk(self.problem.coordinates, int(model.order), half_life),
            None if self.sequential_pass else model.a0,  # an update knows a better start
            model.Q,
            model.Q0,
            Q_structure=model.Q_structure,
            estimate_Q0=model.estimate_Q0,
            unscented=self.unscented,
        )
        if self.design_effects is None:
            return start
        resolution = start.unknowns.Q_resolution * self.design_effects[: start.walk.n_varying]
        return start._replace(unknowns=replace(start.unknowns, Q_resolution=resolution))

    def with_design_effects(self, result: Result, meat: Meat) -> "Solver | None":
        """Return a solver that allows for the dependence that a first fit shows, if any."""
        by, information = self.problem.coordinates, result.last.evidence.information
        if not by.n_varying:
            return None
        periods = choose_periods(information, by.intercept)
        path = result.last.posterior.mean[1:, : len(by.terms)]
        path = path + np.outer(self.axis.offsets, by.terms == 0)
        products = meat(ScoreRequest(by, path, periods))
        effects = clear_effects(design_effects(information, periods, products, by.intercept))
        return None if (effects == 1).all() else replace(self, design_effects=effects)

    def run(self, start: Start) -> tuple[Start, Result]:
        """Run EM; and if the half-life is estimated, again with the likeliest."""
        rows = self.problem.rows
        self.model.n_at_risk_, self.model.n_events_ = rows.n_at_risk, rows.n_events
        result = self._run_once(start)
        for _ in range(_HALF_LIFE_ROUNDS * isinstance(self.model.half_life, str)):
            if result.interrupted:
                break
            evidence, Q = result.last.evidence, result.last.parameters.Q
            half_life, Q = likeliest_half_life(
                self.start_with, start, evidence, Q, self.progress.say
            )
            if half_life == start.walk.half_life:
                break
            start = warm_start(self.start_with(half_life), evidence, Q, self.model.tol)
            result = self._run_once(start)
        if self._may_loosen(start) and not result.interrupted:
            last, intercept = result.last, self.problem.coordinates.intercept
            if loose := with_loose_baseline(start, last.evidence, last.posterior, intercept):
                start = warm_start(loose[0], last.evidence, loose[1], self.model.tol)
                result = self._run_once(start)
        return start, result

    @property
    def _has_default_priors(self) -> bool:
        return self.model.a0 is None and self.model.Q is None and self.model.Q0 is None

    def _may_loosen(self, start: Start) -> bool:
        """Say if the baseline is a plain random walk, of which the user has set nothing."""
        is_plain = self.model.Q_structure == "diagonal" and not start.walk.has_anchors
        moves = self.problem.coordinates.varying[0]
        return is_plain and moves and self.axis.automatic and self._has_default_priors

    def _run_once(self, start: Start) -> Result:
        model, (walk, guess, unknowns) = self.model, start

        def report(filter: Filter | Laplace, n_iter: int, last: Iteration) -> bool:
            return self.progress.step(
                f"{type(filter).__name__} pass {n_iter}: log-likelihood gain {last.gain:.3g}",
                lambda: _attributes(
                    Paths.of(self.problem, self.axis, walk, last, None), last, n_iter, filter
                ),
            )

        limits = model.accelerate, model.max_iter, model.tol
        hooks = report, self.sequential_pass, self.design_effects
        fitter = Fitter(self.problem, walk, self.axis.edges, unknowns, *limits, *hooks)
        return fitter.fit(
            filters.as_filter(model.filter), guess, may_recover=self._has_default_priors
        )

    def paths(self, start: Start, result: Result) -> Paths:
        """Return the fitted paths, with errors that allow for the uncertainty of Q."""
        model, (walk, _, unknowns), last = self.model, start, result.last
        Qs, n_threads = None, model.n_threads or available_threads()
        if model.Q0 is None and model.Q_structure != "fixed" and unknowns.noisy.any():
            # Effects are often constant, but a baseline seldom is.
            is_effect = self.problem.coordinates.terms[: walk.n_varying] > 0
            shrunk = is_effect & (model.Q_prior == "half-cauchy")
            parameters = last.posterior.parameters
            Qs = plausible_Qs(last.evidence, walk, parameters, unknowns, shrunk, n_threads)
        paths = Paths.of(self.problem, self.axis, walk, last, Qs, n_threads)
        if not np.any(unknowns.Q_floor):
            return paths
        share = drift_share(last.evidence, walk, last.posterior, paths.coordinates.intercept)
        return replace(paths, drift_share=share)

    def finish(self, paths: Paths, result: Result) -> None:
        """Set the model's attributes, and warn of what would mislead."""
        model = self.model
        model.__dict__.update(_attributes(paths, result.last, result.n_iter, result.filter))
        model.log_likelihood_ = result.log_likelihood
        review_fit(self.problem, paths, model.weights)
        if not model.converged_ and not result.interrupted:
            warn(
                f"EM did not converge in {model.n_iter_} iterations; the last gained "
                f"{result.last.gain:.2g} in log-likelihood. Raise `max_iter` or `tol`, or use "
                + ("filter='laplace'." if model.accelerate else "accelerate=True."),
                ConvergenceWarning,
            )


def _attributes(
    paths: Paths, last: Iteration, n_iter: int, filter: Filter | Laplace
) -> dict[str, Any]:
    """Return the fitted attributes, in the units of X."""
    coordinates, p = paths.coordinates, paths.walk.n_coef
    cov, to_user = paths.cov[1:, :p, :p], coordinates.to_user
    coefficients = Coefficients.of(paths, paths.coef, cov)
    return {
        "_fields": paths.as_fields(),
        "bin_edges_": paths.edges.copy(),
        "times_": paths.edges[1:].copy(),
        **{f"{name}_": value for name, value in coefficients._asdict().items()},
        "coef_cov_": to_user[1:] @ cov @ to_user[1:].T,
        "a0_": to_user @ last.parameters.a0[:p],
        "Q_": coordinates.Q_to_user(last.parameters.Q),
        "Q0_": coordinates.Q0_to_user(last.parameters.Q0, paths.walk),
        "n_iter_": n_iter,
        "converged_": last.converged,
        "filter_": clone(filter),
    }
