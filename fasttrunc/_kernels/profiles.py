"""A normal on a line, weighted by a probability that is a polynomial on each of some cells."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._base.types import Array
from .jit import helper, kernel
from .lines import FOURTH_FAR, FOURTH_THIN, OPEN
from .normal import DENSITY, exp, inline, log, raw_moments, shape

TERMS = 16
NODES, _SHARES = legendre.leggauss(TERMS)
_DEPTH = 36.0  # in the log: what lies further below the highest cell is lost in rounding
_WIDTH = 4.0  # the nodes integrate a panel to 1e-11, if it is at most this many standard deviations wide
_FALL = 16.0  # and the log of the density falls by at most this much across it
_MAX_STEPS = 100  # of Newton's method
_CLOSED_STEPS = 20  # of those, in closed form
SETTLED = 1e-20  # the squared length of a last step
_LINES = 32  # that take their steps side by side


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
    x = space[0]
    now = space[1]
    before = space[2]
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
        cell = cells[first]
        count = 1
        while count < min(space.shape[1], len(points) - first) and cells[first + count] == cell:
            count += 1
        curved = _is_curved(p, cell)
        low = p.ends[cell, 0]
        high = p.ends[cell, 1]
        if curved:
            for i in range(count):
                space[0, i] = (2 * points[first + i] - low - high) / (high - low)
            _interpolate(p.series[cell], space)
        for i in range(count):
            out[first + i] = space[1, i] if curved else 1.0
        first += count


class _Span(NamedTuple):
    """The part of a cell that is integrated: from a to b, in standard deviations from its `peak`."""

    peak: float  # the point nearest to the normal's mean
    offset: float  # from that mean to the peak, in standard deviations
    a: float
    b: float
    whole: bool  # whether that is all of the cell


@helper
def _add_cell(p: Profile, cell: int, span: _Span, sd: float, origin: float, height: float, w: Array) -> None:
    """Add the weighted powers of the distance from `origin` to the lanes of `w[3:]`. The peak has this log height."""
    left, right = p.ends[cell, 0], p.ends[cell, 1]
    steepest = max(abs(span.a + span.offset), abs(span.b + span.offset))
    panels = int((span.b - span.a) * max(1 / _WIDTH, steepest / _FALL)) + 1
    half = (span.b - span.a) / (2 * panels)
    shift = (span.peak - origin) / sd
    curved = _is_curved(p, cell)
    for panel in range(panels):
        middle = span.a + (2 * panel + 1) * half
        if not curved or (panels == 1 and span.whole):
            for i in range(TERMS):
                w[1, i] = p.values[cell, i] if curved else 1.0
        else:
            for i in range(TERMS):
                w[0, i] = (2 * (span.peak + sd * (middle + half * NODES[i])) - left - right) / (right - left)
            _interpolate(p.series[cell], w)
        for i in range(TERMS):
            z = middle + half * NODES[i]
            weight = half * _SHARES[i] * w[1, i] * exp(height - z * (span.offset + z / 2))
            for k in range(5):
                w[3 + k, i] += weight
                weight *= z + shift


@helper
def _fall(point: float, origin: float, mean: float, sd: float) -> float:
    """How much lower the normal's log density is at a point than at the origin, without cancellation."""
    return (point - origin) / sd * ((point - mean) / sd + (origin - mean) / sd) / 2


@helper
def _moments(
    p: Profile, line: int, mean: float, sd: float, lower: float, upper: float, w: Array
) -> tuple[float, float]:
    """Leave in `w[0]` the moments about an origin, in standard deviations: the peak of the heaviest cell.

    Return the log of the mass over exp(−o²/2), where o is the origin's distance from the mean; and the origin.
    """
    top = -np.inf
    origin = level = log_width = 0.0
    for cell in range(p.first[line], p.first[line + 1]):
        low = max(p.ends[cell, 0], lower)
        high = min(p.ends[cell, 1], upper)
        if low < high:
            peak = min(max(mean, low), high)
            offset = abs(peak - mean) / sd
            own_width = log(max(min((high - low) / sd, 1 / max(offset, 1.0)), 1e-300))
            size = p.log_top[cell] - offset * offset / 2 + own_width
            if size > top:
                top, origin = size, peak
                level = p.log_top[cell]
                log_width = own_width
    for k in range(3, 8):
        for lane in range(TERMS):
            w[k, lane] = 0.0
    for cell in range(p.first[line], p.first[line + 1]):
        low = max(p.ends[cell, 0], lower)
        high = min(p.ends[cell, 1], upper)
        peak = min(max(mean, low), high)
        height = p.log_top[cell] - level - _fall(peak, origin, mean, sd)
        # The heaviest cell adds only the cube of its width to a variance, so beside a thin one, far cells count.
        depth = min(_DEPTH + height - 3 * log_width, _DEPTH)
        if low < high and depth > 0:
            offset = (peak - mean) / sd
            reach = 2 * depth / (abs(offset) + np.sqrt(offset * offset + 2 * depth))
            a, b = (low - peak) / sd, (high - peak) / sd
            whole = -reach <= a and b <= reach and low == p.ends[cell, 0] and high == p.ends[cell, 1]
            _add_cell(p, cell, _Span(peak, offset, max(a, -reach), min(b, reach), whole), sd, origin, height, w)
    for k in range(5):
        for lane in range(1, TERMS):
            w[3 + k, 0] += w[3 + k, lane]
        w[0, k] = w[3 + k, 0] / w[3, 0]
    return level + np.log(DENSITY * w[3, 0]), origin


@kernel
def cumulants(p: Profile, mean: Array, sd: Array, ends: Array, out: Array, w: Array) -> None:
    """Describe N(mean[i], sd[i]²) times the probability, between `ends[i]` if there are any. `w` is (8, TERMS).

    `out[:, i]` gets its log mass, mean, variance, skewness and excess kurtosis. It is on line i, or on the only one.
    """
    for i in range(len(mean)):
        lower, upper = (ends[i, 0], ends[i, 1]) if len(ends) else (-np.inf, np.inf)
        log_mass, origin = _moments(p, i if len(p.first) > 2 else 0, mean[i], sd[i], lower, upper, w)
        variance, skewness, excess = shape(w[0, 1], w[0, 2], w[0, 3], w[0, 4])
        out[0, i] = log_mass - ((origin - mean[i]) / sd[i]) ** 2 / 2
        out[1, i] = origin + sd[i] * w[0, 1]
        out[2, i] = sd[i] * sd[i] * variance
        out[3, i] = skewness
        out[4, i] = excess


@kernel
def cumulate(p: Profile, mean: float, sd: float, upper: Array, out: Array, w: Array) -> None:
    """The share of N(mean, sd²) times the probability that lies below each of `upper`, on the only line."""
    whole, origin = _moments(p, 0, mean, sd, -np.inf, np.inf, w)
    for i in range(len(upper)):
        part, own = _moments(p, 0, mean, sd, -np.inf, upper[i], w)
        out[i] = min(np.exp(part - whole - _fall(own, origin, mean, sd)), 1.0) if part > -np.inf else 0.0


@inline
def _of_one_interval(low: float, high: float, mean: float, sd: float) -> tuple[float, float, float, float, float]:
    """A column of `cumulants`, in closed form. The log mass is NaN where that would lose its digits."""
    a = max((low - mean) / sd, -OPEN)
    b = min((high - mean) / sd, OPEN)
    sign = 1.0 if a + b >= 0 else -1.0
    a, b = (a, b) if a + b >= 0 else (-b, -a)
    mass, m1, m2, m3, m4 = raw_moments(a, b)
    spread, skewness, excess = shape(m1, m2, m3, m4)
    log_mass = log(mass) - max(a, 0.0) ** 2 / 2 if (a < FOURTH_FAR) & (b - a > FOURTH_THIN) else np.nan
    return log_mass, mean + sign * sd * m1, sd * sd * spread, sign * skewness, excess


@kernel(fastmath={"contract", "arcp", "nsz"})
def interval_cumulants(low: Array, high: Array, mean: Array, sd: Array, out: Array) -> None:
    """`cumulants` for one interval a row, as `_of_one_interval` gives them."""
    log_mass = out[0]
    centre = out[1]
    variance = out[2]
    skewness = out[3]
    excess = out[4]
    for i in range(len(mean)):
        log_mass[i], centre[i], variance[i], skewness[i], excess[i] = _of_one_interval(low[i], high[i], mean[i], sd[i])


@inline
def _newton_step(
    nu: float, t: float, floor: float, mean: float, variance: float, skewness: float, excess: float
) -> tuple[float, float, float]:
    """A step towards mean 0 and variance 1, from these cumulants: the new ν and t, and the step's squared length.

    It is damped by its length, and keeps a quarter of t. Where no t above `floor` will do, it matches the mean alone.
    """
    third = skewness * np.sqrt(variance) / 2  # the slope of ½(y − mean)² on y
    rest = variance * variance * (excess + 2 - skewness * skewness) / 4  # and the variance that this leaves
    slope = mean + third
    gap = (1 - variance - mean * mean) / 2 + slope * mean
    shrink = min(gap / rest, t - max(t / 4, floor))
    shift = -mean / variance - slope * shrink
    length = mean * mean / variance + rest * shrink * shrink
    return nu + shift / (1 + length), t - shrink / (1 + length), length


@kernel(fastmath={"contract", "arcp", "nsz"})
def match_intervals(low: Array, high: Array, floor: float, out: Array) -> None:
    """Begin `match` for lines with one interval each, whose ends are in standard units. It goes in closed form.

    A line is left where it is once that form would lose its digits.
    """
    for first in range(0, len(low), _LINES):
        last = min(first + _LINES, len(low))
        nus, ts, lengths = out[0, first:last], out[1, first:last], out[2, first:last]
        lows, highs = low[first:last], high[first:last]
        for _ in range(_CLOSED_STEPS):
            moving = 0
            for i in range(last - first):
                sd = 1 / np.sqrt(ts[i])
                found = _of_one_interval(lows[i], highs[i], nus[i] / ts[i], sd)
                nu, t, length = _newton_step(nus[i], ts[i], floor, found[1], found[2], found[3], found[4])
                moves = (found[0] <= 1) & (length < np.inf) & (lengths[i] >= SETTLED)  # a NaN fails
                nus[i] = nu if moves else nus[i]
                ts[i] = t if moves else ts[i]
                lengths[i] = length if moves else lengths[i]
                moving += moves & (length >= SETTLED)
            if not moving:
                break


@kernel
def match(p: Profile, centres: Array, scales: Array, floor: float, out: Array, w: Array) -> None:
    """For each i, the normal whose product with the probability has the mean `centres[i]` and the sd `scales[i]`.

    It is on line i, or on the only one. `out[:, i]` holds a start, and gets the answer: ν and t in those standard
    units, and the squared length of the last Newton step.
    """
    for i in range(len(centres)):
        nu, t, length = out[0, i], out[1, i], out[2, i]
        line = i if len(p.first) > 2 else 0
        for _ in range(_MAX_STEPS):
            if length < SETTLED:
                break
            sd = 1 / np.sqrt(t)
            origin = _moments(p, line, centres[i] + scales[i] * nu / t, scales[i] * sd, -np.inf, np.inf, w)[1]
            variance, skewness, excess = shape(w[0, 1], w[0, 2], w[0, 3], w[0, 4])
            mean = (origin - centres[i]) / scales[i] + sd * w[0, 1]
            next_nu, next_t, length = _newton_step(nu, t, floor, mean, variance / t, skewness, excess)
            if not length < np.inf:
                break
            nu, t = next_nu, next_t
        out[0, i], out[1, i], out[2, i] = nu, t, length
