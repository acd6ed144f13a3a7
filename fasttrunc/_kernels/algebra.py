"""The passes over a batch that one Newton step needs."""

import numpy as np

from .._base.types import Array
from .blas import gram
from .jit import kernel


@kernel
def group_gaps(sums: Array, target: Array, out: Array) -> None:
    """Each group's estimate of target − moments. All are flat, and start with the total weight.

    The moments are a ratio of sums, so a group's share of their error is its own sum less its weight times them.
    """
    groups, total = len(sums), 0.0
    for g in range(groups):
        total += sums[g, 0]
    moments, scale = out[groups - 1], groups / total
    for i in range(len(target)):
        moments[i] = 0
    for g in range(groups):
        for i in range(len(target)):
            moments[i] += sums[g, i] / total
    for g in range(groups):  # the last group overwrites the moments, entry by entry
        excess = sums[g, 0] * scale - 1
        for i in range(len(target)):
            out[g, i] = target[i] + excess * moments[i] - scale * sums[g, i]
        out[g, 0] = 0


@kernel
def pool(gaps: Array, controls: Array, mean: Array, half: Array) -> float:
    """Pool the groups' gap + control, and return their total squared deviation. There may be no controls.

    `half` gets half the difference between the even and the odd groups: pure noise, as large as that of `mean`.
    """
    groups, squares = len(gaps), 0.0
    for i in range(len(mean)):
        mean[i] = half[i] = 0.0
    for g in range(groups):
        gap, control, share = gaps[g], controls[g] if len(controls) else gaps[g], 1.0 * (len(controls) > 0)
        sign = (1 - 2 * (g % 2)) / groups * (groups > 1)
        for i in range(len(mean)):
            value = gap[i] + share * control[i]
            mean[i] += value / groups
            half[i] += sign * value
    for g in range(groups):
        gap, control, share = gaps[g], controls[g] if len(controls) else gaps[g], 1.0 * (len(controls) > 0)
        for i in range(len(mean)):
            deviation = gap[i] + share * control[i] - mean[i]
            squares += deviation * deviation
    return squares


@kernel
def scatter(rows: Array, pairs: Array, scale: Array, weights: Array, block: Array, space: Array, out: Array) -> float:
    """The weighted covariance of the features scale·row[left]·row[right]. Returns the sum of (weight·length²)².

    `weights` sum to 1. `block` holds some rows of features, and `space` a product and then the features' mean.
    """
    size, fourth = len(scale), 0.0
    product, mean = space[:size], space[size]
    for a in range(size):
        left, right, total = pairs[0, a], pairs[1, a], 0.0
        for i in range(len(weights)):
            total += weights[i] * rows[left, i] * rows[right, i]
        mean[a] = scale[a] * total  # centring first keeps a flat direction's variance from drowning in its mean
    for first in range(0, len(weights), len(block)):
        count = min(len(block), len(weights) - first)
        for i in range(count):
            root, length = np.sqrt(weights[first + i]), 0.0
            for a in range(size):
                value = scale[a] * rows[np.uint64(pairs[0, a]), first + i] * rows[np.uint64(pairs[1, a]), first + i]
                value = block[i, a] = root * (value - mean[a])
                length += value * value
            fourth += length * length
        gram(block[:count], product)
        for a in range(size):
            for b in range(a + 1):
                out[a, b] = out[b, a] = out[a, b] + product[a, b]
    return fourth


@kernel
def cumulants(values: Array, weights: Array, out: Array) -> None:
    """The skewness and excess kurtosis of each row. `weights` sum to 1."""
    for j in range(len(values)):
        row, mean = values[j], 0.0
        for i in range(len(row)):
            mean += weights[i] * row[i]
        second = third = fourth = 0.0
        for i in range(len(row)):
            gap = row[i] - mean
            square = weights[i] * gap * gap
            second, third, fourth = second + square, third + square * gap, fourth + square * gap * gap
        second = max(second, 1e-100)
        out[0, j], out[1, j] = third / (second * np.sqrt(second)), fourth / (second * second) - 3
