"""What the integrators of one run share, and the ways in which a run can fail."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.runtime import Buffers, Runner
from .._base.types import Array
from .._kernels.generator import fill_normal
from .._regions.line_search import Lines
from .._regions.program import MembershipOracle
from .._regions.slabs import Slabs

MOST_OTHERS = 200  # normals in an `OuterPolytope` beside its faces: the information costs their square
_SPARE = 1e-3  # of the calls that are left, for points that a search tests in advance
_SIDE_BY_SIDE = 16


class ExhaustedError(RuntimeError):
    """No more usable draws can be had. The message gives the cause and a remedy."""


class EmptyError(ExhaustedError):
    """The region is known to hold nothing."""

    def __init__(self, *_: object) -> None:
        super().__init__("cannot sample: the region is empty, or has no volume")


class LostMassError(Exception):
    """Draws cost far more than they did before the last step."""


class OuterPolytope(NamedTuple):
    """An intersection of slabs that holds the region, whether its shapes declare them or they were detected."""

    slabs: Slabs  # that it lies within
    complete: bool  # whether it is all of their intersection
    others: Array  # the normals of other cuts, along which the information is worth measuring

    def keeping(self, slabs: Slabs) -> "OuterPolytope":
        """With only these of its slabs. The normals of the rest join the others."""
        kept = {normal.tobytes() for normal in slabs.normals}
        lost = [normal for normal in self.slabs.normals if normal.tobytes() not in kept]
        return OuterPolytope(slabs, self.complete, np.vstack([self.others, *lost])[:MOST_OTHERS])


@dataclass
class Simulation:
    """What one run may use: the oracle, where it runs, its seeds and its budget of calls."""

    oracle: MembershipOracle
    runner: Runner
    rng: np.random.Generator
    budget: float  # oracle calls
    goal: float  # the variance wanted in the end, as in `Request`
    examples: Array  # some points that are known to lie inside
    rows_at: Callable[[Array], Array] | None = None  # more of them: the data, by fractions of their total weight
    n: float = 0.0  # that total
    outer: OuterPolytope | None = None  # until the faces have been looked for
    detected: OuterPolytope | None = None  # by an earlier fit: these faces need only be verified
    capped: bool = True  # whether the user can raise the budget, by `max_draws`
    calls: int = 0
    buffers: Buffers = field(default_factory=Buffers)

    @property
    def left(self) -> float:
        """The calls that remain."""
        return self.budget - self.calls

    def rows(self, wanted: float, size: int) -> Iterator[Array]:
        """The examples, and so many of the data's rows if there are that many, `size` at a time."""
        count = math.ceil(min(wanted, self.n))
        yield self.examples
        for first in range(0, count if self.rows_at else 0, size):
            assert self.rows_at is not None
            yield self.rows_at((np.arange(first, min(first + size, count)) + 0.5) / count)

    def narrowed(
        self, lines: Lines, which: Array, near: Array, far: Array, rounds: int, level: Array | float = 0.0
    ) -> Array:
        """The ends of some brackets, as in `Lines.bisected`. The calls are counted."""
        ends, tested = lines.sectioned(which, near, far, rounds, _SPARE * self.left, level)
        self.calls += tested
        return ends

    @property
    def side_by_side(self) -> int:
        """How many searches to run at once. One by one, each can spare the later ones; but Python needs long calls."""
        return _SIDE_BY_SIDE if self.oracle.python else 1

    def normals(self, rows: int, width: int) -> Array:
        """Standard normals, in a fifth of NumPy's time."""
        out = np.empty(2 * math.ceil(rows * width / 2))
        fill_normal(out, self.seeds(1)[0])
        return out[: rows * width].reshape(rows, width)

    def seeds(self, count: int) -> Array:
        """One stream for each unit of work."""
        return self.rng.integers(0, 1 << 64, count, np.uint64)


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
