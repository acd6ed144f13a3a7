"""The numbers that users read, as linear functions of a step.

A step Θ moves the mean along a by (0, g)ᵀΘ(1, μ), and the variance along it by (0, g)ᵀΘ(0, g), where g = Σa. A
direction of small precision dominates every g, so an error along it alone moves all the numbers at once.
"""

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..family import Family
from .features import bilinear
from .information import Information

_COLUMNS = 32  # that are read: an error that few columns share shows in other kinds of direction
_AXES = 2  # principal axes whose variances are read
_BLOCK = 8  # vectors in the block iteration that finds those axes


class Readings:
    """The means and variances of some columns, and along the leading principal axes of the correlations."""

    def __init__(self, model: Model, family: Family, information: Information, step: Array) -> None:
        """They are those of the model after `step`, unless that leaves it no covariance."""
        cov = la.definite_inverse((np.diag(model.t) - step[1:, 1:]).astype(storage(model.rank), copy=False))
        nu = model.nu + step[0, 1:]
        if cov is None:
            cov = np.diag(1 / model.t)
            nu = model.nu
        of_columns, of_axes = _gains(model, cov)
        gains = np.pad(la.unit_rows(np.vstack([of_columns, of_axes])), ((0, 0), (1, 0)))
        mean = np.broadcast_to(np.append(1, cov @ nu if family is Family.BOTH else np.zeros(len(nu))), gains.shape)
        # Each reading's other factor, and its variance if the Hessian were the identity.
        means = mean, np.sum(mean**2, 1) + np.sum(gains * mean, 1) ** 2
        variances = gains, np.full(len(gains), 2.0)
        self._right, plain = map(np.concatenate, zip(*family.fitted(means, variances), strict=True))
        self._left = np.resize(gains, self._right.shape)
        self._of_axes = np.arange(len(plain)) % len(gains) >= len(of_columns)
        self.counts = np.bincount(self._of_axes)

        coordinates = information.bilinear(self._left, self._right)
        self._along = coordinates[:, : len(information.values)]
        self._excess = information.excess(coordinates)
        self._errors = np.sqrt(np.maximum(plain + np.sum(coordinates * self._excess, 1), 1e-3 * plain))

    def of(self, plain: Array, scores: Array) -> Array:
        """How far the steps plain + (H⁻¹ − I)·score move each, in its standard errors. `scores` are coordinates."""
        return (bilinear(plain, self._left, self._right) + scores @ self._excess.T) / self._errors

    def of_features(self, coordinates: Array) -> Array:
        """Likewise, for steps along the features."""
        return coordinates @ self._along.T / self._errors

    def mean_squares(self, moved: Array) -> Array:
        """For the columns and for the axes, summed over any stack."""
        return np.bincount(self._of_axes, (moved**2).reshape(-1, moved.shape[-1]).sum(0)) / self.counts


def _gains(model: Model, cov: Array) -> tuple[Array, Array]:
    """The rows Σa, for an even choice of the columns and for the axes. The columns' order does not matter."""
    columns = la.unit_rows(model.colour).astype(storage(model.rank))
    gains = columns @ cov.astype(columns.dtype, copy=False)
    sd = np.sqrt(np.einsum("ij,ij->i", gains, columns))
    axes = la.extreme_eigenpairs(gains @ columns.T / sd / sd[:, None], _BLOCK)[1][:_AXES]
    axes *= np.where(np.sum(axes**3, 1, keepdims=True) < 0, -1, 1)
    ranks = np.linspace(0, len(sd) - 1, min(len(sd), _COLUMNS)).round().astype(np.int64)
    return gains[np.argsort(sd)[ranks]], axes / sd @ gains
