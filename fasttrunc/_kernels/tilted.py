"""Draws in a polytope by sequential conditioning (see `saddle`), a block of lanes at a time.

Arrays have a row for each coordinate and a column for each draw, so every loop vectorises across draws.
Coordinates z are centred on the saddle point, and weights are relative to the weight there.

Given all the other faces' values, each face's value is a normal on its intervals. Its *innovation* e, the value
less that normal's mean, is uncorrelated with all the others and has a known variance. So the weighted sum of e·zᵀ
has a known expectation: it is the control variate. Where cuts interact little, z is almost linear in e.
"""

from typing import NamedTuple

import numpy as np
from numba import int32, uint32, uint64

from .._base.types import Array
from .blas import matmul, matmul_by_transpose, outer_gram, transpose_matmul
from .draws import HITS, KEPT, LARGEST, SQUARES, TOTAL, Accumulator
from .generator import STEP, fraction, word
from .jit import helper, kernel
from .lines import OPEN, draw_from_pieces, weigh_pieces
from .membership import ask, chance
from .native import start, view
from .normal import F, exp, inline, interval, invert, log

PANEL = 32  # coordinates whose conditional means come from one matrix product
HALF_LINE, INTERVAL, CAREFUL, TESTED = range(4)  # kinds of row
# Columns of `Plan.terms`. Under the tilt, z + OFFSET is standard normal; under the model, so is dual·z + SHIFT, which
# moves STRETCH times as fast as the face's value. The log probability at the saddle point is LOG_P − REFERENCE²/2.
OFFSET, TILT, LOG_P, REFERENCE, SHIFT, STRETCH = range(6)
SPARE, UNFILTERED, WEIGHT = range(3)  # rows of `TiltedScratch.lane`; the second holds logs until the block is drawn


class Plan(NamedTuple):
    """Rows are the r coordinates, and then the faces that are only tested. `real` is float32 or float64."""

    kinds: Array  # (rows,) int64
    factor: Array  # real: L without its diagonal and over it, as panels of shape (PANEL, coordinates up to its end)
    rank: int  # the coordinates that have a face; the others are free, and affect none
    terms: Array  # (rows, 6)
    ends: Array  # (intervals, 3): lower end, upper end and width, in z when the earlier ones are zero
    first: Array  # (rows + 1,) int64: where each row's intervals begin
    centre: Array  # (D,): the saddle point
    colour: Array  # (r, D) real, for the oracle; or no rows, if the faces are the whole region
    duals: Array  # (rank, rank) real: unit rows in z that each move one face alone; or no rows, to skip e
    log_weight: float  # added to every log weight
    net: Array  # (r, 2, lanes) uint32: a Sobol net is the XOR of an entry from each half; or no rows


class TiltedScratch(NamedTuple):
    """Working space for one block."""

    z: Array  # (r + 1, lanes) real: a row of ones, then the coordinates
    e: Array  # (r, lanes) real: the faces' values, and then the innovations
    variances: Array  # (r,): the innovations' variances, weighted and summed over the latest unit
    means: Array  # (max(PANEL, r + 1), lanes) real
    lane: Array  # (3, lanes) real
    product: Array  # (r + 1, r + 1) real
    image: Array  # (lanes, D) real
    x: Array  # (lanes, D)
    hits: Array  # (lanes,) uint8
    pieces: Array  # (most intervals + 5,)


@helper
def _uniforms(q: Plan, j: int, block: int, seed: np.uint64, out: Array) -> None:
    """Strictly between 0 and 1, and symmetric about ½. Each coordinate and block has its own stream."""
    real = out.dtype.type
    half = len(out) // 2
    counter = word(seed + uint64(j + 1) * STEP)
    if len(q.net):
        shift = uint32(counter >> uint64(32)) ^ q.net[j, 1, block]
        points = q.net[j, 0]
        for i in range(len(out)):
            out[i] = (real(int32(uint32(points[i] ^ shift) >> uint32(9))) + real(0.5)) * real(2.0**-23)
        return
    counter += uint64(block * len(out)) * STEP
    if out.itemsize == 8:
        for i in range(len(out)):
            out[i] = fraction(word(counter + uint64(i) * STEP))
        return
    low = out[:half]
    high = out[half:]
    for i in range(half):
        bits = word(counter + uint64(i) * STEP)
        low[i] = (real(int32(bits & uint64(0x7FFFFF))) + real(0.5)) * real(2.0**-23)
        high[i] = (real(int32(bits >> uint64(41))) + real(0.5)) * real(2.0**-23)


@inline
def _clipped(end: F) -> F:
    """An end, measured from its own draw's mean. After a small pivot, both can lie far beyond `OPEN`."""
    return min(max(end, type(end)(-OPEN)), type(end)(OPEN))


@inline
def _draw_lanes(low: F, high: F, terms: Array, mean: Array, lane: Array, z: Array, closed: bool) -> None:
    real = z.dtype.type
    u = lane[SPARE]
    log_weight = lane[UNFILTERED]
    offset = real(terms[OFFSET])
    tilt = real(terms[TILT])
    saddle = real(terms[LOG_P] - terms[REFERENCE] ** 2 / 2)
    for i in range(len(z)):
        a, b = _clipped(low - mean[i]), _clipped(high - mean[i])
        sign = real(-1) if closed and a + b < 0 else real(1)
        a, b = (-b, -a) if closed and a + b < 0 else (a, b)
        tail_a, tail_b, mass, _, _ = interval(a, b, closed)
        x = invert(a, tail_a, tail_b, mass, u[i] if sign > 0 else real(1) - u[i])
        above = max(a, real(0))
        x = z[i] = sign * (min(x, b) if closed else x) - offset
        log_weight[i] += log(mass) - real(0.5) * above * above - saddle - tilt * x


@helper
def _draw_row(q: Plan, j: int, mean: Array, w: TiltedScratch, counter: np.uint64) -> None:
    """One coordinate, for all lanes. Several intervals, or one that is thin or far, go lane by lane in float64."""
    ends = q.ends[q.first[j] : q.first[j + 1]]
    terms = q.terms[j]
    z = w.z[j + 1]
    real = w.z.dtype.type
    low, high = real(ends[0, 0] + terms[OFFSET]), real(ends[0, 1] + terms[OFFSET])
    if q.kinds[j] == HALF_LINE:
        _draw_lanes(low, high, terms, mean, w.lane, z, False)
    elif q.kinds[j] == INTERVAL:
        _draw_lanes(low, high, terms, mean, w.lane, z, True)
    else:
        for i in range(len(z)):
            log_p = weigh_pieces(ends, 1.0, terms[OFFSET], float(mean[i]), terms[REFERENCE], w.pieces)[0]
            u = float(w.lane[SPARE, i])
            own = counter + uint64(i) * STEP
            z[i] = x = draw_from_pieces(ends, terms[OFFSET], float(mean[i]), log_p, u, own, w.pieces)
            w.lane[UNFILTERED, i] += log_p - terms[LOG_P] - terms[TILT] * x
    value = w.e[j]
    for i in range(len(z)):
        value[i] = mean[i] + z[i]


@helper
def _test_row(ends: Array, value: Array, alive: Array) -> None:
    for i in range(len(value)):
        inside = False
        for n in range(len(ends)):
            inside |= (ends[n, 0] <= value[i]) & (value[i] <= ends[n, 1])
        alive[i] *= inside


@helper
def _add_rows(entries: Array, rows: Array, total: Array) -> None:
    """Add entries @ rows, four rows at a time, which saves three quarters of the stores."""
    whole = len(entries) // 4 * 4
    for k in range(0, whole, 4):
        a = entries[k]
        b = entries[k + 1]
        c = entries[k + 2]
        d = entries[k + 3]
        four = rows[k : k + 4]
        for i in range(len(total)):
            total[i] += a * four[0, i] + b * four[1, i] + c * four[2, i] + d * four[3, i]
    for k in range(whole, len(entries)):
        a, row = entries[k], rows[k]
        for i in range(len(total)):
            total[i] += a * row[i]


@helper
def _draw_block(q: Plan, seed: np.uint64, block: int, w: TiltedScratch) -> None:
    """Fill in z and the weights, which the tested faces have filtered."""
    lanes = w.z.shape[1]
    position = 0
    for i in range(lanes):
        w.z[0, i] = 1
        w.lane[UNFILTERED, i] = q.log_weight
        w.lane[WEIGHT, i] = 1
    for top in range(0, len(q.kinds), PANEL):
        done = min(top, q.rank)
        width = min(top + PANEL, q.rank)
        end = min(top + PANEL, len(q.kinds))
        earlier = view(start(q.factor[position:]), (end - top, done), q.factor.dtype)
        recent = view(start(q.factor[position + PANEL * done :]), (PANEL, width - done), q.factor.dtype)
        position += PANEL * width
        if done and (top < q.rank or end > len(w.e)):
            matmul(earlier, w.z[1 : done + 1], w.means[: end - top])
        else:
            for j in range(end - top):
                for i in range(lanes):
                    w.means[j, i] = 0
        for j in range(top, end):
            _add_rows(recent[j - top, : min(j, width) - done], w.z[done + 1 :], w.means[j - top])
            if q.kinds[j] == TESTED:
                _test_row(q.ends[q.first[j] : q.first[j + 1]], w.means[j - top], w.lane[WEIGHT])
            else:
                _uniforms(q, j, block, seed, w.lane[SPARE])
                _draw_row(q, j, w.means[j - top], w, word(seed ^ word(uint64(block * len(q.kinds) + j))))
    unfiltered, weight = w.lane[UNFILTERED], w.lane[WEIGHT]
    for i in range(lanes):
        unfiltered[i] = exp(unfiltered[i])
        weight[i] *= unfiltered[i]


@helper
def _filter(oracle: Array, q: Plan, w: TiltedScratch) -> None:
    """Multiply the weights by the oracle's answers. It sees no draw that a face has ruled out."""
    weight = w.lane[WEIGHT]
    count = 0
    if len(q.colour):
        transpose_matmul(w.z[1:], q.colour, w.image)
        for i in range(len(weight)):
            point, image = w.x[count], w.image[i]
            for j in range(len(point)):
                point[j] = q.centre[j] + image[j]
            count += weight[i] > 0
    ask(oracle, w.x[:count], w.hits)  # with no points, this only notices a stop
    for i in range(len(weight) - 1, -1, -1):
        if count and weight[i] > 0:
            weight[i] *= chance(oracle, w.x, w.hits, count - 1)
            count -= 1


@helper
def _innovate_row(q: Plan, j: int, along: Array, w: TiltedScratch) -> None:
    """Turn a face's values into innovations, in the units of `along`, and write their variances to the spare lanes."""
    ends = q.ends[q.first[j] : q.first[j + 1]]
    e = w.e[j]
    variances = w.lane[SPARE]
    real = w.z.dtype.type
    shift, stretch = q.terms[j, SHIFT], q.terms[j, STRETCH]
    if q.kinds[j] == CAREFUL:
        for i in range(len(e)):
            value = stretch * e[i]
            _, mean, variances[i] = weigh_pieces(ends, stretch, along[i] + shift - value, 0.0, 0.0, w.pieces)
            e[i] = value - mean
        return
    low, high = real(ends[0, 0]), real(ends[0, 1])
    for i in range(len(e)):
        here = along[i] + real(shift)
        a = _clipped(here + real(stretch) * (low - e[i]))
        b = _clipped(here + real(stretch) * (high - e[i]))
        _, _, _, mean, variances[i] = interval(-b if a + b < 0 else a, -a if a + b < 0 else b, True)
        e[i] = here + mean if a + b < 0 else here - mean


@helper
def _innovate(q: Plan, w: TiltedScratch) -> None:
    matmul(q.duals, w.z[1 : q.rank + 1], w.means[: q.rank])
    weight, variances = w.lane[UNFILTERED], w.lane[SPARE]
    for j in range(len(w.e)):
        if j < q.rank:
            _innovate_row(q, j, w.means[j], w)
        total = 0.0
        for i in range(len(weight)):
            total += weight[i] * (variances[i] if j < q.rank else 1.0)
        w.variances[j] += total


@helper
def _add_moments(w: TiltedScratch, moments: Array, control: Array) -> None:
    """Add Σ weight·zzᵀ, and Σ unfiltered·e·zᵀ from the second row on: in `real` here, and in float64 across blocks."""
    root = w.lane[SPARE]
    unfiltered = w.lane[UNFILTERED]
    scaled = w.means[: len(w.z)]
    for i in range(len(root)):
        root[i] = np.sqrt(w.lane[WEIGHT, i])
    for j in range(len(w.z)):
        z = w.z[j]
        row = scaled[j]
        for i in range(len(root)):
            row[i], z[i] = root[i] * z[i], unfiltered[i] * z[i]
    outer_gram(scaled, w.product)
    for j in range(len(w.z)):
        source = w.product[j]
        target = moments[j]
        for k in range(j + 1):
            target[k] += source[k]
    matmul_by_transpose(w.e, w.z, w.product[1:])
    for j in range(1, len(w.z)):
        source = w.product[j]
        target = control[j]
        for k in range(len(w.z)):
            target[k] += source[k]


@helper
def _record(w: TiltedScratch, weight_sums: Array, sample: Array, kept: Array) -> None:
    weight = w.lane[WEIGHT]
    filled = int(weight_sums[KEPT])
    total = squares = hits = 0.0
    for i in range(len(weight)):
        total += weight[i]
        squares += np.float64(weight[i]) ** 2
        hits += weight[i] > 0
    for i in range(len(weight)):
        weight_sums[LARGEST] = max(weight_sums[LARGEST], weight[i])
        if filled < len(kept) and weight[i] > 0:
            kept[filled] = weight[i]
            row = sample[filled]
            for j in range(len(row)):
                row[j] = w.z[j + 1, i]
            filled += 1
    weight_sums[TOTAL] += total
    weight_sums[SQUARES] += squares
    weight_sums[HITS] += hits
    weight_sums[KEPT] = filled


@kernel
def accumulate_tilted(oracle: Array, q: Plan, seeds: Array, blocks: int, w: TiltedScratch, out: Accumulator) -> None:
    """Run one unit of `blocks` blocks for each seed. `out` starts as zeros, and its moments are over (1, z).

    The first row of each control holds the innovations' variances, after a zero.
    """
    for unit in range(len(seeds)):
        moments, control = out.moments[unit], out.control[unit]
        for j in range(len(w.variances)):
            w.variances[j] = 0.0
        for block in range(blocks):
            _draw_block(q, seeds[unit], block, w)
            _filter(oracle, q, w)
            _record(w, out.weight_sums[unit], out.sample[unit], out.weights[unit])
            if len(q.duals):
                _innovate(q, w)
            if len(moments):
                _add_moments(w, moments, control)
        for j in range(1, len(moments)):
            control[0, j] = w.variances[j - 1]
            for k in range(j):
                moments[k, j] = moments[j, k]
