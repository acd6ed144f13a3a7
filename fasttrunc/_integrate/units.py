"""Cut a batch of independent draws into units of work, and add up what they return."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._frame.model import storage
from .._kernels.draws import HITS, LARGEST, SQUARES, TOTAL, Accumulator
from .._oracles.gathering import gathered, units_per_call
from . import costs
from .interface import Integral
from .simulation import Simulation

_TASK_ENTRIES = 1 << 20  # of the sums that one task returns, unless a single unit has more
# Up to each rank, so many groups. Sobol nets gain from being long; above that, the groups' sums stay near 32 MB.
_GROUPS = (8, 16), (256, 32), (400, 16), (math.inf, 8)
_JUDGED = 100  # hits, below which the largest weight says nothing
_DOMINANT = (0.04, 0.25)  # the least and the most share of the weights' variance that one draw may carry
_CHANCE = 10  # between those, the share is this number over the root of the effective draws
_FAINTEST = 1e-22  # a largest weight that leaves float32 room for the lesser ones


def group_count(rank: int) -> int:
    """Enough groups to judge the error by, and few enough to hold as matrices."""
    return next(count for most, count in _GROUPS if rank <= most)


class Totals(NamedTuple):
    """The units' sums by group, with the columns of their `weight_sums` added up."""

    sums: Array
    control: Array | None
    weight_sums: Array
    sample: Array
    weights: Array

    @property
    def hits(self) -> float:
        """How many proposals were inside."""
        return float(self.weight_sums[HITS])

    def batch(self, method: str, calls: int, log_factor: float) -> Integral:
        """`log_factor` leads from the mean weight to the region's mass."""
        total, squares, largest = self.weight_sums[[TOTAL, SQUARES, LARGEST]].tolist()
        effective = total**2 / squares if squares > 0 else 0.0
        doubt = None
        log_mass = min(0.0, math.log(total / calls) + log_factor) if effective else -math.inf
        allowed = min(max(_CHANCE / (effective or 1) ** 0.5, _DOMINANT[0]), _DOMINANT[1])
        if self.hits > _JUDGED and largest**2 > allowed * squares:
            doubt = "the importance weights are degenerate: a single draw dominates their variance"
        if 0 < largest < _FAINTEST:
            doubt = f"the probabilities of being recorded are under {_FAINTEST:g}, too small to sum: multiply them all"
        return Integral(
            method, self.sums, self.sample, self.weights, effective, calls, log_mass, self.control, doubt=doubt
        )


class Units:
    """Unit i belongs to group i mod G. Their number depends on the problem alone, and so do the bits."""

    def __init__(self, simulation: Simulation, rank: int, work: float, *, summed: bool = True) -> None:
        self._simulation = simulation
        self._rank = rank if summed else 0
        self._work = work
        self._groups = group_count(rank)
        self.count = self._groups * math.ceil(work / (self._groups * max(costs.UNIT, costs.unit_setup(rank))))

    def run(self, func: Callable[..., Accumulator], *args: object, calls: float = math.inf) -> Totals:
        """Call `func(oracle, seeds, *args)`, which runs one unit for each seed.

        Give the `calls` of one unit if its points do not depend on the oracle's answers: they can then be `gathered`.
        """
        simulation = self._simulation
        order = self._rank + 1
        seeds = self._simulation.seeds(self.count)
        size = self.count // simulation.runner.share(self._work)
        if together := units_per_call(simulation.oracle, calls):
            func = partial(gathered, func)
            size = min(size, together) if simulation.runner.remote else together
        size = max(1, min(size, _TASK_ENTRIES // order**2))
        tasks = [(seeds[first : first + size], *args) for first in range(0, self.count, size)]
        sums = np.empty((self._groups, order, order), storage(self._rank))
        control = None
        weight_parts = []
        kept = []
        done = 0
        for out in simulation.runner.map(func, simulation.oracle, tasks, self._work):
            _add_cyclically(sums, out.moments, done)
            if len(out.control):
                control = np.empty_like(sums) if control is None else control
                _add_cyclically(control, out.control, done)
            done += len(out.weight_sums)
            weight_parts.append(out.weight_sums)
            kept.append(kept_hits(out))
        if control is not None and self.count > self._groups:
            control *= self._groups / self.count
        each = np.concatenate(weight_parts)
        weight_sums = each.sum(0)
        weight_sums[LARGEST] = each[:, LARGEST].max()
        sample, weights = kept[0] if len(kept) == 1 else map(np.concatenate, zip(*kept, strict=True))
        return Totals(sums, control, weight_sums, sample, weights)


def kept_hits(out: Accumulator) -> tuple[Array, Array]:
    """The filled rows of the sample, and their weights."""
    sample = out.sample.reshape(-1, out.sample.shape[2])
    weights = out.weights.ravel()
    return (sample, weights) if weights.all() else (sample.compress(weights != 0, 0), weights[weights != 0])


def _add_cyclically(groups: Array, units: Array, first: int) -> None:
    """Adding in the units' order keeps the bits free of the task sizes."""
    while len(units):
        at = first % len(groups)
        count = min(len(groups) - at, len(units))
        if first < len(groups):
            groups[at : at + count] = units[:count]
        else:
            groups[at : at + count] += units[:count]
        units = units[count:]
        first = first + count
