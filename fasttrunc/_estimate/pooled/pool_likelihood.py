"""The log-likelihood on a pool of hits, which is an ordinary smooth function of the natural parameters.

For one row it is E log φ + h(log a). Here E is over the data, and h is the `MassTerm` of the pool's region.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.interface import LogMass
from ..._integrate.pool.coverage import HitSample
from ..._integrate.pool.hits import GROUPS, HitPool, Weighed
from ..._integrate.pool.normals import Normals
from ..by_moments.features import every_feature
from ..by_moments.information import feature_covariance, inner
from ..count import Count, MassTerm, RowsAlone
from ..family import Family


class Repeats(NamedTuple):
    """Further draws that were summed and not kept, as a correction to the pool's log mass that is linear in θ.

    Each field is a total over the repeats, which count by their size relative to the pool's.
    """

    size: float = 0.0
    offset: float = 0.0
    shift: Array | float = 0.0  # of the moments
    spread: Array | float = 0.0  # of the groups' sums about their mean

    def added(self, theta: Array, kept: Weighed, fresh: Weighed, size: float) -> "Repeats":
        """With one more, which was made at θ."""
        shift = fresh.moments - kept.moments
        offset = fresh.log_mass - kept.log_mass - inner(shift, theta)
        spread = fresh.sums - fresh.moments / GROUPS
        return Repeats(
            self.size + size, self.offset + size * offset, self.shift + size * shift, self.spread + size * spread
        )


class PoolLikelihood:
    """The parameters are a step θ from nothing, in the frame of `start`. Vectors hold the `free` ones."""

    def __init__(self, pool: HitPool, start: Model, family: Family, count: Count | None, *, outside: bool) -> None:
        r = start.rank
        self.pool = pool
        self.data = start.data_moments
        self.features = every_feature(r)
        self.free = family.among_features(r)
        self.count = count
        self.outside = outside
        self.repeats = Repeats()

    def at(self, theta: Array) -> "PoolPoint | None":
        """None where the normal does not exist, or the pool leaves no mass to the rows that were lost."""
        if (normal := Normals.of_natural(theta)) is None:
            return None
        point = PoolPoint(self, theta, self.pool.weighed(normal))
        return point if math.isfinite(point.loglik) else None

    def vector(self, matrices: Array) -> Array:
        """The free entries of moments, or of a stack of them."""
        return self.features.of_steps(matrices)[..., self.free]

    def step(self, vector: Array) -> Array:
        """From the free parameters to a step."""
        whole = np.zeros(self.features.size)
        whole[self.free] = vector
        return self.features.to_step(whole)


class PoolPoint:
    """The likelihood at θ."""

    def __init__(self, likelihood: PoolLikelihood, theta: Array, weighed: Weighed) -> None:
        repeats = likelihood.repeats
        normal = weighed.normal
        self.theta = theta
        self.weighed = weighed
        self._likelihood = likelihood
        self._repeats = repeats
        self._shift = repeats.shift / (1 + repeats.size)
        self.log_mass = weighed.log_mass
        if isinstance(self._shift, np.ndarray):
            self.log_mass += repeats.offset / (1 + repeats.size) + inner(self._shift, theta)
        self.log_height = float(normal.log_heights[0])  # half of log det T, less a constant
        self._term = MassTerm.of(likelihood.count, self.log_mass, outside=likelihood.outside)
        form = normal.forms[0]
        self.loglik = self.log_height - float(np.vdot(form.dot(likelihood.data), form)) / 2 + self._term.value

    @lazy
    def cov(self) -> Array:
        """That of ỹ before truncation."""
        root = self.weighed.normal.roots[0, :, 1:]
        return root @ root.T

    @lazy
    def least(self) -> float:
        """The least eigenvalue of T."""
        return la.least_eigenpair(self.precision)[0]

    @lazy
    def score(self) -> Array:
        """Along the free parameters."""
        moments = self.weighed.moments + self._shift
        if self._likelihood.count:
            moments = self._term.expected(moments, self._whole)
        return self._likelihood.vector(self._likelihood.data - moments)

    @property
    def precision(self) -> Array:
        """The precision matrix T."""
        return -self.theta[1:, 1:]

    def spread(self, sample: HitSample) -> Array:
        """The covariance of the statistics in the pool."""
        return feature_covariance(self._likelihood.features, sample.places.points, sample.weights)[0]

    def information(self, spread: Array) -> Array:
        """The observed one, along all the parameters."""
        return self._term.information(spread, self._whole_spread, self.gradient) if self._likelihood.count else spread

    def rows_alone(self, spread: Array, n: float) -> RowsAlone | None:
        """For n rows. A pool of the outside shows the inside as what the whole normal has left over."""
        likelihood = self._likelihood
        own = math.exp(self.log_mass)
        mass = 1 - own if likelihood.outside else own
        gradient = self.gradient / (1 - own)  # of the log odds of the pool's own region
        score = likelihood.vector(likelihood.data - self.weighed.moments - self._shift)
        errors = likelihood.vector(self._deviations - self._deviations[:, :1, :1] * self.weighed.moments)
        log_odds = self.log_mass - math.log1p(-own)
        if likelihood.outside:
            spread = (self._whole_spread - own * spread) / mass - own * np.outer(gradient, gradient)
            score += gradient[likelihood.free]
            errors = (errors + self._deviations[:, 0, :1] * gradient[likelihood.free]) * own / mass
            gradient, log_odds = -gradient, -log_odds
        free = likelihood.free
        return RowsAlone.of(log_odds, gradient[free], score, spread[free, free], math.sqrt(n) * errors)

    def unsteadiness(self, white: Array) -> float:
        """The relative error that the noise in h′ gives the information, whose inverse is white·whiteᵀ."""
        if not self._term.bend:
            return 0.0
        free = self._likelihood.free
        of_log_mass = self._deviations[:, 0, 0] + self.group_errors @ white @ (self.gradient[free] @ white)
        largest = la.eigh(white.T @ self._whole_spread[free, free] @ white)[0][-1]
        return float(-self._term.bend * np.linalg.norm(of_log_mass) * largest)

    def influence(self, white: Array, points: Array) -> Array:
        """What a weight of 1 at each point adds to the score, times whiteᵀ."""
        likelihood = self._likelihood
        left, right = likelihood.features.pairs[:, likelihood.free]
        products = points[left]
        products *= points[right]
        errors = (white.T * (self._term.slope * likelihood.features.scale[likelihood.free])) @ products
        errors += (self._per_weight @ white)[:, None]
        return errors

    @lazy
    def group_errors(self) -> Array:
        """Rows whose squares add up to the variance of the score."""
        return (
            self._term.slope * self._likelihood.vector(self._deviations) + self._deviations[:, 0, :1] * self._per_weight
        )

    @property
    def mass(self) -> LogMass:
        """Of the pool's own region."""
        return LogMass(min(self.log_mass, 0.0), float(np.linalg.norm(self._deviations[:, 0, 0])))

    @lazy
    def _deviations(self) -> Array:
        own = self.weighed.sums - self.weighed.moments / GROUPS
        return (own + self._repeats.spread) * (math.sqrt(GROUPS / (GROUPS - 1)) / (1 + self._repeats.size))

    @lazy
    def _per_weight(self) -> Array:
        """The part of `influence` that is the same at every point."""
        likelihood = self._likelihood
        own = -self._term.slope * likelihood.vector(self.weighed.moments)
        return own + self._term.bend * self.gradient[likelihood.free] if self._term.bend else own

    @lazy
    def _whole(self) -> Array:
        """E[ỹỹᵀ] before truncation."""
        return self.weighed.normal.moments[0]

    @lazy
    def _whole_spread(self) -> Array:
        """The covariance of the statistics before truncation."""
        return self._likelihood.features.under_normal(self._whole[0, 1:], self.cov[1:, 1:])[1]

    @lazy
    def gradient(self) -> Array:
        """The gradient of the log mass."""
        return self._likelihood.features.of_steps(self.weighed.moments - self._whole)
