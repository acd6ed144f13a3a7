"""The numbers that users read, as linear functions of a step.

A step Θ moves the mean along a by (0, g)ᵀΘ(1, μ), and the variance along it by (0, g)ᵀΘ(0, g), where g = Σa. A
direction of small precision dominates every g, so an error along it alone moves all the numbers at once.
"""

from typing import NamedTuple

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


class Read(NamedTuple):
    """What is read: the positions of an even choice of `Model.columns`, and the axes as weights on all of them."""

    chosen: Array
    axes: Array

    @classmethod
    def of(cls, model: Model) -> "Read":
        """The columns' order does not matter.

        The choice must not follow the model's noise, whose leading axis has an error √r times the usual one.
        So it is made from the data's covariance, changed only along the model's variances that stand out.
        Their directions are noisy too, so a fit keeps its choice once it is near the end.
        """
        columns = model.columns
        relative = la.middle(model.t) / model.t
        variances = np.where(relative > _APART, relative, 1).astype(columns.dtype)
        sd = np.sqrt(np.square(columns) @ variances)
        order = np.argsort(sd)
        chosen, first = (
            order[np.linspace(0, len(sd) - 1, min(len(sd), size)).round().astype(np.int64)]
            for size in (_COLUMNS, _BLOCK)
        )
        half = columns * (np.sqrt(variances) / sd[:, None])  # times its transpose, the correlations
        start = np.equal.outer(np.arange(len(sd)), first).astype(columns.dtype)
        axes = la.ritz_pairs(lambda v: half @ (half.T @ v), start)[1][:_AXES]
        axes *= np.where(np.sum(axes**3, 1, keepdims=True) < 0, -1, 1)
        return cls(chosen, (axes / sd).astype(columns.dtype))

    def directions(self, model: Model) -> Array:
        """The rows a, in this model's frame."""
        return np.concatenate([model.columns[self.chosen], self.axes @ model.columns])


class Readings:
    """The means and variances of some columns, and along the leading principal axes of the correlations."""

    def __init__(self, model: Model, family: Family, read: Read, step: Array) -> None:
        """For the directions that are `read`, in the model after `step`: to first order, unless that is too long."""
        rows = np.concatenate([read.directions(model), [model.nu + step[0, 1:]]]) / model.t
        if (step.diagonal()[1:] > -model.t).all():
            rows += rows.astype(step.dtype) @ step[1:, 1:] / model.t
        gains = np.zeros((len(rows) - 1, model.rank + 1))
        gains[:, 1:] = la.unit_rows(rows[:-1])
        mean = np.ones(gains.shape)
        mean[:, 1:] = rows[-1] if family is Family.BOTH else 0
        # Each reading's other factor, and its variance if the Hessian were the identity.
        means = mean, mean[0] @ mean[0] + (gains @ mean[0]) ** 2
        spreads = gains, np.full(len(gains), 2.0)
        self._right, self._plain = map(np.concatenate, zip(*family.fitted(means, spreads), strict=True))
        self._gains = gains
        self._of_axes = np.arange(len(self._plain)) % len(gains) >= len(read.chosen)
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
