"""The loop of Algorithm 1: a row, a draw by rejection, a step and a projection."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .generator import STEP, fill_normal, fraction, word
from .jit import helper, kernel
from .membership import SOFT, ask
from .projection import Workspace, project

STEPS, CALLS, SUMMED, CURSOR, STALLS, PRESSED = range(6)  # entries of `Iterate.counts`


class Iterate(NamedTuple):
    """The state of one run. Each matrix holds T in its first d rows and ν in its last."""

    theta: Array  # (d + 1, d)
    safe: Array  # the last iterate that gave a draw
    total: Array  # the sum of the iterates
    counts: Array  # (6,) int64
    counter: Array  # (1,) uint64
    normals: Array  # float32, used up to `counts[CURSOR]`


class Settings(NamedTuple):
    """Step i has size 1/(curvature·(i + offset)), and gives up after `patience` proposals."""

    curvature: float
    offset: float
    radius: float
    patience: int
    max_calls: int
    fit_mean: bool
    fit_cov: bool


class PaperScratch(NamedTuple):
    """Working space; proposals are tested `tries` at a time."""

    factor: Array  # (d + 1, d)
    y: Array  # (tries, d)
    x: Array  # (tries, D)
    hits: Array  # (tries,) uint8
    projection: Workspace


@helper
def _cholesky(theta: Array, shift: float, factor: Array) -> bool:
    """Factor T − shift·I = LLᵀ, if it is definite. The diagonal is inverted; the last row gets L⁻¹ν."""
    d = theta.shape[1]
    for j in range(d):
        pivot = theta[j, j] - shift
        for k in range(j):
            pivot -= factor[j, k] * factor[j, k]
        if not pivot > 0:
            return False
        inverse = factor[j, j] = 1 / np.sqrt(pivot)
        for i in range(j + 1, d + 1):
            value = theta[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = value * inverse
    return True


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@helper
def _draw(oracle: Array, centre: Array, colour: Array, state: Iterate, limit: int, w: PaperScratch) -> int:
    """Propose y = L⁻ᵀ(L⁻¹ν + z) until a hit, and return its row in `w.y`; or −1 after `limit` calls."""
    tries, d = w.y.shape
    for _ in range(limit // tries):
        for n in range(tries):
            if state.counts[CURSOR] + d > len(state.normals):
                state.counter[0] = fill_normal(state.normals, state.counter[0])
                state.counts[CURSOR] = 0
            z = state.normals[state.counts[CURSOR] :]
            y = w.y[n]
            state.counts[CURSOR] += d
            for i in range(d):
                y[i] = w.factor[d, i] + z[i]
            for i in range(d - 1, -1, -1):
                value = y[i] = y[i] * w.factor[i, i]
                for j in range(i):
                    y[j] -= w.factor[i, j] * value
            for i in range(len(centre)):
                value = 0.0
                for j in range(d):
                    value += colour[i, j] * y[j]
                w.x[n, i] = centre[i] + value
        ask(oracle, w.x, w.hits)
        state.counts[CALLS] += tries
        for n in range(tries):
            state.counter[0] += STEP * np.uint64(oracle[SOFT])
            if w.hits[n] and (not oracle[SOFT] or fraction(word(state.counter[0])) < w.x[n, 0]):
                return n
    return -1


@kernel
def descend(
    oracle: Array, rows: Array, centre: Array, colour: Array, rule: Settings, state: Iterate, w: PaperScratch
) -> None:
    """Take one step for each whitened row, or stop early when the oracle calls run out."""
    d = rows.shape[1]
    theta = state.theta
    counts = state.counts
    for n in range(len(rows)):
        left = rule.max_calls - counts[CALLS]
        if left < len(w.y):
            return
        _cholesky(theta, 0.0, w.factor)
        hit = _draw(oracle, centre, colour, state, min(rule.patience, left), w)
        if hit < 0:  # the region has lost its mass: go back, and a little towards the start
            counts[STALLS] += 1
            for i in range(d + 1):
                for j in range(d):
                    theta[i, j] = state.safe[i, j] = 0.9 * state.safe[i, j] + (0.1 if i == j else 0.0)
            continue
        _copy(theta, state.safe)
        counts[STEPS] += 1
        x = rows[n]
        y = w.y[hit]
        step = 1 / (rule.curvature * (counts[STEPS] + rule.offset))
        mean_step = step if rule.fit_mean else 0.0
        cov_step = 0.5 * step if rule.fit_cov else 0.0
        length = distance = 0.0
        for i in range(d):
            theta[d, i] -= mean_step * (y[i] - x[i])
            length += theta[d, i] * theta[d, i]
            for j in range(d):
                theta[i, j] -= cov_step * (x[i] * x[j] - y[i] * y[j])
                distance += theta[i, j] * theta[i, j]
            distance += 1 - 2 * theta[i, i]
        # A Cholesky factorisation shows that most iterates need no eigendecomposition.
        if max(length, distance) > rule.radius * rule.radius or not _cholesky(theta, 1 / rule.radius, w.factor):
            project(theta[d], theta[:d], rule.radius, 1 / rule.radius, w.projection)
            counts[PRESSED] += 1
        counts[SUMMED] += 1
        for i in range(d + 1):
            for j in range(d):
                state.total[i, j] += theta[i, j]
