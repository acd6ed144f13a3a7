"""Set up the kernel of independent proposals, and run it."""

import math
from collections.abc import Sequence
from itertools import accumulate as running_total
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.runtime import Buffers
from ..._base.types import Array, Real
from ..._frame.model import Model, storage
from ..._kernels.draws import TILE, TOTAL, Accumulator, DrawScratch, Proposal, accumulate
from ..._kernels.generator import SOBOL_DIMENSIONS, sobol_directions
from ..._regions.program import MembershipOracle
from .tables import CELLS, ProposalTable

_BLOCK = 256  # pairs in a block, which then stays in the second-level cache
_NARROW = 200  # wider rows spill from that cache anyway, and BLAS then prefers twice as many
_PYTHON_VALUES = 1 << 19  # values in a block for an oracle in Python, which needs long calls
_PYTHON_BLOCK = (512, 8192)  # the least and the most pairs in such a block
_SHORTEST = 64  # pairs in a block that is reused: fewer rows mix poorly when rotated
_STRIP_COLUMNS = 256  # tiles times columns in a strip of float64 points, which then stays in the first-level cache
_SHORT_OF_DATA = 0.85  # see `blend`


class Layout(NamedTuple):
    """The shape of one unit of work."""

    rows: int
    strip: int
    rounds: int
    blocks: int

    @property
    def calls(self) -> int:
        """Its oracle calls."""
        return 2 * self.rows * self.rounds * self.blocks


def lay_out(calls: float, limit: float, rounds: int, width: int, python: bool) -> Layout:
    """Shape a unit of about `calls` oracle calls, and at most `limit`, which is at least 2·TILE."""
    pairs = min(calls, limit) / 2
    longest = _BLOCK if width <= _NARROW else 2 * _BLOCK
    if python:
        longest = min(max(_PYTHON_VALUES // width // TILE * TILE, _PYTHON_BLOCK[0]), _PYTHON_BLOCK[1])
    rounds = max(1, min(rounds, int(pairs / (longest if python else _SHORTEST))))
    blocks = math.ceil(pairs / (rounds * longest))
    wanted = pairs / (rounds * blocks)
    strip = TILE if python else TILE * max(1, min(_STRIP_COLUMNS // width, int(wanted / (4 * TILE))))
    strips = max(1, min(math.ceil(wanted / strip), int(limit / (2 * rounds * blocks * strip))))
    return Layout(strips * strip, strips * strip if python else strip, rounds, blocks)


def blend(model: Model, k: int, share: float | Array) -> tuple[Array, Array]:
    """Move (ν, t) of the coordinates from k on towards N(0, 1), by `share`.

    Where the data are the narrower, it stops short: their tails may still be the normal's.
    """
    nu, t = model.nu[k:], model.t[k:]
    moved = share * np.where(t < 1, _SHORT_OF_DATA, 1.0)
    return (1 - moved) * nu, t + moved * (1 - t)


def propose(
    model: Model, real: Real, tables: Sequence[ProposalTable] = (), share: float = 0.0
) -> tuple[Proposal, float]:
    """Return a proposal, and the log of the factor from its mean weight to the region's mass."""
    k = len(tables)
    r = model.rank
    nu, t = blend(model, k, share) if share else (model.nu[k:], model.t[k:])
    shift, scale = np.zeros(r), np.ones(r)
    mean = shift[k:] = nu / t
    sd = scale[k:] = t**-0.5

    tilt = np.empty((0, r - k), real)
    log_weight = 0.0
    log_factor = 0.0
    if share:
        odd = sd * (model.nu[k:] - model.t[k:] * mean)
        even = (1 - model.t[k:] / t) / 2
        tilt = np.array([odd, even], real)
        log_weight = float(odd @ (mean / sd) - even @ ((1 + mean * mean) * t))  # weights near 1 at the data
        log_factor = float(np.sum(np.log(model.t[k:] / t) - odd * odd * t / model.t[k:])) / 2 - log_weight
    cells = np.empty((k, CELLS + 1, 6))
    guide = np.empty((k, CELLS), np.int32)
    for j, table in enumerate(tables):
        table.write(cells[j], guide[j])
        log_factor -= (table.t + table.nu**2 / table.t + math.log(2 * math.pi / table.t)) / 2

    colour = np.multiply(model.colour.T, scale[:, None], out=np.empty(model.colour.shape[::-1], real))
    centre = np.concatenate([model.to_x(shift)] * TILE)
    sobol = sobol_directions(r - k if r <= SOBOL_DIMENSIONS else 0)
    return Proposal(centre, colour[:k], colour[k:], shift, scale, tilt, log_weight, cells, guide, sobol), log_factor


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
    columns: int = 0,
) -> Accumulator:
    """Run one unit for each seed. Without `moments` the sums are total weights. Hits may be cut to some `columns`."""
    k, width = q.table_colour.shape
    r = len(q.shift)
    real = q.colour.dtype
    rows = layout.rows
    units = len(seeds)
    wide = 2 * units * (r + 1) ** 2 if moments else 0
    sizes = [rows * (r - k), rows * width, rows * width, 2 * rows * (r + 1), (r + 1) ** 2]
    buffer = buffers.take(wide + sum(sizes))
    totals = buffer[:wide].reshape(2, -1, r + 1, r + 1)
    z, image, base, pending, product = carved(buffer[wide:], real, sizes)
    totals[:] = image[:] = base[:] = 0
    scratch = DrawScratch(
        z=z.reshape(rows, r - k),
        image=image.reshape(rows, width),
        s=np.empty((rows, k), real),
        base=base.reshape(rows, width),
        x=np.empty((2 * layout.strip, width)),
        hits=np.empty(2 * rows, np.uint8),
        chance=np.empty((2, rows)),
        weight=np.empty((2, rows)),
        found=np.empty(rows + 1, np.int64),
        pending=pending.reshape(2 * rows, r + 1),
        product=product,
        head=np.zeros((k + 1, k + 1)),
        phase=np.empty(k + len(q.sobol), np.uint64),
        words=np.empty(rows, np.uint64),
        spare=np.empty((2, rows), np.float32),
    )
    kept = np.zeros((units, 6)), np.empty((units, keep, columns or r), real), np.zeros((units, keep))
    oracle.run(
        accumulate,
        q,
        seeds,
        layout.blocks,
        layout.rounds,
        scratch,
        Accumulator(totals[0], totals[1], *kept),
    )
    totals = totals.astype(storage(r))
    buffers.give(buffer)
    return Accumulator(totals[0] if moments else kept[0][:, TOTAL, None, None], totals[1], *kept)
