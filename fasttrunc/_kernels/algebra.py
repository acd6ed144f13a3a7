"""The passes over a batch that one Newton step needs."""

import numpy as np

from .._base.types import Array
from .blas import outer_gram
from .jit import kernel


@kernel
def group_scores(sums: Array, target: Array, out: Array) -> None:
    """Each group's estimate of target − moments. All are flat, and start with the total weight.

    The moments are a ratio of sums, so a group's share of their error is its own sum less its weight times them.
    """
    groups = len(sums)
    total = 0.0
    for g in range(groups):
        total += sums[g, 0]
    moments = out[groups - 1]
    scale = groups / total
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
def pool(scores: Array, controls: Array, mean: Array) -> float:
    """Pool the groups' score + control, and return their total squared deviation. There may be no controls."""
    groups = len(scores)
    squares = 0.0
    for i in range(len(mean)):
        mean[i] = 0.0
    for g in range(groups):
        score = scores[g]
        control = controls[g] if len(controls) else scores[g]
        share = 1.0 if len(controls) else 0.0
        for i in range(len(mean)):
            mean[i] += (score[i] + share * control[i]) / groups
    for g in range(groups):
        score = scores[g]
        control = controls[g] if len(controls) else scores[g]
        share = 1.0 if len(controls) else 0.0
        for i in range(len(mean)):
            deviation = score[i] + share * control[i] - mean[i]
            squares += deviation * deviation
    return squares


@kernel
def scatter(rows: Array, pairs: Array, scale: Array, weights: Array, block: Array, space: Array, out: Array) -> float:
    """The weighted covariance of the features scale·row[left]·row[right]. Returns the sum of (weight·length²)².

    `weights` sum to 1. `block` has two rows more than there are features, and `space` one.
    """
    size = len(scale)
    lanes = block.shape[1]
    fourth = 0.0
    product = space[:size]
    mean = space[size]
    roots = block[size]
    lengths = block[size + 1]
    for a in range(size):
        left = rows[pairs[0, a]]
        right = rows[pairs[1, a]]
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * left[i] * right[i]
        mean[a] = total  # centring first keeps a flat direction's variance from drowning in its mean
    for first in range(0, len(weights), lanes):
        share = weights[first : first + lanes]
        for i in range(len(share)):
            roots[i] = np.sqrt(share[i])
            lengths[i] = 0.0
        for a in range(size):
            left = rows[pairs[0, a], first:]
            right = rows[pairs[1, a], first:]
            values = block[a]
            centre = mean[a]
            for i in range(len(share)):
                values[i] = scale[a] * roots[i] * (left[i] * right[i] - centre)
            for i in range(len(share)):
                lengths[i] += values[i] * values[i]
            for i in range(len(share), lanes):
                values[i] = 0.0
        for i in range(len(share)):
            fourth += lengths[i] * lengths[i]
        outer_gram(block[:size], product)
        for a in range(size):
            for b in range(a + 1):
                out[a, b] = out[b, a] = out[a, b] + product[a, b]
    return fourth


@kernel
def step_lengths(scores: Array, steps: Array, values: Array, stiff: Array, scaled: Array) -> tuple[float, float, float]:
    """Sum the squared lengths of the steps score/λ + step, given in rows of coordinates over the eigenvectors.

    Returns them in the Hessian's metric, along the `stiff` rows and in all; and the plain ones of score + step.
    """
    along = total = plain = 0.0
    for g in range(len(scores)):
        for a in range(len(values)):
            scaled[a] = (scores[g, a] + steps[g, a] * values[a]) / np.sqrt(values[a])
            total += scaled[a] * scaled[a]
            plain += (scores[g, a] + steps[g, a]) ** 2
        for row in stiff:
            part = 0.0
            for a in range(len(values)):
                part += row[a] * scaled[a]
            along += part * part
    return along, total, plain


@kernel
def cumulants(values: Array, weights: Array, out: Array) -> None:
    """The skewness and excess kurtosis of each row. `weights` sum to 1."""
    for j in range(len(values)):
        row = values[j]
        mean = 0.0
        for i in range(len(row)):
            mean += weights[i] * row[i]
        second = third = fourth = 0.0
        for i in range(len(row)):
            deviation = row[i] - mean
            square = weights[i] * deviation * deviation
            second += square
            third += square * deviation
            fourth += square * deviation * deviation
        second = max(second, 1e-100)
        out[0, j] = third / (second * np.sqrt(second))
        out[1, j] = fourth / (second * second) - 3
