"""Draws for one row whose region is too rare for rejection, by adaptive importance sampling and resampling.

The target is a standard normal z, weighted by the oracle at origin + z·colour. Proposals come from a mixture:
a normal (c, LLᵀ) that is fitted to the target; N(b, I) about the best point so far, which bounds the weights in a
convex region; and N(−b, I) and a wide normal about 0, which look for other pieces.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .blas import matmul
from .generator import STEP, fill_normal, fraction, word
from .jit import helper, kernel
from .membership import ask, chance
from .native import start, view
from .normal import exp, log

PARTS = 16  # of a block, which the four normals share as follows
_FITTED = 9
_UNIT = 3
_MIRRORED = 2
_WIDE = 2
_ROUNDS = 100  # of fitting, at most. Each round moves the normal by about a standard deviation
_SHRUNK_ROUNDS = 300  # of fitting, for a normal that had to shrink to find hits
_SCALES = 1e-12, 1e4  # between which the region is looked for
_EVEN = 0.2  # weights are raised to a power under 1 until they are worth this share of the hits
_INFLATED = 1.2  # the fitted covariance, since too narrow a proposal costs far more than too wide a one
# A normal that had to shrink to find hits can have even weights long before it covers the target. So its volume must
# stop growing for this many rounds.
_CALM = 12
_GROWING = 0.4  # a rise in the log of the volume that counts as growth, which is about 0.3 a round
_WIDER = 1.3  # the search's scale, each round, while no point inside is known
_PATIENCE = 200  # proposals for each effective draw, at most


class RareScratch(NamedTuple):
    """Working space for a block of proposals, whose length is a multiple of `PARTS`."""

    z: Array  # (block, k)
    x: Array  # (block, D)
    hits: Array  # (block,) uint8
    logs: Array  # (block,): the log weights of the hits, which are moved to the front of `z`
    weights: Array  # (block,)
    centre: Array  # (k,): c
    factor: Array  # (k, k): L
    cov: Array  # (k, k)
    spare: Array  # (k,)
    best: Array  # (k + 1,): b, and the log of the target's density there


@helper
def _test(oracle: Array, origin: Array, colour: Array, w: RareScratch) -> int:
    """Move the hits to the front, with the log of the target's density in `weights`; return their number."""
    matmul(w.z, colour, w.x)
    for s in range(len(w.x)):
        for j in range(len(origin)):
            w.x[s, j] += origin[j]
    ask(oracle, w.x, w.hits)
    count = 0
    for s in range(len(w.z)):
        if w.hits[s]:
            w.weights[count] = np.log(chance(oracle, w.x, w.hits, s))
            for j in range(len(w.centre)):
                w.z[count, j] = w.z[s, j]
                w.weights[count] -= w.z[s, j] * w.z[s, j] / 2
            count += 1
    return count


@helper
def _heaviest(logs: Array) -> int:
    best = 0
    for s in range(len(logs)):
        best = s if logs[s] > logs[best] else best
    return best


@helper
def _keep_best(w: RareScratch, count: int) -> None:
    s = _heaviest(w.weights[:count])
    if count and w.weights[s] > w.best[-1]:
        w.best[-1] = w.weights[s]
        for j in range(len(w.centre)):
            w.best[j] = w.z[s, j]


@helper
def _log_volume(w: RareScratch) -> float:
    total = 0.0
    for j in range(len(w.centre)):
        total += np.log(w.factor[j, j])
    return total


@helper
def _propose(oracle: Array, origin: Array, colour: Array, counter: np.uint64, w: RareScratch) -> int:
    """One block from the mixture. Return the number of hits."""
    k = len(w.centre)
    part = len(w.z) // PARTS
    c = w.centre
    b = w.best
    variance = 1.0
    log_volume = _log_volume(w)
    for j in range(k):
        variance += b[j] * b[j] / k
    fill_normal(view(start(w.z), (w.z.size,), np.float64), counter)
    for s in range(len(w.z)):
        z = w.z[s]
        kind = s // part
        for j in range(k - 1, -1, -1):
            if kind < _FITTED:
                value = c[j]
                for m in range(j + 1):
                    value += w.factor[j, m] * z[m]
                z[j] = value
            elif kind < PARTS - _WIDE:
                z[j] += b[j] if kind < _FITTED + _UNIT else -b[j]
            else:
                z[j] *= np.sqrt(variance)
    count = _test(oracle, origin, colour, w)
    for s in range(count):
        fitted = -log_volume
        unit = 0.0
        mirrored = 0.0
        wide = -k / 2 * np.log(variance)
        z = w.z[s]
        for j in range(k):
            value = z[j] - c[j]
            unit -= (z[j] - b[j]) ** 2 / 2
            mirrored -= (z[j] + b[j]) ** 2 / 2
            wide -= z[j] ** 2 / (2 * variance)
            for m in range(j):
                value -= w.factor[j, m] * w.spare[m]
            w.spare[j] = value / w.factor[j, j]
            fitted -= w.spare[j] ** 2 / 2
        top = max(max(fitted, unit), max(mirrored, wide))
        mixed = _FITTED * exp(fitted - top) + _UNIT * exp(unit - top) + _MIRRORED * exp(mirrored - top)
        w.logs[s] = w.weights[s] - top - log((mixed + _WIDE * exp(wide - top)) / PARTS)
    _keep_best(w, count)
    return count


@helper
def _weigh(w: RareScratch, count: int, top: float, power: float) -> tuple[float, float]:
    """The weights relative to exp(top), raised to a power: their sum, and that of their squares."""
    total = squares = 0.0
    for s in range(count):
        weight = w.weights[s] = exp(power * (w.logs[s] - top))
        total += weight
        squares += weight * weight
    return total, squares


@helper
def _refit(w: RareScratch, count: int, least: int) -> bool:
    """Match the weighted hits, with the old covariance worth k of them. Say whether the weights were even enough."""
    k = len(w.centre)
    top = w.logs[_heaviest(w.logs[:count])]
    power = 1.0
    total, squares = _weigh(w, count, top, power)
    while total * total < max(_EVEN * count, least / 2) * squares:
        power /= 2
        total, squares = _weigh(w, count, top, power)
    old = k / (k + total * total / squares)
    for j in range(k):
        w.centre[j] = 0.0
        for s in range(count):
            w.centre[j] += w.weights[s] * w.z[s, j] / total
        for m in range(j + 1):
            new = before = 0.0
            for s in range(count):
                new += w.weights[s] * (w.z[s, j] - w.centre[j]) * (w.z[s, m] - w.centre[m])
            for n in range(m + 1):
                before += w.factor[j, n] * w.factor[m, n]
            w.cov[j, m] = _INFLATED * (1 - old) * new / total + old * before
    for j in range(k):
        for m in range(j + 1):
            value = w.cov[j, m]
            for n in range(m):
                value -= w.factor[j, n] * w.factor[m, n]
            w.factor[j, m] = value / w.factor[m, m] if m < j else np.sqrt(max(value, 1e-14 * w.cov[j, j]))
    return power == 1


@helper
def _restart(w: RareScratch, scale: float) -> None:
    """A round normal about the best point."""
    for j in range(len(w.centre)):
        w.centre[j] = w.best[j]
        for m in range(j + 1):
            w.factor[j, m] = scale if j == m else 0.0


@kernel
def draw_rare(
    oracle: Array, origin: Array, colour: Array, anchor: Array, counter: np.uint64, wanted: float, budget: int,
    w: RareScratch, out: Array,
) -> tuple[float, float, int]:  # fmt: skip
    """Resample `out` from `wanted` effective draws. Return the log mass, the effective draws reached, and the calls.

    The search starts between 0 and `anchor`, which is best a point inside.
    """
    block, k = w.z.shape
    if budget < block:
        return -np.inf, 0.0, 0
    for s in range(block):
        for j in range(k):
            w.z[s, j] = anchor[j] * (s + 1) / block
    for j in range(k + 1):
        w.best[j] = 0.0 if j < k else -np.inf
    _keep_best(w, _test(oracle, origin, colour, w))
    calls = block
    least = 2 * k + 10
    scale = 1.0
    calm = 0
    volume = 0.0
    _restart(w, scale)
    while calm < (_CALM if scale < 1 else 1) and (scale < 1 or calls <= _ROUNDS * block):
        if calls + block > min(budget, _SHRUNK_ROUNDS * block) or not _SCALES[0] < scale < _SCALES[1]:
            return -np.inf, 0.0, calls
        counter = word(counter + STEP)
        calls += block
        located = w.best[k] > -np.inf
        count = _propose(oracle, origin, colour, counter, w)
        if count < least:
            scale = scale / 2 if located else scale * _WIDER
            calm = 0
            _restart(w, scale)
        else:
            even = _refit(w, count, least)
            calm = calm + 1 if even and _log_volume(w) < volume + _GROWING else 0
        volume = min(volume, _log_volume(w)) if calm else _log_volume(w)

    top = -np.inf
    total = 0.0
    squares = 0.0
    fitting = calls
    last = min(budget - block, fitting + int(_PATIENCE * wanted))
    while total * total <= wanted * squares and calls <= last:
        counter = word(counter + STEP)
        calls += block
        count = _propose(oracle, origin, colour, counter, w)
        if not count:
            continue
        highest = max(top, w.logs[_heaviest(w.logs[:count])])
        added, added_squares = _weigh(w, count, highest, 1.0)
        kept = np.exp(top - highest)
        top = highest
        total = kept * total + added
        squares = kept * kept * squares + added_squares
        for s in range(1, count):
            w.weights[s] += w.weights[s - 1]
        for n in range(len(out)):  # each is a reservoir of one draw
            mark = fraction(word(~counter + uint64(n) * STEP)) * total
            s = 0
            if mark < added:
                while s < count - 1 and w.weights[s] < mark:
                    s += 1
                for j in range(k):
                    out[n, j] = w.z[s, j]
    if not total:
        return -np.inf, 0.0, calls
    return top + np.log(total / (calls - fitting)), total * total / squares, calls
