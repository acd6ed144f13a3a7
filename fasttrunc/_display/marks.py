"""The rows in a picture: exact values, censored ones at their limits, and intervals."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.types import Array
from .canvas import DATA

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CENSORED = "#762a83"
_MOST_POINTS = 5000  # in one picture
_MOST_INTERVALS = 400  # in one picture
_MOST_LIMITS = 6  # that get a line each: more are limits by row, which the marks show well enough
_BINS = 8, 80  # at least, and at most
_MARKERS = {(-1, 0): "<", (1, 0): ">", (0, -1): "v", (0, 1): "^"}  # by the side on which each axis is open


class Cells(NamedTuple):
    """Each value lies between `low` and `high`, of shape (rows, columns)."""

    low: Array
    high: Array

    def shown(self, columns: list[int]) -> "Cells":
        """These columns, of the rows that say something of each."""
        low, high = self.low[:, columns], self.high[:, columns]
        known = (np.isfinite(low) | np.isfinite(high)).all(1)
        return Cells(low[known], high[known])

    @property
    def sides(self) -> Array:
        """−1 for a value that is censored below, 1 for one that is censored above, and otherwise 0."""
        return np.isinf(self.high).astype(np.int64) - np.isinf(self.low)

    @property
    def places(self) -> Array:
        """Where each is drawn: at its value, at its limit, or in the middle of its interval."""
        return (
            np.where(np.isinf(self.low), self.high, self.low) + np.where(np.isinf(self.high), self.low, self.high)
        ) / 2


def scatter(ax: "Axes", cells: Cells, name: str = "data") -> None:
    """Two columns. Of many rows only some are drawn, and the legend says so."""
    _limits(ax, cells)
    stride = max(-(-len(cells.low) // _MOST_POINTS), 1)
    cells = Cells(cells.low[::stride], cells.high[::stride])
    note = f", 1 row in {stride:,}" if stride > 1 else ""
    places, sides = cells.places, cells.sides
    size = float(np.clip(150 / np.sqrt(len(places) + 1), 5, 20))
    style: dict[str, Any] = {"alpha": float(np.clip(size / 25, 0.35, 0.8)), "linewidths": 0}
    if (exact := (cells.low == cells.high).all(1)).any():
        ax.scatter(places[exact, 0], places[exact, 1], s=size, color=DATA, label=name + note, **style)
    label = "censored, at the limit" + note
    for side in np.unique(sides[sides.any(1)], axis=0):
        marker = _MARKERS.get(tuple(side.tolist()), "X")
        own = places[(sides == side).all(1)]
        ax.scatter(own[:, 0], own[:, 1], s=2.5 * size, marker=marker, color=CENSORED, label=label, **style)
        label = ""
    _intervals(ax, cells)


def histogram(ax: "Axes", cells: Cells, view: tuple[float, float]) -> float:
    """One column, as a density whose area is the share of the rows that are not censored. Return its height.

    An interval is spread evenly over its length.
    """
    _limits(ax, cells)
    low, high = cells.low[:, 0], cells.high[:, 0]
    sides = cells.sides[:, 0]
    for side, word in ((-1, "below"), (1, "above")):
        if (own := sides == side).any():
            limits = np.unique(cells.places[own])
            limits = limits[:: -(-len(limits) // _MOST_INTERVALS)]
            marks: dict[str, Any] = {
                "marker": _MARKERS[side, 0],
                "color": CENSORED,
                "transform": ax.get_xaxis_transform(),
                "zorder": 3,
            }
            ax.scatter(limits, np.full(len(limits), 0.025), label=f"{own.mean():.1%} censored {word}", **marks)
    exact, between = low[low == high], (low < high) & (sides == 0)
    if not (len(exact) or between.any()):
        return 0.0
    ends = np.unique(np.clip([low[between], high[between]], *view))
    bins = int(np.clip(2 * np.count_nonzero(sides == 0) ** (1 / 3), *_BINS))
    classes = not len(exact) and 1 < len(ends) <= _BINS[1]
    edges = ends if classes else np.histogram_bin_edges(np.append(exact, ends), bins)
    starts, widths = low[between], high[between] - low[between]
    below = [np.clip((edge - starts) / widths, 0, 1).sum() for edge in edges]
    shares = (np.histogram(exact, edges)[0] + np.diff(below)) / len(low)
    label = "data, with intervals spread evenly" if between.any() else "data"
    heights = ax.hist(edges[:-1], edges.tolist(), weights=shares / np.diff(edges), color=DATA, alpha=0.4, label=label)[
        0
    ]
    return float(np.max(heights))


def _limits(ax: "Axes", cells: Cells) -> None:
    for line, places, sides in zip((ax.axvline, ax.axhline), cells.places.T, cells.sides.T, strict=False):
        if len(limits := np.unique(places[sides != 0])) <= _MOST_LIMITS:
            for limit in limits:
                line(limit, color=CENSORED, linewidth=0.7, linestyle=":")


def _intervals(ax: "Axes", cells: Cells) -> None:
    closed = (cells.low < cells.high) & (cells.sides == 0)
    rows = np.flatnonzero(closed.any(1))
    if not len(rows):
        return
    label = "intervals" if len(rows) <= _MOST_INTERVALS else "some of the intervals"
    rows = rows[:: -(-len(rows) // _MOST_INTERVALS)]
    for axis in range(2):
        draw = ax.vlines if axis else ax.hlines
        if len(own := rows[closed[rows, axis]]):
            low, high = cells.low[own, axis], cells.high[own, axis]
            draw(cells.places[own, 1 - axis], low, high, color=DATA, linewidth=0.7, alpha=0.4, label=label)
            label = ""
