"""Which columns a regression reads, and how they become the numbers that it works on."""

from collections.abc import Hashable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Names
from . import labels
from .columns import Columns, as_columns, numbers
from .levels import codes
from .table import NO_LIMIT, Table

_TRUTH = ("False", "True")


class Design(NamedTuple):
    """Positions are those in the fitted data. A table holds the predictors' terms, the outcomes, then the context."""

    width: int
    names: Names
    outcomes: tuple[int, ...]
    predictors: tuple[int, ...] = ()
    levels: tuple[tuple[str, ...] | None, ...] = ()  # of each predictor: None for numbers, and none for truth values
    context: tuple[int, ...] = ()  # the other columns that the region reads
    intercept: bool = True
    visible: int | None = None  # as in `Columns`
    absent: tuple[int, ...] = ()  # outcomes or context that are not looked for, and read as 0
    saturated: int | None = None  # the predictor that keeps all its levels, in place of an intercept
    limits: tuple[int, ...] = ()  # the context that only flat faces read, which may be infinite

    @classmethod
    def of_all(cls, d: int, names: Names) -> "Design":
        """Every column is an outcome."""
        return cls(d, names, tuple(range(d)))

    @property
    def visible_columns(self) -> tuple[int, Names]:
        """The number and the labels of the columns that a region may name."""
        return self.visible or self.width, self.names and self.names[: self.visible]

    def label(self, position: int) -> Hashable:
        """A column's own label, or one made from its position."""
        return self.names[position] if self.names else f"x{position}"

    @property
    def coded(self) -> list[tuple[str, ...] | None]:
        """For each predictor, the levels that have a term; None for numbers. The first has none, unless `saturated`."""
        return [
            None if levels is None else (levels or _TRUTH)[j != self.saturated :]
            for j, levels in zip(self.predictors, self.levels, strict=True)
        ]

    @property
    def slopes(self) -> tuple[Hashable, ...]:
        """The names of the terms, less the intercept."""
        names: list[Hashable] = []
        for j, coded in zip(self.predictors, self.coded, strict=True):
            names += [self.label(j)] if coded is None else [f"{self.label(j)}[{level}]" for level in coded]
        return tuple(names)

    @property
    def starts(self) -> list[int]:
        """Where each predictor's terms begin in the table, and where the last one's end."""
        return [0, *accumulate(1 if coded is None else len(coded) for coded in self.coded)]

    @property
    def terms(self) -> tuple[Hashable, ...]:
        """With the intercept first."""
        return ("intercept", *self.slopes) if self.intercept else self.slopes

    @property
    def table_names(self) -> tuple[Hashable, ...]:
        """Of the table's columns."""
        return (*self.slopes, *map(self.label, self.outcomes + self.context))

    @property
    def used(self) -> list[int]:
        """The columns that are read, each once."""
        return list(
            dict.fromkeys([*self.predictors, *(j for j in self.outcomes + self.context if j not in self.absent)])
        )

    def table(self, data: object, places: dict[int, int] | None = None, *, lenient: bool = False) -> Table:
        """Read the design from these data. If `lenient`, a value that is no level of its predictor is missing."""
        columns = as_columns(data)
        plain = self.outcomes + self.context
        places = self.places(columns) if places is None else places
        *starts, first = self.starts
        numeric = [(i, j) for i, j in enumerate(plain, first) if j not in self.absent]
        coded, negated = [], []
        for start, j, levels in zip(starts, self.predictors, self.levels, strict=True):
            whole = j == self.saturated
            if levels:
                label = None if lenient else self.label(j)
                coded.append((start, columns.column(places[j]), levels, label, np.c_[1 - whole : len(levels)]))
            else:
                numeric.append((start + whole, j))
                if whole:
                    negated.append(start)
        readers = [(i, numbers(columns.column(places[j]), self.label(j))) for i, j in numeric]
        limits = [i for i, j in enumerate(self.context, first + len(self.outcomes)) if j in self.limits]

        def read(rows: slice | Array) -> Array:
            count = len(range(columns.n)[rows]) if isinstance(rows, slice) else len(rows)
            block = (np.zeros if self.absent else np.empty)((first + len(plain), count))
            for i, reader in readers:
                block[i] = reader(rows)
            for i in negated:
                block[i] = 1 - block[i + 1]
            for i in limits:
                np.clip(block[i], -NO_LIMIT, NO_LIMIT, out=block[i])
            for start, column, levels, label, terms in coded:
                found = codes(column, rows, levels, label)
                block[start : start + len(terms)] = np.where(found < 0, np.nan, found == terms)
            return block.T

        return Table(columns.n, first + len(plain), self.table_names, read, columns.row_labels)

    def places(self, columns: Columns) -> dict[int, int]:
        """Where the used columns are: by label if both sides have labels. Otherwise the data hold all, or just them."""
        own = self.names
        given = columns.names
        needed = self.used
        if own and given and own != given and (not labels.is_default(given) or {own[j] for j in needed} <= set(given)):
            if lacking := [own[j] for j in needed if given.count(own[j]) != 1]:
                raise ValueError(f"the data must have one column {lacking[0]!r}, but have {list(given)!s:.200}")
            return {j: given.index(own[j]) for j in needed}
        if columns.d not in (self.width, len(needed)):
            raise ValueError(
                f"the data have {columns.d} columns, but must have the {self.width} that were fitted, or just "
                f"{list(map(self.label, needed))!s:.200}"
            )
        return {j: j if columns.d == self.width else i for i, j in enumerate(needed)}
