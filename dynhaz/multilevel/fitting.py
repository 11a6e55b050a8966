"""Maximise a multilevel likelihood: first without random effects, then with them."""

from typing import NamedTuple

import numpy as np

from dynhaz.base.progress import Progress
from dynhaz.base.separation import maximize_finite
from dynhaz.inputs.columns import find_collinear
from dynhaz.multilevel.clusters import finer_nodes
from dynhaz.multilevel.engine import Engine, pack_roots, unpack_roots
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.multilevel.scaling import first_covariance
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Sums
from dynhaz.numerics.quasinewton import (
    BFGSResult,
    Objective,
    information_by_differences,
    maximize_bfgs,
    positive_inverse,
)
from dynhaz.support.arrays import Bools, Floats

_FIRST_DEVIATION = 0.5
# A smaller standard deviation of the predictor is reported as zero.
_NEGLIGIBLE = 1e-4
# A rule will do if a finer one moves the log-likelihood, and estimates in standard errors, by less.
_RULE_ERROR = 0.1


class MultilevelFit(NamedTuple):
    """Parameters in working units. Those that are not ``free`` are zero."""

    parameters: Floats
    cov: Floats
    free: Bools
    ridge: Floats
    log_likelihood: float
    n_iter: int
    converged: bool


def fit_static(
    outcomes: Outcomes,
    names: list[str],
    is_column: Bools,
    separating: Bools,
    max_iter: int,
    tol: float,
) -> MultilevelFit:
    """Fit without random effects, setting aside collinear terms."""
    start = outcomes.start()
    n_coef = len(start) - outcomes.n_extra
    free = np.ones(len(start), dtype=bool)
    products = outcomes.column_products()
    present = np.flatnonzero(products.diagonal())  # constant columns have been set to zero
    free[:n_coef] = False
    free[present] = ~find_collinear(products[np.ix_(present, present)], [names[j] for j in present])
    embed = np.eye(len(start))[:, free]

    def evaluate(x: Floats) -> Sums:
        score, information, value = outcomes.static_sums(embed @ x)
        is_finite = np.isfinite(information).all()
        return score[free], information[np.ix_(free, free)], value if is_finite else -np.inf

    best, ridge = maximize_finite(
        evaluate,
        start[free],
        evaluate(start[free]),
        np.array(names)[free].tolist(),
        lambda: outcomes.ranges()[free],
        is_column[free],
        known=separating[free],
        tol=tol * 1e-2,
        max_steps=max_iter,
    )
    value = best.value + ridge @ best.coef**2 / 2
    cov = embed @ solve_scaled(best.information, embed.T)
    return MultilevelFit(
        embed @ best.coef, cov, free, embed @ ridge, value, max(best.n_steps, 1), best.converged
    )


def restricted(engine: Engine, held: Floats, free: Bools, ridge: Floats) -> Objective:
    """Return the penalised log-likelihood as a function of the free parameters."""

    def objective(x: Floats) -> tuple[float, Floats]:
        parameters = held.copy()
        parameters[free] = x
        value, gradient = engine(parameters)
        return value - float(ridge @ parameters**2) / 2, (gradient - ridge * parameters)[free]

    return objective


def fit_mixed(
    engine: Engine, static: MultilevelFit, max_iter: int, tol: float, progress: Progress
) -> MultilevelFit:
    """Fit with random effects, starting from the static fit."""
    dims = engine.tree.dims
    roots = pack_roots([_FIRST_DEVIATION / np.sqrt(len(dims) * d) * np.eye(d) for d in dims])
    roots *= not engine.outcomes.fits_exactly(static.parameters)
    parameters, free = (
        np.append(static.parameters, roots),
        np.append(static.free, np.ones(len(roots), dtype=bool)),
    )
    ridge = np.append(static.ridge, np.zeros(len(roots)))
    cov = first_covariance(engine, parameters, static.cov)
    return _ascend(
        engine, MultilevelFit(parameters, cov, free, ridge, 0.0, 0, False), max_iter, tol, progress
    )


def refine(
    engine: Engine, fit: MultilevelFit, max_iter: int, tol: float, progress: Progress
) -> tuple[Engine, MultilevelFit]:
    """Refit with more nodes while they matter.

    Under a large variance, a cluster without events has a posterior that is cut off on one side.
    """
    while counts := finer_nodes(engine.n_nodes, engine.tree):
        if progress.stopped or fit.n_iter >= max_iter:
            break
        finer = engine.with_nodes(counts)
        (value, gradient), (before, slope) = finer(fit.parameters), engine(fit.parameters)
        move = (gradient - slope) @ fit.cov @ (gradient - slope)
        if abs(value - before) < _RULE_ERROR and move < _RULE_ERROR**2:
            break
        engine, fit = finer, _ascend(finer, fit, max_iter, tol, progress)
    return engine, fit


def _ascend(
    engine: Engine, start: MultilevelFit, max_iter: int, tol: float, progress: Progress
) -> MultilevelFit:
    """Climb, take the curvature at the top, and finish with Newton's steps."""
    dims, n_fixed = engine.tree.dims, engine.n_fixed
    parameters, free, ridge = start.parameters.copy(), start.free, start.ridge
    objective, inverse = restricted(engine, parameters, free, ridge), start.cov[np.ix_(free, free)]
    peak = BFGSResult(parameters[free], 0.0, parameters[free], inverse, 0, False)
    n_iter = start.n_iter
    for _ in range(4):
        peak = maximize_bfgs(
            objective,
            peak.x,
            peak.inverse,
            tol=max(tol, 1e-9),
            max_steps=max_iter - n_iter,
            report=lambda value: progress.step(f"log-likelihood {value:.10g}"),
        )
        n_iter += peak.n_steps
        parameters[free] = peak.x
        engine.mode(parameters)  # raises if even the start had no likelihood
        # Centre the grids once and for all, so that differences of the gradient are smooth.
        engine.off_centre = 1e-7
        gradient = objective(peak.x)[1]
        engine.off_centre = np.inf
        information = information_by_differences(objective, peak.x, gradient)
        inverse, (values, vectors) = positive_inverse(information), np.linalg.eigh(information)
        if not peak.converged:
            if n_iter >= max_iter or progress.stopped:
                break
            # Grids that move make the likelihood jump, which can stall a search. Now they rest.
            peak = peak._replace(inverse=inverse)
        elif values[0] > -1e-3:
            break
        else:  # a variance of zero can be a saddle; step off it
            engine.off_centre = 0.1
            peak = peak._replace(x=peak.x + 0.2 * vectors[:, 0], inverse=inverse)
    if peak.converged and np.isfinite(information).all():
        peak = maximize_bfgs(objective, peak.x, inverse, tol=tol * 1e-4, max_steps=10)
        peak = peak._replace(converged=peak.gradient @ inverse @ peak.gradient <= tol)
    parameters[free] = peak.x
    cov = np.zeros((len(free), len(free)))
    cov[np.ix_(free, free)] = inverse
    value = peak.value + ridge @ parameters**2 / 2
    tidy = [
        np.where(np.linalg.norm(r, axis=1, keepdims=True) < _NEGLIGIBLE, 0.0, r)
        for r in unpack_roots(parameters[n_fixed:], dims)
    ]
    parameters[n_fixed:] = pack_roots(tidy)
    return MultilevelFit(
        parameters, cov, free, ridge, float(value), max(n_iter, 1), bool(peak.converged)
    )
