"""Newton's method on likelihoods that can be measured again at will; the test of a step; and the way off a saddle."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .boundary import SURE

_ROUNDING = 1e-9  # relative, in one row's log-likelihood
_ESCAPE = 0.3  # the length of a step that leaves a saddle, in the metric of one row's information


class Height(NamedTuple):
    """The mean log-likelihood of a row, and the variance of the simulation in it."""

    value: float
    variance: float = 0.0

    def below(self, before: "Height", slack: float = 0.0) -> bool:
        """Whether it has fallen by more than noise, rounding and a further `slack` can explain, or is not a number."""
        noise = SURE * math.sqrt(self.variance + before.variance)
        return not self.value >= before.value - slack - noise - _ROUNDING * (1 + abs(before.value))


UNKNOWN = Height(0.0, math.inf)  # Markov chains measure no mass, so they show no fall


def escape(slope: float) -> float:
    """How far to step along a unit direction of negative curvature. Newton's method alone would stay on the saddle."""
    return math.copysign(_ESCAPE, slope)


FELL, CLIMBED, LAST = range(3)  # what a trial did: it was refused, or taken, or it ends the climb


class Climbers(ABC):
    """A stack of likelihoods, each at a point of its own. A single fit is a stack of one.

    Lengths are squared, and in the metric of one row's information.
    """

    steps = 50  # at most
    halvings = 40  # of one step, at most
    stale = 0.0  # the length of the path after which the information is measured again

    @abstractmethod
    def aim(self, which: Array, renew: Array) -> Array | float:
        """Find these sets' Newton steps, and return their lengths. `renew` masks those whose information is stale."""

    @abstractmethod
    def move(self, which: Array, share: float) -> Array | int:
        """Try this share of their steps, and say what each trial did."""

    def ascend(self, settled: Array, moved: Array | float = 0.0) -> Array:
        """Climb until each step is shorter than its `settled`, and leave that step untaken. Return who got there.

        They have `moved` by a step of this length since their information was measured.
        A set is given up if its length is NaN, or no part of its step climbs.
        """
        lengths, path = np.full(len(settled), np.inf), np.zeros(len(settled)) + np.sqrt(moved)
        moving = np.arange(len(settled))
        for _ in range(self.steps):
            renew = path[moving] > math.sqrt(self.stale)
            path[moving[renew]] = 0
            lengths[moving] = self.aim(moving, renew)
            waiting = moving[lengths[moving] >= settled[moving]]
            trials = np.full(len(settled), FELL)
            for halvings in range(self.halvings):
                if not len(waiting):
                    break
                trials[waiting] = self.move(waiting, 0.5**halvings)
                waiting = waiting[trials[waiting] == FELL]
                path[waiting] = np.inf  # such a step has met what the information did not show, such as a far piece
            moving = (trials == CLIMBED).nonzero()[0]
            if not len(moving):
                break
            path[moving] += np.sqrt(lengths[moving])
        return lengths < settled
