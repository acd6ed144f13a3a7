"""Rows with hidden cells: their normal given the exact cells, and the variance of their statistics.

A row has m hidden cells, of which the first c are *bounded*. Those are integrated by weighted nodes. The others are
normal given them, and need none. Arrays have the rows first.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import outer_gram, transpose_matmul
from .jit import helper, kernel


class Conditional(NamedTuple):
    """The hidden cells are mean + gain·δ + ε, where δ ~ N(0, cov) is the bounded cells' part and ε ~ N(0, residual)."""

    mean: Array  # (n, m)
    cov: Array  # (n, c, c)
    precision: Array  # (n, c, c): its inverse
    gain: Array  # (n, m, c)
    residual: Array  # (n, m, m)
    log_determinant: Array  # (n,): of the covariance of all m


@helper
def _sweep(a: Array, pivot: int) -> float:
    """The sweep operator (Goodnight, 1979). Sweeping a block of a symmetric matrix leaves minus its inverse there."""
    value = a[pivot, pivot]
    for i in range(len(a)):
        if i != pivot:
            share = a[i, pivot] / value
            for j in range(a.shape[1]):
                a[i, j] -= share * a[pivot, j]
            a[i, pivot] = share
    for j in range(a.shape[1]):
        a[pivot, j] /= value
    a[pivot, pivot] = -1 / value
    return value


@kernel
def condition(precision: Array, pull: Array, hidden: Array, out: Conditional, a: Array) -> None:
    """From the `precision` of each row, or of all. `a` is (m, m + 1).

    `pull` is that times the row's deviations from its mean, with 0 for the `hidden` cells, in those cells.
    """
    m, c = out.gain.shape[1:]
    for row in range(len(hidden)):
        own = precision[row if len(precision) > 1 else 0]
        for i in range(m):
            for j in range(m):
                a[i, j] = own[hidden[row, i], hidden[row, j]]
            a[i, m] = pull[row, i]
        log_determinant = 0.0
        for pivot in range(c, m):
            log_determinant -= np.log(_sweep(a, pivot))
        for i in range(m):
            for j in range(m):
                out.residual[row, i, j] = -a[i, j] if min(i, j) >= c else 0.0
            for j in range(c):
                out.gain[row, i, j] = -a[i, j] if i >= c else (1.0 if i == j else 0.0)
        for i in range(c):
            for j in range(c):
                out.precision[row, i, j] = a[i, j]
        for pivot in range(c):
            log_determinant -= np.log(_sweep(a, pivot))
        for i in range(c):
            for j in range(c):
                out.cov[row, i, j] = -a[i, j]
        for i in range(m):
            out.mean[row, i] = -a[i, m]
        out.log_determinant[row] = log_determinant


@kernel
def fill_missing(
    precision: Array, absent: Array, weights: Array, residuals: Array, total: Array, hidden: Array, space: Array
) -> None:
    """`condition` for whole rows with no bounded cell, in one step: the E step of EM.

    The `residuals` that are `absent` get their means, and `total` their weighted covariances.
    `hidden` and `space` have k + 1 entries along each axis.
    """
    k = len(precision)
    for row in range(len(residuals)):
        own = residuals[row]
        m = 0
        for j in range(k):
            hidden[m] = j
            m += absent[row, j]
            own[j] = 0.0 if absent[row, j] else own[j]
        a = space[: m + 1, : m + 1]
        for i in range(m):
            line = precision[hidden[i]]
            pull = 0.0
            for j in range(k):
                pull += line[j] * own[j]
            for j in range(m):
                a[i, j] = line[hidden[j]]
            a[i, m] = pull
        for pivot in range(m):
            _sweep(a[:m], pivot)
        for i in range(m):
            own[hidden[i]] = -a[i, m]
            for j in range(m):
                total[hidden[i], hidden[j]] -= weights[row] * a[i, j]


class Mixture(NamedTuple):
    """Some coordinates of each row's statistic deviate from their mean by δ = gain·node + N(0, residual)."""

    active: Array  # (n, m): which coordinates
    gain: Array  # (n, m, c)
    residual: Array  # (n, m, m)
    nodes: Array  # (n, c, N), with mean zero
    shares: Array  # (n, N), which add up to 1


class MixtureScratch(NamedTuple):
    """For f features: δ, and then its products."""

    deviations: Array  # (m, N)
    features: Array  # (f, N)
    gram: Array  # (f, f)
    negative: Array  # like `gram`
    places: Array  # (f − m, 3) int64: each product's factors, and its statistic


@helper
def _gram_of_nodes(rows: Mixture, row: int, w: MixtureScratch) -> None:
    """The nodes with negative shares, if there are any, are summed apart."""
    _signed_gram(rows, row, 1.0, w, w.gram)
    least = 0.0
    for share in rows.shares[row]:
        least = min(least, share)
    if least < 0:
        _signed_gram(rows, row, -1.0, w, w.negative)
        for a in range(len(w.gram)):
            for b in range(a + 1):
                w.gram[a, b] -= w.negative[a, b]
    for a in range(rows.gain.shape[1]):
        for b in range(a):
            w.gram[b, a] = w.gram[a, b]


@helper
def _signed_gram(rows: Mixture, row: int, sign: float, w: MixtureScratch, out: Array) -> None:
    m, c = rows.gain.shape[1:]
    count = rows.shares.shape[1]
    for a in range(m):
        deviation = w.deviations[a]
        for node in range(count):
            deviation[node] = 0.0
        for j in range(c):
            gain = rows.gain[row, a, j]
            if gain != 0:
                for node in range(count):
                    deviation[node] += gain * rows.nodes[row, j, node]
        for node in range(count):
            w.features[a, node] = deviation[node] * np.sqrt(max(sign * rows.shares[row, node], 0.0))
    for s in range(len(w.places)):
        first = w.features[w.places[s, 0]]
        second = w.deviations[w.places[s, 1]]
        product = w.features[m + s]
        for node in range(count):
            product[node] = first[node] * second[node]
    outer_gram(w.features, out)


@kernel
def add_mixtures(
    rows: Mixture, means: Array, weights: Array, place: Array, cov: Array, half: Array, w: MixtureScratch
) -> None:
    """Write each row's `cov` of δ. To `half` + halfᵀ, add the terms of Var t that have a product of two δ in them.

    Statistic `place[a, j]` is yₐ·vⱼ, where v = (x, y) has the `means`. It deviates by terms linear in δ, and by δₐδⱼ.
    """
    m, c = rows.gain.shape[1:]
    k, q = place.shape
    nodes = w.gram  # its first block is the part of `cov` that is the nodes'
    for row in range(len(weights)):
        if c:
            _gram_of_nodes(rows, row, w)
        own = cov[row]
        for a in range(m):
            for b in range(m):
                own[a, b] = rows.residual[row, a, b] + nodes[a, b]
        weight = weights[row]
        for s in range(len(w.places)):
            a, b = w.places[s, 0], w.places[s, 1]
            w.places[s, 2] = place[rows.active[row, a], q - k + rows.active[row, b]]
            line = half[w.places[s, 2]]
            for t in range(s + 1):
                i, j = w.places[t, 0], w.places[t, 1]
                value = own[a, i] * own[b, j] + own[a, j] * own[b, i]  # as if δ were normal (Isserlis)
                if c:  # and the fourth cumulant
                    value += w.gram[m + s, m + t] - nodes[a, b] * nodes[i, j]
                    value -= nodes[a, i] * nodes[b, j] + nodes[a, j] * nodes[b, i]
                line[w.places[t, 2]] += weight * value * (0.5 if t == s else 1.0)
            for i in range(m if c else 0):
                third = weight * w.gram[m + s, i]
                column = rows.active[row, i]
                for j in range(q):
                    line[place[column, j]] += third * means[row, j]
                line[place[column, q - k + column]] += third * means[row, q - k + column]


@kernel
def add_linear_terms(
    starts: Array, rows: Array, values: Array, means: Array, place: Array, half: Array, strips: Array, product: Array
) -> None:
    """Add the rest of Var t: Σ weight·cov[a, b]·vvᵀ, for each pair a ≥ b in turn, as a product of matrices.

    That pair's `rows` and `values` of weight·cov begin at `starts[a·k + b]`. `strips` is (2, any, q).
    """
    k, q = place.shape
    length = strips.shape[1]
    for pair in range(k * k):
        a, b = pair // k, pair % k
        for first in range(starts[pair], starts[pair + 1], length):
            count = min(length, starts[pair + 1] - first)
            for i in range(count):
                mean = means[rows[first + i]]
                for j in range(q):
                    strips[0, i, j] = mean[j]
                    strips[1, i, j] = mean[j] * values[first + i]
            transpose_matmul(strips[0, :count], strips[1, :count], product)
            for i in range(q):
                line = half[place[a, i]]
                factor = (0.5 if a == b else 1.0) * (2.0 if i == q - k + a else 1.0)
                for j in range(q):
                    line[place[b, j]] += factor * product[i, j]
                line[place[b, q - k + b]] += factor * product[i, q - k + b]
