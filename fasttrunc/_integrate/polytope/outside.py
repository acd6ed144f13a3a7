"""A normal outside an intersection of slabs: a union of gaps, which may overlap (Owen, Maximov and Chertkov, 2019).

Pick a gap by its probability and draw within it. One over the number of gaps that the draw lies in is its
weight, and also the chance to accept it. The relative error stays small however little mass there is.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._regions.pieces import pieces_of
from ..._regions.slabs import Slabs
from .. import costs
from ..interface import Integral, Integrator, LogMass, Request, Sampler
from ..simulation import Simulation
from ..union import Union
from .convex import PolytopeIntegrator

_VALUES = 1 << 18  # drawn at a time
_FIRST_DRAWS = 2048
_EVENLY = 0.2  # for the moments: beside a thin gap, a far one with little mass can hold most of a variance
_SET_UP = 0.25  # the share of the work that setting up disjoint pieces may take
_SLIGHT = -30.0  # the log of a piece's share of the mass, at which a union does not look at it
_FARTHEST = 1e3  # in standard deviations: beyond, inversion loses the distance from the edge


class Outside(Integrator, Sampler):
    """The union of the gaps that some slabs leave.

    It is made for one model, which must be N(0, I) in its frame, and is its own sampler.
    """

    def __init__(self, simulation: Simulation, model: Model, slabs: Slabs, units: Array, ends: Array) -> None:
        super().__init__(simulation, model)
        self._rng = simulation.rng
        self._slabs = slabs
        self._units = units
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
        return cls(simulation, model, slabs, (rows / sd[:, None])[owner], ends)

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp(self._logs))

    def mass(self, rtol: float, work: float) -> LogMass:
        """Where the gaps overlap much, disjoint pieces converge far faster. They take over when worth setting up."""
        set_up = len(self._logs) * costs.tilt(self.model.rank)
        count = 0
        total = 0.0
        squares = 0.0
        error = math.inf
        while count < _FIRST_DRAWS or (error > rtol and count * self._price < work):
            if set_up < min(count * self._price, _SET_UP * work) and self._in_pieces:
                return self._in_pieces.mass(rtol, work)
            for _, weights in self._draws(max(count // 2, _FIRST_DRAWS)):
                count = count + len(weights)
                total = total + weights.sum()
                squares = squares + weights @ weights
            # An overlap that no draw has shown may still take half a draw's worth.
            error = math.sqrt(max(squares / total**2 - 1 / count, 0.0) + (2 * count) ** -2.0)
        return LogMass(min(self.log_bound + math.log(total / count), 0.0), error)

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
    def _in_pieces(self) -> Union | None:
        """None if a piece that matters cannot be tilted. It would be searched for, which takes seconds."""
        simulation, model = self.simulation, self.model
        pieces = pieces_of(simulation.oracle.program, len(self._logs), flat=True) or ()
        each = [PolytopeIntegrator(simulation, model, piece.slabs) for piece in pieces]
        slight = self._logs.max() + _SLIGHT
        sound = all(piece.tilts or piece.sampler().log_bound < slight for piece in each)
        return Union(simulation, model, each) if each and sound else None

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
            depth = np.log1p(-self._share[gap] * (rng.random(size) + 2.0**-54) * (1 - 2.0**-53))
            along = self._sign[gap] * special.ndtri_exp(self._high[gap] + depth)
            units = self._units[gap]
            y += (along - np.einsum("ij,ij->i", y, units))[:, None] * units
            overlap = np.maximum(np.count_nonzero(~self._slabs.hold(self.model.to_x(y)), axis=1), 1)
            yield y, shares[gap] / picked[gap] / overlap
