"""From one batch to a Newton step, and what the batch shows of the model's error. docs/method.md has the formulas."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..._integrate import costs
from ..._integrate.interface import Integral
from ..._kernels.algebra import group_scores, pool
from ..family import Family
from ..objective import REST, STIFF
from .directions import Cuts, choose_features
from .features import CORE, Features
from .information import Information, inner
from .readings import Readings
from .sites import Sites

_NEAR = 1e-3  # a squared score whose products with the rest are negligible
_HEAVY_TAILS = 3  # when a batch is in doubt, most of its variance is in draws that it has not seen
# For the kinds in order: stiff, sites and the rest; the two kinds of reading; and those two without the features' part.
_PARTS = 0, 1, 1, 0, 0, 1, 1
_FEW = 20  # among so few parameters, no direction can hide in the mean


class NewtonStep(NamedTuple):
    """H⁻¹·score from one batch, with its length and its noise.

    Its arrays have an entry for each kind of direction; and, unless the parameters are few, for the `Readings`.
    """

    step: Array
    information: Information
    measured: Array  # the part of the step that lies along the features
    groups: Array  # for each kind, 0 if it judges that part, and 1 if it judges the other
    counts: Array  # the directions of each kind
    seen: Array  # the step's mean square along them, in the Hessian's metric
    noise: Array  # the part of that which the batch's own error explains
    freedom: int  # the independent groups that `noise` was measured on, less their means

    def mean_squares(self, step: Array) -> Array:
        """`seen`, for another step. Along the readings it is taken to be as along the rest."""
        own = self.information.mean_squares(step, self.information.coordinates(step))
        return np.pad(own, (0, len(self.seen) - len(own)), "edge")


class GroupScores(NamedTuple):
    """The data's moments less those of some groups of draws: the score. The control has mean zero."""

    scores: Array  # for each group
    controls: Array  # likewise, or for none
    plain: Array  # the mean of score + control, which is the step if the Hessian is I
    half: Array  # pure noise, as large as that of `plain`
    scatter: float  # the groups' total squared distance from `plain`

    @classmethod
    def of(cls, model: Model, family: Family, batch: Integral) -> "GroupScores":
        count = len(batch.sums)
        shape = batch.sums.shape[1:]
        scores = np.empty_like(batch.sums)
        plain = np.empty(shape)
        half = np.empty(shape)
        group_scores(batch.sums.reshape(count, -1), model.data_moments.ravel(), scores.reshape(count, -1))
        scores = family.project(scores, model)
        controls = scores[:0] if batch.control is None else family.project(batch.control, model)
        scatter = pool(scores.reshape(count, -1), controls.reshape(-1, plain.size), plain.ravel(), half.ravel()) / 2
        return cls(scores, controls, plain, half, scatter)


class _Fold(NamedTuple):
    """What some groups say along the features of one `Information`."""

    information: Information
    scores: Array  # each group's, in its coordinates
    score: Array  # their mean
    controls: Array
    control: Array
    scatter: Array  # for each kind, the squared distances of the groups' own steps from their mean, along one direction

    @classmethod
    def of(cls, information: Information, groups: GroupScores) -> "_Fold":
        scores = information.coordinates(groups.scores)
        controls = information.coordinates(groups.controls) if len(groups.controls) else np.zeros_like(scores)
        score, control = scores.mean(0), controls.mean(0)
        scatter = information.squared_lengths(scores - score, controls - control, groups.scatter)
        return cls(information, scores, score, controls, control, np.divide(scatter, np.maximum(information.counts, 1)))

    @property
    def measured(self) -> Array:
        """The part of score + control that lies in the features' span."""
        return self.information.to_step((self.score + self.control)[: len(self.information.values)])

    def beyond_plain(self) -> Array:
        """(H⁻¹ − I)·score, as a step."""
        return self.information.to_step(self.information.excess(self.score))

    def own_step(self, correction: Array) -> Array:
        """The coordinates along the features of these groups' Newton step, with a correction."""
        values = self.information.values
        added = self.control + self.information.coordinates(correction)
        return self.score[: len(values)] / values + added[: len(values)]


def newton_step(
    model: Model, family: Family, cuts: Cuts, batch: Integral, injected: float, runner: Runner,
    amendment: Callable[[Information, Array], Array] | None = None,
) -> NewtonStep:  # fmt: skip
    """Return H⁻¹·score + control, for a model to which earlier draws have added the variance `injected`.

    The control is the change of parameters that would explain the proposals' own sampling error.
    Adding it is the same as regressing the score on that error, with the best coefficients.
    An `amendment` gives what a further term of the likelihood adds to that step.
    """
    halves, folds = _cross_fitted(model, family, cuts, batch, injected, runner)
    information = folds[0].information
    plain = _mean([groups.plain for groups in halves])
    step = plain + _mean(runner.each(_Fold.beyond_plain, folds, costs.halves(model.rank) * (len(folds) - 1)))
    counts = _mean([np.array(fold.information.counts, float) for fold in folds])
    scatter = np.sum([fold.scatter for fold in folds], 0)
    correction = np.zeros_like(step)
    if not information.features.complete:
        measured = _mean([fold.measured for fold in folds])
        correction = family.project(_beyond_linear(information.features, plain, measured, _half(halves)), model)
    if amendment:
        correction += amendment(information, step + correction)
    step += correction
    along = step
    seen = np.array(information.mean_squares(step, information.coordinates(step)))
    if not information.features.complete:
        own = [(fold.information, fold.own_step(correction)) for fold in folds]
        along = _mean([each.to_step(coordinates) for each, coordinates in own])
        part = _mean([each.to_step(each.stiff_part(coordinates)) for each, coordinates in own])
        seen[STIFF] = max(inner(part, information.times(part)), 0.0) / max(counts[STIFF], 1)
    if family.size(model.rank) > _FEW and not batch.exact:
        more = _read(model, family, halves, folds, correction, runner)
        counts, seen, scatter = map(np.append, (counts, seen, scatter), more)

    count = len(batch.sums)
    freedom = max(count - len(folds), 1)
    noise = np.zeros(len(counts))
    if not batch.exact:  # how the groups' own steps would differ, which covers weights and correlations
        noise = (_HEAVY_TAILS if batch.doubt else 1) * scatter / (count * freedom)
        noise += batch.allowance
    parts = np.array(_PARTS[: len(counts)])
    if information.features.complete or len(counts) <= REST + 1:
        parts[:] = 0
    return NewtonStep(step, information, along, parts, counts, seen, noise * (counts > 0), freedom)


def _cross_fitted(
    model: Model, family: Family, cuts: Cuts, batch: Integral, injected: float, runner: Runner
) -> tuple[list[GroupScores], list[_Fold]]:
    """Let each half of the batch choose the features along which the other half is measured.

    Features that were read off the model would contain its error ε, and the score contains −ε. So the score along them
    would be too low by ‖ε‖², which a small curvature amplifies. The model plus one half's step is free of ε,
    and has only that half's noise, of which the other half knows nothing.
    """
    sites = Sites(model, family, cuts.faces, batch) if len(cuts.faces) and not batch.exact else None
    parts = [batch] if batch.exact or model.rank <= CORE else [batch.half(False), batch.half(True)]
    if not all(part.sums[:, 0, 0].sum() > 0 and len(part.sample) for part in parts[: 2 * len(parts) - 2]):
        parts = [batch]
    work = costs.halves(model.rank) * (len(parts) - 1)
    halves = runner.each(partial(GroupScores.of, model, family), parts, work)
    half = _half(halves)
    noise = injected + len(parts) * inner(half, half) / family.size(model.rank)

    def fold(i: int) -> _Fold:
        features = choose_features(model, family, cuts, CORE, halves[-1 - i].plain, noise)
        return _Fold.of(Information(model, family, features, sites, parts[i]), halves[i])

    return halves, runner.each(fold, range(len(parts)), work)


def _mean(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0]) / len(arrays)


def _half(halves: list[GroupScores]) -> Array:
    return _mean([groups.half for groups in halves])


def _read(
    model: Model, family: Family, halves: list[GroupScores], folds: list[_Fold], correction: Array, runner: Runner
) -> tuple[Array, Array, Array]:
    """The counts of the numbers that users read, the step's mean squares along them, and the groups' scatter.

    Each is given for the whole step, and then for the part that lies outside the features.
    """

    def read(i: int) -> tuple[Readings, Array, list[Array]]:
        groups, fold = halves[i], folds[i]
        other = halves[-1 - i].plain if len(halves) > 1 else np.zeros_like(halves[0].plain)
        readings = Readings(model, family, fold.information, other)
        values = fold.information.values
        whole = readings.of(groups.scores + groups.controls if len(groups.controls) else groups.scores, fold.scores)
        along = readings.of_features(fold.scores[:, : len(values)] / values + fold.controls[:, : len(values)])
        mean = whole.mean(0) + readings.of(correction, 0 * fold.score)
        means = np.array([mean, mean - readings.of_features(fold.own_step(correction))])
        return readings, means, [readings.mean_squares(moved - moved.mean(0)) for moved in (whole, whole - along)]

    work = costs.halves(model.rank) * (len(halves) - 1)
    readings, means, scatters = zip(*runner.each(read, range(len(halves)), work), strict=True)
    seen = [readings[-1].mean_squares(each) for each in _mean(list(means))]
    return np.tile(readings[-1].counts, 2), np.ravel(seen), np.sum(scatters, 0).ravel()


def _beyond_linear(features: Features, score: Array, measured: Array, noise: Array) -> Array:
    """`inversion_correction`, less what the information has seen: that of the `measured` score, in its own span."""
    if inner(measured, measured) < _NEAR:
        return inversion_correction(score - measured, noise)
    own = features.to_step(features.of_steps(inversion_correction(measured, noise[:0].T)))
    return inversion_correction(score, noise) - own


def inversion_correction(score: Array, noise: Array) -> Array:
    """What the linear step misses along directions where the draws are normal: (I − score)⁻¹ − I − score − noise².

    A normal's parameters are the inverse of its moments, so the first three terms match them exactly, however
    noisy the model is. The last removes the bias that inverting gives the batch's own noise. Without them,
    noise of variance v in either leaves every precision r·v too low or too high.
    """
    real = storage(len(score) - 1)
    moments = np.negative(score, dtype=np.float64)
    la.diagonal(moments)[:] += 1
    inverse = la.definite_inverse(moments)
    if inverse is None:  # the batch is too small to show a covariance
        return np.zeros_like(score)
    noise = noise.astype(real, copy=False)
    inverse -= score + noise @ noise.T
    la.diagonal(inverse)[:] -= 1
    inverse[0, 0] = 0
    return inverse
