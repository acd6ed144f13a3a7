"""A normal on an intersection of slabs: by quadrature in up to three directions, and by tilted draws in any number."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model, split
from ..._kernels.draws import SQUARES, TOTAL
from ..._kernels.generator import NET_POINTS, sobol_net
from ..._kernels.tilted import Plan
from ..._regions.program import MembershipOracle
from ..._regions.slabs import WHOLE, Slabs, intersection
from .. import costs
from ..interface import EmptyError, ExhaustedError, Integral, Simulation
from ..line.one_direction import Line
from ..union import Integrator, LogMass
from ..units import Units
from .cubature import Cubature
from .tilt import Tilt
from .tilted import LANES, calibrated, lanes_for, run_tilted

_REMOTE = 100.0  # a face is remote if its distance from the frame's centre is this many times its own scale
_REPLICATES = 16  # shifted Sobol nets, whose spread gives the error to a fifth
_NET_ORDER = 0.75  # the error is taken to fall as this power of the points: between Monte Carlo's ½ and a net's 1
_GROWTH, _AIM = 16, 0.7  # the most that a round grows on the last; and the share of the error wanted that it aims at
_SINGLE = 2e-7  # what float32 adds to the mass's relative error, for each face
_DEGENERATE = 200  # effective draws, below which the weights' own spread cannot be trusted
_FIRST_DRAWS = 2048  # for a first look at the moments, or at the share that is accepted
_MOMENTS_ERROR = 1e-4  # in standard deviations
_ROUGH = 3e-3  # the error of a mass that only shares out approximate draws
_FAIR, _PATIENCE = 1e-3, 1e10  # exact draws are made if this share is accepted, or if this much work would do
_UNCHECKED = 1e8  # the work that goes on attempts before the share accepted is measured
_NO_INTERIOR = 1e-9  # a radius, relative to the faces' distances
_NNLS_STEPS = 50  # for each face: SciPy's default of 3 is too few for faces that nearly coincide
_UNIT_VALUES = 1 << 17  # in one unit of attempts


class Polytope(Integrator):
    """Where the weights degenerate, `fallback` takes over, from a point inside."""

    def __init__(
        self, simulation: Simulation, model: Model, slabs: Slabs, fallback: Callable[[Array], Integrator]
    ) -> None:
        self._simulation, self._model, self._slabs = simulation, recentred(model, slabs), slabs
        self._fallback, self._tilts = fallback, dict[float, Tilt | None]()
        self._price = 0.0  # of one attempt, once there is a tilt
        self._instead: Integrator | None = None
        self._expected, self._spent = 1, 0.0

    @property
    def log_bound(self) -> float:
        if (tilt := self._tilt(0.0)) is None or vars(self).get("_rough_mass") == -math.inf:
            return -math.inf
        if self._instead or self._constant:
            return self._rough_mass
        if tilt.log_largest == math.inf:  # a convex region lies within the half-space at its nearest point
            return float(special.log_ndtr(-self._distance))
        return tilt.log_saddle + tilt.log_largest

    def mass(self, rtol: float, work: float) -> LogMass:
        if batch := self._exact:
            return LogMass(float(batch.log_mass or 0.0), 0.0)
        if (tilt := self._tilt(100 * rtol)) is None:  # a mass needs far less of float32 than a variance does
            return LogMass(-math.inf, 0.0)
        simulation, plan = self._simulation, tilt.plan._replace(net=sobol_net(self._model.rank))
        rounding = _SINGLE * plan.rank * (plan.factor.dtype == np.float32)
        points, most = NET_POINTS, max(work / (2 * _REPLICATES * self._price), NET_POINTS)
        while True:
            nets, blocks = _REPLICATES * math.ceil(points / NET_POINTS**2), min(points // NET_POINTS, NET_POINTS)
            seeds = np.array_split(
                simulation.seeds(nets), min(nets, simulation.runner.share(nets * points * self._price))
            )
            tasks = [(some, plan, None, NET_POINTS, blocks, 0) for some in seeds]
            outs = simulation.runner.map(run_tilted, simulation.oracle, tasks, _REPLICATES * points * self._price)
            totals, squares = np.concatenate([out.weight_sums for out in outs])[:, [TOTAL, SQUARES]].T
            error = np.std(totals / totals.mean(), ddof=1) / math.sqrt(nets) if totals.any() else math.inf
            effective = (totals.sum() / math.sqrt(squares.sum() or 1)) ** 2
            if (error <= max(rtol, rounding) and effective > _DEGENERATE) or 2 * points > most:
                break
            growth = min((error / (_AIM * rtol)) ** (1 / _NET_ORDER), _GROWTH, most / points)
            points *= 2 ** max(1, round(math.log2(max(growth, 1))) - (growth * points > most / 2))
        if effective <= _DEGENERATE and len(self._interior):
            return self._simulated.mass(rtol, work)
        if not totals.any():  # neither draws nor a linear programme find any volume
            return LogMass(-math.inf, 0.0)
        mean = totals.mean() / (blocks * NET_POINTS)
        log = math.log(mean) + tilt.log_saddle if mean else -math.inf
        return LogMass(min(log, 0.0), math.hypot(error, rounding))

    def moments(self, work: float) -> tuple[Array, Array]:
        model, simulation = self._model, self._simulation
        if batch := self._exact:
            mean = np.average(batch.sample, 0, batch.weights)
            rows = (batch.sample - mean) * np.sqrt(batch.weights / batch.weights.sum())[:, None] @ model.colour.T
            return model.to_x(mean), rows.T @ rows
        if (tilt := self._tilt(_MOMENTS_ERROR)) is None:
            raise EmptyError
        # Work in z, whitened anew after each round: that is what the control variates need, at any scale.
        r, draws = model.rank, float(max(_FIRST_DRAWS, 8 * model.rank))
        mean, root = np.zeros(r), np.diag(tilt.spread)
        price = costs.tilted_draw(r, self._slabs.count, tilt.careful, 0)
        while True:
            to_y = np.eye(r + 1)
            to_y[1:, 1:] = np.linalg.inv(root / tilt.spread[:, None]) / tilt.spread
            to_y[1:, 0] = -to_y[1:, 1:] @ mean
            plan, regression = calibrated(simulation.oracle, simulation.seeds(1), replace(tilt, to_y=to_y), LANES[1])
            units = Units(simulation, r, draws * price)
            totals = units.run(run_tilted, plan, regression, LANES[1], math.ceil(draws / (units.count * LANES[1])), 0)
            if totals.weight_sums[TOTAL] ** 2 <= (_DEGENERATE + r) * totals.weight_sums[SQUARES]:
                if 4 * draws * price > work:
                    return self._simulated.moments(work)
                draws *= 4
                continue
            sums = totals.sums
            moments = sums.sum(0, np.float64) / sums[:, 0, 0].sum()
            shift, cov = split(moments)
            error = np.std(sums - sums[:, :1, :1] * moments) / sums[:, 0, 0].mean() / math.sqrt(len(sums))
            values, vectors = np.linalg.eigh(cov)
            mean, root = mean + root @ shift, root @ (vectors * np.sqrt(np.maximum(values, values[-1] * 1e-6)))
            if error < _MOMENTS_ERROR or 4 * draws * price > work:
                image = tilt.to_x(model) @ root
                return tilt.plan.centre + tilt.to_x(model) @ mean, image @ image.T
            draws = min(draws * min(max((error / (_AIM * _MOMENTS_ERROR)) ** 2, 2), _GROWTH), work / (2 * price))

    def expect(self, size: int) -> None:
        """Draws are exact unless that would take too long. A few are simply tried, which spares them the mass."""
        if (tilt := self._tilt(0.0)) is None:
            raise EmptyError
        self._expected = size
        if not self._constant and (tilt.log_largest == math.inf or size * self._price > _UNCHECKED):
            self._judge(tilt)

    def _judge(self, tilt: Tilt) -> None:
        size, self._spent = self._expected, -math.inf
        if self._rough_mass == -math.inf:
            return
        share = math.exp(self._rough_mass - tilt.log_saddle - tilt.log_largest)
        if share < _FAIR and size * self._price > share * _PATIENCE:
            self._instead = self._simulated
            self._instead.why_inexact = f"tilting accepts only {share:.0e} of its proposals in this polytope"
            self._instead.expect(size)

    def attempt(self, count: int) -> Array:
        if self._instead:
            return self._instead.attempt(count)
        tilt, simulation = self._tilt(0.0), self._simulation
        assert tilt is not None
        if tilt.log_largest == math.inf and not self._constant:  # a piece too slight to have been expected
            bound = self.log_bound
            count = simulation.rng.binomial(count, math.exp(min(self._rough_mass - bound, 0)))
            if count:
                self._judge(tilt)
            return self.attempt(count) if count else np.empty((0, len(self._model.centre)))
        plan = tilt.plan._replace(log_weight=math.inf if self._constant else -tilt.log_largest)
        each, image = max(_UNIT_VALUES // self._model.rank, LANES[1]), tilt.to_x(self._model).T
        counts = [min(each, count - first) for first in range(0, count, each)]
        tasks = [(seed, plan, image, size) for seed, size in zip(simulation.seeds(len(counts)), counts, strict=True)]
        draws = list(simulation.runner.map(_accepted, simulation.oracle, tasks, count * self._price))
        self._spent += count * self._price
        if self._spent > _UNCHECKED and not self._constant:
            self._judge(tilt)
        return np.concatenate(draws)

    @property
    def _constant(self) -> bool:
        """Whether all weights are equal: one face, however many intervals it has."""
        return self._slabs.count == 1

    @lazy
    def _rough_mass(self) -> float:
        return self.mass(_ROUGH, costs.ANSWER).log

    @lazy
    def _exact(self) -> Integral | None:
        model, slabs = self._model, self._slabs
        if model.rank == 1:
            intervals = WHOLE
            for normal, ends in slabs.listed():
                if slope := (normal @ model.colour).item():
                    own = np.sort((np.array(ends) - normal @ model.centre) / slope, axis=1)
                    intervals = intersection(intervals, sorted(map(tuple, own.tolist())))
            feasible = intervals and self._tilt(0.0)
            return Line(self._simulation, model, np.array(intervals)).draw(model) if feasible else None
        if self._slabs.single and Cubature.suits(model.rank, [slabs]):
            with contextlib.suppress(ExhaustedError):  # then tilting finds it empty, or does the work
                return Cubature(self._simulation, [slabs]).draw(model)
        return None

    def _tilt(self, error: float) -> Tilt | None:
        """None if the polytope is empty."""
        if error not in self._tilts:
            tilt = Tilt.of(self._model, self._slabs, filtered=False, error=error)
            self._price = costs.tilted_weight(self._model.rank, self._slabs.count, tilt.careful if tilt else 0)
            self._tilts[error] = tilt if tilt and (tilt.log_largest < math.inf or len(self._interior)) else None
        return self._tilts[error]

    @lazy
    def _simulated(self) -> Integrator:
        return self._fallback(self._interior)

    @lazy
    def _distance(self) -> float:
        """From the normal's mean, in its standard deviations, by Lawson and Hanson's least-distance programme."""
        model = self._model
        normals, offsets = self._slabs.faces(model.mean, model.colour / np.sqrt(model.t))
        if (scale := -offsets.min(initial=0)) <= 0:
            return -math.inf
        system, last = np.vstack([normals.T, -offsets / scale]), np.eye(model.rank + 1)[-1]
        multipliers = optimize.nnls(system, last, maxiter=_NNLS_STEPS * len(offsets))[0]
        # Any multipliers give a half-space that holds the region, so rounding cannot make this too large.
        return max(-(offsets @ multipliers) / (np.linalg.norm(multipliers @ normals) + 1e-300), scale)

    @lazy
    def _interior(self) -> Array:
        """The centre of the largest ball inside, as one row; no row if its radius cannot be told from 0."""
        normals, offsets = self._slabs.faces(self._model.centre, self._model.colour)
        # A face far beyond the region's nearest point must not set the scale by which the radius is judged.
        scale = min(np.abs(offsets).max(), max(self._distance, 1.0)) or 1.0
        bounds = [(None, None)] * self._model.rank + [(None, min(1 / scale, 1))]
        faces = np.column_stack([normals, np.ones(len(normals))])
        best = optimize.linprog(-np.eye(len(bounds))[-1], faces, offsets / scale, bounds=bounds)
        found = best.success and best.x[-1] > _NO_INTERIOR
        return self._model.to_x(scale * best.x[None, :-1] if found else normals[:0])


def recentred(model: Model, slabs: Slabs) -> Model:
    """The same normal in a frame centred on the faces, if some are so far or thin that rounding would blur them."""
    rows, values = slabs.normals @ model.colour, slabs.normals @ model.centre
    (low, high), sd = slabs.hull, np.sqrt(np.einsum("ij,ij->i", rows, rows))
    wanted, centre, nu = np.minimum(np.maximum(values, low), high), model.centre, model.nu
    if not (np.abs(wanted - values) > _REMOTE * np.minimum(high - low, sd)).any():
        return model
    seen = sd > 0
    inverse = np.linalg.pinv(rows[seen] / sd[seen, None]) / sd[seen]
    for _ in range(4):  # each round gains the digits of one float64
        shift = inverse @ (wanted - slabs.normals @ centre)[seen]
        centre, nu = centre + model.colour @ shift, nu - model.t * shift
    return replace(model, centre=centre, nu=nu)


def _accepted(oracle: MembershipOracle, seed: np.uint64, plan: Plan, image: Array, count: int) -> Array:
    """Each proposal is kept with the probability that is its weight."""
    lanes = lanes_for(count + LANES[0] - 1, False)
    made, rng = lanes * math.ceil(count / lanes), np.random.default_rng(seed)
    out = run_tilted(oracle, np.array([seed], np.uint64), plan, None, lanes, made // lanes, made)
    kept = out.sample[0, rng.random(made) < out.weights[0]]
    # Whole blocks make more proposals than were asked for, and a union's pieces must each get just their share.
    return plan.centre + kept[: rng.hypergeometric(len(kept), made - len(kept), count)] @ image
