"""Screened proposals: a surrogate g(z) guesses the oracle's answer h, and only its errors are summed.

The surrogate is a logistic function of Σ aⱼzⱼ + bⱼzⱼ². The oracle is asked with a chance p that follows the
surrogate's doubt, and its answer gets the weight (h − g)/p. That is unbiased for any surrogate.

Only the proposals that are asked about are carried to the oracle's coordinates. A block of normals is read several
times, each from a later start, so that every number lands in another coordinate. Rotating it as in `draws` would keep
its second moments, and so the rounds would share their error along the stiff directions.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .blas import matmul
from .draws import KEPT, Accumulator, Proposal, add_gram, exponentiate, symmetrise
from .generator import STEP, fill_normal, fraction, word
from .jit import helper, kernel
from .membership import ask
from .native import start, view

CALLS = 6  # a further column of `Accumulator.weight_sums`
# A smaller weight is raised to this or dropped, at random. That adds about a sixth to the variance, and spares the
# products of the many draws that the surrogate has nearly right.
LIGHTEST = 0.2
_READINGS = 4  # of one block: then making the normals costs no more than guessing at them


class Screen(NamedTuple):
    """Which proposals to ask about."""

    logit: Array  # (2, r) real: a and b
    constant: float  # of the logit
    slope: float  # the chance of a call, over the answer's standard deviation
    least: float  # chance of a call
    misses: float  # the share of them that the sample keeps too, with negative weights


class ScreenScratch(NamedTuple):
    """Working space for blocks of `rows` proposals."""

    normals: Array  # ((rows + 2)·r,) real
    z: Array  # (rows, r) real: the proposals that are asked about
    image: Array  # (rows, D) real
    x: Array  # (strip, D)
    hits: Array  # (rows,) uint8
    guess: Array  # (rows,) float32: g
    chance: Array  # (rows,): p
    pending: Array  # (2, 2·rows, r + 1) real: rows of positive and of negative weight, which wait for a product
    waiting: Array  # (2,) int64
    product: Array  # ((r + 1)²,) real


@helper
def _choose(screen: Screen, proposals: Array, w: ScreenScratch, sampling: bool, bits: np.uint64) -> int:
    """Copy the proposals to ask about into `z`, and count them.

    The best chance goes as the answer's standard deviation (Neyman, 1934). While `sampling`, likely hits are all asked
    about, which keeps the sample's weights even.
    """
    linear = screen.logit[0]
    square = screen.logit[1]
    for i in range(len(w.z)):
        z = proposals[i]
        total = z.dtype.type(0)
        for j in range(z.size):
            total += z[j] * (linear[j] + square[j] * z[j])
        w.guess[i] = -screen.constant - total
    exponentiate(w.guess)
    for i in range(len(w.z)):
        g = w.guess[i] = 1 / (1 + w.guess[i])
        w.chance[i] = min(max(screen.slope * np.sqrt(g * (1.0 if sampling else 1 - g)), screen.least), 1.0)
    count = 0
    for i in range(len(w.z)):
        if fraction(word(bits + uint64(i) * STEP)) < w.chance[i]:
            w.guess[count] = w.guess[i]
            w.chance[count] = w.chance[i]
            source = proposals[i]
            target = w.z[count]
            for j in range(source.size):
                target[j] = source[j]
            count += 1
    return count


@helper
def _test(oracle: Array, q: Proposal, w: ScreenScratch, count: int) -> None:
    if count:
        matmul(w.z[:count], q.colour, w.image[:count])
    for first in range(0, count, len(w.x)):
        x = w.x[: count - first]
        for n in range(len(x)):
            point = x[n]
            image = w.image[first + n]
            for j in range(point.size):
                point[j] = q.centre[j] + np.float64(image[j])
        ask(oracle, x, w.hits[first:])


@helper
def _place(q: Proposal, z: Array, factor: float, out: Array) -> None:
    """Write factor·y."""
    shift = q.shift
    scale = q.scale
    real = z.dtype.type(factor)
    for j in range(out.size):
        out[j] = real * (shift[j] + scale[j] * z[j])


@helper
def _record(
    q: Proposal, misses: float, w: ScreenScratch, count: int, out: Accumulator, unit: int, bits: np.uint64
) -> None:
    """Keep answers in the sample while there is room, and queue the surrogate's errors."""
    counts = out.weight_sums[unit]
    counts[CALLS] += count
    for i in range(count):
        hit = w.hits[i]
        luck = fraction(word(bits + uint64(i) * STEP))
        kept = int(counts[KEPT])
        if kept < out.weights.shape[1] and (hit or luck < misses):
            _place(q, w.z[i], 1.0, out.sample[unit, kept])
            out.weights[unit, kept] = (1.0 if hit else -1 / misses) / w.chance[i]
            counts[KEPT] += 1
        weight = abs(hit - w.guess[i]) / w.chance[i]
        if len(out.moments) and luck * LIGHTEST < weight:
            side = 1 - hit
            row = w.pending[side, w.waiting[side]]
            row[0] = np.sqrt(max(weight, LIGHTEST))
            _place(q, w.z[i], row[0], row[1:])
            w.waiting[side] += 1


@kernel
def accumulate_screened(
    oracle: Array, q: Proposal, screen: Screen, seeds: Array, blocks: int, w: ScreenScratch, out: Accumulator
) -> None:
    """Run one unit of rows·blocks proposals for each seed. `out` and `waiting` start as zeros.

    The proposal is the model itself, and its shift and scale are `real`.
    """
    rows, r = w.z.shape
    for unit in range(len(seeds)):
        counter = seeds[unit]
        for block in range(blocks):
            if block % _READINGS == 0:
                counter = fill_normal(w.normals, counter)
            proposals = view(start(w.normals[block % _READINGS * r // _READINGS :]), (rows, r), w.z.dtype)
            counter += STEP
            count = _choose(screen, proposals, w, out.weight_sums[unit, KEPT] < out.weights.shape[1], word(counter))
            _test(oracle, q, w, count)
            counter += STEP
            _record(q, screen.misses, w, count, out, unit, word(counter))
            for side in range(2 * (len(out.moments) > 0)):
                if w.waiting[side] >= rows or block == blocks - 1:
                    add_gram(w.pending[side, : w.waiting[side]], w.product, out.moments[unit], 1.0 - 2 * side)
                    w.waiting[side] = 0
        if len(out.moments):
            symmetrise(out.moments[unit])
