"""The first step of many small fits: from each data set's rows to its moments, and to what may be wrong with them.

Data set s has the rows `spans[s, 0]` to `spans[s, 1]` of one table. `weights` has no entries if every weight is 1.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64
from scipy.linalg import lapack

from .._base.types import Array
from .blas import outer_gram
from .dense import combine, dot
from .jit import for_kernels, helper, kernel
from .native import start, view
from .normal import exp

ROWS_AT_A_TIME = 256  # in one matrix product
_NARROW = 24  # columns, up to which BLAS spends more on packing a strip than on its product
_OFF_CENTRE = 1e3  # variances: sums about a point that is further from the mean lose digits, and are made again
_EDGE = 2.5e-9  # the width of a region's edge, in standard deviations
_ROUNDING = 2.5e-14  # relative


class SetMoments(NamedTuple):
    """The total weight, the mean and the covariance of each data set."""

    n: Array
    mean: Array
    cov: Array

    def taken(self, which: Array | slice) -> "SetMoments":
        """Of some of the sets."""
        return SetMoments(self.n[which], self.mean[which], self.cov[which])


@helper
def _centre(x: Array, origin: Array, z: Array) -> None:
    """Write the rows as columns z = (x − origin, 1). Loops over those are long, however few the data's columns are."""
    d, flat = len(origin), view(start(x), (x.size,), np.float64)
    for j in range(d):
        row, centre = z[j], origin[j]
        for i in range(len(row)):
            row[i] = (x[uint64(i), uint64(j)] if d > 1 else flat[i]) - centre  # only the second vectorises
    for i in range(len(x)):
        z[d, i] = 1.0


@helper
def _sum_rows(x: Array, weights: Array, origin: Array, strip: Array, product: Array, total: Array) -> None:
    """The lower triangle of Σ weight·zzᵀ."""
    for a in range(len(total)):
        for b in range(a + 1):
            total[a, b] = 0.0
    for top in range(0, len(x), ROWS_AT_A_TIME):
        rows, own = x[top : top + ROWS_AT_A_TIME], weights[top : top + ROWS_AT_A_TIME]
        z = view(start(strip), (len(total), len(rows)), np.float64)
        _centre(rows, origin, z)
        for i in range(len(own)):
            z[-1, i] = math.sqrt(own[i])
        for a in range(len(origin)):
            for i in range(len(own)):
                z[a, i] *= z[-1, i]
        if len(z) > _NARROW:
            outer_gram(z, product)
        for a in range(len(z)):
            for b in range(a + 1):
                total[a, b] += product[a, b] if len(z) > _NARROW else dot(z[a], z[b])


@kernel
def sum_sets(x: Array, weights: Array, spans: Array, out: SetMoments, strip: Array, space: Array) -> None:
    """The sums are about a set's first row, so a constant column has a variance of exactly 0. No set may be empty.

    `strip` has the shape (d + 1, ROWS_AT_A_TIME), and `space` (2, d + 1, d + 1).
    """
    d = x.shape[1]
    total = space[0]
    for s in range(len(out.n)):
        rows, own = x[spans[s, 0] : spans[s, 1]], weights[spans[s, 0] : spans[s, 1]]
        mean, cov = out.mean[s], out.cov[s]
        for j in range(d):
            mean[j] = rows[0, j]
        for _ in range(2):
            _sum_rows(rows, own, mean, strip, space[1], total)
            out.n[s] = n = total[d, d]
            off_centre = False
            for a in range(d):
                shift = total[d, a] / n
                mean[a] += shift
                for b in range(a + 1):
                    cov[a, b] = cov[b, a] = (total[a, b] - shift * total[d, b]) / n
                off_centre |= shift * shift > _OFF_CENTRE * cov[a, a]
            if not off_centre:
                break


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


class Strays(NamedTuple):
    """For each set: whether a row lies outside the region; and the number and the weight of the rows on its edge."""

    outside: Array
    edge_rows: Array
    edge_weight: Array


@kernel
def count_strays(u: Array, weights: Array, spans: Array, ends: Array, sd: Array, out: Strays) -> None:
    """For regions that keep the values u between two `ends`. A NaN is not judged. `out` must be zero at first."""
    for s in range(len(sd)):
        values = u[spans[s, 0] : spans[s, 1]]
        low, high = ends[s, 0], ends[s, 1]
        inner_low = low + _EDGE * sd[s] + _ROUNDING * abs(low) if low > -np.inf else low
        inner_high = high - _EDGE * sd[s] - _ROUNDING * abs(high) if high < np.inf else high
        near = 0
        for i in range(len(values)):
            near += (values[i] < inner_low) | (values[i] > inner_high)
        out.edge_rows[s] = near
        for i in range(len(values) if near else 0):
            out.outside[s] |= (values[i] < low) | (values[i] > high)
            if (values[i] < inner_low) | (values[i] > inner_high):
                out.edge_weight[s] += weights[spans[s, 0] + i] if len(weights) else 1.0


@kernel
def exponentiate(values: Array) -> None:
    """In place, within the range of `exp`. NumPy's takes over three times as long."""
    flat = view(start(values), (values.size,), values.dtype)
    for i in range(len(flat)):
        flat[i] = exp(flat[i])


@kernel
def remote_rows(x: Array, spans: Array, means: Array, whites: Array, out: Array, kept: Array, strip: Array) -> None:
    """The positions of each set's rows that lie farthest from its mean, in its own metric.

    `kept` is scratch for their squared distances, and `strip` has the shape (d + 3, ROWS_AT_A_TIME).
    """
    for s in range(len(out)):
        for j in range(len(kept)):
            kept[j], out[s, j] = -1.0, spans[s, 0]
        nearest = 0
        for top in range(spans[s, 0], spans[s, 1], ROWS_AT_A_TIME):
            rows = x[top : min(top + ROWS_AT_A_TIME, spans[s, 1])]
            z = view(start(strip), (len(strip), len(rows)), np.float64)
            _centre(rows, means[s], z)
            along, squares = z[-2], z[-1]
            for a in range(x.shape[1]):
                combine(0.0, whites[s, a], z, 0, along)
                for i in range(len(along)):
                    squares[i] = along[i] * along[i] + (squares[i] if a else 0.0)
            for i in range(len(squares)):
                if squares[i] > kept[nearest]:
                    kept[nearest], out[s, nearest] = squares[i], top + i
                    for j in range(len(kept)):
                        nearest = j if kept[j] < kept[nearest] else nearest
