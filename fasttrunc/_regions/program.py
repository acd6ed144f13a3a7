"""A region resolved against the data's columns, and its compiled form."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import interruptibly
from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of

T = TypeVar("T")

_SLOW = 2e-6  # seconds for a point, at which work that counts as light takes a second
_TIMED = 64  # points that are timed
# What Numba's terse exceptions mean in an oracle.
_CAUSES: dict[tuple[type, str], str] = {
    (IndexError, "index is out of bounds"): (
        "an index is out of bounds. Is it for another dimension? If it computes an index from x, clip that index: "
        "proposals can lie far from the data"
    ),
    (
        ValueError,
        "",
    ): "it unpacks the wrong number of values, as `a, b = x` does unless the dimension is 2. See columns=",
}


class Compiled(NamedTuple):
    """An indicator's entry point and parameters, with whatever must stay alive while they are used."""

    address: int
    params: Array
    owner: Any = None
    soft: bool = False

    def table(self) -> Array:
        """The form that kernels take: see `membership`."""
        return np.array([self.address, self.params.ctypes.data, 0, self.soft], np.int64)


class Indicator:
    """The indicator function of one shape, on points of a fixed width."""

    python = False  # whether each call goes through the interpreter
    convex = False  # true of every built-in shape
    slow: bool | None = False  # as in `MembershipOracle`; None until it has been timed
    flat = False  # whether it is a box or a polytope
    soft = False  # whether it gives a probability

    def reads(self, width: int) -> Array:
        """Which of its columns can change its answer."""
        return np.ones(width, bool)

    def compile(self, errors: list[BaseException]) -> Compiled:
        """Return the native indicator. One that calls Python adds its exceptions to `errors`."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise if it is no longer the function that it was."""


class Cut(NamedTuple):
    """An indicator and the columns that it sees."""

    indicator: Indicator
    columns: Array


@dataclass(frozen=True)
class Program:
    """A branching program over cuts (see `Region`), for points of dimension d."""

    cuts: tuple[Cut, ...]
    next: Array
    d: int

    @property
    def convex(self) -> bool:
        """Whether it is plainly an intersection of convex shapes."""
        return self.built_in and bool((self.next[:, 1] == membership.OUTSIDE).all())

    @property
    def built_in(self) -> bool:
        """Whether no cut runs the user's code."""
        return all(cut.indicator.convex for cut in self.cuts)

    @property
    def soft(self) -> bool:
        """Whether some cut gives a probability."""
        return any(cut.indicator.soft for cut in self.cuts)

    @property
    def columns(self) -> list[int]:
        """The columns that some cut reads, in the order of their first use."""
        return list(dict.fromkeys(j for cut in self.cuts for j in cut.columns.tolist()))

    @property
    def flat_columns(self) -> set[int]:
        """Those that only flat faces read, for which an infinite value is as good as a huge one."""
        return set(self.columns).difference(*(cut.columns.tolist() for cut in self.cuts if not cut.indicator.flat))

    @property
    def deciding_columns(self) -> list[int]:
        """Those whose values can change an answer: a bound that is infinite, or a coefficient of 0, reads nothing."""
        return sorted({j for indicator, columns in self.cuts for j in columns[indicator.reads(len(columns))].tolist()})

    def complement(self) -> "Program":
        """The same cuts, with inside and outside exchanged."""
        return Program(self.cuts, swapped(self.next), self.d)

    def compile(self) -> "MembershipOracle":
        """Compile whatever has not been compiled yet."""
        oracle = MembershipOracle(self)
        _ = oracle.table
        return oracle


class MembershipOracle:
    """A program that kernels can call, through `table`. It is pickled as its program."""

    def __init__(self, program: Program, errors: list[BaseException] | None = None) -> None:
        self.program = program
        self.python = any(cut.indicator.python for cut in program.cuts)
        self.soft = program.soft
        self._errors = [] if errors is None else errors

    @lazy
    def table(self) -> Array:
        """Made on first use: an error while a worker unpickles a task would break the user's executor."""
        return self._compiled.table()

    @lazy
    def _compiled(self) -> Compiled:
        program = self.program
        for cut in program.cuts:
            cut.indicator.check()
        compiled = [cut.indicator.compile(self._errors) for cut in program.cuts]
        direct = program.next.tolist() == [[membership.INSIDE, membership.OUTSIDE]]
        if direct and program.cuts[0].columns.tolist() == list(range(program.d)):
            return compiled[0]
        columns = [np.ascontiguousarray(cut.columns, np.int64) for cut in program.cuts]
        words = [len(compiled)]
        for each, seen, onward in zip(compiled, columns, program.next, strict=True):
            words += [each.address, each.params.ctypes.data, seen.ctypes.data, len(seen), *onward, each.soft]
        address = address_of(membership.weighed if self.soft else membership.combined)
        return Compiled(address, np.array(words, np.int64), (compiled, columns), self.soft)

    def run(self, kernel: Callable[..., T], *args: object) -> T:
        """Call a kernel whose first argument is the oracle, and raise what the oracle raised."""
        widths = (len(cut.columns) for cut in self.program.cuts)
        call = partial(_run, kernel, (self.table, *args), self._errors, widths)
        return interruptibly(call, self) if self.slow else call()

    @property
    def deciding_columns(self) -> list[int]:
        """As in `Program`."""
        return self.program.deciding_columns

    @property
    def slow(self) -> bool:
        """Whether even a little work may hold off Ctrl-C for long. It changes where kernels run, and no result."""
        return any(cut.indicator.slow is not False for cut in self.program.cuts)

    def contains(self, x: Array) -> Array:
        """Test the rows of a matrix."""
        return self._answers(x, None)

    def probability(self, x: Array) -> Array:
        """The probability that each row is recorded."""
        chances = np.empty(len(x)) if self.soft else None
        hits = self._answers(x, chances)
        return hits.astype(np.float64) if chances is None else chances

    def _answers(self, x: Array, chances: Array | None) -> Array:
        """The indicators get copies, a strip at a time so that Ctrl-C gets through."""
        hits = np.empty(len(x), np.uint8)
        strip = 65536 if self.python else max(64, min(8192, 65536 // max(x.shape[1], 1)))
        if len(x) and any(cut.indicator.slow is None for cut in self.program.cuts):
            self._time(x[0])
        strip = _TIMED if self.slow else strip
        for first in range(0, len(x), strip):
            self.run(
                membership.test_rows, block := np.array(x[first : first + strip], np.float64, order="C"), hits[first:]
            )
            if chances is not None:
                chances[first : first + strip] = block[:, 0]
        return hits.view(bool)

    def _time(self, point: Array) -> None:
        """The first call may load the kernel, and the second spares a very slow oracle the third."""
        seconds = 0.0
        for rows in (0, 1, _TIMED):
            block = np.tile(np.asarray(point, np.float64), (rows, 1))
            started = time.perf_counter()
            widths = (len(cut.columns) for cut in self.program.cuts)
            _run(membership.test_rows, (self.table, block, np.empty(rows, np.uint8)), self._errors, widths)
            if rows and (seconds := time.perf_counter() - started) > _SLOW * _TIMED:
                break
        for indicator, _ in self.program.cuts:
            if indicator.slow is None:
                indicator.slow = seconds > _SLOW * _TIMED

    def stop(self) -> None:
        """Make every kernel that uses this oracle raise at its next block."""
        self.table[membership.STOP] = 1

    def raise_if_stopped(self) -> None:
        """For long work on a thread that asks the oracle nothing."""
        if self.table[membership.STOP]:
            raise InterruptedError("the fit was stopped")

    def __reduce__(self) -> tuple[object, ...]:
        return MembershipOracle, (self.program,)


def swapped(onward: Array) -> Array:
    """A program's branches, with inside and outside exchanged."""
    return np.where(onward < 0, membership.INSIDE + membership.OUTSIDE - onward, onward)


def evaluate(compile: Callable[[list[BaseException]], Compiled], x: Array) -> Array:
    """The answers of one indicator alone, for a few rows: booleans, or probabilities if it is soft."""
    errors: list[BaseException] = []
    compiled = compile(errors)
    hits = np.empty(len(x), np.uint8)
    block = np.array(x, np.float64, order="C")
    _run(membership.test_rows, (compiled.table(), block, hits), errors, x.shape[1:])
    return block[:, 0] if compiled.soft else hits.view(bool)


def show_point(x: Array) -> str:
    """A point, for a message."""
    return np.array2string(x, precision=6, threshold=6, separator=", ")


def no_probability(value: float, point: Array) -> ValueError:
    """The error for a selection that gave this value."""
    advice = "It is asked about points far from the data too, so it must not overflow or turn negative there"
    if 1 < value < np.inf:
        advice = (
            "If these are relative weights, divide them all by the largest: a constant factor changes no estimate, "
            "but cutting them off at 1 would"
        )
    return ValueError(
        f"a Selection must return a probability from 0 to 1, but gave {'NaN' if np.isnan(value) else value} at "
        f"{show_point(point)}. {advice}"
    )


def _run(kernel: Callable[..., T], args: tuple[object, ...], errors: list[BaseException], widths: Iterable[int]) -> T:
    try:
        return kernel(*args)
    except membership.CallbackError:
        # Only a signal can break into the callback outside its own handler.
        error = errors[0] if errors else KeyboardInterrupt()
    except membership.ProbabilityError as raised:
        error = no_probability(*raised.args)
    except (IndexError, ValueError) as raised:
        if (type(raised), str(raised)) not in _CAUSES:
            raise
        sizes = " or ".join(map(str, sorted(set(widths))))
        error = ValueError(f"the oracle fails on a point of dimension {sizes}: {_CAUSES[type(raised), str(raised)]}")
    raise error
