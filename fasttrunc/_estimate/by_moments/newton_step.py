"""From one batch to a Newton step, and what the batch shows of the model's error. docs/method.md has the formulas."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.runtime import side_by_side
from ..._base.types import Array
from ..._frame.model import Model, bordered
from ..._integrate import costs
from ..._integrate.interface import Integral
from ..._kernels.algebra import group_scores, pool
from ..family import Family
from ..objective import REST, STIFF
from .directions import Cuts, Forecast, choose_features
from .features import CORE
from .information import Information, inner
from .readings import Read, Readings
from .sites import Sites

_HEAVY_TAILS = 3  # when a batch is in doubt, most of its variance is in draws that it has not seen
_STRETCHED = 0.5  # a precision that only a deep cut gives
_SPILLED = 0.4  # the excess of a second moment over the data's. From about here, its products have a curvature of 2
_FEW = 20  # among so few parameters, no direction can hide in the mean


class Kinds(NamedTuple):
    """Some kinds of direction, with an entry for each."""

    counts: Array  # its directions
    seen: Array  # the step's mean square along them, in the Hessian's metric
    scatter: Array  # the sum over the groups of their own steps' mean square distance from it
    parts: Array  # 0 if it judges the part of the step along the features, and 1 if it judges the other


class NewtonStep(NamedTuple):
    """H⁻¹·score from one batch, with its length and its noise.

    Its arrays have an entry for each kind of direction; and, unless the parameters are few, for the `Readings`.
    """

    step: Array
    information: Information
    measured: Array  # the part of the step that lies along the features
    groups: Array  # as `Kinds.parts`
    counts: Array
    seen: Array
    noise: Array  # the part of `seen` which the batch's own error explains
    freedom: int  # the independent groups that `noise` was measured on, less their means
    injected: float  # the variance that earlier draws have left in the model
    whole: bool = True  # if not, the step is a `retreat`, and `seen` is still that of the whole

    def mean_squares(self, step: Array) -> Array:
        """`seen`, for another step. Along the readings it is taken to be as along the rest."""
        own = self.information.mean_squares(step, self.information.coordinates(step))
        return np.pad(own, (0, len(self.seen) - len(own)), "edge")


class GroupScores(NamedTuple):
    """The data's moments less those of some groups of draws: the score. The control has mean zero."""

    scores: Array  # for each group
    controls: Array  # likewise, or for none
    plain: Array  # the mean of score + control, which is the step if the Hessian is I
    scatter: float  # the groups' total squared distance from `plain`

    @classmethod
    def of(cls, model: Model, family: Family, batch: Integral) -> "GroupScores":
        count = len(batch.sums)
        scores = np.empty_like(batch.sums)
        plain = np.empty_like(batch.sums[0])
        group_scores(batch.sums.reshape(count, -1), model.data_moments.ravel(), scores.reshape(count, -1))
        scores = family.project(scores, model)
        controls = scores[:0] if batch.control is None else family.project(batch.control, model)
        scatter = pool(scores.reshape(count, -1), controls.reshape(-1, plain.size), plain.ravel()) / 2
        return cls(scores, controls, plain, scatter)

    @property
    def squared_noise(self) -> float:
        """The expected squared length of the error in `plain`."""
        return self.scatter / max(len(self.scores) * (len(self.scores) - 1), 1)


class _Fold(NamedTuple):
    """What some groups say along the features of one `Information`. Each array has a row for each group."""

    information: Information
    groups: GroupScores
    scores: Array  # in its coordinates
    controls: Array
    step: Array  # their mean Newton step

    @classmethod
    def of(cls, information: Information, groups: GroupScores) -> "_Fold":
        scores = information.coordinates(groups.scores)
        controls = information.coordinates(groups.controls) if len(groups.controls) else np.zeros_like(scores)
        return cls(
            information,
            groups,
            scores,
            controls,
            groups.plain + information.to_step(information.excess(scores.mean(0))),
        )

    def scatter(self) -> Array:
        """As in `Kinds`."""
        scores, controls = (each - each.mean(0) for each in (self.scores, self.controls))
        lengths = self.information.squared_lengths(scores, controls, self.groups.scatter)
        return np.divide(lengths, np.maximum(self.information.counts, 1))

    def own_steps(self, added: Array | None) -> Array:
        """The coordinates along the features of each group's Newton step, with what is `added` to all."""
        values = self.information.values
        steps = self.controls if added is None else self.controls + self.information.coordinates(added)
        return self.scores[:, : len(values)] / values + steps[:, : len(values)]


def newton_step(
    model: Model, family: Family, cuts: Cuts, batch: Integral, injected: float,
    read: Read | None = None, amendment: Callable[[Information, Array], Array] | None = None,
) -> NewtonStep:  # fmt: skip
    """Return H⁻¹·score + control, for a model to which earlier draws have added the variance `injected`.

    The control is the change of parameters that would explain the proposals' own sampling error.
    Adding it is the same as regressing the score on that error, with the best coefficients.
    By default, what is `read` is chosen for this model.
    An `amendment` gives what a further term of the likelihood adds to that step.
    """
    folds = _cross_fitted(model, family, cuts, batch, injected)
    information = folds[0].information
    step = _mean([fold.step for fold in folds])
    added = amendment(information, step) if amendment else None
    step = step if added is None else step + added
    own = [fold.own_steps(added) for fold in folds]

    counts = _mean([np.array(fold.information.counts, float) for fold in folds])
    seen = np.array(information.mean_squares(step, information.coordinates(step)))
    kinds = Kinds(counts, seen, np.sum([fold.scatter() for fold in folds], 0), np.zeros(REST + 1, np.int64))
    along = step
    if not information.features.complete:
        means = [(fold.information, each.mean(0)) for fold, each in zip(folds, own, strict=True)]
        along = _mean([each.to_step(coordinates) for each, coordinates in means])
        seen[STIFF] = _stiff_length(information, means) / max(counts[STIFF], 1)
    if family.size(model.rank) > _FEW and not batch.exact:
        kinds = kinds._replace(parts=np.arange(REST + 1) != STIFF)
        kinds = Kinds(*map(np.append, kinds, _of_readings(model, family, read or Read.of(model), folds, own, added)))

    count = len(batch.sums)
    freedom = max(count - len(folds), 1)
    noise = np.zeros(len(kinds.counts))
    if not batch.exact:  # how the groups' own steps would differ, which covers weights and correlations
        noise = (_HEAVY_TAILS if batch.doubt else 1) * kinds.scatter / (count * freedom) + batch.allowance
    parts = kinds.parts * (not information.features.complete)
    found = NewtonStep(
        step, information, along, parts, kinds.counts, kinds.seen, noise * (kinds.counts > 0), freedom, injected
    )
    may_retreat = family is Family.BOTH and model.rank > CORE and not batch.exact and not amendment
    if may_retreat and (back := retreat(model, folds)) is not None:
        return found._replace(step=back, measured=back, whole=False)
    return found


def retreat(model: Model, folds: list[_Fold]) -> Array | None:
    """If the model has spilled into a far piece, a step along the line back to the data's own normal.

    The sign is an axis that the model has stretched, and on which its draws are far wider than the data.
    The far hits then stiffen that axis's product with every other, so the whole step would overshoot in all of those.
    Their share falls exponentially along the line, by a factor of e for each Newton step. So it takes several at once.
    """
    widest = int(model.t.argmin())
    excess = -float(np.mean([fold.groups.scores[:, widest + 1, widest + 1].mean() for fold in folds]))
    if model.t[widest] > _STRETCHED or excess < _SPILLED:
        return None
    score = _mean([fold.groups.plain for fold in folds])
    line = bordered(0.0, -model.nu, np.diag(model.t - 1)).astype(score.dtype)
    slope = inner(score, line)
    curvature = float(np.mean([fold.information.squared_length(line) for fold in folds]))
    steps = 1 + math.log(excess / _SPILLED)
    return steps * slope / curvature * line if slope > 0 else None


def _cross_fitted(model: Model, family: Family, cuts: Cuts, batch: Integral, injected: float) -> list[_Fold]:
    """Let each half of the batch choose the features along which the other half is measured.

    Features that were read off the model would contain its error ε, and the score contains −ε. So the score along them
    would be too low by ‖ε‖², which a small curvature amplifies. The model plus one half's step is free of ε,
    and has only that half's noise, of which the other half knows nothing.
    """
    sites = Sites(model, family, cuts.faces, batch) if len(cuts.faces) and not batch.exact else None
    parts = [batch] if batch.exact or model.rank <= CORE else [batch.half(False), batch.half(True)]
    if len(parts) > 1 and not all(part.sums[:, 0, 0].sum() > 0 and len(part.sample) for part in parts):
        parts = [batch]
    work = costs.halves(model.rank) * (len(parts) - 1)
    halves = side_by_side(partial(GroupScores.of, model, family), parts, work)
    if model.rank > CORE and family is not Family.MEAN:
        _ = model.column_factor  # both halves need it

    def fold(i: int) -> _Fold:
        other = halves[-1 - i]
        noise = other.squared_noise / family.size(model.rank)
        features = choose_features(model, family, cuts, CORE, Forecast(other.plain, noise, injected))
        return _Fold.of(Information(model, family, features, sites, parts[i]), halves[i])

    return side_by_side(fold, range(len(parts)), work)


def _stiff_length(information: Information, means: list[tuple[Information, Array]]) -> float:
    """The squared length of the mean of the folds' steps, along the stiff directions of each."""
    return information.squared_length(_mean([each.to_step(each.stiff_part(own)) for each, own in means]))


def _mean(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0]) / len(arrays)


def _of_readings(
    model: Model, family: Family, read: Read, folds: list[_Fold], own: list[Array], added: Array | None
) -> Kinds:
    """The numbers that users read: for the whole step, and then for the part that lies outside the features.

    They are cross-fitted too: read off the model alone, they would show a bias of r times its variance.
    """

    def moves(i: int) -> tuple[Readings, Array]:
        groups = folds[i].groups
        readings = Readings(model, family, read, folds[-1 - i].groups.plain if len(folds) > 1 else 0 * groups.plain)
        plain = readings.of(groups.scores)
        plain += readings.of(groups.controls) if len(groups.controls) else 0
        plain += 0 if added is None else readings.of(added)
        return readings, readings.in_errors(folds[i].information, plain, folds[i].scores, own[i])

    work = costs.halves(model.rank) * (len(folds) - 1)
    (readings, *_), found = zip(*side_by_side(moves, range(len(folds)), work), strict=True)
    means = [each.mean(1, keepdims=True) for each in found]
    scatter = np.concatenate([each - mean for each, mean in zip(found, means, strict=True)], 1)
    seen, scatter = (np.ravel(list(map(readings.mean_squares, each))) for each in (_mean(means), scatter))
    return Kinds(np.tile(readings.counts, 2), seen, scatter, np.repeat([0, 1], len(readings.counts)))
