"""The rows of a run of data sets in one table, with each set's moments and least squares."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data import containers
from .._data.companions import Companions
from .._data.design import Design
from .._data.findings import edge_warning, flags_warning
from .._data.scan import Block
from .._data.strays import Strays, edge_width, strays_of
from .._frame.least_squares import LeastSquares, least_squares, second_moments
from .._frame.view import View
from .._kernels.jit import for_kernels
from .._kernels.many import whitened
from .._kernels.row_sums import SetMoments, set_moments
from .._moments import Moments
from .data_sets import DataSet, DataSets
from .plan import ManyPlan

_RUN_VALUES = 1 << 20  # in a run's rows: its work then hides Python's, and still ends soon after Ctrl-C
_MOST_VALUES = 1 << 22  # in the rows of one set, beyond which its own fit reads it by blocks
_DISTINCT = 1e-7  # the least share of a column's variance that the others may leave: less is for `fit` to judge
_EXAMPLES = 4  # rows that a result keeps


class Stack(NamedTuple):
    """Set `which[s]` has the rows `spans[s]` of the `block`. Sets that were given as `Moments` have no rows."""

    which: Array
    spans: Array
    moments: SetMoments
    dropped: Array  # rows of each set
    rows: Array  # that were read for each set, and not dropped
    block: Block
    companions: Companions
    caution: str | None = None  # about the companions
    portable: dict[str, Any] | None = None  # as in `Reader`

    @property
    def sizes(self) -> Array:
        """Of the spans."""
        return self.spans[:, 1] - self.spans[:, 0]

    def taken(self, kept: Array) -> "Stack":
        """Only the sets that this mask keeps. The block stays whole."""
        if kept.all():
            return self
        own = self.which[kept], self.spans[kept], self.moments.taken(kept), self.dropped[kept], self.rows[kept]
        return Stack(*own, self.block, self.companions, self.caution, self.portable)

    def evenly(self, count: int) -> Array:
        """The positions of so many rows of each set, spread evenly over it."""
        return self.spans[:, :1] + (self.sizes[:, None] * np.arange(count)) // count

    @property
    def examples(self) -> Array:
        """A few rows of each set."""
        x = self.block.x
        return x[self.evenly(_EXAMPLES)] if len(x) else np.empty((len(self.which), 0, x.shape[1]))


def runs_of(sets: DataSets, width: int) -> list[range]:
    """Cut the sets into runs by their sizes alone. A set that is too large for a stack is in none."""
    values = (sets.sizes + 4 * width) * width
    large = values > _MOST_VALUES
    place = np.cumsum(values) // _RUN_VALUES
    ends = np.flatnonzero((np.diff(place) > 0) | large[1:] | large[:-1]) + 1
    edges = [0, *ends.tolist(), len(sets)]
    return [range(a, b) for a, b in pairwise(edges) if not large[a]]


def stacks_of(plan: ManyPlan, sets: DataSets, run: range) -> Iterator[Stack]:
    """Those sets of a run that can be read. The others are left to their own fits, which name the fault."""
    whole = sets.stacked(run)
    if whole and (found := _read(plan, whole)):
        yield from _stacked(np.arange(run.start, run.stop), sets.sizes[run.start : run.stop], *found, whole.companions)
        return
    kinds: dict[tuple[Any, ...], list[tuple[int, Any, Companions]]] = {}
    for i in run:
        own = sets.one(i)
        given = own.companions.given()
        if isinstance(own.data, Moments):
            suits = (len(own.data.mean), own.data._names) == (plan.design.width, plan.design.names)
            if suits and not (given or own.companions.missing != "raise" or plan.regression):
                kinds.setdefault((), []).append((i, own.data, own.companions))
        elif sets.sizes[i] and (found := _read(plan, own)):
            kinds.setdefault((own.companions.hides, *given), []).append((i, found, own.companions))
    for kind, members in kinds.items():
        which, items, companions = zip(*members, strict=True)
        if kind:
            yield from _joined(np.array(which), sets, items, companions[0])
        else:
            yield _of_moments(np.array(which), items)


def _read(plan: ManyPlan, own: DataSet) -> tuple[Block, Array, str | None] | None:
    """The rows that count; those that were dropped; and any doubt about the limits. None if they cannot be read."""
    if containers.is_dask(own.data):
        return None
    try:
        reader = plan.reader(own)
        assert reader.table is not None
        if not own.companions.given() and own.companions.missing == "raise":  # this spares the rows' numbers
            x = reader.table.read(slice(None))
            return Block(x, None, None, np.empty(0), len(x), (0, 0)), np.empty(0), None
        flags = [flags_warning(end, reader.limits_by_row(end)) for end in ("low", "high")]
        return reader.whole(), reader.dropped_rows, flags[0] or flags[1]
    except (ValueError, TypeError):
        return None


def _joined(which: Array, sets: DataSets, items: Any, companions: Companions) -> Iterator[Stack]:
    blocks, dropped, cautions = zip(*items, strict=True)
    sizes = sets.sizes[which]
    firsts = np.cumsum(sizes) - sizes
    numbers = [
        first + (b.numbers if len(b.numbers) == len(b.x) else np.arange(len(b.x)))
        for first, b in zip(firsts, blocks, strict=True)
    ]
    block = Block.joined(list(blocks))._replace(numbers=np.concatenate(numbers), rows=int(sizes.sum()))
    lost = np.concatenate([first + each for first, each in zip(firsts, dropped, strict=True)])
    return _stacked(which, sizes, block, lost, next(filter(None, cautions), None), companions)


def _stacked(
    which: Array, sizes: Array, block: Block, dropped: Array, caution: str | None, companions: Companions
) -> Iterator[Stack]:
    starts = np.append(0, np.cumsum(sizes))
    lost = np.diff(np.searchsorted(dropped, starts)) if len(dropped) else np.zeros(len(sizes), np.int64)
    if len(block.x) < block.rows:
        starts = np.searchsorted(block.numbers, starts)
    spans = np.column_stack([starts[:-1], starts[1:]])
    rows = sizes - lost
    if not (kept := starts[:-1] < starts[1:]).all():
        which, spans, lost, rows = which[kept], spans[kept], lost[kept], rows[kept]
    if not len(which):
        return
    weights = None if block.weights is None else for_kernels(block.weights)
    block = block._replace(x=for_kernels(block.x), weights=weights)
    yield Stack(which, spans, set_moments(block.x, weights, spans), lost, rows, block, companions, caution)


def _of_moments(which: Array, items: Any) -> Stack:
    moments = SetMoments(
        *(np.array([getattr(each, name) for each in items], np.float64) for name in SetMoments._fields)
    )
    none = np.zeros(len(which), np.int64)
    block = Block.of(np.empty((0, moments.mean.shape[1])))
    return Stack(which, np.column_stack([none, none]), moments, none, none, block, Companions())


def least_squares_of(design: Design, moments: SetMoments) -> tuple[LeastSquares, Array, Array]:
    """With the log volume of each, as in `Projected`, and a mask of the sets with enough rows and no collinearity."""
    p, k = len(design.slopes), len(design.outcomes)
    plain = least_squares(moments, p, k, design.intercept)
    of_outcomes = whitened(plain.cov)[0].diagonal(0, 1, 2)
    scales = np.hstack([plain.terms.diagonal(0, 1, 2)[:, design.intercept :], of_outcomes])
    variances = second_moments(moments, design.intercept).diagonal(0, 1, 2)[:, : p + k]
    sound = (_DISTINCT * variances * scales * scales < 1).all(1) & np.isfinite(moments.mean).all(1)
    return plain, -np.log(of_outcomes).sum(1), sound & (moments.n >= p + k + design.intercept)


def asked(view: View, stack: Stack, moved: int) -> Strays:
    """What any region says of a whole stack's rows, whose first `moved` columns are random."""
    x, cov = stack.block.x, stack.moments.cov
    finite: Array = np.isfinite(cov.trace(0, 1, 2))
    if len(x) and finite.any():
        if not finite.all():  # the user's function must not see their rows
            x = np.where(np.repeat(finite, stack.sizes)[:, None], x, x[stack.spans[finite.argmax(), 0]])
        sd = np.sqrt(np.where(finite[:, None], cov.diagonal(0, 1, 2), 0))
        ask = view.probability if view.soft else view.contains
        strays = strays_of(ask, x, stack.block.weights, stack.spans, sd, moved)
    else:
        strays = Strays.none(len(finite))
        strays.log_chance[:] = np.nan if view.soft else 0.0
    strays.outside[~finite] += 1
    return strays


def asked_of_intervals(u: Array, ends: Array, sd: Array, stack: Stack) -> Strays:
    """Likewise, if each set keeps the values u between its own two `ends`. A NaN is not judged.

    Only a set whose least or greatest value comes near an end has its rows tested. They carry its ends with them.
    """
    strays = Strays.none(len(sd))
    near = np.zeros(len(sd), bool)
    for end, sign, extreme in (ends[:, 0], 1, np.fmin), (ends[:, 1], -1, np.fmax):
        if len(u) and np.isfinite(end).any():
            values = extreme.reduceat(u, stack.spans[:, 0])
            near |= sign * (values - end) <= edge_width(values, sd)
    if near.any():
        rows, sizes = np.repeat(near, stack.sizes), stack.sizes[near]
        table = np.array([u[rows], *np.repeat(ends[near].T, sizes, 1)]).T
        weights = None if stack.block.weights is None else stack.block.weights[rows]
        spans = np.cumsum(sizes)[:, None] - sizes[:, None] * [1, 0]
        found = strays_of(_between, table, weights, spans, sd[near, None], 1)
        for every, some in zip(strays[1:], found[1:], strict=True):
            every[near] = some
    return strays


def _between(x: Array) -> Array:
    return ~((x[:, 0] < x[:, 1]) | (x[:, 0] > x[:, 2]))


def cautions_of(stack: Stack, strays: Strays) -> dict[int, str]:
    """What `fit` would warn of in the sets' rows, under the sets' positions."""
    found = dict.fromkeys(stack.which.tolist(), stack.caution) if stack.caution else {}
    n, d = stack.moments.n, stack.block.x.shape[1]
    for s in np.flatnonzero((strays.edge_rows > 0) & (strays.outside == 0)).tolist():
        if message := edge_warning(n[s], d, strays.edge_rows[s], strays.edge_weight[s]):
            found[int(stack.which[s])] = message
    return found
