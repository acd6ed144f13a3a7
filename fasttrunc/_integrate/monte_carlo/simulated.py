"""A normal on a region that only the oracle describes, by the solver's own sources."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import logsumexp

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model, split
from ..._warnings import ConvergenceWarning
from .. import costs
from ..interface import ExhaustedError, Integral, Request, Simulation
from ..union import Integrator, LogMass
from .adaptive import Sampler
from .chains import Chains
from .independent import Rejection
from .locate import by_rejection, by_search

_SEARCHES = 3  # independent ones, for a region that plain draws do not show
# Searches disagree if their logs of the mass, or their means in standard deviations, differ by this much and also by
# this many standard errors.
_MATERIAL, _SIGNIFICANT = 0.05, 5.0
_FIRST_DRAWS, _ROUNDS, _GROWTH, _AIM = 2000, 12, 8, 0.6  # of the growing batches; the last is a share of the variance
_STAGE, _FEWEST_STAGE, _MAX_STAGES = 20_000, 4000, 500  # effective draws for each stage of annealing; and stages
_COUNTABLE = 100, 16384  # effective hits among so many draws, at which annealing ends
_RETRIES = 3  # runs of the chains for one stage
_EVEN = 0.7  # the standard deviation of a stage's log weights
_CHAINS, _SWEEPS = 4096, 12  # the most draws that one round of resampling gives; and the sweeps that separate its twins


class Simulated(Integrator):
    """If `located`, the model's frame whitens the truncated normal. One search will do if the region is `connected`."""

    def __init__(self, simulation: Simulation, model: Model, *, located: bool, connected: bool = False) -> None:
        self._simulation, self._model, self._located = simulation, model, located
        self._count = 1 if connected else _SEARCHES
        self._draws: Iterator[Array] | None = None

    @lazy
    def searches(self) -> list[tuple[Model, Sampler]]:
        """Each has its own frame and sampler."""
        simulation, model = self._simulation, self._model
        found = [(model, simulation.examples)] if self._located else by_rejection(model, simulation)
        found = found or [by_search(model, simulation) for _ in range(self._count)]
        return [(frame, Sampler(replace(simulation, examples=points), frame)) for frame, points in found]

    @property
    def log_bound(self) -> float:
        return self._rough_mass

    @lazy
    def _rough_mass(self) -> float:
        return self.mass(3e-3, costs.ANSWER).log

    def mass(self, rtol: float, work: float) -> LogMass:
        batches = self._batches(rtol, work)
        each = [
            _counted(batch) or _annealed(*search, batch) for search, batch in zip(self.searches, batches, strict=True)
        ]
        logs, errors = np.array(each).T
        for a, b in combinations(each, 2):
            if abs(a.log - b.log) > max(_MATERIAL, _SIGNIFICANT * math.hypot(a.error, b.error)):
                _disagree(f"its mass ranges over a factor of {math.exp(min(np.ptp(logs), 700)):.3g}")
                return LogMass(min(float(logs.max()), 0.0), float(np.ptp(logs)))
        return LogMass(min(float(logs.mean()), 0.0), float(np.linalg.norm(errors)) / len(each))

    def moments(self, work: float) -> tuple[Array, Array]:
        found = [(m, *split(b.moments)) for (m, _), b in zip(self.searches, self._batches(0.0, work), strict=True)]
        means = np.array([model.to_x(mean) for model, mean, _ in found])
        cov = np.mean([model.colour @ cov @ model.colour.T for model, _, cov in found], 0)
        return means.mean(0), cov + np.atleast_2d(np.cov(means.T, bias=True))

    def expect(self, size: int) -> None:
        if len(self.searches) > 1:  # for its warning
            _ = self._rough_mass
        self._draws = self._resampled(size)

    def attempt(self, count: int) -> Array:
        self._draws, parts = self._draws or self._resampled(count), list[Array]()
        while sum(map(len, parts)) < count:
            parts.append(next(self._draws))
        return self._simulation.rng.permutation(np.concatenate(parts))[:count]

    def _batches(self, rtol: float, work: float) -> list[Integral]:
        """One from each search, with moments if `rtol` is 0. Warns if they show different distributions."""
        count, work = len(self.searches), min(work, costs.ANSWER)
        batches = [_precise(*search, count * rtol**2, work, moments=count > 1 or not rtol) for search in self.searches]
        for (i, a), (j, b) in combinations(enumerate(batches), 2):
            (frame, _), (other, _), (mean, cov) = self.searches[i], self.searches[j], split(a.moments)
            difference = frame.to_y(other.to_x(b.moments[0, 1:])) - mean
            spread = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
            noise = math.sqrt(1 / max(a.effective, 1) + 1 / max(b.effective, 1))
            if (apart := np.abs(difference / spread).max()) > max(2 * _MATERIAL, 2 * _SIGNIFICANT * noise):
                _disagree(f"its mean moves by {apart:.2g} standard deviations")
                break
        return batches

    def _resampled(self, size: int) -> Iterator[Array]:
        """Resample weighted draws, then let a short chain from each separate any twins."""
        warnings.warn(
            f"{self.why_inexact}. The draws are resampled by weight and then moved by short Markov chains, so they "
            "are approximate, and not independent",
            ConvergenceWarning,
            stacklevel=2,
        )
        while True:
            for model, sampler in self.searches:
                simulation = sampler.simulation
                simulation.calls = 0  # the budget bounds each round
                chains = Chains(simulation, model, math.ceil(min(size / len(self.searches), _CHAINS) / 8))
                request = Request(max(_FIRST_DRAWS, 2 * chains.count), _GROWTH * chains.count, goal=0.5 / size)
                batch = sampler.draw(model, request)
                if not sampler.confirm(model, batch):
                    continue
                points = model.to_x(batch.sample)
                inside = simulation.oracle.contains(points)
                chains.start(points[inside], batch.weights[inside])
                chains.run(model, 0, _SWEEPS, 0)
                assert chains.x is not None
                yield chains.x


def _disagree(how: str) -> None:
    warnings.warn(
        f"independent searches of the region disagree: {how}. It probably has separate pieces, and some may have been "
        "missed, so the mass, moments and draws may be wrong. Describe it with built-in shapes if you can",
        ConvergenceWarning,
        stacklevel=2,
    )


def _precise(model: Model, sampler: Sampler, variance: float, work: float, *, moments: bool) -> Integral:
    """Draw growing batches, until the mass has this relative variance or one batch takes most of this work."""
    goal = max(variance, sampler.simulation.goal)
    request = Request(max(_FIRST_DRAWS, 10 * model.rank), _FIRST_DRAWS // 4, goal=goal, moments=moments)
    for _ in range(_ROUNDS):
        batch = sampler.draw(model, request)
        reached = (_counted(batch) or LogMass(0, max(batch.effective, 1) ** -0.5)).error ** 2
        sampler.learn(batch, reached)
        if not batch.doubt and (reached <= variance or batch.work > work / 2) and sampler.confirm(model, batch):
            return batch
        growth = min(max(reached / (_AIM * variance or 1e-300), 2), _GROWTH)
        request = request._replace(work=min(growth * batch.work, work))
    if doubt := batch.doubt or (None if sampler.confirm(model, batch) else "the draws miss a part of the region"):
        raise ExhaustedError(f"cannot sample: {doubt}. Describe the region with built-in shapes if you can")
    return batch


def _counted(batch: Integral) -> LogMass | None:
    """The mass from the draws' weights. A part of the region may hold one draw's worth without having shown."""
    if batch.log_mass is None:
        return None
    totals = batch.sums[:, 0, 0].astype(np.float64)
    spread = totals.std(ddof=1) / totals.mean() / len(totals) ** 0.5
    return LogMass(batch.log_mass, math.hypot(spread, 1 / batch.calls, batch.missed))


def _annealed(model: Model, sampler: Sampler, batch: Integral) -> LogMass:
    """Shrink the normal about a point inside until hits can be counted, and multiply the ratios on the way."""
    simulation, total, variance = sampler.simulation, 0.0, 0.0
    chains = next(source for source in sampler.sources if isinstance(source, Chains))
    assert chains.x is not None
    middle = model.to_x(batch.moments[:1, 1:])
    anchor = middle[0] if simulation.oracle.contains(middle)[0] else chains.x[0]
    effective = max(_FEWEST_STAGE, min(_STAGE, costs.ANSWER / (_GROWTH * model.rank**2)))
    for _ in range(_MAX_STAGES):
        counter = Rejection(simulation, model)
        if counter.draw(model, _COUNTABLE[1], 0, moments=False).effective > _COUNTABLE[0]:
            last = _counted(
                counter.draw(model, min(_STAGE / counter.rate, costs.ANSWER / counter.price), 0, moments=False)
            )
            assert last is not None
            return LogMass(total + last.log, math.sqrt(variance + last.error**2))
        for _ in range(_RETRIES):  # a run in doubt sizes the next one
            batch = chains.draw(model, chains.calls(effective, math.inf), int(2 * effective))
            if not (batch.doubt and batch.effective):
                break
        if batch.doubt:
            break
        point = model.to_y(anchor)
        distance = ((batch.sample - point) ** 2).sum(1) / 2
        added = _EVEN / distance.std()
        narrower = replace(model, nu=model.nu + added * point, t=model.t + added)
        weights = np.exp(-added * (distance - distance.min()))
        groups = np.array([part.mean() for part in np.array_split(weights, len(batch.sums))])  # each of its own chains
        variance += groups.var(ddof=1) / (len(groups) * groups.mean() ** 2)
        ratio = logsumexp(-added * distance) - np.log(len(distance)) + added * point @ point / 2
        total += float(narrower.log_integral - model.log_integral - ratio)
        model = narrower.reframed(batch.moments)
    raise ExhaustedError("cannot find the mass: the Markov chains do not mix in this region")
