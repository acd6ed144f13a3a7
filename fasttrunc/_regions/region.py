"""What all regions share: `contains`, `probability`, `columns=`, and the operators &, | and ~."""

import copy
import numbers
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from .._base.types import Array, ColumnChoice, Names
from .._data import dask, labels
from .._data.table import NO_LIMIT, as_table
from .._kernels.membership import INSIDE, OUTSIDE
from .._stored import Stored
from .probes import probe_rows
from .program import Cut, Indicator, Program, swapped

MAX_PARTS = 10_000
_MAX_TEXT = 400


class Region(Stored):
    """A set of points in data units.

    Every region is a flat branching program over simple shapes: shape i sends a point to
    `_next[i, 0]` if it holds it and to `_next[i, 1]` if not. Nothing recurses, at any depth.
    """

    _shapes: tuple["Shape", ...]
    _next: Array

    def contains(self, X: object) -> Any:
        """Test which rows lie in the region.

        Parameters
        ----------
        X : array_like or DataFrame
            Shape (n, d). A vector is one point if the region has that many dimensions,
            and otherwise n points in one dimension. A frame may have text in columns that the region ignores.

        Returns
        -------
        ndarray of bool
            Shape (n,). A row with NaN in a column that the region reads is outside. For Dask data with
            uncounted rows, such as a Dask frame, the mask is lazy too, so that ``X[region.contains(X)]`` works.
        """
        return self._answers(X, bool)

    def probability(self, X: object) -> Any:
        """Return the probability that each row is recorded, which is 0 or 1 unless there is a `Selection`.

        Parameters
        ----------
        X : array_like or DataFrame
            As in `contains`.

        Returns
        -------
        ndarray
            Shape (n,). It is 0 where `contains` is false, and lazy where that is.
        """
        return self._answers(X, float)

    def _answers(self, X: object, kind: type) -> Any:
        if dask.is_uncounted(X):
            self._program(*dask.schema_of(X)[1:3])  # wrong columns fail now
            return dask.map_rows(X, partial(self._answers, kind=kind), kind)
        table = as_table(X, point=self._dimension(), needed=self._named)
        oracle = self._program(table.d, table.names).compile()
        answers: Array = np.zeros(table.n, kind)
        ignored = np.setdiff1d(np.arange(table.d), oracle.program.deciding_columns)
        flat = sorted(oracle.program.flat_columns)
        for rows in table.chunks():
            block = table.read(rows)
            if not np.isfinite(block).all():
                block = block.copy()
                block[:, ignored] = 0
                block[:, flat] = np.nan_to_num(block[:, flat], nan=np.nan, posinf=NO_LIMIT, neginf=-NO_LIMIT)
            complete = ~np.isnan(block).any(1)
            block = block if complete.all() else block[complete]
            answers[rows][complete] = found = oracle.contains(block) if kind is bool else oracle.probability(block)
            probe_rows(oracle, block, found > 0)
        return answers

    def _named(self, d: int, names: Names) -> set[int]:
        return set(self._program(d, names).deciding_columns)

    def _refuse_limits_by_row(self) -> None:
        """For callers that need one region for all rows."""
        if named := [label for shape in self._shapes for label in shape._limit_columns]:
            raise ValueError(
                f"the region takes each row's limit from the column {named[0]!r}, so the rows have no one "
                "distribution: use regress(data, region, outcomes), which needs no predictors"
            )

    @property
    def _named_columns(self) -> list[Hashable]:
        """The labels and positions in any `columns=`, and the labels of any limits by row."""
        return [label for shape in self._shapes for label in (*(shape.columns or ()), *shape._limit_columns)]

    def _dimension(self) -> int | None:
        """The dimension, if some shape fixes it."""
        return next((s._width for s in self._shapes if s.columns is None and s._width is not None), None)

    @property
    def _is_everything(self) -> bool:
        """Whether this is the usual way to say that no row was lost."""
        return False

    @property
    def _label_orders(self) -> list[Names]:
        """The labels of the shapes that see every column."""
        return [shape._labels for shape in self._shapes if shape.columns is None]

    def _program(self, d: int, names: Names, outcomes: Sequence[int] | None = None) -> Program:
        """Resolve the columns against data of dimension d. Shapes that name none see the `outcomes`, or else all."""
        if names is None and len(self._shapes) > 1:
            labels.refuse_two_orders(*self._label_orders)
        return Program(tuple(shape._cut(d, names, outcomes) for shape in self._shapes), self._next, d)

    def _among(self, kept: Sequence[int], d: int, names: Names) -> "Region":
        """The same region, for data that have only the `kept` columns, in that order. It must name no others."""
        shapes = tuple(
            shape._seeing(shape.columns and tuple(map(kept.index, positions_of(shape.columns, d, names))))
            for shape in self._shapes
        )
        return Combination(shapes, self._next, repr(self))

    def __and__(self, other: "Region") -> "Region":
        return self._join(other, INSIDE, "&")

    def __or__(self, other: "Region") -> "Region":
        return self._join(other, OUTSIDE, "|")

    def __invert__(self) -> "Region":
        return Combination(self._shapes, swapped(self._next), _shorten(f"~{self!r}"))

    def __deepcopy__(self, memo: dict[int, object]) -> "Region":
        return copy.copy(self)  # it never changes, and its compiled function is a private copy already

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
        return Combination(self._shapes + other._shapes, np.vstack([left, right]), text)


class Combination(Region):
    """The result of &, | or ~."""

    _fields = ("_shapes", "_next", "_text")

    def __init__(self, shapes: tuple["Shape", ...], onward: Array, text: str) -> None:
        self._shapes = shapes
        self._next = onward
        self._text = text

    def __repr__(self) -> str:
        return self._text


class Shape(Region):
    """A region that is one test, on some of the columns."""

    columns: Names
    _labels: Names = None  # of its parameters, which are stored in this order
    _unlabelled = False  # whether some of them have no labels, and so are in the data's order
    _next = np.array([[INSIDE, OUTSIDE]])

    @property
    def _shapes(self) -> tuple["Shape", ...]:  # type: ignore[override]
        return (self,)

    @property
    def _width(self) -> int | None:
        """How many columns the parameters ask for, if they say."""
        return None

    @property
    def _limit_columns(self) -> list[str]:
        """The labels of the columns that hold each row's own limits."""
        return []

    def _indicator(self, width: int) -> Indicator:
        raise NotImplementedError

    def _seeing(self, columns: Names) -> Self:
        """The same shape, on other columns."""
        other = copy.copy(self)
        del vars(other)["columns"]
        other.columns = columns
        return other

    def _set_columns(self, columns: ColumnChoice) -> None:
        self.columns = None if columns is None else listed(columns)
        if self.columns and self._width not in (None, len(self.columns)):
            raise ValueError(f"{type(self).__name__} has dimension {self._width}, but {len(self.columns)} columns")

    def _set_labels(self, own: Names, *parameters: Any) -> None:
        matched = [own and set(own) in (set(labels.of(p, axis) or ()) for axis in (-1, 0)) for p in parameters]
        self._labels = own
        self._unlabelled = any(np.ndim(p) and not m for p, m in zip(parameters, matched, strict=True))

    def _order(self, seen: Names) -> list[int] | None:
        """Which of the columns that it sees each entry of its parameters is for; None means all, in order."""
        order = labels.positions(self._labels, seen, type(self).__name__)
        if order is not None and self._unlabelled:
            raise ValueError(
                f"{type(self).__name__} has one parameter labelled {list(self._labels or ())!s:.200}, which is not the "
                "data's order, and one without labels: label both"
            )
        return order

    def _cut(self, d: int, names: Names, outcomes: Sequence[int] | None) -> Cut:
        limits = [_position(label, d, names, "a limit") for label in self._limit_columns]
        unnamed = np.arange(d) if outcomes is None else np.array(outcomes)
        unnamed = unnamed[~np.isin(unnamed, limits)] if limits else unnamed
        positions = unnamed if self.columns is None else np.array(positions_of(self.columns, d, names))
        order = self._order(names and tuple(names[j] for j in positions))
        positions = positions if order is None else positions[order]
        if self._width not in (None, len(positions)):
            raise ValueError(
                f"the region has dimension {self._width}, but the data have {len(unnamed)} "
                f"{'columns' if outcomes is None else 'outcomes'}: "
                "use columns= to say which ones it applies to"
            )
        if set(limits) & set(positions.tolist()) or not len(positions):
            raise ValueError(f"a column cannot be its own limit: {self!r} must name other columns in columns=")
        return Cut(self._indicator(len(positions)), np.append(positions, limits) if limits else positions)

    def _shown(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self._fields if not name.startswith("_")}

    def __repr__(self) -> str:
        shown = self._shown()
        shown["labels"] = None if labels.is_default(self._labels) else self._labels
        return f"{type(self).__name__}({', '.join(f'{k}={_show(v)}' for k, v in shown.items() if v is not None)})"


def listed(columns: object, name: str = "columns") -> tuple[Hashable, ...]:
    """Read an argument such as `columns=`: one position or label, or several in order."""
    if isinstance(columns, set | frozenset | slice):
        raise TypeError(f"{name} must be a list of positions or labels, in order")
    each = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    plain: tuple[object, ...] = tuple(
        c.item() if isinstance(c, np.generic | np.ndarray) and not c.ndim else c for c in each
    )
    if not plain or any(isinstance(c, bool) or not isinstance(c, Hashable) for c in plain):
        raise ValueError(f"{name} must list positions or labels, not {plain!r:.80}")
    return plain


def positions_of(columns: Sequence[Hashable], d: int, names: Names, name: str = "columns") -> list[int]:
    """Resolve what was `listed`. Integers are always positions."""
    positions = [_position(column, d, names, f"{name}=") for column in columns]
    if len(set(positions)) < len(positions):
        raise ValueError(f"{name}={list(columns)} names a column twice")
    return positions


def _position(column: Hashable, d: int, names: Names, subject: str) -> int:
    if isinstance(column, numbers.Integral):
        if not -d <= int(column) < d:
            raise ValueError(f"{subject} names column {column}, but the data have dimension {d}")
        return int(column) % d
    if names is None:
        raise ValueError(f"{subject} names column {column!r}, but the data have no labels: pass a DataFrame")
    if names.count(column) != 1:
        problem = "twice" if column in names else "nowhere"
        raise ValueError(f"{subject} names column {column!r}, which is {problem} in {_shorten(str(list(names)))}")
    return names.index(column)


def _show(value: object) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 12 else f"<array of shape {value.shape}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    return getattr(value, "__name__", None) or _shorten(repr(value))


def _shorten(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else f"{text[: _MAX_TEXT // 2 - 2]} … {text[-_MAX_TEXT // 2 + 2 :]}"
