"""The free entries of a step, as a vector."""

from functools import lru_cache

import numpy as np

from .._base.types import Array


class Parameters:
    """A step [β, Θ], of shape (k, p + k) with Θ symmetric, adds ηᵀβx + ½ηᵀΘη to a row's log density.

    Parameter a stands at row `left[a]` and column `right[a]`, and at the mirror of that in Θ. They are scaled so that
    the information of an untruncated row is the identity.
    As a symmetric matrix over (x, η), the step has it at `pairs[:, a]`, and zeros in its first p × p entries.
    """

    def __init__(self, k: int, p: int) -> None:
        self.k = k
        self.p = p
        i, j = np.triu_indices(k)
        self.left = np.append(np.repeat(np.arange(k), p), i)
        self.right = np.append(np.tile(np.arange(p), k), p + j)
        self.size = len(self.left)
        self.linear = self.right < p
        self.pairs = np.sort([p + self.left, self.right], 0)
        self._flat = self.pairs[0] * (p + k) + self.pairs[1]
        self._own = self.left * (p + k) + self.right
        self._mirror = np.where(self.linear, self._own, (self.right - p) * (p + k) + p + self.left)
        self.scale = np.where(self.right - p == self.left, np.sqrt(0.5), 1.0)  # of the product that is its statistic
        self._half = np.where(self.linear, 0.5, self.scale)

    @property
    def places(self) -> Array:
        """For each entry of a step, its parameter."""
        places = np.empty(self.k * (self.p + self.k), np.int64)
        places[self._own] = places[self._mirror] = np.arange(self.size)
        return places.reshape(self.k, -1)

    def step(self, vector: Array) -> Array:
        """The step that has these parameters; or one for each row of them."""
        flat = np.zeros((*vector.shape[:-1], self.k * (self.p + self.k)))
        flat[..., self._own] = vector * self._half
        flat[..., self._mirror] += vector * self._half
        return flat.reshape(*vector.shape[:-1], self.k, self.p + self.k)

    def to_step(self, vector: Array) -> Array:
        """Likewise, as a symmetric matrix."""
        order = self.p + self.k
        half = np.zeros((*vector.shape[:-1], order, order))
        half[..., self.pairs[0], self.pairs[1]] = vector * self.scale
        return half + half.swapaxes(-1, -2)

    def of_steps(self, steps: Array) -> Array:
        """The inverse of `to_step`."""
        return steps.reshape(*steps.shape[:-2], -1).take(self._flat, -1) * self.scale

    def gradient(self, entries: Array) -> Array:
        """Carry derivatives from the entries of a step, along the first two axes, to the parameters."""
        flat = entries.reshape(self.k * (self.p + self.k), *entries.shape[2:])
        return ((flat[self._own] + flat[self._mirror]).T * self._half).T

    def bilinear(self, left: Array, right: Array) -> Array:
        """The gradients of the functions Θ → uᵀΘv, for the rows u and v. One of the two must start with p zeros."""
        return crossed(left, right, *self.pairs) * self.scale

    def hessian(self, entries: Array) -> Array:
        """Likewise for second derivatives, of shape (k, p + k, k, p + k)."""
        return self.gradient(self.gradient(entries).transpose(1, 2, 0))

    def between(self, left: Array, right: Array) -> Array:
        """The Hessian of ½ tr(stepᵀ·left·step·right), for symmetric matrices of orders k and p + k."""
        total = np.zeros((self.size, self.size))
        places = [np.divmod(each, self.p + self.k) for each in (self._own, self._mirror)]
        for rows, columns in places:
            some_left, some_right = left[rows] * self._half[:, None], right[columns]
            for other_rows, other_columns in places:
                total += some_left.take(other_rows, 1) * some_right.take(other_columns, 1)
        return total * self._half

    def under_normal(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The expectation and the covariance of the statistics, for p = 1 and η ~ N(mean, cov)."""
        both = np.append(1, mean)
        half = np.pad(cov, (1, 0)) / 2
        second = both * both[:, None] + half
        return self.of_steps(second + half), self.between(cov, second)

    def in_body(self, left: Array, right: Array) -> Array:
        """The Hessian Σ tr(ΘᵀLΘR) of two stacks of matrices, of shape (k, k, n)."""
        k = self.k
        entries = np.zeros((self.k, self.p + self.k) * 2)
        products = left.reshape(k * k, -1) @ right.reshape(k * k, -1).T
        entries[:, self.p :, :, self.p :] = products.reshape((k,) * 4).transpose(0, 2, 1, 3)
        return self.hessian(entries)

    def on_vectors(self, matrices: Array, vectors: Array) -> Array:
        """The Hessian Σ (step·v)ᵀM(step·v), by whichever product has the smaller factors."""
        k = self.k
        q, n = vectors.shape
        flat = np.broadcast_to(matrices.reshape(k * k, -1), (k * k, n))
        if k * k < q:
            products = (flat[:, None] * vectors).reshape(-1, n) @ vectors.T
        else:
            products = flat @ (vectors[:, None] * vectors).reshape(-1, n).T
        return self.hessian(products.reshape(k, k, q, q).transpose(0, 2, 1, 3))


def crossed(left: Array, right: Array, first: Array, second: Array) -> Array:
    """Some entries of uvᵀ + vuᵀ, for each pair of rows u and v."""
    return left[:, first] * right[:, second] + left[:, second] * right[:, first]


parameters = lru_cache(maxsize=16)(Parameters)
