"""A normal between concentric ellipsoids, as a mixture over the nodes of a contour integral."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, bordered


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

    def covariance_of_products(self, directions: Array, left: Array, right: Array, steps: Array) -> Array:
        """That of the products u[left]·u[right], for u = directionsᵀỹ, and then of a few steps' statistics.

        A product costs no d³. Given a node, u is normal with a mean μ and moments S. So the mean of u_a·u_b·u_c·u_d is
        S_ab·S_cd + S_ac·S_bd + S_ad·S_bc − 2·μ_a·μ_b·μ_c·μ_d (Isserlis, 1918).
        """
        weights, to_y = self.weights, self.to_y
        along = to_y.T @ directions
        width = along.shape[1]
        means = along[0] + self.means @ along[1:]
        outer = (along[1:, :, None] * along[1:, None]).reshape(len(along) - 1, -1)
        moments = self.variances @ outer + (means[:, :, None] * means[:, None]).reshape(len(means), -1)
        fourth = _real_product(moments.T * weights, moments).reshape((width,) * 4)
        levels = moments[:, left * width + right]
        levels -= (weights @ levels).real
        centres = means[:, left] * means[:, right]
        a, b = left[:, None], right[:, None]
        cov = np.zeros((len(left) + len(steps),) * 2)
        own = cov[: len(left), : len(left)]
        own += fourth[a, left, b, right] + fourth[a, right, b, left]
        own += _real_product(levels.T * weights, levels) - 2 * _real_product(centres.T * weights, centres)

        forms = [to_y.T @ step @ to_y for step in steps]
        pairs = _real_product(self.variances.T * weights, self.variances)
        for i, form in enumerate(forms, len(left)):
            change = bordered(0.0, *self.covariance_times(form[0, 1:], form[1:, 1:], pairs))
            of_forms = [np.vdot(change, other) / 2 for other in forms]
            cov[i] = cov[:, i] = np.append((along.T @ change @ along)[left, right], of_forms)
        return cov


def _real_product(left: Array, right: Array) -> Array:
    """The real part of a product, for half the work of the whole."""
    return np.hstack([left.real, -left.imag]) @ np.vstack([right.real, right.imag])
