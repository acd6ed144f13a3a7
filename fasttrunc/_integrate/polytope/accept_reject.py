"""Exact draws in a polytope: tilted proposals, each accepted with its weight over the largest (Botev, 2017)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._kernels.tilted import Plan
from ..._regions.program import MembershipOracle
from .. import costs
from ..interface import Integrator, Sampler
from ..monte_carlo.resampling import Resampler
from ..proposals.tilt import Tilt
from ..proposals.tilted import LANES, lanes_for, run_tilted
from ..simulation import EmptyError
from .placement import Placement

_ROUGH = 3e-3  # the error of a mass that only shares out approximate draws
_FAIR = 1e-3  # exact draws are made if this share of the proposals is accepted
_PATIENCE = 1e10  # or if they take less work than this
_UNCHECKED = 1e8  # the work that goes on attempts before the share accepted is measured
_UNIT_VALUES = 1 << 17  # in one unit of attempts


class TiltedSampler(Sampler):
    """Where too few proposals are accepted, `fallback` gives approximate draws instead."""

    def __init__(self, integrator: Integrator, placement: Placement, fallback: Callable[[], Resampler]) -> None:
        self._integrator = integrator
        self._placement = placement
        self._fallback = fallback
        self._instead: Resampler | None = None
        self._expected = 1  # draws
        self._spent = 0.0  # work, since the share accepted was last in question

    @property
    def log_bound(self) -> float:
        if (tilt := self._placement.tilt(0.0)) is None or vars(self).get("_rough_mass") == -math.inf:
            return -math.inf
        if self._instead or self._constant:
            return self._rough_mass
        if tilt.log_largest == math.inf:  # a convex region lies within the half-space at its nearest point
            return float(special.log_ndtr(-self._placement.distance))
        return tilt.log_saddle + tilt.log_largest

    def expect(self, size: int) -> None:
        """Draws are exact unless that would take too long. A few are simply tried, which spares them the mass."""
        if (tilt := self._placement.tilt(0.0)) is None:
            raise EmptyError
        self._expected = size
        if not self._constant and (tilt.log_largest == math.inf or size * self._placement.price > _UNCHECKED):
            self._judge(tilt)

    def _judge(self, tilt: Tilt) -> None:
        size = self._expected
        self._spent = -math.inf
        if self._rough_mass == -math.inf:
            return
        share = math.exp(self._rough_mass - tilt.log_saddle - tilt.log_largest)
        if share < _FAIR and size * self._placement.price > share * _PATIENCE:
            self._instead = self._fallback()
            self._instead.reason = f"tilting accepts only {share:.0e} of its proposals in this polytope"
            self._instead.expect(size)

    def attempt(self, count: int) -> Array:
        if self._instead:
            return self._instead.attempt(count)
        tilt = self._placement.tilt(0.0)
        simulation = self._integrator.simulation
        assert tilt is not None
        if tilt.log_largest == math.inf and not self._constant:  # a piece too slight to have been expected
            bound = self.log_bound
            count = simulation.rng.binomial(count, math.exp(min(self._rough_mass - bound, 0)))
            if count:
                self._judge(tilt)
            return self.attempt(count) if count else np.empty((0, len(self._placement.model.centre)))
        plan = tilt.plan._replace(log_weight=math.inf if self._constant else -tilt.log_largest)
        each = max(_UNIT_VALUES // self._placement.model.rank, LANES[1])
        image = tilt.to_x(self._placement.model).T
        counts = [min(each, count - first) for first in range(0, count, each)]
        tasks = [(seed, plan, image, size) for seed, size in zip(simulation.seeds(len(counts)), counts, strict=True)]
        draws = list(simulation.runner.map(_accepted, simulation.oracle, tasks, count * self._placement.price))
        self._spent += count * self._placement.price
        if self._spent > _UNCHECKED and not self._constant:
            self._judge(tilt)
        return np.concatenate(draws)

    @property
    def _constant(self) -> bool:
        """Whether all weights are equal: one face, however many intervals it has."""
        return self._placement.slabs.count == 1

    @lazy
    def _rough_mass(self) -> float:
        return self._integrator.mass(_ROUGH, costs.ANSWER).log


def _accepted(oracle: MembershipOracle, seed: np.uint64, plan: Plan, image: Array, count: int) -> Array:
    """Each proposal is kept with the probability that is its weight."""
    lanes = lanes_for(count + LANES[0] - 1, False)
    made = lanes * math.ceil(count / lanes)
    rng = np.random.default_rng(seed)
    out = run_tilted(oracle, np.array([seed], np.uint64), plan, None, lanes, made // lanes, made)
    kept = out.sample[0, rng.random(made) < out.weights[0]]
    # Whole blocks make more proposals than were asked for, and a union's pieces must each get just their share.
    return plan.centre + kept[: rng.hypergeometric(len(kept), made - len(kept), count)] @ image
