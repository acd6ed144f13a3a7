"""Small linear algebra. LAPACK is called directly: on small fits the usual wrappers cost more than it does."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from .types import Array

# A column whose unexplained share of variance is below this is taken as collinear. Rounding in
# float32 data leaves about 1e-14; rounding in the covariance itself, about 1e-16·d.
COLLINEAR = 1e-12
_KRYLOV_DEPTH = 6  # blocks: each divides the error of an eigenvector by 2.6, if its value is 1.5 times the rest's
_SMALL = 48  # the order up to which a whole decomposition costs less than that
_IN_SPAN = 1e-4  # the squared sine below which a direction adds nothing to a span: measured normals err by less


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors of a symmetric matrix, in its own precision."""
    values, vectors, info = (lapack.ssyevd if matrix.dtype == np.float32 else lapack.dsyevd)(matrix)
    if info:
        raise np.linalg.LinAlgError("an eigendecomposition did not converge")
    return values, vectors


@lru_cache(maxsize=8)
def identity(order: int) -> Array:
    """A shared one: never write to it."""
    return np.eye(order)


def diagonal(matrix: Array) -> Array:
    """A view of the diagonal that can be written to."""
    return matrix.ravel("K")[:: len(matrix) + 1] if matrix.flags.forc else np.einsum("ii->i", matrix)


def definite(matrix: Array, shift: Array | float) -> bool:
    """Whether matrix + diag(shift) is positive definite."""
    shifted = matrix.copy()
    if isinstance(shift, np.ndarray) or shift:
        diagonal(shifted)[:] += shift
    potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
    return potrf(shifted.T, lower=1, clean=0, overwrite_a=1)[1] == 0


def definite_inverse(matrix: Array) -> Array | None:
    """The inverse of a symmetric matrix, which is overwritten; None unless it is positive definite."""
    potrf, potri = (lapack.spotrf, lapack.spotri) if matrix.dtype == np.float32 else (lapack.dpotrf, lapack.dpotri)
    factor, info = potrf(matrix.T, lower=1, overwrite_a=1)
    if info:
        return None
    half = potri(factor, lower=1, overwrite_c=1)[0]
    diagonal(half)[:] /= 2
    return np.ascontiguousarray(half + half.T)


def least_eigenpair(matrix: Array) -> tuple[float, Array]:
    """The least eigenvalue of a symmetric matrix, and its vector."""
    values, vectors, *_, info = lapack.dsyevr(matrix, range="I", il=1, iu=1)
    if info:
        raise np.linalg.LinAlgError("an eigendecomposition did not converge")
    return float(values[0]), vectors[:, 0]


def extreme_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix that are largest in size, in that order, and their vectors as rows.

    A large matrix gets its Ritz pairs in a block Krylov space. Those that stand apart from the rest are accurate.
    """
    if len(matrix) <= max(_KRYLOV_DEPTH * count, _SMALL):
        return _largest(*eigh(matrix), count)
    heaviest = np.argsort(-np.einsum("ij,ij->i", matrix, matrix), kind="stable")[:count]
    return ritz_pairs(matrix.__matmul__, np.equal.outer(np.arange(len(matrix)), heaviest).astype(matrix.dtype))


def ritz_pairs(times: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Likewise, for the matrix that `times` applies, and as many as the `start` has columns."""
    basis = np.eye(len(start), dtype=start.dtype) if len(start) <= _KRYLOV_DEPTH * start.shape[1] else None
    if basis is None:
        blocks = [start]
        for _ in range(_KRYLOV_DEPTH - 1):
            image = times(blocks[-1])
            blocks.append(image / (np.abs(image).max() or 1))
        basis = qr(np.hstack(blocks), mode="economic", check_finite=False)[0]
    values, vectors = eigh(basis.T @ times(basis))
    return _largest(values, basis @ vectors, start.shape[1])


def _largest(values: Array, vectors: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return values[order].astype(np.float64), vectors[:, order].T.astype(np.float64)


def middle(values: Array) -> float:
    """The median, or the upper of two, without NumPy's overhead."""
    return float(np.sort(values)[len(values) // 2])


def unit_rows(rows: Array) -> Array:
    """The rows that are not zero, scaled to length 1."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return rows[lengths > 0] / lengths[lengths > 0, None]


def row_span(rows: Array, most: int) -> Array:
    """An orthonormal basis of some unit rows, or the first `most` rows of one, by pivoted Gram–Schmidt."""
    basis = np.empty((0, rows.shape[1]))
    left = rows
    while len(basis) < most and (lengths := np.einsum("ij,ij->i", left, left)).max(initial=0) > _IN_SPAN:
        basis = np.vstack([basis, left[lengths.argmax()] / np.sqrt(lengths.max())])
        left = left - np.outer(left @ basis[-1], basis[-1])
    return basis


def root(cov: Array) -> Array:
    """Return F of shape (d, rank) with FFᵀ = cov, by pivoted Cholesky on the correlations.

    The columns are taken in an order of their own, so permuting or rescaling them changes no draw.
    """
    sd = np.sqrt(np.maximum(cov.diagonal(), 0))
    if len(sd) == 1 and sd[0]:
        return sd[:, None]
    varying = np.flatnonzero(sd)
    if not len(varying):
        return np.zeros((len(sd), 0))
    scale = sd[varying]
    unit = cov.take(varying, 0).take(varying, 1) / scale / scale[:, None]
    diagonal(unit)[:] = 1
    order = np.lexsort((scale, (unit * unit).sum(1).round(9)))
    factor, pivots, rank, _ = lapack.dpstrf(unit.take(order, 0).take(order, 1), tol=COLLINEAR, lower=1)
    colour = np.zeros((len(sd), rank))
    colour[varying[order[pivots - 1]]] = np.tril(factor[:, :rank])
    return colour * sd[:, None]


def left_inverse(colour: Array) -> Array:
    """The Moore–Penrose inverse of a matrix of full column rank, however its rows are scaled."""
    if colour.size == 1:
        return 1 / colour
    lengths = np.sqrt((colour * colour).sum(1))
    if colour.shape[0] == colour.shape[1]:
        return np.linalg.inv(colour / lengths[:, None]) / lengths
    rows = np.argsort(-lengths)  # with long rows first and pivoted columns, QR respects every row's scale
    q, r, columns = qr(colour[rows], mode="economic", pivoting=True)
    inverse = np.empty(colour.shape[::-1])
    inverse[np.ix_(columns, rows)] = solve_triangular(r, q.T)
    return inverse


def log_determinant(colour: Array) -> float:
    """The log of the (pseudo-)determinant of colour·colourᵀ."""
    rows = np.argsort(-(colour * colour).sum(1))
    return 2 * float(np.log(np.abs(qr(colour[rows], mode="r", pivoting=True)[0].diagonal())).sum())


def symmetric(matrix: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return (matrix + matrix.T) / 2
