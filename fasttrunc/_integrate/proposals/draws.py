"""Set up the kernel of independent proposals, and run it."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate as running_total
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.runtime import Buffers
from ..._base.types import Array, Real
from ..._frame.model import Model, storage
from ..._kernels.draws import KEPT, TOTAL, Accumulator, DrawScratch, Proposal, accumulate
from ..._kernels.generator import SOBOL_DIMENSIONS, sobol_directions
from ..._kernels.hadamard import TERMS
from ..._regions.program import MembershipOracle

ORDERS = 11, 13, 17, 19, 23, 29, 31, 37  # the primes that `members_of` takes. A larger block would spill from the cache
_ROWS = 512  # base rows in a pass: BLAS is then near its full speed
_STRIP_VALUES = 2048  # in the float64 points that are tested at once, which then stay in the first-level cache
_PYTHON_VALUES = 1 << 20  # likewise for an oracle in Python, which needs long calls
_PYTHON_ROWS = 1024, 16384  # the least and the most points in such a call
_SHORT_OF_DATA = 0.85  # see `blend`
_WIDEST = 4.0  # so `blend` at most doubles a variance, which costs an eighth of the draws


class Layout(NamedTuple):
    """The shape of one unit of work. Each pass has so many blocks, each of 8·order base rows."""

    order: int
    turns: int
    blocks: int
    passes: int

    @property
    def rows(self) -> int:
        """The base rows of one pass."""
        return TERMS * self.order * self.blocks

    @property
    def calls(self) -> int:
        """Its oracle calls."""
        return self.rows * self.turns * self.passes


def lay_out(calls: float, limit: float, turns: int, width: int, python: bool) -> Layout:
    """Shape a unit of about `calls` oracle calls, and at most `limit`, which is 8 or more. It may have fewer turns."""
    calls = min(calls, limit)
    longest = min(max(_PYTHON_VALUES // width, _PYTHON_ROWS[0]), _PYTHON_ROWS[1]) if python else _ROWS
    turns = max(1, min(turns, int(calls / (longest if python else TERMS * ORDERS[0]))))
    passes = math.ceil(calls / (turns * longest))
    layouts = [
        Layout(order, turns, math.ceil(calls / (passes * turns * TERMS * order)), passes)
        for order in ([each for each in ORDERS if each >= turns][:3] if turns > 1 else [1])
    ]
    best = min(layouts, key=lambda layout: layout.calls)
    best = best._replace(turns=max(math.ceil(calls / (best.rows * passes)), min(turns, 2)))
    if best.calls <= limit:
        return best
    passes = math.ceil(calls / longest)
    return Layout(1, 1, max(int(calls / (passes * TERMS)), 1), passes)


@lru_cache(maxsize=64)
def members_of(order: int, turns: int, blocks: int) -> Array:
    """The base rows of each group of each turn.

    A block is a table of 8 × order rows. In turn t, group a takes entry a + t·i from line i. The order is a prime, so
    two groups share at most one row, and their draws have a correlation of at most 1/8.
    """
    turn, block, group, line = np.indices((turns, blocks, order, TERMS), sparse=True)
    return ((block * TERMS + line) * order + (group + turn * line) % order).reshape(turns, -1, TERMS)


def blend(model: Model, share: float | Array) -> tuple[Array, Array]:
    """Move (ν, t) towards N(0, 1), by `share`.

    Where the data are the narrower, it stops short: their tails may still be the normal's. Where the mean moves, it
    widens as a mixture of the two would, since hits near the model's own mean would otherwise have huge weights.
    """
    moved = share * np.where(model.t < 1, _SHORT_OF_DATA, 1.0)
    wider = 1 + share * (1 - share) * np.minimum(model.nu**2 / model.t, _WIDEST)
    return (1 - moved) * model.nu / wider, (model.t + moved * (1 - model.t)) / wider


def propose(model: Model, real: Real, share: float | Array = 0.0) -> tuple[Proposal, float]:
    """Return a proposal, and the log of the factor from its mean weight to the region's mass."""
    r = model.rank
    nu, t = blend(model, share)
    mean, sd = nu / t, t**-0.5
    tilt = np.empty((0, r))
    log_weight = 0.0
    log_factor = 0.0
    if np.any(share):
        odd = sd * (model.nu - model.t * mean)
        even = (1 - model.t / t) / 2
        tilt = np.array([odd, even])
        log_weight = float(odd @ (mean / sd) - even @ ((1 + mean * mean) * t))  # weights near 1 at the data
        log_factor = float(np.sum(np.log(model.t / t) - odd * odd * t / model.t)) / 2 - log_weight
    colour = np.multiply(model.colour.T, sd[:, None], out=np.empty(model.colour.shape[::-1], real))
    centre = np.concatenate([model.to_x(mean)] * TERMS)
    return Proposal(
        centre, colour, mean, sd, tilt, log_weight, sobol_directions(r * (r <= SOBOL_DIMENSIONS))
    ), log_factor


def carved(buffer: Array, real: np.dtype, sizes: Sequence[int]) -> list[Array]:
    """Flat arrays of this type and these sizes, from the start of a buffer."""
    narrow = buffer.view(real)
    return [narrow[a:b] for a, b in pairwise([0, *running_total(sizes)])]


def run_units(
    oracle: MembershipOracle,
    seeds: Array,
    q: Proposal,
    layout: Layout,
    keep: int,
    buffers: Buffers,
    moments: bool = True,
) -> Accumulator:
    """Run one unit for each seed. Without `moments` the sums are total weights."""
    r, width = q.colour.shape
    real = q.colour.dtype
    rows, size, units = layout.rows, TERMS * layout.order, len(seeds)
    strip = rows if oracle.python else TERMS * max(_STRIP_VALUES // (TERMS * width), 1)
    sizes = [rows * r, rows * width, r * r, size * size]
    buffer = buffers.take(math.ceil(sum(sizes) * real.itemsize / 8))
    z, image, product, block = carved(buffer, real, sizes)
    scratch = DrawScratch(
        z=z.reshape(rows, r),
        image=image.reshape(rows, width),
        product=product.reshape(r, r),
        block=block.reshape(size, size),
        shares=np.empty((rows, 2), real),
        firsts=np.empty((2, r), real),
        weight=np.empty((layout.turns, rows)),
        x=np.empty((strip, width)),
        hits=np.empty(strip, np.uint8),
        group=np.zeros((2 * TERMS, r)),
        phase=np.empty(len(q.sobol), np.uint64),
        words=np.empty(rows, np.uint64),
        spare=np.empty((2, rows), np.float32),
    )
    totals = np.zeros((2, units * moments, r + 1, r + 1), np.result_type(real, storage(r)))
    out = Accumulator(
        totals[0], totals[1], np.zeros((units, KEPT + 1)), np.empty((units, keep, r), real), np.zeros((units, keep))
    )
    oracle.run(accumulate, q, seeds, layout.passes, members_of(*layout[:3]), scratch, out)
    buffers.give(buffer)
    return out if moments else out._replace(moments=out.weight_sums[:, TOTAL, None, None])
