"""The distribution of a quadratic form Q = Σ λⱼ(zⱼ − cⱼ)², as a contour integral (Imhof, 1961).

With K(s) = log E exp(−sQ) + s·level − log s, the integral of exp K/2πi upwards through the right half-plane is
P(Q ≤ level); through the left one, it is −P(Q > level). Along the path of steepest descent, K(s) = K(ŝ) − τ²/2,
the integrand neither oscillates nor cancels, and the trapezoid rule in τ converges geometrically.
"""

import cmath

import numpy as np

from .._base.types import Array
from .jit import helper, kernel

_MAX_STEPS = 200
_SETTLED = 1e-26  # a Newton step's squared size, relative to the path's own scale


@helper
def _derivatives(s: complex, scales: Array, squares: Array, level: float) -> tuple[complex, complex]:
    """K′ and K″. `squares` holds c²."""
    first = level - 1 / s
    second = 1 / (s * s)
    for j in range(len(scales)):
        v = 1 / (1 + 2 * s * scales[j])
        first -= scales[j] * v * (1 + squares[j] * v)
        second += 2 * (scales[j] * v) ** 2 * (1 + 2 * squares[j] * v)
    return first, second


@helper
def _rise(s: complex, saddle: float, scales: Array, squares: Array, level: float) -> complex:
    """K(s) − K(saddle), term by term, so that nothing large cancels."""
    difference = s - saddle
    total = difference * level - cmath.log(s / saddle)
    for j in range(len(scales)):
        base = 1 + 2 * saddle * scales[j]
        ratio = 1 + 2 * difference * scales[j] / base
        total -= cmath.log(ratio) / 2 + difference * scales[j] * squares[j] / (base * base * ratio)
    return total


@kernel
def descend_contour(scales: Array, squares: Array, level: float, above: bool, spacing: float, out: Array) -> float:
    """Fill `out` with the nodes s and their weights, for τ = 0, spacing, …; return the log of the weights' unit.

    The real parts of the weights sum to P(Q > level) if `above`, and to P(Q ≤ level) if not. NaN means failure.
    The `scales` λ ascend.
    """
    low, high = (-0.5 / scales[len(scales) - 1], 0.0) if above else (0.0, (len(scales) / 2 + 1) / level)
    while not above and _derivatives(high + 0j, scales, squares, level)[0].real < 0:
        high *= 2
    for _ in range(_MAX_STEPS):  # K is convex between its poles
        saddle = (low + high) / 2
        if not low < saddle < high:
            break
        if _derivatives(saddle + 0j, scales, squares, level)[0].real < 0:
            low = saddle
        else:
            high = saddle
    s = saddle + 0j
    width = _derivatives(saddle + 0j, scales, squares, level)[1].real ** -0.5
    slope = 1j * width
    out[0, 0] = s
    out[1, 0] = 0.5
    for n in range(1, out.shape[1]):
        tau = n * spacing
        s += spacing * slope
        for _ in range(_MAX_STEPS):
            first = _derivatives(s, scales, squares, level)[0]
            step = (_rise(s, saddle, scales, squares, level) + tau * tau / 2) / first
            s -= step
            if abs(step) ** 2 < _SETTLED * abs(slope) ** 2 * (1 + level * abs(saddle)) ** 2:
                break
        else:
            return np.nan
        if not s.imag > 0:
            return np.nan
        slope = -tau / _derivatives(s, scales, squares, level)[0]
        out[0, n] = s
        out[1, n] = np.exp(-tau * tau / 2) * slope / (1j * width)
    height = saddle * level - np.log(abs(saddle))
    for j in range(len(scales)):
        base = 1 + 2 * saddle * scales[j]
        height -= np.log(base) / 2 + saddle * scales[j] * squares[j] / base
    return height + np.log(spacing * width / np.pi)
