"""Every hit so far, weighted by the balance heuristic (Veach and Guibas, 1995).

If N_k points were drawn from each normal q_k, a hit y has the weight s(y)·φ(y)/Σ N_k·q_k(y) under any normal φ, where s
is its chance of being recorded. A piece of the region that was hit once stays in every later integral.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._kernels.generator import SOBOL_DIMENSIONS, sobol_directions
from ..._kernels.pool import LANES, HitScratch, draw_hits, sum_hits
from ..._oracles.gathering import gathered, units_per_call
from ..._regions.program import MembershipOracle
from .. import costs
from ..simulation import Simulation, out_of_calls
from .normals import Normals

T = TypeVar("T")

FEW_DIRECTIONS = 8  # up to which a pool saves a rare region most calls, and costs a common one hundredths of a second
MOST_DIRECTIONS = 32  # up to which it takes over when they fail: a fit then takes seconds
GROUPS = 16  # independent copies of each round, whose spread gives the error
_UNIT = 1 << 16  # draws in one unit of work, at most
_BLOCK_VALUES = 1 << 13  # values that are tested at a time, which stay in cache
_PYTHON_VALUES = 1 << 21  # an oracle in Python needs longer calls


class Places(NamedTuple):
    """Points inside the region, with the logs of their chance of being recorded and of Σ N_k·q_k."""

    points: Array
    log_chances: Array
    log_drawn: Array

    @classmethod
    def joined(cls, parts: list["Places"]) -> "Places":
        """One after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def taken(self, which: Array) -> "Places":
        """Only some of them."""
        return Places(*(field[which] for field in self))

    def after(self, proposals: Normals) -> "Places":
        """Once these have been drawn from too."""
        return self._replace(log_drawn=proposals.log_total(self.points, self.log_drawn))

    def log_weights(self, normal: Normals) -> Array:
        """The part of the normal's mass that one hit at each place stands for."""
        return normal.log_densities(self.points)[0] + self.log_chances - self.log_drawn


class _RunSums(NamedTuple):
    """What `sum_hits` gives for some runs of hits. Run s belongs to group s mod `GROUPS`."""

    tops: Array
    squares: Array
    sums: Array


class Weighed:
    """The pool under one normal.

    Attributes
    ----------
    log_mass
        The log of the region's probability.
    sums
        Σ weight·ỹỹᵀ for each group, where all the weights add up to 1.
    effective
        Kish's effective sample size.
    """

    def __init__(self, normal: Normals, runs: _RunSums, weights: Array, ends: Array) -> None:
        top = runs.tops.max()
        scales = np.exp(runs.tops - top)
        total = scales @ runs.sums[:, 0, 0] or math.inf  # there may be no hit
        self._scales = scales / total
        self._weights = weights
        self._ends = ends
        order = runs.sums.shape[1]
        lower = (runs.sums * self._scales[:, None, None]).reshape(-1, GROUPS, order, order).sum(0)
        self.normal = normal
        self.log_mass = float(top + math.log(total) + normal.log_heights[0])
        self.sums = lower + lower.transpose(0, 2, 1) * (1 - np.eye(order))
        self.effective = float(1 / (runs.squares @ self._scales**2 or math.inf))

    @lazy
    def moments(self) -> Array:
        """E[ỹỹᵀ]."""
        return self.sums.sum(0)

    @lazy
    def weights(self) -> Array:
        """Of each hit."""
        return self._weights * np.repeat(self._scales, np.diff(self._ends))


class HitPool:
    """The hits of one region, in the coordinates of a `frame`.

    `witnesses` are other points that are known to lie inside. They enter no sum, but show where the draws are thin.
    """

    def __init__(self, simulation: Simulation, frame: Model) -> None:
        self.simulation = simulation
        self.frame = frame
        self.to_x = np.ascontiguousarray(np.vstack([frame.centre, frame.colour.T]))
        self.hits = self.witnesses = Places(np.empty((0, frame.rank + 1)), np.empty(0), np.empty(0))
        self.draws = 0
        self._rounds: list[Normals] = []
        self._ends = np.zeros(1, np.int64)
        self._log_base = np.empty(0)

    @property
    def proposals(self) -> Normals:
        """All so far, with their numbers of draws."""
        return Normals.joined(self._rounds)

    @property
    def latest(self) -> Normals:
        """Those of the latest round."""
        return self._rounds[-1]

    @property
    def groups(self) -> Array:
        """The independent group to which each hit belongs."""
        return np.repeat(np.arange(len(self._ends) - 1) % GROUPS, np.diff(self._ends))

    def draw(self, proposals: Normals) -> None:
        """Make about as many draws from each as its amount, and keep the hits."""
        proposals, units = self._in_units(proposals)
        self._rounds.append(proposals)
        found = self._run(_kept_hits, proposals, units, self.proposals)
        for _, ends in found:
            self._ends = np.append(self._ends, self._ends[-1] + ends)
        self.hits = Places.joined([self.hits.after(proposals), *(places for places, _ in found)])
        self.witnesses = self.witnesses.after(proposals)
        self.draws += int(proposals.amounts.sum())
        self._log_base = self.hits.log_chances - self.hits.log_drawn

    def repeated(self, normal: Normals, calls: float) -> tuple[Weighed, float]:
        """Draw from the latest proposals again, but keep only the sums. Also return the size, over the pool's."""
        proposals, units = self._in_units(self.latest.sharing(calls))
        parts = self._run(_summed_hits, proposals, units, normal)
        runs = _RunSums(*map(np.concatenate, zip(*parts, strict=True)))
        return Weighed(normal, runs, np.empty(0), np.zeros(1, np.int64)), proposals.amounts.sum() / self.draws

    def weighed(self, normal: Normals) -> Weighed:
        """There must be a hit."""
        runner = self.simulation.runner
        work = len(self._log_base) * costs.pooled_hit(self.frame.rank, 2)
        weights = np.empty(len(self._log_base))
        runs = len(self._ends) - 1
        size = math.ceil(runs / min(runner.share(work), GROUPS))
        summed = partial(_summed, self.hits.points, self._log_base, normal, weights)
        parts = runner.each(summed, [self._ends[first : first + size + 1] for first in range(0, runs, size)], work)
        return Weighed(normal, _RunSums(*map(np.concatenate, zip(*parts, strict=True))), weights, self._ends)

    def placed(self, points: Array, chances: Array) -> Places:
        """Some points inside, against all the proposals so far."""
        return Places(points, np.log(chances), self.proposals.log_total(points))

    def ask(self, points: Array) -> Array:
        """The chance that each is recorded."""
        simulation = self.simulation
        if len(points) > simulation.left:
            raise out_of_calls(simulation)
        simulation.calls += len(points)
        return simulation.oracle.probability(points @ self.to_x)

    def _in_units(self, proposals: Normals) -> tuple[Normals, int]:
        """Round the amounts to whole draws in each of some equal units, within the calls that are left."""
        left = self.simulation.left
        wanted = min(proposals.amounts.sum(), left)
        units = GROUPS * max(math.ceil(wanted / (GROUPS * _UNIT)), 1)
        counts = np.floor(proposals.sharing(wanted).amounts / units)
        if not counts.any():
            raise out_of_calls(self.simulation)
        return proposals._replace(amounts=counts * units).taken(counts > 0), units

    def _run(self, func: Callable[..., T], proposals: Normals, units: int, last: Normals) -> list[T]:
        """Call `func` on the seeds of some units at a time. They depend on the problem alone, and so do the bits."""
        simulation = self.simulation
        calls = int(proposals.amounts.sum())
        r = self.frame.rank
        work = calls * (costs.pooled_draw(r, len(self.frame.centre)) + costs.pooled_hit(r, len(proposals.amounts)))
        size = max(min(units // simulation.runner.share(work), 2 * _UNIT * units // calls), 1)
        if not simulation.runner.remote and (together := units_per_call(simulation.oracle, calls / units)):
            func = partial(gathered, func)
            size = together
        seeds = simulation.seeds(units)
        tasks = [(self.to_x, proposals, units, seeds[first : first + size], last) for first in range(0, units, size)]
        found = list(simulation.runner.map(func, simulation.oracle, tasks, work))
        simulation.calls += calls
        return found


def _hits(
    oracle: MembershipOracle, to_x: Array, proposals: Normals, units: int, seeds: Array
) -> tuple[Array, Array, Array]:
    """The hits of one unit for each seed, the logs of their chances, and where each unit's end."""
    order, width = to_x.shape
    counts = (proposals.amounts // units).astype(np.int64)
    each = int(counts.sum())
    rows = min(max((_PYTHON_VALUES if oracle.python else _BLOCK_VALUES) // width, 16), each)
    scratch = HitScratch(
        z=np.empty((order + 1, LANES)),
        words=np.empty(LANES, np.uint64),
        phase=np.empty(order // 2, np.uint64),
        x=np.empty((rows, width)),
        hits=np.empty(rows, np.uint8),
    )
    points = np.empty((each * len(seeds), order))
    chances = np.empty(len(points))
    ends = np.empty(len(seeds), np.int64)
    sobol = sobol_directions(min(order - 1, SOBOL_DIMENSIONS))
    oracle.run(draw_hits, to_x, proposals.factors, counts, sobol, seeds, scratch, points, chances, ends)
    return points[: ends[-1]], np.log(chances[: ends[-1]]) if oracle.soft else np.zeros(ends[-1]), ends


def _kept_hits(
    oracle: MembershipOracle, to_x: Array, proposals: Normals, units: int, seeds: Array, every: Normals
) -> tuple[Places, Array]:
    points, log_chances, ends = _hits(oracle, to_x, proposals, units, seeds)
    return Places(points.copy(), log_chances, every.log_total(points)), ends


def _summed_hits(
    oracle: MembershipOracle, to_x: Array, proposals: Normals, units: int, seeds: Array, normal: Normals
) -> _RunSums:
    points, log_chances, ends = _hits(oracle, to_x, proposals, units, seeds)
    log_base = log_chances - proposals.log_total(points)
    return _summed(points, log_base, normal, np.empty(len(points)), np.append(0, ends))


def _summed(points: Array, log_base: Array, normal: Normals, weights: Array, ends: Array) -> _RunSums:
    order = points.shape[1]
    runs = len(ends) - 1
    out = _RunSums(np.empty(runs), np.empty(runs), np.zeros((runs, order, order)))
    sum_hits(points, log_base, ends, normal.forms[0], np.empty((2 * order + 1, LANES)), weights, *out)
    return out
