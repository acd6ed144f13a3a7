"""Linear functions of the estimate M = [B; Σ], which has a row for each of p terms and then for each of k columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array

_LOW_RANK = 16  # terms that are split off a function, at most, before each column of M becomes a term
_ROUNDING = 1e-13  # of its largest weight: a remainder that is taken for 0


class Bilinear(NamedTuple):
    """The functions leftᵀ·M·right. Each has a row of `left`, with p + k entries, and a row of `right`, with k."""

    left: Array
    right: Array

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.left)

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


class Combinations(NamedTuple):
    """Any linear functions, as sums of bilinear `terms`. Each term's row of `sums` marks its function."""

    terms: Bilinear
    sums: Array

    @classmethod
    def of(cls, matrix: Array, entries: Entries, p: int, cov: Array) -> "Combinations":
        """The rows of a `matrix` over some entries, for an estimate with p terms and this covariance.

        A function of low rank, such as wᵀΣw, gets few terms, so that it costs k² and not k³.
        """
        sd = np.sqrt(cov.diagonal())
        parts = [_terms_of(row, entries, p, np.where(sd > 0, sd, 1.0)) for row in matrix]
        terms = Bilinear(*map(np.vstack, zip(*parts, strict=True)))
        return cls(terms, np.eye(len(parts)).repeat([len(part.left) for part in parts], 0))


class OnCovariance(NamedTuple):
    """What the coordinates of a `LowRank` stand for in Σ. `mixing` turns them into the coefficients of these modes.

    The modes are first·secondᵀ + second·firstᵀ for each pair of columns, and then each matrix of the stack `whole`.
    """

    first: Array
    second: Array
    whole: Array
    mixing: Array


class LowRank(NamedTuple):
    """A part of the estimate's covariance. Two functions with the coordinates f and g get fᵀ·matrix·g from it.

    `coordinates` takes a function's two factors, each times `gain`.
    """

    gain: Array
    coordinates: Callable[[Array, Array], Array]
    matrix: Array
    on_cov: Callable[[], OnCovariance] | None = None  # if the part has that form

    @classmethod
    def of_mean(cls, cov: Array) -> "LowRank":
        """For a mean that has this covariance, where Σ is known."""
        return cls(np.eye(len(cov) + 1), _of_mean_alone, cov)

    def of(self, functions: Bilinear | NormalScores | Entries, p: int) -> Array:
        """Their coordinates, as rows."""
        return self.coordinates(*functions.times(self.gain, p))


def _of_mean_alone(left: Array, right: Array) -> Array:
    return left[:, :1] * right[:, 1:]


def _terms_of(weights: Array, entries: Entries, p: int, sd: Array) -> Bilinear:
    """By Gaussian elimination with full pivoting, in units of the columns' standard deviations."""
    scales = np.append(np.ones(p), sd)
    left_over = np.zeros((len(scales), len(sd)))
    np.add.at(left_over, entries, weights)
    left_over[p:] = (left_over[p:] + left_over[p:].T) / 2
    # The coefficients have other units than Σ, so they are not compared with it.
    lefts, rights = [np.eye(p, len(scales))], [left_over[:p] * sd]
    left_over = left_over[p:] * sd * sd[:, None]
    negligible = _ROUNDING * np.abs(left_over).max()
    for _ in range(_LOW_RANK):
        i, j = np.unravel_index(np.abs(left_over).argmax(), left_over.shape)
        if not abs(left_over[i, j]) > negligible:
            break
        column, row = left_over[:, j] / left_over[i, j], left_over[i].copy()
        left_over -= np.outer(column, row)
        lefts.append(np.append(np.zeros(p), column)[None])
        rights.append(row[None])
    else:
        lefts.append(np.eye(len(sd), len(scales), p))
        rights.append(left_over)
    return Bilinear(np.vstack(lefts) / scales, np.vstack(rights) / sd)
