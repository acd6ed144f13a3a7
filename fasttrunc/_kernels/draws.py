"""Independent proposals, whose draws and moments cost O(d) each.

A proposal is y = shift + scale·z in whitened coordinates, and the oracle sees x = centre + z·colour. Only some *base
rows* Z are multiplied by `colour`. In each *turn* they are split into groups of eight, and a Hadamard matrix mixes each
group into eight draws, which are exactly normal. A draw is then rᵀZ for a sparse r, so the hits' second moments are
Zᵀ(Σ weight·rrᵀ)Z. With a single turn, the draws are the base rows themselves.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import gram, matmul, transpose_matmul
from .generator import STEP, fill_normal, fill_sobol, word
from .hadamard import TERMS, mix
from .jit import helper, kernel
from .membership import SOFT, ask
from .native import start, view

TOTAL, SQUARES, LARGEST, HITS, KEPT = range(5)  # columns of `Accumulator.weight_sums`
_LOG_WEIGHTS = -80.0, 60.0  # limits that keep the sums within the range of float32
_BAND = 16  # rows of a matrix that are transposed together, which keeps the writes in cache


class Proposal(NamedTuple):
    """What to draw. `real` is float32, or float64 for ill-conditioned data."""

    centre: Array  # (8·D,) the centre, repeated
    colour: Array  # (r, D) real
    shift: Array  # (r,)
    scale: Array  # (r,)
    tilt: Array  # (2, r), or (0, r): adds tilt[0]·z + tilt[1]·z² to the log weight
    log_weight: float  # the constant term of the log weight
    sobol: Array  # direction numbers for z, which allow only one turn; or no rows, for pseudo-random z


class Accumulator(NamedTuple):
    """What each unit of work returns, in whitened coordinates, with ỹ = (1, y)."""

    moments: Array  # (units, r + 1, r + 1): Σ weight·ỹỹᵀ over the hits; or no units, to skip it
    control: Array  # likewise: the natural parameters that mimic the proposals' own sampling error
    weight_sums: Array  # (units, 5)
    sample: Array  # (units, keep, r) real: the first hits
    weights: Array  # (units, keep)


class DrawScratch(NamedTuple):
    """Working space for so many base `rows`. No group has rows in two blocks."""

    z: Array  # (rows, r) real
    image: Array  # (rows, D) real: z·colour; and later the weighted base rows
    product: Array  # (r, r) real
    block: Array  # (size, size) real: the lower half of Σ weight·rrᵀ over one block
    shares: Array  # (rows, 2) real: Σ weight·r over the hits, and Σ r over all draws
    firsts: Array  # (2, r) real: their images
    weight: Array  # (turns, rows): of each draw
    x: Array  # (strip, D): the draws that are tested at once
    hits: Array  # (strip,) uint8
    group: Array  # (16, r): one group's z, and as many zeros
    phase: Array  # (len(sobol),) uint64: where the Sobol sequence stands
    words: Array  # (rows,) uint64
    spare: Array  # (2, rows) float32


@helper
def _sign(turn: int) -> float:
    """A group's draws add up to a multiple of its first row. With these signs, that cancels from turn to turn."""
    return (1 - 2 * (turn % 2)) / math.sqrt(TERMS)


@helper
def _form(rows: Array, members: Array, turn: int, group: int, centre: Array, out: Array) -> None:
    """One group's eight draws. Without mixing they are one flat vector, so narrow rows fill the SIMD lanes too."""
    if len(members) > 1:
        mix(rows, members[turn, group], _sign(turn), centre, out)
        return
    size = TERMS * rows.shape[1]
    source = view(start(rows[TERMS * group :]), (size,), rows.dtype)
    target = view(start(out), (size,), np.float64)
    for j in range(size):
        target[j] = centre[j] + source[j]


@helper
def _test_turn(oracle: Array, q: Proposal, members: Array, turn: int, w: DrawScratch) -> None:
    """Set each draw's weight to its chance of being recorded."""
    weight = w.weight[turn]
    for first in range(0, len(weight), len(w.x)):
        count = min(len(w.x), len(weight) - first)
        for i in range(0, count, TERMS):
            _form(w.image, members, turn, (first + i) // TERMS, q.centre, w.x[i:])
        ask(oracle, w.x[:count], w.hits)
        own = weight[first:]
        for i in range(count):
            own[i] = w.hits[i]
        for i in range(count * oracle[SOFT]):
            own[i] = w.x[i, 0] if w.hits[i] else 0.0


@helper
def _weigh_turn(
    q: Proposal, members: Array, turn: int, w: DrawScratch, weight_sums: Array, sample: Array, kept: Array
) -> None:
    """Multiply the weights by the ratio of the densities, add them up, and keep hits while there is room."""
    weight = w.weight[turn]
    filled = int(weight_sums[KEPT])
    zeros = view(start(w.group[TERMS:]), (TERMS * len(q.shift),), np.float64)
    for group in range(len(weight) // TERMS):
        if filled == len(kept) and not len(q.tilt):
            break
        own = weight[TERMS * group :]
        formed = False
        for i in range(TERMS):
            if not own[i]:
                continue
            if not formed:
                _form(w.z, members, turn, group, zeros, w.group)
                formed = True
            z = w.group[i]
            if len(q.tilt):
                log = q.log_weight
                for j in range(len(z)):
                    log += z[j] * (q.tilt[0, j] + q.tilt[1, j] * z[j])
                own[i] *= math.exp(min(max(log, _LOG_WEIGHTS[0]), _LOG_WEIGHTS[1]))
            if filled < len(kept):
                for j in range(len(z)):
                    sample[filled, j] = q.shift[j] + q.scale[j] * z[j]
                kept[filled] = own[i]
                filled += 1
    total = squares = hits = largest = 0.0
    for i in range(len(weight)):
        total += weight[i]
        squares += weight[i] * weight[i]
        hits += weight[i] > 0
    for i in range(len(weight) * (total != hits)):
        largest = max(largest, weight[i])
    weight_sums[TOTAL] += total
    weight_sums[SQUARES] += squares
    weight_sums[HITS] += hits
    weight_sums[LARGEST] = max(weight_sums[LARGEST], min(hits, 1.0) if total == hits else largest)
    weight_sums[KEPT] = filled


@helper
def _sum_block(members: Array, first: int, w: DrawScratch) -> None:
    """Sum the hits of the block that begins with this base row.

    Entry (a, b) of a group's Σ weight·rrᵀ is entry a XOR b of the Hadamard transform of its weights, over 8.
    """
    size = len(w.block)
    flat = view(start(w.block), (size * size,), w.block.dtype)
    for i in range(size * size):
        flat[i] = 0
    for turn in range(len(members)):
        sign = _sign(turn)
        for group in range(first // TERMS, (first + size) // TERMS):
            rows, own = members[turn, group], w.weight[turn, TERMS * group :]
            w.shares[rows[0], 1] += TERMS * sign
            for bit in range(3):
                for pair in range(TERMS // 2):
                    low = pair + (pair >> bit << bit)
                    high = low + (1 << bit)
                    own[low], own[high] = own[low] + own[high], own[low] - own[high]
            for a in range(TERMS * (own[0] > 0)):
                w.shares[np.uint64(rows[a]), 0] += sign * own[a]
                row = flat[np.uint64((rows[a] - first) * size) :]
                row[np.uint64(rows[a] - first)] += own[0] / (2 * TERMS)
                for b in range(a):
                    row[np.uint64(rows[b] - first)] += own[a ^ b] / TERMS


@helper
def _sum_hits(members: Array, w: DrawScratch, moments: Array, control: Array) -> None:
    """Add half of the hits' Σ weight·z̃z̃ᵀ to `moments`: its transpose is the other half. Likewise for all the draws."""
    rows, r = w.z.shape
    weighted = view(start(w.image), (rows, r), w.z.dtype)
    for i in range(rows):
        w.shares[i, 0] = w.weight[0, i] if len(members) == 1 else 0.0
        w.shares[i, 1] = len(members) == 1
    if len(members) == 1:
        for i in range(rows):
            half = w.z.dtype.type(w.weight[0, i] / 2)
            for j in range(r):
                weighted[i, j] = half * w.z[i, j]
    else:
        for first in range(0, rows, len(w.block)):
            _sum_block(members, first, w)
            matmul(w.block, w.z[first : first + len(w.block)], weighted[first : first + len(w.block)])
    transpose_matmul(w.shares, w.z, w.firsts)
    transpose_matmul(w.z, weighted, w.product)
    for i in range(r):
        moments[i + 1, 0] += w.firsts[0, i]
        target, source = moments[i + 1, 1:], w.product[i]
        for j in range(r):
            target[j] += source[j]
    gram(w.z, w.product)
    for i in range(r):
        control[i + 1, 0] += w.firsts[1, i] / len(members)
        target, source = control[i + 1, 1:], w.product[i]
        for j in range(i):
            target[j] += source[j]
        target[i] += (source[i] - rows) / 2


@helper
def _add_transpose(matrix: Array) -> None:
    for first in range(0, len(matrix), _BAND):
        for i in range(first, len(matrix)):
            for j in range(first, min(i + 1, first + _BAND)):
                matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]


@helper
def _finish(moments: Array, control: Array, q: Proposal, total: float, rows: int, first: Array) -> None:
    """Carry both sums from z to y. The control is z̄·z + ½ zᵀ(mean of zzᵀ − I)z."""
    shift, scale = q.shift, q.scale
    _add_transpose(moments)
    _add_transpose(control)
    moments[0, 0] = total
    for i in range(len(shift)):
        first[0, i] = scale[i] * moments[0, i + 1]
        first[1, i] = 1 / scale[i]
    for i in range(len(shift)):
        row, excess = moments[i + 1, 1:], control[i + 1, 1:]
        whole = first[0, i] + total * shift[i]
        unit = first[1, i] / rows
        linear = control[i + 1, 0] * unit
        for j in range(len(shift)):
            row[j] = scale[i] * scale[j] * row[j] + shift[i] * first[0, j] + whole * shift[j]
        for j in range(len(shift)):
            excess[j] *= unit * first[1, j]
            linear -= excess[j] * shift[j]
        moments[0, i + 1] = moments[i + 1, 0] = whole
        control[0, i + 1] = control[i + 1, 0] = linear


@kernel
def accumulate(
    oracle: Array, q: Proposal, seeds: Array, passes: int, members: Array, w: DrawScratch, out: Accumulator
) -> None:
    """Run one unit of work for each seed, with new base rows in each of its passes. `out` starts as zeros.

    `members` has the base rows of each group of each turn.
    """
    rows = len(w.z)
    for unit in range(len(seeds)):
        counter = seeds[unit]
        for j in range(len(w.phase)):
            counter += STEP
            w.phase[j] = word(counter)
        for step in range(passes):
            if len(q.sobol):
                fill_sobol(w.z, q.sobol, w.phase, step * rows, w.words, w.spare)
            else:
                counter = fill_normal(view(start(w.z), (w.z.size,), w.z.dtype), counter)
            matmul(w.z, q.colour, w.image)
            for turn in range(len(members)):
                _test_turn(oracle, q, members, turn, w)
                _weigh_turn(q, members, turn, w, out.weight_sums[unit], out.sample[unit], out.weights[unit])
            if len(out.moments):
                _sum_hits(members, w, out.moments[unit], out.control[unit])
        if len(out.moments):
            _finish(out.moments[unit], out.control[unit], q, out.weight_sums[unit, TOTAL], rows * passes, w.group)
