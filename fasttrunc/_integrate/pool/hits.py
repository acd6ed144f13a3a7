"""Every hit so far, weighted by the balance heuristic (Veach and Guibas, 1995).

If N_k points were drawn from each normal q_k, a hit y has the weight s(y)·φ(y)/Σ N_k·q_k(y) under any normal φ, where s
is its chance of being recorded. A piece of the region that was hit once stays in every later integral.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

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
_UNIT = 1 << 15  # draws in one unit of work, at most
_BLOCK_VALUES = 1 << 13  # values that are tested at a time, which stay in cache
_PYTHON_VALUES = 1 << 21  # an oracle in Python needs longer calls


class Places(NamedTuple):
    """Points inside the region, as columns, with the logs of their chance of being recorded and of Σ N_k·q_k."""

    points: Array
    log_chances: Array
    log_drawn: Array

    @classmethod
    def joined(cls, parts: list["Places"]) -> "Places":
        """One after another."""
        return cls(*[np.concatenate(each, -1) for each in zip(*parts, strict=True)])

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.log_drawn)

    def taken(self, which: Array) -> "Places":
        """Only those at these positions."""
        return Places(self.points.take(which, 1), self.log_chances.take(which), self.log_drawn.take(which))

    def after(self, proposals: Normals) -> "Places":
        """Once these have been drawn from too."""
        if not self.size:
            return self
        return Places(self.points, self.log_chances, proposals.log_total(self.points, self.log_drawn))

    def log_weights(self, normal: Normals) -> Array:
        """The part of the normal's mass that one hit at each place stands for."""
        logs = normal.log_densities(self.points)[0]
        logs += self.log_chances
        logs -= self.log_drawn
        return logs


class Weighed(NamedTuple):
    """Some hits under one normal. Their weights add up to 1."""

    normal: Normals
    weights: Array  # of each hit, if they were kept
    log_mass: float  # of the region
    effective: float  # Kish's effective sample size
    sums: Array  # Σ weight·ỹỹᵀ for each group
    moments: Array  # and for all, which is E[ỹỹᵀ]

    @classmethod
    def of(cls, hits: Places, normal: Normals, ends: Array, groups: int) -> "Weighed":
        """As in `sum_hits`."""
        weights = hits.log_weights(normal)
        sums = np.zeros((groups, len(hits.points), len(hits.points)))
        log_mass, effective = sum_hits(hits.points, weights, ends, np.empty(LANES), sums)
        return cls(normal, weights, log_mass, effective, sums, sums.sum(0))

    @classmethod
    def joined(cls, units: list["Weighed"]) -> "Weighed":
        """Of units that take turns in the groups."""
        logs, sizes = np.array([(unit.log_mass, unit.effective) for unit in units]).T
        log_mass = float(np.logaddexp.reduce(logs))
        shares = np.exp(logs - log_mass) if sizes.any() else sizes  # there may be no hit
        sums = np.array([unit.moments for unit in units]) * shares[:, None, None]
        sums = sums.reshape(-1, GROUPS, *sums.shape[1:]).sum(0)
        effective = 1 / (shares**2 @ (1 / np.maximum(sizes, 1)) or math.inf)
        return cls(units[0].normal, np.empty(0), log_mass, effective, sums, sums.sum(0))


class HitPool:
    """The hits of one region, in the coordinates of a `frame`.

    `witnesses` are other points that are known to lie inside. They enter no sum, but show where the draws are thin.
    """

    def __init__(self, simulation: Simulation, frame: Model) -> None:
        self.simulation = simulation
        self.frame = frame
        self.to_x = np.column_stack([frame.centre, frame.colour])
        self.hits = self.witnesses = Places(np.empty((frame.rank + 1, 0)), np.empty(0), np.empty(0))
        self.draws = 0
        self.proposals: Normals  # all so far, with their numbers of draws
        self.latest: Normals  # those of the latest round
        self._ends = np.zeros(1, np.int64)

    @property
    def groups(self) -> Array:
        """The independent group to which each hit belongs."""
        return np.repeat(np.arange(len(self._ends) - 1) % GROUPS, np.diff(self._ends))

    def draw(self, proposals: Normals) -> None:
        """Make about as many draws from each as its amount, and keep the hits."""
        proposals, units = self._in_units(proposals)
        self.proposals = Normals.joined([self.proposals, proposals]) if self.draws else proposals
        self.latest = proposals
        found = self._run(_kept_hits, proposals, units, self.proposals)
        for _, ends in found:
            self._ends = np.concatenate([self._ends, self._ends[-1] + ends[1:]])
        self.hits = Places.joined([self.hits.after(proposals), *(places for places, _ in found)])
        self.witnesses = self.witnesses.after(proposals)
        self.draws += int(proposals.amounts.sum())

    def repeated(self, normal: Normals, calls: float) -> tuple[Weighed, float]:
        """Draw from the latest proposals again, but keep only the sums. Also return the size, over the pool's."""
        proposals, units = self._in_units(self.latest.sharing(calls))
        parts = self._run(_summed_hits, proposals, units, normal)
        return Weighed.joined([unit for part in parts for unit in part]), proposals.amounts.sum() / self.draws

    def weighed(self, normal: Normals) -> Weighed:
        """There must be a hit."""
        return Weighed.of(self.hits, normal, self._ends, GROUPS)

    def placed(self, points: Array, chances: Array) -> Places:
        """Some points inside, against all the proposals so far."""
        return Places(points, np.log(chances), self.proposals.log_total(points))

    def ask(self, points: Array) -> Array:
        """The chance that each is recorded."""
        simulation = self.simulation
        if points.shape[1] > simulation.left:
            raise out_of_calls(simulation)
        simulation.calls += points.shape[1]
        return simulation.oracle.probability((self.to_x @ points).T)

    def _in_units(self, proposals: Normals) -> tuple[Normals, int]:
        """Round the amounts to whole draws in each of some equal units, within the calls that are left."""
        left = self.simulation.left
        wanted = min(proposals.amounts.sum(), left)
        units = GROUPS * max(math.ceil(wanted / (GROUPS * _UNIT)), 1)
        counts = np.floor(proposals.sharing(wanted / units).amounts)
        drawn = proposals.with_amounts(counts * units)
        if counts.all():
            return drawn, units
        if not counts.any():
            raise out_of_calls(self.simulation)
        return drawn.taken(counts > 0), units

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
        parts = (
            np.arange(units, dtype=np.uint64) // GROUPS
        )  # a group is one long sequence, since Sobol's gains by length
        seeds = np.array([simulation.seeds(GROUPS)[np.arange(units) % GROUPS], parts]).T.copy()
        tasks = [(self.to_x, proposals, units, seeds[first : first + size], last) for first in range(0, units, size)]
        found = list(simulation.runner.map(func, simulation.oracle, tasks, work))
        simulation.calls += calls
        return found


def _kept_hits(
    oracle: MembershipOracle, to_x: Array, proposals: Normals, units: int, seeds: Array, every: Normals
) -> tuple[Places, Array]:
    """The hits of one unit for each seed, against `every` proposal; and where each unit's begin and end."""
    width, order = to_x.shape
    counts = (proposals.amounts // units).astype(np.int64)
    each = sum(counts.tolist())
    rows = min(max((_PYTHON_VALUES if oracle.python else _BLOCK_VALUES) // width, 16), each)
    scratch = HitScratch(
        z=np.empty((order + 1, LANES)),
        words=np.empty(LANES, np.uint64),
        phase=np.empty(order // 2, np.uint64),
        order=np.empty(order, np.int64),
        x=np.empty((rows, width)),
        hits=np.empty(rows, np.uint8),
    )
    points = np.empty((order, each * len(seeds)))
    chances = np.empty(each * len(seeds))
    ends = np.zeros(len(seeds) + 1, np.int64)
    sobol = sobol_directions(min(order - 1, SOBOL_DIMENSIONS))
    oracle.run(draw_hits, to_x, proposals.roots, counts, sobol, seeds, scratch, points, chances, ends[1:])
    count = int(ends[-1])
    points = points[:, :count].copy()
    return Places(points, np.log(chances[:count]) if oracle.soft else np.zeros(count), every.log_total(points)), ends


def _summed_hits(
    oracle: MembershipOracle, to_x: Array, proposals: Normals, units: int, seeds: Array, normal: Normals
) -> list[Weighed]:
    """Those of each unit apart, so that the bits do not depend on how units are shared out."""
    found = []
    for unit in range(len(seeds)):
        hits, ends = _kept_hits(oracle, to_x, proposals, units, seeds[unit : unit + 1], proposals)
        found.append(Weighed.of(hits, normal, ends, 1)._replace(weights=np.empty(0)))
    return found
