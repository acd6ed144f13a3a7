"""Correlated draws from Markov chains, whose cost does not depend on the region's mass."""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._frame.model import Model, bordered, storage
from .._kernels.chains import Lines, sweep
from .._regions.program import MembershipOracle
from .batch import Batch, Context, Source, group_count, no_volume, out_of_calls

_LENGTH = 16  # a run lasts at least this many autocorrelation times of its slowest coordinate
_STUCK = 0.2  # the largest share of a coordinate's variance that may lie between the chains' means


class _Run(NamedTuple):
    """What one group of chains returns."""

    x: Array
    sums: Array
    sample: Array
    powers: Array  # (3, chains, r): each chain's means of y, y² and y⁴
    jumps: Array


class Chains(Source):
    """Groups of chains that persist from one batch to the next."""

    name = "chains"

    def __init__(self, context: Context, model: Model, per_group: int = 16) -> None:
        width, r = model.colour.shape
        super().__init__(context, rate=1 / (5 * r), price=45 + 0.7 * (width + r) + 20 * context.oracle.python)
        self._rank, self._groups = r, min(group_count(r), 16)
        self.count = self._groups * max(per_group, 128 * context.oracle.python)
        self.x: Array | None = None
        self._slowest = 5.0  # autocorrelation time, in sweeps
        self._pattern = [0, 1]

    def start(self, points: Array, weights: Array | None = None) -> None:
        """Place the chains on points inside the region, at random."""
        share = None if weights is None else weights / weights.sum()
        self.x = points[self.context.rng.choice(len(points), self.count, p=share)]

    def calls(self, effective: float, variance: float) -> float:
        return max(super().calls(effective, variance), _LENGTH * self._slowest * self.count * self._rank)

    def draw(self, model: Model, calls: float, keep: int) -> Batch:
        sweeps, burn_in = math.ceil(calls / (self.count * model.rank)), math.ceil(3 * self._slowest)
        affordable = int(min(self.context.left / (self.count * model.rank), sweeps + burn_in))
        burn_in = min(burn_in, affordable // 3)
        if affordable - burn_in < 8:
            raise out_of_calls(self.context)
        before = self.x
        batch = self.run(model, burn_in, affordable - burn_in, keep)
        if np.array_equal(before, self.x):  # type: ignore[arg-type]
            raise no_volume()
        return batch

    def run(self, model: Model, burn_in: int, sweeps: int, keep: int) -> Batch:
        """Advance every chain, and judge the mixing by how much the chains' means differ."""
        assert self.x is not None
        context, r, lines = self.context, model.rank, _lines(model)
        pattern = np.array(self._pattern) % len(lines.y)
        stride = max(1, sweeps * self.count // max(keep, self.count))
        calls = (burn_in + sweeps) * self.count * r
        groups = zip(np.split(self.x, self._groups), context.seeds(self._groups), strict=True)
        tasks = [(lines, x, model.to_y(x), seed, pattern, burn_in, sweeps, stride) for x, seed in groups]
        runs = list(context.runner.map(_run_group, context.oracle, tasks, calls * self.price))
        context.calls += calls
        self.x = np.concatenate([run.x for run in runs])

        powers = np.concatenate([run.powers for run in runs], axis=1)
        overall = powers.mean(1)
        between = (powers[:2].var(1) + 1e-12) / np.maximum(overall[1:] - overall[:2] ** 2, 1e-12)
        stuck, slowest = min(between.max(), 1.0), max(1.0, sweeps * min(between.max(), 1.0))
        doubt = None
        if stuck > _STUCK or slowest > 2.5 * self._slowest:
            doubt = "the Markov chains do not mix, as happens in a region of separate or very thin pieces"
        effective = 0.0 if stuck > _STUCK else self.count / max(between.mean(), 1 / sweeps)
        self._slowest, self.rate = slowest, self.count / max(min(between.mean(), 1.0), 1 / sweeps) / calls

        # Favour the family of lines that moves further, but never drop the other.
        jumps = sum(run.jumps for run in runs) / np.bincount(pattern)
        if jumps.max() > 1.5 * jumps.min():
            self._pattern = [int(jumps.argmax())] * 4 + [int(jumps.argmin())]
        sample = np.concatenate([run.sample for run in runs])
        sums = np.array([run.sums for run in runs])
        return Batch(self.name, sums, sample, np.ones(len(sample)), effective, calls, doubt=doubt)


def _lines(model: Model) -> Lines:
    """The model's own axes and, if the data span them, the data's: regions tend to be cut along one or the other."""
    y, x = [np.eye(model.rank)], [model.colour.T]
    if len(model.centre) == model.rank:
        lengths = np.linalg.norm(model.white, axis=0)
        y.append((model.white / lengths).T)
        x.append(np.diag(1 / lengths))
    return Lines(np.array(y, order="C"), np.array(x, order="C"), model.nu, model.t)


def _run_group(
    oracle: MembershipOracle, lines: Lines, x: Array, y: Array, counter: int, pattern: Array,
    burn_in: int, sweeps: int, stride: int,
) -> _Run:  # fmt: skip
    x, y = x.copy(), y.copy()
    chains, r = y.shape
    length = max(1, 65536 // y.size)
    trace, jumps = np.empty((length, chains, r)), np.zeros(len(lines.y))
    scratch = np.empty_like(x), np.empty((3, chains)), np.empty(chains, np.uint8)
    second, powers, sample = np.zeros((r, r)), np.zeros((3, chains, r)), []
    for first in range(-burn_in, sweeps, length):
        numbers = np.arange(first, min(first + length, sweeps))
        schedule = pattern[numbers % len(pattern)]
        counter = oracle.run(sweep, lines, schedule, np.uint64(counter), x, y, trace, jumps, *scratch)
        kept, numbers = trace[max(0, -first) : len(numbers)], numbers[numbers >= 0]
        flat, squares = kept.reshape(-1, r), kept * kept
        second += flat.T @ flat
        powers += kept.sum(0), squares.sum(0), (squares * squares).sum(0)
        sample.append(kept[numbers % stride == stride - 1].reshape(-1, r))
    sums = bordered(chains * sweeps, powers[0].sum(0), second).astype(storage(r))
    return _Run(x, sums, np.concatenate(sample), powers / sweeps, jumps)
