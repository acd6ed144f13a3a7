"""A region that holds all of the normal, though a selection may record only a share of it."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._frame.model import Model
from .interface import Integral, Integrator, Request, Sampler
from .simulation import Simulation


class Uncut(Integrator):
    """The plain normal, times a constant probability of being recorded."""

    exact = True

    def __init__(self, simulation: Simulation, model: Model, share: float = 1.0) -> None:
        super().__init__(simulation, model)
        self._log_share = math.log(share)

    def integrate(self, model: Model, request: Request) -> Integral:
        sums = model.moments[None]
        nothing = np.empty((0, model.rank)), np.empty(0)
        return Integral("exact", sums, *nothing, math.inf, 0, self._log_share, covariance=model.covariance_of)

    def sampler(self) -> Sampler:
        return _PlainSampler(self.model, self._log_share, self.simulation.rng)


@dataclass
class _PlainSampler(Sampler):
    model: Model
    log_share: float
    rng: np.random.Generator

    @property
    def log_bound(self) -> float:
        return self.log_share

    def attempt(self, count: int) -> Array:
        model = self.model
        return model.to_x(model.nu / model.t + self.rng.standard_normal((count, model.rank)) / np.sqrt(model.t))
