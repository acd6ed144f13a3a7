"""Smooth tests of shape (Neyman, 1937), which allow for the fitted parameters as his C(α) tests do.

A direction's standardised residual u is squashed to w = u/√(c + u²), and its features are w and w². They are
bounded, so their means are nearly normal in small samples. What the fit has matched is regressed out of them.
Arrays have the directions first, then the draws and the rows.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base import linalg as la
from .._base.types import Array

# c. With a larger one, or a third feature, 200 rows no longer give p-values that hold among a hundred columns.
_KNEE, _FEATURES = 2.0, 2
_SPREAD, _SPREAD_EACH = 4000, 30  # degrees of freedom for the covariances: at least, and for each shared term
_VALUES = 1 << 18  # that are worked on at a time
_RIDGE = 1e-6  # float32's rounding, with room to spare
_NULL_DRAWS, _LEVEL, _MOST_JOINT = 2000, 0.05, 256  # see `_effective_count`
SKEWNESS = 0.1


class Residuals(NamedTuple):
    """`values` are over their standard deviation before truncation, and `scores` over its square, to some scale."""

    values: Array  # (directions, draws, rows)
    scores: Array


class Shapes(NamedTuple):
    """For each direction: the p-value, and the rows' excess of skewness and of tails, in standard errors."""

    pvalues: Array
    skewed: Array
    heavy: Array
    worth: float  # the number of independent tests that all these amount to


def shapes(seen: Residuals, drawn: Residuals, x: Array, shared: list[int], rng: np.random.Generator) -> Shapes:
    """`x` has the terms of the rows of `drawn`. The `shared` directions' products are regressed out of all."""
    count, each, n = drawn.values.shape
    centre, sd = drawn.values.mean((1, 2), keepdims=True), drawn.values.std((1, 2), keepdims=True)
    origin = drawn.scores.mean((1, 2), keepdims=True)

    left, right = (np.array(shared)[index] for index in np.triu_indices(len(shared)))

    def statistics(both: Residuals, draws: slice, rows: slice) -> tuple[Array, Array, list[Array]]:
        """The scores and the terms; and each direction's squared scores and features."""
        u, s = (both.values[:, draws, rows] - centre) / sd, (both.scores[:, draws, rows] - origin) / sd
        w = u / np.sqrt(_KNEE + u * u)
        return s, np.broadcast_to(x, (len(x), both.values.shape[2]))[:, rows], [s * s, w, w * w]

    def means(both: Residuals) -> tuple[Array, Array]:
        """Of each direction's terms of the likelihood, then its features; and of the terms that all share."""
        (_, draws, rows), own, products = both.values.shape, np.zeros((count, len(x) + 1 + _FEATURES)), 0.0
        across, down = min(rows, size := max(_VALUES // count, 1)), max(size // rows, 1)
        for a, b in product(range(0, draws, down), range(0, rows, across)):
            s, terms, others = statistics(both, slice(a, a + down), slice(b, b + across))
            own += np.column_stack([s.sum(1) @ terms.T, *(part.sum((1, 2)) for part in others)])
            products += (s[left] * s[right]).sum((1, 2)).astype(np.float64)
        return own / (draws * rows), np.append(own[shared, : len(x)], products) / (draws * rows)

    gap, shared_gap = (a - b for a, b in zip(means(seen), means(drawn), strict=True))
    size = max(_SPREAD, _SPREAD_EACH * len(shared_gap)) * (1 + (n > 1))
    s, terms, others = statistics(drawn, *thinned(n, size))
    own = np.concatenate([s[:, None] * terms[:, None], np.stack(others, 1)], axis=1)
    common = np.concatenate([own[shared, : len(x)].reshape(-1, *s.shape[1:]), s[left] * s[right]])
    freedom = (own.shape[2] - 1) * own.shape[3]
    own, common = ((part - part.mean(-2, keepdims=True)).reshape(*part.shape[:-2], -1) for part in (own, common))
    slopes = _solved(_products(common, common), _products(common, own.reshape(-1, common.shape[1]))).T.reshape(
        count, own.shape[1], -1
    )
    own, gap = own - slopes.astype(own.dtype) @ common, gap - slopes @ shared_gap

    cov, p = _products(own, own) / freedom, len(x) + 1
    slopes = np.linalg.solve(cov[:, :p, :p] + _RIDGE * np.eye(p), cov[:, :p, p:]).transpose(0, 2, 1)
    gap, cov = gap[:, p:, None] - slopes @ gap[:, :p, None], cov[:, p:, p:] - slopes @ cov[:, :p, p:]
    white = np.linalg.inv(np.linalg.cholesky(cov + _RIDGE**2 * 100 * np.eye(_FEATURES)))
    z = (white @ gap)[..., 0] / np.sqrt(1 / seen.values[0].size + 1 / (each * n))
    features = (
        white.astype(own.dtype) @ (own[:, p:] - slopes.astype(own.dtype) @ own[:, :p])
        if 1 < count <= _MOST_JOINT
        else None
    )
    effective = count if features is None else _effective_count(features, rng)
    return Shapes(special.chdtrc(_FEATURES, (z * z).sum(1)), -z[:, 0], -z[:, 1], effective)


def thinned(n: int, size: int) -> tuple[slice, slice]:
    """The draws, and which of n rows, that make about `size` replicates, with at least two of each row."""
    return slice(max(size // n, 2)), slice(None, None, max(2 * n // size, 1))


def skew_shifts(drawn: Residuals, x: Array, true_share: Array, spread_free: bool) -> Array:
    """How far a fit's mean at the average x moves along each direction, in the units of 1/score.

    A skewness γ multiplies the density by 1 + γ/6·(u³ − 3u), to first order. The fit then moves by the regression of
    that on its own statistics, under the truncated normal. Errors dilute γ by the cube of the `true_share` of the sd.
    """
    u, s = (part.astype(np.float64) for part in drawn)
    target = SKEWNESS / 6 * true_share**3 * u * (u * u - 3)
    columns = np.concatenate([s[:, None] * x[:, None], *[(s * s)[:, None]] * spread_free, target[:, None]], axis=1)
    columns = (columns - columns.mean(2, keepdims=True)).reshape(*columns.shape[:2], -1)
    cov = columns @ columns.transpose(0, 2, 1)
    return np.linalg.solve(cov[:, :-1, :-1], cov[:, :-1, -1:])[:, : len(x), 0] @ x.mean(1)


def _products(left: Array, right: Array) -> Array:
    return (left @ np.swapaxes(right, -1, -2)).astype(np.float64)


def _solved(gram: Array, right: Array) -> Array:
    return np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal() + 1), right)


def _effective_count(features: Array, rng: np.random.Generator) -> float:
    """The number of independent tests whose least p-value has the same 5% point, by normal draws of the features."""
    flat = features.reshape(-1, features.shape[2])
    root = la.root(_products(flat, flat))
    root /= np.linalg.norm(root, axis=1, keepdims=True) + 1e-300
    z = root.astype(np.float32) @ rng.standard_normal((root.shape[1], _NULL_DRAWS), np.float32)
    largest = np.sort((z * z).reshape(len(features), _FEATURES, -1).sum(1).max(0))[::-1]
    ranks = np.arange(int(_LEVEL * _NULL_DRAWS / 2), int(3 * _LEVEL * _NULL_DRAWS))  # about that point, to steady it
    counts = np.log1p(-(ranks + 1) / _NULL_DRAWS) / np.log1p(
        -special.chdtrc(_FEATURES, largest[ranks].astype(np.float64))
    )
    return float(np.clip(counts.mean(), 1, len(features)))
