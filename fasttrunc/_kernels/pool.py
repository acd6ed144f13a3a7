"""A pool of hits: draw them, weigh them against all the proposals, and sum them under any normal.

A point is a row ỹ = (1, y) in whitened coordinates. A normal is given by its `root`, with ỹ = root·(1, z) for a
standard normal z, or by its `form`, with z = form·ỹ. Kernels take the points as columns, so that every loop runs over
many of them, however few the directions are.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .dense import combine, dot
from .generator import STEP, fraction, normal_pair, word
from .jit import helper, kernel
from .membership import ask, chance
from .native import trailing_zeros
from .normal import exp, log

LANES = 256  # points at a time, which stay in the first-level cache
_NOTHING = -1e300  # the largest log weight of no hits


class HitScratch(NamedTuple):
    """Working space for `draw_hits`."""

    z: Array  # (r + 2, LANES): normals come in pairs, so the last of them may be spare; and one more row
    words: Array  # (LANES,) uint64
    phase: Array  # (⌈r/2⌉,) uint64: where each pair of coordinates stands in its sequence
    order: Array  # (r + 1,) int64: the row of z that each coordinate fills
    x: Array  # (rows, D): the points that the oracle is asked about at once
    hits: Array  # (rows,) uint8


@helper
def _skip_to(index: int, sobol: Array, counter: np.uint64, phase: Array) -> np.uint64:
    """Shift each pair of coordinates at random, and go to the point with this number. Return the next counter."""
    for j in range(len(phase)):
        counter += STEP
        phase[j] = word(counter) + (uint64(0) if j < len(sobol) else STEP * uint64(index))
        code = index ^ (index >> 1) if j < len(sobol) else 0  # the points come in the order of this Gray code
        while code:
            phase[j] ^= sobol[j, trailing_zeros(uint64(code))]
            code &= code - 1
    return counter


@helper
def _shuffle(order: Array, counter: np.uint64) -> np.uint64:
    """All but the spare last row. Return the next counter.

    In a short Sobol sequence, some product of two coordinates has up to 26 times the variance of independent draws.
    If that were the same product in every group, one covariance would err by far more than the others show.
    """
    for j in range(len(order)):
        counter += STEP
        other = int(fraction(word(counter)) * (j + 1)) if j < len(order) - 1 else j
        order[j] = order[other]
        order[other] = j
    return counter


@helper
def _fill_standard(lanes: int, sobol: Array, index: int, w: HitScratch) -> None:
    """Columns z, from Sobol points after number `index`. Coordinates beyond their reach are pseudo-random."""
    for j in range(len(w.phase)):
        bits = w.phase[j]
        for i in range(lanes):
            if j < len(sobol):
                w.words[i] = bits
                bits ^= sobol[j, trailing_zeros(uint64(index + i + 1))]
            else:
                bits += STEP
                w.words[i] = word(bits)
        w.phase[j] = bits
        first = w.z[w.order[2 * j]]
        second = w.z[w.order[2 * j + 1]]
        for i in range(lanes):
            first[i], second[i] = normal_pair(w.words[i])


@helper
def _keep_hits(
    oracle: Array, to_x: Array, points: Array, start: int, end: int, kept: int, w: HitScratch, chances: Array
) -> int:
    """Test the points from `start` to `end`, and move the hits down to follow the `kept` ones. Return the total."""
    x = w.x[: end - start]
    for first in range(0, len(x), LANES):
        values = w.z[-1, : min(LANES, len(x) - first)]
        for j in range(x.shape[1]):
            combine(to_x[j, 0], to_x[j, 1:], points[1:], start + first, values)
            for i in range(len(values)):
                x[uint64(first + i), uint64(j)] = values[i]
    ask(oracle, x, w.hits)
    for j in range(len(points)):
        row, place = points[j], uint64(kept)
        for i in range(len(x)):
            if j:
                row[place] = row[uint64(start + i)]
            else:
                row[place], chances[place] = 1.0, chance(oracle, x, w.hits, i)
            place += w.hits[i]
    return int(np.int64(place))


@kernel
def draw_hits(
    oracle: Array, to_x: Array, roots: Array, counts: Array, sobol: Array, seeds: Array,
    w: HitScratch, points: Array, chances: Array, ends: Array,
) -> None:  # fmt: skip
    """For each seed, draw `counts` points ỹ = root·(1, z) from each normal, and append the hits, up to `ends`.

    Each row of `seeds` also says which part of that seed's sequences to draw. The oracle sees x = to_x·ỹ.
    """
    kept = 0
    for unit in range(len(seeds)):
        counter, part = seeds[unit, 0], np.int64(seeds[unit, 1])
        drawn = kept
        for k in range(len(counts)):
            counter = _skip_to(part * counts[k], sobol, _shuffle(w.order, counter), w.phase)
            for index in range(0, counts[k], LANES):
                lanes = min(LANES, counts[k] - index)
                _fill_standard(lanes, sobol, part * counts[k] + index, w)
                for j in range(1, len(points)):
                    combine(roots[k, j, 0], roots[k, j, 1:], w.z, 0, points[j, drawn : drawn + lanes])
                drawn += lanes
        for first in range(kept, drawn, len(w.x)):
            kept = _keep_hits(oracle, to_x, points, first, min(first + len(w.x), drawn), kept, w, chances)
        ends[unit] = kept


@helper
def _log_density(form: Array, origin: Array, constant: float, rows: Array, first: int, z: Array, out: Array) -> None:
    """Constant − ½‖form·ỹ‖², where the columns of `rows` are y − origin."""
    half = out.dtype.type(0.5)
    for i in range(len(out)):
        out[i] = constant
    for a in range(len(form)):
        row = form[a]
        offset = row[0]
        for j in range(len(origin)):
            offset += row[1 + j] * origin[j]
        combine(offset, row[1:], rows, first, z[: len(out)])
        for i in range(len(out)):
            out[i] -= half * z[i] * z[i]


@kernel
def add_densities(points: Array, origin: Array, forms: Array, constants: Array, space: Array, log_total: Array) -> None:
    """Add exp(constant − ½‖form·ỹ‖²) for each of K normals to exp(log_total).

    `space` has K + r + 2 rows of `LANES`. It is float32, and holds the points less an `origin` that is near most of
    them. That rounding moves each weight by about 1e-5 of itself, at random.
    """
    count = len(forms)
    top, total, rows = space[count], space[count + 1], space[count + 2 :]
    for first in range(0, len(log_total), LANES):
        before = log_total[first : first + LANES]
        for j in range(len(origin)):
            source, row = points[1 + j, first:], rows[j]
            for i in range(len(before)):
                row[i] = source[i] - origin[j]
        for i in range(len(before)):
            top[i] = before[i]
        for k in range(count):
            own = space[k, : len(before)]
            _log_density(forms[k], origin, constants[k], rows, 0, total, own)
            for i in range(len(own)):
                top[i] = max(top[i], own[i])
        for i in range(len(before)):
            total[i] = exp(np.float32(before[i] - top[i]))
        for k in range(count):
            own = space[k]
            for i in range(len(before)):
                total[i] += exp(own[i] - top[i])
        for i in range(len(before)):
            before[i] = top[i] + log(total[i])


@kernel
def log_densities(points: Array, forms: Array, constants: Array, z: Array, out: Array) -> None:
    """Constant − ½‖form·ỹ‖² in full precision, with a row of `out` for each normal. `z` has `LANES` entries."""
    for first in range(0, out.shape[1], LANES):
        for k in range(len(forms)):
            _log_density(forms[k], z[:0], constants[k], points[1:], first, z, out[k, first : first + LANES])


@kernel
def sum_hits(points: Array, weights: Array, ends: Array, space: Array, sums: Array) -> tuple[float, float]:
    """Turn log weights into weights that add up to 1. Return the log of their total before, and their effective size.

    Run s lies between ends[s] and ends[s + 1]. It adds Σ weight·ỹỹᵀ to group s of `sums`, taken cyclically.
    `space` has `LANES` entries.
    """
    top = _NOTHING
    for i in range(len(weights)):
        top = max(top, weights[i])
    total = squares = 0.0
    for i in range(len(weights)):
        weights[i] = exp(max(weights[i] - top, -300.0))  # the floor keeps every product a normal number
        total += weights[i]
        squares += weights[i] * weights[i]
    for i in range(len(weights)):
        weights[i] /= total
    for run in range(len(ends) - 1):
        own = sums[run % len(sums)]
        for first in range(ends[run], ends[run + 1], LANES):
            part = weights[first : min(first + LANES, ends[run + 1])]
            weighted = space[: len(part)]
            for a in range(len(points)):
                left = points[a, first:]
                for i in range(len(part)):
                    weighted[i] = part[i] * left[i]
                for b in range(a + 1):
                    own[a, b] = own[b, a] = own[a, b] + dot(weighted, points[b, first:])
    return top + np.log(total), total * total / max(squares, 1.0)
