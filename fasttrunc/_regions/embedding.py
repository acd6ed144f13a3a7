"""A region restated in the few directions that it was found to read."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of
from .program import Compiled, Cut, Indicator, MembershipOracle, Program

_VALUES = 1 << 12  # values that are tested at a time, which stay in cache
_PYTHON_VALUES = 1 << 20  # an oracle in Python needs longer calls


class ActiveSubspace(NamedTuple):
    """A region depends on x only through u: some of its `columns`, or else the products `rows`·x.

    That was verified with the other columns `held` at one point. Anywhere else, they may lie in an unseen piece.
    """

    columns: Array
    rows: Array
    held: Array | None = None

    @classmethod
    def of_columns(cls, columns: Iterable[int], d: int) -> "ActiveSubspace":
        """In data of dimension d."""
        return cls(np.array(sorted(columns), np.int64), np.empty((0, d)))

    @classmethod
    def of_rows(cls, rows: Array) -> "ActiveSubspace":
        """Dense combinations of the columns."""
        return cls(np.empty(0, np.int64), rows)

    @property
    def size(self) -> int:
        """The dimension of u."""
        return len(self.columns) + len(self.rows)

    def restrict(self, x: Array) -> Array:
        """Map a point, or rows, from x to u."""
        return x @ self.rows.T if len(self.rows) else x[..., self.columns]

    def slopes(self, cov: Array) -> Array:
        """The regression of x on u: one row for each coordinate of u."""
        across = self.restrict(cov)
        white = la.left_inverse(la.root(self.restrict(across.T)))
        return white.T @ (white @ across.T)

    def embedded(self, program: Program, centre: Array, cov: Array) -> "Embedded":
        """The program as a test of u. What it does not read is put at its mean, given u if that is dense."""
        if not len(self.rows):
            return Embedded(program, centre if self.held is None else self.held, None, self.columns)
        slopes = self.slopes(cov)
        return Embedded(program, centre - self.restrict(centre) @ slopes, slopes, self.columns)


class Embedded(Indicator):
    """Tests u as the point base + u·lift; or with no `lift`, as `base` with u in some `columns`."""

    def __init__(self, program: Program, base: Array, lift: Array | None, columns: Array) -> None:
        self._program = program
        self._base = np.array(base, np.float64)
        self._lift = None if lift is None else np.ascontiguousarray(lift, np.float64)
        self._columns = np.ascontiguousarray(columns, np.int64)
        self.soft = program.soft
        self.python = any(cut.indicator.python for cut in program.cuts)
        self.slow = any(cut.indicator.slow is not False for cut in program.cuts)

    @property
    def program(self) -> Program:
        """The region of u that this test alone makes."""
        k = len(self._columns if self._lift is None else self._lift)
        return Program((Cut(self, np.arange(k)),), np.array([[membership.INSIDE, membership.OUTSIDE]]), k)

    def points(self, u: Array) -> Array:
        """The x that these rows are tested as."""
        if self._lift is not None:
            return self._base + u @ self._lift
        x = np.tile(self._base, (len(u), 1))
        x[:, self._columns] = u
        return x

    def compile(self, errors: list[BaseException]) -> Compiled:
        inner = MembershipOracle(self._program, errors)
        d = len(self._base)
        strip = max((_PYTHON_VALUES if self.python else _VALUES) // d, 1)
        lift = 0 if self._lift is None else self._lift.ctypes.data
        test = inner.table[[membership.ADDRESS, membership.PARAMS, membership.SOFT]].tolist()
        words = np.array([*test, d, strip, self._base.ctypes.data, lift, self._columns.ctypes.data], np.int64)
        return Compiled(address_of(membership.embedded), words, (inner, self), self.soft)
