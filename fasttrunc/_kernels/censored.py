"""The log-likelihood of one censored or truncated outcome, with its score and information, summed over rows.

Each row's outcome lies between `low` and `high`, which are equal if it is exact. At the current estimate let z be an
outcome's standardised residual. A step (δ, g) takes z to (1 + g)·z − δ·x, which is linear in (coefficients, 1)/sd:
Olsen's (1978) parameters. A row adds the terms of its own interval, less those of the interval that it was cut to.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import gram
from .jit import helper, kernel
from .normal import DENSITY, exp, interval

# Entries of `CensoredSums.totals`.
LOGLIK, WEIGHT, HIDDEN, LOG_MASSES, INVERSE_MASSES = range(5)
# The last entries of `CensoredSums.reach`.
OUTCOME, DEPTH = -2, -1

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
def _of_interval(a: float, b: float, width: float) -> tuple[float, float, float, float, float, float]:
    """For z in [a, b]: the log probability; its slopes in δ and g; and the information in δδ, δg and gg."""
    sign = 1.0
    if a + b < 0:
        a, b, sign = -b, -a, -1.0
    if width * max(b, 1.0) < _NARROW:
        middle = a + width / 2
        variance = width * width / 12
        mean = middle * (1 - variance)
        log = math.log(DENSITY * width) - middle * middle / 2 + variance * (middle * middle - 1) / 2
        return log, sign * mean, 1 - mean * mean - variance, 1.0, -sign * mean, 1 + mean * mean
    a = max(a, -_OPEN)
    above = max(a, 0.0)
    closed = (b - above) * (b + above) < _OPEN**2
    b = b if closed else 0.0
    mass = interval(a, b, closed)[2]
    at_a = DENSITY / mass * exp(-0.5 * min(a, 0.0) ** 2)
    at_b = DENSITY / mass * exp(-0.5 * (b - above) * (b + above)) if closed else 0.0
    log = math.log(mass) - above * above / 2
    mean = at_a - at_b
    if a > _FAR:
        return log, sign * mean, b * at_b - a * at_a, 1.0, -sign * mean, 1 + mean * mean
    of_a = at_a * (at_a - a)
    of_b = at_b * (at_b + b)
    both = at_a * at_b
    across = both * (a + b) - a * of_a - b * of_b
    along = a * a * of_a + b * b * of_b - 2 * a * b * both
    return log, sign * mean, b * at_b - a * at_a, max(of_a + of_b - 2 * both, 0.0), sign * across, along


@helper
def _of_outcome(low: float, high: float, mean: float, sd: float) -> tuple[float, float, float, float, float, float]:
    """As `_of_interval`, in the outcome's units. An empty interval gives NaN."""
    if not low < high:
        return np.nan, 0.0, 0.0, 0.0, 0.0, 0.0
    if low == -np.inf and high == np.inf:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    return _of_interval((low - mean) / sd, (high - mean) / sd, (high - low) / sd)


@helper
def _of_row(
    rows: CensoredRows, i: int, mean: float, sd: float, log_height: float, sums: CensoredSums
) -> tuple[float, float, float, float, float, float]:
    """As `_of_interval`, for row i."""
    low, high = rows.low[i], rows.high[i]
    least, most = -np.inf, np.inf
    if len(rows.limits):
        own = min(i, len(rows.limits) - 1)
        least, most = rows.limits[own, 0], rows.limits[own, 1]
    if low == high:
        z = (low - mean) / sd
        seen = log_height - z * z / 2, z, 1 - z * z, 1.0, -z, 1 + z * z
        sums.reach[OUTCOME] = max(sums.reach[OUTCOME], abs(low))
    else:
        seen = _of_outcome(max(low, least), min(high, most), mean, sd)
        sums.totals[HIDDEN] += rows.weights[i]
    if not len(rows.limits):
        return seen
    cut = _of_outcome(least, most, mean, sd)
    sums.reach[DEPTH] = max(sums.reach[DEPTH], -cut[0])
    sums.totals[LOG_MASSES] += rows.weights[i] * cut[0]
    sums.totals[INVERSE_MASSES] += rows.weights[i] * exp(-cut[0])
    return seen[0] - cut[0], seen[1] - cut[1], seen[2] - cut[2], seen[3] - cut[3], seen[4] - cut[4], seen[5] - cut[5]


@kernel
def add_rows(
    rows: CensoredRows, estimate: Array, centre: Array, strip: Array, product: Array, sums: CensoredSums
) -> None:
    """Add to the sums at an estimate: q coefficients, and then the sd. The predictors are taken about `centre`.

    `strip` has the shape (STRIP, q + 1), and `product` that of the information.
    """
    q = len(estimate) - 1
    first = q - len(centre)
    sd = estimate[q]
    log_height = math.log(DENSITY / sd)
    for top in range(0, len(rows.x), STRIP):
        count = min(STRIP, len(rows.x) - top)
        for i in range(top, top + count):
            row = strip[i - top]
            terms = row[first:q]
            values = rows.x[i]
            row[0] = 1.0
            for j in range(len(centre)):
                terms[j] = values[j] - centre[j]
            mean = 0.0
            for j in range(q):
                mean += estimate[j] * row[j]
                sums.reach[j] = max(sums.reach[j], abs(row[j]))
            log, slope, stretch, flat, across, along = _of_row(rows, i, mean, sd, log_height, sums)
            weight = rows.weights[i]
            sums.totals[LOGLIK] += weight * log
            sums.totals[WEIGHT] += weight
            sums.score[q] += weight * stretch
            sums.information[q, q] += weight * along
            root = math.sqrt(weight * max(flat, 0.0))  # a normal varies less in an interval than in a wider one
            for j in range(q):
                sums.score[j] += weight * slope * row[j]
                sums.information[q, j] += weight * across * row[j]
                row[j] *= root
            row[q] = 0.0
        gram(strip[:count], product)
        for a in range(q):
            for b in range(a + 1):
                sums.information[a, b] += product[a, b]


@helper
def add_count(rows: CensoredRows, lost: float, estimate: Array, sums: CensoredSums) -> None:
    """Add a count to the sums of n truncated rows that share one normal: n·log α + lost·log(1 − α)."""
    log, slope, stretch, flat, across, along = _of_outcome(
        rows.limits[0, 0], rows.limits[0, 1], estimate[0], estimate[1]
    )
    outside = -math.expm1(log)
    odds = math.exp(log) / outside if lost else 0.0
    first = sums.totals[WEIGHT] - lost * odds  # the derivative in log α
    second = lost * odds / outside if lost else 0.0  # and minus the next
    sums.totals[LOGLIK] += sums.totals[WEIGHT] * log + (lost * math.log(outside) if lost else 0.0)
    sums.totals[HIDDEN] += lost
    sums.score[0] += first * slope
    sums.score[1] += first * stretch
    sums.information[0, 0] += first * flat + second * slope * slope
    sums.information[1, 0] += first * across + second * slope * stretch
    sums.information[1, 1] += first * along + second * stretch * stretch
