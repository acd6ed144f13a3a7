"""Draws from each row's own truncated normal: by rejection, and where that is too slow, by adaptive proposals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.types import Array, Real
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame, Rows
from ..._frame.row_normals import RowNormals, times
from ..._frame.view import View
from ..._kernels import rare, row_draws
from ..._kernels.row_draws import FIRST, FOUND, TRIES
from ..._regions.program import MembershipOracle
from .row_integral import Masses, RowError, RowIntegral, RowIntegrator

OUT_OF_CALLS = "the oracle calls ran out"
_BLOCK = 256  # proposals that are tested at a time
_PYTHON_BLOCK = 16384  # an oracle in Python needs longer calls
_VALUES = 1 << 20  # in the draws, or their statistics, that are held at a time
_WIDE = 3.0  # a normal this much wider than the data has its draws far in its tail, where float32 sums would cancel
_ENOUGH_PAIRS = 100
MOST_EACH = 128  # draws for one row at a time; a row that needs more comes several times
_RARE_BLOCK = 256  # proposals in a round of fitting to a rare row, at least
_RARE_EACH = 16  # and for each parameter that is fitted
_RARE_ROUNDS = 20  # a rare row costs about this many such rounds of plain proposals
_RARE_CALLS = 15  # and this many more proposals for each effective draw
_PATIENCE = 64, 2048  # misses before a row counts as rare: what that would cost for each draw, within these
_WORTH = 8  # effective draws behind each resampled one, which then seldom repeat
_LEAST_WORTH = 100  # effective draws for a row, at least


class Drawn(NamedTuple):
    """Standard coordinates of shape (draws, rows, k), with the rows' masses that they show, and the oracle calls."""

    z: Array
    masses: Masses
    calls: int


def draw(
    oracle: MembershipOracle, frame: RowFrame, rows: Rows, normals: RowNormals, each: int, rng: np.random.Generator,
    budget: float, worth: float = 0.0,
) -> Drawn:  # fmt: skip
    """At least two draws for each row. A rare row's are resampled from at least `worth` effective ones.

    With N proposals from a row's first hit to its last, h hits later, ψ(h) − ψ(N) is an unbiased log α, and N/h an
    unbiased 1/α. The wait for the first hit decides whether the row is rare, so it is left out.
    """
    k, n = normals.mean.shape
    width = frame.moves.shape[1]
    budget = int(min(budget, 2**62))
    origins = np.ascontiguousarray((rows.origins + frame.moves.T @ normals.mean).T)
    colour = np.ascontiguousarray(np.tensordot(frame.picked, normals.root, 1).transpose(2, 1, 0))
    block = _PYTHON_BLOCK if oracle.python else _BLOCK
    worth = max(worth, _WORTH * each, _LEAST_WORTH)
    size = rare.PARTS * math.ceil(max(_RARE_BLOCK, _RARE_EACH * k * (k + 3) / 2) / rare.PARTS)
    patience = int(np.clip((_RARE_ROUNDS * size + _RARE_CALLS * worth) / each, *_PATIENCE))
    narrow = (np.abs(normals.root).max((1, 2)) <= _WIDE * np.linalg.norm(frame.colour, axis=1)).all()
    real: Real = frame.real if narrow and np.abs(normals.gain).max() < _WIDE else np.float64
    z = np.empty((each, n, k), real)
    counts = np.zeros((n, 3), np.int64)
    _, x, hits = _points(block, k, width)
    space = row_draws.RowScratch(
        np.empty((block, k), real), np.empty_like(x, real), x, hits, *np.empty((3, block + 1), np.int64)
    )
    calls = oracle.run(
        row_draws.draw_rows, origins, colour.astype(real), _seed(rng), patience, budget, space, counts, z
    )

    waits = np.maximum(counts[:, TRIES] - counts[:, FIRST], each - 1).astype(np.float64)
    masses = Masses(
        special.digamma(each - 1) - special.digamma(waits),
        1 / (each - 1.4) - 1 / (waits - 0.4),
        np.log(waits / (each - 1)),
    )
    fitting = rare.RareScratch(*_points(size, k, width), *map(np.empty, (size, size, k, (k, k), (k, k), k, k + 1)))
    for i in np.flatnonzero(counts[:, FOUND] < each).tolist():
        normal = origins[i], colour[i % len(colour)], normals.observed[:, i].copy()
        own = np.zeros((each, k))
        log, reached, more = oracle.run(rare.draw_rare, *normal, _seed(rng), float(worth), budget - calls, fitting, own)
        z[:, i] = own
        calls = calls + more
        if reached < worth:
            if budget - calls < size:
                raise RowError(OUT_OF_CALLS, None, calls)
            raise RowError(
                "no sound draws can be made there: the region has no volume, or is rare and in pieces", i, calls
            )
        masses.log[i] = log + 0.5 / reached
        masses.variance[i] = 1 / reached
        masses.log_inverse[i] = -log
    return Drawn(z, masses, calls)


def _points(block: int, k: int, width: int) -> tuple[Array, Array, Array]:
    return np.empty((block, k)), np.empty((block, width)), np.empty(block, np.uint8)


def _seed(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())


@dataclass(frozen=True)
class Draws(RowIntegrator):
    """One pass of draws. Each figure but `seed` is for one unit of weight."""

    exact = False
    draws: float = 0.0
    pairs: float = 0.0  # of draws, whose differences give the information
    budget: float = 0.0
    seed: int = 0

    def integrate(
        self, view: View, frame: RowFrame, rows: Rows, normals: RowNormals, place: tuple[int, int]
    ) -> Iterator[RowIntegral]:
        """Pairs go by leverage, so that a rare level, or a row with tiny errors, is measured as well as any."""
        rng = np.random.default_rng([self.seed, *place])
        p, n = rows.x.shape
        k = len(rows.y)
        pairs = self.pairs * rows.weights * (1 + np.einsum("an,an->n", rows.x, rows.x)) / (1 + p)
        if normals.gain.shape[2] > 1:
            pairs += _shared_out(self.pairs * rows.weights.sum() / 2, rows.weights * (normals.gain**2).sum((0, 1)) ** 2)
        each = int(np.clip(math.ceil(self.draws * rows.weights.mean()), 2, MOST_EACH))
        copies = np.ceil(np.maximum(self.draws * rows.weights / each, pairs / (each // 2))).astype(np.int64)
        stops = np.cumsum(copies)
        spent = 0
        budget = self.budget * rows.weights.sum()
        worth = math.sqrt(self.draws * frame.sums.n)  # so that a bias of 1/worth in every row is within the noise
        for first in range(0, stops[-1], size := max(_VALUES // (each * k), 1)):
            picked = np.searchsorted(stops, np.arange(first, min(first + size, stops[-1])), "right")
            some = slice(first, first + size) if stops[-1] == n else picked
            own, theirs = rows.taken(some), normals.taken(some)
            own = own._replace(weights=own.weights / copies[some])
            try:
                drawn = draw(view.oracle, frame, own, theirs, each, rng, budget - spent, worth)
            except RowError as error:
                row = None if error.row is None else picked[error.row]
                raise RowError(error.reason, row, spent + error.calls) from None
            spent += drawn.calls
            information = _information(own, theirs, drawn.z, pairs[some] / copies[some], rng)
            mean, spread = _moments(own.weights, theirs, drawn.z)
            covs = partial(_covs, theirs.gain, drawn.z)
            yield RowIntegral(picked, own, theirs, mean, spread, covs, information, drawn.masses, drawn.calls)


def _shared_out(total: float, sizes: Array) -> Array:
    """In proportion to the sizes, but no row gets many more pairs than it takes to measure it."""
    for _ in range(4):  # each round lets the next largest show
        sizes = np.minimum(sizes, _ENOUGH_PAIRS * sizes.sum() / total)
    return total * sizes / sizes.sum()


def _moments(weights: Array, normals: RowNormals, z: Array) -> tuple[Array, Array]:
    """The mean and spread of `RowIntegral`."""
    each, _, k = z.shape
    gain = normals.gain
    mean = np.divide(z.sum(0).T, each, dtype=np.float64, order="C")
    if gain.shape[2] > 1:
        return normals.statistic(mean), weights * _covs(gain, z)
    if np.ptp(weights):
        z = z * np.sqrt(weights / weights.max(), dtype=z.dtype)[:, None]
    scaled = z.reshape(-1, k)
    spread = (scaled.T @ scaled).astype(np.float64) * (weights.max() / each) - (weights * mean) @ mean.T
    return normals.statistic(mean), (gain[..., 0] @ spread @ gain[..., 0].T)[..., None]


def _covs(gain: Array, z: Array) -> Array:
    """The covariance of η among each row's draws."""
    lanes = z.transpose(2, 0, 1).copy()
    mean = lanes.mean(1, dtype=np.float64)
    of_z = np.einsum("ahn,bhn->abn", lanes, lanes) / len(z) - mean[:, None] * mean
    return np.einsum("acn,bcn->abn", np.einsum("abn,bcn->acn", gain, of_z), gain)


def _information(rows: Rows, normals: RowNormals, z: Array, pairs: Array, rng: np.random.Generator) -> Array:
    """Half the square of a difference between two draws has their covariance. Row i gives `pairs[i]` on average."""
    free = parameters(z.shape[2], len(rows.x))
    ends = np.cumsum(pairs)
    marks = np.arange(rng.random(), ends[-1])
    total = np.zeros((free.size, free.size))
    real = z.dtype if normals.gain.shape[2] == 1 else np.float64  # a row with tiny errors can outweigh all others
    for first in range(0, len(marks), size := max(_VALUES // free.size, 256)):
        row = np.minimum(np.searchsorted(ends, marks[first : first + size], "right"), len(ends) - 1)
        pair = 2 * np.minimum((marks[first : first + size] - (ends - pairs)[row]).astype(np.int64), len(z) // 2 - 1)
        one, other = (z.reshape(-1, free.k).take((pair + side) * len(ends) + row, 0) for side in range(2))
        own = normals.taken(row)
        scale = np.sqrt(rows.weights[row] / (2 * pairs[row]))
        middle = own.statistic((one + other).T / 2)
        difference = times(own.gain, (one - other).T) * scale
        x, middle, difference = (part.astype(real, order="C") for part in (rows.x[:, row], middle, difference))
        squares = [difference[a] * middle[a:] + middle[a] * difference[a:] for a in range(free.k)]
        features = np.concatenate([(difference[:, None] * x).reshape(-1, len(row)), *squares])
        total += features @ features.T
    return total * np.outer(free.scale, free.scale)
