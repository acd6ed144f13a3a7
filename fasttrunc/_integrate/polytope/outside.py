"""A normal outside an intersection of slabs: a union of gaps, which may overlap.

To draw, pick a gap by its probability and draw within it (Owen, Maximov and Chertkov, 2019). One over the number of
gaps that the draw lies in is its weight, and also the chance to accept it. The mass is that of the disjoint pieces.
The relative errors stay small however little mass there is.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._kernels.disjoint import Sweep, SweptLanes, sweep_draws
from ..._kernels.generator import NET_POINTS, sobol_net
from ..._regions.slabs import Slabs
from .. import costs
from ..interface import Integral, Integrator, LogMass, Request, Sampler
from ..simulation import Simulation
from .nets import Nets, error_of_mean

_VALUES = 1 << 18  # drawn at a time
_FIRST_DRAWS = 2048
_EVENLY = 0.2  # for the moments: beside a thin gap, a far one with little mass can hold most of a variance
_FARTHEST = 1e3  # in standard deviations: beyond, inversion loses the distance from the edge


class _Pieces(NamedTuple):
    """With each gap's slab and piece, as in `SweptLanes`."""

    sweep: Sweep
    owners: Array
    of_gaps: Array


class Outside(Integrator, Sampler):
    """The union of the gaps that some slabs leave.

    It is made for one model, which must be N(0, I) in its frame, and is its own sampler.
    """

    def __init__(
        self, simulation: Simulation, model: Model, slabs: Slabs, owner: Array, units: Array, ends: Array
    ) -> None:
        super().__init__(simulation, model)
        self._rng = simulation.rng
        self._slabs = slabs
        self._owner = owner
        self._units = units
        self._ends = ends
        self._sign = np.where(ends[:, 0] > -ends[:, 1], -1.0, 1.0)  # work in the lower tail, where nothing cancels
        low, self._high = special.log_ndtr(np.sort(ends * self._sign[:, None], axis=1)).T
        self._share = -np.expm1(low - self._high)
        self._logs = self._high + np.log(np.maximum(self._share, 1e-300))
        self._price = costs.plain_draw(model.rank, len(model.centre) + slabs.count)

    @classmethod
    def of(cls, simulation: Simulation, model: Model, slabs: Slabs) -> "Outside | None":
        """None where this way does not suit: a face that the normal cannot see, or all gaps extremely far."""
        rows = slabs.normals @ model.colour
        sd = np.linalg.norm(rows, axis=1)
        if not slabs.count or slabs.empty or not sd.all():
            return None
        gaps = np.array(slabs.gaps)
        owner = gaps[:, 0].astype(np.int64)
        ends = (gaps[:, 1:] - (slabs.normals @ model.centre)[owner, None]) / sd[owner, None]
        if np.maximum(ends[:, 0], -ends[:, 1]).min() > _FARTHEST:
            return None
        return cls(simulation, model, slabs, owner, (rows / sd[:, None])[owner], ends)

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp(self._logs))

    def mass(self, rtol: float, work: float) -> LogMass:
        """The gaps' total, times the share of it that their disjoint pieces keep."""
        simulation = self.simulation
        price = costs.swept_draw(self.model.rank, self._slabs.count)
        pieces = self._pieces
        nets = Nets()
        while True:
            func = partial(self._share_kept, pieces, nets.blocks)
            shares = np.array(simulation.runner.each(func, simulation.seeds(nets.size), nets.draws * price))
            kept = max(float(shares.mean()), 1 / len(self._logs))  # the likeliest gap alone holds that
            # An overlap, or a piece, that no draw has shown may still hold half a draw's worth.
            error = math.hypot(error_of_mean(shares), 0.5 / (nets.draws * kept))
            if error <= rtol or not (larger := nets.grown(error / rtol, work / price)):
                return LogMass(min(self.log_bound + math.log(kept), 0.0), error)
            nets = larger

    def integrate(self, model: Model, request: Request) -> Integral:
        assert model is self.model
        count = max(int(request.work / self._price), _FIRST_DRAWS)
        sums = np.zeros((1, model.rank + 1, model.rank + 1))
        squares = 0.0
        for y, weights in self._draws(count, _EVENLY):
            rows = np.column_stack([np.ones(len(y)), y]) * np.sqrt(weights)[:, None]
            sums += rows.T @ rows
            squares += weights @ weights
        total = sums[0, 0, 0]
        return Integral("importance", sums, y, weights, total**2 / squares, 0, self.log_bound + math.log(total / count))

    def sampler(self) -> Sampler:
        return self

    def attempt(self, count: int) -> Array:
        kept = [y[self._rng.random(len(y)) < weights] for y, weights in self._draws(count)]
        return self.model.to_x(np.concatenate(kept))

    @lazy
    def _pieces(self) -> _Pieces:
        """The slabs with the likeliest gaps come first."""
        slabs, model = self._slabs, self.model
        order = np.argsort(-np.bincount(self._owner, special.softmax(self._logs)), kind="stable")
        owners = np.argsort(order)[self._owner]
        rows = slabs.normals[order] @ model.colour
        sd = np.linalg.norm(rows, axis=1, keepdims=True)
        hull = (slabs.hull - slabs.normals @ model.centre).T[order] / sd
        last = min(rows.shape)
        pieces = np.where(np.isfinite(self._ends).all(1), last, np.minimum(owners, last))
        tested = np.flatnonzero(pieces == last)
        tested = tested[np.argsort(owners[tested])]
        first = np.searchsorted(owners[tested], np.arange(slabs.count + 1))
        return _Pieces(Sweep.of(rows / sd, hull, self._ends[tested], first), owners, pieces)

    def _share_kept(self, pieces: _Pieces, blocks: int, seed: np.uint64) -> float:
        """On one shifted net, whose first coordinate picks a gap and a value in it."""
        last = len(pieces.sweep.gain)
        net = sobol_net(last + 1)
        shift = np.random.default_rng(seed).integers(0, 1 << 32, (len(net), 1), np.uint32)
        tops = np.cumsum(shares := special.softmax(self._logs))
        places = ((net[0, 0] ^ net[0, 1, :blocks, None] ^ shift[0]) + 0.5) * 2.0**-32 * tops[-1]
        gap = np.searchsorted(tops, places)
        values = self._within(gap, np.minimum((tops[gap] - places) / shares[gap], 1))
        lanes = SweptLanes(pieces.owners[gap], pieces.of_gaps[gap], values, np.ones(gap.shape), np.zeros(gap.shape))
        scratch = np.empty((last, NET_POINTS)), np.empty((4, NET_POINTS))
        for i, own in enumerate(zip(*lanes, strict=True)):
            sweep_draws(pieces.sweep, SweptLanes(*own), net[1:, 0] ^ (net[1:, 1, i, None] ^ shift[1:]), *scratch)
        return float(np.mean(lanes.weights / np.maximum(lanes.overlaps * (lanes.pieces == last), 1)))

    def _within(self, gap: Array, fractions: Array) -> Array:
        """The standard values at these fractions of these gaps' probabilities."""
        depth = np.log1p(-self._share[gap] * (fractions + 2.0**-54) * (1 - 2.0**-53))
        return self._sign[gap] * special.ndtri_exp(self._high[gap] + depth)

    def _draws(self, count: int, evenly: float = 0.0) -> Iterator[tuple[Array, Array]]:
        """A share `evenly` of the draws goes to all the gaps alike, however little they hold."""
        rng = self._rng
        r = self.model.rank
        shares = special.softmax(self._logs)
        picked = shares + evenly * ((shares > 0) / np.count_nonzero(shares) - shares)
        most = max(_VALUES // max(r, self._slabs.count), 1)
        for size in (min(most, count - first) for first in range(0, count, most)):
            gap = rng.choice(len(self._logs), size, p=picked)
            y = rng.standard_normal((size, r))
            along = self._within(gap, rng.random(size))
            units = self._units[gap]
            y += (along - np.einsum("ij,ij->i", y, units))[:, None] * units
            overlap = np.maximum(np.count_nonzero(~self._slabs.hold(self.model.to_x(y)), axis=1), 1)
            yield y, shares[gap] / picked[gap] / overlap
