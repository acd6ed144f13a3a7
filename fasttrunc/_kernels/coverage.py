"""Which hits of a pool matter, and how much. Points are columns ỹ = (1, y), as in `pool`."""

import math

import numpy as np

from .._base.types import Array
from .ascent import Products
from .blas import matmul
from .dense import combine, dot
from .generator import STEP, fraction, word
from .jit import allocating

_POWER_STEPS = 4  # towards the direction with the largest variance, which is easy to find if it stands out


@allocating
def remoteness(points: Array, moments: Array) -> Array:
    """About the squared length of each point's statistics: (1 + its squared distance over the usual one)²."""
    usual = 0.0
    for j in range(1, len(points)):
        usual += moments[j, j] - moments[0, j] * moments[0, j]
    out = np.zeros(points.shape[1])
    for j in range(1, len(points)):
        row, mean = points[j], moments[0, j]
        for i in range(len(out)):
            out[i] += (row[i] - mean) * (row[i] - mean)
    for i in range(len(out)):
        root = 1 + out[i] / max(usual, 1e-12)
        out[i] = root * root
    return out


@allocating
def thinned(weights: Array, sizes: Array, count: float, counter: np.uint64) -> tuple[Array, Array]:
    """Keep about `count` points, with chances that go by weight·size. Return their positions and their new weights."""
    unit = count / dot(weights, sizes)
    kept, found = np.empty(len(weights), np.int64), 0
    for i in range(len(weights)):
        counter += STEP
        kept[found] = i
        found += fraction(word(counter)) < unit * weights[i] * sizes[i]
    raised = np.empty(found)
    for k in range(found):
        raised[k] = max(weights[kept[k]], 1 / (unit * sizes[kept[k]]))
    return kept[:found], raised


@allocating
def single_hits(
    points: Array, variances: Array, statistics: Products, slopes: Array, constants: Array
) -> tuple[Array, Array, Array]:
    """A weight of 1 at a point causes the errors slopes·statistics + constants. The first points have `variances`.

    Return each point's squared error; the axis along which those first ones have the largest variance; and their
    squared errors along it.
    """
    pairs, scale = statistics
    values, errors = np.empty((len(scale), points.shape[1])), np.empty((len(slopes), points.shape[1]))
    for a in range(len(scale)):
        left, right, row, factor = points[pairs[0, a]], points[pairs[1, a]], values[a], scale[a]
        for i in range(len(row)):
            row[i] = factor * left[i] * right[i]
    matmul(slopes, values, errors)
    squares = np.zeros(points.shape[1])
    for a in range(len(errors)):
        row, constant = errors[a], constants[a]
        for i in range(len(row)):
            row[i] += constant
            squares[i] += row[i] * row[i]

    worst = 0
    for i in range(len(variances)):
        worst = i if variances[i] * squares[i] > variances[worst] * squares[worst] else worst
    axis, along = np.empty(len(errors)), np.zeros(len(variances))
    along[worst] = 1.0
    for step in range(_POWER_STEPS + 1):
        for a in range(len(axis)):
            axis[a] = dot(along, errors[a]) + 1e-100
        length = math.sqrt(dot(axis, axis))
        for a in range(len(axis)):
            axis[a] /= length
        combine(0.0, axis, errors, 0, along)
        for i in range(len(along)):
            along[i] *= variances[i] if step < _POWER_STEPS else along[i]
    return squares, axis, along
