"""Which columns a regression reads, and how they become the numbers that it works on."""

from collections.abc import Callable, Hashable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Names
from . import labels
from .columns import Columns, as_columns, numbers
from .keys import as_objects, coded
from .levels import STRANGER, not_a_level, places_among
from .table import NO_LIMIT, Table

TRUTH = ("False", "True")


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
    idle: tuple[tuple[int, str], ...] = ()  # predictors, each with a level that only rows which did not count had
    slack: tuple[tuple[float, float], ...] = ()  # of each computed outcome: its rounding error at its two ends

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
            None if levels is None else (levels or TRUTH)[j != self.saturated :]
            for j, levels in zip(self.predictors, self.levels, strict=True)
        ]

    @property
    def slopes(self) -> tuple[Hashable, ...]:
        """The names of the terms, less the intercept."""
        names: list[Hashable] = []
        for j, own in zip(self.predictors, self.coded, strict=True):
            names += [self.label(j)] if own is None else [f"{self.label(j)}[{level}]" for level in own]
        return tuple(names)

    @property
    def starts(self) -> list[int]:
        """Where each predictor's terms begin in the table, and where the last one's end."""
        return [0, *accumulate(1 if own is None else len(own) for own in self.coded)]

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
        factors, negated = [], []
        for start, j, levels in zip(starts, self.predictors, self.levels, strict=True):
            whole = j == self.saturated
            if levels:
                factors.append(
                    (start, self._levels_in(columns.column(places[j]), j, lenient), np.c_[1 - whole : len(levels)])
                )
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
            for start, reader, terms in factors:
                found = reader(rows)
                block[start : start + len(terms)] = np.where(found < 0, np.nan, found == terms)
                if not len(terms):  # with no term of its own, a row's missing level shows in its outcomes
                    block[first : first + len(self.outcomes), found < 0] = np.nan
            return block.T

        return Table(columns.n, first + len(plain), self.table_names, read, columns.row_labels)

    def _levels_in(self, column: Any, j: int, lenient: bool) -> Callable[[slice | Array], Array]:
        """A reader of the places that a predictor's values have among its levels."""
        levels = self.levels[self.predictors.index(j)] or ()
        distinct, codes, _ = coded(column)
        values = as_objects(distinct)
        places = places_among(values, levels, (level for own, level in self.idle if own == j))

        def read(rows: slice | Array) -> Array:
            found = places[codes[rows]]
            if not lenient and (strange := found == STRANGER).any():
                raise not_a_level(self.label(j), str(values[codes[rows][strange.argmax()]]), levels)
            return found

        return read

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
