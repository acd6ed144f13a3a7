"""A normal on the intervals of one line, in float64 and one at a time, however thin or far they are."""

import numpy as np
from numpy.polynomial import legendre

from .._base.types import Array
from .generator import STEP, fraction, word
from .jit import helper, kernel
from .normal import DENSITY, exp, interval, invert, log, raw_moments, shape

# Beyond these, in standard deviations, the closed forms lose more than 1e-9 of the variance to cancellation.
FAR, THIN = 30.0, 1e-2
FOURTH_FAR, FOURTH_THIN = 8.0, 0.2  # likewise for the fourth moment, to 1e-6
OPEN = 1e4  # a bound as far as this from the mean stands for infinity
_DEPTH = 40.0  # a density is followed until its log has fallen this far
_NODES, _SHARES = (np.array(legendre.leggauss(32)) + np.array([[1], [0]])) / 2  # enough for that, to rounding
MAX_STEPS, SETTLED = 100, 1e-22  # of Newton's method, and the squared step at which it ends


@helper
def _add_side(slope: float, t: float, length: float, start: float, sign: float, height: float, sums: Array) -> None:
    """Add ∫ yᵏ·height·exp(−slope·s − t·s²/2) ds over 0 ≤ s ≤ length to sums[k], where y = start + sign·s."""
    length = min(length, 2 * _DEPTH / (slope + np.sqrt(slope * slope + 2 * t * _DEPTH)))
    m0 = m1 = m2 = m3 = m4 = 0.0
    for i in range(len(_NODES)):
        s = length * _NODES[i]
        y, weight = start + sign * s, _SHARES[i] * exp(-s * (slope + t * s / 2))
        m0, m1, m2, m3, m4 = m0 + weight, m1 + weight * y, m2 + weight * y**2, m3 + weight * y**3, m4 + weight * y**4
    for k, moment in enumerate((m0, m1, m2, m3, m4)):
        sums[k] += height * length * moment


@helper
def piece(a: float, width: float, sums: Array) -> tuple[float, float, float]:
    """Z on [a, a + width], whose middle is not negative: log P + max(a, 0)²/2, the mean less a, and the variance."""
    if a < FAR and width > THIN:
        _, _, mass, mean, variance = interval(a, min(a + width, OPEN), True)
        return log(mass), mean - a, variance
    if a * width > _DEPTH and a >= FAR:  # the far end does not matter, and the series in 1/a² is good to 1e-9
        q = 1 / (a * a)
        mean, variance = (1 - q * (2 - q * (10 - 74 * q))) / a, q * (1 - q * (6 - q * (50 - 518 * q)))
        return np.log(DENSITY / (a + mean)), mean, variance
    for k in range(5):
        sums[k] = 0.0
    scale = min(width, 1 / max(a, 1.0))  # in these units nothing underflows
    _add_side(a * scale, scale * scale, width / scale, 0.0, 1.0, 1.0, sums)
    mean = sums[1] / sums[0]
    log_mass = np.log(DENSITY * scale * sums[0]) - min(a, 0.0) ** 2 / 2
    return log_mass, scale * mean, scale * scale * (sums[2] / sums[0] - mean * mean)


@helper
def truncated(centre: float, sd: float, low: float, high: float, sums: Array) -> tuple[float, float, float, float]:
    """N(centre, sd²) on [low, high]: log P, the mean, that in sd from the centre, and the variance over sd²."""
    sign = 1.0 if low - centre >= centre - high else -1.0
    end = low if sign > 0 else high
    a = sign * (end - centre) / sd
    if a < -OPEN:
        return 0.0, centre, 0.0, 1.0
    log_mass, offset, variance = piece(a, (high - low) / sd, sums)
    return log_mass - max(a, 0.0) ** 2 / 2, end + sign * sd * offset, sign * (a + offset), variance


@helper
def _facing(ends: Array, scale: float, offset: float, mean: float) -> tuple[float, float, float]:
    """The direction into an interval from its end nearer the normal's mean; that end, in z; and its distance a."""
    low, high = scale * ends[0] - mean, scale * ends[1] - mean
    sign, end = (1.0, low) if low + offset >= -high - offset else (-1.0, high)
    return sign, end, sign * (end + offset)


@helper
def weigh_pieces(
    ends: Array, scale: float, offset: float, mean: float, reference: float, space: Array
) -> tuple[float, float, float]:
    """For z + offset standard normal, and z + mean within scale·ends: log P + reference²/2, and z's mean and variance.

    `ends` has rows (lower, upper, width). `space[5:]` gets each interval's own log. A `reference` above zero must be
    the distance a at a `mean` of zero, so that their difference is known exactly.
    """
    top, mass, first, second, origin = -np.inf, 0.0, 0.0, 0.0, 0.0
    for n in range(len(ends)):
        sign, end, a = _facing(ends[n], scale, offset, mean)
        log_p, depth, variance = piece(a, scale * ends[n, 2], space)
        beyond = -mean if reference > 0 and a > 0 and sign > 0 else max(a, 0.0) - reference
        log_p = space[5 + n] = log_p - beyond * (beyond + 2 * reference) / 2
        origin = origin if n else end + sign * depth
        rescale, share, difference = exp(min(top - log_p, 0.0)), exp(min(log_p - top, 0.0)), end + sign * depth - origin
        top, mass, first = max(top, log_p), rescale * mass + share, rescale * first + share * difference
        second = rescale * second + share * (difference * difference + variance)
    return top + log(mass), origin + first / mass, second / mass - (first / mass) ** 2


@kernel
def weigh_line(ends: Array, offset: float, space: Array) -> float:
    """The log probability that `weigh_pieces` gives, for Python callers."""
    return weigh_pieces(ends, 1.0, offset, 0.0, 0.0, space)[0]


@kernel
def cumulate(mean: float, sd: float, ends: Array, upper: Array, out: Array, space: Array) -> None:
    """P(X ≤ upper), for X from N(mean, sd²) on the intervals `ends`, which are in order."""
    nearest, whole = np.inf, 1.0
    for n in range(len(ends)):
        point = min(max(mean, ends[n, 0]), ends[n, 1])
        nearest = point if abs(point - mean) < abs(nearest - mean) else nearest
    for i in range(-1, len(upper)):  # the first round weighs the whole intervals
        total = 0.0
        for n in range(len(ends)):
            low, high = ends[n, 0], ends[n, 1] if i < 0 or upper[i] > ends[n, 1] else upper[i]
            if i >= 0 and high == ends[n, 1]:
                total += space[5 + n]
            elif low < high:
                peak, a = min(max(mean, low), high), max(low - mean, mean - high) / sd
                drop = (peak - nearest) / sd * ((peak - mean) / sd + (nearest - mean) / sd) / 2
                share = np.exp((piece(a, (high - low) / sd, space)[0] if a > -OPEN else 0.0) - drop)
                total, space[5 + n] = total + share, share if i < 0 else space[5 + n]
        if i < 0:
            whole = total
        else:
            out[i] = min(total / whole, 1.0) if upper[i] == upper[i] else np.nan


@helper
def draw_from_pieces(
    ends: Array, offset: float, mean: float, log_p: float, u: float, counter: np.uint64, space: Array
) -> float:
    """A z from the intervals that `weigh_pieces` has just weighed. A thin or far one thins an exponential."""
    n, share = 0, exp(space[5] - log_p)
    while n < len(ends) - 1 and u >= share:
        u, n, share = u - share, n + 1, exp(space[6 + n] - log_p)
    u, width = min(max(u / share, 2.0**-53), 1 - 2.0**-53), ends[n, 2]
    sign, end, a = _facing(ends[n], 1.0, offset, mean)
    if a < FAR and width > THIN:
        tail_a, tail_b, mass, _, _ = interval(a, min(a + width, OPEN), True)
        return end + sign * min(invert(a, tail_a, tail_b, mass, u) - a, width)
    while True:
        depth = -np.log1p(u * np.expm1(-a * width)) / a if abs(a * width) > 1e-17 else u * width
        counter = word(counter + STEP)
        if fraction(counter) < np.exp(-depth * depth / 2):
            return end + sign * min(depth, width)
        u = fraction(word(counter))


@helper
def line_moments(centre: float, low: float, high: float, sums: Array, out: Array) -> float:
    """Write the mean, sd, skewness and kurtosis of exp(centre·s − s²/2) on [low, high]; return its log integral."""
    sign = 1.0 if low - centre >= centre - high else -1.0
    end, width = low if sign > 0 else high, high - low
    a = sign * (end - centre)
    if a < FOURTH_FAR and width > FOURTH_THIN:
        mass, m1, m2, m3, m4 = raw_moments(a, min(a + width, OPEN))
        origin, scale, mass = centre, 1.0, mass / DENSITY
    else:
        origin, scale = end, min(width, 1 / max(a, 1.0))
        for k in range(5):
            sums[k] = 0.0
        _add_side(a * scale, scale * scale, width / scale, 0.0, 1.0, exp(-(min(a, 0.0) ** 2) / 2), sums)
        mass, m1, m2, m3, m4 = (
            scale * sums[0],
            sums[1] / sums[0],
            sums[2] / sums[0],
            sums[3] / sums[0],
            sums[4] / sums[0],
        )
    (variance, skewness, excess), peak = shape(m1, m2, m3, m4), end if a > 0 else centre
    out[0], out[1], out[2], out[3] = origin + sign * scale * m1, scale * np.sqrt(variance), sign * skewness, excess + 3
    return log(mass) + peak * (centre - peak / 2)


@helper
def _moments(ends: Array, nu: float, t: float, sums: Array) -> None:
    """E yᵏ for k ≤ 4 under exp(νy − ty²/2), integrating outwards from the highest point of each interval."""
    top = -np.inf
    for k in range(5):
        sums[k] = 0.0
    for n in range(len(ends)):
        peak = min(max(nu / t, ends[n, 0]), ends[n, 1])
        top = max(top, peak * (nu - t * peak / 2))
    for n in range(len(ends)):
        peak = min(max(nu / t, ends[n, 0]), ends[n, 1])
        height = np.exp(peak * (nu - t * peak / 2) - top)
        for side in range(2):
            if ends[n, side] != peak:
                _add_side(abs(nu - t * peak), t, abs(ends[n, side] - peak), peak, 2.0 * side - 1, height, sums)
    for k in range(4, -1, -1):
        sums[k] /= sums[0]


@helper
def newton_on_line(nu: float, t: float, floor: float, sums: Array) -> tuple[float, float, float]:
    """A step towards mean 0 and variance 1, given E yᵏ in `sums`: the new ν and t, and the step's squared length.

    It is damped by its length, and keeps a quarter of t. Where no t above `floor` will do, it matches the mean alone.
    """
    m1, m2, m3, m4 = sums[1], sums[2], sums[3], sums[4]
    h11, h12, h22 = m2 - m1 * m1, (m3 - m1 * m2) / 2, (m4 - m2 * m2) / 4
    shrink = min((h11 * (1 - m2) / 2 + h12 * m1) / (h11 * h22 - h12 * h12), t - max(t / 4, floor))
    shift = -(m1 + h12 * shrink) / h11
    length = h11 * shift * shift + 2 * h12 * shift * shrink + h22 * shrink * shrink
    if not length < np.inf:
        return nu, t, length
    return nu + shift / (1 + length), t - shrink / (1 + length), length


@kernel
def match(ends: Array, first: Array, floor: float, out: Array, sums: Array) -> None:
    """For each line, the (ν, t) that give mean 0 and variance 1 on its intervals, `ends[first[j] : first[j + 1]]`.

    Each row of `out` ends with the squared length of the last step.
    """
    for j in range(len(out)):
        nu, t, length = 0.0, 1.0, np.inf
        for _ in range(MAX_STEPS):
            _moments(ends[first[j] : first[j + 1]], nu, t, sums)
            nu, t, length = newton_on_line(nu, t, floor, sums)
            if not SETTLED <= length < np.inf:
                break
        out[j, 0], out[j, 1], out[j, 2] = nu, t, length
