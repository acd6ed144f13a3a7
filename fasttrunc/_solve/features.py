"""The statistics whose covariance is measured in full.

The Hessian is the covariance of (y, ½yyᵀ). In a whitened frame it is the identity, except where
truncation makes y far from normal. In few dimensions every statistic is measured; in more, those
of the directions that the region or the model singles out.

A feature is a function ½ ỹᵀFỹ, and so also a step F. Steps have the inner product ½ tr(FG),
under which the Hessian of a standard normal is the identity.
"""

from functools import cache

import numpy as np

from .._base import linalg as la
from .._base.lazy import lazy
from .._base.types import Array
from .._frame.model import Model
from .family import Family

# The most coordinates whose products are all measured at each step. The cost grows as the sixth power
# of this number, and at 12 it is about that of the step's draws.
CORE = 12
_REDUNDANT = 1e-6  # a combination of unit features with a smaller squared length adds nothing
# Noise of variance v spreads the eigenvalues of T by 2√(r·v) (Wigner), so one that is out by 3√(r·v) is real.
_SPECTRUM_EDGE = 3
_SLIGHT = 0.06  # a smaller change of ν or t leaves the curvature within a few percent of 1


@cache
def _pairs(count: int, family: Family) -> Array:
    """Index pairs over (1, y₁ … y_count)."""
    left, right = pairs = np.array(np.triu_indices(count + 1))[:, 1:]
    return pairs.compress({Family.BOTH: left >= 0, Family.MEAN: left == 0, Family.COV: left * right > 0}[family], 1)


class Features:
    """Every linear and quadratic statistic. Feature a is scale[a] times the product of two of `rows`."""

    complete = True
    # For each feature that was read off the model: its part outside the span of the others, as coordinates over its
    # squared length; its block of a step; and how many parameters that holds. See `newton.echo`.
    echoes: tuple[tuple[Array, tuple[slice, slice], float], ...] = ()

    def __init__(self, rank: int) -> None:
        self.rank, self.pairs = rank, _pairs(rank, Family.BOTH)
        self.scale = np.where(self.pairs[0] == self.pairs[1], np.sqrt(0.5), 1.0)
        self.size = len(self.scale)
        self._flat = self.pairs[0] * (rank + 1) + self.pairs[1]

    def rows(self, y: Array) -> Array:
        """The factors of the features, with one column for each draw."""
        rows = np.ones((self.rank + 1, len(y)))
        rows[1:] = y.T
        return rows

    @lazy
    def identity(self) -> Array:
        """The coordinates of each member of the basis."""
        return np.eye(self.size)

    def in_basis(self, cov: Array) -> Array:
        """Carry a covariance from the features to an orthonormal basis of their span, which these already are."""
        return cov

    def of_steps(self, steps: Array) -> Array:
        """The coordinates in that basis of a step, or of a stack of them."""
        return steps.reshape(*steps.shape[:-2], -1).take(self._flat, -1) * self.scale

    def to_step(self, coordinates: Array) -> Array:
        """The inverse of `of_steps`, within the features' span."""
        half = np.zeros((self.rank + 1,) * 2)
        half.ravel()[self._flat] = coordinates * self.scale
        return half + half.T


class ChosenFeatures(Features):
    """All products of a few directions, and some weighted sums of squares ½ Σ wⱼ (yⱼ − originⱼ)²."""

    def __init__(self, model: Model, family: Family, core: Array, singles: Array, diagonals: Array) -> None:
        """Directions are rows. The `singles` give only themselves and their squares."""
        vectors = np.vstack([core, singles])
        self.rank, count = model.rank, len(vectors)
        self._origin, self._diagonals = family.origin(model), diagonals
        self._directions = np.zeros((model.rank + 1, count + 1))
        self._directions[0], self._directions[1:, 1:] = np.append(1, -vectors @ self._origin), vectors.T
        alone = np.arange(len(core), count) + 1
        own = [[0 * alone, alone]] * (family is not Family.COV) + [[alone, alone]] * (family is not Family.MEAN)
        self._left, self._right = left, right = np.hstack([_pairs(len(core), family), *own])
        sums = count + 1 + np.arange(len(diagonals))
        self.pairs = np.array([np.append(left, 0 * sums), np.append(right, sums)])
        self.scale = np.ones(self.pairs.shape[1])

        # The features' own inner products; the corner of a step does not count.
        dots, corners = self._directions.T @ self._directions, self._directions[0, left] * self._directions[0, right]
        gram = np.zeros((len(self.scale),) * 2)
        gram[: len(left), : len(left)] = dots[left][:, left] * dots[right][:, right] - 2 * np.outer(corners, corners)
        gram[: len(left), : len(left)] += dots[left][:, right] * dots[right][:, left]
        for i, weights in enumerate(diagonals, len(left)):
            gram[i] = gram[:, i] = self._raw(self.sum_of_squares(weights))
        lengths = np.sqrt(gram.diagonal())
        values, basis = la.eigh(gram / lengths / lengths[:, None]) if len(gram) else (lengths, gram)
        kept = values > _REDUNDANT
        self.basis = basis[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
        self.size, self._independent = self.basis.shape[1], (basis[:, ~kept] ** 2).sum(1) < _REDUNDANT
        self.complete = self.size == family.size(model.rank)

    def mark_echo(self, feature: int, size: float, block: tuple[slice, slice]) -> None:
        """Note that `size` times this feature is a block of the model, unless the other features span it anyway."""
        if self._independent[feature]:
            width = self.rank + 1 - block[1].start
            self.echoes += ((self.basis[feature] / size, block, width if block[0] != block[1] else width**2 / 2),)

    def rows(self, y: Array) -> Array:
        directions, centred = self._directions.astype(y.dtype), y - self._origin.astype(y.dtype)
        squares = (self._diagonals / 2).astype(y.dtype) @ (centred * centred).T
        return np.vstack([directions[1:].T @ y.T + directions[:1].T, squares], dtype=np.float64)

    def in_basis(self, cov: Array) -> Array:
        return self.basis.T @ cov @ self.basis

    def of_steps(self, steps: Array) -> Array:
        return self._raw(steps) @ self.basis

    def to_step(self, coordinates: Array) -> Array:
        raw, count = self.basis @ coordinates, len(self._left)
        half = np.zeros((self._directions.shape[1],) * 2)
        half[self._left, self._right] = raw[:count]
        step = self._directions @ (half + half.T) @ self._directions.T
        step[0, 0] = 0
        return self.sum_of_squares(raw[count:] @ self._diagonals, step)

    def sum_of_squares(self, weights: Array, onto: Array | None = None) -> Array:
        """That feature as a step, added `onto` another."""
        step = np.zeros((self.rank + 1,) * 2) if onto is None else onto
        la.diagonal(step)[1:] += weights
        step[0, 1:] -= weights * self._origin
        step[1:, 0] = step[0, 1:]
        return step

    def _raw(self, steps: Array) -> Array:
        directions = self._directions.astype(steps.dtype)
        products = (directions.T @ (steps @ directions))[..., self._left, self._right]
        squares = np.diagonal(steps, 0, -2, -1)[..., 1:] / 2 - steps[..., 0, 1:] * self._origin
        return np.concatenate([products, squares @ self._diagonals.T], axis=-1)


_every = cache(Features)


def choose_features(
    model: Model, family: Family, noise: float, span: Array, singles: Array, core: int, axes: int
) -> Features:
    """Pick the features for a model whose parameters each have error variance `noise`.

    `span` and `singles` are directions that the region is known to cut. Beyond those and up to `axes` of the model's
    own, a curved cut is flattest along the way that the model has come: its shift ν, and its stretch 1 − t.
    """
    r = model.rank
    if r <= core:
        return _every(r) if family is Family.BOTH else ChosenFeatures(model, family, np.eye(r), singles, singles)
    edge = max(_SLIGHT, _SPECTRUM_EDGE * np.sqrt(r * noise))
    apart = np.maximum(np.abs(model.t - np.median(model.t)), np.abs(model.nu)) > edge
    count = int(apart[: max(min(core // 2 - len(span), axes), 0)].sum())
    rest = np.arange(r) >= count
    shift, stretch = model.nu * rest, (model.t[rest].mean() - model.t) * rest
    shifted, stretched = (float(part @ part) > _REDUNDANT for part in (shift, stretch))
    directions = np.vstack([span, np.eye(count, r), *[shift / (np.linalg.norm(shift) or 1)] * shifted])
    diagonals = [] if family is Family.MEAN else [rest * 1.0, *[stretch] * stretched]
    features = ChosenFeatures(model, family, directions, singles, np.reshape(diagonals, (-1, r)))
    others = slice(count + 1, None)
    if shifted and family is not Family.COV:  # its linear feature comes after those of the other directions
        features.mark_echo(len(directions) - 1, float(np.linalg.norm(shift)), (slice(1), others))
    if stretched and family is not Family.MEAN:
        features.mark_echo(-1, 1.0, (others, others))
    return features
