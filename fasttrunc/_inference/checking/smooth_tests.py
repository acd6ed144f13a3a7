"""Smooth tests of shape (Neyman, 1937), which allow for the fitted parameters as his C(α) tests do.

A direction's standardised residual u is squashed to w = u/√(c + u²), and its features are w and w². They are
bounded, so their means are nearly normal in small samples. What the fit has matched is regressed out of them.
Arrays have the directions first, then the draws and the rows.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base import linalg as la
from ..._base.types import Array

_KNEE = 2.0  # c. With a larger one, 200 rows no longer give p-values that hold among a hundred columns
_FEATURES = 2  # a third feature would spoil those p-values too
_SPREAD = 4000  # degrees of freedom for the covariances, at least
_SPREAD_EACH = 30  # and for each shared term
_VALUES = 1 << 18  # that are worked on at a time
RIDGE = 1e-4  # far above float32's rounding, for terms that others repeat, or that the replicates used do not vary
_LEVEL = 0.05  # at which `_effective_count` matches the tests to independent ones
_NULL_DRAWS = 2000  # which put 100 beyond that level
_MOST_JOINT = 256  # directions: more are counted as independent


class Residuals(NamedTuple):
    """`values` are over their standard deviation before truncation, and `scores` over its square, to some scale."""

    values: Array  # (directions, draws, rows)
    scores: Array


class _Statistics:
    """A direction's own are its terms of the likelihood, then its features. The `shared` ones' terms serve all."""

    def __init__(self, drawn: Residuals, x: Array, shared: list[int]) -> None:
        self._centre = drawn.values.mean((1, 2), keepdims=True)
        self._sd = drawn.values.std((1, 2), keepdims=True)
        self._origin = drawn.scores.mean((1, 2), keepdims=True)
        self._x = x
        self._shared = shared
        self._left, self._right = (np.array(shared)[index] for index in np.triu_indices(len(shared)))

    def means(self, both: Residuals) -> tuple[Array, Array]:
        """Of the own statistics, and of the shared ones."""
        count, draws, rows = both.values.shape
        p = len(self._x)
        products = 0.0
        own = np.zeros((count, p + 1 + _FEATURES))
        size = max(_VALUES // count, 1)
        across = min(rows, size)
        down = max(size // rows, 1)
        for a, b in product(range(0, draws, down), range(0, rows, across)):
            s, terms, others = self._factors(both, slice(a, a + down), slice(b, b + across))
            own += np.column_stack([s.sum(1) @ terms.T, *(part.sum((1, 2)) for part in others)])
            products += (s[self._left] * s[self._right]).sum((1, 2)).astype(np.float64)
        return own / (draws * rows), np.append(own[self._shared, :p], products) / (draws * rows)

    def deviations(self, drawn: Residuals, size: int) -> tuple[Array, Array]:
        """Of about so many replicates, from the mean of their row; scaled so that their products are covariances."""
        s, terms, others = self._factors(drawn, *thinned(drawn.values.shape[2], size))
        own = np.concatenate([s[:, None] * terms[:, None], np.stack(others, 1)], axis=1)
        common = np.concatenate(
            [own[self._shared, : len(terms)].reshape(-1, *s.shape[1:]), s[self._left] * s[self._right]]
        )
        scale = np.float32(((s.shape[1] - 1) * s.shape[2]) ** -0.5)
        own, common = (scale * (x - x.mean(-2, keepdims=True)).reshape(*x.shape[:-2], -1) for x in (own, common))
        return own, common

    def _factors(self, both: Residuals, draws: slice, rows: slice) -> tuple[Array, Array, list[Array]]:
        u = (both.values[:, draws, rows] - self._centre) / self._sd
        s = (both.scores[:, draws, rows] - self._origin) / self._sd
        w = u / np.sqrt(_KNEE + u * u)
        return s, np.broadcast_to(self._x, (len(self._x), both.values.shape[2]))[:, rows], [s * s, w, w * w]


def shapes(
    seen: Residuals, drawn: Residuals, x: Array, shared: list[int], rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return each direction's p-value; its excess of skewness and of tails; and how many tests all these are worth.

    `x` has the terms of the rows of `drawn`.
    """
    statistics = _Statistics(drawn, x, shared)
    p = len(x) + 1
    difference, shared_difference = (
        a - b for a, b in zip(statistics.means(seen), statistics.means(drawn), strict=True)
    )
    own, common = statistics.deviations(
        drawn, max(_SPREAD, _SPREAD_EACH * len(shared_difference)) * (1 + (x.shape[1] > 1))
    )
    own, difference = _regressed(own, difference[..., None], common, shared_difference[:, None])
    features, difference = _regressed(own[:, p:], difference[:, p:], own[:, :p], difference[:, :p])
    white = np.linalg.inv(np.linalg.cholesky(_products(features, features) + RIDGE**2 * np.eye(_FEATURES)))
    z = (white @ difference)[..., 0] / np.sqrt(1 / seen.values[0].size + 1 / drawn.values[0].size)
    worth = _effective_count(white.astype(np.float32) @ features, rng) if 1 < len(z) <= _MOST_JOINT else len(z)
    return special.chdtrc(_FEATURES, (z * z).sum(1)), -z, worth  # squashing turns both signs


def thinned(n: int, size: int) -> tuple[slice, slice]:
    """The draws, and which of n rows, that make about `size` replicates, with at least two of each row."""
    return slice(max(size // n, 2)), slice(None, None, max(2 * n // size, 1))


def _products(left: Array, right: Array) -> Array:
    return (left @ np.swapaxes(right, -1, -2)).astype(np.float64)


def _regressed(deviations: Array, difference: Array, others: Array, their_difference: Array) -> tuple[Array, Array]:
    """Take from some statistics what some others explain."""
    gram = _products(others, others) + RIDGE * np.eye(others.shape[-2])
    slopes = _products(deviations, others) @ np.linalg.inv(gram)
    return deviations - slopes.astype(np.float32) @ others, difference - slopes @ their_difference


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
