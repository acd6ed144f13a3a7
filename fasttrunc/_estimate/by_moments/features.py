"""The statistics whose covariance is measured in full.

The Hessian is the covariance of (y, ½yyᵀ). In a whitened frame it is the identity, except where
truncation makes y far from normal. In few dimensions every statistic is measured; in more, those
of the directions that the region or the model singles out.

A feature is a function ½ ỹᵀFỹ, and so also a step F. Steps have the inner product ½ tr(FG),
under which the Hessian of a standard normal is the identity.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..._base import linalg as la
from ..._base.lazy import lazy
from ..._base.runtime import product
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..._frame.parameters import Parameters, crossed
from ..family import Family

# The most coordinates whose products are all measured at each step. The cost grows as the sixth power
# of this number, and at 12 it is about that of the step's draws.
CORE = 12
_REDUNDANT = 1e-6  # a combination of unit features with a smaller squared length adds nothing
ROUNDED = 300  # times the precision: how far rounding moves the inner product of two large forms


@cache
def _pairs(count: int, family: Family) -> Array:
    """Index pairs over (1, y₁ … y_count)."""
    left, right = pairs = np.array(np.triu_indices(count + 1))[:, 1:]
    return pairs.compress({Family.BOTH: left >= 0, Family.MEAN: left == 0, Family.COV: left * right > 0}[family], 1)


class Features(Parameters):
    """Every linear and quadratic statistic. Feature a is scale[a] times the product of two of `rows`."""

    complete = True

    def __init__(self, rank: int) -> None:
        super().__init__(rank, 1)
        self.rank = rank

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

    def factored(self) -> tuple[Array, Array, Array, Array]:
        """As steps: uvᵀ + vuᵀ for the columns of two matrices, and then a stack. Last, the basis over them."""
        units = np.eye(self.rank + 1)
        return units[:, self.pairs[0]] * self.scale, units[:, self.pairs[1]], units[None][:0], self.identity

    def products(self, moments: Array) -> Array:
        """The covariance of all the features, if ỹ were normal with mean 0 and these moments (Isserlis, 1918).

        The moments may be a stack.
        """
        entries = moments.reshape(*moments.shape[:-2], (self.rank + 1) ** 2).take(self._pairings, -1)
        ac, bd, ad, bc = entries.swapaxes(0, -3)
        return (ac * bd + ad * bc) * self._scales

    @lazy
    def _pairings(self) -> Array:
        """For features ab and cd, the places of the entries ac and bd, and of ad and bc."""
        left, right = self.pairs
        ends = (left, left), (right, right), (left, right), (right, left)
        return np.array([first[:, None] * (self.rank + 1) + second for first, second in ends])

    @lazy
    def _scales(self) -> Array:
        return self.scale * self.scale[:, None]

    def carried(self, information: Array, frame: Model, other: Model) -> Array:
        """An information along all the features of one frame, as one along those of another."""
        bridge = self.products(frame.bridge_to(other))  # the same products of entries serve
        return bridge @ information @ bridge.T


class ChosenFeatures(Features):
    """All products of a few directions, and some quadratic forms ½ (y − origin)ᵀW(y − origin)."""

    def __init__(self, model: Model, family: Family, core: Array, singles: Array, forms: Sequence[Array] = ()) -> None:
        """Directions are rows. The `singles` give only themselves and their squares. A diagonal W may be a vector."""
        vectors = np.vstack([core, singles])
        count = len(vectors)
        self.rank = model.rank
        self._origin = family.origin(model)
        self._form_steps = np.zeros((len(forms), model.rank + 1, model.rank + 1), storage(model.rank))
        for step, form in zip(self._form_steps, forms, strict=True):
            (la.diagonal(step)[1:] if form.ndim == 1 else step[1:, 1:])[:] = form
            step[0, 1:] = step[1:, 0] = -step[1:, 1:] @ self._origin.astype(step.dtype)
        bodies = self._form_steps[:, 1:, 1:]
        self._forms = [form if form.ndim == 1 else body for form, body in zip(forms, bodies, strict=True)]

        self._directions = np.zeros((model.rank + 1, count + 1))
        self._directions[0] = np.append(1, -vectors @ self._origin)
        self._directions[1:, 1:] = vectors.T
        alone = np.arange(len(core), count) + 1
        own = family.fitted(of_mean=[0 * alone, alone], of_cov=[alone, alone])
        self._left, self._right = np.hstack([_pairs(len(core), family), *own])
        sums = count + 1 + np.arange(len(forms))
        self.pairs = np.array([np.append(self._left, 0 * sums), np.append(self._right, sums)])
        self.scale = np.ones(self.pairs.shape[1])

        gram = self._gram()
        lengths = np.sqrt(gram.diagonal())
        values, basis = la.eigh(gram / lengths / lengths[:, None]) if len(gram) else (lengths, gram)
        kept = values > max(_REDUNDANT, ROUNDED * np.finfo(self._form_steps.dtype).eps)
        self.basis = basis[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
        self.size = self.basis.shape[1]
        self.complete = self.size == family.size(model.rank)

    def rows(self, y: Array) -> Array:
        directions = self._directions.astype(y.dtype)
        centred = y - self._origin.astype(y.dtype) if self._origin.any() else y
        rows = [directions[1:].T @ y.T + directions[:1].T]
        for form in (form.astype(y.dtype, copy=False) for form in self._forms):
            image = centred * form if form.ndim == 1 else product(centred, form)
            rows.append(np.einsum("ij,ij->i", image, centred) / 2)
        return np.vstack(rows, dtype=np.float64)

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        """The directions over ỹ, as columns; which two of them each product has; and the forms, as steps."""
        return self._directions, self._left, self._right, self._form_steps

    def in_basis(self, cov: Array) -> Array:
        return self.basis.T @ cov @ self.basis

    def of_steps(self, steps: Array) -> Array:
        return self._raw(steps.astype(self._form_steps.dtype, copy=False)) @ self.basis

    def bilinear(self, left: Array, right: Array) -> Array:
        products = crossed(left @ self._directions, right @ self._directions, self._left, self._right)
        return np.hstack([products, bilinear(self._form_steps, left, right).T]) @ self.basis

    def to_step(self, coordinates: Array) -> Array:
        raw = self.basis @ coordinates
        of_products, of_forms = raw[: len(self._left)], raw[len(self._left) :]
        half = np.zeros((self._directions.shape[1],) * 2)
        half[self._left, self._right] = of_products
        real = self._form_steps.dtype
        step = (self._directions @ (half + half.T)).astype(real) @ self._directions.T.astype(real)
        step[0, 0] = 0
        if len(of_forms):
            step += (of_forms.astype(real) @ self._form_steps.reshape(-1, step.size)).reshape(step.shape)
        return step

    def factored(self) -> tuple[Array, Array, Array, Array]:
        return self._directions[:, self._left], self._directions[:, self._right], self._form_steps, self.basis

    def _gram(self) -> Array:
        """The features' own inner products. The corner of a step does not count."""
        left, right = self._left, self._right
        dots = self._directions.T @ self._directions
        corners = self._directions[0, left] * self._directions[0, right]
        gram = np.zeros((len(self.scale),) * 2)
        products = gram[: len(left), : len(left)]
        products += dots[left][:, left] * dots[right][:, right] - 2 * np.outer(corners, corners)
        products += dots[left][:, right] * dots[right][:, left]
        gram[len(left) :] = self._raw(self._form_steps)
        gram[:, len(left) :] = gram[len(left) :].T
        return gram

    def _raw(self, steps: Array) -> Array:
        directions = self._directions.astype(steps.dtype)
        entries = (self.rank + 1) ** 2
        products = (directions.T @ (steps @ directions))[..., self._left, self._right]
        forms = steps.reshape(*steps.shape[:-2], entries) @ self._form_steps.reshape(-1, entries).T / 2
        return np.concatenate([products, forms], axis=-1, dtype=np.float64)


def bilinear(steps: Array, left: Array, right: Array) -> Array:
    """pᵀΘq, for each pair of rows p and q, and a step Θ or a stack of them."""
    images = left.astype(steps.dtype) @ steps
    return np.einsum("...ij,ij->...i", images, right.astype(steps.dtype)).astype(np.float64, copy=False)


every_feature = cache(Features)
