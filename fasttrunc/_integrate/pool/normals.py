"""A stack of normals in one frame, each with an amount: its number of draws, or its share of a mixture."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._kernels.pool import LANES, add_densities

_NOWHERE = -1e30  # the log density of no normal at all


class Normals(NamedTuple):
    """`factors` and `forms` are as in the kernels. `log_heights` are the log densities at the means."""

    amounts: Array
    factors: Array
    forms: Array
    log_heights: Array

    @classmethod
    def of(cls, means: Array, roots: Array, amounts: Array | float = 1.0) -> "Normals":
        """Normal k is that of means[k] + roots[k]·z."""
        count, r = means.shape
        factors = np.zeros((count, r + 1, r + 1))
        factors[:, 0, 0] = 1
        factors[:, 0, 1:] = means
        factors[:, 1:, 1:] = roots.transpose(0, 2, 1)
        whites = np.linalg.inv(roots)
        forms = np.empty((count, r, r + 1))
        forms[:, :, :1] = -whites @ means[:, :, None]
        forms[:, :, 1:] = whites
        log_heights = -np.linalg.slogdet(roots)[1] - r / 2 * math.log(2 * math.pi)
        return cls(np.full(count, amounts), factors, forms, log_heights)

    @classmethod
    def joined(cls, stacks: Sequence["Normals"]) -> "Normals":
        """All in one stack."""
        return cls(*map(np.concatenate, zip(*stacks, strict=True)))

    @property
    def means(self) -> Array:
        """As in `of`."""
        return self.factors[:, 0, 1:]

    @property
    def roots(self) -> Array:
        """As in `of`."""
        return self.factors[:, 1:, 1:].transpose(0, 2, 1)

    def taken(self, which: Array) -> "Normals":
        """Only some of them."""
        return Normals(*(field[which] for field in self))

    def sharing(self, total: float) -> "Normals":
        """With the amounts scaled to this total."""
        return self._replace(amounts=self.amounts * (total / self.amounts.sum()))

    def widened(self, spreads: Array) -> "Normals":
        """With their standard deviations multiplied by `spreads`. A single normal gives one for each."""
        factors = self.factors * spreads[:, None, None]
        factors[:, 0] = self.factors[:, 0]
        log_heights = self.log_heights - self.forms.shape[1] * np.log(spreads)
        return Normals(self.amounts * np.ones(len(spreads)), factors, self.forms / spreads[:, None, None], log_heights)

    def log_densities(self, points: Array) -> Array:
        """Of amount·density, with a row for each normal."""
        z = self.forms @ points.T
        return (np.log(self.amounts) + self.log_heights)[:, None] - np.einsum("kij,kij->kj", z, z) / 2

    def log_total(self, points: Array, earlier: Array | None = None) -> Array:
        """The log of Σ amount·density at each point, added to an `earlier` such sum."""
        total = np.full(len(points), _NOWHERE) if earlier is None else earlier.copy()
        space = np.empty((len(self.forms) + 2 * points.shape[1] + 1, LANES), np.float32)
        centre = self.factors[self.amounts.argmax(), 0]  # float32 keeps more digits of the distances from there
        forms = self.forms.astype(np.float32)
        forms[:, :, 0] = self.forms @ centre
        add_densities(points, np.append(0, centre[1:]), forms, np.log(self.amounts) + self.log_heights, space, total)
        return total


def with_ones(y: Array) -> Array:
    """The points ỹ = (1, y) of some rows."""
    points = np.ones((len(y), y.shape[1] + 1))
    points[:, 1:] = y
    return points
