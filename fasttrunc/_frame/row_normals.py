"""Each row's normal, from the natural parameters of a row with typical errors."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .row_frame import RowFrame, Rows, taken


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


class RowNormals(NamedTuple):
    """Row i is its mean plus root·z in the data's columns, for a standard normal z. Only z[0] moves y[0].

    Its statistic is η = mean + gain·z in the frame, where gain = V·(white·root)⁻ᵀ. That is the row itself if its
    errors are typical, and is pulled towards its mean if they are larger.
    """

    mean: Array  # (k, n)
    root: Array  # (outcomes, k, n or 1)
    gain: Array  # (k, k, n or 1)
    observed: Array  # (k, n): the z of the recorded values
    sd: Array  # (n or 1,): of y[0]
    log_volume: Array  # (n or 1,): the log of the determinant of white·root
    model: Natural

    @classmethod
    def of(cls, model: Natural, frame: RowFrame, rows: Rows) -> "RowNormals":
        """A covariance that is not definite gives NaN."""
        cov = model.cov
        colour = frame.colour[:, : frame.size]
        mean = cov @ model.nu @ rows.x
        if frame.typical is None:
            factor = _cholesky(cov[..., None])
            z = _solved(factor, (rows.y - mean)[:, None])[:, 0]
            root = (colour @ factor[..., 0])[..., None]
            return cls(mean, root, factor, z, factor[0, 0], np.log(factor.diagonal()).sum(1), model)

        # Cholesky's factor is accurate however its columns are scaled, so it is taken where a huge error keeps to one.
        root = _cholesky((colour @ cov @ colour.T)[..., None] + rows.excess)
        gain = _solved(root, np.broadcast_to((colour @ cov)[..., None], root.shape)).transpose(1, 0, 2)
        z = _solved(root, (rows.residuals - colour @ mean)[:, None])[:, 0]
        log_volume = np.log(root.diagonal()).sum(1) - frame.log_volume

        # Householder's reflection turns z so that its first coordinate alone moves y[0].
        mirror = np.tensordot(frame.white[0], root, 1)
        sd = np.sqrt(np.einsum("an,an->n", mirror, mirror))
        sign = np.where(mirror[0] < 0, -1.0, 1.0)
        mirror *= sign / sd
        mirror[0] += 1
        mirror /= np.sqrt(mirror[0])
        root, gain, (z,) = (sign * (times(each, mirror)[:, None] * mirror - each) for each in (root, gain, z[None]))
        return cls(mean, root, gain, z, sd, log_volume, model)

    @property
    def log_density(self) -> Array:
        """Of the recorded values before truncation, less the constant."""
        return -np.einsum("an,an->n", self.observed, self.observed) / 2 - self.log_volume

    def statistic(self, z: Array) -> Array:
        """η, for one z a row."""
        return self.mean + times(self.gain, z)

    def taken(self, rows: Array | slice) -> "RowNormals":
        """Only these rows."""
        n = self.mean.shape[1]
        return RowNormals._make(taken(part, rows, n) if isinstance(part, np.ndarray) else part for part in self)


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
