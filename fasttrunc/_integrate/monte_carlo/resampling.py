"""Approximate draws, for a region that is too rare for rejection and has no shape that exact draws could follow."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._warnings import ConvergenceWarning
from .. import costs
from ..interface import Request, Sampler
from .chains import Chains
from .searches import FIRST_DRAWS, Search, pooled_mass

_CHAINS = 4096  # the most draws that one round gives
_SWEEPS = 12  # of the Markov chains, which separate the draws that were picked twice
_SAMPLE_EACH = 8  # weighted draws for each that is picked
_ROUGH = 3e-3  # the error of a mass that only shares out the draws among a union's pieces


class Resampler(Sampler):
    """Resample weighted draws, then let a short chain from each separate any twins. `reason` goes in the warning."""

    def __init__(self, searches: list[Search]) -> None:
        self.reason = "the region is too rare for rejection, and has no shape that exact draws could follow"
        self._searches = searches
        self._draws: Iterator[Array] | None = None

    @property
    def log_bound(self) -> float:
        return self._rough_mass

    def expect(self, size: int) -> None:
        if len(self._searches) > 1:  # for its warning
            _ = self._rough_mass
        self._draws = self._resampled(size)

    def attempt(self, count: int) -> Array:
        self._draws = self._draws or self._resampled(count)
        parts: list[Array] = []
        while sum(map(len, parts)) < count:
            parts.append(next(self._draws))
        return self._searches[0].integrator.simulation.rng.permutation(np.concatenate(parts))[:count]

    @lazy
    def _rough_mass(self) -> float:
        return pooled_mass(self._searches, _ROUGH, costs.ANSWER).log

    def _resampled(self, size: int) -> Iterator[Array]:
        warnings.warn(
            f"{self.reason}. The draws are resampled by weight and then moved by short Markov chains, so they "
            "are approximate, and not independent",
            ConvergenceWarning,
            stacklevel=2,
        )
        while True:
            for model, integrator, _ in self._searches:
                simulation = integrator.simulation
                simulation.calls = 0  # the budget bounds each round
                chains = Chains(simulation, model, math.ceil(min(size / len(self._searches), _CHAINS) / 8))
                request = Request(max(FIRST_DRAWS, 2 * chains.count), _SAMPLE_EACH * chains.count, goal=0.5 / size)
                batch = integrator.integrate(model, request)
                if not integrator.confirm(model, batch):
                    continue
                points = model.to_x(batch.sample)
                inside = simulation.oracle.contains(points)
                chains.start(points[inside], batch.weights[inside])
                chains.run(model, 0, _SWEEPS, 0)
                assert chains.x is not None
                yield chains.x
