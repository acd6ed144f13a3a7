"""The integral of each row's normal over its box, times the probability of being recorded.

Given a row's exact cells, its hidden ones are normal. A cell that has no bound, and that the region does not read,
needs nothing more. Here lengths are in the frame's standard deviation of each outcome, so the hidden cells keep their
own axes and the work grows with their number alone.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame, Rows, taken
from ..._frame.row_normals import Natural
from ..._frame.view import View
from ..._kernels.hidden import Conditional, condition
from ..._kernels.profiles import Profile
from ..._regions.geometry import Bounds, Faces
from ..._regions.line_search import Lines
from ..line import limits, profiles
from ..line.line_scan import scanned
from .box_nodes import EXACT_UP_TO, NOT_FOUND, CentredBoxes, Nodes, by_cubature, by_draws
from .complement import by_complement, suits
from .row_integral import RowError

OUTSIDE = "the bounds of its censored or missing cells lie wholly outside the region"
_IMPUTED_FROM = 64  # effective draws, among which one is picked by its weight
_VALUES = 1 << 19  # in the conditional normals that are held at a time


class Scaled:
    """The rows of a block that have hidden cells, and their normals, in u = colour·y for the frame's y.

    Attributes
    ----------
    which
        Their positions in the block.
    scale
        The outcomes' units for one of u.
    residual, precision
        u less its mean, with the stand-ins in place; and its precision, of shape (rows or 1, k, k).
    pull
        The precision times the residual of the exact cells alone.
    """

    def __init__(self, frame: RowFrame, model: Natural, block: Block, rows: Rows) -> None:
        assert block.boxes is not None
        hidden = block.boxes.low < block.boxes.high
        self.which = np.flatnonzero(hidden.any(1))
        self.hidden = hidden[self.which]
        self.low, self.high = block.boxes.low[self.which], block.boxes.high[self.which]
        self.weights = rows.weights[self.which]
        self.block = block
        self.first = frame.slopes  # the column of the first outcome
        self.scale = np.linalg.norm(frame.colour, axis=1)
        self.colour = frame.colour / self.scale[:, None]
        self.white = frame.white * self.scale

        self.residual = (rows.y - model.cov @ model.nu @ rows.x).T[self.which] @ self.colour.T
        self.precision = (self.white.T @ model.precision @ self.white)[None]
        if frame.typical is not None:
            excess = taken(rows.excess, self.which, len(hidden)).transpose(2, 0, 1) / self.scale / self.scale[:, None]
            self.precision = _inverses(self.colour @ model.cov @ self.colour.T + excess)
        self.pull = each_times(self.precision, self.residual * ~self.hidden)

    def values(self, rows: Array, columns: Array, residuals: Array) -> Array:
        """The outcomes that have these residuals, in some columns of each of some rows."""
        stand_ins = self.block.x[self.which[rows, None], self.first + columns]
        return stand_ins + self.scale[columns] * (residuals - self.residual[rows[:, None], columns])


class Part(NamedTuple):
    """Some rows of a `Scaled` with equally many cells of each kind. Its nodes are about the conditional mean."""

    rows: Array
    hidden: Array  # (n, m): the columns, the bounded first
    normal: Conditional
    nodes: Nodes


class HiddenCells(NamedTuple):
    """How one pass integrates them. Rows with more than `most_exact` bounded cells are drawn.

    `draws` and `budget` are for one unit of weight.
    `line` is the profile of an oracle that reads a single outcome.
    Unless `within_region`, the boxes are integrated as they are.
    """

    most_exact: int = EXACT_UP_TO
    draws: float = 0.0
    budget: float = np.inf
    seed: int = 0
    line: Profile | None = None
    within_region: bool = True

    def parts(self, view: View, scaled: Scaled, place: tuple[int, int]) -> Iterator[Part]:
        """The rows with hidden cells, some at a time."""
        rng = np.random.default_rng([self.seed, *place, 1])
        low, high, asked = scaled.low, scaled.high, np.zeros_like(scaled.hidden)
        if self.within_region and (read := scaled.hidden & deciding(view, low.shape[1])).any():
            low, high, asked = _clipped(view, scaled, read)
        bounded = scaled.hidden & ((low > -np.inf) | (high < np.inf) | asked)
        left = self.budget * scaled.weights.sum()
        for rows, hidden, c in _groups(scaled.hidden, bounded, asked):
            normal = _conditional(scaled, rows, hidden, c)
            cells = rows[:, None], hidden[:, :c]
            unit = scaled.scale[cells[1]]
            centre = scaled.values(rows, cells[1], normal.mean[:, :c])
            box = CentredBoxes(normal.cov, (low[cells] - centre) / unit, (high[cells] - centre) / unit)
            seen = _Seen(view, scaled, rows, cells[1], centre) if asked[rows[0]].any() else None
            try:
                for nodes in self._nodes(box, seen, scaled.weights[rows], rng, left):
                    view.oracle.raise_if_stopped()
                    left -= nodes.drawn
                    some = slice(None) if len(nodes.which) == len(rows) else nodes.which
                    yield Part(rows[some], hidden[some], Conditional(*(each[some] for each in normal)), nodes)
            except RowError as error:
                row = None if error.row is None else int(scaled.which[rows[error.row]])
                raise RowError(error.reason, row, error.calls) from None

    def _nodes(
        self, box: CentredBoxes, seen: "_Seen | None", weights: Array, rng: np.random.Generator, budget: float
    ) -> Iterator[Nodes]:
        n, c = box.low.shape
        if not c:
            return iter([Nodes(np.arange(n), np.empty((n, 0, 1)), np.ones((n, 1)), np.zeros(n))])
        if c <= self.most_exact and seen is None:
            return by_cubature(box)
        if c == 1 <= self.most_exact and seen and (seen.view.oracle.program.built_in or self.line):
            return iter([seen.on_line(box, self.line)])
        wanted = self.draws * weights
        if seen or not (whole := suits(box, wanted)).any():
            return by_draws(box, wanted, seen.chance if seen else None, rng, budget)
        rest = np.flatnonzero(~whole)
        inside = by_draws(CentredBoxes(*(each[rest] for each in box)), wanted[rest], None, rng, budget)
        outside = by_complement(box, np.flatnonzero(whole), wanted[whole], rng)
        return chain((nodes._replace(which=rest[nodes.which]) for nodes in inside), outside)


def common_line(view: View, frame: RowFrame) -> tuple[Profile | None, int]:
    """`HiddenCells.line`, in the outcome's own units; and the calls that it took."""
    if view.oracle.program.built_in or len(view.seen) > 1 or view.by_row:
        return None, 0
    centre = frame.sums.mean[view.seen]
    sd = np.sqrt(frame.sums.cov.diagonal()[view.seen])
    profile, calls = scanned(view.oracle, centre, sd)
    return profile and profile._replace(ends=centre + sd * profile.ends), calls


def imputed(view: View, frame: RowFrame, block: Block, seed: int) -> Array:
    """The block's table with one draw in each hidden cell, from the frame's own normal given all that is known."""
    rng = np.random.default_rng([seed, *block.place])

    def drawn(normal: Conditional, nodes: Nodes) -> Array:
        picked = (nodes.shares.cumsum(1)[:, :-1] < rng.random((len(nodes.shares), 1))).sum(1)
        values, vectors = np.linalg.eigh(normal.residual)
        noise = each_times(vectors, np.sqrt(np.maximum(values, 0)) * rng.standard_normal(values.shape))
        return each_times(normal.gain, nodes.points[np.arange(len(picked)), :, picked]) + noise

    return _filled(view, frame, block, HiddenCells(0, _IMPUTED_FROM, seed=seed), drawn)


def conditional_means(view: View, frame: RowFrame, block: Block, cells: HiddenCells) -> Array:
    """Likewise, with the mean of each hidden cell."""

    def mean(normal: Conditional, nodes: Nodes) -> Array:
        return each_times(normal.gain, np.einsum("ncj,nj->nc", nodes.points, nodes.shares))

    return _filled(view, frame, block, cells, mean)


def _filled(
    view: View, frame: RowFrame, block: Block, cells: HiddenCells, offsets: Callable[[Conditional, Nodes], Array]
) -> Array:
    """`offsets` are from the cells' means without their bounds."""
    scaled = Scaled(frame, Natural.standard(frame.size, len(frame.coef)), block, frame.rows(block))
    table = block.x.copy()
    with np.errstate(all="ignore"):
        for rows, hidden, normal, nodes in cells.parts(view, scaled, block.place):
            own = rows[:, None], hidden
            values = scaled.values(rows, hidden, normal.mean + offsets(normal, nodes))
            table[scaled.which[own[0]], frame.slopes + hidden] = np.clip(values, scaled.low[own], scaled.high[own])
    return table


def each_times(matrices: Array, vectors: Array) -> Array:
    """With the rows first. One matrix may serve them all."""
    return vectors @ matrices[0].T if len(matrices) == 1 else np.einsum("nab,nb->na", matrices, vectors)


class _Seen:
    """What the oracle sees of some rows, whose bounded cells in these `columns` are at centre + scale·δ."""

    def __init__(self, view: View, scaled: Scaled, rows: Array, columns: Array, centre: Array) -> None:
        self.view = view
        self._unit = scaled.scale[columns]
        self._columns = columns
        table = scaled.block.x[scaled.which[rows]]
        table[np.arange(len(rows))[:, None], scaled.first + columns] = centre
        self._origins = table[:, view.seen]

    def chance(self, rows: Array, points: Array) -> Array:
        """The probability of being recorded, at each node of some of the rows."""
        moves = (self._columns[rows, :, None] == self.view.outcomes) * self._unit[rows, :, None]
        x = self._origins[rows, None] + points.transpose(0, 2, 1) @ moves
        return self.view.oracle.probability(x.reshape(-1, x.shape[2])).reshape(len(rows), -1)

    def on_line(self, box: CentredBoxes, line: Profile | None) -> Nodes:
        """For rows whose one bounded cell is in the same column."""
        unit = self._unit[0, 0]
        sd, ends = np.sqrt(box.cov[:, 0, 0]), np.hstack([box.low, box.high])
        if line:
            centre = self._origins[:, 0]
            found = profiles.cumulants(line, centre, unit * sd, centre[:, None] + unit * ends)
            found[1], found[2] = (found[1] - centre) / unit, found[2] / unit**2
        else:
            move = unit * (self.view.outcomes == self._columns[0, 0])
            found = profiles.cumulants(
                limits.intervals(Lines(self.view.oracle, self._origins, move[None])), 0 * sd, sd, ends
            )
        if (empty := ~(found[0] > -np.inf) & np.isfinite(sd)).any():
            raise RowError(NOT_FOUND if line else OUTSIDE, int(empty.argmax()), 0)
        return Nodes.of_cumulants(found)


def deciding(view: View, k: int) -> Array:
    """Which of the k outcomes can change the region's answer."""
    return np.isin(np.arange(k), view.outcomes[view.oracle.deciding_columns])


def _clipped(view: View, scaled: Scaled, read: Array) -> tuple[Array, Array, Array]:
    """Narrow the boxes wherever the region is itself a box in a row's hidden cells. Mark the cells that it is not."""
    program = view.oracle.program
    if not program.convex:
        return scaled.low, scaled.high, read
    count = np.count_nonzero(read, axis=1)
    settled = count > 0 if separable(view) else count == 1
    low, high, table = scaled.low.copy(), scaled.high.copy(), scaled.block.x[scaled.which]
    for j in np.flatnonzero(read[settled].any(0)):
        rows = np.flatnonzero(settled & read[:, j])
        move = (view.outcomes == j).astype(np.float64)
        least, most = limits.limits(Lines(view.oracle, table[rows][:, view.seen] * (1 - move), move[None]))
        low[rows, j] = least = np.maximum(low[rows, j], least)
        high[rows, j] = most = np.minimum(high[rows, j], most)
        margin = np.minimum((most - least) / 2, scaled.scale[j])
        table[rows, scaled.first + j] = np.clip(table[rows, scaled.first + j], least + margin, most - margin)
    empty = settled & (read & (low >= high)).any(1)
    empty[settled] |= ~view.contains(table[settled])  # some faces may read only exact cells
    if empty.any():
        raise RowError(OUTSIDE, int(scaled.which[empty.argmax()]), 0)
    return low, high, read & ~settled[:, None]


def separable(view: View) -> bool:
    """Whether each face reads at most one outcome."""
    return all(
        isinstance(shape, Bounds)
        or (
            isinstance(shape, Faces)
            and np.count_nonzero(shape.normals[:, view.outcomes[columns] >= 0], axis=1).max() < 2
        )
        for shape, columns in view.oracle.program.cuts
    )


def _groups(hidden: Array, bounded: Array, asked: Array) -> Iterator[tuple[Array, Array, int]]:
    """Rows that can be worked on together, with their hidden columns and the number that are bounded."""
    base = hidden.shape[1] + 1
    m, c = np.count_nonzero(hidden, axis=1), np.count_nonzero(bounded, axis=1)
    line = np.where(c == 1, asked.argmax(1) + 1, 1) * asked.any(1) if asked.any() else 0
    keys = (m * base + c) * base + line
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []:
        size = max(_VALUES // int(m[group[0]] + 1) ** 2, 1)
        for rows in (group[first : first + size] for first in range(0, len(group), size)):
            own = bounded[rows]
            columns = [np.nonzero(kind)[1].reshape(len(rows), -1) for kind in (own, hidden[rows] & ~own)]
            yield rows, np.hstack(columns), int(c[rows[0]])


def _conditional(scaled: Scaled, rows: Array, hidden: Array, c: int) -> Conditional:
    n, m = hidden.shape
    out = Conditional(*map(np.empty, ((n, m), (n, c, c), (n, c, c), (n, m, c), (n, m, m), n)))
    precision = scaled.precision[rows] if len(scaled.precision) > 1 else scaled.precision
    condition(precision, scaled.pull[rows[:, None], hidden], hidden, out, np.empty((m, m + 1)))
    return out


def _inverses(covs: Array) -> Array:
    """On the scale of their diagonals, since an error may be huge. All are NaN if one is not definite."""
    unit = np.einsum("naa->na", covs) ** -0.5
    scales = unit[:, None] * unit[..., None]
    try:
        np.linalg.cholesky(covs * scales)
    except np.linalg.LinAlgError:
        return np.full_like(covs, np.nan)
    return np.linalg.inv(covs * scales) * scales
