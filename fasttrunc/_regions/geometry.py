"""The tests behind the built-in shapes."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of
from .program import Compiled, Indicator

_INSET = 0.1  # how far inside `pull` aims


@dataclass(frozen=True)
class Bounds(Indicator):
    """lower ≤ x ≤ upper."""

    lower: Array
    upper: Array
    convex = True

    def compile(self, errors: list[BaseException]) -> Compiled:
        return Compiled(address_of(membership.box), np.concatenate([self.lower, self.upper]))

    def edges(self) -> Array:
        return np.concatenate([self.lower, self.upper])

    def pull(self, point: Array, scale: Array) -> Array:
        with np.errstate(invalid="ignore"):  # both bounds may be the same infinity
            inset = np.fmin(_INSET * scale, (self.upper - self.lower) / 2)
        return np.clip(point, self.lower + inset, self.upper - inset)


@dataclass(frozen=True)
class Faces(Indicator):
    """normals·x ≤ offsets."""

    normals: Array
    offsets: Array
    convex = True

    def compile(self, errors: list[BaseException]) -> Compiled:
        faces = np.column_stack([self.normals, self.offsets])
        return Compiled(address_of(membership.polytope), np.append(len(faces), faces))

    def edges(self) -> Array:
        cutting = self.normals[:, 0] != 0
        return self.offsets[cutting] / self.normals[cutting, 0]

    def pull(self, point: Array, scale: Array) -> Array:
        lengths = np.linalg.norm(self.normals * scale, axis=1) + 1e-300
        for _ in range(4 * len(lengths)):  # step past the most violated face (Motzkin's relaxation)
            excess = (self.normals @ point - self.offsets) / lengths
            worst = excess.argmax()
            if not 0 < excess[worst] < 1e100:
                break
            point = point - (1 + _INSET) * excess[worst] * self.normals[worst] * scale**2 / lengths[worst]
        return point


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
        reach = self.radius if self.white is None else self.radius / self.white[0, 0]
        return self.centre + np.array([-reach, reach])

    def pull(self, point: Array, scale: Array) -> Array:
        offset = point - self.centre
        length = np.linalg.norm(offset if self.white is None else self.white @ offset)
        return point if length <= self.radius else self.centre + offset * ((1 - _INSET) * self.radius / length)
