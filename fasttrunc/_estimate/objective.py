"""What the Newton loop needs of a log-likelihood: its quadratic model at given parameters, and that model's error.

Every variance here is the simulation's, along one direction, in the metric of one row's information. So n times it
is in squared standard errors.
"""

import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._base.types import Array
from .boundary import Margin
from .climbing import Height
from .count import RowsAlone

P = TypeVar("P")  # the parameters

# Errors are judged in kinds of direction, since a mean over all would hide the first two: those whose information is
# measured and differs from a plain normal's; those of the `Sites`; and the rest. An objective may add more.
STIFF, SITES, REST = range(3)
# A Newton step of length ℓ misses by skewness·ℓ²/2. A squared normal has skewness 2.8, and a far tail more: take 4.
NONLINEAR = 4.0
_SLIGHT = 1e-5  # the squared length of a step, in standard errors, below which only rounding can lower the likelihood


class Accuracy(NamedTuple):
    """What the loop asks of the next measurement."""

    variance: float  # wanted from it; infinite for the first, which is as cheap as can be
    goal: float  # wanted in the end
    current: float  # that the parameters have now
    injected: float  # the part of that, along the rest, which earlier draws put there
    may_finish: bool


class Quadratic(ABC, Generic[P]):
    """The log-likelihood near some parameters, as one batch of draws or one pass over the rows measured it.

    Attributes
    ----------
    height
        The log-likelihood at the parameters.
    log_odds, alone
        If the lost rows were counted: the log odds of the mass after the step, and what the rows alone say of them.
    counts
        The directions of each kind.
    seen
        The mean square of the whole Newton step along them.
    groups
        The part of the step that each kind judges. Each part is averaged with a gain of its own.
    noise, freedom
        The part of that which the measurement's own error explains; and the degrees of freedom of that estimate.
    allowance
        The part of `noise` that is allowed for what the draws may not have seen. It is not in the step.
    leftovers
        The kinds that read only what lies outside the features. As many before them read the whole step.
    inherited
        The variance of parameters that come from an earlier fit, along each kind.
    roughness
        The squared relative error of a step, from that of the information.
    bend
        The variance that a whole step leaves along one stiff direction, where most of the information is missing.
    affordable
        The least variance that is cheap enough to be sought for sharper standard errors alone.
    doubt
        Why the measurement cannot be trusted to end a fit, if it cannot.
    unbounded
        Whether the likelihood is known to rise without end as some coefficient grows.
    """

    parameters: P
    method: str
    exact: bool
    height: Height
    margin: Margin
    counts: Array
    groups: Array
    seen: Array
    noise: Array
    roughness: Array
    leftovers: Array = np.empty(0, np.int64)
    inherited: Array | None = None
    freedom = math.inf
    allowance = 0.0
    bend = 0.0
    affordable = 0.0
    doubt: str | None = None
    unbounded = False
    log_odds = math.nan
    alone: RowsAlone | None = None

    def overshot(self, after: Height, n: float) -> bool:
        """Whether the step from here has lowered the likelihood of n rows by more than the step's own noise does."""
        if self.exact and n * self.seen @ self.counts < _SLIGHT:
            return not math.isfinite(after.value)
        return after.below(self.height, float(self.noise @ self.counts))

    @abstractmethod
    def trusted(self, gains: Array) -> float:
        """How much of the step with these gains, one for each kind, lies in the trust region."""

    @abstractmethod
    def step(self, gains: Array) -> Array:
        """The allowed step for these shares of the score."""

    @abstractmethod
    def moved(self, step: Array) -> P:
        """The parameters after a step."""

    @abstractmethod
    def distance(self, first: P, second: P) -> float:
        """The mean square distance between two estimates, along one direction."""


class Move(NamedTuple, Generic[P]):
    """A step, with the quadratic that it was taken on and its shares of the whole Newton step."""

    quadratic: Quadratic[P]
    gains: Array
    step: Array


class Objective(ABC, Generic[P]):
    """A log-likelihood: by moments, or by rows.

    Attributes
    ----------
    exact_goal
        The variance at which steps without draws have nothing worth a further one left.
    most_halvings
        Of one step, in the line search.
    """

    exact_goal: float
    most_halvings: int

    @abstractmethod
    def quadratic(self, parameters: P, wanted: Accuracy, previous: Quadratic[P] | None) -> Quadratic[P] | None:
        """Measure it; None if it is clearly worse here than at a `previous` one. It may raise `ExhaustedError`."""

    @abstractmethod
    def objection(self, last: Move[P], parameters: P, *, converged: bool) -> Array | None:
        """The last checks before a verdict. If one fails: the least variance of each kind that must now be assumed."""

    @property
    def assumes_nothing(self) -> bool:
        """Whether the estimate may stand, if the calls run out before `objection` is asked."""
        return True

    def noise_ceiling(self, parameters: P, leverage: float) -> float:
        """The most variance that one step may add along the rest."""
        return math.inf
