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
from ..count import Count, MassTerm, RowsAlone, log_odds_of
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

    def corrected(self, theta: Array, kept: Weighed) -> tuple[float, Array, Array]:
        """The `log_mass`, `moments` and `sums` of the pool at θ, with the repeats averaged in."""
        if not isinstance(self.shift, np.ndarray):
            return kept.log_mass, kept.moments, kept.sums
        whole = 1 + self.size
        moments = kept.moments + self.shift / whole
        sums = moments / GROUPS + (kept.sums - kept.moments / GROUPS + self.spread) / whole
        return kept.log_mass + (self.offset + inner(self.shift, theta)) / whole, moments, sums


class PoolLikelihood:
    """The parameters are a step θ from nothing, in the frame of `start`. Vectors hold the `free` ones."""

    def __init__(self, pool: HitPool, start: Model, family: Family, count: Count | None, *, outside: bool) -> None:
        r = start.rank
        self.pool = pool
        self.data = start.data_moments
        self.features = every_feature(r)
        self.free = family.among_features(r)
        self.pairs, self.scale = self.features.pairs[:, self.free].copy(), self.features.scale[self.free]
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
    """The likelihood at θ. Vectors and informations are along the free parameters."""

    def __init__(self, likelihood: PoolLikelihood, theta: Array, weighed: Weighed) -> None:
        normal = weighed.normal
        self.theta = theta
        self.weighed = weighed
        self._likelihood = likelihood
        self.log_mass, self._moments, self._sums = likelihood.repeats.corrected(theta, weighed)
        self.log_height = float(normal.log_heights[0])  # half of log det T, less a constant
        self._term = MassTerm.of(likelihood.count, self.log_mass, outside=likelihood.outside)
        form = normal.forms[0]
        self.loglik = self.log_height - float(np.vdot(form.dot(likelihood.data), form)) / 2 + self._term.value

    @property
    def precision(self) -> Array:
        """The precision matrix T."""
        return -self.theta[1:, 1:]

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
        """Of one row."""
        likelihood = self._likelihood
        expected = self._term.expected(self._moments, self._whole) if likelihood.count else self._moments
        return likelihood.vector(likelihood.data - expected)

    @lazy
    def gradient(self) -> Array:
        """Of the log mass."""
        return self._likelihood.vector(self._moments - self._whole)

    @property
    def mass(self) -> LogMass:
        """Of the pool's own region."""
        return LogMass(min(self.log_mass, 0.0), float(np.linalg.norm(self._deviations[0])))

    def spread(self, sample: HitSample) -> Array:
        """The covariance of the statistics in the pool."""
        likelihood = self._likelihood
        return feature_covariance(likelihood.pairs, likelihood.scale, sample.places.points, sample.weights)[0]

    def information(self, spread: Array) -> Array:
        """The observed one."""
        return self._term.information(spread, self._whole_spread, self.gradient) if self._likelihood.count else spread

    def rows_alone(self, spread: Array, n: float) -> RowsAlone | None:
        """For n rows. A pool of the outside shows the inside as what the whole normal has left over."""
        likelihood = self._likelihood
        own = math.exp(self.log_mass)
        mass = 1 - own if likelihood.outside else own
        gradient = self.gradient / (1 - own)  # of the log odds of the pool's own region
        score = likelihood.vector(likelihood.data - self._moments)
        of_mass, of_statistics = self._deviations
        errors = of_statistics - np.outer(of_mass, likelihood.vector(self._moments))
        log_odds = log_odds_of(self.log_mass)
        if likelihood.outside:
            spread = (self._whole_spread - own * spread) / mass - own * np.outer(gradient, gradient)
            score += gradient
            errors = (errors + np.outer(of_mass, gradient)) * own / mass
            gradient, log_odds = -gradient, -log_odds
        return RowsAlone.of(log_odds, gradient, score, spread, math.sqrt(n) * errors)

    def influence(self, white: Array, points: Array) -> Array:
        """What a weight of 1 at each point adds to the score, times whiteᵀ."""
        left, right = self._likelihood.pairs
        products = points[left]
        products *= points[right]
        errors = (white.T * (self._term.slope * self._likelihood.scale)) @ products
        errors += (self._per_weight @ white)[:, None]
        return errors

    @property
    def group_errors(self) -> Array:
        """Rows whose squares add up to the variance of the score."""
        of_mass, of_statistics = self._deviations
        return self._term.slope * of_statistics + of_mass[:, None] * self._per_weight

    def unsteadiness(self, white: Array) -> float:
        """The relative error that the noise in h′ gives the information, whose inverse is white·whiteᵀ."""
        if not self._term.bend:
            return 0.0
        of_log_mass = self._deviations[0] + self.group_errors @ white @ (self.gradient @ white)
        largest = la.eigh(white.T @ self._whole_spread @ white)[0][-1]
        return float(-self._term.bend * np.linalg.norm(of_log_mass) * largest)

    @lazy
    def _per_weight(self) -> Array:
        """The part of `influence` that is the same at every point."""
        own = -self._term.slope * self._likelihood.vector(self._moments)
        return own + self._term.bend * self.gradient if self._term.bend else own

    @lazy
    def _deviations(self) -> tuple[Array, Array]:
        """Those of the groups' weights and of their statistics. Their squares add up to the variances of the totals."""
        deviations = (self._sums - self._moments / GROUPS) * math.sqrt(GROUPS / (GROUPS - 1))
        return deviations[:, 0, 0], self._likelihood.vector(deviations)

    @lazy
    def _whole(self) -> Array:
        """E[ỹỹᵀ] before truncation."""
        return self.weighed.normal.moments[0]

    @lazy
    def _whole_spread(self) -> Array:
        """The covariance of the statistics before truncation."""
        features, free = self._likelihood.features, self._likelihood.free
        return features.under_normal(self._whole[0, 1:], self.cov[1:, 1:])[1][free, free]
