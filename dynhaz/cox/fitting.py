"""Maximise the partial likelihood, setting aside what it cannot estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.separation import maximize_finite, with_ridge
from dynhaz.cox.cohort import Cohort
from dynhaz.cox.sweep import Sweep, likelihood_at
from dynhaz.inputs.columns import find_collinear, warn_constant
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.memory import fits_in_memory

# A fit holds about this many matrices of coefficients by coefficients at once.
_MATRICES = 12
# Beside its columns, a sorted row holds its slots, weight, offset and place.
_EXTRA_COLUMNS = 8
# Beyond this, even a machine with the memory takes many minutes over each step.
_MOST_COLUMNS = 10_000


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse more columns than Newton's method can take, or more rows than can be copied."""
    size = 8 * (_MATRICES * n_columns**2 + n_rows * (n_columns + _EXTRA_COLUMNS))
    advice = "Select columns, reduce them with sklearn.decomposition.PCA, or pool rare levels."
    if n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"A Cox fit of {n_columns:,} columns would need {size / 2**30:,.1f} GiB, and time in "
            f"the cube of their number. It takes at most {_MOST_COLUMNS:,}. {advice}"
        )
    if not fits_in_memory(size):
        rows = f"{n_rows:,} rows of " if n_rows else ""
        raise ValueError(
            f"A Cox fit of {rows}{n_columns:,} columns would need another {size / 2**30:,.1f} GiB, "
            f"which is more memory than there is. {advice}"
        )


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
    at = likelihood or (lambda coef: likelihood_at(cohort, coef, ties))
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
    squares = (
        null.mean_squares if isinstance(null, Sweep) else cohort.event_weight @ null.means() ** 2
    )
    usable = variance > 1e-13 * squares / events
    warn_constant([name for name, ok in zip(names, usable, strict=True) if not ok])
    if not alpha:
        usable[usable] = ~find_collinear(
            at_zero[1][np.ix_(usable, usable)], np.array(names)[usable].tolist()
        )
    if not usable.any():
        return StaticFit(np.zeros(p), np.zeros((p, p)), usable, np.zeros(p), null.value, 1, True)

    scale = np.sqrt(variance[usable])
    block = np.ix_(usable, usable)

    def to_user(working: Floats) -> Floats:
        coef = np.zeros(p)
        coef[usable] = working / scale
        return coef

    def in_working_units(sums: Sums, coef: Floats) -> Sums:
        score, information, value = with_ridge(sums, coef, np.full(p, float(alpha)))
        return score[usable] / scale, information[block] / scale / scale[:, None], value

    def evaluate(working: Floats) -> Sums:
        coef = to_user(working)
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
    cov = np.zeros((p, p))
    cov[block] = solve_scaled(best.information, np.diag(1 / scale)) / scale[:, None]
    return StaticFit(
        to_user(best.coef), cov, usable, ridge, null.value, max(best.n_steps, 1), best.converged
    )
