"""A region or a selection on one direction needs no draws: its profile is integrated against the normal."""

import math
from typing import Self

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..._kernels import profiles as kernels
from ..._kernels.profiles import Profile
from ..._regions.line_search import Lines
from ..interface import Integral, Integrator, LogMass, Request, Sampler
from ..simulation import EmptyError, Simulation
from . import limits, profiles
from .line_draws import LineSampler
from .line_scan import SCAN_CALLS, scanned


class Line(Integrator):
    """Gauss–Legendre quadrature of a `profile`: the probability of being recorded at origin + s·direction."""

    exact = True

    def __init__(self, simulation: Simulation, model: Model, origin: Array, direction: Array, profile: Profile) -> None:
        super().__init__(simulation, model)
        self._origin = origin
        self._direction = direction
        self._inverse = la.left_inverse(direction[:, None])[0]
        self._profile = profile

    @classmethod
    def applied(cls, simulation: Simulation, model: Model) -> Self | None:
        """Get the profile from the region's shapes, or else from a scan of the oracle. None if that fails."""
        oracle = simulation.oracle
        origin = model.centre
        direction = model.colour[:, 0]
        if oracle.program.built_in:
            if len(origin) == 1:  # the edges then keep all their digits, however far they are from the mean
                origin, direction = np.zeros(1), np.ones(1)
            intervals = limits.intervals(Lines(oracle, origin[None], direction[None]))
            return cls(simulation, model, origin, direction, intervals)
        if simulation.left < 2 * SCAN_CALLS:
            return None
        profile, calls = scanned(oracle, origin, direction)
        simulation.calls += calls
        return profile and cls(simulation, model, origin, direction, profile)

    def integrate(self, model: Model, request: Request) -> Integral:
        profile, sign = self.in_frame(model)
        log_mass, *shape = profiles.line_cumulants(profile, sign * model.nu / model.t, model.t**-0.5)[:, 0]
        if not log_mass > -math.inf:
            raise EmptyError
        points, weights = profiles.three_points(*shape)
        return Integral.of_nodes(sign * points[:, None], weights, log_mass)

    def mass(self, rtol: float, work: float) -> LogMass:
        return LogMass(min(float(profiles.line_cumulants(self._profile, *self._normal())[0, 0]), 0.0), 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        log_mass, mean, variance = profiles.line_cumulants(self._profile, *self._normal())[:3, 0]
        if not log_mass > -math.inf:
            raise EmptyError
        return self._origin + mean * self._direction, variance * np.outer(self._direction, self._direction)

    def sampler(self) -> Sampler:
        mean, sd = self._normal()
        return LineSampler(self._profile, mean.item(), sd.item(), self._origin, self._direction, self.simulation.rng)

    def cdf(self, x: Array) -> Array:
        """For a model of one column, whose direction is then positive."""
        mean, sd = self._normal()
        out = np.empty(len(x))
        upper = (x - self._origin[0]) / self._direction[0]
        kernels.cumulate(self._profile, mean.item(), sd.item(), upper, out, np.empty((8, kernels.TERMS)))
        return np.where(np.isnan(x), np.nan, out)

    def along(self, images: Array) -> tuple[Profile, Array, float]:
        """The profile of along·x + offset, with those two. The oracle's coordinates are x·`images`."""
        return self._profile, images @ self._inverse, -float(self._inverse @ self._origin)

    def in_frame(self, model: Model) -> tuple[Profile, float]:
        """The profile as a function of sign·y, where y is the model's coordinate; and that sign."""
        stretch = (self._inverse @ model.colour).item()
        ends = (self._profile.ends - self._inverse @ (model.centre - self._origin)) / abs(stretch)
        return self._profile._replace(ends=ends), math.copysign(1.0, stretch)

    def _normal(self) -> tuple[Array, Array]:
        """The model's mean and standard deviation, in s."""
        model = self.model
        mean = self._inverse @ (model.mean - self._origin)
        return np.array([mean]), np.abs(self._inverse @ model.colour) / np.sqrt(model.t)
