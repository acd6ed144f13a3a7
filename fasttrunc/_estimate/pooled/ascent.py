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
from ..climbing import Height, escape
from .pool_likelihood import PoolLikelihood, PoolPoint

_STEPS = 50  # of Newton's method, at most
_HALVINGS = 40  # of one step, at most
_SETTLED = 0.1  # of the pool's variance along one direction: the squared length of a step that is not worth taking
# Likewise with a count. Its information holds (1 + h′)·Var_all t, which in a small region multiplies any error in h′.
_COUNT_SETTLED = 1e-8
_STALE = 0.02  # the squared length of a step after which the covariance is measured again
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
    free = likelihood.free
    size = max(_SAMPLE, _SAMPLE_EACH * len(point.score)) * (_COUNTED_SAMPLE if likelihood.count else 1)
    settled = max(_COUNT_SETTLED * variance, _ROUNDING) if likelihood.count else _SETTLED * variance
    most = point.weighed.effective
    floor = KEPT * point.precision
    for _ in range(_STEPS):
        if spread is None:
            spread = point.spread(HitSample.of(likelihood.pool, point.weighed, size))
        of_barrier = 2 * barrier * likelihood.features.products(point.cov)[free, free]
        metric = Metric.of(point.information(spread) + of_barrier)
        direction = (point.score - 2 * barrier * likelihood.vector(point.cov)) @ metric.white
        length = float(direction @ direction)
        if likelihood.count and not metric.definite:
            direction[0] += escape(direction[0])
        elif length < settled:
            return point, True

        found = _improved(likelihood, point, metric, direction, barrier, most / _REACH)
        if found is None:
            break
        point, share, limited = found
        if limited or not la.definite(point.precision - floor, 0.0):
            break
        most = max(most, point.weighed.effective)
        # A step that had to be halved has met hits that the information did not show, such as those of a far piece.
        if likelihood.count or share < 1 or length > _STALE + _STALE_EACH * len(direction):
            spread = None
    return point, False


def _improved(
    likelihood: PoolLikelihood, point: PoolPoint, metric: Metric, direction: Array, barrier: float, fewest: float
) -> tuple[PoolPoint, float, bool] | None:
    """Halve the step until it gains. Also return the share taken, and whether a larger gain lay out of reach."""
    before = _height(point, barrier)
    step = likelihood.step(metric.white @ direction)
    limited = False
    for share in (0.5**halvings for halvings in range(_HALVINGS)):
        if not la.definite((1 - KEEP) * point.precision - share * step[1:, 1:], 0.0):
            continue
        trial = likelihood.at(point.theta + share * step)
        if trial and likelihood.count and Height(trial.loglik).below(before):
            trial = _onto_the_ridge(likelihood, point, metric, share * direction, trial)
        if trial and not _height(trial, barrier).below(before):
            if trial.weighed.effective >= fewest:
                return trial, share, limited
            limited = True
    return None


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
