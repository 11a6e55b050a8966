"""Coefficients in the units of X."""

from typing import NamedTuple

from dynhaz.dynamic.results.paths import Paths
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.support.arrays import Floats


class Coefficients(NamedTuple):
    """Coefficients and their standard errors, in the units of X."""

    intercept: Floats
    coef: Floats
    intercept_se: Floats
    coef_se: Floats

    @classmethod
    def of(cls, paths: Paths, mean: Floats, cov: Floats) -> "Coefficients":
        """Convert from the state's coordinates."""
        to_user = paths.coordinates.to_user
        terms, se = mean @ to_user.T, standard_deviations(to_user @ cov @ to_user.T)
        return cls(*(part.copy() for v in (terms, se) for part in (v[..., 0], v[..., 1:])))
