"""Newton's method for one censored or truncated outcome, on the sums of `censored`.

Without truncation the log-likelihood is concave in Olsen's parameters, (coefficients, 1)/sd. Without censoring it is
concave in the natural ones, (coefficients, ½)/sd². A step (δ, g) starts in the same direction in both, and their
informations differ by the score alone. So one pass over the rows serves either, and a step uses one that is definite.

`advance` takes one step from the sums over all the rows. `solve` sums and steps in turn, for each of many data sets.
"""

import math
from typing import NamedTuple

from .._base.types import Array
from .blas import solve_definite
from .censored import (
    DEPTH,
    HIDDEN,
    LOG_MASSES,
    LOGLIK,
    OUTCOME,
    WEIGHT,
    CensoredRows,
    CensoredSums,
    add_count,
    add_rows,
)
from .jit import helper, kernel

MOVING, CONVERGED, NO_MAXIMUM = range(3)
# Entries of `CensoredState.numbers`. `POWER` is that of 1/sd in the step's parameters.
BASE_LOGLIK, SHARE, POWER, PASSES, DRIFTING = range(5)
_OLSEN = 1.0  # that power in Olsen's parameters
_NATURAL = 2.0  # and in the natural parameters

_MOST_PASSES = 300  # 1/sd at most doubles in a step, so a start that is 10¹² times too wide takes 40
_STILL = 1e-3  # standard deviations: the most that a last step may move any row's mean
_MOST_DRIFTING = 12  # steps that gain nothing and yet move some row, as they do when a coefficient is infinite
_ROUNDING = 1e-8  # in one row's log-likelihood, whose residual may have lost half of its digits
_DISTINCT = 1e-10  # the least share of a term's information that the other terms may leave to it
_RESOLVED = 1e-13  # the least sd, relative to the size of the exact outcomes
_DEEPEST = 300.0  # of −log(a row's mass), which is 24 sd: further out, its information is lost in rounding
_RIDGES = 1e-3, 1e-2, 0.1, 1.0, 10.0  # shares of its diagonal that are added to an information that is not definite


class CensoredState(NamedTuple):
    """An estimate is q coefficients and then the sd. With an intercept, the other terms are taken about `centre`."""

    trial: Array  # (q + 1,): where the next sums are wanted; in the end, the maximum
    base: Array  # (q + 1,): the best so far
    step: Array  # (q + 1,): Newton's, from there
    centre: Array  # (predictors,)
    numbers: Array  # (5,)


@helper
def _try_step(state: CensoredState) -> None:
    """A step leaves the power of 1/sd at least a quarter of itself."""
    q = len(state.step) - 1
    power = state.numbers[POWER]
    state.numbers[SHARE] = share = min(state.numbers[SHARE], 0.75 / max(-power * state.step[q], 0.75))
    growth = 1 + share * power * state.step[q]
    state.trial[q] = state.base[q] / (growth if power == _OLSEN else math.sqrt(growth))
    for j in range(q):
        state.trial[j] = state.base[j] + state.base[q] * share * state.step[j] / growth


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


@helper
def _newton_step(sums: CensoredSums, power: float, ridge: float, state: CensoredState, factor: Array) -> bool:
    """Set the step in these parameters, if their information is definite."""
    q = len(state.step) - 1
    for a in range(q + 1):
        state.step[a] = sums.score[a]
        for b in range(a + 1):
            factor[a, b] = sums.information[a, b]
    for a in range(q + 1):
        factor[q, a] += (power - _OLSEN) * sums.score[a]
        factor[a, a] += ridge * abs(factor[a, a])
    state.numbers[POWER] = power
    return not solve_definite(factor, state.step)


@helper
def _ridged_step(sums: CensoredSums, state: CensoredState, factor: Array) -> bool:
    """Levenberg and Marquardt's, for rows that are both censored and truncated, where neither form need be concave."""
    for ridge in _RIDGES:  # noqa: SIM110  (Numba has no `any` over a generator)
        if _newton_step(sums, _OLSEN, ridge, state, factor):
            return True
    return False


@kernel
def advance(sums: CensoredSums, goal: float, state: CensoredState, factor: Array) -> int:
    """Set the next trial. It is the maximum once a step's squared length, in standard errors, is under `goal`.

    That needs a definite information, and a step that moves no row. `factor` is scratch, like the information.
    """
    q = len(state.step) - 1
    numbers = state.numbers
    numbers[PASSES] += 1
    loglik = sums.totals[LOGLIK]
    if numbers[PASSES] > _MOST_PASSES or (numbers[PASSES] == 1 and not math.isfinite(loglik)):
        return NO_MAXIMUM
    if not loglik >= numbers[BASE_LOGLIK] - _ROUNDING * sums.totals[WEIGHT]:
        numbers[SHARE] /= 2
        _try_step(state)
        return MOVING

    numbers[BASE_LOGLIK] = loglik
    numbers[SHARE] = 1.0
    for a in range(q + 1):
        state.base[a] = state.trial[a]
    if state.base[q] < _RESOLVED * sums.reach[OUTCOME] or sums.totals[LOG_MASSES] < -_DEEPEST * sums.totals[WEIGHT]:
        return NO_MAXIMUM
    truncated = sums.reach[DEPTH] > 0
    unmodified = sums.totals[HIDDEN] > 0 and _newton_step(sums, _OLSEN, 0.0, state, factor)
    if not unmodified and (truncated or sums.totals[HIDDEN] == 0):
        unmodified = _newton_step(sums, _NATURAL, 0.0, state, factor)
    if not (unmodified or (truncated and _ridged_step(sums, state, factor))):
        return NO_MAXIMUM

    length = 0.0
    moved = abs(state.step[q])
    for a in range(q + 1):
        length += state.step[a] * sums.score[a]
    for j in range(q):
        moved += abs(state.step[j]) * sums.reach[j]
    if unmodified and length < goal and moved < _STILL:
        numbers[BASE_LOGLIK] += length / 2
        _try_step(state)
        return CONVERGED if _definite(sums.information, factor) and sums.reach[DEPTH] < _DEEPEST else NO_MAXIMUM
    numbers[DRIFTING] = numbers[DRIFTING] + 1 if length < goal else 0
    if q > len(state.centre):
        _recentre(state, sums.information)
    _try_step(state)
    return MOVING if numbers[DRIFTING] < _MOST_DRIFTING and math.isfinite(length) else NO_MAXIMUM


class CensoredSets(NamedTuple):
    """Some data sets among one run of rows."""

    spans: Array  # (sets, 2): where the rows of each begin and end
    limits: Array  # (sets, 2): likewise for its rows of `CensoredRows.limits`
    lost: Array  # (sets,): the count of the rows outside its limits; NaN if there is none


@kernel
def solve(
    rows: CensoredRows, sets: CensoredSets, goal: float, states: CensoredState,
    strip: Array, product: Array, every: CensoredSums, verdicts: Array,
) -> None:  # fmt: skip
    """For each set, go on from the trial estimate until there is a verdict.

    The fields of `states` and of `every` have a first axis for the sets. The last sums are those next to the maximum.
    """
    for s in range(len(verdicts)):
        a, b = sets.spans[s, 0], sets.spans[s, 1]
        limits = rows.limits[sets.limits[s, 0] : sets.limits[s, 1]]
        own = CensoredRows(rows.x[a:b], rows.low[a:b], rows.high[a:b], rows.weights[a:b], limits)
        state = CensoredState(states.trial[s], states.base[s], states.step[s], states.centre[s], states.numbers[s])
        sums = CensoredSums(every.totals[s], every.score[s], every.information[s], every.reach[s])
        verdicts[s] = MOVING
        while verdicts[s] == MOVING:
            _clear(sums)
            add_rows(own, state.trial, state.centre, strip, product, sums)
            if sets.lost[s] >= 0:
                add_count(own, sets.lost[s], state.trial, sums)
            verdicts[s] = advance(sums, goal, state, product)


@helper
def _clear(sums: CensoredSums) -> None:
    for vector in (sums.totals, sums.score, sums.reach):
        for a in range(len(vector)):
            vector[a] = 0.0
    for a in range(len(sums.score)):
        for b in range(a + 1):
            sums.information[a, b] = 0.0
