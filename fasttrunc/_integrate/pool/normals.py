"""A stack of normals in one frame, each with an amount: its number of draws, or its share of a mixture."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._kernels.ascent import natural
from ..._kernels.mixture import factorised
from ..._kernels.pool import LANES, add_densities, log_densities

_NOWHERE = -1e30  # the log density of no normal at all
_ONE = np.ones(1)


class Normals(NamedTuple):
    """`roots` and `forms` are as in the kernels. `log_heights` are the log densities at the means."""

    amounts: Array
    roots: Array
    forms: Array
    log_heights: Array

    @classmethod
    def of(cls, moments: Array, amounts: Array | float = 1.0) -> "Normals":
        """From a stack of their E[ỹỹᵀ], whose Cholesky factors are the roots."""
        return cls(np.full(len(moments), amounts), *factorised(moments))

    @classmethod
    def of_natural(cls, theta: Array) -> "Normals | None":
        """The one normal ∝ exp(½ ỹᵀθỹ), if it exists."""
        normal = cls(_ONE, *natural(theta))
        return normal if math.isfinite(normal.log_heights[0]) else None

    @classmethod
    def joined(cls, stacks: Sequence["Normals"]) -> "Normals":
        """All in one stack."""
        return cls(*map(np.concatenate, zip(*stacks, strict=True)))

    @property
    def moments(self) -> Array:
        """As in `of`."""
        return self.roots @ self.roots.transpose(0, 2, 1)

    def taken(self, which: Array) -> "Normals":
        """Only some of them."""
        return Normals(self.amounts[which], self.roots[which], self.forms[which], self.log_heights[which])

    def with_amounts(self, amounts: Array) -> "Normals":
        """The same normals."""
        return Normals(amounts, self.roots, self.forms, self.log_heights)

    def sharing(self, total: float) -> "Normals":
        """With the amounts scaled to this total."""
        return self.with_amounts(self.amounts * (total / sum(self.amounts.tolist())))

    def widened(self, spreads: Array, amounts: Array) -> "Normals":
        """With their standard deviations multiplied by `spreads`. A single normal gives one for each."""
        roots = self.roots * spreads[:, None, None]
        roots[:, :, 0] = self.roots[:, :, 0]
        log_heights = self.log_heights - self.forms.shape[1] * np.log(spreads)
        return Normals(amounts, roots, self.forms / spreads[:, None, None], log_heights)

    def log_densities(self, points: Array) -> Array:
        """Of amount·density, with a row for each normal. The points are columns."""
        out = np.empty((len(self.forms), points.shape[1]))
        log_densities(points, self.forms, np.log(self.amounts) + self.log_heights, np.empty(LANES), out)
        return out

    def log_total(self, points: Array, earlier: Array | None = None) -> Array:
        """The log of Σ amount·density at each point, added to an `earlier` such sum."""
        total = np.full(points.shape[1], _NOWHERE) if earlier is None else earlier.copy()
        space = np.empty((len(self.forms) + len(points) + 1, LANES), np.float32)
        origin = self.roots[self.amounts.argmax(), 1:, 0].copy()
        add_densities(points, origin, self.forms, np.log(self.amounts) + self.log_heights, space, total)
        return total


def with_ones(y: Array) -> Array:
    """The points ỹ = (1, y) of some rows, as columns."""
    points = np.ones((y.shape[1] + 1, len(y)))
    points[1:] = y.T
    return points
