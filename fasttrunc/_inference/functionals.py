"""Linear functions of the estimate M = [B; Σ], which has a row for each of p terms and then for each of k columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array


class Bilinear(NamedTuple):
    """The functions leftᵀ·M·right. Each has a row of `left`, with p + k entries, and a row of `right`, with k."""

    left: Array
    right: Array

    def times(self, matrix: Array, p: int) -> tuple[Array, Array]:
        """Both factors, times a matrix that has a row for each row of M."""
        return self.left @ matrix, self.right @ matrix[p:]


class NormalScores(NamedTuple):
    """The functions (x, ½Te)ᵀ·M·Te, for rows with the `terms` x and the `residuals` e. T is the `precision`."""

    terms: Array
    residuals: Array
    precision: Array

    def times(self, matrix: Array, p: int) -> tuple[Array, Array]:
        """As for `Bilinear`."""
        right = self.residuals @ (self.precision @ matrix[p:])
        return self.terms @ matrix[:p] + right / 2, right


class Entries(NamedTuple):
    """Some entries of M itself."""

    rows: Array
    columns: Array

    @classmethod
    def free(cls, p: int, k: int, *, coef: bool = True, cov: bool = True) -> "Entries":
        """The parameters in their public order: the coefficients row by row, and then the lower triangle of Σ."""
        rows, columns = np.tril_indices(p + k, -p, k) if cov else np.empty((2, 0), np.int64)
        first = np.indices((p if coef else 0, k)).reshape(2, -1)
        return cls(np.append(first[0], rows), np.append(first[1], columns))

    @classmethod
    def variances(cls, p: int, k: int) -> "Entries":
        """The diagonal of Σ."""
        return cls(p + np.arange(k), np.arange(k))

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.rows)

    def taken(self, which: Array | slice) -> "Entries":
        """Some of them."""
        return Entries(self.rows[which], self.columns[which])

    def joined(self, other: "Entries") -> "Entries":
        """These, and then the others."""
        return Entries(np.append(self.rows, other.rows), np.append(self.columns, other.columns))

    def times(self, matrix: Array, p: int) -> tuple[Array, Array]:
        """As for `Bilinear`."""
        return matrix[self.rows], matrix[p + self.columns]


class LowRank(NamedTuple):
    """A part of the estimate's covariance. Two functions with the coordinates f and g get fᵀ·matrix·g from it.

    `coordinates` takes a function's two factors, each times `gain`.
    """

    gain: Array
    coordinates: Callable[[Array, Array], Array]
    matrix: Array

    def of(self, functions: Bilinear | NormalScores | Entries, p: int) -> Array:
        """Their coordinates, as rows."""
        return self.coordinates(*functions.times(self.gain, p))
