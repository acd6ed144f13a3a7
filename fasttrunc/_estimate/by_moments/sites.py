"""Curvature along many cuts, from two numbers for each.

Each cut is a *site*, as in expectation propagation: a unit direction w with the features u = w·y and
u²/√2. To first order the third and fourth cumulants of y are Σ sⱼ wⱼ⊗³ and Σ kⱼ wⱼ⊗⁴ (Opper, Paquet and
Winther, 2013). So the Hessian is I + F·C·Fᵀ, where C has one block [[0, s/√2], [s/√2, k/2]] for each site.
"""

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, bordered, storage
from ..._integrate.interface import Integral
from ..._kernels.algebra import cumulants
from ..family import Family

_RIDGE = 0.02  # shares a cumulant among nearly parallel sites, and costs a lone site 2% of its own
_ROOT2 = np.sqrt(2)
_FLATTEST = 0.02  # the least curvature that the length of a step along one site is judged by
# Many overlapping sites can add up to no curvature at all. Their term is then scaled by these shares in turn.
_SHARES = (1.0, 0.9, 0.7, 0.4, 0.0)
_LEEWAY = 0.5  # the scaling ends when no direction is flatter than this fraction of the flattest site


class Sites:
    """The term F·C·Fᵀ, with a site for each unit row of `directions`. Coordinates list every u, then every u²/√2."""

    def __init__(self, model: Model, family: Family, directions: Array, batch: Integral) -> None:
        self.directions = directions
        self.count = len(directions)
        self._narrow = directions.astype(storage(model.rank))
        cosines = directions @ directions.T
        seen = np.empty((2, self.count))
        sample = batch.sample
        cumulants(directions.astype(sample.dtype) @ sample.T, batch.weights / batch.weights.sum(), seen)
        self._skew = seen[0] / _ROOT2
        self._flat = np.maximum(1 + seen[1] / 2, seen[0] ** 2 / 2 + _FLATTEST)
        # A direction shows its neighbours' cumulants too, times the cube or the fourth power of their cosine.
        squares = cosines * cosines
        ridge = _RIDGE * np.eye(self.count)
        skew, kurtosis = (
            (1 + _RIDGE) * linalg.cho_solve(linalg.cho_factor(squares * power + ridge), each)
            for power, each in zip((cosines, squares), seen, strict=True)
        )
        real = self._narrow.dtype
        gram = linalg.block_diag(cosines.astype(real), squares.astype(real))  # Γ = FᵀF
        if family is Family.COV:  # less what `family.project` takes away
            mean = family.origin(model)
            misses = np.vstack([directions, _ROOT2 * (directions @ mean)[:, None] * directions])
            gram -= misses @ family.multiplier(misses, mean).T

        rounding = float(np.finfo(real).eps) ** 0.5
        floor = _LEEWAY * np.min((self._flat - self._skew**2) / (1 + self._flat))
        for share in _SHARES:
            self._cross = share * skew / _ROOT2
            self._square = share * kurtosis / 2
            product = self.excess(gram)
            if la.definite(self._times(product, gram, family) + real.type(1 - floor) * gram, rounding):
                break
        la.diagonal(product)[:] += 1
        self._factors = linalg.lu_factor(product.T, overwrite_a=True, check_finite=False)

    def _times(self, product: Array, gram: Array, family: Family) -> Array:
        """ΓCΓ, from `product` = ΓC. Unless the mean is known, Γ has two blocks, and the first of ΓCΓ is 0."""
        if family is Family.COV:
            return product @ gram
        q = self.count
        out = np.zeros_like(gram)
        out[q:, :q] = product[q:, :q] @ gram[:q, :q]
        out[:q, q:] = out[q:, :q].T
        out[q:, q:] = product[q:, q:] @ gram[q:, q:]
        return out

    def inverse_excess(self, coordinates: Array) -> Array:
        """Multiply by D along the last axis, where (I + F·C·Fᵀ)⁻¹ = I + F·D·Fᵀ. By Woodbury, D is −(I + CΓ)⁻¹C."""
        factors, pivots = self._factors
        own = factors, pivots.copy()  # SciPy shifts the pivots in place while it solves, so threads cannot share them
        return -linalg.lu_solve(own, self.excess(coordinates).T.astype(self._narrow.dtype), check_finite=False).T

    def excess(self, coordinates: Array) -> Array:
        """Multiply by C, along the last axis."""
        linear = coordinates[..., : self.count]
        square = coordinates[..., self.count :]
        cross, own = (each.astype(coordinates.dtype, copy=False) for each in (self._cross, self._square))
        return np.concatenate([cross * square, cross * linear + own * square], axis=-1)

    def of_steps(self, steps: Array) -> Array:
        """Inner products of each feature with a step, or a stack of them."""
        directions = self._narrow
        steps = steps.astype(self._narrow.dtype, copy=False)
        squares = np.einsum("...ij,ij->...i", directions @ steps[..., 1:, 1:], directions) / _ROOT2
        return np.concatenate([steps[..., 0, 1:] @ directions.T, squares], axis=-1, dtype=np.float64)

    def bilinear(self, left: Array, right: Array) -> Array:
        """As in `Features`."""
        along = left[:, 1:] @ self.directions.T
        return np.hstack([along * right[:, :1], _ROOT2 * along * (right[:, 1:] @ self.directions.T)])

    def factors(self) -> tuple[Array, Array]:
        """The rows p and q for which `of_steps` is pᵀΘq."""
        lines = np.pad(self.directions, ((0, 0), (1, 0)))
        return np.vstack([lines, lines]), np.vstack([np.eye(1, lines.shape[1]).repeat(self.count, 0), lines / _ROOT2])

    def to_step(self, coefficients: Array) -> Array:
        """The combination of features, as a step."""
        linear, square = np.split(coefficients, 2)
        body = (self._narrow.T * (_ROOT2 * square).astype(self._narrow.dtype)) @ self._narrow
        return bordered(0.0, linear @ self.directions, la.symmetric(body))

    def squared_length(self, scores: Array, steps: Array) -> float:
        """The sum over the sites of xᵀK⁻¹x, for x = score + K·step, where K is the covariance of a site's features."""
        a, b = np.split(scores, 2, -1)
        c, d = np.split(steps, 2, -1)
        linear = a + c + self._skew * d
        square = b + self._skew * c + self._flat * d
        return float(np.sum(linear**2 + (square - self._skew * linear) ** 2 / (self._flat - self._skew**2)))
