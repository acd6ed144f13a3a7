"""Correlated draws from Markov chains, whose cost does not depend on the region's mass."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model, bordered, storage
from ..._kernels.chains import MoveDirections, sweep
from ..._regions.program import MembershipOracle
from .. import costs
from ..interface import Integral
from ..proposals.method import Method
from ..simulation import Simulation, no_volume, out_of_calls
from ..units import group_count

_LENGTH = 16  # a run lasts at least this many autocorrelation times of its slowest coordinate
_STUCK = 0.2  # the largest share of a coordinate's variance that may lie between the chains' means
_SLOWED = 2.5  # a run is in doubt if it finds the autocorrelation time this much longer than it was sized for
_BURN_IN = 3  # autocorrelation times after each change of the model, which leave 5% of the change
_SHORTEST = 8  # sweeps, below which nothing can be said of the mixing
_FIRST_GUESS = 5.0  # the autocorrelation time, in sweeps, of an orthant with mild correlations
_PER_GROUP = 16  # chains that are tested as one block
_PER_PYTHON_GROUP = 128  # an oracle in Python needs longer blocks
_MAX_GROUPS = 16
_AMPLE = 200  # effective hits that would cover a piece of 2% of the mass
_STARTS = 4096  # hits that are tried as starts, at most
_SEARCH_FIRST = 0.05  # of the search for a first hit, before chains start without one
_FARTHER = 1.5  # a family of lines is favoured if it moves this much further than the other
_FAVOURED = 4  # it then gets this many sweeps for each of the other's
_TRACE = 1 << 16  # values of the trace that are held at a time


class _ChainGroup(NamedTuple):
    """What one group of chains returns."""

    x: Array
    sums: Array
    sample: Array
    powers: Array  # (3, chains, r): each chain's means of y, y² and y⁴
    jumps: Array


class Chains(Method):
    """Groups of chains that persist from one batch to the next."""

    name = "chains"
    correlated = local = True

    def __init__(self, simulation: Simulation, model: Model, per_group: int = _PER_GROUP) -> None:
        super().__init__(simulation, model)
        width, r = model.colour.shape
        python = simulation.oracle.python
        self.rate = 1 / (_FIRST_GUESS * r)
        self.price = costs.chain_move(r, width) + costs.python_call(python)
        self._rank = r
        self._groups = min(group_count(r), _MAX_GROUPS)
        self.count = self._groups * (max(per_group, _PER_PYTHON_GROUP) if python else per_group)
        self.x: Array | None = None
        self._slowest = _FIRST_GUESS
        self._pattern = [0, 1]
        self._searched = 0.0  # the work that the other methods have done
        self._ample = False
        self._seen: tuple[Model, Integral] | None = None  # their latest batch with many hits, or else with any

    def observe(self, model: Model, batch: Integral) -> None:
        self._searched += batch.work
        ample = batch.effective >= _AMPLE and not batch.doubt
        if ample or (len(batch.sample) and not self._ample):
            self._seen = model, batch
            self._ample = ample

    def prepare(self, model: Model) -> bool:
        """Start from earlier draws if there are enough to cover every piece, and otherwise from the data's rows.

        Draws come first, so that a fit depends on the data only through their moments wherever it can.
        """
        simulation = self.simulation
        if self.x is not None or (self._seen is None and self._searched < _SEARCH_FIRST * costs.SEARCH):
            return self.x is not None
        candidates: list[tuple[Array, Array | None]] = [(simulation.examples, None), (model.centre[None], None)]
        if self._seen:
            earlier, batch = self._seen
            hits = earlier.to_x(batch.sample[:_STARTS]), batch.weights[:_STARTS]
            candidates.insert(0 if self._ample else 1, hits)
        for points, weights in candidates:
            if 0 < len(points) <= simulation.left:
                simulation.calls += len(points)
                if (inside := simulation.oracle.contains(points)).any():
                    self.start(points[inside], None if weights is None else weights[inside])
                    return True
        return False

    def fewest_calls(self, effective: float) -> float:
        return self.calls(effective, math.inf)

    def start(self, points: Array, weights: Array | None = None) -> None:
        """Place the chains on points inside the region, at random."""
        share = None if weights is None else weights / weights.sum()
        self.x = points[self.simulation.rng.choice(len(points), self.count, p=share)]

    def calls(self, effective: float, variance: float) -> float:
        return max(super().calls(effective, variance), _LENGTH * self._slowest * self.count * self._rank)

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        sweeps = math.ceil(calls / (self.count * model.rank))
        burn_in = math.ceil(_BURN_IN * self._slowest)
        affordable = int(min(self.simulation.left / (self.count * model.rank), sweeps + burn_in))
        burn_in = min(burn_in, affordable // 3)
        if affordable - burn_in < _SHORTEST:
            raise out_of_calls(self.simulation)
        before = self.x
        batch = self.run(model, burn_in, affordable - burn_in, keep)
        if np.array_equal(before, self.x):  # type: ignore[arg-type]
            raise no_volume()
        return batch

    def run(self, model: Model, burn_in: int, sweeps: int, keep: int) -> Integral:
        """Advance every chain, and judge the mixing by how much the chains' means differ."""
        assert self.x is not None
        simulation = self.simulation
        r = model.rank
        lines = _lines(model)
        pattern = np.array(self._pattern) % len(lines.y)
        stride = max(1, sweeps * self.count // max(keep, self.count))
        calls = (burn_in + sweeps) * self.count * r
        groups = zip(np.split(self.x, self._groups), simulation.seeds(self._groups), strict=True)
        tasks = [(lines, x, model.to_y(x), seed, pattern, burn_in, sweeps, stride) for x, seed in groups]
        runs = list(simulation.runner.map(_run_group, simulation.oracle, tasks, calls * self.price))
        simulation.calls += calls
        self.x = np.concatenate([run.x for run in runs])

        powers = np.concatenate([run.powers for run in runs], axis=1)
        overall = powers.mean(1)
        between = (powers[:2].var(1) + 1e-12) / np.maximum(overall[1:] - overall[:2] ** 2, 1e-12)
        stuck = min(between.max(), 1.0)
        slowest = max(1.0, sweeps * min(between.max(), 1.0))
        doubt = None
        if stuck > _STUCK or slowest > _SLOWED * self._slowest:
            doubt = "the Markov chains do not mix, as happens in a region of separate or very thin pieces"
        effective = 0.0 if stuck > _STUCK else self.count / max(between.mean(), 1 / sweeps)
        self._slowest = slowest
        self.rate = self.count / max(min(between.mean(), 1.0), 1 / sweeps) / calls

        # Favour the family of lines that moves further, but never drop the other.
        jumps = sum(run.jumps for run in runs) / np.bincount(pattern)
        if jumps.max() > _FARTHER * jumps.min():
            self._pattern = [int(jumps.argmax())] * _FAVOURED + [int(jumps.argmin())]
        sample = np.concatenate([run.sample for run in runs])
        sums = np.array([run.sums for run in runs])
        return Integral(self.name, sums, sample, np.ones(len(sample)), effective, calls, doubt=doubt)


def _lines(model: Model) -> MoveDirections:
    """The model's own axes and, if the data span them, the data's: regions tend to be cut along one or the other."""
    y = [np.eye(model.rank)]
    x = [model.colour.T]
    if len(model.centre) == model.rank:
        lengths = np.linalg.norm(model.white, axis=0)
        y.append((model.white / lengths).T)
        x.append(np.diag(1 / lengths))
    return MoveDirections(np.array(y, order="C"), np.array(x, order="C"), model.nu, model.t)


def _run_group(
    oracle: MembershipOracle, lines: MoveDirections, x: Array, y: Array, counter: int, pattern: Array,
    burn_in: int, sweeps: int, stride: int,
) -> _ChainGroup:  # fmt: skip
    x, y = x.copy(), y.copy()
    chains, r = y.shape
    length = max(1, _TRACE // y.size)
    trace = np.empty((length, chains, r))
    jumps = np.zeros(len(lines.y))
    scratch = np.empty_like(x), np.empty((4, chains)), np.empty(chains, np.uint8)
    second = np.zeros((r, r))
    powers = np.zeros((3, chains, r))
    sample = []
    for first in range(-burn_in, sweeps, length):
        numbers = np.arange(first, min(first + length, sweeps))
        schedule = pattern[numbers % len(pattern)]
        counter = oracle.run(sweep, lines, schedule, np.uint64(counter), x, y, trace, jumps, *scratch)
        kept = trace[max(0, -first) : len(numbers)]
        numbers = numbers[numbers >= 0]
        flat = kept.reshape(-1, r)
        squares = kept * kept
        second += flat.T @ flat
        powers += kept.sum(0), squares.sum(0), (squares * squares).sum(0)
        sample.append(kept[numbers % stride == stride - 1].reshape(-1, r))
    sums = bordered(chains * sweeps, powers[0].sum(0), second).astype(storage(r))
    return _ChainGroup(x, sums, np.concatenate(sample), powers / sweeps, jumps)
