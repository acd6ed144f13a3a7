"""The normal distribution's tail and its inverse, without branches or calls, so that loops over them vectorise.

Each works in the precision of its argument, float32 or float64, to within a few roundings. The polynomials
interpolate SciPy's functions at Chebyshev points, with the least degrees that reach each precision.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy import special

from .._base.types import Array
from .codegen import Lowering, Values
from .jit import helper

F = TypeVar("F", np.float32, np.float64)  # a function works in the precision of its argument

inline = helper(fastmath={"contract", "arcp", "nsz"})  # reassociating would cost accuracy

DENSITY = 1 / math.sqrt(2 * math.pi)
_LOG2 = math.log(2)
_KNEE = 4.0  # x ≥ 0 is mapped to t = 4/(4 + x), in which the tail is smoothest
_NEAREST, _FARTHEST = math.log(2 * _LOG2), math.log(1800)  # of log(−2 log p): from the median out to 42 sd


def _polynomial(function: Callable[..., Any], single: int, double: int) -> Callable[[F], F]:
    """Compile an interpolant on [−1, 1], with one degree for each precision."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        (x,) = args
        degree = single if signature.return_type == types.float32 else double
        *lower, total = (x.type(float(c)) for c in chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)))
        for coefficient in reversed(lower):
            total = builder.fadd(builder.fmul(total, x, flags=["contract"]), coefficient, flags=["contract"])
        return total

    return intrinsic(lambda typing, x: (x(x), emit))


def _tail_over_t(u: Array) -> Array:
    t = (u + 1) / 2
    return special.erfcx((_KNEE / t - _KNEE) / math.sqrt(2)) / (2 * t)


def _quantile_over_root(u: Array) -> Array:
    square = np.exp(_NEAREST + (_FARTHEST - _NEAREST) * (u + 1) / 2)
    return -special.ndtri_exp(-square / 2) / np.sqrt(square)


def _atanh_ratio(u: Array) -> Array:
    s = (3 - math.sqrt(8)) * np.sqrt((u + 1) / 2)
    return 2 * np.arctanh(s) / s


_tail, _quantile = _polynomial(_tail_over_t, 8, 20), _polynomial(_quantile_over_root, 10, 24)
_power, _atanh = _polynomial(lambda u: np.exp2(u / 2), 6, 11), _polynomial(_atanh_ratio, 3, 7)


def _layout(real: types.Float) -> tuple[ir.IntType, int, int]:
    """The integer of the same width, the bits of the mantissa, and the exponent's bias."""
    return (ir.IntType(32), 23, 127) if real == types.float32 else (ir.IntType(64), 52, 1023)


@intrinsic
def _two_to(typing: Context, n: types.Type) -> Lowering:
    """2ⁿ, for a whole number held as a float."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        integer, bits, bias = _layout(n)
        shifted = builder.fadd(args[0], args[0].type(2.0**bits + bias))  # leaves n + bias in the lowest bits
        return builder.bitcast(builder.shl(builder.bitcast(shifted, integer), integer(bits)), args[0].type)

    return n(n), emit


@intrinsic
def _split(typing: Context, x: types.Type) -> Lowering:
    """(m, e) with x = m·2ᵉ and m in [√½, √2), for a positive normal number."""
    pair = types.UniTuple(x, 2)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        integer, bits, _ = _layout(x)
        real = args[0].type
        whole = builder.bitcast(args[0], integer)
        exponent = builder.ashr(builder.sub(whole, builder.bitcast(real(math.sqrt(0.5)), integer)), integer(bits))
        mantissa = builder.bitcast(builder.sub(whole, builder.shl(exponent, integer(bits))), real)
        return context.make_tuple(
            builder, pair, [mantissa, builder.sitofp(builder.trunc(exponent, ir.IntType(32)), real)]
        )

    return pair(x), emit


@intrinsic
def _reach(typing: Context, x: types.Type) -> Lowering:
    """The largest power of 2 that `exp` gives: half the exponent's range, so that products stay normal numbers."""
    return x(x), lambda context, builder, signature, args: args[0].type(_layout(x)[2] // 2 - 3)


@inline
def exp(x: F) -> F:
    """eˣ, held within 2^±60 in float32 and 2^±508 in float64."""
    real = type(x)
    x = min(max(x * real(1 / _LOG2), -_reach(x)), _reach(x))
    n = np.floor(x + real(0.5))
    return _power(real(2) * (x - n)) * _two_to(n)


@inline
def log(x: F) -> F:
    """The log of m·2ᵉ is e·log 2 + 2 atanh((m − 1)/(m + 1))."""
    real = type(x)
    m, e = _split(x)
    s = (m - real(1)) / (m + real(1))
    return e * real(_LOG2) + s * _atanh(s * s * real(2 / (3 - math.sqrt(8)) ** 2) - real(1))


@inline
def scaled_tail(x: F) -> F:
    """P(Z > x)·exp(x²/2), for x ≥ 0."""
    real = type(x)
    t = real(_KNEE) / (real(_KNEE) + x)
    return t * _tail(real(2) * t - real(1))


@inline
def tail_quantile(square: F) -> F:
    """The x ≥ 0 with P(Z > x) = exp(−square/2)."""
    real = type(square)
    u = log(square) * real(2 / (_FARTHEST - _NEAREST)) - real((_FARTHEST + _NEAREST) / (_FARTHEST - _NEAREST))
    return np.sqrt(square) * _quantile(min(u, real(1)))


@inline
def interval(a: F, b: F, closed: bool) -> tuple[F, F, F, F, F]:
    """Z on [a, b], where a + b ≥ 0, or on [a, ∞) unless `closed`.

    Returns the tails beyond |a| and b and the probability, all times exp(max(a, 0)²/2); then the mean and variance.
    """
    real = type(a)
    below, above = min(a, real(0)), max(a, real(0))
    at_a = exp(real(-0.5) * below * below)
    at_b = exp(real(-0.5) * (b - above) * (b + above)) if closed else real(0)
    tail_a = scaled_tail(abs(a)) * at_a
    tail_b = scaled_tail(b) * at_b if closed else real(0)
    mass = max((tail_a if a >= 0 else real(1) - tail_a) - tail_b, real(1e-30))
    ratio = real(DENSITY) / mass
    mean = (at_a - at_b) * ratio
    return tail_a, tail_b, mass, mean, real(1) + (a * at_a - (b * at_b if closed else real(0))) * ratio - mean * mean


@inline
def invert(a: F, tail_a: F, tail_b: F, mass: F, u: F) -> F:
    """The point of an `interval` with a share u of its probability above it. The smaller tail is inverted."""
    real = type(a)
    upper = tail_b + u * mass
    lower = tail_a + (real(1) - u) * mass
    above = max(a, real(0))
    negative = (a < 0) & (lower < upper)
    x = tail_quantile(max(above * above - real(2) * log(lower if negative else upper), real(2 * _LOG2)))
    return max(-x if negative else x, a)


@inline
def raw_moments(a: float, b: float) -> tuple[float, float, float, float, float]:
    """The probability as in `interval`, and four moments, by E Zᵏ = (k − 1)·E Zᵏ⁻² + (aᵏ⁻¹φ(a) − bᵏ⁻¹φ(b))/P."""
    _, _, mass, m1, variance = interval(a, b, True)
    below = min(a, 0.0)
    above = max(a, 0.0)
    m2 = variance + m1 * m1
    at_a = DENSITY / mass * exp(-0.5 * below * below)
    at_b = DENSITY / mass * exp(-0.5 * (b - above) * (b + above))
    return mass, m1, m2, 2 * m1 + a * a * at_a - b * b * at_b, 3 * m2 + a * a * a * at_a - b * b * b * at_b


@inline
def shape(m1: float, m2: float, m3: float, m4: float) -> tuple[float, float, float]:
    """From raw moments to the variance, the skewness and the excess kurtosis."""
    variance = m2 - m1 * m1
    third = m3 - m1 * (3 * variance + m1 * m1)
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))
    return variance, third / (variance * np.sqrt(variance)), fourth / (variance * variance) - 3
