"""The statistics along which curvature is measured.

The Hessian is the covariance of (y, ½yyᵀ). In a whitened frame it is the identity, except
where truncation makes y far from normal. Up to a dozen dimensions every statistic is measured.
Beyond that, only those of the directions that the model shows to be affected.

A feature is a function ½ ỹᵀFỹ, and so also a step F. Steps have the inner product ½ tr(FG),
under which the Hessian of a standard normal is the identity.
"""

from functools import cache
from typing import Any

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model
from .._sources.batch import Batch, effective_size
from .family import Family

_CORE = 32  # the most coordinates whose products are all measured
_STRONG = 0.035  # the divergence of a coordinate whose precision has changed by half
_AXES = 400  # the most data axes that are measured


@cache
def _pairs(count: int, family: Family) -> tuple[Array, Array]:
    """Index pairs over (1, y₁ … y_count)."""
    left, right = (index[1:] for index in np.triu_indices(count + 1))
    keep = {Family.BOTH: left >= 0, Family.MEAN: left == 0, Family.COV: left > 0}[family]
    return left[keep], right[keep]


class Features:
    """Every linear and quadratic statistic, in an orthonormal basis."""

    complete = True
    echo = 0.0  # the share of the model's own error that the features contain, being built from it
    lead = 0  # the rows of a step, over (1, y), that steer the leading coordinates

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._left, self._right = _pairs(rank, Family.BOTH)
        self._scale = np.where(self._left == self._right, np.sqrt(0.5), 1.0)
        self.size = len(self._left)

    def of_draws(self, y: Array, real: Any) -> Array:
        """Shape (size, m): each feature at each row."""
        rows = np.ones((self._rank + 1, len(y)), real)
        rows[1:] = y.T
        return self._products(rows)

    def _products(self, rows: Array) -> Array:
        values = rows.take(self._left, 0)
        values *= rows.take(self._right, 0)
        values *= self._scale.astype(rows.dtype)[:, None]
        return values

    def of_steps(self, steps: Array) -> Array:
        """Inner products of each feature with a step, or a stack of them."""
        return steps[..., self._left, self._right] * self._scale

    def to_step(self, coefficients: Array) -> Array:
        """The combination of features, as a step."""
        half = np.zeros((self._rank + 1,) * 2)
        half[self._left, self._right] = coefficients * self._scale
        return half + half.T

    def strips(self, coefficients: Array) -> Array:
        """`to_step(row)[:lead, lead:]` for each row, without the cost of whole steps."""
        raise NotImplementedError


class ChosenFeatures(Features):
    """Products of a few directions, and weighted sums of squares, made orthonormal."""

    def __init__(
        self, model: Model, family: Family, core: Array, singles: Array, diagonals: Array, lead: int = 0
    ) -> None:
        """All products of `core` columns are taken; `singles` give only themselves and their squares."""
        self._origin, self._diagonals = family.origin(model), diagonals
        vectors = np.hstack([core, singles])
        self._directions = np.zeros((model.rank + 1, vectors.shape[1] + 1))
        self._directions[0], self._directions[1:, 1:] = np.append(1, -self._origin @ vectors), vectors
        self._rank = vectors.shape[1]

        left, right = _pairs(core.shape[1], family)
        alone = np.arange(core.shape[1], self._rank) + 1
        if family is not Family.COV:
            left, right = np.append(left, 0 * alone), np.append(right, alone)
        if family is not Family.MEAN:
            left, right = np.append(left, alone), np.append(right, alone)
        self._left, self._right, self._scale = left, right, np.ones(len(left))

        # The products' own Gram matrix; the corner of a step does not count.
        dots, corners = self._directions.T @ self._directions, self._directions[0, left] * self._directions[0, right]
        gram = np.zeros((len(left) + len(diagonals),) * 2)
        products = gram[: len(left), : len(left)]
        products += dots[np.ix_(left, left)] * dots[np.ix_(right, right)] - 2 * np.outer(corners, corners)
        products += dots[np.ix_(left, right)] * dots[np.ix_(right, left)]
        for i, weights in enumerate(diagonals, len(left)):
            gram[i] = gram[:, i] = self._raw(self._add_diagonal(np.zeros((model.rank + 1,) * 2), weights))
        lengths = np.sqrt(gram.diagonal())
        values, vectors = la.eigh(gram / lengths / lengths[:, None]) if len(gram) else (lengths, gram)
        self._basis = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6]) / lengths[:, None]
        self.size = self._basis.shape[1]
        self.complete = self.size == family.size(model.rank)
        self.lead = 0 if self.complete or family is Family.MEAN else lead + 1

    def of_draws(self, y: Array, real: Any) -> Array:
        y = y.astype(real, copy=False)
        directions, centred = self._directions.astype(real), y - self._origin.astype(real)
        products = self._products(directions[1:].T @ y.T + directions[:1].T)
        squares = (self._diagonals / 2).astype(real) @ (centred * centred).T
        return self._basis.T.astype(real) @ np.vstack([products, squares])

    def of_steps(self, steps: Array) -> Array:
        return self._raw(steps) @ self._basis

    def to_step(self, coefficients: Array) -> Array:
        raw, count = self._basis @ coefficients, len(self._left)
        step = self._directions @ super().to_step(raw[:count]) @ self._directions.T
        step[0, 0] = 0
        return self._add_diagonal(step, raw[count:] @ self._diagonals)

    def strips(self, coefficients: Array) -> Array:
        raw, count, lead = coefficients @ self._basis.T, len(self._left), self.lead
        near, far = self._directions[:lead], self._directions[lead:].T
        weighted = raw[:, None, :count]
        strips = (weighted * near[:, self._left]) @ far[self._right]
        strips += (weighted * near[:, self._right]) @ far[self._left]
        strips[:, 0] -= (raw[:, count:] @ self._diagonals * self._origin)[:, lead - 1 :]
        return strips

    def _raw(self, steps: Array) -> Array:
        directions = self._directions.astype(steps.dtype)
        products = (directions.T @ (steps @ directions))[..., self._left, self._right]
        squares = np.diagonal(steps, 0, -2, -1)[..., 1:] / 2 - steps[..., 0, 1:] * self._origin
        return np.concatenate([products, squares @ self._diagonals.T], axis=-1)

    def _add_diagonal(self, step: Array, weights: Array) -> Array:
        """Add the feature ½ Σ weightⱼ (yⱼ − originⱼ)²."""
        la.diagonal(step)[1:] += weights
        step[0, 1:] -= weights * self._origin
        step[1:, 0] = step[0, 1:]
        return step


_every = cache(Features)


def choose_features(
    model: Model, family: Family, noise: float, earlier: tuple[Model, Batch] | None, complete_up_to: int = 12
) -> Features:
    """Pick the features for a model whose parameters each have error variance `noise`, helped by an earlier batch.

    Directions that only noise has singled out are left out: they would carry it into the others.
    """
    r = model.rank
    if r <= complete_up_to or (r <= _CORE and earlier is not None and _cut_everywhere(*earlier, noise)):
        nothing = np.empty((r, 0))
        return _every(r) if family is Family.BOTH else ChosenFeatures(model, family, np.eye(r), nothing, nothing.T)

    count = _core_size(model, noise)
    core, rest = np.eye(r, count), np.arange(r) >= count
    shift, stretch = model.nu * rest, (model.t - model.t[rest].mean()) * rest
    if shift @ shift > max(1e-3, 4 * r * noise):
        core = np.column_stack([core, shift / np.linalg.norm(shift)])
    # A curved cut is flattest along the model's own stretch. Noise in the stretch is kept out of it.
    signal = 1 - (1.3 * r * r * noise + 1e-4) / max(stretch @ stretch, 1e-6)
    common = model.t[rest].mean() - 1
    diagonals, echo = [rest * 1.0, stretch], 1.0
    if signal < 0.5:
        echo = max(signal, 0.0) * (abs(common) > 0.02)
        diagonals = [rest + stretch * (echo and echo / common)]
    axes = model.colour[_cut_axes(*earlier, _core_size(earlier[0], noise)) if earlier else []]
    singles = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T
    squared = np.empty((0, r)) if family is Family.MEAN else np.array(diagonals)
    features = ChosenFeatures(model, family, core, singles, squared, lead=min(count, model.leading))
    features.echo = echo * (family is not Family.MEAN)
    return features


def _cut_everywhere(model: Model, batch: Batch, noise: float) -> bool:
    """Whether most coordinates are affected, and by many separate cuts rather than by one, such as a sphere."""
    if 4 * np.count_nonzero(model.divergence > _STRONG + 2 * model.rank * noise) <= 3 * model.rank:
        return False
    # The part of −log(mass) that the change of mean and variance leaves unexplained measures non-normality.
    return batch.log_mass is None or -batch.log_mass - model.divergence.sum() > 0.08 * model.rank


def _core_size(model: Model, noise: float) -> int:
    """How many of the first coordinates differ from the typical one by more than noise."""
    edge = max(0.06, 3 * np.sqrt(model.rank * noise))  # noise alone spreads the eigenvalues by 2√(r·noise)
    apart = (np.maximum(np.abs(model.t - np.median(model.t)), np.abs(model.nu)) > edge)[:_CORE]
    strong = apart & (model.divergence[:_CORE] > _STRONG)
    return int(min(max(apart[:4].sum(), strong.sum()), model.rank - 1))


def _cut_axes(model: Model, batch: Batch, skip: int) -> Array:
    """The data's axes that are far from normal, beyond their first `skip` coordinates: a box cuts along these."""
    size = max(1000, int(4e8 / model.colour.size))
    weights = batch.weights[:size] / batch.weights[:size].sum()
    axes = model.colour[:, skip:] / (np.abs(model.colour).max(1, keepdims=True) + 1e-300)
    values = batch.sample[:size, skip:].astype(np.float32) @ axes.T.astype(np.float32)
    share = weights.astype(np.float32)
    values -= share @ values
    squares = values * values
    variance = (share @ squares).astype(np.float64) + 1e-12
    skew = share @ (squares * values) / variance**1.5
    kurtosis = share @ (squares * squares) / variance**2 - 3
    # Jarque and Bera's statistic, for one draw.
    distance = (skew * skew / 6 + kurtosis * kurtosis / 24) * (variance > 1e-6)
    order = np.argsort(-distance)[:_AXES]
    return order[distance[order] > max(0.001, 20 / min(effective_size(weights), batch.effective))]
