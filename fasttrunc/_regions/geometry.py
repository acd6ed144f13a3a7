"""The tests behind the built-in shapes."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of
from .program import Compiled, Indicator


@dataclass(frozen=True)
class Bounds(Indicator):
    """lower ≤ x ≤ upper."""

    lower: Array
    upper: Array
    convex = flat = True

    def reads(self, width: int) -> Array:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def compile(self, errors: list[BaseException]) -> Compiled:
        return Compiled(address_of(membership.box), np.concatenate([self.lower, self.upper]))


@dataclass(frozen=True)
class Faces(Indicator):
    """normals·x ≤ offsets."""

    normals: Array
    offsets: Array
    convex = flat = True

    def reads(self, width: int) -> Array:
        return np.count_nonzero(self.normals[self.offsets < np.inf], axis=0) > 0

    def compile(self, errors: list[BaseException]) -> Compiled:
        faces = np.column_stack([self.normals, self.offsets])
        return Compiled(address_of(membership.polytope), np.append(len(faces), faces))


@dataclass(frozen=True)
class Quadric(Indicator):
    """‖white·(x − centre)‖ ≤ radius, where `white` is lower triangular, or None for the identity."""

    centre: Array
    radius: float
    white: Array | None
    convex = True

    def compile(self, errors: list[BaseException]) -> Compiled:
        params = np.append(self.centre, self.radius * self.radius)
        if self.white is None:
            return Compiled(address_of(membership.ball), params)
        return Compiled(address_of(membership.ellipsoid), np.append(params, self.white))

    def edges(self) -> Array:
        """In one dimension, the ends of the interval that it is."""
        reach = self.radius if self.white is None else self.radius / self.white[0, 0]
        return self.centre + np.array([-reach, reach])
