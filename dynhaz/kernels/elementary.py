"""Elementary functions as polynomials, because calls into libm stop a loop vectorising.

``exp`` and ``log`` are within a few units in the last place. The coefficients are Chebyshev fits.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from dynhaz.kernels.compiler import scalar
from dynhaz.kernels.intrinsics import bits_of, from_bits

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number and leaves its biased exponent in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_MANTISSA_BITS = np.uint64(52)
_MANTISSA = np.uint64(2**52 - 1)
_ROOT_HALF = np.float64(0.5**0.5).view(np.uint64)
_ONE_LESS_ROOT_HALF = np.float64(1.0).view(np.uint64) - _ROOT_HALF
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)


@scalar
def clip(x: float, low: float, high: float) -> float:
    """Limit ``x`` to a range; NaN stays NaN."""
    x = low if x < low else x
    return high if x > high else x


@scalar
def _split_exp(x: float) -> tuple[float, float]:
    """Return a power of two s, and t with exp(x) = s (1 + t)."""
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (0.5000000000000006 + r * 0.1666666666666667) + r2 * (
        0.04166666666657314 + r * 0.008333333333326141
    )
    middle = (0.0013888888932488599 + r * 0.00019841269874800493) + r2 * (
        2.4801504346997686e-05 + r * 2.7557255425746435e-06
    )
    high = 2.7626357241447223e-07 + r * 2.510520637395701e-08
    return from_bits(bits_of(rounded) << _MANTISSA_BITS), r + r2 * (low + r4 * (middle + r4 * high))


@scalar
def exp(x: float) -> float:
    """Return e**x for x between -708 and 709."""
    scale, rest = _split_exp(x)
    return scale + scale * rest


@scalar
def exp_and_expm1(x: float) -> tuple[float, float]:
    """Return e**x and e**x - 1, each to full relative precision."""
    scale, rest = _split_exp(x)
    return scale + scale * rest, (scale - 1.0) + scale * rest


@scalar
def log(x: float) -> float:
    """Return the logarithm of a positive, normal, finite x."""
    bits = bits_of(x) + _ONE_LESS_ROOT_HALF
    k = from_bits((bits >> _MANTISSA_BITS) | _TWO_TO_52) - (2.0**52 + 1023)
    m = from_bits((bits & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    z2 = z * z
    low = (2.0 + z * 0.6666666666666765) + z2 * (0.3999999999930234 + z * 0.2857142876064168)
    high = (0.22222197056726048 + z * 0.18183631680229329) + z2 * (
        0.1531252814836419 + z * 0.14809710360655276
    )
    return k * 0.6931471805599453 + s * (low + z2 * z2 * high)


def _fit_mills_ratio(degree: int = 21) -> tuple[float, ...]:
    """Return the Mills ratio at x, over t = 4 / (4 + x), as a polynomial in 2 t - 1."""

    def target(s: Any) -> Any:
        t = (s + 1) / 2
        return np.sqrt(np.pi / 2) * erfcx((4 / t - 4) / np.sqrt(2)) / t

    return tuple(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(target, degree))))


_MILLS = _fit_mills_ratio()


@scalar
def mills_ratio(x: float) -> float:
    """Return the normal tail beyond x over the density there, for x >= 0, to about 1e-13."""
    t = 4.0 / (4.0 + x)
    s = 2.0 * t - 1.0
    even = odd = 0.0
    for k in range(len(_MILLS) - 2, -1, -2):
        even, odd = even * (s * s) + _MILLS[k], odd * (s * s) + _MILLS[k + 1]
    return t * (even + s * odd)


@scalar
def normal_density(x: float) -> float:
    return 0.3989422804014327 * exp(clip(-0.5 * x * x, -700.0, 0.0))
