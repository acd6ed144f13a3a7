"""Ordinary regression from the moments of a table, whose first columns are the `slopes`.

The moments are those of one data set, or have a first axis for many. The slopes of one must not be collinear.
"""

import numpy as np
from scipy.linalg import lapack

from .._base import linalg as la
from .._base.types import Array
from .._data.scan import Sums
from .._kernels.many import LeastSquares, SetMoments, whitened


def second_moments(sums: Sums | SetMoments, intercept: bool) -> Array:
    """Of the table's columns: about their means if an intercept takes those, and otherwise about zero."""
    return sums.cov if intercept else sums.cov + sums.mean[..., None] * sums.mean[..., None, :]


def whitened_terms(sums: Sums | SetMoments, slopes: int, intercept: bool) -> Array:
    """The matrix that makes the rows of the design orthonormal."""
    terms = np.zeros((*sums.cov.shape[:-2], intercept + slopes, intercept + slopes))
    terms[..., :intercept, :intercept] = 1
    if slopes:
        moments = second_moments(sums, intercept)[..., :slopes, :slopes]
        white = whitened(moments)[0] if moments.ndim > 2 else lapack.dtrtri(np.linalg.cholesky(moments), lower=1)[0]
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
    return LeastSquares(np.asarray(sums.n), terms.swapaxes(-1, -2) @ along_terms, residual, (terms * terms).sum(-2))


def ordinary_fit(sums: Sums, slopes: int, k: int, intercept: bool) -> tuple[Array, Array]:
    """One set's coefficients, and the covariance of its residuals. What only rounding leaves of those is zero."""
    plain = least_squares(sums, slopes, k, intercept)
    sd = np.sqrt(second_moments(sums, intercept).diagonal()[slopes : slopes + k])
    shares, vectors = la.eigh(plain.cov / np.maximum(sd * sd[:, None], 1e-300))
    if shares[0] > la.COLLINEAR:
        return plain.coef, plain.cov
    half = vectors * np.sqrt(np.where(shares > la.COLLINEAR, shares, 0))
    half *= (sd * ((half * half).sum(1) > la.COLLINEAR))[:, None]
    return plain.coef, half @ half.T
