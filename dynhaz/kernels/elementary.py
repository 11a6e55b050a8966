"""Elementary functions as polynomials, because calls into libm stop a loop vectorising.

These are for kernels in numba's Python. ``exp`` and ``log`` are those of the vector code.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from dynhaz.kernels import polynomials
from dynhaz.kernels.compiler import scalar
from dynhaz.kernels.vectors import Value


@scalar
def clip(x: float, low: float, high: float) -> float:
    """Limit ``x`` to a range; NaN stays NaN."""
    x = low if x < low else x
    return high if x > high else x


@intrinsic
def _split_exp(typing_context: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = polynomials.split_exp(Value(builder, args[0]))
        return context.make_tuple(builder, signature.return_type, [part.raw for part in parts])

    return types.UniTuple(types.float64, 2)(types.float64), emit


@intrinsic
def _log(typing_context: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return polynomials.log(Value(builder, args[0])).raw

    return types.float64(types.float64), emit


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
    return _log(x)


def _fit_mills_ratio(degree: int = 21) -> tuple[float, ...]:
    """Return the Mills ratio at x, over t = 4 / (4 + x), as a polynomial in 2 t - 1."""

    def target(s: Any) -> Any:
        t = (s + 1) / 2
        return np.sqrt(np.pi / 2) * erfcx((4 / t - 4) / np.sqrt(2)) / t

    return tuple(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(target, degree))))


_MILLS = _fit_mills_ratio()


@intrinsic
def _mills_polynomial(typing_context: Any, x: Any) -> Any:
    # Written out, since a loop over the coefficients would stop the loop around it vectorising.
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        s = Value(builder, args[0])
        even, odd = _MILLS[-2:]
        for k in range(len(_MILLS) - 4, -1, -2):
            even, odd = even * (s * s) + _MILLS[k], odd * (s * s) + _MILLS[k + 1]
        return (even + s * odd).raw

    return types.float64(types.float64), emit


@scalar
def mills_ratio(x: float) -> float:
    """Return the normal tail beyond x over the density there, for x >= 0, to about 1e-13."""
    t = 4.0 / (4.0 + x)
    return t * _mills_polynomial(2.0 * t - 1.0)


@scalar
def normal_density(x: float) -> float:
    return 0.3989422804014327 * exp(clip(-0.5 * x * x, -700.0, 0.0))
