"""A stack of normals in one frame, each with an amount: its number of draws, or its share of a mixture."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._base.types import Array
from ..._kernels.pool import LANES, add_densities, log_densities

_NOWHERE = -1e30  # the log density of no normal at all
_LOG_ROOT = math.log(2 * math.pi) / 2


class Normals(NamedTuple):
    """`roots` and `forms` are as in the kernels. `log_heights` are the log densities at the means."""

    amounts: Array
    roots: Array
    forms: Array
    log_heights: Array

    @classmethod
    def of(cls, moments: Array, amounts: Array | float = 1.0) -> "Normals":
        """From a stack of their E[ỹỹᵀ], whose Cholesky factors are the roots."""
        roots = np.linalg.cholesky(moments)
        forms = np.array([lapack.dtrtri(root, lower=1)[0][1:] for root in roots])
        log_heights = -np.log(roots.diagonal(0, 1, 2)).sum(1) - forms.shape[1] * _LOG_ROOT
        return cls(np.full(len(roots), amounts), roots, forms, log_heights)

    @classmethod
    def of_natural(cls, theta: Array) -> "Normals | None":
        """The one normal ∝ exp(½ ỹᵀθỹ), if it exists."""
        r = len(theta) - 1
        factor, failed = lapack.dpotrf(-theta[1:, 1:])
        if failed:
            return None
        root, form = np.zeros((1, r + 1, r + 1)), np.empty((1, r, r + 1))
        root[0, 1:, 1:] = inverse = lapack.dtrtri(factor)[0]
        form[0, :, 1:] = factor
        centre = theta[0, 1:].dot(inverse)
        form[0, :, 0] = -centre
        root[0, 0, 0] = 1
        root[0, 1:, 0] = inverse.dot(centre)
        log_height = sum(map(math.log, factor.diagonal().tolist())) - r * _LOG_ROOT
        return cls(np.ones(1), root, form, np.array([log_height]))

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
