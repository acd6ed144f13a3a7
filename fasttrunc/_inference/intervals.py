"""Confidence intervals: Wald's in the estimate itself, and Wald's in the natural parameters, mapped.

The likelihood is far closer to quadratic in (ν, T) than in (μ, Σ). In one column, μ = ν/T and Σ = 1/T are ratios of
linear functions of those, so Fieller's (1954) interval maps the Wald ellipse exactly. In more, each quantity f is
matched to such a ratio, f̂ + N/(1 − D): N is its linear term, and D reproduces its second-order term along the step
that moves f most.
"""

from typing import Literal

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .uncertainty import Uncertainty, correlations

Quantity = Literal["coef", "cov", "corr"]
IntervalKind = Literal["wald", "natural"]

_VALUES = 1 << 21  # that are gathered from the modes at a time
_WORK = 1e9  # multiply-adds on modes; it limits their number in wide fits, where the rest only shade the intervals
_FLAT = 1e-7  # a correlation this near to ±1, or this certain, is that of collinear columns
_STEP = 1e-30  # imaginary, for a derivative


def limits(
    u: Uncertainty, typical: Array, of: Quantity, method: IntervalKind, z: float, entries: tuple[Array, Array]
) -> Array:
    """Rows (lower, upper) for some entries, z standard errors wide. The natural parameters are those of Σ + `typical`.

    Wald's are formed on the log scale for variances, and on Fisher's for correlations.
    """
    i, j = entries
    p = len(u.coef)
    if of == "corr":
        centre = correlations(u.cov)[0][i, j]
        error = u.corr_se[i, j]
    else:
        centre = (u.coef if of == "coef" else u.cov)[i, j]
        error = u.standard_errors[of == "cov"][i, j]
    lean = np.zeros(len(i))
    doubt = np.zeros(len(i))
    moving = np.flatnonzero(error > _FLAT * (of == "corr"))
    if method == "natural" and len(moving):
        rows = i[moving] + p * (of != "coef")
        lean[moving], doubt[moving] = _curvature(u, typical, of == "corr", rows, j[moving] + p, error[moving])
    ends = centre[:, None] + error[:, None] * _fieller(z, lean, doubt)
    if of == "corr":
        own = (np.abs(centre) < 1 - _FLAT) & (method == "wald")
        inner = centre[own, None]
        ends[own] = np.tanh(np.arctanh(inner) + (ends[own] - inner) / (1 - inner * inner))
        return np.clip(ends, -1, 1)
    if of == "cov":
        own = (i == j) & (centre > 0) & (method == "wald")
        ends[own] = centre[own, None] * np.exp(np.clip(ends[own] / centre[own, None] - 1, -200, 200))
        ends[i == j] = np.maximum(ends[i == j], 0)
    return ends


def _fieller(z: float, lean: Array, doubt: Array) -> Array:
    """The nearest c on each side with c² = z²·Var(N + c·D), where N has variance 1; infinite if there is none.

    `lean` is Cov(N, D), and `doubt` the variance of the rest of D.
    """
    sides = np.array([-1.0, 1.0])
    room = 1 - z * z * doubt[:, None]
    below = np.sqrt(np.maximum(room, 0)) - sides * z * lean[:, None]
    return sides * np.divide(z, below, out=np.full(below.shape, np.inf), where=(below > 0) & (room >= 0))


def _curvature(u: Uncertainty, typical: Array, corr: bool, i: Array, j: Array, error: Array) -> tuple[Array, Array]:
    """The `lean` and `doubt` of entries (i, j) of the square matrix M, or of their correlations.

    To second order a step changes M by δ + δ·T·δ, with δ linear in it. A linear function of δ is held as an array
    (2, rows of M), whose inner product with the columns i and j of δ it is.
    """
    p, q = len(u.coef), len(u.base)
    unit = np.sqrt(np.append(np.abs(u.base.diagonal()[:p]), (u.cov + typical).diagonal()))
    unit[~(unit > 0)] = 1
    scales = np.outer(unit, unit)
    cov = np.pad(u.cov, (p, 0))
    white = la.left_inverse(la.root((u.cov + typical) / scales[p:, p:]))
    base = u.base / scales
    precision = np.pad(white.T @ white, (p, 0))
    cov = cov / scales
    weights, modes = _leading(u, unit, int(min(_WORK / (8 * len(i) * q), 8 * _VALUES / q**2)))
    lean, doubt = np.empty((2, len(i)))
    for some in (
        slice(a, a + size) for size in [max(_VALUES // (q * (len(weights) + 4)), 1)] for a in range(0, len(i), size)
    ):
        pair = np.column_stack([i[some], j[some]])
        each = np.arange(len(i[some]))[:, None]
        own = cov[pair[..., None], pair[:, None]]
        slope = _slope(own) if corr else np.broadcast_to(np.eye(2)[::-1] / 2, own.shape)
        linear = _placed(slope, pair, q)
        gathered = modes[pair]
        step = _covariances(linear, pair, base, weights, gathered)
        second = 2 * slope @ (step.reshape(-1, q) @ precision).reshape(step.shape)
        if corr:
            second += _placed(_slope(own + 1j * _STEP * step[each, :, pair]).imag / _STEP, pair, q)
        variance, cross = (linear * step).sum((1, 2)), (second * step).sum((1, 2))
        sound = variance > 0
        variance = np.where(variance > 0, variance, 1.0)
        rest = second - (cross / variance)[:, None, None] * linear
        spread = (rest * _covariances(rest, pair, base, weights, gathered)).sum((1, 2))
        ratio = sound * error[some] / (1 if corr else scales[i[some], j[some]]) / variance
        lean[some] = ratio * cross / variance / 2
        doubt[some] = ratio * ratio * np.maximum(spread, 0) / variance
    return lean, doubt


def _leading(u: Uncertainty, unit: Array, most: int) -> tuple[Array, Array]:
    """The first modes as symmetric matrices, in these units, along the last axis but one."""
    p, d = u.coef.shape
    found = [(np.empty(0), np.empty((0, len(unit), u.coef.shape[1])))]
    for batch in u.batches():
        if sum(len(weights) for weights, _ in found) >= most:
            break
        found.append(batch)
    if u.singles and len(u.singles[0]) <= most:
        v = u.singles[1].T
        found.insert(0, (u.singles[0], np.pad(v, ((0, 0), (p, 0)))[..., None] * v[:, None]))
    weights, halves = (np.concatenate(part)[:most] for part in zip(*found, strict=True))
    modes = np.zeros((p + d, len(weights), p + d))
    modes[p:] = halves.transpose(2, 0, 1)
    modes[:p, :, p:] = halves[:, :p].transpose(1, 0, 2)
    return weights, modes / unit / unit[:, None, None]


def _placed(blocks: Array, pair: Array, q: int) -> Array:
    """The function tr(block·δ[pair, pair]), of shape (entries, 2, q)."""
    function = np.zeros((len(pair), 2, q))
    each = np.arange(len(pair))
    for side in range(2):
        function[each, :, pair[:, side]] += blocks[:, :, side]
    return function


def _covariances(function: Array, pair: Array, base: Array, weights: Array, modes: Array) -> Array:
    """Of each linear function with its own two columns of δ. `modes` has shape (entries, 2, modes, q)."""
    columns = base[pair]
    spread = (function.reshape(-1, len(base)) @ base).reshape(function.shape)
    plain = base[pair[..., None], pair[:, None]] @ spread + (columns @ function.transpose(0, 2, 1)) @ columns
    along = (modes @ function[..., None]).sum(1)[..., 0] * weights
    return plain + (along[:, None, None] @ modes)[:, :, 0]


def _slope(cov: Array) -> Array:
    """The derivative of the correlation in a stack of 2 × 2 covariances."""
    a = cov[:, 0, 0]
    b = cov[:, 1, 1]
    c = cov[:, 0, 1]
    return (np.array([[-c / a, 1 + 0 * c], [1 + 0 * c, -c / b]]) / (2 * np.sqrt(a * b))).transpose(2, 0, 1)
