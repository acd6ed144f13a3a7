"""Whiten a regression, and undo that.

The predictors become orthonormal terms x. The outcomes become whitened residuals y about some coefficients, turned
so that the region depends on the first few alone. Without errors or hidden cells only those are fitted: given
them, the others are an ordinary regression, which least squares has already solved.
"""

from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._data.scan import Block, Sums
from .least_squares import whitened_terms
from .model import Model, working_type
from .view import View

_DEPENDENT = 1e-10  # the singular value below which the region's directions span no more
_SINGULAR = 1e-6  # a true variance under this share of the measured one is the barrier's own, and is zero
_OFF_CENTRE = 100  # standard deviations: with no mean that far from 0, uncentred rows lose two digits at most


class Rows(NamedTuple):
    """A block in its frame."""

    x: Array  # (p, n)
    y: Array  # (k, n)
    weights: Array  # (n,)
    origins: Array  # (D, n): what the oracle sees where y is 0
    shift: Array  # (n,): how far those lie from the data's mean, along y[0]
    residuals: Array  # (outcomes, n): y in the data's own columns; or no rows, if there are no errors
    excess: Array  # (outcomes, outcomes, n or 1): there too, each row's errors less the typical ones

    def taken(self, rows: Array | slice) -> "Rows":
        """Only these rows."""
        return Rows(*(taken(part, rows, len(self.weights)) for part in self))


def taken(array: Array, rows: Array | slice, n: int) -> Array:
    """Some of the n rows, unless they share the array."""
    return array[..., rows] if array.shape[-1] == n else array


class RowFrame:
    """Coordinates in which a regression with these `coef` and `cov` has orthonormal terms and N(0, I) residuals.

    `cov` is that of a row with the `typical` errors, which are None if there are no errors at all.
    If the rows are `incomplete`, every coordinate is fitted.

    Attributes
    ----------
    rank, size
        How many coordinates the region depends on, and how many are fitted.
    colour, moves
        How the outcomes, and the oracle's columns, change with y: in columns, and in rows.
    log_volume
        The log of the determinant of `colour`.
    picked
        From the outcomes to the oracle's columns.
    real
        The type that draws can be made in.
    terms
        From a row of the design matrix to x.
    """

    def __init__(
        self,
        view: View,
        sums: Sums,
        slopes: int,
        coef: Array,
        cov: Array,
        typical: Array | None,
        *,
        incomplete: bool = False,
    ) -> None:
        self.sums = sums
        self.slopes = slopes
        self.coef = coef
        self.typical = typical
        self.incomplete = incomplete
        p, k = coef.shape
        root = la.root(cov)
        self._seen = view.seen[view.outcomes < 0]
        _, spread, turn = np.linalg.svd(np.vstack([view.directions(root), np.zeros((k, root.shape[1]))]), False)
        self.colour = root @ turn.T
        self.rank = int(np.count_nonzero(spread > _DEPENDENT))
        self.size = len(turn) if typical is not None or incomplete else min(max(self.rank, 1), len(turn))
        self.white = la.left_inverse(self.colour)[: self.size]
        self._given = view.outcomes < 0
        picked = self.picked = np.eye(k + 1, k)[view.outcomes]
        if self.rank == 1 and self.colour.shape == (k, k):  # exactly, since another column may hold huge values
            self.white[0, ~view.normals().any(0)] = 0
        self.moves = np.ascontiguousarray((picked @ self.colour[:, : self.size]).T)
        moved = self.moves.T[self.moves.any(0)]
        self.real = working_type(Model.standard(moved[:, 0], moved)) if len(moved) else np.float64
        self.log_volume = la.log_determinant(self.colour) / 2
        self.terms = whitened_terms(sums, slopes, p > slopes)

        # Everything that `rows` needs is an affine function of the table: columns for 1, then for its centred columns.
        design = np.eye(1 + slopes, 1 + len(sums.mean))
        outcomes = np.eye(k, 1 + len(sums.mean), 1 + slopes)
        design[1:, 0] = sums.mean[:slopes]
        outcomes[:, 0] = sums.mean[slopes : slopes + k]
        fitted = coef.T @ (design := design[1 + slopes - p :])
        shift = self.white[:1] @ (fitted - outcomes * np.eye(1, outcomes.shape[1]))
        residuals = [] if typical is None else [outcomes - fitted]
        self._map = np.vstack(
            [self.terms @ design, self.white @ (outcomes - fitted), *residuals, picked @ fitted, shift]
        )
        self._centred = (sums.mean**2 > _OFF_CENTRE**2 * sums.cov.diagonal()).any()
        self._map[:, 0] -= 0 if self._centred else self._map[:, 1:] @ sums.mean

    def rows(self, block: Block) -> Rows:
        """Carry a block into the frame."""
        mapped = self._map[:, 1:] @ (block.x - self.sums.mean if self._centred else block.x).T
        p = len(self.coef)
        mapped += self._map[:, :1]
        x, y, residuals, origins = np.split(mapped[:-1], [p, p + self.size, len(mapped) - 1 - len(self.picked)])
        origins[self._given] = block.x[:, self._seen].T
        weights = np.ones(len(block.x)) if block.weights is None else block.weights
        return Rows(x, y, weights, origins, mapped[-1], residuals, self._excess(block.errors))

    def _excess(self, errors: Array | None) -> Array:
        k = len(self.colour)
        if errors is None or self.typical is None:
            return np.zeros((k, k, 1))
        if errors.ndim == 2:
            return np.eye(k)[..., None] * (errors * errors - self.typical).T
        return np.ascontiguousarray((errors - np.diag(self.typical)).transpose(1, 2, 0))

    def about(self, view: View, coef: Array, cov: Array, typical: Array | None) -> "RowFrame":
        """The frame of another normal, for the same rows."""
        return RowFrame(view, self.sums, self.slopes, coef, cov, typical, incomplete=self.incomplete)

    def undone(self, slopes: Array, cov: Array) -> tuple[Array, Array]:
        """The coefficients, and the covariance with typical errors, for y ~ N(slopes·x, cov)."""
        fitted, rest = np.split(self.colour, [self.size], axis=1)
        return self.coef + self.terms.T @ (fitted @ slopes).T, la.symmetric(fitted @ cov @ fitted.T + rest @ rest.T)


def true_cov(measured: Array, errors: Array, least: float = 0.0) -> tuple[Array, int]:
    """Take away errors with these variances, leaving each direction at least a share of its measured variance.

    Also count the directions that are left with none.
    """
    root = la.root(measured)
    white = la.left_inverse(root)
    shares, vectors = la.eigh(np.eye(len(white)) - (white * errors) @ white.T)
    half = root @ vectors * np.sqrt(np.where(shares > _SINGULAR, np.maximum(shares, least), least))
    return half @ half.T, int(np.count_nonzero(shares <= _SINGULAR))
