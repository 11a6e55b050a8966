"""The piecewise exponential link."""

from dynhaz.kernels.elementary import clip, exp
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
        for i in range(len(eta)):
            # The limits leave room to square the mean and to sum it over rows.
            mean[i] = slope[i] = variance[i] = exp(clip(eta[i], -500.0, 250.0)) * exposure[i]
