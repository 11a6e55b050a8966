"""Maximum likelihood that stays finite when a column separates the events."""

from collections.abc import Callable

import numpy as np

from dynhaz.inputs.target import first_few
from dynhaz.numerics.newton import Maximum, Sums, maximize_concave
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

# The prior standard deviation of a separating column's effect, across its whole range.
_SPREAD = 4.0


def with_ridge(sums: Sums, coef: Floats, ridge: Floats) -> Sums:
    """Add the log of a normal prior, with the given precisions, to a log-likelihood."""
    score, information, value = sums
    return score - ridge * coef, information + np.diag(ridge), value - float(ridge @ coef**2) / 2


def maximize_finite(
    evaluate: Callable[[Floats], Sums],
    start: Floats,
    at_start: Sums,
    names: list[str],
    ranges: Callable[[], Floats],
    eligible: Bools,
    *,
    tol: float,
    max_steps: int = 100,
    report: Callable[[int, float], bool] | None = None,
) -> tuple[Maximum, Floats]:
    """Return the maximum, and the prior precision given to each column that has none.

    ``ranges`` gives the columns' ranges, and only the ``eligible`` ones get a prior.
    """
    ridge = np.zeros(len(start))
    best = maximize_concave(evaluate, start, at_start, tol=tol, max_steps=max_steps, report=report)
    while (separating := best.unbounded & eligible & (ridge == 0)).any():
        ridge[separating] = weak_ridge(ranges()[separating])
        best = maximize_concave(
            lambda coef: with_ridge(evaluate(coef), coef, ridge),
            start,
            with_ridge(at_start, start, ridge),
            tol=tol,
            max_steps=max_steps,
            report=report,
        )
    warn_separating(np.array(names)[ridge > 0])
    return best, ridge


def weak_ridge(ranges: Floats) -> Floats:
    """Return the prior precisions for separating columns with these ranges."""
    return (ranges / _SPREAD) ** 2


def warn_separating(names: np.ndarray) -> None:
    if len(names):
        warn(
            f"Column {first_few(np.unique(names), 20)} of X separates the events from the rest, so "
            "the data put no limit on its coefficient. A weak prior keeps it finite: read its "
            "sign, not its size. Merge rare categories, or remove the column."
        )
