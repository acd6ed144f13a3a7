"""From one batch to a Newton step, and the step's own simulation error. docs/method.md has the formulas."""

from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model, storage
from .._kernels.algebra import group_gaps, pool
from .._sources.batch import Batch
from .curvature import Curvature, inner
from .family import Family
from .features import Features

_NEAR = 1e-3  # a squared gap whose products with the rest are negligible
_LEEWAY = 2  # the most that the model's noise exceeds what the batches said of it
_HEAVY_TAILS = 3  # when a batch is in doubt, most of its variance is in draws that it has not seen


class NewtonStep(NamedTuple):
    """An estimate of the way to the optimum."""

    step: Array
    curvature: Curvature
    noise: list[float]  # its variance along one direction of each kind, in the Hessian's metric
    groups: int  # the independent groups that `noise` was measured on
    misfit: float  # the squared distance of the batch's moments from the data's
    echo: Array  # coordinates that, added to those of a step, leave its real ones

    def mean_squares(self, step: Array) -> list[float]:
        """A step's squared length along one direction of each kind, comparable with `noise`."""
        return self.curvature.mean_squares(step, self.curvature.coordinates(step) + self.echo)


def newton_step(model: Model, family: Family, curvature: Curvature, batch: Batch, injected: float) -> NewtonStep:
    """Return H⁻¹·gap + control, where the gap is the data's moments less the batch's.

    The control is the change of parameters that would explain the proposals' own sampling error.
    Adding it is the same as regressing the gap on that error, with the best coefficients.
    """
    groups, shape = len(batch.sums), batch.sums.shape[1:]
    target, gaps = la.identity(model.rank + 1) if model.target is None else model.target, np.empty_like(batch.sums)
    group_gaps(batch.sums.reshape(groups, -1), target.ravel(), gaps.reshape(groups, -1))
    gaps = family.project(gaps, model)
    controls = gaps[:0] if batch.control is None else family.project(batch.control, model)
    plain, half = np.empty(shape), np.empty(shape)
    scatter = pool(gaps.reshape(groups, -1), controls.reshape(-1, plain.size), plain.ravel(), half.ravel()) / 2

    of_gaps = curvature.coordinates(gaps)
    of_controls = curvature.coordinates(controls) if len(controls) else np.zeros_like(of_gaps)
    gap, control = of_gaps.sum(0) / groups, of_controls.sum(0) / groups
    step, echoed, size = plain, np.zeros(len(gap)), len(curvature.values)
    if not curvature.features.complete:
        echoed[:size] = echo(curvature.features, plain, half, injected) @ curvature.vectors
        measured = curvature.to_step((gap + control + echoed)[:size])
        step = plain + family.project(_beyond_linear(curvature.features, plain, measured, half), model)
    step = step + curvature.to_step(curvature.excess(gap + echoed))

    noise = [0.0] * len(curvature.counts)
    if not batch.exact:  # how the groups' own steps would differ, which covers weights and correlations
        totals = curvature.squared_lengths(of_gaps - gap, of_controls - control, scatter)
        scale, least = (_HEAVY_TAILS if batch.doubt else 1) / (groups * (groups - 1)), batch.unseen / batch.effective
        noise = [
            count and scale * total / count + least**2 for total, count in zip(totals, curvature.counts, strict=True)
        ]
    return NewtonStep(step, curvature, noise, groups, inner(plain, plain), echoed)


def _beyond_linear(features: Features, gap: Array, measured: Array, noise: Array) -> Array:
    """`second_order`, less what the curvature has already seen: that of the `measured` gap, in its own span."""
    if inner(measured, measured) < _NEAR:
        return second_order(gap - measured, noise)
    own = features.to_step(features.of_steps(second_order(measured, noise[:0].T)))
    return second_order(gap, noise) - own


def second_order(gap: Array, noise: Array) -> Array:
    """What the linear step misses along directions where the draws are normal: (I − gap)⁻¹ − I − gap − noise².

    A normal's parameters are the inverse of its moments, so the first three terms match them exactly, however
    noisy the model is. The last removes the bias that inverting gives the batch's own noise. Without them,
    noise of variance v in either leaves every precision r·v too low or too high.
    """
    real = storage(len(gap) - 1)
    moments = np.negative(gap, dtype=np.float64)
    la.diagonal(moments)[:] += 1
    inverse = la.definite_inverse(moments)
    if inverse is None:  # the batch is too small to show a covariance
        return np.zeros_like(gap)
    noise = noise.astype(real, copy=False)
    inverse -= gap + noise @ noise.T
    la.diagonal(inverse)[:] -= 1
    inverse[0, 0] = 0
    return inverse


def echo(features: Features, gap: Array, noise: Array, injected: float) -> Array:
    """The coordinates to add to a gap, for the features that were read off the model.

    Such a feature f contains the model's error e, and the gap contains −e. So ⟨f, gap⟩ is too low by ‖e‖², which
    is ‖gap‖² − ‖noise‖² over f's block, less what the other features explain. A small curvature would amplify that.
    The gap along f itself counts as e only so far as noise of variance `injected` can account for it.
    """
    coordinates, added = features.of_steps(gap), np.zeros(features.size)
    outside = gap - features.to_step(coordinates) if features.echoes else gap
    for dual, block, count in features.echoes:
        both = 1 if block[0] == block[1] else 2  # a border stands twice in its matrix
        error = both * (inner(outside[block], outside[block]) - inner(noise[block], noise[block]))
        error += min((dual @ coordinates) ** 2 / (dual @ dual), _LEEWAY * count * injected)
        added += min(max(error, 0.0), 1 / (dual @ dual)) * dual  # e is no longer than f
    return added
