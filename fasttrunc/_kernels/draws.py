"""Independent proposals: draw, test and accumulate, a block at a time.

A proposal has k coordinates s drawn from tables, and r − k normal ones z. In whitened
coordinates it is y = (s, shift + scale·z), and the oracle sees x = centre + s·A + z·B.
Plain rejection is the case with no tables and no weights.

Two things make proposals cheaper than a matrix product each. Every z can be used twice, as ±z.
And a block is used for several rounds: rotating its rows into one another gives new,
exactly normal rows in O(d) each, together with their images z·B.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, int32, uint64

from .._base.types import Array
from .blas import gram, matmul
from .generator import STEP, fill_normal, fill_sobol, fraction, word
from .jit import helper, kernel
from .membership import SOFT, ask
from .native import recast, start, view

TILE = 8  # rows handled as one vector, so that narrow rows fill the SIMD lanes too
# Fractional parts of the golden ratio, √2, √3 and √7: a randomly shifted lattice for up to four tables.
_LATTICE = np.array([STEP, 0x6A09E667F3BCC909, 0xBB67AE8584CAA73B, 0xA54FF53A5F1D36F1], np.uint64)
# Columns of `Accumulator.weight_sums`, over the pairs with a hit. UNEVEN sums |w₊ − w₋|.
TOTAL, SQUARES, LARGEST, UNEVEN, HITS, KEPT = range(6)


class Proposal(NamedTuple):
    """What to draw. `real` is float32, or float64 for ill-conditioned data."""

    centre: Array  # (TILE·D,) the centre, repeated
    table_colour: Array  # (k, D) real: A
    colour: Array  # (r − k, D) real: B
    shift: Array  # (r,) zero for the tables' coordinates
    scale: Array  # (r,) one for the tables' coordinates
    tilt: Array  # (2, r − k) real, or (0, r − k): adds tilt[0]·z + tilt[1]·z² to the log weight
    log_weight: float  # the constant term of the log weight
    cells: Array  # (k, cells + 1, 6): see `_from_tables`
    guide: Array  # (k, cells) int32: the first cell that each equal share of probability touches
    sobol: Array  # direction numbers for z, which allow only one round; or no rows, for pseudo-random z
    mirrored: bool = True  # whether −z is tested too


class Accumulator(NamedTuple):
    """What each unit of work returns, in whitened coordinates, with ỹ = (1, y)."""

    moments: Array  # (units, r + 1, r + 1): Σ weight·ỹỹᵀ over the hits; or no units, to skip it
    control: Array  # likewise: the natural parameters that mimic the proposals' own sampling error
    weight_sums: Array  # (units, 6)
    sample: Array  # (units, keep, ≤ r) real: the first hits' leading coordinates
    weights: Array  # (units, keep)


class DrawScratch(NamedTuple):
    """Working space for blocks of `rows` pairs, tested `strip` pairs at a time."""

    z: Array  # (rows, r − k) real
    image: Array  # (rows, D) real: z·B
    s: Array  # (rows, k) real
    base: Array  # (rows, D) real, zeros: s·A
    x: Array  # (2·strip, D)
    hits: Array  # (2·rows,) uint8: for each strip, the +z and then the −z
    chance: Array  # (2, rows): a soft oracle's probabilities
    weight: Array  # (2, rows)
    found: Array  # (rows + 1,) int64
    pending: Array  # (2·rows, r + 1) real: weighted hits that wait for a matrix product
    product: Array  # ((r + 1)²,) real
    head: Array  # (k + 1, k + 1): the sums over (1, s) alone
    phase: Array  # (k + len(sobol),) uint64: where the lattice and the Sobol sequence stand
    words: Array  # (rows,) uint64
    spare: Array  # (2, rows) float32


@helper
def _rotate(block: Array, bits: np.uint64, sign: float) -> None:
    """Mix each row with seven others, by three passes of 45° rotations, and multiply it by a sign."""
    half = block.shape[0] // 2
    width = block.shape[1]
    flat = view(start(block), (block.size,), block.dtype)
    size = half * width
    c = block.dtype.type(sign * np.sqrt(0.5))
    for run in range(6):  # two runs a pass: the second half is read cyclically, from a random row
        offset = np.int64((bits >> uint64(20 * (run // 2))) & uint64(0xFFFFF)) % half * width
        if run % 2 == 0:
            a = flat[: size - offset]
            b = flat[size + offset :]
        else:
            a = flat[size - offset : size]
            b = flat[size : size + offset]
        for i in range(a.size):
            a[i], b[i] = c * (a[i] + b[i]), c * (a[i] - b[i])


@helper
def _from_tables(cells: Array, guide: Array, phase: Array, s: Array, log_weight: Array) -> None:
    """Draw `s` by inversion, and add to the log weights.

    A cell holds the probability below it, its left edge, its width over its probability, and
    the coefficients of 1, s and s² in the log weight.
    """
    for j in range(s.shape[1]):
        table, bits = cells[j], phase[j]
        for i in range(len(s)):
            bits += _LATTICE[j]
            u = fraction(bits)
            cell = uint64(guide[j, uint64(u * guide.shape[1])])
            while table[cell + uint64(1), 0] <= u:
                cell += uint64(1)
            value = table[cell, 1] + (u - table[cell, 0]) * table[cell, 2]
            s[i, j] = value
            log_weight[i] += table[cell, 3] + value * (table[cell, 4] + value * table[cell, 5])
        phase[j] = bits


@helper
def _test_pairs(oracle: Array, centre: Array, mirrored: bool, w: DrawScratch) -> None:
    base = w.base
    image = w.image
    x = w.x
    strip = len(x) // 2
    d = x.shape[1]
    shape = len(base) // TILE, TILE * d
    tiles = strip // TILE
    middle = view(start(base), shape, base.dtype)
    offset = view(start(image), shape, image.dtype)
    out = view(start(x), (2 * tiles, TILE * d), np.float64)
    for part in range(len(base) // strip):
        for tile in range(tiles):
            m, v = middle[part * tiles + tile], offset[part * tiles + tile]
            plus = out[tile]
            minus = out[tiles + tile]
            for j in range(TILE * d):
                plus[j] = centre[j] + np.float64(m[j] + v[j])
            for j in range(TILE * d * mirrored):
                minus[j] = centre[j] + np.float64(m[j] - v[j])
        hits = w.hits[2 * strip * part :]
        for i in range(strip):
            hits[strip + i] = 0
        ask(oracle, x[: strip * (1 + mirrored)], hits)
        for side in range(2 * oracle[SOFT]):
            for i in range(strip):
                w.chance[side, strip * part + i] = x[strip * side * mirrored + i, 0]


@helper
def exponentiate(values: Array) -> None:
    """Exp in float32, as 2ⁿ times a series, which vectorises. The limits keep later sums within range."""
    for i in range(len(values)):
        x = min(max(values[i], float32(-80)), float32(60))
        n = np.floor(x * float32(1 / np.log(2)) + float32(0.5))
        x -= n * float32(np.log(2))
        series = float32(1 / 24) + x * (float32(1 / 120) + x * float32(1 / 720))
        series = float32(1) + x * (float32(1) + x * (float32(1 / 2) + x * (float32(1 / 6) + x * series)))
        values[i] = series * recast(int32((int32(n) + 127) << 23))


@helper
def _weigh(w: DrawScratch, tilt: Array, soft: int) -> int:
    """List the pairs with a hit. `weight[0]` comes in as logs; both rows go out as weights, or 0."""
    count = 0
    strip = len(w.x) // 2
    for first in range(0, len(w.z), strip):
        plus = w.hits[2 * first :]
        minus = w.hits[2 * first + strip :]
        for i in range(strip):
            w.found[uint64(count)] = (first + i) << 2 | minus[i] << 1 | plus[i]
            count += plus[i] | minus[i]
    weighted = len(tilt) > 0 or w.s.shape[1] > 0
    if weighted:
        for n in range(count):
            i = uint64(w.found[n] >> 2)
            odd = even = w.z.dtype.type(0)
            for j in range(w.z.shape[1] * (len(tilt) > 0)):
                odd += tilt[0, j] * w.z[i, j]
                even += tilt[1, j] * w.z[i, j] * w.z[i, j]
            w.spare[0, n] = w.weight[0, i] + even + odd
            w.spare[1, n] = w.weight[0, i] + even - odd
        for side in range(2):
            exponentiate(w.spare[side, :count])
    for n in range(count):
        code = w.found[n]
        up, down = (w.spare[0, n], w.spare[1, n]) if weighted else (float32(1), float32(1))
        i = uint64(code >> 2)
        w.found[n] = i
        w.weight[0, i] = up * (code & 1)
        w.weight[1, i] = down * (code >> 1 & 1)
    for n in range(count * soft):
        i = uint64(w.found[n])
        w.weight[0, i], w.weight[1, i] = w.weight[0, i] * w.chance[0, i], w.weight[1, i] * w.chance[1, i]
    return count


@helper
def add_gram(block: Array, product: Array, total: Array, sign: float) -> None:
    """Add ±blockᵀ·block to the lower right of `total`: float32 within a block, float64 across them."""
    width = block.shape[1]
    if block.size:
        gram(block, product)
        skip = len(total) - width
        for i in range(width):
            source = product[i * width :]
            target = total[skip + i, skip:]
            for j in range(i + 1):
                target[j] += sign * source[j]


@helper
def symmetrise(matrix: Array) -> None:
    for first in range(0, len(matrix), 16):  # in bands, which keeps the writes in cache
        for i in range(first, len(matrix)):
            for j in range(first, min(i, first + 16)):
                matrix[j, i] = matrix[i, j]


@helper
def _finish(moments: Array, control: Array, shift: Array, scale: Array, k: int, count: int) -> None:
    """Carry both sums from (s, z) to y. The control is ½ zᵀ(mean of zzᵀ − I)z."""
    r = len(shift)
    total = moments[0, 0]
    first = moments[0, 1:]
    for i in range(r):
        first[i] = scale[i] * moments[i + 1, 0]
    for i in range(r):
        row, excess = moments[i + 1, 1:], control[i + 1, 1:]
        whole = first[i] + total * shift[i]
        moments[i + 1, 0] = whole
        for j in range(i + 1):
            row[j] = scale[i] * scale[j] * row[j] + shift[i] * first[j] + whole * shift[j]
        if i >= k:
            excess[i] -= count
        for j in range(i + 1):
            excess[j] /= count * scale[i] * scale[j]
    symmetrise(moments)
    symmetrise(control)
    for i in range(r):
        excess = control[i + 1, 1:]
        linear = 0.0
        for j in range(r):
            linear -= excess[j] * shift[j]
        control[0, i + 1] = control[i + 1, 0] = linear


@helper
def _record(q: Proposal, w: DrawScratch, count: int, weight_sums: Array, sample: Array, kept: Array, bits: int) -> None:
    """Sum the weights, and keep one point of each pair while there is room."""
    k = w.s.shape[1]
    total = 0.0
    squares = 0.0
    uneven = 0.0
    largest = weight_sums[LARGEST]
    for n in range(count):
        i = uint64(w.found[n])
        both = w.weight[0, i] + w.weight[1, i]
        total += both
        squares += both * both
        largest = max(largest, both)
        uneven += abs(w.weight[0, i] - w.weight[1, i])
    weight_sums[TOTAL] += total
    weight_sums[UNEVEN] += uneven
    weight_sums[SQUARES] += squares
    weight_sums[LARGEST] = largest
    weight_sums[HITS] += count
    first = int(weight_sums[KEPT])
    for n in range(min(count, len(kept) - first)):
        i = uint64(w.found[n])
        both = kept[first + n] = w.weight[0, i] + w.weight[1, i]
        sign = 1.0 if fraction(word(uint64(bits) + uint64(n) * STEP)) * both < w.weight[0, i] else -1.0
        row = sample[first + n]
        for j in range(k):
            row[j] = w.s[i, j]
        row = row[k:]
        shift = q.shift[k:]
        scale = q.scale[k:]
        for j in range(row.size):
            row[j] = shift[j] + sign * scale[j] * w.z[i, j]
    weight_sums[KEPT] = min(first + count, len(kept))


@helper
def _gather(w: DrawScratch, count: int, pending: Array) -> None:
    """Write one row for each pair, whose outer product is the pair's sum outside `head`; and add to `head`.

    With weights a and b on ±z, the row is √(a + b)·(ρ, ρs, z), where ρ = (a − b)/(a + b).
    """
    k = w.s.shape[1]
    total = 0.0
    for j in range(k):
        for m in range(-1, j + 1):
            moment = 0.0
            for n in range(count):
                i = uint64(w.found[n])
                moment += (w.weight[0, i] + w.weight[1, i]) * w.s[i, j] * (w.s[i, m] if m >= 0 else 1.0)
            w.head[j + 1, m + 1] += moment
    for n in range(count):
        i = uint64(w.found[n])
        both = w.weight[0, i] + w.weight[1, i]
        z = w.z[i]
        total += both
        root = np.sqrt(max(both, 1e-30))  # no denormal products, which are slow
        pending[n, 0] = (w.weight[0, i] - w.weight[1, i]) / root
        for j in range(k):
            pending[n, j + 1] = pending[n, 0] * w.s[i, j]
        row = pending[n, k + 1 :]
        factor = z.dtype.type(root)
        for j in range(z.size):
            row[j] = factor * z[j]
    w.head[0, 0] += total


@helper
def _move_head(moments: Array, head: Array) -> None:
    """Put `head` in its place, and clear it."""
    for i in range(len(head)):
        for m in range(i + 1):
            moments[i, m] = head[i, m]
            head[i, m] = 0.0


@kernel
def accumulate(
    oracle: Array, q: Proposal, seeds: Array, blocks: int, rounds: int, w: DrawScratch, out: Accumulator
) -> None:
    """Run one unit of work for each seed: rows·rounds·blocks oracle calls, or twice that if `mirrored`.

    `out` and `head` start as zeros.
    """
    rows, k = w.s.shape
    wanted = len(out.moments) > 0
    for unit in range(len(seeds)):
        counter = seeds[unit]
        waiting = 0
        for j in range(len(w.phase)):
            counter += STEP
            w.phase[j] = word(counter)
        for step in range(blocks * rounds):
            counter += STEP
            bits = word(counter)
            if step % rounds:
                # The sum of the rows recurs every other round. With these signs it cancels, mirrored or not.
                sign = 1.0 if step % rounds % 2 else -1.0
                _rotate(w.z, bits, sign)
                _rotate(w.image, bits, sign)
            elif w.z.size:
                if len(q.sobol):
                    fill_sobol(w.z, q.sobol, w.phase[k:], step * rows, w.words, w.spare)
                else:
                    counter = fill_normal(view(start(w.z), (w.z.size,), w.z.dtype), counter)
                matmul(w.z, q.colour, w.image)
                if wanted:
                    add_gram(w.z, w.product, out.control[unit], 1.0)
            for i in range(rows):
                w.weight[0, i] = q.log_weight
            if k:
                _from_tables(q.cells, q.guide, w.phase, w.s, w.weight[0])
                matmul(w.s, q.table_colour, w.base)
            _test_pairs(oracle, q.centre, q.mirrored, w)
            count = _weigh(w, q.tilt, oracle[SOFT])
            _record(q, w, count, out.weight_sums[unit], out.sample[unit], out.weights[unit], bits)
            if wanted:
                _gather(w, count, w.pending[waiting:])
                waiting += count
                if waiting >= rows or step == blocks * rounds - 1:
                    add_gram(w.pending[:waiting], w.product, out.moments[unit], 1.0)
                    waiting = 0
        if wanted:
            _move_head(out.moments[unit], w.head)
            _finish(out.moments[unit], out.control[unit], q.shift, q.scale, k, blocks * rows)
