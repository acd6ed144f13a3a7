"""Newton's method on one pool, with a barrier that keeps the precision definite.

The barrier is μ·log det T, where μ is the pool's own variance. It keeps a precision that the pool cannot tell from
zero at about its simulation error, and moves any other by less than that error. A count needs none.
"""

from ..._base.types import Array
from ..._integrate.pool.coverage import HitSample
from ..._kernels.ascent import keeps, newton_direction, stepped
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
_ROUNDING = 1e-14  # the squared length of a step that rounding alone can cause


def ascended(
    likelihood: PoolLikelihood, point: PoolPoint, barrier: float, variance: float, spread: Array | None
) -> tuple[PoolPoint, bool]:
    """Climb to within a small part of this variance. Also say whether that is the maximum, or as far as the pool sees.

    The statistics' covariance in the pool, `spread`, is measured unless it is given.
    """
    size = max(_SAMPLE, _SAMPLE_EACH * len(point.score)) * (_COUNTED_SAMPLE if likelihood.count else 1)
    settled = max(_COUNT_SETTLED * variance, _ROUNDING) if likelihood.count else _SETTLED * variance
    most = point.weighed.effective
    first = point.theta
    for _ in range(_STEPS):
        if spread is None:
            spread = point.spread(HitSample.of(likelihood.pool, point.weighed, size))
        white, definite, direction = newton_direction(
            likelihood.statistics, point.score, point.information(spread), point.root, barrier
        )
        length = float(direction.dot(direction))
        if likelihood.count and not definite:
            direction[0] += escape(direction[0])
        elif length < settled:
            return point, True

        found = _improved(likelihood, point, white, direction, barrier, most / _REACH)
        if found is None:
            break
        point, share, limited = found
        if limited or not keeps(point.theta, first, KEPT):
            break
        most = max(most, point.weighed.effective)
        # A step that had to be halved has met hits that the information did not show, such as those of a far piece.
        if likelihood.count or share < 1 or length > _STALE + _STALE_EACH * len(direction):
            spread = None
    return point, False


def _improved(
    likelihood: PoolLikelihood, point: PoolPoint, white: Array, direction: Array, barrier: float, fewest: float
) -> tuple[PoolPoint, float, bool] | None:
    """Halve the step until it gains. Also return the share taken, and whether a larger gain lay out of reach."""
    before = _height(point, barrier)
    limited = False
    for share in (0.5**halvings for halvings in range(_HALVINGS)):
        theta = stepped(likelihood.statistics, point.theta, white, share * direction)
        trial = likelihood.at(theta) if keeps(theta, point.theta, KEEP) else None
        if trial and likelihood.count and Height(trial.loglik).below(before):
            trial = _onto_the_ridge(likelihood, point, white, share * direction, trial)
        if trial and not _height(trial, barrier).below(before):
            if trial.weighed.effective >= fewest:
                return trial, share, limited
            limited = True
    return None


def _onto_the_ridge(
    likelihood: PoolLikelihood, point: PoolPoint, white: Array, direction: Array, trial: PoolPoint
) -> PoolPoint | None:
    """A count pins the mass to a curved ridge, which a straight step leaves. Go back to the mass that it predicted.

    That is the second-order correction of sequential quadratic programming (Fletcher, 1982).
    """
    gradient = white @ point.gradient
    predicted = point.log_mass + gradient @ direction
    if not (slope := gradient @ white @ trial.gradient):
        return None
    back = gradient * (predicted - trial.log_mass) / slope
    return likelihood.at(stepped(likelihood.statistics, trial.theta, white, back))


def _height(point: PoolPoint, barrier: float) -> Height:
    return Height(point.loglik + 2 * barrier * point.log_height)
