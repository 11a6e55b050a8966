"""``exp`` and ``log`` of vectors or scalars, within a few units in the last place.

The coefficients are Chebyshev fits.
"""

from dynhaz.kernels.vectors import Value

_LOG2, _LOG2_HIGH, _LOG2_LOW = 0.6931471805599453, 0.6931471803691238, 1.9082149292705877e-10
_LOG2_OF_E = 1.4426950408889634
# Adding this rounds to a whole number, and leaves that in the low bits.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS, _MANTISSA = 52, 2**52 - 1
# The bits of 1, the root of 1/2, and 2**52.
_ONE, _ROOT_HALF, _TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000
# Of r**2 to r**11 in exp(r), for |r| up to log(2) / 2.
_EXP = (
    0.5000000000000006,
    0.1666666666666667,
    0.04166666666657314,
    0.008333333333326141,
    0.0013888888932488599,
    0.00019841269874800493,
    2.4801504346997686e-05,
    2.7557255425746435e-06,
    2.7626357241447223e-07,
    2.510520637395701e-08,
)


def _nearest_power(x: Value) -> tuple[Value, Value]:
    """Return the whole k nearest x / log(2), and what multiplies by 2**k when added to bits."""
    rounded = x * _LOG2_OF_E + _ROUNDER
    return rounded - _ROUNDER, rounded.reinterpreted() << _MANTISSA_BITS


def split_exp(x: Value) -> tuple[Value, Value]:
    """Return a power of two s, and t with exp(x) = s (1 + t), for x between -708 and 709."""
    k, exponent = _nearest_power(x)
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    pairs = [even + r * odd for even, odd in zip(_EXP[::2], _EXP[1::2], strict=True)]
    low, middle = pairs[0] + r2 * pairs[1], pairs[2] + r2 * pairs[3]
    return (exponent + _ONE).reinterpreted(), r + r2 * (low + r4 * (middle + r4 * pairs[4]))


def exp(x: Value) -> Value:
    """Return e**x for x between -708 and 709."""
    scale, rest = split_exp(x)
    result: Value = scale + scale * rest
    return result


def twice_cosh_and_sinh(x: Value) -> tuple[Value, Value]:
    """Return e**x plus and minus e**-x, from one polynomial, for |x| up to 700.

    Beyond that range, or for NaN, they are noise.
    """
    k, exponent = _nearest_power(x)
    r = x - k * _LOG2
    r2 = r * r
    even, odd = r2 * _EXP[-2], r2 * _EXP[-1]
    for power in range(len(_EXP) - 4, -1, -2):
        even, odd = (even + _EXP[power]) * r2, (odd + _EXP[power + 1]) * r2
    even, odd = even + 1.0, odd + 1.0
    up, down = (even + r * odd).reinterpreted(), (even - r * odd).reinterpreted()
    up, down = (up + exponent).reinterpreted(), (down - exponent).reinterpreted()
    return up + down, up - down


def log(x: Value) -> Value:
    """Return the logarithm of a positive, normal, finite x."""
    bits = x.reinterpreted() + (_ONE - _ROOT_HALF)
    k = ((bits >> _MANTISSA_BITS) | _TWO_TO_52).reinterpreted() - (2.0**52 + 1023)
    m = ((bits & _MANTISSA) + _ROOT_HALF).reinterpreted()
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    z2 = z * z
    low = (2.0 + z * 0.6666666666666765) + z2 * (0.3999999999930234 + z * 0.2857142876064168)
    high = (0.22222197056726048 + z * 0.18183631680229329) + z2 * (
        0.1531252814836419 + z * 0.14809710360655276
    )
    result: Value = k * _LOG2 + s * (low + z2 * z2 * high)
    return result
