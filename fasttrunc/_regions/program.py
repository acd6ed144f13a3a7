"""A region resolved against the data's columns, and its compiled form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of


class Compiled(NamedTuple):
    """An indicator's entry point and parameters, with whatever must stay alive while they are used."""

    address: int
    params: Array
    owner: Any = None


class Indicator:
    """The indicator function of one shape, on points of a fixed width."""

    python = False  # whether each call goes through the interpreter
    convex = False

    def compile(self, errors: list[BaseException]) -> Compiled:
        """Return the native indicator. One that calls Python adds its exceptions to `errors`."""
        raise NotImplementedError

    def edges(self) -> Array | None:
        """In one dimension, every point where the answer may change; None if they are unknown."""
        return None

    def pull(self, point: Array, scale: Array) -> Array:
        """Move a point into the shape, or at least towards it, if the way is known."""
        return point

    def rehearse(self, point: Array) -> None:
        """Raise now what compiled code would get silently wrong on such a point."""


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
        return all(cut.indicator.convex for cut in self.cuts) and bool((self.next[:, 1] == membership.OUTSIDE).all())

    def compile(self) -> "MembershipOracle":
        """Compile whatever has not been compiled yet."""
        return MembershipOracle(self)


class MembershipOracle:
    """A program that kernels can call, through `table`. It is pickled as its program."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.python = any(cut.indicator.python for cut in program.cuts)
        self._errors: list[BaseException] = []
        self._rehearsed = False
        indicators = [cut.indicator.compile(self._errors) for cut in program.cuts]
        direct = program.next.tolist() == [[membership.INSIDE, membership.OUTSIDE]]
        if direct and program.cuts[0].columns.tolist() == list(range(program.d)):
            self._compiled = indicators[0]
        else:
            columns = [np.ascontiguousarray(cut.columns, np.int64) for cut in program.cuts]
            words = [len(indicators)]
            for indicator, seen, onward in zip(indicators, columns, program.next, strict=True):
                words += [indicator.address, indicator.params.ctypes.data, seen.ctypes.data, len(seen), *onward]
            self._compiled = Compiled(address_of(membership.combined), np.array(words, np.int64), (indicators, columns))
        self.table = np.array([self._compiled.address, self._compiled.params.ctypes.data, 0], np.int64)

    def run(self, kernel: Any, *args: Any) -> Any:
        """Call a kernel whose first argument is the oracle, and raise what the oracle raised."""
        try:
            return kernel(self.table, *args)
        except membership.CallbackError:
            # Only a signal can break into the callback outside its own handler.
            error = self._errors[0] if self._errors else KeyboardInterrupt()
        raise error

    def contains(self, x: Array) -> Array:
        """Test the rows of a matrix. The indicators get copies, a strip at a time so that Ctrl-C gets through."""
        if len(x) and not self._rehearsed:
            for cut in self.program.cuts:
                cut.indicator.rehearse(x[0, cut.columns])
            self._rehearsed = True
        hits, strip = np.empty(len(x), np.uint8), 65536 if self.python else max(64, min(2048, 65536 // x.shape[1]))
        for first in range(0, len(x), strip):
            self.run(membership.test_rows, np.array(x[first : first + strip], np.float64, order="C"), hits[first:])
        return hits.view(bool)

    def stop(self) -> None:
        """Make every kernel that uses this oracle raise at its next block."""
        self.table[membership.STOP] = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return MembershipOracle, (self.program,)
