"""Algebra on a stack of small problems, where NumPy would spend its time between them."""

import math

import numpy as np
from scipy.linalg import lapack

from .._base.types import Array
from .dense import dot
from .jit import for_kernels, kernel
from .native import start, view
from .normal import exp

_NARROW = 24  # columns, up to which a call of LAPACK for each matrix costs more than its arithmetic


@kernel
def whiten_sets(matrices: Array, whites: Array, pivots: Array, row: Array) -> None:
    """The inverse of each matrix's Cholesky factor. `whites` must be zero at first, and `row` is scratch.

    `pivots` get the least share of a variance that the earlier columns leave, or 0 if a matrix is not definite.
    """
    for s in range(len(matrices)):
        matrix, white = matrices[s], whites[s]
        pivots[s] = 1.0
        for a in range(len(matrix)):
            left = matrix[a, a]
            for b in range(a):
                row[b] = dot(white[b, : b + 1], matrix[a])
                left -= row[b] * row[b]
            white[a, a] = scale = 1 / math.sqrt(left)
            for b in range(a):
                for j in range(b + 1):
                    white[a, j] -= scale * row[b] * white[b, j]
            share = left / matrix[a, a]
            pivots[s] = min(pivots[s], share) if 0 < left < np.inf else 0.0


def whitened(matrices: Array) -> tuple[Array, Array]:
    """The `whites` and the `pivots` of `whiten_sets`. LAPACK is faster on large matrices, and needs no compiling."""
    whites = np.zeros(matrices.shape)
    pivots = np.zeros(len(matrices))
    if len(matrices) > 1 and matrices.shape[1] <= _NARROW:
        whiten_sets(for_kernels(matrices), whites, pivots, np.empty(matrices.shape[1]))
        return whites, pivots
    for s, matrix in enumerate(matrices):
        factor, failed = lapack.dpotrf(matrix, lower=1)
        least = 0.0 if failed else (factor.diagonal() ** 2 / matrix.diagonal()).min()
        whites[s], pivots[s] = (lapack.dtrtri(factor, lower=1)[0], least) if least > 0 else (np.nan, 0.0)
    return whites, pivots


@kernel
def exponentiate(values: Array) -> None:
    """In place, within the range of `exp`. NumPy's takes over three times as long."""
    flat = view(start(values), (values.size,), values.dtype)
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
