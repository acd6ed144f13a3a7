"""A normal between concentric ellipsoids, as a mixture over the nodes of a contour integral."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model


class NodeMixture(NamedTuple):
    """(1, y) = to_y·(1, z), where z given node n has independent coordinates with these means and variances."""

    weights: Array
    means: Array
    variances: Array
    to_y: Array
    log_mass: float
    scales: Array  # Q = Σ scales·(z − centre)², before z was centred
    centre: Array
    interval: tuple[float, float]  # the first in which Q lies
    saddle: tuple[float, float]  # the first real node, and its level

    @property
    def cov(self) -> Array:
        """That of z, whose mean is zero."""
        return _real_product(self.means.T * self.weights, self.means) + np.diag((self.weights @ self.variances).real)

    def moments(self, model: Model) -> tuple[Array, Array]:
        """The mean and covariance, in the oracle's coordinates."""
        image = model.colour @ self.to_y[1:, 1:]
        return model.to_x(self.to_y[1:, 0]), image @ self.cov @ image.T

    def covariance_times(self, slope: Array, body: Array, pairs: Array) -> tuple[Array, Array]:
        """The covariances of z and of zzᵀ with slope·z + ½ zᵀ·body·z. `pairs` is the mean of VᵢVⱼ over the nodes.

        A diagonal `body` is a vector, and so are `pairs` and the second covariance then.
        """
        weights, means, variances = self.weights, self.means, self.variances
        whole = body.ndim == 2
        images = means.real @ body + 1j * (means.imag @ body) if whole else means * body
        levels = (means * (slope + images / 2)).sum(1) + variances @ (body.diagonal() if whole else body) / 2
        levels = weights * (levels - (levels @ weights).real)
        moved = weights[:, None] * variances * (slope + images)
        linear = (moved.sum(0) + levels @ means).real
        moved += levels[:, None] * means / 2
        if not whole:
            return linear, pairs * body + (2 * (moved * means).sum(0) + levels @ variances).real
        square = _real_product(np.vstack([moved, means]).T, np.vstack([means, moved]))
        square += pairs * body
        la.diagonal(square)[:] += (levels @ variances).real
        return linear, square

    def covariance_of(self, steps: Sequence[Array]) -> Array:
        """That of the statistics f = ½ z̃ᵀFz̃.

        Given a node with mean m and variances V, and with g = F·m̃, each has the mean ½ m̃ᵀg + ½ tr(FV), and two have
        the covariance gᵀVg′ + ½ tr(FVF′V).
        """
        weights, to_y = self.weights, self.to_y
        means = np.column_stack([np.ones(len(weights)), self.means])
        variances = np.column_stack([np.zeros(len(weights)), self.variances])
        forms = np.empty((len(steps), *to_y.shape))
        for form, step in zip(forms, steps, strict=True):
            form[:] = to_y.T @ step @ to_y
        slopes = means.real @ forms + 1j * (means.imag @ forms)
        levels = (np.einsum("ani,ni->an", slopes, means) + np.einsum("aii->ai", forms) @ variances.T) / 2
        levels -= (levels @ weights).real[:, None]
        slopes, forms = slopes.reshape(len(steps), -1), forms.reshape(len(steps), -1)
        cov = ((levels * weights) @ levels.T + (slopes * (weights[:, None] * variances).ravel()) @ slopes.T).real
        both = ((variances.T * weights) @ variances).real.ravel() / 2
        return cov + np.array([forms @ (form * both) for form in forms])


def _real_product(left: Array, right: Array) -> Array:
    """The real part of a product, for half the work of the whole."""
    return np.hstack([left.real, -left.imag]) @ np.vstack([right.real, right.imag])
