"""Each row's normal, from the natural parameters of a row with typical errors."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .frame import Rows, taken


class Natural(NamedTuple):
    """A row with typical errors has the precision T, and the mean T⁻¹·nu·x."""

    nu: Array
    precision: Array

    @classmethod
    def standard(cls, k: int, p: int) -> "Natural":
        """N(0, I) for every row."""
        return cls(np.zeros((k, p)), np.eye(k))

    @property
    def cov(self) -> Array:
        """V, the inverse of T."""
        return np.linalg.inv(self.precision)

    def stepped(self, step: Array) -> "Natural":
        """Add a step [δnu, −δT]."""
        return Natural(self.nu + step[:, : self.nu.shape[1]], self.precision - step[:, self.nu.shape[1] :])


class Normals(NamedTuple):
    """Row i is mean + factor·z for a standard normal z.

    Its statistic is η = mean + gain·z, with gain = V·factor⁻ᵀ. That is the row itself if its errors are typical,
    and is pulled towards its mean if they are larger.
    """

    mean: Array  # (k, n)
    factor: Array  # (k, k, n or 1), lower triangular
    gain: Array  # likewise
    observed: Array  # (k, n): the z of the recorded values

    @classmethod
    def of(cls, model: Natural, rows: Rows) -> "Normals":
        """A covariance that is not definite gives NaN."""
        cov = model.cov
        mean, factor = cov @ model.nu @ rows.x, _cholesky(cov[..., None] + rows.excess)
        gain = _solved(factor, np.broadcast_to(cov[..., None], factor.shape)).transpose(1, 0, 2)
        return cls(mean, factor, gain, _solved(factor, (rows.y - mean)[:, None])[:, 0])

    @property
    def log_density(self) -> Array:
        """Of the recorded values before truncation, less the constant."""
        return -np.einsum("an,an->n", self.observed, self.observed) / 2 - np.log(self.factor.diagonal()).sum(1)

    def statistic(self, z: Array) -> Array:
        """η, for one z a row."""
        return self.mean + times(self.gain, z)

    def taken(self, rows: Array | slice) -> "Normals":
        """Only these rows."""
        return Normals(*(taken(part, rows, self.mean.shape[1]) for part in self))


def times(matrices: Array, vectors: Array) -> Array:
    """Each row's matrix times its vector."""
    shared = matrices.shape[-1] == 1 and len(vectors) > 1 and vectors.ndim == 2
    return matrices[..., 0] @ vectors if shared else np.einsum("ab...,b...->a...", matrices, vectors)


def outer_squares(matrices: Array) -> Array:
    """Each row's matrix times its transpose."""
    return np.einsum("acn,bcn->abn", matrices, matrices)


def _cholesky(matrices: Array) -> Array:
    factor = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("abn,bn->an", factor[j:, :j], factor[j, :j])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor


def _solved(factor: Array, right: Array) -> Array:
    """Forward substitution, for right-hand sides of shape (k, m, n)."""
    out = np.empty(right.shape)
    for j in range(len(right)):
        known = np.einsum("b...,bm...->m...", factor[j, :j], out[:j]) if j else 0.0
        np.divide(right[j] - known, factor[j, j], out=out[j])
    return out
