"""What a normal cloud misses of the earlier rows, judged from the new ones.

A skewed column's information changes with its coefficient, and a normal cloud's does not. As an
overall effect moves from one update to the next, the earlier rows would get the wrong weight.
"""

import numpy as np

from dynhaz.dynamic.update.previous_fit import RebasedFit
from dynhaz.dynamic.update.surrogate import JoinedRows
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.statespace.evidence import Evidence
from dynhaz.support.arrays import Floats

# The share by which one update may change the earlier information. One wild row could ask for any.
_LARGEST_CHANGE = 0.5
# New rows that spread more than the earlier ones have a tail that those lack. Their gap counts for
# the ratio of the variances to this power, which was chosen on simulated log-normal columns.
_DISTRUST = 4


def with_skewness(rows: JoinedRows, rebased: RebasedFit, evidence: Evidence) -> Evidence:
    """Mend the first bin's evidence, which stands for all earlier rows.

    The new rows are taken through the same move of the coefficients, exactly and as a surrogate.
    The gap between the two, for each expected event, is added to the earlier rows.
    """
    j, known = rebased.coordinates.intercept, ~rebased.is_new
    past, new = evidence.information[0], evidence.information[1:].sum(axis=0)
    past_mean, new_mean = past[j] / past[j, j], new[j] / new[j, j]
    move = known * (evidence.point[0] - rows.past.evidence.point[0])
    move[j] -= new_mean @ move  # which keeps the expected events
    before = [each.sum(axis=0)[None] for each in rows.new.sweep(evidence.point[1:] - move)[:2]]
    score, information, _ = rebased.as_one_bin(Evidence(0 * move[None], *before)).sweep(move[None])

    # The gap is one of shape, so it is moved to the earlier rows' mean.
    shift = np.diag(1.0 * known)
    shift[:, j] += known * (past_mean - new_mean)
    scale = past[j, j] / new[j, j]
    more_score = scale * shift @ (evidence.score[1:].sum(axis=0) - score[0])
    more_information = scale * shift @ (new - information[0]) @ shift.T
    if not np.isfinite(more_information).all():
        return evidence
    relative = solve_scaled(evidence.information.sum(axis=0), more_information)
    share = _LARGEST_CHANGE / max(np.abs(np.linalg.eigvals(relative)).max(), _LARGEST_CHANGE)
    earlier, later = _variance_along(move, past, j), _variance_along(move, new, j)
    if later > earlier:
        share *= (earlier / later) ** _DISTRUST
    scores, matrices = evidence.score.copy(), evidence.information.copy()
    scores[0] += share * more_score
    matrices[0] += share * more_information
    return Evidence(evidence.point, scores, matrices)


def _variance_along(move: Floats, information: Floats, intercept: int) -> float:
    """Return the variance, among expected events, of what a move adds to the linear predictor."""
    moments = information / information[intercept, intercept]
    return max(float(move @ moments @ move - (moments[intercept] @ move) ** 2), 1e-300)
