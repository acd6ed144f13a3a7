"""The one test of whether a step has climbed, and the one way to leave a saddle."""

import math
from typing import NamedTuple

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
