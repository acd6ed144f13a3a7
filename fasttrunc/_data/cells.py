"""Censored and missing cells are *hidden*: all that is known of a row is that it lies in a box.

In the table, each such cell holds a finite *stand-in*: its limit, the middle of its interval, or its column's mean.
Stand-ins set the scale and the start of a fit, and are its naive estimate. The likelihood never sees them.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._kernels.census import KINDS, MISSING, CellTallies, count_cells
from .._kernels.jit import for_kernels
from .per_cell import RowReader

PILE = 4  # rows, times the square of the most ties among the nearest values: rounded tails can be that steep
_NEIGHBOURS = 10  # distinct values that are compared with a pile, at most
_FEWEST_NEIGHBOURS = 3  # with fewer distinct values, no pile is reported
_OPEN_END = 1e3  # an end of an interval that is this many times as large as the other, and as 1, stands for infinity


class Boxes(NamedTuple):
    """Each outcome lies between `low` and `high`, which are equal if it is exact. `raw` is the table as it was read."""

    low: Array
    high: Array
    raw: Array

    def taken(self, rows: Array | slice) -> "Boxes":
        """Only these rows."""
        return Boxes(self.low[rows], self.high[rows], self.raw[rows])

    def tallies(self, weights: Array | None, spans: Array) -> CellTallies:
        """Of the data sets that have these spans of the rows."""
        sets, k = len(spans), self.low.shape[1]
        ends = np.full((sets, 2, k), -np.inf)
        out = CellTallies(
            np.zeros((sets, len(KINDS), k)), np.zeros(sets, np.int64), ends, np.zeros(ends.shape, np.int64)
        )
        given = self.low, self.high, np.empty(0) if weights is None else weights
        count_cells(*map(for_kernels, given), spans, out)
        return out


class Hiding(NamedTuple):
    """How to find the hidden cells of the `outcomes`. `limits` are under their names in `Companions`.

    A value is at its limit if it lies within that limit's `slack`, which is relative, and allows for rounding.
    `reach` adds the rounding of an outcome that was computed: a row for its bottom, and one for its top.
    """

    limits: dict[str, RowReader]
    slack: dict[str, Array]
    integrate: bool
    outcomes: slice
    names: list[str]
    fill: Array | float
    reach: Array = np.zeros(2)

    def applied(self, x: Array, rows: slice | Array, where: str) -> tuple[Array, Boxes]:
        """Some rows of a part of the data with their stand-ins, and their boxes. `where` names that part."""
        y = x[:, self.outcomes]

        def limit(name: str, default: float) -> Array:
            return self.limits[name](rows) if name in self.limits else np.full((1, 1), default)

        def refuse(wrong: Array, message: str, first: Array, second: Array) -> None:
            if wrong.any() and len(y):
                wrong, first, second, _ = np.broadcast_arrays(wrong, first, second, y)
                i, j = np.argwhere(wrong)[0]
                row = i + (rows.start or 0) if isinstance(rows, slice) else rows[i]
                raise ValueError(f"{message}: {first[i, j]} and {second[i, j]} in row {row}{where}, {self.names[j]}")

        low = high = stand_ins = y
        if "low" in self.limits or "high" in self.limits:
            least, most = limit("low", -np.inf), limit("high", np.inf)
            below = (y <= least * (1 + self.slack.get("low", 0) * np.sign(least)) + self.reach[0]) & (least > -np.inf)
            above = (y >= most * (1 - self.slack.get("high", 0) * np.sign(most)) - self.reach[1]) & (most < np.inf)
            crossed = (least > most) | (least == np.inf) | (most == -np.inf) | (below & above)
            refuse(crossed, "the limits of censoring cross", least, most)
            stand_ins = np.where(below, least, np.where(above, most, y))
            low, high = np.where(below, -np.inf, stand_ins), np.where(above, np.inf, stand_ins)
        if self.integrate and (absent := np.isnan(y)).any():
            lower, upper = limit("lower", -np.inf), limit("upper", np.inf)
            guess = self.fill
            if "lower" in self.limits or "upper" in self.limits:
                crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
                refuse(absent & crossed, "the bounds of a missing cell cross", lower, upper)
                guess = _middle(lower, upper, self.fill)
            low, high = np.where(absent, lower, low), np.where(absent, upper, high)
            stand_ins = np.where(absent, guess, stand_ins)
        table = x if stand_ins is y else stand_ins
        if table.shape != x.shape:
            table = x.copy("K")
            table[:, self.outcomes] = stand_ins
        return table, Boxes(low, high, x)


def _middle(lower: Array, upper: Array, fill: Array | float) -> Array:
    near = np.where(np.abs(lower) < np.abs(upper), lower, upper)
    with np.errstate(invalid="ignore", over="ignore"):
        closed = upper - lower < _OPEN_END * np.maximum(np.abs(near), 1)
        return np.where(closed, (lower + upper) / 2, np.where(np.isfinite(near), near, fill))


class Piles(NamedTuple):
    """Equal exact values at the ends of each outcome. Both fields have a row for the bottom, and one for the top."""

    ends: Array  # the largest of minus the exact values, and of the values
    counts: Array  # the rows there, if they are far more than the ties nearby would explain; otherwise 0

    @classmethod
    def of(cls, ends: Array, ties: Array, boxes: Boxes) -> "Piles":
        """From one set's `CellTallies`, and its rows."""
        counts = np.where((ties >= PILE) & np.isfinite(ends), ties, 0)
        for side, j in zip(*counts.nonzero(), strict=True):
            values = (2 * side - 1) * boxes.low[boxes.low[:, j] == boxes.high[:, j], j]
            nearby = np.unique(values, return_counts=True)[1][-_NEIGHBOURS - 1 : -1]
            if len(nearby) < _FEWEST_NEIGHBOURS or counts[side, j] < PILE * nearby.max() ** 2:
                counts[side, j] = 0
        return cls(ends, counts)

    def merge(self, other: "Piles") -> "Piles":
        """Append the rows of `other`."""
        ends = np.maximum(self.ends, other.ends)
        return Piles(ends, np.where(self.ends == ends, self.counts, 0) + np.where(other.ends == ends, other.counts, 0))


class Census(NamedTuple):
    """The hidden cells of a run of rows."""

    weights: Array  # (kinds, k): of each kind of cell, in each outcome
    totals: Array  # (k,): the weighted sums of the cells that are not missing
    together: Array  # (k, k): whether any row says something of both
    most_bounded: int  # hidden cells with a finite end, in one row
    piles: Piles

    @classmethod
    def of(cls, y: Array, boxes: Boxes, weights: Array | None) -> "Census":
        """`y` has the outcomes, with their stand-ins."""
        kinds, most, ends, ties = (field[0] for field in boxes.tallies(weights, np.array([[0, len(y)]])))
        seen = (boxes.low != -np.inf) | (boxes.high != np.inf)
        some = seen.astype(np.float32)
        totals = (np.ones(len(y)) if weights is None else weights) @ (y * seen)
        return cls(kinds, totals, some.T @ some > 0, int(most), Piles.of(ends, ties, boxes))

    def merge(self, other: "Census") -> "Census":
        """Append the rows of `other`."""
        most = max(self.most_bounded, other.most_bounded)
        return Census(
            self.weights + other.weights,
            self.totals + other.totals,
            self.together | other.together,
            most,
            self.piles.merge(other.piles),
        )

    @property
    def means(self) -> Array:
        """Of the cells that are not missing."""
        return self.totals / np.maximum(self.weights[:MISSING].sum(0), 1e-300)
