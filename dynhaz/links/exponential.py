"""The piecewise exponential link."""

from dynhaz.kernels.elementary import clip, exp
from dynhaz.kernels.linking import EXPONENTIAL_LIMITS
from dynhaz.links.base import Link
from dynhaz.links.compiled import built_in
from dynhaz.support.arrays import Floats


class Exponential(Link):
    """Continuous time: the hazard is exp(eta) per unit of time."""

    discrete = False

    @staticmethod
    @built_in
    def moments(
        eta: Floats, exposure: Floats, mean: Floats, slope: Floats, variance: Floats
    ) -> None:
        """Fill in the mean, its derivative and the variance."""
        lowest, highest = EXPONENTIAL_LIMITS
        for i in range(len(eta)):
            mean[i] = slope[i] = variance[i] = exp(clip(eta[i], lowest, highest)) * exposure[i]
