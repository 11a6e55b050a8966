"""Maximise the partial likelihood, setting aside what it cannot estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.separation import maximize_finite, with_ridge
from dynhaz.cox.cohort import Cohort
from dynhaz.cox.likelihood import PartialLikelihood
from dynhaz.inputs.columns import find_collinear, warn_constant
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Bools, Floats


class StaticFit(NamedTuple):
    """Coefficients in the units of X, with zeros for the columns that were set aside."""

    coef: Floats
    cov: Floats
    usable: Bools
    ridge: Floats
    """The precision of each coefficient's prior."""
    null_log_likelihood: float
    n_iter: int
    converged: bool


def fit_static(
    cohort: Cohort,
    names: list[str],
    ties: str,
    alpha: float,
    *,
    separating: Bools,
    max_iter: int,
    tol: float,
    report: Callable[[int, float], bool] | None = None,
    likelihood: Callable[[Floats], Any] | None = None,
) -> StaticFit:
    """Fit by Newton's method from zero.

    ``likelihood(coef)`` may stand in for `PartialLikelihood`, with its ``value``, ``derivatives``
    and ``means``.
    """
    at = likelihood or (lambda coef: PartialLikelihood(cohort, coef, ties))
    p, events = len(names), cohort.event_weight.sum()
    null = at(np.zeros(p))
    with np.errstate(over="ignore", invalid="ignore"):
        at_zero = null.derivatives()
    variance = at_zero[1].diagonal() / events
    if not np.isfinite(variance).all():
        name = names[np.isfinite(variance).argmin()]
        raise ValueError(
            f"Column {name!r} of X has values too large to square. Rescale the column."
        )
    # A column that is constant in every risk set leaves only rounding in its variance.
    usable = variance > 1e-13 * (cohort.event_weight @ null.means() ** 2) / events
    warn_constant([name for name, ok in zip(names, usable, strict=True) if not ok])
    if not alpha:
        usable[usable] = ~find_collinear(
            at_zero[1][np.ix_(usable, usable)], np.array(names)[usable].tolist()
        )
    if not usable.any():
        return StaticFit(np.zeros(p), np.zeros((p, p)), usable, np.zeros(p), null.value, 1, True)

    scale = np.sqrt(variance[usable])
    to_user = np.eye(p)[:, usable] / scale

    def in_working_units(sums: Sums, coef: Floats) -> Sums:
        score, information, value = with_ridge(sums, coef, np.full(p, float(alpha)))
        return score @ to_user, to_user.T @ information @ to_user, value

    def evaluate(working: Floats) -> Sums:
        coef = to_user @ working
        return in_working_units(at(coef).derivatives(), coef)

    best, weak = maximize_finite(
        evaluate,
        np.zeros(len(scale)),
        in_working_units(at_zero, np.zeros(p)),
        np.array(names)[usable].tolist(),
        lambda: cohort.ranges()[usable] / scale,
        np.full(len(scale), not alpha),
        tol=tol * min(events, 1.0),
        known=np.pad(separating, (0, p - len(separating)))[usable],
        max_steps=max_iter,
        report=report,
    )
    ridge = np.full(p, float(alpha))
    ridge[usable] += weak * scale**2
    cov = to_user @ solve_scaled(best.information, to_user.T)
    return StaticFit(
        to_user @ best.coef, cov, usable, ridge, null.value, max(best.n_steps, 1), best.converged
    )
