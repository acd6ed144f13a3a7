"""Censored regression of one outcome, by Newton's method in Olsen's (1978) parameters, where it is concave.

Each row's outcome lies between `low` and `high`, which are equal if it is exact. At the current estimate let z be an
outcome's standardised residual. A step (δ, g) takes z to (1 + g)·z − δ·x, which is linear in (coefficients, 1)/sd.

`add_rows` sums one block of rows, and `advance` takes one step from the sums over all of them. `solve` does both in
turn, for rows that are in one block.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import gram, solve_definite
from .jit import helper, kernel
from .normal import DENSITY, exp, interval

MOVING, CONVERGED, NO_MAXIMUM = range(3)
# Entries of `CensoredSums.totals`.
LOGLIK, WEIGHT = range(2)
# Entries of `CensoredState.numbers`.
BASE_LOGLIK, SHARE, PASSES, DRIFTING = range(4)

STRIP = 256  # rows in one matrix product
_MOST_PASSES = 300  # 1/sd at most doubles in a step, so a start that is 10¹² times too wide takes 40
_OPEN = 26.0  # standard deviations, beyond which an end's density is below 1e-147
_NARROW = 0.01  # an interval's width times its distance, below which a series is exact to 1e-11
_FAR = 1e3  # standard deviations, beyond which an interval's variance is lost in rounding, and is under 1e-6
_STILL = 1e-3  # standard deviations: the most that a last step may move any row's mean
_MOST_DRIFTING = 12  # steps that gain nothing and yet move some row, as they do when a coefficient is infinite
_ROUNDING = 1e-8  # in one row's log-likelihood, whose residual may have lost half of its digits
_DISTINCT = 1e-10  # the least share of a term's information that the other terms may leave to it
_RESOLVED = 1e-13  # the least sd, relative to the size of the exact outcomes


class CensoredSums(NamedTuple):
    """Over the q terms and then g. `reach` is each term's largest size, and then that of an exact outcome."""

    totals: Array  # (2,)
    score: Array  # (q + 1,)
    information: Array  # (q + 1, q + 1), in the lower triangle
    reach: Array  # (q + 1,)


class CensoredState(NamedTuple):
    """An estimate is q coefficients and then the sd. With an intercept, the other terms are taken about `centre`."""

    trial: Array  # (q + 1,): where the next sums are wanted; in the end, the maximum
    base: Array  # (q + 1,): the best so far
    step: Array  # (q + 1,): Newton's, from there
    centre: Array  # (predictors,)
    numbers: Array  # (4,)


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


@kernel
def add_rows(
    x: Array, low: Array, high: Array, weights: Array, state: CensoredState, strip: Array, product: Array,
    sums: CensoredSums,
) -> None:  # fmt: skip
    """Add to the sums at the trial estimate. The predictors are the first columns of `x`.

    `strip` has the shape (STRIP, q + 1), and `product` that of the information.
    """
    q = len(state.trial) - 1
    predictors = len(state.centre)
    first = q - predictors
    coef = state.trial
    sd = state.trial[q]
    log_height = math.log(DENSITY / sd)
    for top in range(0, len(x), STRIP):
        count = min(STRIP, len(x) - top)
        for i in range(top, top + count):
            row = strip[i - top]
            terms = row[first:q]
            values = x[i]
            row[0] = 1.0
            for j in range(predictors):
                terms[j] = values[j] - state.centre[j]
            mean = 0.0
            for j in range(q):
                mean += coef[j] * row[j]
                sums.reach[j] = max(sums.reach[j], abs(row[j]))
            z = (low[i] - mean) / sd
            if low[i] == high[i]:
                log, slope, stretch, flat, across, along = log_height - z * z / 2, z, 1 - z * z, 1.0, -z, 1 + z * z
                sums.reach[q] = max(sums.reach[q], abs(low[i]))
            elif low[i] > -np.inf or high[i] < np.inf:
                width = (high[i] - low[i]) / sd
                log, slope, stretch, flat, across, along = _of_interval(z, (high[i] - mean) / sd, width)
            else:
                log = slope = stretch = flat = across = along = 0.0
            weight = weights[i]
            sums.totals[LOGLIK] += weight * log
            sums.totals[WEIGHT] += weight
            sums.score[q] += weight * stretch
            sums.information[q, q] += weight * along
            root = math.sqrt(weight * flat)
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
def _try_step(state: CensoredState) -> None:
    """A step leaves 1/sd at least a quarter of itself."""
    q = len(state.step) - 1
    state.numbers[SHARE] = share = min(state.numbers[SHARE], 0.75 / max(-state.step[q], 0.75))
    state.trial[q] = state.base[q] / (1 + share * state.step[q])
    for j in range(q):
        state.trial[j] = state.base[j] + state.trial[q] * share * state.step[j]


@helper
def _recentre(state: CensoredState, information: Array) -> None:
    """On the rows that hold the information: they may lie in a tiny part of the predictors' range."""
    for j in range(len(state.centre)):
        shift = information[j + 1, 0] / information[0, 0]
        state.centre[j] += shift
        state.base[0] += shift * state.base[j + 1]
        state.step[0] += shift * state.step[j + 1]


@helper
def _definite(information: Array, factor: Array) -> bool:
    """Rounding can give a singular matrix a Cholesky factor."""
    least = 1.0
    for a in range(len(factor)):
        least = min(least, factor[a, a] ** 2 / information[a, a])
    return least > _DISTINCT


@kernel
def advance(sums: CensoredSums, goal: float, state: CensoredState, factor: Array) -> int:
    """Set the next trial. It is the maximum once a step's squared length, in standard errors, is under `goal`.

    That needs a definite information, and a step that moves no row. `factor` is scratch, like the information.
    """
    q = len(state.step) - 1
    numbers = state.numbers
    numbers[PASSES] += 1
    if numbers[PASSES] > _MOST_PASSES:
        return NO_MAXIMUM
    loglik = sums.totals[LOGLIK]
    if not loglik >= numbers[BASE_LOGLIK] - _ROUNDING * sums.totals[WEIGHT]:
        numbers[SHARE] /= 2
        _try_step(state)
        return MOVING

    numbers[BASE_LOGLIK] = loglik
    numbers[SHARE] = 1.0
    for a in range(q + 1):
        state.base[a] = state.trial[a]
        state.step[a] = sums.score[a]
        for b in range(a + 1):
            factor[a, b] = sums.information[a, b]
    if state.base[q] < _RESOLVED * sums.reach[q] or solve_definite(factor, state.step):
        return NO_MAXIMUM
    length = 0.0
    moved = abs(state.step[q])
    for a in range(q + 1):
        length += state.step[a] * sums.score[a]
    for j in range(q):
        moved += abs(state.step[j]) * sums.reach[j]
    if length < goal and moved < _STILL:
        numbers[BASE_LOGLIK] += length / 2
        _try_step(state)
        return CONVERGED if _definite(sums.information, factor) else NO_MAXIMUM
    numbers[DRIFTING] = numbers[DRIFTING] + 1 if length < goal else 0
    if q > len(state.centre):
        _recentre(state, sums.information)
    _try_step(state)
    return MOVING if numbers[DRIFTING] < _MOST_DRIFTING and math.isfinite(length) else NO_MAXIMUM


@kernel
def solve(
    x: Array, low: Array, high: Array, weights: Array, goal: float, state: CensoredState, strip: Array,
    product: Array, sums: CensoredSums,
) -> int:  # fmt: skip
    """Go on from the trial estimate until there is a verdict. The last `sums` are those next to the maximum."""
    status = MOVING
    while status == MOVING:
        sums.totals[LOGLIK] = sums.totals[WEIGHT] = 0.0
        for a in range(len(sums.score)):
            sums.score[a] = sums.reach[a] = 0.0
            for b in range(a + 1):
                sums.information[a, b] = 0.0
        add_rows(x, low, high, weights, state, strip, product, sums)
        status = advance(sums, goal, state, product)
    return status
