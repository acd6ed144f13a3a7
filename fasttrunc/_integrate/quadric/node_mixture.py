"""A normal between concentric ellipsoids, as a mixture over the nodes of a contour integral."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
        return ((self.means.T * self.weights) @ self.means).real + np.diag((self.weights @ self.variances).real)

    def moments(self, model: Model) -> tuple[Array, Array]:
        """The mean and covariance, in the oracle's coordinates."""
        image = model.colour @ self.to_y[1:, 1:]
        return model.to_x(self.to_y[1:, 0]), image @ self.cov @ image.T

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
