"""The numbers that users read, as linear functions of a step.

A step Θ moves the mean along a by (0, g)ᵀΘ(1, μ), and the variance along it by (0, g)ᵀΘ(0, g), where g = Σa. A
direction of small precision dominates every g, so an error along it alone moves all the numbers at once.
"""

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..family import Family
from .information import Information

_COLUMNS = 32  # that are read: an error that few columns share shows in other kinds of direction
_AXES = 2  # principal axes whose variances are read
_BLOCK = 8  # vectors in the block iteration that finds those axes
_APART = 2.5  # times the median variance: the noise of the smallest batch reaches about 2
_LEAST_VARIANCE = 1e-3  # of a reading, relative to that without truncation: less is an error of the information


class Readings:
    """The means and variances of some columns, and along the leading principal axes of the correlations."""

    def __init__(self, model: Model, family: Family, read: tuple[Array, Array], step: Array) -> None:
        """For the directions that are `read`, in the model after `step`: to first order, unless that is too long."""
        variances = (1 / model.t).astype(model.columns.dtype)
        change = step[1:, 1:].astype(variances.dtype) * variances * variances[:, None]
        cov = change * ((change.diagonal() > -variances).all())
        la.diagonal(cov)[:] += variances
        nu = model.nu + step[0, 1:]
        of_columns, of_axes = (each @ cov for each in read)
        gains = np.pad(la.unit_rows(np.vstack([of_columns, of_axes])), ((0, 0), (1, 0)))
        mean = np.broadcast_to(
            np.append(1, cov @ nu.astype(cov.dtype) if family is Family.BOTH else np.zeros(len(nu))), gains.shape
        )
        # Each reading's other factor, and its variance if the Hessian were the identity.
        means = mean, np.sum(mean**2, 1) + np.sum(gains * mean, 1) ** 2
        spreads = gains, np.full(len(gains), 2.0)
        self._right, self._plain = map(np.concatenate, zip(*family.fitted(means, spreads), strict=True))
        self._gains = gains
        self._of_axes = np.arange(len(self._plain)) % len(gains) >= len(of_columns)
        self.counts = np.bincount(self._of_axes)

    def of(self, steps: Array) -> Array:
        """How far a step, or each of a stack, moves each."""
        images = self._gains.astype(steps.dtype) @ steps
        right = self._right.reshape(-1, *self._gains.shape).astype(steps.dtype)
        return np.einsum("...ij,kij->...ki", images, right).reshape(*steps.shape[:-2], -1).astype(np.float64)

    def in_errors(self, information: Information, plain: Array, scores: Array, own: Array) -> Array:
        """The moves of some steps plain + (H⁻¹ − I)·score, in standard errors; and those less their `own` parts.

        `plain` is as `of` gives it. The `scores` are coordinates, and so are the parts, which lie along the features.
        """
        coordinates = information.bilinear(np.resize(self._gains, self._right.shape), self._right)
        excess = information.excess(coordinates)
        errors = np.sqrt(np.maximum(self._plain + np.sum(coordinates * excess, 1), _LEAST_VARIANCE * self._plain))
        whole = plain + scores @ excess.T
        return np.array([whole, whole - own @ coordinates[:, : own.shape[1]].T]) / errors

    def mean_squares(self, moved: Array) -> Array:
        """For the columns and for the axes, summed over any stack."""
        return np.bincount(self._of_axes, (moved**2).reshape(-1, moved.shape[-1]).sum(0)) / self.counts


def directions_read(model: Model) -> tuple[Array, Array]:
    """The rows a, for an even choice of the columns and for the axes. The columns' order does not matter.

    The choice must not follow the model's noise, whose leading axis has an error √r times the usual one.
    So it is made from the data's covariance, changed only along the model's variances that stand out.
    """
    columns = model.columns
    relative = la.middle(model.t) / model.t
    variances = np.where(relative > _APART, relative, 1).astype(columns.dtype)
    sd = np.sqrt(np.square(columns) @ variances)
    order = np.argsort(sd)
    chosen, first = (
        order[np.linspace(0, len(sd) - 1, min(len(sd), size)).round().astype(np.int64)] for size in (_COLUMNS, _BLOCK)
    )
    scale = 1 / sd[:, None]
    start = np.equal.outer(np.arange(len(sd)), first).astype(columns.dtype)
    axes = la.ritz_pairs(lambda v: scale * (columns @ (variances[:, None] * (columns.T @ (scale * v)))), start)[1][
        :_AXES
    ]
    axes *= np.where(np.sum(axes**3, 1, keepdims=True) < 0, -1, 1)
    return columns[chosen], (axes / sd).astype(columns.dtype) @ columns
