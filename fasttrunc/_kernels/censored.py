"""The log-likelihood of one censored or truncated outcome, with its score and information, summed over rows.

Each row's outcome lies between `low` and `high`, which are equal if it is exact. At the current estimate let z be an
outcome's standardised residual. A step (δ, g) takes z to (1 + g)·z − δ·x, which is linear in (coefficients, 1)/sd:
Olsen's (1978) parameters. A row adds the terms of its own interval, less those of the interval that it was cut to.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import outer_gram
from .jit import helper, kernel
from .native import start, view
from .normal import DENSITY, exp, interval, log

# Entries of `CensoredSums.totals`.
LOGLIK, WEIGHT, HIDDEN, LOG_MASSES, INVERSE_MASSES = range(5)
# The last entries of `CensoredSums.reach`.
OUTCOME, DEPTH = -2, -1

# Rows of a strip's scratch space, which has a column for each row of the data. `_SEEN` and `_CUT` take two each.
_MEAN, _LEAST, _MOST, _LOW, _HIGH, _SLOPE, _ACROSS, _FLAT = range(8)
_SEEN, _CUT, LANES = 8, 10, 12
Terms = tuple[float, float, float, float, float, float]  # as in `_of_interval`

STRIP = 256  # rows in one matrix product
_OPEN = 26.0  # standard deviations, beyond which an end's density is below 1e-147
_NARROW = 0.01  # an interval's width times its distance, below which a series is exact to 1e-11
_FAR = 1e3  # standard deviations, beyond which an interval's variance is lost in rounding, and is under 1e-6


class CensoredRows(NamedTuple):
    """The predictors are the first columns of `x`."""

    x: Array
    low: Array
    high: Array
    weights: Array
    limits: Array  # (rows, 2), between which each was recorded; (1, 2) if they share those; or (0, 2) for none


class CensoredSums(NamedTuple):
    """Over the q terms and then g."""

    totals: Array  # (5,): weighted sums of the log-likelihood, 1, whether a row is hidden, its log mass, and 1/mass
    score: Array  # (q + 1,)
    information: Array  # (q + 1, q + 1), in the lower triangle
    reach: Array  # (q + 2,): the largest size of each term, of an exact outcome, and of −log(a row's mass)


@helper
def _of_interval(a: float, b: float, width: float) -> Terms:
    """For z in [a, b]: the log probability; its slopes in δ and g; and the information in δδ, δg and gg."""
    sign = 1.0
    if a + b < 0:
        a, b, sign = -b, -a, -1.0
    if width * max(b, 1.0) < _NARROW:
        middle = a + width / 2
        variance = width * width / 12
        mean = middle * (1 - variance)
        log_mass = math.log(DENSITY * width) - middle * middle / 2 + variance * (middle * middle - 1) / 2
        return log_mass, sign * mean, 1 - mean * mean - variance, 1.0, -sign * mean, 1 + mean * mean
    a = max(a, -_OPEN)
    above = max(a, 0.0)
    closed = (b - above) * (b + above) < _OPEN**2
    b = b if closed else 0.0
    mass = interval(a, b, closed)[2]
    at_a = DENSITY / mass * exp(-0.5 * min(a, 0.0) ** 2)
    at_b = DENSITY / mass * exp(-0.5 * (b - above) * (b + above)) if closed else 0.0
    log_mass = math.log(mass) - above * above / 2
    mean = at_a - at_b
    if a > _FAR:
        return log_mass, sign * mean, b * at_b - a * at_a, 1.0, -sign * mean, 1 + mean * mean
    of_a = at_a * (at_a - a)
    of_b = at_b * (at_b + b)
    both = at_a * at_b
    across = both * (a + b) - a * of_a - b * of_b
    along = a * a * of_a + b * b * of_b - 2 * a * b * both
    return log_mass, sign * mean, b * at_b - a * at_a, max(of_a + of_b - 2 * both, 0.0), sign * across, along


@helper
def _of_outcome(low: float, high: float, mean: float, sd: float) -> Terms:
    """As `_of_interval`, in the outcome's units. An empty interval gives NaN."""
    if not low < high:
        return np.nan, 0.0, 0.0, 0.0, 0.0, 0.0
    if low == -np.inf and high == np.inf:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    return _of_interval((low - mean) / sd, (high - mean) / sd, (high - low) / sd)


@helper
def _half_lines(low: Array, high: Array, means: Array, sd: float, logs: Array, hazards: Array) -> None:
    """For each row that is bounded on one side alone: its log probability, and the size of its slope in δ.

    These are the usual rows, and they cost far less in a loop that vectorises. Other rows get values of no meaning.
    """
    for i in range(len(means)):
        logs[i] = max(low[i] - means[i], means[i] - high[i], -_OPEN * sd) / sd
    for i in range(len(means)):
        a = logs[i]
        mass, hazards[i] = interval(a, 0.0, False)[2:4]
        logs[i] = log(mass) - max(a, 0.0) ** 2 / 2


@helper
def _of_row(low: float, high: float, mean: float, sd: float, of_half_line: tuple[float, float]) -> Terms:
    """As `_of_outcome`, given what `_half_lines` found."""
    a = max(low - mean, mean - high) / sd
    if (low == -np.inf) == (high == np.inf) or not -_OPEN < a < _FAR:
        return _of_outcome(low, high, mean, sd)
    log_mass, hazard = of_half_line
    sign = 1.0 if high == np.inf else -1.0
    flat = hazard * (hazard - a)
    return log_mass, sign * hazard, -a * hazard, flat, -sign * a * flat, a * a * flat


@helper
def _add_outcomes(rows: CensoredRows, top: int, sd: float, lanes: Array, sums: CensoredSums) -> None:
    """For a strip of rows with the means `lanes[_MEAN]`: add what concerns g alone, and leave the rest in the lanes."""
    means = lanes[_MEAN]
    truncated = len(rows.limits) > 0
    low, high, weights = rows.low[top:], rows.high[top:], rows.weights[top:]
    least, most = lanes[_LEAST], lanes[_MOST]
    lower, upper = (lanes[_LOW], lanes[_HIGH]) if truncated else (low, high)  # the cell's own ends, within the limits
    if truncated:
        for i in range(len(means)):
            own = min(top + i, len(rows.limits) - 1)
            least[i], most[i] = rows.limits[own, 0], rows.limits[own, 1]
            lower[i], upper[i] = max(low[i], least[i]), min(high[i], most[i])
        _half_lines(least, most, means, sd, lanes[_CUT], lanes[_CUT + 1])
    _half_lines(lower, upper, means, sd, lanes[_SEEN], lanes[_SEEN + 1])

    log_height = math.log(DENSITY / sd)
    loglik = stretch = along = hidden = largest = 0.0
    for i in range(len(means)):
        weight = weights[i]
        if low[i] == high[i]:
            z = (low[i] - means[i]) / sd
            seen = log_height - z * z / 2, z, 1 - z * z, 1.0, -z, 1 + z * z
            largest = max(largest, abs(low[i]))
        else:
            seen = _of_row(lower[i], upper[i], means[i], sd, (lanes[_SEEN, i], lanes[_SEEN + 1, i]))
            hidden += weight
        cut = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        if truncated:
            cut = _of_row(least[i], most[i], means[i], sd, (lanes[_CUT, i], lanes[_CUT + 1, i]))
            sums.reach[DEPTH] = max(sums.reach[DEPTH], -cut[0])
            sums.totals[LOG_MASSES] += weight * cut[0]
            sums.totals[INVERSE_MASSES] += weight * exp(-cut[0])
        loglik += weight * (seen[0] - cut[0])
        stretch += weight * (seen[2] - cut[2])
        along += weight * (seen[5] - cut[5])
        lanes[_SLOPE, i] = weight * (seen[1] - cut[1])
        lanes[_ACROSS, i] = weight * (seen[4] - cut[4])
        lanes[_FLAT, i] = weight * max(seen[3] - cut[3], 0.0)  # a normal varies less in an interval than in a wider one
    q = len(sums.score) - 1
    sums.totals[LOGLIK] += loglik
    sums.totals[HIDDEN] += hidden
    sums.score[q] += stretch
    sums.information[q, q] += along
    sums.reach[OUTCOME] = max(sums.reach[OUTCOME], largest)


@kernel
def add_rows(
    rows: CensoredRows, estimate: Array, centre: Array, strip: Array, product: Array, sums: CensoredSums
) -> None:
    """Add to the sums at an estimate: q coefficients, and then the sd. The predictors are taken about `centre`.

    `strip` has the shape (LANES + q, STRIP), and `product` that of the information.
    """
    q = len(estimate) - 1
    first = q - len(centre)
    gram = view(start(product), (q, q), np.float64)
    for top in range(0, len(rows.x), STRIP):
        count = min(STRIP, len(rows.x) - top)
        lanes = view(start(strip), (LANES + q, count), np.float64)
        terms, means, roots = lanes[LANES:], lanes[_MEAN], lanes[_FLAT]
        x, weights = rows.x[top:], rows.weights[top:]
        total = 0.0
        for i in range(count):
            terms[0, i] = 1.0
            means[i] = 0.0
            total += weights[i]
        sums.totals[WEIGHT] += total
        for j in range(q):
            term, reach = terms[j], 1.0
            if j >= first:
                middle, reach = centre[j - first], 0.0
                for i in range(count):
                    term[i] = value = x[i, j - first] - middle
                    reach = max(reach, abs(value))
            sums.reach[j] = max(sums.reach[j], reach)
            coefficient = estimate[j]
            for i in range(count):
                means[i] += coefficient * term[i]

        _add_outcomes(rows, top, estimate[q], lanes, sums)
        for i in range(count):
            roots[i] = math.sqrt(roots[i])
        for j in range(q):
            term, slopes, crossed = terms[j], lanes[_SLOPE], lanes[_ACROSS]
            slope = across = 0.0
            for i in range(count):
                slope += slopes[i] * term[i]
                across += crossed[i] * term[i]
                term[i] *= roots[i]
            sums.score[j] += slope
            sums.information[q, j] += across
        outer_gram(terms, gram)
        for a in range(q):
            for b in range(a + 1):
                sums.information[a, b] += gram[a, b]


@helper
def count_term(lost: float, log_mass: float) -> tuple[float, float, float]:
    """lost·log(1 − α), and its first two derivatives in log α. Python calls it too."""
    if log_mass >= 0:
        return -math.inf if lost else 0.0, 0.0, 0.0
    outside = -math.expm1(log_mass)
    odds = math.exp(log_mass) / outside
    log_outside = math.log(outside) if odds > 1 else -math.log1p(odds)
    return lost * log_outside, -lost * odds, -lost * odds / outside


@helper
def add_count(rows: CensoredRows, lost: float, estimate: Array, sums: CensoredSums) -> None:
    """Add a count to the sums of n truncated rows that share one normal: n·log α + lost·log(1 − α)."""
    log_mass, slope, stretch, flat, across, along = _of_outcome(
        rows.limits[0, 0], rows.limits[0, 1], estimate[0], estimate[1]
    )
    value, first, second = count_term(lost, log_mass)
    first += sums.totals[WEIGHT]
    sums.totals[LOGLIK] += sums.totals[WEIGHT] * log_mass + value
    sums.totals[HIDDEN] += lost
    sums.score[0] += first * slope
    sums.score[1] += first * stretch
    sums.information[0, 0] += first * flat - second * slope * slope
    sums.information[1, 0] += first * across - second * slope * stretch
    sums.information[1, 1] += first * along - second * stretch * stretch
