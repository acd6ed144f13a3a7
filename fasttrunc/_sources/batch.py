"""What every source is asked for, and what it returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array
from .._frame.model import Model
from .._regions.program import MembershipOracle


class ExhaustedError(RuntimeError):
    """No more usable draws can be had. The message gives the cause and a remedy."""


class LostMassError(Exception):
    """Draws have become far dearer than they were before the last step."""


class Need(NamedTuple):
    """A request for one batch. Variances are those of one parameter, in units of one exact draw's."""

    effective: float  # at least about this many effective draws
    keep: int = 0  # rows for the sample
    variance: float = math.inf  # wanted from this batch
    goal: float = math.inf  # wanted in the end, which decides whether a dearer source pays
    work: float = 0.0  # a batch is not made smaller than this


@dataclass
class Batch:
    """Draws from one model, summed in independent groups, whose spread shows the error."""

    source: str
    sums: Array  # (groups, r + 1, r + 1): Σ weight·ỹỹᵀ
    sample: Array  # (m, r): some of the draws
    weights: Array  # (m,)
    effective: float  # how many exact draws the batch is worth, before any control variate
    calls: int = 0
    log_mass: float | None = None
    control: Array | None = None  # like `sums`: steps of mean zero that cancel part of the error
    work: float = 0.0
    doubt: str | None = None  # why the batch's own error estimate cannot be trusted

    @lazy
    def moments(self) -> Array:
        """E[ỹỹᵀ] over all groups."""
        total = self.sums.sum(0)
        return total / total[0, 0]

    @property
    def exact(self) -> bool:
        """Whether this is a quadrature rule, with no error."""
        return self.effective == math.inf


@dataclass
class Context:
    """What the sources of one run share."""

    oracle: MembershipOracle
    runner: Runner
    rng: np.random.Generator
    budget: float  # oracle calls
    calls: int = 0

    @property
    def left(self) -> float:
        """The calls that remain."""
        return self.budget - self.calls

    def seeds(self, count: int) -> Array:
        """One stream for each unit of work."""
        return self.rng.integers(0, 1 << 64, count, np.uint64)


class Source:
    """A way to draw, with running measurements of what it costs.

    Work is in nominal nanoseconds, reckoned from counts and never from the clock, so that a
    seed fixes every choice.
    """

    name: str

    def __init__(self, context: Context, rate: float, price: float, order: float = 1.0) -> None:
        """Variance falls as the number of draws to the power `order`."""
        self.context = context
        self.rate = rate  # effective draws for each oracle call
        self.price = price  # work for each oracle call
        self.reached = (1.0, 1.0)  # the latest batch's effective draws, and its variance
        self._order = order

    def calls(self, effective: float, variance: float) -> float:
        """The oracle calls that would give both."""
        size, had = self.reached
        growth = had / variance
        return max(effective, size * growth ** (1 / self._order if growth > 1 else 1)) / self.rate

    def draw(self, model: Model, calls: float, keep: int) -> Batch:
        """Make about this many calls, never more than are left, and update `rate` and `price`."""
        raise NotImplementedError


def group_count(rank: int) -> int:
    """Enough groups to judge the error by, and few enough to hold as matrices."""
    return 16 if rank <= 8 else 32 if rank <= 128 else 16 if rank <= 512 else 8


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares > 0 else 0.0


def no_volume() -> ExhaustedError:
    """The error for a region that no draw can hit."""
    return ExhaustedError(
        "no proposal fell inside the region. It has no volume (like a lattice, or x0 == x1), or too little to hit. "
        "Describe the values before rounding, or drop the columns that others determine; "
        'if the region is only rare, fit its rows with method="auto"'
    )


def out_of_calls(context: Context) -> ExhaustedError:
    """The error for a spent budget."""
    return ExhaustedError(f"the cap of {context.budget:,.0f} oracle calls is too small. Raise max_draws or tol")
