"""The simulation error of a pool's maximum, and the accuracy that a verdict needs."""

import math
from functools import partial

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import bordered
from ..._integrate.pool.coverage import Coverage, HitSample
from ..._integrate.pool.hits import GROUPS
from ..boundary import FINEST, FLOOR, Margin
from ..family import Family
from .ascent import Metric
from .pool_likelihood import PoolLikelihood, PoolPoint

ONE_HIT = 0.25  # the share of the variance allowed that a single hit, anywhere, may add
LEVERAGE = 0.2  # the share of the information along any direction that a single hit may hold
DOUBT = 1 + math.sqrt(2 / (GROUPS - 1))  # raises a variance from so few groups by one standard error
_FEWEST = 5000  # effective hits for the standard errors
_FEWEST_EACH = 40  # and at least so many for each parameter, which biases the variances by 2.5%
_INFORMATION_ERROR = 0.1  # relative, along the noisiest direction
_COUNTED_ERROR = 0.02  # likewise, from the term that a count adds
_SAMPLE = 2000  # hits on which the error is judged
_SAMPLE_EACH = 20  # and at least so many for each parameter
_SHARP = 5  # times `Margin.sharp_variance`, which leaves the standard errors within a tenth
_SHARPER = 4  # the most that the variance is cut by for that; and in each round, while the boundary is in doubt


def fewest_hits(parameters: int) -> int:
    """The effective hits that the standard errors need."""
    return max(_FEWEST, _FEWEST_EACH * parameters)


def sharpened(allowed: Array | float, margin: Margin) -> Array:
    """The variance that gives the standard errors too, if `tol` allows this one. The margin may hold arrays."""
    return np.clip(_SHARP * margin.sharp_variance(), allowed / _SHARPER, allowed)


class Judgement:
    """The error of a point that maximises the pool's likelihood. Variances are as in `objective`.

    Attributes
    ----------
    noise
        The variance that the groups show, along the worst direction.
    noisiest
        A step of unit length, in the direction that the hits suggest to be that one.
    risk
        The most that a single hit would add, at any hit or witness.
    leverage
        The largest part that it would have in the information.
    """

    def __init__(self, likelihood: PoolLikelihood, point: PoolPoint, family: Family) -> None:
        size = max(_SAMPLE, _SAMPLE_EACH * len(point.score))
        sample = HitSample.of(likelihood.pool, point.weighed, size)
        self.point = point
        self.spread = point.spread(sample)
        self.information = point.information(self.spread)
        white, self.definite = Metric.of(self.information)
        self.coverage = Coverage(likelihood.pool, point.weighed, sample, partial(point.influence, white))
        self.noisiest = white @ self.coverage.axis

        axes = [self.coverage.axis]
        self.margin = Margin(math.inf, 0.0, math.inf, FLOOR)
        if family is not Family.MEAN and not likelihood.count:
            reached = point.theta + likelihood.step(white @ (point.score @ white))
            value, vector = la.least_eigenpair(-reached[1:, 1:])
            weakest = likelihood.vector(bordered(0.0, 0 * vector, 2 * vector * vector[:, None])) @ white
            self.margin = Margin(value, float(weakest @ weakest), point.least, FLOOR)
            axes.append(weakest)
        elif likelihood.count:
            axes.append(point.gradient @ white)

        errors = point.group_errors @ white
        along = max(np.square(errors @ axis).sum() / (axis.dot(axis) or 1) for axis in axes)
        self.noise = float(max(np.vdot(errors, errors) / len(white), DOUBT * along))
        self.risk = float(self.coverage.risks_after(likelihood.repeats.size).max())
        self._unsteadiness = point.unsteadiness(white)
        self.leverage = float(self.coverage.leverages.max())

    @property
    def variance(self) -> float:
        """What is reported."""
        return max(self.noise, self.risk / ONE_HIT)

    @property
    def clear(self) -> bool:
        """Whether the maximum's side of the boundary is settled."""
        return self.margin.clear(self.variance) or self.variance <= FINEST

    @property
    def shortfall(self) -> float:
        """The factor by which the pool must grow to give the standard errors, if there is a finite estimate."""
        if self.margin.outside:
            return 0.0
        fewest = fewest_hits(len(self.information))
        rough = self.coverage.roughness / _INFORMATION_ERROR**2
        return max(self.leverage / LEVERAGE, rough, fewest / self.point.weighed.effective)

    def goal(self, allowed: float) -> float:
        """The variance that would give a verdict, if `tol` allows this one."""
        if not self.clear:
            return min(allowed, max(self.variance / _SHARPER, FINEST))
        if self.margin.outside:
            return self.variance
        if self._unsteadiness:
            steady = self.variance * (_COUNTED_ERROR / self._unsteadiness) ** 2
            return min(allowed, max(allowed / _SHARPER**2, steady))
        return float(sharpened(allowed, self.margin))
