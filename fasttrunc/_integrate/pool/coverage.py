"""How well a pool covers the region under one normal: where its variance comes from, and where one hit would matter.

The hits alone cannot show a piece that they have missed. So the same question is put to the witnesses: how far would
the answer move, if one hit fell here?
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._kernels.pool import LANES, log_densities
from .hits import HitPool, Places, Weighed

# From points to columns: the error that a weight of 1 at each would cause, in the metric that errors are judged in.
Influence = Callable[[Array], Array]

_LOOKED_AT = 128  # witnesses: those with the largest weights for their distance
_POWER_STEPS = 4  # towards the direction with the largest variance, which is easy to find if it stands out
_DOMINANT = 2.0  # times that variance: the squared error from one hit that is not ordinary noise
_MOST_LOG = 100.0  # of a ratio of densities, whose square must not overflow


class HitSample(NamedTuple):
    """Some of the hits, with weights that make up for the others. Every heavy or distant hit is among them."""

    places: Places
    weights: Array
    own: Array  # their weights in the whole pool

    @classmethod
    def of(cls, pool: HitPool, weighed: Weighed, size: int) -> "HitSample":
        """Keep each hit with a chance that goes by its part in the fourth moments."""
        own = weighed.weights
        if len(own) <= size:
            return cls(pool.hits, own, own)
        priority = own * _remoteness(pool.hits.points, weighed.moments)
        priority *= size / priority.sum()
        kept = (pool.simulation.rng.random(len(own), np.float32) < priority).nonzero()[0]
        own = own.take(kept)
        return cls(pool.hits.taken(kept), own / np.minimum(priority.take(kept), 1), own)


class Coverage:
    """The errors that single hits cause, or would cause.

    Attributes
    ----------
    axis, variance
        The direction with the largest variance, and that variance if the draws were independent.
    roughness
        The squared relative error of the information along that direction.
    sizes
        For each hit of the sample, the size of its influence. Hits are best drawn in proportion to it.
    places, risks, leverages
        The sample and some witnesses; the squared error from one hit at each; and that hit's part in the information.
    """

    def __init__(self, pool: HitPool, weighed: Weighed, sample: HitSample, influence: Influence) -> None:
        self._pool = pool
        self.weighed = weighed
        self.sample = sample
        self.places, own = sample.places, sample.own
        if pool.witnesses.size:
            witnesses, weights = _thinnest(pool.witnesses, weighed)
            self.places = Places.joined([sample.places, witnesses])
            own = np.concatenate([own, weights])
        errors = influence(self.places.points)
        squares = np.einsum("ij,ij->j", errors, errors)
        self.leverages = own * squares
        self.risks = own * self.leverages

        variances = sample.weights * sample.own
        errors, squares = errors[:, : len(variances)], squares[: len(variances)]
        axis = errors[:, (variances * squares).argmax()] + 1e-50
        for _ in range(_POWER_STEPS):
            axis = errors @ (variances * (axis / math.sqrt(axis.dot(axis)) @ errors)) + 1e-100
        self.axis = axis / math.sqrt(axis.dot(axis))
        along = np.square(self.axis @ errors)
        self.variance = float(variances.dot(along))
        self.roughness = float(variances.dot(along * along))
        self.sizes = np.sqrt(squares / len(errors) + along) + 1e-100

    def risks_after(self, size: float) -> Array:
        """The `risks`, once the latest round has been repeated with `size` times the pool's draws."""
        if not size:
            return self.risks
        log_repeated = self._pool.latest.sharing(self._pool.draws).log_total(self.places.points)
        thinner = np.exp(np.clip(self.places.log_drawn - log_repeated, 0, _MOST_LOG))
        return self.risks * (thinner / (1 + size)) ** 2

    def thin(self, allowed: float, size: float) -> Places:
        """Where one hit would add more than this variance, and stand out from the noise; the worst first.

        `size` is as in `risks_after`.
        """
        risks = self.risks_after(size)
        which = (risks > max(allowed, _DOMINANT * self.variance / (1 + size))).nonzero()[0]
        return self.places.taken(which[np.argsort(-risks[which])])


def _thinnest(witnesses: Places, weighed: Weighed) -> tuple[Places, Array]:
    """With the weight that a hit would have at each. It would at most take the place of all the others."""
    weights = np.exp(np.minimum(witnesses.log_weights(weighed.normal) - weighed.log_mass, 0))
    if len(weights) <= _LOOKED_AT:
        return witnesses, weights
    which = np.argpartition(-weights * np.sqrt(_remoteness(witnesses.points, weighed.moments)), _LOOKED_AT)[:_LOOKED_AT]
    return witnesses.taken(which), weights[which]


def _remoteness(points: Array, moments: Array) -> Array:
    """About the squared length of a point's statistics: (1 + its squared distance over the usual one)²."""
    mean = moments[0]
    scale = math.sqrt(2 / max(moments.trace() - mean.dot(mean), 1e-12))
    form = scale * la.identity(len(mean))[1:]
    form[:, 0] = -scale * mean[1:]
    out = np.empty((1, points.shape[1]))
    log_densities(points, form[None], np.array([-1.0]), np.empty(LANES), out)
    return np.square(out[0], out=out[0])
