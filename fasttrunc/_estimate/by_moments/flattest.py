"""Search a sample for directions that are flatter than the features show.

A thin region pins some statistic: between two close ellipsoids, their quadratic form hardly varies. The solver need
not have moved along it, and a feature that is slightly off it shows none of its flatness. But the sample does:
it is the Hessian's least eigenvector. That is sought by a block gradient method (Knyazev's LOBPCG, 2001), in which
most of the sample proposes directions. The rest weighs them, so the curvatures found are hardly overfitted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.runtime import product
from ..._base.types import Array
from ..._frame.model import Model, bordered, storage
from ..._integrate.interface import Integral, effective_size
from ..family import Family
from .directions import column_weights, over_columns
from .features import ROUNDED
from .information import Information

_FLATTER = 0.75  # a curvature that falls to this share was wrong by enough to matter: 15% in a standard error
_PROGRESS = 0.9  # the search goes on while a round leaves less than this share
_ROUNDS = 12  # of the search, each of which can divide a curvature by 3
_MOST = 6  # directions that are sought, at most
_ROWS_EACH = 4  # draws for each parameter, which give a curvature to a quarter
_MOST_VALUES = 4e6  # values in the whole sample, at most
_PROPOSING = 0.75  # the share of the sample that proposes a direction
_FEWEST = 200  # the rest must be worth this many draws to test the direction
_SHOWN = 0.1  # draws for each parameter, below which a form of any other kind is lost in the noise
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


class _Candidates(NamedTuple):
    """Some steps F, and each one's statistic ½ ỹᵀFỹ at every draw of the sample."""

    steps: Array
    values: Array

    @classmethod
    def of(cls, steps: Array, y: Array) -> "_Candidates":
        values = (steps[:, 0, 1:].astype(y.dtype) @ y.T).astype(np.float64)
        for out, body in zip(values, steps[:, 1:, 1:].astype(y.dtype), strict=True):
            if body.any():
                out += np.einsum("ij,ij->i", product(y, body), y) / 2
        return cls(steps, values)


def rows_wanted(model: Model, family: Family) -> int:
    """The sample that a search needs. A smaller one shows only the forms that are sums over the columns."""
    return int(min(_ROWS_EACH * family.size(model.rank), _MOST_VALUES / model.rank))


def flatter(
    model: Model, family: Family, information: Information, batch: Integral, known: Flattest | None
) -> Flattest | None:
    """Improve the `known` flattest directions, and one more. None if the information had them flat enough."""
    if batch.exact or information.features.complete or not information.features.size:
        return None
    y, weights = batch.sample, batch.weights
    split = int(_PROPOSING * len(y))
    if (worth := effective_size(weights[split:])) < _FEWEST:
        return None
    count = min(1 + (len(known.steps) if known else 0), _MOST, information.features.size)
    best = _Candidates.of(np.array([information.to_step(unit) for unit in information.features.identity[:count]]), y)
    squares = np.square(product(y, model.columns.T.astype(y.dtype, copy=False)))

    earlier = list[_Candidates]()
    history = list[Array]()
    for _ in range(_ROUNDS):
        # H·F is the covariance of ỹỹᵀ with F's statistic.
        centred = best.values[:, :split] - np.average(best.values[:, :split], 1, weights[:split], keepdims=True)
        found = [
            candidate
            for each in (centred * weights[:split] / weights[:split].sum()).astype(y.dtype)
            for candidate in _proposed(model, family, y, squares, each)
        ]
        candidates = _Candidates(*map(np.concatenate, zip(best, *earlier, *found, strict=True)))
        earlier = [best]
        best, before, after = _least(candidates, count, slice(split, None), weights[split:])
        history.append(before)
        if (after > _PROGRESS * before).all():
            break
    # The least of k directions on m draws is too low by this factor (Marchenko and Pastur, 1967).
    chance = (1 - np.sqrt((len(candidates.steps) - count) / worth)) ** 2
    return Flattest(model, best.steps[after < _FLATTER]) if (after < _FLATTER * chance * history[0]).any() else None


def _proposed(model: Model, family: Family, y: Array, squares: Array, weighted: Array) -> Iterator[_Candidates]:
    """Parts of Σ weighted·ỹỹᵀ over the first draws: the shift, the nearest sum over the columns, and the whole.

    `squares` are those of the columns at every draw.
    """
    split, real = len(weighted), storage(model.rank)
    shift = weighted @ y[:split]
    by_column = column_weights(model, weighted @ squares[:split])
    steps = [
        bordered(0.0, shift, np.zeros((model.rank,) * 2, real)),
        bordered(0.0, 0 * shift, over_columns(model, by_column)),
    ]
    if family is Family.BOTH:  # the statistic of that sum needs no product
        yield _Candidates(steps.pop()[None], (squares @ by_column.astype(y.dtype) / 2)[None])
    if split > _SHOWN * family.size(model.rank):
        steps.append(bordered(0.0, shift, la.symmetric(product(y[:split].T * weighted, y[:split])).astype(real)))
    yield _Candidates.of(family.project(np.array(steps), model), y)


def _least(candidates: _Candidates, count: int, rows: slice, weights: Array) -> tuple[_Candidates, Array, Array]:
    """The `count` flattest combinations; the curvatures in the span of as many first candidates; and their own."""
    flat = candidates.steps.reshape(len(candidates.steps), -1)
    gram = (flat @ flat.T).astype(np.float64) / 2
    cov = np.cov(candidates.values[:, rows], aweights=weights, bias=True)
    redundant = max(_REDUNDANT, ROUNDED * np.finfo(flat.dtype).eps)
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    lengths, basis = la.eigh(gram * scale * scale[:, None])
    basis = scale[:, None] * basis[:, lengths > redundant] / np.sqrt(lengths[lengths > redundant])
    after, vectors = la.eigh(basis.T @ cov @ basis)
    before = linalg.eigvalsh(cov[:count, :count], gram[:count, :count])
    mixing = (basis @ vectors[:, :count]).T
    return (
        _Candidates(np.tensordot(mixing.astype(flat.dtype), candidates.steps, 1), mixing @ candidates.values),
        before,
        after[:count],
    )
