"""Exact draws for many rows, each from its own normal, by rejection.

Row i's oracle sees origins[i] + z·colour[i], where z is standard normal. How many proposals a row is given depends
only on which earlier ones were hits, so its hits are independent draws. Their mean then has no bias, which matters:
a bias, unlike noise, would not average out over the rows.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .blas import matmul
from .generator import STEP, fill_normal, fraction, word
from .jit import helper, kernel
from .membership import SOFT, ask
from .native import start, view

FOUND, TRIES, FIRST = range(3)  # columns of the counts: hits, proposals, and the proposals up to the first hit
_SHORT = 0.7  # of the proposals that a row should need: asking again costs less than a surplus
_GRACE = 8  # times the patience, for each later hit: a row whose first hit was no fluke is almost never given up


class RowScratch(NamedTuple):
    """Working space for a block of proposals, of even length. `real` is float32 or float64."""

    z: Array  # (block, k) real
    image: Array  # (block, D) real: z·colour
    x: Array  # (block, D)
    hits: Array  # (block,) uint8
    rows: Array  # (block,) int64: the rows that share the block, or wait for the next
    stops: Array  # (block,) int64: where each one's proposals end
    found: Array  # (block + 1,) int64: the hits among one row's


@helper
def _place(origin: Array, colour: Array, first: int, stop: int, w: RowScratch) -> None:
    """One row's points. Its own `colour` is applied here, where BLAS would cost more to call than to run."""
    for s in range(uint64(first), uint64(stop)):
        if len(colour):
            for j in range(len(origin)):
                value = origin[j]
                for m in range(len(colour)):
                    value += w.z[s, m] * colour[m, j]
                w.x[s, j] = value
        else:
            for j in range(len(origin)):
                w.x[s, j] = origin[j] + w.image[s, j]


@helper
def _take(first: int, stop: int, w: RowScratch, counts: Array, out: Array, row: int) -> None:
    """Keep the hits among one row's proposals, until it has enough."""
    count = uint64(0)
    found = counts[FOUND]
    before = counts[TRIES] - first + 1
    for s in range(uint64(first), uint64(stop)):
        w.found[count] = s
        count += w.hits[s]
    taken = min(np.int64(count), len(out) - found)
    for n in range(taken):
        source = w.z[uint64(w.found[n])]
        target = out[uint64(found + n), uint64(row)]
        for j in range(len(source)):
            target[j] = source[j]
    if taken and not found:
        counts[FIRST] = before + w.found[0]
    counts[FOUND] = found + taken
    counts[TRIES] = before + (w.found[taken - 1] if found + taken == len(out) else stop - 1)


@kernel
def draw_rows(
    oracle: Array, origins: Array, colour: Array, counter: np.uint64, patience: int, budget: int,
    w: RowScratch, counts: Array, out: Array,
) -> int:  # fmt: skip
    """Fill `out`, of shape (draws, rows, k), and `counts`, which start as zeros. Return the oracle calls.

    `colour` may be one matrix for all rows. A row is given up after `patience` misses at its start, and all are
    once the calls reach `budget`.
    """
    calls = waiting = begun = 0
    wanted, rows, k = out.shape
    while (waiting or begun < rows) and calls < budget:
        room = min(len(w.z), budget - calls)
        slots = 0
        shared = 0
        while slots < room and (shared < waiting or begun < rows):
            if shared == waiting:
                w.rows[waiting] = begun
                waiting += 1
                begun += 1
            found, tries = counts[w.rows[shared], FOUND], counts[w.rows[shared], TRIES]
            expected = int(_SHORT * (wanted - found) * (tries + 1) / (found + 2))
            slots = w.stops[shared] = min(slots + max(expected, wanted - found), room)
            shared += 1
        counter = fill_normal(view(start(w.z), ((slots + slots % 2) * k,), w.z.dtype), counter)
        if len(colour) == 1:
            matmul(w.z[:slots], colour[0], w.image[:slots])
        for n in range(shared):
            own = colour[w.rows[n]] if len(colour) > 1 else colour[0, :0]
            _place(origins[w.rows[n]], own, w.stops[n - 1] if n else 0, w.stops[n], w)
        ask(oracle, w.x[:slots], w.hits)
        for s in range(slots * oracle[SOFT]):
            counter += STEP
            w.hits[s] = fraction(word(counter)) < w.x[s, 0]
        kept = 0
        for n in range(waiting):
            row = w.rows[n]
            if n < shared:
                _take(w.stops[n - 1] if n else 0, w.stops[n], w, counts[row], out, row)
            found = counts[row, FOUND]
            w.rows[kept] = row
            kept += found < wanted and counts[row, TRIES] < patience * (1 + _GRACE * (found + (found > 0)))
        waiting = kept
        calls += slots
    return calls
