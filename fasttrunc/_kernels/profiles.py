"""A normal on a line, weighted by a probability that is a polynomial on each of some cells."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._base.types import Array
from .jit import helper, kernel
from .lines import FOURTH_FAR, FOURTH_THIN, MAX_STEPS, OPEN, SETTLED, newton_on_line
from .normal import DENSITY, exp, log, raw_moments, shape

TERMS = 16
NODES, _SHARES = legendre.leggauss(TERMS)
_DEPTH = 36.0  # in the log: what lies further below the highest cell is lost in rounding
# Over one panel, the nodes integrate to 1e-11 a normal of this width in standard deviations, or this fall in its log.
_WIDTH, _FALL = 4.0, 16.0


class Profile(NamedTuple):
    """The probability along some lines. It is zero outside their cells, which are in order."""

    first: Array  # (lines + 1,) int64: where each line's cells begin
    ends: Array  # (cells, 2), which may be infinite if the probability is constant
    log_top: Array  # (cells,): the log of a bound on the probability
    series: Array  # (cells, TERMS): Chebyshev coefficients of its ratio to that; or no rows, if every ratio is 1
    values: Array  # likewise: that ratio at the Gauss–Legendre nodes


@helper
def _is_curved(p: Profile, cell: int) -> bool:
    return len(p.series) > 0 and p.series[cell, 0] < 1


@helper
def _interpolate(series: Array, space: Array) -> None:
    """Clenshaw's recurrence, from the points of [−1, 1] in `space[0]` to their values in `space[1]`."""
    x, now, before = space[0], space[1], space[2]
    for i in range(len(x)):
        now[i] = before[i] = 0.0
    for k in range(TERMS - 1, 0, -1):
        for i in range(len(x)):
            now[i], before[i] = series[k] + 2 * x[i] * now[i] - before[i], now[i]
    for i in range(len(x)):
        now[i] = max(series[0] + x[i] * now[i] - before[i], 0.0)


@kernel
def ratios(p: Profile, cells: Array, points: Array, out: Array, space: Array) -> None:
    """The probability at each point over its cell's bound. Runs of points in one cell go together, through `space`."""
    first = 0
    while first < len(points):
        cell, count = cells[first], 1
        while count < min(space.shape[1], len(points) - first) and cells[first + count] == cell:
            count += 1
        curved, low, high = _is_curved(p, cell), p.ends[cell, 0], p.ends[cell, 1]
        if curved:
            for i in range(count):
                space[0, i] = (2 * points[first + i] - low - high) / (high - low)
            _interpolate(p.series[cell], space)
        for i in range(count):
            out[first + i] = space[1, i] if curved else 1.0
        first += count


@helper
def _add_cell(p: Profile, cell: int, low: float, high: float, at: tuple[float, float, float, float], w: Array) -> None:
    """Add the weighted powers of the distance from `origin`, over a part of a cell, to the lanes of `w[3:]`."""
    origin, offset, sd, height = at  # the origin is `offset` standard deviations from the normal's mean
    a, b = (low - origin) / sd, (high - origin) / sd
    panels = int((b - a) * max(1 / _WIDTH, max(abs(a + offset), abs(b + offset)) / _FALL)) + 1
    half, curved, (left, right) = (b - a) / (2 * panels), _is_curved(p, cell), (p.ends[cell, 0], p.ends[cell, 1])
    for panel in range(panels):
        middle = a + (2 * panel + 1) * half
        if not curved or (panels == 1 and low == left and high == right):
            for i in range(TERMS):
                w[1, i] = p.values[cell, i] if curved else 1.0
        else:
            for i in range(TERMS):
                w[0, i] = (2 * (origin + sd * (middle + half * NODES[i])) - left - right) / (right - left)
            _interpolate(p.series[cell], w)
        for i in range(TERMS):
            z = middle + half * NODES[i]
            weight = half * _SHARES[i] * w[1, i] * exp(height - z * (offset + z / 2))
            for k in range(5):
                w[3 + k, i] += weight
                weight *= z


@helper
def _moments(p: Profile, line: int, mean: float, sd: float, upper: float, w: Array) -> tuple[float, float]:
    """Return the log mass and the highest point, and leave in `w[0]` the moments about that, in standard deviations."""
    top, origin, level = -np.inf, 0.0, 0.0
    for cell in range(p.first[line], p.first[line + 1]):
        peak = min(max(mean, p.ends[cell, 0]), min(p.ends[cell, 1], upper))
        height = p.log_top[cell] - ((peak - mean) / sd) ** 2 / 2
        if height > top and p.ends[cell, 0] < upper:
            top, origin, level = height, peak, p.log_top[cell]
    for k in range(3, 8):
        for lane in range(TERMS):
            w[k, lane] = 0.0
    offset = (origin - mean) / sd
    for cell in range(p.first[line], p.first[line + 1]):
        square = offset * offset + 2 * (p.log_top[cell] - level + _DEPTH)
        if square > 0 and top > -np.inf:
            reach = sd * np.sqrt(square)
            low, high = max(p.ends[cell, 0], mean - reach), min(min(p.ends[cell, 1], upper), mean + reach)
            if low < high:
                _add_cell(p, cell, low, high, (origin, offset, sd, p.log_top[cell] - level), w)
    for k in range(5):
        for lane in range(1, TERMS):
            w[3 + k, 0] += w[3 + k, lane]
        w[0, k] = w[3 + k, 0] / w[3, 0]
    return top + np.log(DENSITY * w[3, 0]), origin


@kernel
def cumulants(p: Profile, mean: Array, sd: Array, upper: Array, out: Array, w: Array) -> None:
    """Describe N(mean[i], sd[i]²) times the probability, up to `upper[i]`. `w` is (8, TERMS).

    `out[:, i]` gets its log mass, mean, variance, skewness and excess kurtosis. It is on line i, or on the only one.
    """
    for i in range(len(mean)):
        out[0, i], origin = _moments(p, i if len(p.first) > 2 else 0, mean[i], sd[i], upper[i], w)
        variance, out[3, i], out[4, i] = shape(w[0, 1], w[0, 2], w[0, 3], w[0, 4])
        out[1, i], out[2, i] = origin + sd[i] * w[0, 1], sd[i] * sd[i] * variance


@kernel(fastmath={"contract", "arcp", "nsz"})
def interval_cumulants(low: Array, high: Array, mean: Array, sd: Array, out: Array) -> None:
    """`cumulants` for one interval a row, in closed form. The log mass is NaN where that would lose its digits."""
    log_mass, centre, variance, skewness, excess = out[0], out[1], out[2], out[3], out[4]
    for i in range(len(mean)):
        a, b = max((low[i] - mean[i]) / sd[i], -OPEN), min((high[i] - mean[i]) / sd[i], OPEN)
        sign = 1.0 if a + b >= 0 else -1.0
        a, b = (a, b) if a + b >= 0 else (-b, -a)
        mass, m1, m2, m3, m4 = raw_moments(a, b)
        spread, skew, excess[i] = shape(m1, m2, m3, m4)
        log_mass[i] = log(mass) - max(a, 0.0) ** 2 / 2 if (a < FOURTH_FAR) & (b - a > FOURTH_THIN) else np.nan
        centre[i], variance[i], skewness[i] = mean[i] + sign * sd[i] * m1, sd[i] * sd[i] * spread, sign * skew


@kernel
def match(p: Profile, floor: float, w: Array) -> tuple[float, float, float]:
    """As `lines.match`, for one line."""
    nu, t, length = 0.0, 1.0, np.inf
    for _ in range(MAX_STEPS):
        origin, about, raw = _moments(p, 0, nu / t, t**-0.5, np.inf, w)[1], w[0], w[1]
        for k in range(5):
            raw[k] = about[k] * t ** (-k / 2)
        for k in range(4):  # Pascal's triangle carries the moments from the origin to 0
            for j in range(4, k, -1):
                raw[j] += origin * raw[j - 1]
        nu, t, length = newton_on_line(nu, t, floor, raw)
        if not SETTLED <= length < np.inf:
            break
    return nu, t, length
