"""Products that are too small or too narrow for BLAS."""

from .._base.types import Array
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
