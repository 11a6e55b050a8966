"""Values so far from the rest of their column that they must be codes or slips, such as 9999.

One of them would set the column's line, and leave every other row on a flat stretch of it.
"""

import numpy as np

from dynhaz.support.arrays import Floats

NO_LIMITS = (-np.inf, np.inf)
_MOST_VALUES, _MANY_VALUES = 3, 20
_MOST_SHARE, _MOST_SHARE_OF_A_CODE = 0.1, 0.8
# A wild value is at least this many times as far from the median as the last ordinary one.
_FAR = 10.0
# A run of nines, such as -99, is a usual code, and need not be so far.
_NINES, _FAR_FOR_NINES = 10.0 ** np.arange(2, 10) - 1, 3.0


def tame_limits(values: Floats, weight: Floats) -> tuple[float, float]:
    """Return the limits beyond which values are wild, from the distinct ones in rising order."""
    return -_upper_limit(-values[::-1], weight[::-1]), _upper_limit(values, weight)


def _upper_limit(values: Floats, weight: Floats) -> float:
    if len(values) < 3 or not weight.any():
        return np.inf
    totals = np.cumsum(weight)
    for last in range(max(len(values) - 1 - _MOST_VALUES, 1), len(values) - 1):
        # Beside a few values, a common far one may well be a dose or a grade.
        most = _MOST_SHARE if last < _MANY_VALUES else _MOST_SHARE_OF_A_CODE
        if totals[last] < (1 - most - 1e-9) * totals[-1]:
            continue
        shares = np.array([0.5 + 1e-9, 0.75 + 1e-9])
        median, quartile = values[np.searchsorted(totals, shares * totals[last])]
        reach = values[last] - median
        # A long tail may have one more step of its own kind. So may a dose that is mostly 0.
        tail = reach / (quartile - median) if quartile > median else np.inf if last > 1 else 1.0
        if not reach:
            reach, tail = median - values[0], 1.0
        if values[last + 1] - median > (far := max(_FAR, tail) * reach) * (1 + 1e-9):
            return float(median + far)
        code = values[last + 1]
        if abs(code) in _NINES and code - median > max(_FAR_FOR_NINES, tail) * reach:
            return float(np.nextafter(code, median))
    return np.inf


def without_wild(values: Floats, limits: tuple[float, float]) -> Floats:
    if limits == NO_LIMITS:
        return values
    return np.where((values < limits[0]) | (values > limits[1]), np.nan, values)
