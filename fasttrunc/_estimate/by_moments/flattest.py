"""Search a sample for directions that are flatter than the features show.

A thin region pins some statistic: between two close ellipsoids, their quadratic form hardly varies. The solver need
not have moved along it, and a feature that is slightly off it shows none of its flatness. But the sample does:
it is the Hessian's least eigenvector. That is sought by a block gradient method (Knyazev's LOBPCG, 2001), in which
most of the sample proposes directions. The rest weighs them, so the curvatures found are hardly overfitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._frame.model import Model, bordered
from ..._integrate import costs
from ..._integrate.interface import Integral, effective_size
from ..family import Family
from .directions import by_columns
from .information import Information

_FLATTER = 0.75  # a curvature that falls to this share was wrong by enough to matter: 15% in a standard error
_PROGRESS = 0.9  # the search goes on while a round leaves less than this share
_ROUNDS = 12  # of the search, each of which can divide a curvature by 3
_MOST = 6  # directions that are sought, at most
_ROWS_EACH = 4  # draws for each parameter, which give a curvature to a quarter
_MOST_VALUES = 8e6  # values in the whole sample, at most
_PROPOSING = 0.75  # the share of the sample that proposes a direction
_FEWEST = 200  # the rest must be worth this many draws to test the direction
_BLOCK = 4096  # rows at a time, which stay in cache from one step to the next
_REDUNDANT = 1e-8  # the squared length of a combination of unit steps that adds nothing


class Flattest(NamedTuple):
    """Some steps, in the frame of a model."""

    model: Model
    steps: Array

    def in_frame(self, model: Model) -> Array:
        """The same statistics, in the frame of another."""
        bridge = model.bridge_to(self.model)
        steps = bridge.T @ self.steps @ bridge
        steps[:, 0, 0] = 0
        return steps


class _Sample(NamedTuple):
    y: Array
    weights: Array
    runner: Runner

    def in_blocks(self, func: Callable[[slice], Array]) -> list[Array]:
        """A product of matrices, for each block of the rows."""
        n, r = self.y.shape
        blocks = [slice(first, first + _BLOCK) for first in range(0, n, _BLOCK)]
        return self.runner.each(func, blocks, n * costs.fresh_pair(r, r))


def rows_wanted(model: Model, family: Family) -> int:
    """The sample that a search needs. A smaller one shows only the forms that are sums over the columns."""
    return int(min(_ROWS_EACH * family.size(model.rank), _MOST_VALUES / model.rank))


def flatter(
    model: Model, family: Family, information: Information, batch: Integral, known: Flattest | None, runner: Runner
) -> Flattest | None:
    """Improve the `known` flattest directions, and one more. None if the information had them flat enough."""
    if batch.exact or information.features.complete or not information.features.size:
        return None
    split = int(_PROPOSING * len(batch.sample))
    proposing, weighing = (
        _Sample(batch.sample[part], batch.weights[part], runner) for part in (slice(split), slice(split, None))
    )
    if effective_size(weighing.weights) < _FEWEST:
        return None
    count = min(1 + (len(known.steps) if known else 0), _MOST, information.features.size)
    steps = np.array([information.to_step(unit) for unit in information.features.identity[:count]])

    earlier = steps[:0]
    history = list[Array]()
    for _ in range(_ROUNDS):
        candidates = [*steps, *earlier]
        for image in _times_hessian(steps, proposing):
            by_column = bordered(0.0, 0 * image[0, 1:], by_columns(model, image[1:, 1:]))
            candidates += [image, by_column, bordered(0.0, image[0, 1:], 0 * image[1:, 1:])]
        earlier = steps
        steps, before, after = _least(family.project(np.array(candidates), model), count, weighing)
        history.append(before)
        if (after > _PROGRESS * before).all():
            break
    known_to_be = np.minimum(history[0], _by_sites(information, steps))
    # The least of k directions on m draws is too low by this factor (Marchenko and Pastur, 1967).
    chance = (1 - np.sqrt((len(candidates) - count) / effective_size(weighing.weights))) ** 2
    return Flattest(model, steps[after < _FLATTER]) if (after < _FLATTER * chance * known_to_be).any() else None


def _by_sites(information: Information, steps: Array) -> Array:
    """The curvature that the flat faces alone give some unit steps, or 1 if that is less."""
    if information.sites is None:
        return np.ones(len(steps))
    coordinates = information.sites.of_steps(steps)
    return np.minimum(1 + np.sum(coordinates * information.sites.excess(coordinates), 1), 1)


def _statistics(steps: Array, sample: _Sample) -> Array:
    """Each step's ½ ỹᵀFỹ at each draw, less its mean."""
    steps = steps.astype(sample.y.dtype)

    def of_block(rows: slice) -> Array:
        y = sample.y[rows]
        values = (steps[:, 0, 1:] @ y.T).astype(np.float64)
        for out, step in zip(values, steps, strict=True):
            if step[1:, 1:].any():
                out += np.einsum("ij,ij->i", y @ step[1:, 1:], y) / 2
        return values

    values = np.hstack(sample.in_blocks(of_block))
    return values - np.average(values, 1, sample.weights, keepdims=True)


def _times_hessian(steps: Array, sample: _Sample) -> list[Array]:
    """H·F is the covariance of ỹỹᵀ with F's statistic."""
    y = sample.y
    weighted = (_statistics(steps, sample) * sample.weights / sample.weights.sum()).astype(y.dtype)

    def of_block(rows: slice) -> Array:
        return np.array([(y[rows].T * each) @ y[rows] for each in weighted[:, rows]])

    bodies = np.sum(sample.in_blocks(of_block), 0)
    return [bordered(0.0, each @ y, la.symmetric(body)) for each, body in zip(weighted, bodies, strict=True)]


def _least(candidates: Array, count: int, sample: _Sample) -> tuple[Array, Array, Array]:
    """The `count` flattest combinations; the curvatures in the span of as many first candidates; and their own."""
    flat = candidates.reshape(len(candidates), -1)
    gram = flat @ flat.T / 2
    values = _statistics(candidates, sample)
    cov = (values * sample.weights) @ values.T / sample.weights.sum()
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    lengths, basis = la.eigh(gram * scale * scale[:, None])
    basis = scale[:, None] * basis[:, lengths > _REDUNDANT] / np.sqrt(lengths[lengths > _REDUNDANT])
    after, vectors = la.eigh(basis.T @ cov @ basis)
    before = linalg.eigvalsh(cov[:count, :count], gram[:count, :count])
    return np.tensordot((basis @ vectors[:, :count]).T, candidates, 1), before, after[:count]
