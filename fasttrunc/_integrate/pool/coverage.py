"""How well a pool covers the region under one normal: where its variance comes from, and where one hit would matter.

The hits alone cannot show a piece that they have missed. So the same question is put to the witnesses: how far would
the answer move, if one hit fell here?
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._kernels.ascent import Products
from ..._kernels.coverage import remoteness, single_hits, thinned
from .hits import HitPool, Places, Weighed

_LOOKED_AT = 128  # witnesses: those with the largest weights for their distance
_DOMINANT = 2.0  # times that variance: the squared error from one hit that is not ordinary noise
_MOST_LOG = 100.0  # of a ratio of densities, whose square must not overflow


class Influence(NamedTuple):
    """A weight of 1 at a point causes the errors slopes·statistics + constants, in the metric that judges them."""

    statistics: Products
    slopes: Array
    constants: Array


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
        seed = np.uint64(pool.simulation.rng.bit_generator.random_raw())
        kept, weights = thinned(own, remoteness(pool.hits.points, weighed.moments), float(size), seed)
        return cls(pool.hits.taken(kept), weights, own.take(kept))


class Coverage:
    """The errors that single hits cause, or would cause.

    Attributes
    ----------
    axis, variance
        The direction with the largest variance, and that variance if the draws were independent.
    roughness
        The squared relative error of the information along that direction.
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
        variances = sample.weights * sample.own
        squares, self.axis, along = single_hits(self.places.points, variances, *influence)
        self.leverages = own * squares
        self.risks = own * self.leverages
        self.variance = float(variances.dot(along))
        self.roughness = float(variances.dot(along * along))
        self._squares, self._along = squares, along

    @property
    def sizes(self) -> Array:
        """For each hit of the sample, the size of its influence. Hits are best drawn in proportion to it."""
        return np.sqrt(self._squares[: len(self._along)] / len(self.axis) + self._along) + 1e-100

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
    which = np.argpartition(-weights * np.sqrt(remoteness(witnesses.points, weighed.moments)), _LOOKED_AT)[:_LOOKED_AT]
    return witnesses.taken(which), weights[which]
