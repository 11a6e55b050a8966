"""Whether a column stands in for time, by taking the trend that shrinkage denies the baseline."""

import numpy as np

from dynhaz.support.arrays import Floats

# Shifts in standard errors, over all bins and in any one; and a ratio of variances.
_MOVED, _MOVED_ONCE, _SURER = 0.7, 1.0, 1.5


def is_misled(shrunk: tuple[Floats, Floats], loose: tuple[Floats, Floats]) -> bool:
    """Say if shrinking the baseline moves an effect, or makes it seem much surer.

    Both arguments hold the effects' means and variances, with a row for each bin if they move.
    """
    squares = np.atleast_2d((shrunk[0] - loose[0]) ** 2 / np.maximum(loose[1], 1e-300))
    is_moved = (squares.mean(axis=0) > _MOVED**2) | (squares.max(axis=0) > _MOVED_ONCE**2)
    is_surer = np.median(np.atleast_2d(loose[1] / shrunk[1]), axis=0) > _SURER
    return bool(is_moved.any() or is_surer.any())
