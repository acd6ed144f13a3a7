"""Ordinary regression from the moments of a table, whose first columns are the `slopes`.

The moments are those of one data set, or have a first axis for many. The slopes of one must not be collinear.
"""

from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._data.scan import Sums
from .._kernels.many import whitened
from .._kernels.row_sums import SetMoments


class LeastSquares(NamedTuple):
    """The ordinary regression of k outcomes on p terms. A mean is a regression on one."""

    n: Array
    coef: Array  # (p, k)
    cov: Array  # (k, k): of the residuals
    terms: Array  # (p, p): as in `whitened_terms`

    def taken(self, which: Array | None) -> "LeastSquares":
        """Of some of the sets. With None, one set becomes a stack of one."""
        return LeastSquares(*(field[which] for field in self))


def second_moments(sums: Sums | SetMoments, intercept: bool) -> Array:
    """Of the table's columns: about their means if an intercept takes those, and otherwise about zero."""
    return sums.cov if intercept else sums.cov + sums.mean[..., None] * sums.mean[..., None, :]


def whitened_terms(sums: Sums | SetMoments, slopes: int, intercept: bool) -> Array:
    """The matrix that makes the rows of the design orthonormal."""
    terms = np.zeros((*sums.cov.shape[:-2], intercept + slopes, intercept + slopes))
    terms[..., :intercept, :intercept] = 1
    if slopes:
        moments = second_moments(sums, intercept)[..., :slopes, :slopes]
        white = whitened(moments.reshape(-1, slopes, slopes))[0].reshape(moments.shape)
        terms[..., intercept:, intercept:] = white
        terms[..., intercept:, :intercept] = -white @ sums.mean[..., :slopes, None]
    return terms


def least_squares(sums: Sums | SetMoments, slopes: int, k: int, intercept: bool) -> LeastSquares:
    """Of the k columns that follow the slopes."""
    moments = second_moments(sums, intercept)
    outcomes = slice(slopes, slopes + k)
    terms = whitened_terms(sums, slopes, intercept)
    explained = terms[..., intercept:, intercept:] @ moments[..., :slopes, outcomes]
    along_terms = np.concatenate([sums.mean[..., None, outcomes]] * intercept + [explained], -2)
    residual = moments[..., outcomes, outcomes] - explained.swapaxes(-1, -2) @ explained
    return LeastSquares(np.asarray(sums.n), terms.swapaxes(-1, -2) @ along_terms, residual, terms)


def ordinary_fit(sums: Sums, slopes: int, k: int, intercept: bool) -> LeastSquares:
    """Of one set. What only rounding leaves of its residuals is zero."""
    plain = least_squares(sums, slopes, k, intercept)
    sd = np.sqrt(second_moments(sums, intercept).diagonal()[slopes : slopes + k])
    shares, vectors = la.eigh(plain.cov / np.maximum(sd * sd[:, None], 1e-300))
    if shares[0] > la.COLLINEAR:
        return plain
    half = vectors * np.sqrt(np.where(shares > la.COLLINEAR, shares, 0))
    half *= (sd * ((half * half).sum(1) > la.COLLINEAR))[:, None]
    return plain._replace(cov=half @ half.T)
