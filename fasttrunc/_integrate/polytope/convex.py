"""A normal on an intersection of slabs: by cubature in two or three directions, and by tilted draws in any number."""

import contextlib
import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model, split
from ..._kernels.draws import SQUARES, TOTAL
from ..._kernels.generator import NET_POINTS, sobol_net
from ..._regions.pieces import Piece
from ..._regions.slabs import Slabs
from .. import costs
from ..interface import Integral, Integrator, LogMass, Request, Sampler
from ..monte_carlo.adaptive import MonteCarlo
from ..proposals.tilted import LANES, calibrated, run_tilted
from ..simulation import EmptyError, ExhaustedError, OuterPolytope, Simulation
from ..units import Units
from . import cubature
from .accept_reject import TiltedSampler
from .nets import AIM, GROWTH, Nets, error_of_mean
from .placement import Placement

_SINGLE = 2e-7  # what float32 adds to the mass's relative error, for each face
_DEGENERATE = 200  # effective draws, below which the weights' own spread cannot be trusted
_FIRST_DRAWS = 2048  # for a first look at the moments, or at the share that is accepted
_UNDERFLOWS = 39.0  # standard deviations, beyond which any mass is 0 in float64
_MOMENTS_ERROR = 1e-4  # in standard deviations


class PolytopeIntegrator(Integrator):
    """One convex piece. Where tilting fails, `MonteCarlo` takes over, from a point inside."""

    def __init__(self, simulation: Simulation, model: Model, slabs: Slabs) -> None:
        super().__init__(simulation, model)
        self.exact = slabs.single and cubature.suits(model.rank, [slabs])
        self._slabs = slabs

    def integrate(self, model: Model, request: Request) -> Integral:
        return cubature.integrated(model, self._slabs) if self.exact else self._monte_carlo.integrate(model, request)

    def sampler(self) -> Sampler:
        return self._sampler

    def mass(self, rtol: float, work: float) -> LogMass:
        """By tilted draws on scrambled Sobol nets, which grow until their spread is small enough."""
        if batch := self._nodes:
            return LogMass(float(batch.log_mass or 0.0), 0.0)
        if (tilt := self._placement.tilt(100 * rtol)) is None:  # a mass needs far less of float32 than a variance does
            return LogMass(-math.inf, 0.0)
        if not tilt.at_saddle:
            return self._untilted_mass(rtol, work)
        simulation = self.simulation
        plan = tilt.plan._replace(net=sobol_net(self.model.rank))
        rounding = _SINGLE * plan.rank if plan.factor.dtype == np.float32 else 0.0
        nets, price = Nets(), self._placement.price
        while True:
            cost = nets.draws * price
            seeds = np.array_split(simulation.seeds(nets.size), min(nets.size, simulation.runner.share(cost)))
            tasks = [(some, plan, None, NET_POINTS, nets.blocks, 0) for some in seeds]
            outs = simulation.runner.map(run_tilted, simulation.oracle, tasks, cost)
            totals, squares = np.concatenate([out.weight_sums for out in outs])[:, [TOTAL, SQUARES]].T
            error = error_of_mean(totals)
            effective = (totals.sum() / math.sqrt(squares.sum() or 1)) ** 2
            enough = error <= max(rtol, rounding) and effective > _DEGENERATE
            if enough or not (larger := nets.grown(error / rtol, work / price)):
                break
            nets = larger
        if effective <= _DEGENERATE and len(self._placement.interior):
            return self._monte_carlo.mass(rtol, work)
        if not totals.any():  # neither draws nor the search for an interior point find any volume
            return LogMass(-math.inf, 0.0)
        mean = totals.mean() / (nets.blocks * NET_POINTS)
        log = math.log(mean) + tilt.log_saddle if mean else -math.inf
        return LogMass(min(log, 0.0), math.hypot(error, rounding))

    def moments(self, work: float) -> tuple[Array, Array]:
        model = self._placement.model
        simulation = self.simulation
        if batch := self._nodes:
            mean = np.average(batch.sample, 0, batch.weights)
            rows = (batch.sample - mean) * np.sqrt(batch.weights / batch.weights.sum())[:, None] @ model.colour.T
            return model.to_x(mean), rows.T @ rows
        if (tilt := self._placement.tilt(_MOMENTS_ERROR)) is None:
            raise EmptyError
        if not tilt.at_saddle:
            return self._monte_carlo.moments(work)
        # Work in z, whitened anew after each round: that is what the control variates need, at any scale.
        r = model.rank
        draws = float(max(_FIRST_DRAWS, 8 * model.rank))
        mean = np.zeros(r)
        root = np.diag(tilt.spread)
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
                    return self._monte_carlo.moments(work)
                draws *= 4
                continue
            sums = totals.sums
            moments = sums.sum(0, np.float64) / sums[:, 0, 0].sum()
            shift, cov = split(moments)
            error = np.std(sums - sums[:, :1, :1] * moments) / sums[:, 0, 0].mean() / math.sqrt(len(sums))
            values, vectors = np.linalg.eigh(cov)
            mean = mean + root @ shift
            root = root @ (vectors * np.sqrt(np.maximum(values, values[-1] * 1e-6)))
            if error < _MOMENTS_ERROR or 4 * draws * price > work:
                image = tilt.to_x(model) @ root
                return tilt.plan.centre + tilt.to_x(model) @ mean, image @ image.T
            draws = min(draws * min(max((error / (AIM * _MOMENTS_ERROR)) ** 2, 2), GROWTH), work / (2 * price))

    def _untilted_mass(self, rtol: float, work: float) -> LogMass:
        """Far out, the half-space at the nearest point bounds it. Each further face takes about log(distance) off."""
        if (distance := self._placement.distance) < _UNDERFLOWS:
            return self._monte_carlo.mass(rtol, work)
        return LogMass(float(special.log_ndtr(-distance)), self.model.rank * math.log(distance))

    @lazy
    def _placement(self) -> Placement:
        return Placement(self.model, self._slabs)

    @lazy
    def _sampler(self) -> Sampler:
        return TiltedSampler(self, self._placement, lambda: self._monte_carlo.sampler())

    @lazy
    def _nodes(self) -> Integral | None:
        if self.exact:
            with contextlib.suppress(ExhaustedError):  # then tilting finds it empty, or does the work
                return cubature.integrated(self._placement.model, self._slabs)
        return None

    @lazy
    def _monte_carlo(self) -> MonteCarlo:
        slabs = self._slabs
        points = self._placement.interior
        oracle = Piece(slabs, ()).program().compile() if slabs.single else self.simulation.oracle
        outer = OuterPolytope(slabs, True, slabs.normals[:0])
        own = replace(self.simulation, oracle=oracle, outer=outer, examples=points[oracle.contains(points)])
        return MonteCarlo(own, self.model, located=False, connected=slabs.single)
