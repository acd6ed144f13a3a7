"""Weighted draws in few directions, from the proposals that a pool of hits has learned for one normal."""

import math
from functools import partial

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model, split
from .. import costs
from ..interface import Integral
from ..pool.coverage import Coverage, HitSample
from ..pool.hits import HitPool
from ..pool.normals import Normals
from ..pool.rounds import Rounds
from ..proposals.method import Method
from ..simulation import Simulation
from ..witnesses import points_of_pieces

_FIRST_RATE = 0.3  # effective draws for each call, as in most regions
_PROPOSALS = 10  # that a round usually has
_ROUNDS = 12  # of learning for one batch, at most
_GROWTH = 2  # of the pool in each, as a multiple of its draws
_LEARNING = 0.1  # the pool's draws, as a share of the batch's
_MOST_LEARNING = 1e5  # the pool needs no more draws than this
_SAMPLE = 2000  # hits from which the proposals are learned


class Pooling(Method):
    """The pool grows until it is thin nowhere. The batch is then fresh draws from the same proposals."""

    name = "importance"
    rate = _FIRST_RATE

    def __init__(self, simulation: Simulation, model: Model) -> None:
        super().__init__(simulation, model)
        r = model.rank
        self.price = costs.pooled_draw(r, len(model.centre)) + costs.pooled_hit(r, _PROPOSALS) / 2
        self._pool = HitPool(simulation, model)
        self._rounds = Rounds(self._pool, Normals.of(np.eye(r + 1)[None]))

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        pool, rounds, simulation = self._pool, self._rounds, self.simulation
        before = simulation.calls
        if not pool.draws:
            rounds.begin()
            rounds.hear(np.vstack([simulation.examples, points_of_pieces(simulation, pool.frame)]))
        normal = Normals.of_natural(pool.frame.theta + pool.frame.step_to(model))
        assert normal is not None
        doubt: str | None = "the importance weights are degenerate: a single draw dominates their variance"
        for _ in range(_ROUNDS):
            weighed = pool.weighed(normal)
            sample = HitSample.of(pool, weighed, max(_SAMPLE, keep))
            coverage = Coverage(pool, weighed, sample, partial(_influence, weighed.moments))
            thin = coverage.thin(simulation.goal, calls / pool.draws)
            learned = pool.draws > max(min(_LEARNING * calls, _MOST_LEARNING), 2 * rounds.fewest)
            if learned and not thin.size and weighed.effective > min(keep, calls * self.rate) / 2:
                doubt = None
                break
            rounds.extend(coverage, thin, min(_GROWTH * pool.draws, max(_MOST_LEARNING, keep / self.rate)))

        start = simulation.calls
        fresh = pool.repeated(normal, max(calls, rounds.fewest))[0]
        self.rate = max(fresh.effective, 0.5) / (simulation.calls - start)
        bridge = pool.frame.bridge_to(model)
        order = simulation.rng.permutation(len(sample.weights))
        y = (bridge[1:] @ sample.places.points).T[order]
        sums = bridge @ fresh.sums @ bridge.T
        made = simulation.calls - before
        log_mass = min(fresh.log_mass, 0.0) if fresh.effective else -math.inf
        return Integral(self.name, sums, y, sample.weights[order], fresh.effective, made, log_mass, doubt=doubt)


def _influence(moments: Array, points: Array) -> Array:
    """On the mass, the mean and the mean square radius, in their standard deviations for a normal."""
    mean, cov = split(moments)
    z = np.linalg.solve(np.linalg.cholesky(cov + 1e-12 * np.eye(len(cov))), points[1:] - mean[:, None])
    return np.vstack([points[0], z, (np.sum(z * z, 0) - len(z)) / math.sqrt(2 * len(z))])
