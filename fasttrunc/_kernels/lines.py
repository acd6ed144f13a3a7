"""A normal on one interval at a time, however thin or far: the step that tilting and cubature take on each line."""

import numpy as np
from numpy.polynomial import legendre

from .._base.types import Array
from .generator import STEP, fraction, word
from .jit import helper, kernel
from .normal import DENSITY, exp, interval, invert, log, raw_moments, shape

FAR = 30.0  # beyond this many standard deviations, the closed forms lose over 1e-9 of the variance to cancellation
THIN = 1e-2  # so they do in an interval that is thinner than this
FOURTH_FAR = 8.0  # as `FAR`, for the fourth moment, to 1e-6
FOURTH_THIN = 0.2  # as `THIN`, likewise
OPEN = 1e4  # a bound as far as this from the mean stands for infinity
_DEPTH = 40.0  # a density is followed until its log has fallen this far
_NODES, _SHARES = (np.array(legendre.leggauss(32)) + np.array([[1], [0]])) / 2  # enough for that, to rounding


@helper
def _add_side(slope: float, t: float, length: float, start: float, sign: float, height: float, sums: Array) -> None:
    """Add ∫ yᵏ·height·exp(−slope·s − t·s²/2) ds over 0 ≤ s ≤ length to sums[k], where y = start + sign·s."""
    length = min(length, 2 * _DEPTH / (slope + np.sqrt(slope * slope + 2 * t * _DEPTH)))
    m0 = m1 = m2 = m3 = m4 = 0.0
    for i in range(len(_NODES)):
        s = length * _NODES[i]
        y = start + sign * s
        weight = _SHARES[i] * exp(-s * (slope + t * s / 2))
        m0 += weight
        m1 += weight * y
        m2 += weight * y**2
        m3 += weight * y**3
        m4 += weight * y**4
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
        mean = (1 - q * (2 - q * (10 - 74 * q))) / a
        variance = q * (1 - q * (6 - q * (50 - 518 * q)))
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
    top = -np.inf
    mass = 0.0
    first = 0.0
    second = 0.0
    origin = 0.0
    for n in range(len(ends)):
        sign, end, a = _facing(ends[n], scale, offset, mean)
        log_p, depth, variance = piece(a, scale * ends[n, 2], space)
        beyond = -mean if reference > 0 and a > 0 and sign > 0 else max(a, 0.0) - reference
        log_p = space[5 + n] = log_p - beyond * (beyond + 2 * reference) / 2
        origin = origin if n else end + sign * depth
        rescale = exp(min(top - log_p, 0.0))
        share = exp(min(log_p - top, 0.0))
        difference = end + sign * depth - origin
        top = max(top, log_p)
        mass = rescale * mass + share
        first = rescale * first + share * difference
        second = rescale * second + share * (difference * difference + variance)
    return top + log(mass), origin + first / mass, second / mass - (first / mass) ** 2


@kernel
def weigh_line(ends: Array, offset: float, space: Array) -> float:
    """The log probability that `weigh_pieces` gives, for Python callers."""
    return weigh_pieces(ends, 1.0, offset, 0.0, 0.0, space)[0]


@helper
def draw_from_pieces(
    ends: Array, offset: float, mean: float, log_p: float, u: float, counter: np.uint64, space: Array
) -> float:
    """A z from the intervals that `weigh_pieces` has just weighed. A thin or far one thins an exponential."""
    n = 0
    share = exp(space[5] - log_p)
    while n < len(ends) - 1 and u >= share:
        u -= share
        share = exp(space[6 + n] - log_p)
        n += 1
    u = min(max(u / share, 2.0**-53), 1 - 2.0**-53)
    width = ends[n, 2]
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
    end = low if sign > 0 else high
    width = high - low
    a = sign * (end - centre)
    if a < FOURTH_FAR and width > FOURTH_THIN:
        mass, m1, m2, m3, m4 = raw_moments(a, min(a + width, OPEN))
        origin = centre
        scale = 1.0
        mass /= DENSITY
    else:
        origin = end
        scale = min(width, 1 / max(a, 1.0))
        for k in range(5):
            sums[k] = 0.0
        _add_side(a * scale, scale * scale, width / scale, 0.0, 1.0, exp(-(min(a, 0.0) ** 2) / 2), sums)
        mass = scale * sums[0]
        m1 = sums[1] / sums[0]
        m2 = sums[2] / sums[0]
        m3 = sums[3] / sums[0]
        m4 = sums[4] / sums[0]
    variance, skewness, excess = shape(m1, m2, m3, m4)
    peak = end if a > 0 else centre
    out[0] = origin + sign * scale * m1
    out[1] = scale * np.sqrt(variance)
    out[2] = sign * skewness
    out[3] = excess + 3
    return log(mass) + peak * (centre - peak / 2)
