"""The logit link."""

from dynhaz.kernels.elementary import clip, exp
from dynhaz.kernels.linking import LOGIT_LIMITS
from dynhaz.links.base import Link
from dynhaz.links.compiled import built_in
from dynhaz.support.arrays import Floats


class Logit(Link):
    """Discrete time: the odds of an event in a bin are exp(eta)."""

    discrete = True

    @staticmethod
    @built_in
    def moments(
        eta: Floats, exposure: Floats, mean: Floats, slope: Floats, variance: Floats
    ) -> None:
        """Fill in the mean, its derivative and the variance."""
        for i in range(len(eta)):
            odds = exp(clip(eta[i], LOGIT_LIMITS[0], LOGIT_LIMITS[1]))
            survival = 1.0 / (1.0 + odds)
            chance = odds * survival
            mean[i] = chance
            slope[i] = variance[i] = chance * survival
