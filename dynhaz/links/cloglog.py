"""The complementary log-log link."""

from dynhaz.kernels.elementary import clip, exp, exp_and_expm1
from dynhaz.links.base import Link
from dynhaz.links.compiled import built_in
from dynhaz.support.arrays import Floats


class CLogLog(Link):
    """Discrete time with proportional hazards: the hazard over a whole bin is exp(eta)."""

    discrete = True

    @staticmethod
    @built_in
    def moments(
        eta: Floats, exposure: Floats, mean: Floats, slope: Floats, variance: Floats
    ) -> None:
        """Fill in the mean, its derivative and the variance."""
        for i in range(len(eta)):
            # Above 6.4, the chance of surviving the bin would underflow.
            slope[i] = exp(clip(eta[i], -600.0, 6.4))
        for i in range(len(eta)):
            survival, less_one = exp_and_expm1(-slope[i])
            mean[i] = -less_one
            slope[i] *= survival
            variance[i] = -less_one * survival
