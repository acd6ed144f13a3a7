"""The rows of a run of data sets in one table, with each set's moments and least squares."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data import containers
from .._data.companions import Companions
from .._data.design import Design
from .._data.edges import edge_sample, on_edge
from .._data.findings import edge_warning, flags_warning
from .._data.scan import Block
from .._frame.least_squares import LeastSquares, least_squares, second_moments
from .._frame.view import View
from .._kernels.jit import for_kernels
from .._kernels.many import ROWS_AT_A_TIME, SetMoments, Strays, sum_sets, whitened
from .._moments import Moments
from .data_sets import DataSet, DataSets
from .plan import ManyPlan

_RUN_VALUES = 1 << 20  # in a run's rows: its work then hides Python's, and still ends soon after Ctrl-C
_MOST_VALUES = 1 << 22  # in the rows of one set, beyond which its own fit reads it by blocks
_EDGE_SAMPLE = 64  # rows of each set that are tested for lying on the edge of any region
_DISTINCT = 1e-7  # the least share of a column's variance that the others may leave: less is for `fit` to judge
_EXAMPLES = 4  # rows that a result keeps
NO_WEIGHTS = np.empty(0)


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
    def weights(self) -> Array:
        """As the kernels take them."""
        return NO_WEIGHTS if self.block.weights is None else self.block.weights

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
            return Block(x, None, None, NO_WEIGHTS, len(x), (0, 0)), NO_WEIGHTS, None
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
    d = block.x.shape[1]
    moments = SetMoments(np.empty(len(which)), np.empty((len(which), d)), np.empty((len(which), d, d)))
    stack = Stack(which, spans, moments, lost, rows, block, companions, caution)
    sum_sets(block.x, stack.weights, spans, moments, np.empty((d + 1, ROWS_AT_A_TIME)), np.empty((2, d + 1, d + 1)))
    yield stack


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


def no_strays(count: int) -> Strays:
    """For so many sets."""
    return Strays(np.zeros(count, bool), np.zeros(count, np.int64), np.zeros(count))


def asked(view: View, stack: Stack, moved: int) -> tuple[Strays, Array]:
    """What any region says of a whole stack's rows; with each set's Σ weight·log(the chance of being recorded).

    Only the first `moved` columns are random.
    """
    x, weights, firsts = stack.block.x, stack.block.weights, stack.spans[:, 0]
    strays, log_chance = no_strays(len(firsts)), np.zeros(len(firsts))
    if not len(x):
        return strays, log_chance + (np.nan if view.soft else 0.0)
    finite: Array = np.isfinite(stack.moments.cov.trace(0, 1, 2))
    strays.outside[:] = ~finite
    if not finite.any():
        return strays, log_chance
    if not finite.all():  # the user's function must not see their rows
        x = np.where(np.repeat(finite, stack.sizes)[:, None], x, x[firsts[finite.argmax()]])
    answers = view.probability(x) if view.soft else view.contains(x)
    strays.outside[np.logical_or.reduceat(answers == 0, firsts)] = True
    if view.soft:
        log_chance = np.add.reduceat(np.log(answers) if weights is None else weights * np.log(answers), firsts)
    sd = np.sqrt(np.where(finite[:, None], stack.moments.cov.diagonal(0, 1, 2), 0))
    some = x[stack.evenly(min(_EDGE_SAMPLE, int(stack.sizes.max())))]
    for s in np.flatnonzero(on_edge(view.contains, some, sd[:, None], moved).any(1) & ~strays.outside):
        rows = slice(*stack.spans[s])
        own = None if weights is None else weights[rows]
        strays.edge_rows[s], strays.edge_weight[s] = edge_sample(view.contains, x[rows], own, sd[s], moved)
    return strays, log_chance


def cautions_of(stack: Stack, strays: Strays) -> dict[int, str]:
    """What `fit` would warn of in the sets' rows, under the sets' positions."""
    found = dict.fromkeys(stack.which.tolist(), stack.caution) if stack.caution else {}
    n, d = stack.moments.n, stack.block.x.shape[1]
    for s in np.flatnonzero(strays.edge_rows).tolist():
        if message := edge_warning(n[s], d, strays.edge_rows[s], strays.edge_weight[s]):
            found[int(stack.which[s])] = message
    return found
