"""From a batch to a Newton step, with the step's own simulation error."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._frame.model import Model
from .._sources.batch import Batch
from .curvature import Curvature, inner
from .family import Family
from .features import Features


class Direction(NamedTuple):
    """`counts` and `noise` hold one figure for each kind of direction (see `curvature`)."""

    step: Array
    curvature: Curvature
    counts: Array  # how many directions there are
    noise: Array  # the variance of the step along each, in the Hessian's metric
    roughness: Array  # the relative error of `noise`, which is itself an estimate
    misfit: float  # the squared distance of the batch's moments from the data's

    def mean_squares(self, step: Array) -> Array:
        """A step's squared length for each direction, comparable with `noise`."""
        return self.curvature.lengths(step) / np.maximum(self.counts, 1)


def newton_direction(model: Model, family: Family, features: Features, batch: Batch, variance: float) -> Direction:
    """Return −H⁻¹·gradient, plus the control variate. `variance` is that of the model's own error.

    The control is the change of parameters that would explain the proposals' own sampling error.
    Adding it is the same as regressing the gradient on that error, with the best coefficients.
    """
    gradient = batch.moments - (np.eye(model.rank + 1) if model.target is None else model.target)
    gradient[0, 0] = 0
    gradient = family.project(gradient, model)
    curvature = Curvature.of(features, batch)
    if family.size(model.rank) > 20:  # among fewer, no direction can hide in the mean
        if not features.complete:  # noise also raises the whole diagonal: see `ErrorTracker._lift`
            variance *= 1 + model.rank**3 * variance / max(features.size, 1)
        curvature = curvature.watching(family.travelled(model), variance)
    step = -curvature.solve(gradient)
    control = None if batch.control is None else family.project(batch.control.sum(0) / len(batch.control), model)
    if control is not None:
        step += control
    counts = curvature.counts(model.rank, family.size(model.rank))
    noise = np.zeros(3) if batch.exact else _noise(model, family, curvature, batch, control) / np.maximum(counts, 1)
    roughness = np.sqrt(2 / (np.maximum(counts, 1) * max(len(batch.sums) - 1, 1)))
    if batch.doubt:  # heavy tails hide most of their variance
        noise *= 3
    return Direction(step, curvature, counts, noise, roughness, inner(gradient, gradient))


def _noise(model: Model, family: Family, curvature: Curvature, batch: Batch, control: Array | None) -> Array:
    """Total variances, from how the groups' own steps would differ. That covers weights and correlations."""
    groups, totals, result = len(batch.sums), batch.sums[:, 0, 0], np.zeros(3)
    size, scale = max(1, 2**18 // batch.moments.size), groups / totals.sum()
    for some in (slice(first, first + size) for first in range(0, groups, size)):
        errors = totals[some, None, None] * batch.moments
        errors -= batch.sums[some]
        errors *= scale
        errors[:, 0, 0] = 0
        errors = family.project(errors, model)
        plain = curvature.coordinates(errors)
        solved = plain / curvature.values
        if batch.control is not None:
            own = family.project(batch.control[some], model) - control
            added = curvature.coordinates(own)
            plain, solved = plain + added, solved + added
            errors += own
        result += curvature.summed(errors, plain, solved)
    return result / (groups * (groups - 1))
