"""What every source is asked for, and what it returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import Buffers, Runner
from .._base.types import Array
from .._frame.model import Model
from .._regions.program import MembershipOracle
from .._regions.slabs import Slabs

# N draws can miss a part of the region that holds 3/N of its mass, and that can move a statistic by 3 of its
# standard deviations. So no batch errs by less than this over N.
UNSEEN = 9.0
MOST_OTHERS = 200  # in an `OuterPolytope`: the curvature costs their square
_FIRST_TRY = 8  # calls for each effective draw wanted, before the rate is known
# Up to each rank, so many groups. Sobol nets gain from being long; above that, the groups' sums stay near 32 MB.
_GROUPS = (8, 16), (128, 32), (512, 16), (math.inf, 8)


class ExhaustedError(RuntimeError):
    """No more usable draws can be had. The message gives the cause and a remedy."""


class EmptyError(ExhaustedError):
    """The region is known to hold nothing."""

    def __init__(self, *_: object) -> None:
        super().__init__("cannot sample: the region is empty, or has no volume")


class LostMassError(Exception):
    """Draws have become far dearer than they were before the last step."""


class Request(NamedTuple):
    """A request for one batch. Variances are those of one parameter, in units of one exact draw's."""

    effective: float  # at least about this many effective draws
    keep: int = 0  # rows for the sample
    variance: float = math.inf  # wanted from this batch
    goal: float = math.inf  # wanted in the end, which decides whether a dearer source pays
    work: float = 0.0  # a batch is not made smaller than this
    moments: bool = True  # if not, the sums need hold only each group's total weight


@dataclass
class Integral:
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
    unseen: float = UNSEEN
    missed: float = 0.0  # the share of the mass that may lie where the source does not go
    covariance: Callable[[Sequence[Array]], Array] | None = None  # of the features of some steps, in place of a sample
    pinned: Sequence[Array] = ()  # steps whose statistics the region is known to bound

    @lazy
    def moments(self) -> Array:
        """E[ỹỹᵀ] over all groups."""
        total = self.sums.sum(0)
        return total / total[0, 0]

    @lazy
    def sample_size(self) -> float:
        """What the sample would be worth, if its draws were independent."""
        return effective_size(self.weights)

    def half(self, second: bool) -> "Integral":
        """The first or the second half of the groups, with its part of the sample. The two are independent."""
        groups, rows = (slice(n // 2, None) if second else slice(n // 2) for n in (len(self.sums), len(self.sample)))
        control = None if self.control is None else self.control[groups]
        half = replace(self, sums=self.sums[groups], control=control, effective=self.effective / 2)
        return replace(half, sample=self.sample[rows], weights=self.weights[rows])

    def thinned(self, rows: int) -> "Integral":
        """With an even part of the sample, of at least this many rows."""
        stride = len(self.sample) // max(rows, 1)
        return self if stride < 2 else replace(self, sample=self.sample[::stride], weights=self.weights[::stride])

    @property
    def exact(self) -> bool:
        """Whether this is a quadrature rule, with no error."""
        return self.effective == math.inf


class OuterPolytope(NamedTuple):
    """What is known of a region's cuts."""

    slabs: Slabs  # that it lies within
    complete: bool  # whether it is all of their intersection
    others: Array  # the normals of other cuts, along which the curvature is worth measuring

    def keeping(self, slabs: Slabs) -> "OuterPolytope":
        """With only these of its slabs. The normals of the rest join the others."""
        kept = {normal.tobytes() for normal in slabs.normals}
        lost = [normal for normal in self.slabs.normals if normal.tobytes() not in kept]
        return OuterPolytope(slabs, self.complete, np.vstack([self.others, *lost])[:MOST_OTHERS])


@dataclass
class Simulation:
    """What the sources of one run share: the oracle, where it runs, its seeds and its budget."""

    oracle: MembershipOracle
    runner: Runner
    rng: np.random.Generator
    budget: float  # oracle calls
    goal: float  # the variance wanted in the end, as in `Request`
    examples: Array  # some points that are known to lie inside
    rows_at: Callable[[Array], Array] | None = None  # more of them: the data, by fractions of their total weight
    outer: OuterPolytope | None = None  # until it is surveyed
    capped: bool = True  # whether the user can raise the budget, by `max_draws`
    exact: bool = True  # whether quadrature may stand in for draws
    calls: int = 0
    buffers: Buffers = field(default_factory=Buffers)

    @property
    def left(self) -> float:
        """The calls that remain."""
        return self.budget - self.calls

    def rows(self, count: int, size: int) -> Iterator[Array]:
        """The examples, and about `count` of the data's rows, `size` at a time."""
        yield self.examples
        for first in range(0, count if self.rows_at else 0, size):
            assert self.rows_at is not None
            yield self.rows_at(np.arange(first, min(first + size, count)) / count)

    def seeds(self, count: int) -> Array:
        """One stream for each unit of work."""
        return self.rng.integers(0, 1 << 64, count, np.uint64)


class Source:
    """A way to draw. It keeps its own measurements, and the sampler only asks it questions.

    Attributes
    ----------
    name
        What `FitResult.method` calls it.
    exact, correlated
        Whether it needs no draws; and whether its draws depend on one another.
    rate, price
        The effective draws and the work (see `costs`) of one oracle call.
    """

    name: str
    exact = correlated = tried = False
    rate = price = 1.0
    unseen = UNSEEN
    order = 1.0  # variance falls as the number of draws to this power

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self._reached = (1.0, 1.0)  # the latest batch's effective draws, and its variance

    @classmethod
    def applied(cls, simulation: Simulation, model: Model) -> Self | None:
        """The source for this region, or None if it does not apply."""
        raise NotImplementedError

    def cost(self, model: Model, request: Request) -> float:
        """The work to reach the goal by this source."""
        return self.price * self.calls(request.effective, request.goal)

    def prepare(self, model: Model) -> bool:
        """Get ready to draw, or say that it cannot for now."""
        return True

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        """Make about this many calls, never more than are left, and update `rate` and `price`. See `Request`."""
        raise NotImplementedError

    def confirm(self, model: Model) -> float | None:
        """Test what its draws have assumed. Return the share of the mass that they may miss, or None if it fails."""
        return 0.0

    def observe(self, model: Model, batch: Integral, source: "Source") -> None:
        """Hear of a batch, from any source."""
        self.tried |= source is self

    def learn(self, batch: Integral, source: "Source", variance: float) -> None:
        """Hear what variance a batch turned out to have. Sources of one kind share their control variates."""
        if isinstance(source, type(self)) or isinstance(self, type(source)):
            self._reached = batch.effective, variance

    def calls(self, effective: float, variance: float) -> float:
        """The oracle calls that would give both."""
        size, had = self._reached
        growth = had / variance
        wanted = size * growth ** (1 / self.order if growth > 1 else 1)
        return max(effective, wanted, 2 * self.unseen / math.sqrt(variance)) / self.rate

    def fewest_calls(self, effective: float) -> float:
        """The smallest batch worth making, whatever the size of the last."""
        return min(self.calls(effective, math.inf), _FIRST_TRY * effective)


def group_count(rank: int) -> int:
    """Enough groups to judge the error by, and few enough to hold as matrices."""
    return next(count for most, count in _GROUPS if rank <= most)


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares > 0 else 0.0


def no_volume() -> ExhaustedError:
    """The error for a region that no draw can hit."""
    return ExhaustedError(
        "no proposal fell inside the region. It has no volume (like a lattice, or x0 == x1), or too little to hit. "
        "Describe the values before rounding, or drop the columns that others determine; "
        'if the region is only rare, use built-in shapes, or fit its rows with method="auto"'
    )


def out_of_calls(simulation: Simulation) -> ExhaustedError:
    """The error for a spent budget."""
    if not simulation.capped:
        return ExhaustedError(
            "cannot sample: draws cost too much in this region. Use built-in shapes or columns= if you can"
        )
    return ExhaustedError(f"the cap of {simulation.budget:,.0f} oracle calls is too small. Raise max_draws or tol")
