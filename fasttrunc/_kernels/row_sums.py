"""From the rows of data sets to their moments. One set, or one block of a stream, is a stack of one.

Set s has the rows `spans[s, 0]` to `spans[s, 1]` of one table.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .blas import outer_gram
from .dense import combine, dot
from .jit import helper, kernel
from .native import start, view

ROWS_AT_A_TIME = 256  # in one matrix product
_NARROW = 24  # columns, up to which BLAS spends more on packing a strip than on its product
_OFF_CENTRE = 25.0  # variances: sums about a point that is further from the mean lose over a digit, and are made again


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


@kernel
def sum_sets(x: Array, roots: Array, spans: Array, origins: Array, totals: Array, strip: Array, product: Array) -> None:
    """Add Σ weight·zzᵀ to each set's total. `roots` are those of the weights, and have no entries if all are 1.

    `strip` has d + 1 rows, and a column for each row that is taken at a time. `product` has the shape of a total.
    """
    order, length = strip.shape
    for s in range(len(spans)):
        for top in range(spans[s, 0], spans[s, 1], length):
            end = min(top + length, spans[s, 1])
            z = view(start(strip), (order, end - top), np.float64)
            _centre(x[top:end], origins[s], z)
            for a in range(order if len(roots) else 0):
                for i in range(end - top):
                    z[a, i] *= roots[uint64(top + i)]
            if order > _NARROW:
                outer_gram(z, product)
            else:
                for a in range(order):
                    for b in range(a + 1):
                        product[a, b] = dot(z[a], z[b])
            for a in range(order):
                for b in range(a + 1):
                    totals[s, a, b] += product[a, b]
        for a in range(order):
            for b in range(a):
                totals[s, b, a] = totals[s, a, b]


def set_moments(x: Array, weights: Array | None, spans: Array) -> SetMoments:
    """The sets fill the table, which is in the form of `for_kernels`, and none is empty.

    The sums are about a set's first row, so a constant column has a variance of exactly 0.
    """
    d, firsts = x.shape[1], spans[:, 0]
    n = (spans[:, 1] - firsts).astype(np.float64) if weights is None else np.add.reduceat(weights, firsts)
    roots = np.empty(0) if weights is None else np.sqrt(weights)
    length = max(ROWS_AT_A_TIME, min(d, len(x)))  # so that adding up the products stays cheap beside making them
    scratch = np.empty((d + 1, length)), np.empty((d + 1, d + 1))

    def about(origins: Array, sets: Array | slice) -> tuple[Array, Array]:
        """Their means, less the origins, and their covariances."""
        totals = np.zeros((len(origins), d + 1, d + 1))
        sum_sets(x, roots, spans[sets], origins, totals, *scratch)
        totals /= n[sets, None, None]
        shift = totals[:, d, :d]
        cov = shift[:, None] * shift[:, :, None]
        return shift, np.subtract(totals[:, :d, :d], cov, out=cov)

    mean = x.take(firsts, 0)
    shift, cov = about(mean, slice(None))
    mean += shift
    if (off_centre := shift * shift > _OFF_CENTRE * cov.diagonal(0, 1, 2)).any():
        again = np.flatnonzero(off_centre.any(1))
        shift, cov[again] = about(mean[again], again)
        mean[again] += shift
    return SetMoments(n, mean, cov)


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
