"""Maximise a multilevel likelihood: first without random effects, then with them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dynhaz.base.separation import maximize_finite
from dynhaz.inputs.columns import find_collinear
from dynhaz.multilevel.engine import Engine, pack_roots, unpack_roots
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Sums
from dynhaz.numerics.quasinewton import (
    Objective,
    Peak,
    climb,
    information_by_differences,
    positive_inverse,
)
from dynhaz.support.arrays import Bools, Floats

_FIRST_DEVIATION = 0.5
# A smaller standard deviation of the predictor is reported as zero.
_NEGLIGIBLE = 1e-4


class Fit(NamedTuple):
    """Parameters in working units. Those that are not ``free`` are zero."""

    parameters: Floats
    cov: Floats
    free: Bools
    ridge: Floats
    log_likelihood: float
    n_iter: int
    converged: bool


def fit_static(
    outcomes: Outcomes, names: list[str], is_column: Bools, max_iter: int, tol: float
) -> Fit:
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
        tol=tol * 1e-2,
        max_steps=max_iter,
    )
    value = best.value + ridge @ best.coef**2 / 2
    cov = embed @ solve_scaled(best.information, embed.T)
    return Fit(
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
    engine: Engine, static: Fit, max_iter: int, tol: float, report: Callable[[float], bool]
) -> Fit:
    """Climb from the static fit, take the curvature at the top, and finish with Newton's steps."""
    dims, n_fixed = engine.tree.dims, engine.n_fixed
    roots = pack_roots([_FIRST_DEVIATION / np.sqrt(len(dims) * d) * np.eye(d) for d in dims])
    roots *= not engine.outcomes.fits_exactly(static.parameters)
    parameters, free = (
        np.append(static.parameters, roots),
        np.append(static.free, np.ones(len(roots), dtype=bool)),
    )
    ridge = np.append(static.ridge, np.zeros(len(roots)))
    objective = restricted(engine, parameters, free, ridge)

    n_clusters = pack_roots(
        [
            np.full((d, d), len(parents))
            for d, parents in zip(dims, engine.tree.parents, strict=False)
        ]
    )
    inverse = block_diag(static.cov, np.diag(0.5 / n_clusters))[np.ix_(free, free)]
    peak = Peak(parameters[free], 0.0, parameters[free], inverse, 0, False)
    n_iter = 0
    for _ in range(4):
        peak = climb(
            objective,
            peak.x,
            peak.inverse,
            tol=max(tol, 1e-9),
            max_steps=max_iter - n_iter,
            report=report,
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
        if values[0] > -1e-3 or not peak.converged:
            break
        # A variance of zero can be a saddle; step off it.
        engine.off_centre = 0.1
        peak = peak._replace(x=peak.x + 0.2 * vectors[:, 0], inverse=inverse)
    if peak.converged and np.isfinite(information).all():
        peak = climb(objective, peak.x, inverse, tol=tol * 1e-4, max_steps=10)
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
    return Fit(parameters, cov, free, ridge, float(value), max(n_iter, 1), bool(peak.converged))
