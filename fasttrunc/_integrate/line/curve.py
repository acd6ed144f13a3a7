"""A selection on one direction needs no draws: its profile is integrated against the normal."""

from typing import Self

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model
from ..._kernels.profiles import Profile
from ..interface import Integral, Simulation, Source
from . import profiles
from .line_scan import SCAN_CALLS


class Curve(Source):
    """`profile` is given in the coordinate of `frame`."""

    name, exact = "exact", True

    def __init__(self, simulation: Simulation, frame: Model, profile: Profile) -> None:
        super().__init__(simulation)
        self.frame, self.profile = frame, profile

    @classmethod
    def applied(cls, simulation: Simulation, model: Model) -> Self | None:
        if model.rank != 1 or not simulation.oracle.soft or simulation.left < 2 * SCAN_CALLS:
            return None
        profile, calls = profiles.scanned(simulation.oracle, model.centre, model.colour[:, 0])
        simulation.calls += calls
        return None if profile is None else cls(simulation, model, profile)

    def normal(self, model: Model) -> tuple[Array, Array]:
        """The model's mean and standard deviation, in the profile's coordinate."""
        return self.frame.to_y(model.mean), np.abs(self.frame.white @ model.colour)[0] / np.sqrt(model.t)

    def draw(self, model: Model, calls: float = 0, keep: int = 0, moments: bool = True) -> Integral:
        """Three weighted points have any first four moments, and a step needs no more."""
        log_mass, mean, variance, skewness, excess = profiles.cumulants(self.profile, *self.normal(model))[:, 0]
        a, b = skewness / 2 + np.sqrt(excess + 3 - 0.75 * skewness**2) * np.array([1, -1])
        weights = np.array([1 / (a * (a - b)), 1 / (b * (b - a)), 1 + 1 / (a * b)])
        y = model.to_y(self.frame.to_x(mean + np.sqrt(variance) * np.array([[a], [b], [0]])))
        points = np.column_stack([np.ones(3), y])
        return Integral("exact", ((points.T * weights) @ points)[None], y, weights, np.inf, 0, min(log_mass, 0.0))
