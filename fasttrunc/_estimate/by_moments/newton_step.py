"""From one batch to a Newton step, and what the batch shows of the model's error. docs/method.md has the formulas."""

from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..._integrate.interface import Batch
from ..._kernels.algebra import group_gaps, pool
from ..family import Family
from .directions import Cuts, choose_features
from .features import CORE, Features
from .information import STIFF, Curvature, inner
from .readings import Readings
from .sites import Sites

_NEAR = 1e-3  # a squared gap whose products with the rest are negligible
_HEAVY_TAILS = 3  # when a batch is in doubt, most of its variance is in draws that it has not seen
_FEW = 20  # among so few parameters, no direction can hide in the mean


class NewtonStep(NamedTuple):
    """An estimate of the way to the optimum.

    Its arrays have an entry for each kind of direction of the `Curvature`; and, unless they are few, of the `Readings`.
    """

    step: Array
    curvature: Curvature
    counts: Array  # the directions of each kind
    seen: Array  # the step's mean square along them, in the Hessian's metric
    noise: Array  # the part of that which the batch's own error explains
    freedom: int  # the independent groups that `noise` was measured on, less their means
    misfit: float  # the squared distance of the batch's moments from the data's

    def mean_squares(self, step: Array) -> Array:
        """`seen`, for another step. Along the readings it is taken to be as along the rest."""
        own = self.curvature.mean_squares(step, self.curvature.coordinates(step))
        return np.pad(own, (0, len(self.seen) - len(own)), "edge")


class _Score(NamedTuple):
    """The data's moments less those of some groups of draws: the gap. The control has mean zero."""

    gaps: Array  # for each group
    controls: Array  # likewise, or for none
    plain: Array  # the mean of gap + control, which is the step if the Hessian is I
    half: Array  # pure noise, as large as that of `plain`
    scatter: float  # the groups' total squared distance from `plain`

    @classmethod
    def of(cls, model: Model, family: Family, batch: Batch) -> "_Score":
        groups, shape = len(batch.sums), batch.sums.shape[1:]
        target = la.identity(model.rank + 1) if model.target is None else model.target
        gaps, plain, half = np.empty_like(batch.sums), np.empty(shape), np.empty(shape)
        group_gaps(batch.sums.reshape(groups, -1), target.ravel(), gaps.reshape(groups, -1))
        gaps = family.project(gaps, model)
        controls = gaps[:0] if batch.control is None else family.project(batch.control, model)
        scatter = pool(gaps.reshape(groups, -1), controls.reshape(-1, plain.size), plain.ravel(), half.ravel()) / 2
        return cls(gaps, controls, plain, half, scatter)


class _Fold(NamedTuple):
    """What some groups say along the features of one curvature."""

    curvature: Curvature
    gaps: Array  # each group's, in its coordinates
    gap: Array  # their mean
    control: Array
    scatter: Array  # for each kind, the squared distances of the groups' own steps from their mean, along one direction

    @classmethod
    def of(cls, curvature: Curvature, score: _Score) -> "_Fold":
        gaps = curvature.coordinates(score.gaps)
        controls = curvature.coordinates(score.controls) if len(score.controls) else np.zeros_like(gaps)
        gap, control = gaps.mean(0), controls.mean(0)
        scatter = curvature.squared_lengths(gaps - gap, controls - control, score.scatter)
        return cls(curvature, gaps, gap, control, np.divide(scatter, np.maximum(curvature.counts, 1)))

    @property
    def measured(self) -> Array:
        """The part of gap + control that lies in the features' span."""
        return self.curvature.to_step((self.gap + self.control)[: len(self.curvature.values)])

    def stiff_part(self, correction: Array) -> Array:
        """That of these groups' Newton step, with a correction."""
        curvature, size = self.curvature, len(self.curvature.values)
        coordinates = self.gap[:size] / curvature.values + (self.control + curvature.coordinates(correction))[:size]
        return curvature.to_step(curvature.stiff_part(coordinates))


def newton_step(model: Model, family: Family, cuts: Cuts, batch: Batch, injected: float) -> NewtonStep:
    """Return H⁻¹·gap + control, for a model to which earlier draws have added the variance `injected`.

    The control is the change of parameters that would explain the proposals' own sampling error.
    Adding it is the same as regressing the gap on that error, with the best coefficients.
    """
    scores, folds = _cross_fitted(model, family, cuts, batch, injected)
    curvature = folds[0].curvature
    plain = _mean([score.plain for score in scores])
    step = plain + _mean([fold.curvature.to_step(fold.curvature.excess(fold.gap)) for fold in folds])
    counts = _mean([np.array(fold.curvature.counts, float) for fold in folds])
    scatter = np.sum([fold.scatter for fold in folds], 0)
    correction = np.zeros_like(step)
    if curvature.features.complete:
        seen = np.array(curvature.mean_squares(step, curvature.coordinates(step)))
    else:
        measured = _mean([fold.measured for fold in folds])
        correction = family.project(_beyond_linear(curvature.features, plain, measured, _half(scores)), model)
        step += correction
        seen = np.array(curvature.mean_squares(step, curvature.coordinates(step)))
        part = _mean([fold.stiff_part(correction) for fold in folds])
        seen[STIFF] = max(inner(part, curvature.times(part)), 0.0) / max(counts[STIFF], 1)
    if family.size(model.rank) > _FEW and not batch.exact:
        more = _read(model, family, scores, folds, correction)
        counts, seen, scatter = map(np.append, (counts, seen, scatter), more)

    groups = len(batch.sums)
    freedom = max(groups - len(folds), 1)
    noise = np.zeros(len(counts))
    if not batch.exact:  # how the groups' own steps would differ, which covers weights and correlations
        noise = (_HEAVY_TAILS if batch.doubt else 1) * scatter / (groups * freedom)
        noise += (batch.unseen / batch.effective) ** 2
    return NewtonStep(step, curvature, counts, seen, noise * (counts > 0), freedom, inner(plain, plain))


def _cross_fitted(
    model: Model, family: Family, cuts: Cuts, batch: Batch, injected: float
) -> tuple[list[_Score], list[_Fold]]:
    """Let each half of the batch choose the features along which the other half is measured.

    Features that were read off the model would contain its error ε, and the gap contains −ε. So the gap along them
    would be too low by ‖ε‖², which a small curvature amplifies. The model plus one half's step is free of ε,
    and has only that half's noise, of which the other half knows nothing.
    """
    sites = Sites(model, family, cuts.faces, batch) if len(cuts.faces) and not batch.exact else None
    parts = [batch] if batch.exact or model.rank <= CORE else [batch.half(False), batch.half(True)]
    if not all(part.sums[:, 0, 0].sum() > 0 and len(part.sample) for part in parts[: 2 * len(parts) - 2]):
        parts = [batch]
    scores = [_Score.of(model, family, part) for part in parts]
    half = _half(scores)
    noise = injected + len(parts) * inner(half, half) / family.size(model.rank)
    folds = []
    for part, score, chooser in zip(parts, scores, reversed(scores), strict=True):
        features = choose_features(model, family, cuts, CORE, chooser.plain, noise)
        folds.append(_Fold.of(Curvature(model, family, features, sites, part), score))
    return scores, folds


def _mean(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0]) / len(arrays)


def _half(scores: list[_Score]) -> Array:
    return _mean([score.half for score in scores])


def _read(
    model: Model, family: Family, scores: list[_Score], folds: list[_Fold], correction: Array
) -> tuple[Array, Array, Array]:
    """The counts of the numbers that users read, the step's mean squares along them, and the groups' scatter."""
    means, scatters = [], []
    for score, chooser, fold in zip(scores, reversed(scores), folds, strict=True):
        readings = Readings(model, family, fold.curvature, chooser.plain * (chooser is not score))
        moved = readings.of(score.gaps + score.controls if len(score.controls) else score.gaps, fold.gaps)
        means.append(moved.mean(0) + readings.of(correction, 0 * fold.gap))
        scatters.append(readings.mean_squares(moved - moved.mean(0)))
    return readings.counts, readings.mean_squares(_mean(means)), np.sum(scatters, 0)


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
