"""Computations on one truncated normal whose parameters are given: draws, mass, moments, information."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array
from .._frame.model import Model, split
from .._frame.subspace import Subspace
from .._regions.program import Program
from .._solve.family import Family
from .._sources import integrals
from .._sources.batch import Context, ExhaustedError, Need
from .._sources.chains import Chains
from .._sources.locate import locate
from .._sources.quadrature import Quadrature
from .._sources.sampler import Sampler
from . import standard_errors

_BUDGET = 2e9  # oracle calls


class Hint(NamedTuple):
    """Where the truncated distribution lies, roughly: its mean and covariance, and some rows inside."""

    mean: Array
    cov: Array
    examples: Array


class Truncation:
    """Valid inside `opened`."""

    def __init__(self, mean: Array, cov: Array, hint: Hint | None, context: Context) -> None:
        self._cov, self._hint, self._whole_oracle = cov, hint, context.oracle
        self.space = space = Subspace(context.oracle, *(hint[:2] if hint else (mean, cov)))
        self._context = context = Context(space.oracle, context.runner, context.rng, context.budget)
        self._model = space.start
        if hint and space.start.rank:
            self._model = space.start.with_normal(space.restrict(mean), space.restrict_cov(cov))
        self._line = Quadrature.find(space.start, context)
        self.certain = not space.start.rank  # the region holds everything, or nothing
        if self.certain and not self._whole_oracle.contains(mean[None])[0]:
            raise ExhaustedError("cannot sample: the region is empty")

    @classmethod
    @contextmanager
    def opened(
        cls, mean: Array, cov: Array, program: Program, hint: Hint | None, rng: np.random.Generator, workers: int | None
    ) -> Iterator["Truncation"]:
        """Set up for the length of a `with` block."""
        with Runner(workers) as runner:
            yield cls(mean, cov, hint, Context(program.compile(), runner, rng, _BUDGET))

    @lazy
    def _located(self) -> tuple[Model, Sampler]:
        model = self._model
        if self._hint is None:
            model, examples = locate(model, self._context)
        else:
            examples = self.space.restrict(self._hint.examples)
        return model, Sampler(self._context, model, examples)

    def log_mass(self, enough: float) -> float:
        """The log of the region's probability; simulation stops early at relative variance `enough`."""
        if self.certain:
            return 0.0
        if self._line:
            return float(self._line.draw(self._model).log_mass or 0.0)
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
        else:
            model, sampler = self._located
            mean, cov = split(integrals.precise_batch(model, sampler, 0.0).moments)
        return self.space.extend(model.to_x(mean), model.colour @ cov @ model.colour.T)

    def variances(self, family: Family, noise: float) -> tuple[Array, Array]:
        """N times the sampling variances of a fit that gave this normal; `noise` is its simulation variance."""
        model, curvature = self._model, None
        if not self.certain:
            draws = self._line or self._located[1]
            if family is not Family.BOTH:  # only a free fit is sure to match the hint's moments
                batch = draws.draw(model, Need(max(20_000, 40 * model.rank)))
                model = model.reframed(batch.moments, 0.0)
            curvature = standard_errors.information(model, draws, family, noise)
        return standard_errors.variances(self._cov, self.space.lift(model.colour), model, curvature, family)

    def variates(self, size: int, mean: Array, colour: Array) -> Array:
        """Draws of x, whose untruncated form is mean + colour·z."""
        rng, out, filled, misses = self._context.rng, np.empty((size, len(mean))), 0, 0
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
        model, context = self._model, self._context
        rng, r = context.rng, model.rank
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
            u = u[context.oracle.contains(u)]
            tried, hits = tried + rows, hits + len(u)
            if len(u):
                yield u

        # Resample weighted draws, then let a short chain from each separate any twins.
        model, sampler = self._located
        chains = Chains(context, model, math.ceil(min(size, 4096) / 8))
        while True:
            context.calls = 0  # the budget bounds each round
            batch = sampler.draw(model, Need(max(2000, 2 * chains.count), 8 * chains.count, goal=0.5 / size))
            points = model.to_x(batch.sample)
            inside = context.oracle.contains(points)
            chains.start(points[inside], batch.weights[inside])
            chains.run(model, 0, 12, 0)
            assert chains.x is not None
            yield chains.x
