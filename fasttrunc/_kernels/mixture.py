"""The two steps of weighted EM for a mixture of normals. Points, roots and forms are as in `pool`."""

import math

import numpy as np

from .._base.types import Array
from .blas import matmul_by_transpose
from .dense import dot, factorise
from .jit import allocating
from .normal import DENSITY, exp, log

_ROUNDING = 1e-14  # is added to the second moments, so that a narrow component far away stays definite


@allocating
def shared_out(logs: Array, weights: Array) -> tuple[Array, Array]:
    """From each component's log densities: its part of each point's weight, and the log of the mixture's density."""
    count, size = logs.shape
    parts, top, total = np.empty((count, size)), np.empty(size), np.zeros(size)
    for k in range(count):
        for i in range(size):
            top[i] = max(top[i], logs[k, i]) if k else logs[k, i]
    for k in range(count):
        for i in range(size):
            parts[k, i] = exp(max(logs[k, i] - top[i], -300.0))  # the floor keeps every product a normal number
            total[i] += parts[k, i]
    for i in range(size):
        top[i] += log(total[i])
        total[i] = weights[i] / total[i]
    for k in range(count):
        for i in range(size):
            parts[k, i] *= total[i]
    return parts, top


@allocating
def matched(roots: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    """For each row of weights: E[ỹỹᵀ] of the points, and their total weight.

    The old normal counts as one point for each entry of its mean and covariance, so heavy points cannot collapse it.
    """
    order, size = points.shape
    rank = order - 1
    moments, totals = np.empty((len(roots), order, order)), np.empty(len(roots))
    centred, weighted, mean = np.empty((order, size)), np.empty((order, size)), np.empty(order)
    for k in range(len(roots)):
        own, root, out = weights[k], roots[k], moments[k]
        totals[k] = total = dot(own, points[0]) + 1e-300
        effective = total * total / (dot(own, own) + 1e-300)
        for a in range(order):
            row = points[a]
            centre = dot(own, row) / total
            for i in range(size):
                centred[a, i] = value = row[i] - centre
                weighted[a, i] = own[i] * value
            mean[a] = centre + (root[a, 0] - centre) / (1 + effective / rank)
        matmul_by_transpose(weighted, centred, out)
        for a in range(order):
            for b in range(order):
                cov = out[a, b] / total
                cov += (dot(root[a, 1:], root[b, 1:]) - cov) / (1 + 2 * effective / (rank * order))
                out[a, b] = (cov + mean[a] * mean[b]) * (1 + _ROUNDING * (a == b > 0))
    return moments, totals


@allocating
def factorised(moments: Array) -> tuple[Array, Array, Array]:
    """The roots and forms of the normals with these E[ỹỹᵀ], and their log densities at their means."""
    count, order, _ = moments.shape
    roots, forms = np.empty((count, order, order)), np.empty((count, order - 1, order))
    log_heights, white = np.zeros(count), np.empty((order, order))
    for k in range(count):
        if not factorise(moments[k], roots[k], white):
            raise np.linalg.LinAlgError("a proposal's covariance is not positive definite")
        for a in range(1, order):
            log_heights[k] += math.log(DENSITY * white[a, a])
            for b in range(order):
                forms[k, a - 1, b] = white[a, b]
    return roots, forms, log_heights
