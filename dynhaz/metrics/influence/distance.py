"""A confidence interval for a mean absolute distance, such as the integrated calibration index.

Noise alone makes such a distance positive, so an estimate plus or minus its error misses a true 0.
The lower limit is instead the least true distance under which the estimate is not surprising.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Floats

_LOG2_DRAWS, _N_CANDIDATES = 9, 12


@cache
def _normal_points(size: int) -> Floats:
    """Return evenly spread points, which are the same in every run."""
    points = qmc.Sobol(size, scramble=False).random_base2(_LOG2_DRAWS)
    return ndtri(points + 0.5 / len(points))


def lower_limit(
    estimate: float,
    margin: float,
    gaps: Floats,
    jacobian: Floats,
    cov: Floats,
    se_of_rows: float,
    level: float,
) -> float:
    """Return the limit that goes with an upper one of ``estimate + margin``.

    ``gaps`` are the signed distances at points of equal weight. They move with coefficients of
    covariance ``cov`` by ``jacobian``. Were the curve known, the error would be ``se_of_rows``.
    The true gaps are taken to have the estimated shape.
    """
    size = np.abs(gaps).mean()
    if size == 0 or estimate == 0:
        return 0.0
    points = _normal_points(len(cov) + 1)
    # Single precision is ample for a quantile of some hundred draws.
    noise = (jacobian.T @ square_root(cov) @ points[:, 1:].T).astype(np.float32)
    shape = (gaps / size).astype(np.float32)[:, None]

    def surprising(truth: float) -> float:
        """Return the estimate above which a true distance is rejected."""
        drawn = np.abs(np.float32(truth) * shape + noise).mean(axis=0)
        drawn = np.sort(drawn + truth * se_of_rows / estimate * points[:, 0])
        # Near 0 the upper limit cannot miss, which leaves the lower one all of the allowance.
        too_low = min(np.searchsorted(drawn, truth - margin) / len(drawn), (1 - level) / 2)
        return float(drawn[math.ceil((level + too_low) * len(drawn)) - 1])

    of_noise = surprising(0.0)
    if estimate <= of_noise:
        return 0.0
    truths = np.linspace(max(0.0, estimate - 2 * of_noise - margin), estimate, _N_CANDIDATES)
    bounds = np.maximum.accumulate([surprising(truth) for truth in truths])
    return float(np.interp(estimate, bounds, truths))
