"""Confidence intervals: Wald's in the estimate itself, and Wald's in the natural parameters, mapped.

The likelihood is far closer to quadratic in (ν, T) than in (μ, Σ). In one column, μ = ν/T and Σ = 1/T are ratios of
linear functions of those, so Fieller's (1954) interval maps the Wald ellipse exactly. In more, each quantity f is
matched to such a ratio, f̂ + N/(1 − D): N is its linear term, and D reproduces its second-order term along the step
that moves f most.

Censoring without truncation is another matter. There the likelihood is nearly quadratic in each outcome's own
(coefficients, 1)/sd, which are Olsen's parameters, and no variance can grow without bound. A fit that has hidden cells
takes D from those with the weight mass^`UNCUT`, and from the natural parameters with the rest.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from .._base import linalg as la
from .._base.types import Array
from .sandwich import Sandwich
from .uncertainty import Uncertainty, correlations

Quantity = Literal["coef", "cov", "corr"]
IntervalKind = Literal["wald", "natural"]

UNCUT = 4  # Olsen's weight is then a half where a sixth of the population is lost, and slight where half is
_VALUES = 1 << 21  # that are gathered from the modes at a time
_WORK = 1e9  # multiply-adds on modes; it limits their number in wide fits, where the rest only shade the intervals
_FLAT = 1e-7  # a correlation this near to ±1, or this certain, is that of collinear columns
_POWER = 1 / 3  # of the precision, in which an untruncated normal's likelihood has no skew
_SIDES = np.array([-1.0, 1.0])
_STEP = 1e-30  # imaginary, for a derivative


class Intervals(NamedTuple):
    """Of one result. The natural parameters are those of Σ + `typical`. `censored` is the weight of Olsen's.

    Robust `errors` stretch an interval as a higher level would: its shape is the likelihood's own.
    """

    u: Uncertainty
    typical: Array
    censored: float
    errors: Uncertainty | Sandwich

    def limits(self, of: Quantity, method: IntervalKind, z: float, entries: tuple[Array, Array]) -> Array:
        """Rows (lower, upper) for some entries, z standard errors wide.

        Wald's are formed on the log scale for variances, and on Fisher's for correlations.
        """
        i, j = entries
        centre, error = self._estimates(of, i, j, self.errors)
        lean, doubt = self._shape(of, i, j, error) if method == "natural" else np.zeros((2, len(i)))
        ends = centre[:, None] + error[:, None] * _fieller(z, lean, doubt)
        wald = z * error[:, None] * _SIDES
        if of == "corr":
            ends = np.clip(ends, -1, 1)
            own = np.abs(centre) < 1 - _FLAT
            inner = centre[own, None]
            fisher = np.tanh(np.arctanh(inner) + wald[own] / (1 - inner * inner))
            weight = 1.0 if method == "wald" else self.censored
            ends[own] = weight * fisher + (1 - weight) * ends[own]
        if of == "cov":
            own = (i == j) & (centre > 0)
            if method == "wald":
                ends[own] = centre[own, None] * np.exp(np.clip(wald[own] / centre[own, None], -200, 200))
            elif self.censored:
                shared = self.typical.diagonal()[j[own], None]
                ends[own] = _by_power(centre[own, None] + shared, wald[own], 1 - self.censored * (1 - _POWER)) - shared
            ends[i == j] = np.maximum(ends[i == j], 0)
        return ends

    def pvalues(self, entries: tuple[Array, Array]) -> Array:
        """That each coefficient is 0: one less the level at which its natural interval reaches 0."""
        centre, error = self._estimates("coef", *entries, self.errors)
        lean, doubt = self._shape("coef", *entries, error)
        wald = centre / np.where(error > 0, error, np.nan)
        z = wald / np.maximum(np.sqrt(np.maximum(1 - wald * lean, 0) ** 2 + wald * wald * doubt), _FLAT)
        return 2 * special.ndtr(-np.abs(z))

    def _estimates(self, of: Quantity, i: Array, j: Array, errors: Uncertainty | Sandwich) -> tuple[Array, Array]:
        u = self.u
        if of == "corr":
            return correlations(u.cov)[0][i, j], errors.corr_se[i, j]
        return (u.coef if of == "coef" else u.cov)[i, j], errors.standard_errors[of == "cov"][i, j]

    def _shape(self, of: Quantity, i: Array, j: Array, error: Array) -> tuple[Array, Array]:
        """The `lean` and `doubt` of `_fieller`, for entries with these errors."""
        own = self._estimates(of, i, j, self.u)[1]
        lean, doubt = self._own_shape(of, i, j, own)
        ratio = error / np.where(own > 0, own, np.inf)
        return lean * ratio, doubt * ratio**2

    def _own_shape(self, of: Quantity, i: Array, j: Array, error: Array) -> tuple[Array, Array]:
        u, weight = self.u, self.censored
        p = len(u.coef)
        lean, doubt = np.zeros((2, len(i)))
        moving = np.flatnonzero(error > (_FLAT if of == "corr" else 0.0))
        i, j, error = i[moving], j[moving], error[moving]
        if len(moving) and (weight < 1 or of == "cov"):
            rows = i if of == "coef" else i + p
            lean[moving], doubt[moving] = _curvature(u, self.typical, of == "corr", rows, j + p, error)
        if of == "cov":
            return lean * (1 - weight * (1 - _POWER) / 2), doubt * (1 - weight) ** 2
        if of == "coef" and weight:  # in Olsen's parameters, D is the relative change of the outcome's sd
            twice = 2 * (u.cov + self.typical).diagonal()[j]
            own = u.coef_with_variance[i, j] / twice / error
            rest = np.maximum((u.standard_errors[1][j, j] / twice) ** 2 - own * own, 0)
            lean[moving] = weight * own + (1 - weight) * lean[moving]
            doubt[moving] = (weight * np.sqrt(rest) + (1 - weight) * np.sqrt(doubt[moving])) ** 2
        return lean, doubt


def _by_power(variances: Array, changes: Array, power: float) -> Array:
    """Take changes of some variances to be linear in variance^−power."""
    left = np.maximum(1 - power * changes / variances, 0)
    with np.errstate(divide="ignore"):
        return variances * left ** (-1 / power)


def _fieller(z: float, lean: Array, doubt: Array) -> Array:
    """The nearest c on each side with c² = z²·Var(N + c·D), where N has variance 1; infinite if there is none.

    `lean` is Cov(N, D), and `doubt` the variance of the rest of D.
    """
    room = 1 - z * z * doubt[:, None]
    below = np.sqrt(np.maximum(room, 0)) - _SIDES * z * lean[:, None]
    return _SIDES * np.divide(z, below, out=np.full(below.shape, np.inf), where=(below > 0) & (room >= 0))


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
