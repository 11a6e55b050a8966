"""Whether a column stands in for time, by taking the trend that shrinkage denies the baseline."""

import numpy as np

from dynhaz.support.arrays import Floats

# A shift in standard errors, and a ratio of variances.
_MOVED, _SURER = 0.7, 1.5


def is_misled(shrunk: tuple[Floats, Floats], loose: tuple[Floats, Floats]) -> bool:
    """Say if shrinking the baseline moves an effect, or makes it seem much surer.

    Both arguments hold the effects' means and variances, with a row for each bin if they move.
    """
    is_moved = (shrunk[0] - loose[0]) ** 2 > _MOVED**2 * loose[1]
    is_surer = np.median(np.atleast_2d(loose[1] / shrunk[1]), axis=0) > _SURER
    return bool(is_moved.any() or is_surer.any())
