"""Weighted points in many small boxes, each under its own normal.

Each coordinate in turn is a quantile of its interval, given the earlier ones (Genz, 1992). Each is first shifted by
Botev's (2017) minimax tilt, which evens out the weights.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .jit import helper, kernel
from .lines import OPEN
from .normal import interval, invert, log

_ROUNDS = 20  # of Newton's method for the tilt. Any tilt is unbiased, so few will do
_SETTLED = 1e-3  # the squared residual that ends those rounds
_EDGE = 1e-6  # how near a variance may come to 0 or 1, which rounding could cross
_EXACT = {"contract", "arcp", "nsz"}


class BoxScratch(NamedTuple):
    """For c coordinates and N points."""

    order: Array  # (c,) int64
    factor: Array  # (c, c): Cholesky's, with each row divided by its `sd`
    square: Array  # (c, c): that times its transpose
    system: Array  # (c, c)
    vectors: Array  # (7, c): sd, the lower and upper limits, the tilt, Ψ, the best Ψ, and Newton's step
    z: Array  # (c + 1, N)


@helper(fastmath=_EXACT)
def _standard(low: float, high: float) -> tuple[float, float, float]:
    """Z on an interval: its log probability, its mean and its variance."""
    low, high = max(low, min(high, 0.0) - OPEN), min(high, max(low, 0.0) + OPEN)
    a, b, sign = (low, high, 1.0) if low + high >= 0 else (-high, -low, -1.0)
    _, _, mass, mean, variance = interval(a, b, True)
    return log(mass) - max(a, 0.0) ** 2 / 2, sign * min(max(mean, a), b), min(max(variance, _EDGE), 1 - _EDGE)


@helper
def _cholesky(a: Array) -> None:
    for i in range(len(a)):
        for j in range(i + 1):
            total = a[i, j]
            for inner in range(j):
                total -= a[i, inner] * a[j, inner]
            a[i, j] = np.sqrt(total) if i == j else total / a[j, j]


@helper
def _prepare(cov: Array, low: Array, high: Array, w: BoxScratch) -> None:
    """Put the least likely interval first, and factor the covariance."""
    c = len(low)
    sd, lower, upper, chances = w.vectors[0], w.vectors[1], w.vectors[2], w.vectors[3]
    for i in range(c):
        chance = _standard(low[i] / np.sqrt(cov[i, i]), high[i] / np.sqrt(cov[i, i]))[0]
        j = i
        while j and chances[j - 1] > chance:
            chances[j] = chances[j - 1]
            w.order[j] = w.order[j - 1]
            j -= 1
        chances[j] = chance
        w.order[j] = i
    for i in range(c):
        for j in range(c):
            w.factor[i, j] = cov[w.order[i], w.order[j]] if j <= i else 0.0
    _cholesky(w.factor)
    for i in range(c):
        sd[i] = w.factor[i, i]
        lower[i] = low[w.order[i]] / sd[i]
        upper[i] = high[w.order[i]] / sd[i]
        for j in range(i + 1):
            w.factor[i, j] /= sd[i]
        for j in range(i + 1):
            total = 0.0
            for inner in range(j + 1):
                total += w.factor[i, inner] * w.factor[j, inner]
            w.square[i, j] = w.square[j, i] = total


@helper
def _tilt(w: BoxScratch) -> None:
    """With A = LLᵀ − I, solve Ψ = the mean of Z between the limits less AΨ. The tilt is then (Lᵀ − I)Ψ."""
    c = len(w.order)
    lower, upper, tilt = w.vectors[1], w.vectors[2], w.vectors[3]
    psi, best, step = w.vectors[4], w.vectors[5], w.vectors[6]
    least = np.inf
    for i in range(c):
        psi[i] = best[i] = 0.0
    for _ in range(_ROUNDS):
        size = 0.0
        for i in range(c):
            shift = -psi[i]
            for j in range(c):
                shift += w.square[i, j] * psi[j]
                w.system[i, j] = w.square[i, j]
            _, mean, variance = _standard(lower[i] - shift, upper[i] - shift)
            size += (mean - psi[i]) ** 2
            step[i] = (mean - psi[i]) / (1 - variance)
            w.system[i, i] += variance / (1 - variance)
        if size < least:
            least = size
            for i in range(c):
                best[i] = psi[i]
        if not size > _SETTLED:
            break
        _cholesky(w.system)
        for i in range(c):
            for j in range(i):
                step[i] -= w.system[i, j] * step[j]
            step[i] /= w.system[i, i]
        for i in range(c - 1, -1, -1):
            for j in range(i + 1, c):
                step[i] -= w.system[j, i] * step[j]
            step[i] /= w.system[i, i]
            psi[i] += step[i]
    for j in range(c):
        tilt[j] = 0.0
        for i in range(j + 1, c):
            tilt[j] += w.factor[i, j] * best[i]


@helper(fastmath=_EXACT)
def _quantile(low: float, high: float, u: float) -> tuple[float, float]:
    """Of Z on an interval; and the interval's log probability."""
    low, high = max(low, min(high, 0.0) - OPEN), min(high, max(low, 0.0) + OPEN)
    upward = low + high >= 0
    a = low if upward else -high
    b = high if upward else -low
    tail_a, tail_b, mass, _, _ = interval(a, b, True)
    x = min(invert(a, tail_a, tail_b, mass, u if upward else 1 - u), b)
    return x if upward else -x, log(mass) - max(a, 0.0) ** 2 / 2


@helper(fastmath=_EXACT)
def _place(lower: float, upper: float, tilt: float, centre: Array, z: Array, log_weight: Array) -> None:
    """Turn the fractions in `z` into quantiles of N(tilt, 1), between the limits less `centre`."""
    for i in range(len(z)):
        x, log_mass = _quantile(lower - centre[i] - tilt, upper - centre[i] - tilt, z[i])
        z[i] = tilt + x
        log_weight[i] += log_mass + tilt * (tilt / 2 - z[i])


@kernel(fastmath=_EXACT)
def quantiles(low: Array, high: Array, centre: Array, sd: float, z: Array) -> None:
    """Turn the fractions in `z` into quantiles of N(centre, sd²), each between its own limits."""
    for i in range(len(z)):
        u = min(max(z[i], 1e-15), 1 - 1e-15)
        z[i] = centre[i] + sd * _quantile((low[i] - centre[i]) / sd, (high[i] - centre[i]) / sd, u)[0]


@kernel(fastmath=_EXACT)
def box_points(
    cov: Array, low: Array, high: Array, fractions: Array, shifts: Array,
    points: Array, log_weights: Array, last: Array, w: BoxScratch,
) -> None:  # fmt: skip
    """Map `fractions`, of shape (c, N), into each row's box: `points` is (n, c, N), and `log_weights` starts as zeros.

    With `shifts` of shape (n, 2, c), each half of the fractions is shifted modulo 1 and folded. With only c − 1 rows
    of fractions, one coordinate is left at its mean given the others. `last` gets which, and its standard deviation.
    """
    c = low.shape[1]
    count = fractions.shape[1]
    sd, lower, upper, tilt = w.vectors[0], w.vectors[1], w.vectors[2], w.vectors[3]
    centre = w.z[c]
    for row in range(len(low)):
        _prepare(cov[row], low[row], high[row], w)
        _tilt(w)
        for j in range(c):
            z = w.z[j]
            for i in range(count):
                centre[i] = 0.0
                z[i] = fractions[j, i] if j < len(fractions) else 0.0
            for earlier in range(j):
                slope = w.factor[j, earlier]
                for i in range(count):
                    centre[i] += slope * w.z[earlier, i]
            if len(shifts):
                first, second = shifts[row, 0, j], shifts[row, 1, j]
                for i in range(count):
                    u = z[i] + (first if 2 * i < count else second)
                    z[i] = min(max(abs(2 * (u - np.floor(u)) - 1), 1e-15), 1 - 1e-15)
            if j < len(fractions):
                _place(lower[j], upper[j], tilt[j], centre, z, log_weights[row])
            out = points[row, w.order[j]]
            for i in range(count):
                out[i] = sd[j] * (centre[i] + z[i])
        last[row, 0] = w.order[c - 1]
        last[row, 1] = sd[c - 1]
