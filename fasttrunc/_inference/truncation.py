"""Computations on one truncated normal whose parameters are given: draws, mass, moments, information."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array
from .._frame.model import Model, split
from .._frame.subspace import Subspace
from .._regions.program import Program
from .._regions.slabs import Slabs
from .._solve.family import Family
from .._sources import integrals
from .._sources.batch import ExhaustedError, Need, Outline, Simulation
from .._sources.chains import Chains
from .._sources.line import Line
from .._sources.locate import locate
from .._sources.outline import CURVED_ABOVE, declared, outlined
from .._sources.sampler import Sampler
from . import standard_errors

_BUDGET = 2e9  # oracle calls
_GOAL = 1e-6
Learned = tuple[Array, Array, Array, Array] | None


class Hint(NamedTuple):
    """Where the truncated distribution lies, roughly: its mean and covariance, and some rows inside."""

    mean: Array
    cov: Array
    examples: Array


class Truncation:
    """Valid inside `opened`."""

    def __init__(self, mean: Array, cov: Array, hint: Hint | None, learned: Learned, simulation: Simulation) -> None:
        self._cov, self._hint, self._whole_oracle = cov, hint, simulation.oracle
        self.space = space = Subspace(simulation.oracle, *(hint[:2] if hint else (mean, cov)))
        examples = space.restrict(hint.examples if hint else simulation.examples)
        self._simulation = simulation = replace(simulation, oracle=space.oracle, examples=examples)
        self._model = space.start
        self.certain = not space.start.rank  # the region holds everything, or nothing
        if self.certain and not self._whole_oracle.contains(mean[None])[0]:
            raise ExhaustedError("cannot sample: the region is empty")
        if not self.certain:
            simulation.outline = Outline(Slabs(*learned[:3]), False, learned[3]) if learned else declared(simulation)
            if hint:
                self._model = space.start.with_normal(space.restrict(mean), space.restrict_cov(cov))
        self._exact = None if self.certain else Sampler(simulation, self._model)
        self._exact = self._exact if self._exact and self._exact.exact else None
        self._line = next((s for s in self._exact.sources if isinstance(s, Line)), None) if self._exact else None

    @classmethod
    @contextmanager
    def opened(
        cls, mean: Array, cov: Array, program: Program, hint: Hint | None, learned: Learned,
        rng: np.random.Generator, workers: int | None,
    ) -> Iterator["Truncation"]:  # fmt: skip
        """Set up for the length of a `with` block."""
        with Runner(workers) as runner:
            nothing = np.empty((0, len(mean)))
            yield cls(mean, cov, hint, learned, Simulation(program.compile(), runner, rng, _BUDGET, _GOAL, nothing))

    @lazy
    def _located(self) -> tuple[Model, Sampler]:
        model = self._model
        if self._hint is None:
            model, self._simulation.examples = locate(model, self._simulation)
        if model.rank > CURVED_ABOVE:
            outlined(self._simulation, model, lambda slabs: model)
        return model, Sampler(self._simulation, model)

    def log_mass(self, enough: float) -> float:
        """The log of the region's probability; simulation stops early at relative variance `enough`."""
        if self.certain:
            return 0.0
        if self._exact:
            return float(self._exact.draw(self._model, Need(0)).log_mass or 0.0)
        return min(0.0, float(integrals.log_mass(*self._located, enough)))

    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance after truncation."""
        model = self._model
        if self.certain:
            return self.space.extend(model.centre, model.cov)
        if self._line:
            batch = self._line.draw(model)
            mean = batch.moments[0, 1:]
            cov = np.atleast_2d(np.average((batch.sample[:, 0] - mean) ** 2, weights=batch.weights))
        elif self._exact:
            mean, cov = split(self._exact.draw(model, Need(0)).moments)
        else:
            model, sampler = self._located
            mean, cov = split(integrals.precise_batch(model, sampler, 0.0).moments)
        return self.space.extend(model.to_x(mean), model.colour @ cov @ model.colour.T)

    def variances(self, family: Family, noise: float) -> tuple[Array, Array]:
        """N times the sampling variances of a fit that gave this normal; `noise` is its simulation variance."""
        model, curvature = self._model, None
        if not self.certain:
            draws = self._exact or self._located[1]
            if family is not Family.BOTH:  # only a free fit is sure to match the hint's moments
                batch = draws.draw(model, Need(max(20_000, 40 * model.rank)))
                model = model.reframed(batch.moments, 0.0)
            curvature = standard_errors.information(model, draws, family, noise)
        return standard_errors.variances(self._cov, self.space.lift(model.colour), model, curvature, family)

    def variates(self, size: int, mean: Array, colour: Array) -> Array:
        """Draws of x, whose untruncated form is mean + colour·z."""
        rng, out, filled, misses = self._simulation.rng, np.empty((size, len(mean))), 0, 0
        draws = self._reduced_variates(size)
        while filled < size:
            u = next(draws)[: size - filled]
            x = u
            if not self.space.whole:
                x = self.space.impose(mean + rng.standard_normal((len(u), colour.shape[1])) @ colour.T, u)
            x = x[self._whole_oracle.contains(x)]  # rounding can carry a point across the edge
            out[filled : filled + len(x)], filled = x, filled + len(x)
            misses = 0 if len(x) else misses + 1
            if misses > 100:
                raise ExhaustedError("cannot sample: the region is thinner than float64 can resolve")
        return out

    def _reduced_variates(self, size: int) -> Iterator[Array]:
        """Blocks of draws of u, without end."""
        model, simulation = self._model, self._simulation
        rng, r = simulation.rng, model.rank
        block = min(size, max(1, 2**20 // len(self.space.start.centre) if r else 2**14))
        while self.certain:
            yield np.tile(model.centre, (block, 1))
        while self._line:
            yield model.to_x(self._line.variates(model, block, rng))

        # Rejection, for as long as it looks like finishing in a second or two, or the mass is fair.
        tried, hits, affordable = 0, 0, 1e8 / (r + 4)
        while tried < affordable / 20 or hits > 1e-3 * tried or size * tried < hits * affordable:
            rows = int(min(2**19 // r + 1, 64 + 1.2 * size * (tried + 1) / (hits + 1)))
            u = model.to_x(model.nu / model.t + rng.standard_normal((rows, r)) / np.sqrt(model.t))
            u = u[simulation.oracle.contains(u)]
            tried, hits = tried + rows, hits + len(u)
            if len(u):
                yield u

        # Resample weighted draws, then let a short chain from each separate any twins.
        model, sampler = self._located
        chains = Chains(simulation, model, math.ceil(min(size, 4096) / 8))
        while True:
            simulation.calls = 0  # the budget bounds each round
            batch = sampler.draw(model, Need(max(2000, 2 * chains.count), 8 * chains.count, goal=0.5 / size))
            points = model.to_x(batch.sample)
            inside = simulation.oracle.contains(points)
            chains.start(points[inside], batch.weights[inside])
            chains.run(model, 0, 12, 0)
            assert chains.x is not None
            yield chains.x
