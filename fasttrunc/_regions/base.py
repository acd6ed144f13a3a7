"""What all regions share: `contains`, `columns=`, and the operators &, | and ~."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._base.types import Array
from .._input.table import as_table
from .._kernels.membership import INSIDE, OUTSIDE
from .._stored import Stored
from .program import Cut, Indicator, Program

MAX_PARTS = 10_000
_MAX_TEXT = 400

Names = tuple[Hashable, ...] | None


class Region(Stored):
    """A set of points in data units.

    Every region is a flat branching program over simple shapes: shape i sends a point to
    `_next[i, 0]` if it holds it and to `_next[i, 1]` if not. Nothing recurses, at any depth.
    """

    _shapes: tuple["Shape", ...]
    _next: Array

    def contains(self, X: Any) -> Array:
        """Test which rows lie in the region.

        Parameters
        ----------
        X : array_like or DataFrame
            Shape (n, d). A vector is one point if the region has that many dimensions,
            and otherwise n points in one dimension.

        Returns
        -------
        ndarray of bool
            Shape (n,). Rows with NaN are outside.
        """
        table = as_table(X, point=self._dimension())
        oracle = self._program(table.d, table.names).compile()
        inside = np.zeros(table.n, bool)
        for rows in table.chunks():
            block = table.read(rows)
            complete = ~np.isnan(block).any(1)
            inside[rows][complete] = oracle.contains(block if complete.all() else block[complete])
        return inside

    def _dimension(self) -> int | None:
        """The dimension, if some shape fixes it."""
        return next((s._width for s in self._shapes if s.columns is None and s._width is not None), None)

    def _program(self, d: int, names: Names) -> Program:
        """Resolve the columns against data of dimension d."""
        return Program(tuple(shape._cut(d, names) for shape in self._shapes), self._next, d)

    def __and__(self, other: "Region") -> "Region":
        return self._join(other, INSIDE, "&")

    def __or__(self, other: "Region") -> "Region":
        return self._join(other, OUTSIDE, "|")

    def __invert__(self) -> "Region":
        swapped = np.where(self._next < 0, INSIDE + OUTSIDE - self._next, self._next)
        return Combination._of(_shapes=self._shapes, _next=swapped, _text=_shorten(f"~{self!r}"))

    def __bool__(self) -> bool:
        raise TypeError("a region has no truth value: combine regions with &, | and ~, not `and`, `or` and `not`")

    def _join(self, other: "Region", undecided: int, symbol: str) -> "Region":
        if not isinstance(other, Region):
            raise TypeError(f"{symbol} combines two regions, not a {type(other).__name__}: wrap functions in Oracle")
        first = len(self._shapes)
        if first + len(other._shapes) > MAX_PARTS:
            raise ValueError(
                f"a region may nest or combine at most {MAX_PARTS:,} shapes: use one Polytope or one Oracle instead"
            )
        left = np.where(self._next == undecided, first, self._next)
        right = np.where(other._next < 0, other._next, other._next + first)
        text = _shorten(f"({self!r} {symbol} {other!r})")
        return Combination._of(_shapes=self._shapes + other._shapes, _next=np.vstack([left, right]), _text=text)


class Combination(Region):
    """The result of &, | or ~."""

    _fields = ("_shapes", "_next", "_text")
    _text: str

    def __repr__(self) -> str:
        return self._text


class Shape(Region):
    """A region that is one test, on some of the columns."""

    columns: Names
    _next = np.array([[INSIDE, OUTSIDE]])

    @property
    def _shapes(self) -> tuple["Shape", ...]:  # type: ignore[override]
        return (self,)

    @property
    def _width(self) -> int | None:
        """How many columns the parameters ask for, if they say."""
        return None

    def _indicator(self, width: int) -> Indicator:
        raise NotImplementedError

    def _set_columns(self, columns: Any) -> None:
        if columns is not None:
            if isinstance(columns, set | frozenset | slice):
                raise TypeError("columns must be a list of positions or labels, in order")
            listed = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
            columns = tuple(c.item() if isinstance(c, np.generic) else c for c in listed)
            if not columns or any(isinstance(c, bool) or not isinstance(c, Hashable) for c in columns):
                raise ValueError(f"columns must list positions or labels, not {columns!r:.80}")
            if self._width not in (None, len(columns)):
                raise ValueError(f"{type(self).__name__} has dimension {self._width}, but {len(columns)} columns")
        self._set(columns=columns)

    def _cut(self, d: int, names: Names) -> Cut:
        if self.columns is None:
            if self._width not in (None, d):
                raise ValueError(
                    f"the region has dimension {self._width}, but the data have {d} columns: "
                    "use columns= to say which ones it applies to"
                )
            return Cut(self._indicator(d), np.arange(d))
        positions = positions_of(self.columns, d, names)
        return Cut(self._indicator(len(positions)), np.array(positions))

    def __repr__(self) -> str:
        shown = [f"{name}={_show(getattr(self, name))}" for name in self._fields if getattr(self, name) is not None]
        return f"{type(self).__name__}({', '.join(shown)})"


def positions_of(columns: Sequence[Hashable], d: int, names: Names) -> list[int]:
    """Resolve `columns=`. Integers are always positions."""
    positions = [_position(column, d, names) for column in columns]
    if len(set(positions)) < len(positions):
        raise ValueError(f"columns={list(columns)} names a column twice")
    return positions


def _position(column: Hashable, d: int, names: Names) -> int:
    if isinstance(column, numbers.Integral):
        if not -d <= int(column) < d:
            raise ValueError(f"columns= names column {column}, but the data have dimension {d}")
        return int(column) % d
    if names is None:
        raise ValueError(f"columns= names column {column!r}, but the data have no labels: pass a DataFrame")
    if names.count(column) != 1:
        problem = "twice" if column in names else "nowhere"
        raise ValueError(f"columns= names column {column!r}, which is {problem} in {_shorten(str(list(names)))}")
    return names.index(column)


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 12 else f"<array of shape {value.shape}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    return getattr(value, "__name__", None) or _shorten(repr(value))


def _shorten(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else f"{text[: _MAX_TEXT // 2 - 2]} … {text[-_MAX_TEXT // 2 + 2 :]}"
