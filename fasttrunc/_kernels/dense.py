"""Small dense algebra, for kernels that allocate. Matrices are C-ordered float64."""

import numpy as np

from .._base.types import Array
from .blas import cholesky, eigh, invert_triangle
from .jit import helper


@helper
def dot(left: Array, right: Array) -> float:
    """Over the length of `left`."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@helper
def combine(constant: float, slopes: Array, rows: Array, first: int, out: Array) -> None:
    """Constant + slopes·rows, for the columns from `first` on. Zeros are skipped, which halves a triangular product."""
    for i in range(len(out)):
        out[i] = constant
    for j in range(len(slopes)):
        slope = out.dtype.type(slopes[j])
        if slope != 0:
            row = rows[j, first:]
            for i in range(len(out)):
                out[i] += slope * row[i]


@helper
def _copy_lower(matrix: Array, out: Array) -> None:
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = matrix[a, b] if b <= a else 0.0


@helper
def factorise(matrix: Array, root: Array, white: Array) -> bool:
    """Its lower Cholesky factor, and the inverse of that, if it is definite. The two may be one array."""
    _copy_lower(matrix, root)
    if cholesky(root):
        return False
    _copy_lower(root, white)
    return not invert_triangle(white)


@helper(_nrt=True)
def spectrum(matrix: Array) -> Array:
    """The eigenvalues, ascending. The eigenvectors replace the rows."""
    order = len(matrix)
    values = np.empty(order)
    eigh(matrix, values, np.empty(1 + 6 * order + 2 * order * order), np.empty(3 + 5 * order, np.int64))
    return values
