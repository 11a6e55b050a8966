"""Standard errors of the variances, and the test that all of them are zero."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, comb

from dynhaz.numerics.linalg import standard_deviations
from dynhaz.support.arrays import Floats

_N_DIRECTIONS = 20_000
# A smaller statistic is the error of the search.
_NEGLIGIBLE = 1e-6


class VarianceTest(NamedTuple):
    """A likelihood ratio, how many variances and covariances it tests, and its p-value."""

    statistic: float
    df: int
    p_value: float


def to_units(fields: dict[str, Any], depth: int, *, at_zero: bool) -> Floats:
    """Return the matrix from a level's working effects to the user's.

    The intercept is that at X = 0, or else that of an average row.
    """
    slopes = fields["slopes"][depth]
    matrix = fields["unit"] * np.diag(np.append(1.0, 1 / fields["scale"][slopes]))
    if at_zero:
        matrix[0] -= fields["center"][slopes] @ matrix[1:]
    return matrix


def covariance_errors(fields: dict[str, Any], *, at_zero: bool) -> list[Floats]:
    """Return the standard errors of each level's covariance, by the delta method."""
    errors, done = [], fields["n_fixed"]
    for depth, table in enumerate(fields["tables"]):
        convert = to_units(fields, depth, at_zero=at_zero)
        root, (i, j) = convert @ table["root"], np.tril_indices(len(convert))
        own = slice(done, done := done + len(i))
        half = convert[:, None, i] * root[None, :, j]
        slopes = (half + half.swapaxes(0, 1)).reshape(-1, len(i))
        se = standard_deviations(slopes @ fields["fit"]["cov"][own, own] @ slopes.T)
        # The curvature at the boundary would give 0, as if the variance were known.
        varies = root.any(axis=1)
        errors.append(np.where(np.outer(varies, varies), se.reshape(root.shape), np.nan))
    return errors


def boundary_test(gain: float, dims: list[int]) -> VarianceTest:
    """Test that covariance matrices of these sizes are zero, from the gain in log-likelihood.

    Under that, each estimate is the positive part of a symmetric normal matrix. Levels are taken
    as independent. Nested ones share information, which makes the p-value a little too large.
    """
    statistic, df = 2 * float(gain), sum(d * (d + 1) // 2 for d in dims)
    if statistic < _NEGLIGIBLE:
        return VarianceTest(0.0, df, 1.0)
    if max(dims) == 1:  # each estimate is positive half the time
        counts = np.arange(1, df + 1)
        return VarianceTest(
            statistic, df, float(comb(df, counts) @ chdtrc(counts, statistic) / 2**df)
        )
    # Given its direction, the statistic is a fixed share of a chi-square.
    rng, (positive, whole) = np.random.default_rng(0), np.zeros((2, _N_DIRECTIONS))
    for d in dims:
        draws = rng.standard_normal((_N_DIRECTIONS, d, d))
        values = np.linalg.eigvalsh(draws + draws.swapaxes(1, 2))
        positive += (np.maximum(values, 0.0) ** 2).sum(axis=1)
        whole += (values**2).sum(axis=1)
    # Each direction is paired with its opposite.
    shares = np.maximum(np.append(positive, whole - positive) / np.tile(whole, 2), 1e-100)
    return VarianceTest(statistic, df, float(chdtrc(df, statistic / shares).mean()))
