"""A floor under the baseline's variance, where a column could stand in for time.

The walk shrinks the baseline's trend. A column that tracks time, such as the age at entry when
time is age, then takes that trend for an effect, and the marginal likelihood prefers it so.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dynhaz.dynamic.fit.priors import Start
from dynhaz.followup.stand_ins import is_misled
from dynhaz.statespace.evidence import Evidence, score_at
from dynhaz.statespace.smoother import Posterior, smooth
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats

# The variance of the baseline's change over all of follow-up that leaves a trend unshrunk.
_LOOSE_DRIFT = 200.0
_VAGUE_LEVEL = 1e4
_SHARES = np.linspace(0.0, 1.0, 25)[1:] ** 4


def with_loose_baseline(
    start: Start, evidence: Evidence, fitted: Posterior, intercept: int
) -> tuple[Start, Floats] | None:
    """Return a start with the floor and a Q to search from, if the floor moves some effect."""
    walk, _, unknowns = start
    floor, Q = np.zeros(walk.n_varying), fitted.parameters.Q.copy()
    floor[intercept] = min(_LOOSE_DRIFT / walk.reach, unknowns.Q_ceiling[intercept])
    if walk.n_coef == 1 or Q[intercept, intercept] >= floor[intercept]:
        return None
    Q[intercept, intercept] = floor[intercept]
    loose = smooth(evidence, walk, fitted.parameters._replace(Q=Q))
    columns = np.flatnonzero(np.arange(walk.n_coef) != intercept)
    moments = [(each.mean[1:, columns], each.cov[1:, columns, columns]) for each in (fitted, loose)]
    if not is_misled(*moments):
        return None
    return start._replace(unknowns=replace(unknowns, Q_floor=floor)), Q


def drift_share(evidence: Evidence, walk: RandomWalk, fitted: Posterior, intercept: int) -> float:
    """Return the share of a floored variance that the baseline shows, with the effects as fitted.

    The floor says what the effects may not assume. Forecasts go by how far the baseline moved.
    """
    own, path = slice(intercept, intercept + 1), fitted.mean[1:, : walk.n_coef]
    alone = Evidence(
        *(
            np.ascontiguousarray(v)
            for v in (
                path[:, own],
                score_at(evidence, path)[:, own],
                evidence.information[:, own, own],
            )
        )
    )
    one, Q = RandomWalk(1, 1, 1, walk.widths), fitted.parameters.Q[own, own]
    level = path[:1, intercept], np.full((1, 1), _VAGUE_LEVEL)
    values = [smooth(alone, one, Parameters(*level, s * Q)).log_likelihood for s in _SHARES]
    return float(softmax(values) @ _SHARES)
