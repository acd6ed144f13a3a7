"""Newton's method on one pool, with a barrier that keeps the precision definite.

The barrier is μ·log det T, where μ is the pool's own variance. It keeps a precision that the pool cannot tell from
zero at about its simulation error, and moves any other by less than that error. A count needs none.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._base import linalg as la
from ..._base.types import Array
from ..._integrate.pool.coverage import HitSample
from ..boundary import KEEP
from ..climbing import CLIMBED, FELL, LAST, Climbers, Height, escape
from .pool_likelihood import PoolLikelihood, PoolPoint

_SETTLED = 0.1  # of the pool's variance along one direction: the squared length of a step that is not worth taking
# Likewise with a count. Its information holds (1 + h′)·Var_all t, which in a small region multiplies any error in h′.
_COUNT_SETTLED = 1e-8
_STALE = 0.02  # the squared length of a path after which the covariance is measured again
_STALE_EACH = 2e-4  # and so much more for each parameter
_REACH = 8  # a climb may divide the pool's effective size by this; beyond, the pool knows too little
KEPT = 1 / 16  # the share of its precision that one climb leaves any direction, before the pool looks from there
_SAMPLE = 1500  # hits for the information, at least
_SAMPLE_EACH = 20  # and for each parameter
_COUNTED_SAMPLE = 20  # times as many: a count's information is a difference, which a small sample leaves indefinite
_FLATTEST = 1e-12  # a curvature, relative to the diagonal, that is lost in rounding
_ROUNDING = 1e-14  # the squared length of a step that rounding alone can cause


class Metric(NamedTuple):
    """`white`·`white`ᵀ is the inverse of an information, with any negative curvature turned positive."""

    white: Array
    definite: bool

    @classmethod
    def of(cls, information: Array) -> "Metric":
        """If it is not definite, the first column of `white` has the least curvature."""
        scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
        unit = information * scale * scale[:, None]
        factor, failed = lapack.dpotrf(unit)
        if not failed and factor.diagonal().min() ** 2 > _FLATTEST:
            return cls(scale[:, None] * lapack.dtrtri(factor)[0], True)
        values, vectors = la.eigh(unit)
        white = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))
        return cls(white, bool(values[0] > 0))


def ascended(
    likelihood: PoolLikelihood, point: PoolPoint, barrier: float, variance: float, spread: Array | None
) -> tuple[PoolPoint, bool]:
    """Climb to within a small part of this variance. Also say whether that is the maximum, or as far as the pool sees.

    The statistics' covariance in the pool, `spread`, is measured unless it is given.
    """
    climber = _OnPool(likelihood, point, barrier, spread)
    settled = max(_COUNT_SETTLED * variance, _ROUNDING) if likelihood.count else _SETTLED * variance
    arrived = climber.ascend(np.array([settled]))
    return climber.point, bool(arrived[0])


class _OnPool(Climbers):
    """One set, which may have a count, a known part or a barrier."""

    def __init__(self, likelihood: PoolLikelihood, point: PoolPoint, barrier: float, spread: Array | None) -> None:
        self.point = point
        self.stale = 0.0 if likelihood.count else _STALE + _STALE_EACH * len(point.score)
        self._likelihood = likelihood
        self._barrier = barrier
        self._spread = spread
        self._most = point.weighed.effective
        self._floor = KEPT * point.precision
        self._limited = False  # whether a larger gain has lain out of reach

    def aim(self, which: Array, renew: Array) -> float:
        likelihood, point = self._likelihood, self.point
        if renew[0] or self._spread is None:
            size = max(_SAMPLE, _SAMPLE_EACH * len(point.score)) * (_COUNTED_SAMPLE if likelihood.count else 1)
            self._spread = point.spread(HitSample.of(likelihood.pool, point.weighed, size))
        of_barrier = 2 * self._barrier * likelihood.features.products(point.cov)[likelihood.free, likelihood.free]
        self._metric = Metric.of(point.information(self._spread) + of_barrier)
        self._direction = (point.score - 2 * self._barrier * likelihood.vector(point.cov)) @ self._metric.white
        if likelihood.count and not self._metric.definite:
            self._direction[0] += escape(self._direction[0])
        return float(self._direction @ self._direction)

    def move(self, which: Array, share: float) -> int:
        likelihood, point = self._likelihood, self.point
        step = likelihood.step(self._metric.white @ (share * self._direction))
        if not la.definite((1 - KEEP) * point.precision - step[1:, 1:], 0.0):
            return FELL
        before = _height(point, self._barrier)
        trial = likelihood.at(point.theta + step)
        if trial and likelihood.count and Height(trial.loglik).below(before):
            trial = _onto_the_ridge(likelihood, point, self._metric, share * self._direction, trial)
        if not trial or _height(trial, self._barrier).below(before):
            return FELL
        if trial.weighed.effective < self._most / _REACH:
            self._limited = True
            return FELL
        self.point = trial
        self._most = max(self._most, trial.weighed.effective)
        return LAST if self._limited or not la.definite(trial.precision - self._floor, 0.0) else CLIMBED


def _onto_the_ridge(
    likelihood: PoolLikelihood, point: PoolPoint, metric: Metric, direction: Array, trial: PoolPoint
) -> PoolPoint | None:
    """A count pins the mass to a curved ridge, which a straight step leaves. Go back to the mass that it predicted.

    That is the second-order correction of sequential quadratic programming (Fletcher, 1982).
    """
    gradient = point.gradient @ metric.white
    predicted = point.log_mass + gradient @ direction
    normal = metric.white @ gradient
    slope = trial.gradient @ normal
    return (
        likelihood.at(trial.theta + likelihood.step(normal * (predicted - trial.log_mass) / slope)) if slope else None
    )


def _height(point: PoolPoint, barrier: float) -> Height:
    return Height(point.loglik + 2 * barrier * point.log_height)
