"""The algebra of Newton's method on a pool of hits.

The parameters are a symmetric matrix θ over ỹ = (1, y), and the precision is T = −θ[1:, 1:]. A vector has an entry for
each free statistic. `white` whitens an information: its rows are steps of unit length, which are independent.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import cholesky
from .dense import combine, dot, factorise, spectrum
from .jit import allocating, helper
from .normal import DENSITY

_FLATTEST = 1e-12  # a curvature, relative to the diagonal, that is lost in rounding


class Products(NamedTuple):
    """Statistic a is scale[a] times the product of the two entries of ỹ at `pairs[:, a]`."""

    pairs: Array
    scale: Array


@helper(_nrt=True)
def _whiten(information: Array, white: Array) -> bool:
    """Say whether it is definite. If not, negative curvature is turned positive, and the first row has the least."""
    size = len(white)
    sound = factorise(information, white, white)
    for a in range(size):
        sound &= white[a, a] ** 2 * information[a, a] < 1 / _FLATTEST
    if sound:
        return True
    scale = np.empty(size)
    for a in range(size):
        scale[a] = 1 / math.sqrt(max(abs(information[a, a]), 1e-100))
        for b in range(a + 1):
            white[a, b] = information[a, b] * scale[a] * scale[b]
    values = spectrum(white)
    for a in range(size):
        for b in range(size):
            white[a, b] *= scale[b] / math.sqrt(max(abs(values[a]), _FLATTEST))
    return values[0] > 0


@allocating
def newton_direction(
    statistics: Products, score: Array, information: Array, root: Array, barrier: float
) -> tuple[Array, bool, Array]:
    """For a likelihood plus barrier·log det T: `white`, whether its information is definite, and its whitened score.

    `root` is that of the normal at θ.
    """
    pairs, scale = statistics
    size = len(scale)
    cov = np.empty((len(root), len(root)))
    for i in range(len(root)):
        for j in range(len(root)):
            cov[i, j] = dot(root[i, 1:], root[j, 1:])
    slope, curvature = np.empty(size), np.empty((size, size))
    for a in range(size):
        left, right = cov[pairs[0, a]], cov[pairs[1, a]]
        slope[a] = score[a] - 2 * barrier * scale[a] * left[pairs[1, a]]
        for b in range(a + 1):
            products = left[pairs[0, b]] * right[pairs[1, b]] + left[pairs[1, b]] * right[pairs[0, b]]
            curvature[a, b] = information[a, b] + 2 * barrier * scale[a] * scale[b] * products
    white, direction = np.empty((size, size)), np.empty(size)
    definite = _whiten(curvature, white)
    for a in range(size):
        direction[a] = dot(slope, white[a])
    return white, definite, direction


@allocating
def stepped(statistics: Products, theta: Array, white: Array, direction: Array) -> Array:
    """θ, after the step along a whitened `direction`."""
    pairs, scale = statistics
    vector = np.empty(len(scale))
    combine(0.0, direction, white, 0, vector)
    moved = theta.copy()
    for a in range(len(scale)):
        moved[pairs[0, a], pairs[1, a]] += scale[a] * vector[a]
        moved[pairs[1, a], pairs[0, a]] += scale[a] * vector[a]
    return moved


@helper(_nrt=True)
def _precision(theta: Array, before: Array, share: float) -> Array:
    """T, less a share of that `before`."""
    rank = len(theta) - 1
    precision = np.empty((rank, rank))
    for i in range(rank):
        for j in range(rank):
            precision[i, j] = share * before[1 + i, 1 + j] - theta[1 + i, 1 + j]
    return precision


@allocating
def natural(theta: Array) -> tuple[Array, Array, Array]:
    """The root, form and log height of the normal ∝ exp(½ ỹᵀθỹ), as a stack of one. If it has none, that is NaN."""
    rank = len(theta) - 1
    factor, white = _precision(theta, theta, 0.0), np.empty((rank, rank))
    roots, forms, log_heights = np.zeros((1, rank + 1, rank + 1)), np.empty((1, rank, rank + 1)), np.empty(1)
    log_heights[0] = 0.0 if factorise(factor, factor, white) else np.nan
    roots[0, 0, 0] = 1.0
    for a in range(rank):
        centre = dot(white[a], theta[0, 1:])
        forms[0, a, 0] = -centre
        log_heights[0] += math.log(DENSITY * factor[a, a])
        for b in range(rank):
            forms[0, a, 1 + b] = factor[b, a]
            roots[0, 1 + b, 1 + a] = white[a, b]
            roots[0, 1 + b, 0] += white[a, b] * centre
    return roots, forms, log_heights


@allocating
def keeps(theta: Array, before: Array, share: float) -> bool:
    """Whether every direction has kept more than this share of the precision that it had `before`."""
    return not cholesky(_precision(theta, before, share))


@allocating
def least_precision(statistics: Products, theta: Array, white: Array) -> tuple[float, Array]:
    """The least eigenvalue of T, and how fast it falls along each row of `white`."""
    pairs, scale = statistics
    axes = _precision(theta, theta, 0.0)
    least = spectrum(axes)[0]
    gradient, weakest = np.empty(len(scale)), np.empty(len(white))
    for a in range(len(scale)):
        gradient[a] = 2 * scale[a] * axes[0, pairs[0, a] - 1] * axes[0, pairs[1, a] - 1] if pairs[0, a] else 0.0
    for a in range(len(white)):
        weakest[a] = dot(gradient, white[a])
    return least, weakest
