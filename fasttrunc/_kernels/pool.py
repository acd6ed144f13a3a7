"""A pool of hits: draw them, weigh them against all the proposals, and sum them under any normal.

A point is a row ỹ = (1, y) in whitened coordinates. A normal is given by its `factor`, with ỹ = (1, z)·factor for a
standard normal z, or by its `form`, with z = form·ỹ.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .blas import gram, matmul, matmul_by_transpose, transpose_matmul
from .generator import STEP, normal_pair, word
from .jit import helper, kernel
from .membership import ask, chance
from .native import start, trailing_zeros, view
from .normal import exp, log

LANES = 256  # points at a time, which stay in the first-level cache


class HitScratch(NamedTuple):
    """Working space for `draw_hits`."""

    z: Array  # (r + 2, LANES): normals come in pairs, so the last row is spare
    words: Array  # (LANES,) uint64
    phase: Array  # (⌈r/2⌉,) uint64: where each pair of coordinates stands in its sequence
    x: Array  # (rows, D): the points that the oracle is asked about at once
    hits: Array  # (rows,) uint8


@helper
def _fill_standard(z: Array, sobol: Array, index: int, w: HitScratch) -> None:
    """Columns (1, z), from Sobol points after number `index`. Coordinates beyond their reach are pseudo-random."""
    lanes = z.shape[1]
    for i in range(lanes):
        z[0, i] = 1.0
    for j in range(len(w.phase)):
        bits = w.phase[j]
        if j < len(sobol):
            for i in range(lanes):
                w.words[i] = bits
                bits ^= sobol[j, trailing_zeros(uint64(index + i + 1))]
        else:
            for i in range(lanes):
                bits += STEP
                w.words[i] = word(bits)
        w.phase[j] = bits
        first = z[2 * j + 1]
        second = z[2 * j + 2]
        for i in range(lanes):
            first[i], second[i] = normal_pair(w.words[i])


@kernel
def draw_hits(
    oracle: Array, to_x: Array, factors: Array, counts: Array, sobol: Array, seeds: Array,
    w: HitScratch, points: Array, chances: Array, ends: Array,
) -> None:  # fmt: skip
    """For each seed, draw `counts` points from each normal, and append the hits to `points`, up to `ends`.

    The oracle sees x = ỹ·to_x.
    """
    kept = 0
    for unit in range(len(seeds)):
        counter = seeds[unit]
        drawn = kept
        for k in range(len(counts)):
            for j in range(len(w.phase)):
                counter += STEP
                w.phase[j] = word(counter)
            for index in range(0, counts[k], LANES):
                lanes = min(LANES, counts[k] - index)
                z = view(start(w.z), (len(w.z), lanes), np.float64)
                _fill_standard(z, sobol, index, w)
                transpose_matmul(z[: len(z) - 1], factors[k], points[drawn : drawn + lanes])
                drawn += lanes
        for first in range(kept, drawn, len(w.x)):
            x = w.x[: min(len(w.x), drawn - first)]
            matmul(points[first : first + len(x)], to_x, x)
            ask(oracle, x, w.hits)
            for i in range(len(x)):
                for j in range(points.shape[1]):
                    points[uint64(kept), j] = points[uint64(first + i), j]
                chances[uint64(kept)] = chance(oracle, x, w.hits, i)
                kept += w.hits[i]
        ends[unit] = kept


@helper
def _log_density(block: Array, form: Array, constant: float, space: Array, out: Array) -> None:
    z = view(start(space), (len(form), len(block)), form.dtype)
    half = form.dtype.type(0.5)
    matmul_by_transpose(form, block, z)
    for i in range(len(block)):
        out[i] = constant
    for row in z:
        for i in range(len(block)):
            out[i] -= half * row[i] * row[i]


@kernel
def add_densities(points: Array, origin: Array, forms: Array, constants: Array, space: Array, log_total: Array) -> None:
    """Add exp(constant − ½‖form·(ỹ − origin)‖²) for each of K normals to exp(log_total).

    `forms` and `space` are float32, whose rounding moves each weight by about 1e-5 of itself, at random.
    `space` has K + 2r + 3 rows of `LANES`.
    """
    count = len(forms)
    width = points.shape[1]
    top = space[count]
    total = space[count + 1]
    narrow = space[count + 1 + width :]
    for first in range(0, len(points), LANES):
        block = view(start(narrow), (min(LANES, len(points) - first), width), np.float32)
        source = points[first:]
        for i in range(len(block)):
            for j in range(width):
                block[i, j] = source[i, j] - origin[j]
        before = log_total[first:]
        for i in range(len(block)):
            top[i] = before[i]
        for k in range(count):
            own = space[k]
            _log_density(block, forms[k], constants[k], space[count + 2 :], own)
            for i in range(len(block)):
                top[i] = max(top[i], own[i])
        for i in range(len(block)):
            total[i] = exp(np.float32(before[i] - top[i]))
        for k in range(count):
            own = space[k]
            for i in range(len(block)):
                total[i] += exp(own[i] - top[i])
        for i in range(len(block)):
            before[i] = top[i] + log(total[i])


@kernel
def sum_hits(
    points: Array, log_base: Array, ends: Array, form: Array, space: Array,
    weights: Array, tops: Array, squares: Array, sums: Array,
) -> None:  # fmt: skip
    """Give each point the weight exp(log_base − ½‖form·ỹ‖² − top), where `top` makes its run's largest weight 1.

    Run s lies between ends[s] and ends[s + 1]. It gets Σ weight², and Σ weight·ỹỹᵀ in the lower triangle of `sums`,
    which start as zeros. `space` has 2r + 3 rows of `LANES`.
    """
    width = points.shape[1]
    roots = space[0]
    scaled = view(start(space[1:]), (LANES, width), np.float64)
    product = view(start(space[1 + width :]), (width, width), np.float64)
    for run in range(len(tops)):
        rows = points[ends[run] : ends[run + 1]]
        own = weights[ends[run] : ends[run + 1]]
        base = log_base[ends[run] :]
        top = -1e300
        for first in range(0, len(rows), LANES):
            _log_density(rows[first : first + LANES], form, 0.0, space, own[first:])
        for i in range(len(own)):
            own[i] += base[i]
        for i in range(len(own)):
            top = max(top, own[i])
        square = 0.0
        for first in range(0, len(rows), LANES):
            block = rows[first : first + LANES]
            part = own[first:]
            for i in range(len(block)):
                roots[i] = exp(0.5 * max(part[i] - top, -300.0))  # the floor keeps every product a normal number
                part[i] = roots[i] * roots[i]
                square += part[i] * part[i]
            for i in range(len(block)):
                for j in range(width):
                    scaled[i, j] = roots[i] * block[i, j]
            gram(scaled[: len(block)], product)
            for a in range(width):
                for b in range(a + 1):
                    sums[run, a, b] += product[a, b]
        tops[run] = top
        squares[run] = square
