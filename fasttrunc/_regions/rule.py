"""A region resolved against the data's columns, and its compiled form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kernels import membership
from .._kernels.native import address_of
from .._types import Array


class Compiled(NamedTuple):
    """A test's entry point and parameters, with whatever must stay alive while they are used."""

    address: int
    params: Array
    owner: Any = None


class Test:
    """One membership test, on points of a fixed width."""

    python = False  # whether each call goes through the interpreter
    convex = False

    def compile(self, errors: list[BaseException]) -> Compiled:
        """Return the native test. One that calls Python adds its exceptions to `errors`."""
        raise NotImplementedError

    def edges(self) -> Array | None:
        """In one dimension, every point where the answer may change; None if they are unknown."""
        return None

    def pull(self, point: Array, scale: Array) -> Array:
        """Move a point into the shape, or at least towards it, if the way is known."""
        return point

    def rehearse(self, point: Array) -> None:
        """Raise now what compiled code would get silently wrong on such a point."""


class Part(NamedTuple):
    """A test and the columns that it sees."""

    test: Test
    columns: Array


@dataclass(frozen=True)
class Rule:
    """A branching program over parts (see `Region`), for points of dimension d."""

    parts: tuple[Part, ...]
    next: Array
    d: int

    @property
    def convex(self) -> bool:
        """Whether it is plainly an intersection of convex shapes."""
        return all(part.test.convex for part in self.parts) and bool((self.next[:, 1] == membership.OUTSIDE).all())

    def compile(self) -> "Membership":
        """Compile whatever has not been compiled yet."""
        return Membership(self)


class Membership:
    """A rule that kernels can call, through `table`. It is pickled as its rule."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.python = any(part.test.python for part in rule.parts)
        self._errors: list[BaseException] = []
        self._rehearsed = False
        tests = [part.test.compile(self._errors) for part in rule.parts]
        direct = rule.next.tolist() == [[membership.INSIDE, membership.OUTSIDE]]
        if direct and rule.parts[0].columns.tolist() == list(range(rule.d)):
            self._compiled = tests[0]
        else:
            columns = [np.ascontiguousarray(part.columns, np.int64) for part in rule.parts]
            program = [len(tests)]
            for test, seen, onward in zip(tests, columns, rule.next, strict=True):
                program += [test.address, test.params.ctypes.data, seen.ctypes.data, len(seen), *onward]
            self._compiled = Compiled(address_of(membership.combined), np.array(program, np.int64), (tests, columns))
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
        """Test the rows of a matrix. The tests get copies, a strip at a time so that Ctrl-C gets through."""
        if len(x) and not self._rehearsed:
            for part in self.rule.parts:
                part.test.rehearse(x[0, part.columns])
            self._rehearsed = True
        hits, strip = np.empty(len(x), np.uint8), 65536 if self.python else max(64, min(2048, 65536 // x.shape[1]))
        for first in range(0, len(x), strip):
            self.run(membership.test_rows, np.array(x[first : first + strip], np.float64, order="C"), hits[first:])
        return hits.view(bool)

    def stop(self) -> None:
        """Make every kernel that uses this oracle raise at its next block."""
        self.table[membership.STOP] = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Membership, (self.rule,)
