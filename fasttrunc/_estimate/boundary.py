"""The one test of whether a finite estimate exists: the side of zero on which the least precision lies.

The likelihood is defined for precision matrices T ≻ 0. If it keeps rising as T becomes singular, some variance grows
without bound. A Newton step predicts the least eigenvalue of T at the maximum, with a known simulation error.
"""

from typing import NamedTuple

BOUNDARY = (
    "no finite estimate exists: in some direction the data are more spread out than any normal cut to this "
    "region, so the likelihood keeps rising as the variance grows. The values returned are only a point on "
    "that path. Check the region and the normality of the data, or collect more rows. If the rows that were lost have "
    "been counted, give fit their number as n_outside; or pass known_mean or known_cov"
)

FLOOR = 1e-4  # the least precision, relative to the data's, that counts as finite in a fit with draws
EXACT_FLOOR = 1e-7  # the same, in a fit without draws
SURE = 3.5  # standard deviations of the simulation, for any verdict that rests on draws
FINEST = 2e-7  # the variance at which a doubt about the boundary is given up: the margin is then near the floor
KEEP = 0.25  # the share of its precision that a step leaves any direction
_SINKING = 0.02  # a precision below which draws cost so much that a clear prediction is not followed further
_SHARP = 0.02  # see `Margin.sharp_variance`


class Margin(NamedTuple):
    """The least precision at the maximum, as one Newton step predicts it."""

    value: float
    leverage: float  # its variance, when each direction has variance 1 in the information's metric
    least: float  # the least precision before the step
    floor: float

    @property
    def outside(self) -> bool:
        """Whether no finite estimate is predicted."""
        return self.value < self.floor

    def clear(self, variance: float) -> bool:
        """Whether `outside` is beyond doubt, when each direction has this variance."""
        return (self.value - self.floor) ** 2 >= SURE**2 * variance * self.leverage

    def heading_out(self, variance: float) -> bool:
        """Whether the maximum clearly lies well outside: a step from far away can overshoot by its own length."""
        return self.value < -self.least and self.clear(variance)

    def sunk(self, variance: float) -> bool:
        """Whether it is `heading_out`, and has come most of the way."""
        return self.least < _SINKING and self.heading_out(variance)

    def sharp_variance(self) -> float:
        """The variance that gives the least precision t to 2%.

        The standard errors grow as 1/t². Where t is small, an error well within `tol` can change them by a third.
        """
        return (_SHARP * (self.value - self.floor)) ** 2 / (self.leverage + 1e-300)
