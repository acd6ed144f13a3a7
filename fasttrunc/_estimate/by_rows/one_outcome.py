"""Hand one outcome's rows to the compiled solver, all at once or by blocks."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.reader import Gathered, Reader
from ..._data.scan import Block, Scan
from ..._frame.view import View
from ..._integrate.line import limits
from ..._kernels.censored import LANES, STRIP, WEIGHT, CensoredRows, CensoredSums, add_rows
from ..._kernels.jit import for_kernels
from ..._kernels.one_outcome import BASE_LOGLIK, CONVERGED, MOVING, CensoredSets, CensoredState, advance, solve
from ..._regions.line_search import Lines

AT_ONCE = 30_000  # rows that are solved in one call of the kernel
_SAMPLE = 20_000  # of more rows than that, so many give the start
_GOAL = 1e-12  # the squared length of a last step, in standard errors. It is near rounding
_GOAL_BY_BLOCKS = 1e-5  # the same, for data that are read by blocks, where a pass costs much
_BLOCK = 16_384  # rows
_ROW_WORK = 60  # the work of one row
_TERM_WORK = 3  # the further work for each of its terms
_WIDER = 30.0  # a second start's sd, relative to the first's: its density is then flat where the rows are
_HIGHER = 1e-7  # in one row's log-likelihood: less is the same maximum
_PARALLEL = 1e-12  # the sine below which two normals are one direction
_NO_LIMITS = np.empty((0, 2))


class Direction(NamedTuple):
    """The outcome u = along·y, of a table with so many `slopes`. It is one column of y if any cell is hidden."""

    slopes: int
    along: Array

    @classmethod
    def of(cls, view: View, slopes: int) -> "Direction | None":
        """None unless the region keeps an interval of one such outcome, whatever the others are."""
        if not view.oracle.program.convex:
            return None
        normals = view.normals()
        k = normals.shape[1]
        if k == 1 or not len(normals := normals[normals.any(1)]):
            return cls(slopes, np.eye(k)[0])
        along = normals[0]
        left = normals - np.outer(normals @ along, along / (along @ along))
        return None if (np.abs(left) > _PARALLEL * np.abs(normals)).any() else cls(slopes, along)

    def rows(self, view: View | None, block: Block) -> CensoredRows:
        """In the one form that the kernels are compiled for."""
        if block.boxes and (block.boxes.low < block.boxes.high).any():
            column = self.along.argmax()
            low, high = block.boxes.low[:, column], block.boxes.high[:, column]
        else:
            low = high = block.x[:, self.slopes : self.slopes + len(self.along)] @ self.along
        weights = np.ones(len(block.x)) if block.weights is None else block.weights
        arrays = block.x, low, high, weights, self.limits(view, block)
        return CensoredRows(*map(for_kernels, arrays))

    def limits(self, view: View | None, block: Block) -> Array:
        """Those of u in each row, or one pair for all, or none if no region is in view."""
        if view is None:
            return _NO_LIMITS
        table = block.x if view.by_row else block.x[:1]
        origins = np.where(view.outcomes < 0, table[:, view.seen], 0.0)
        move = np.append(self.along / (self.along @ self.along), 0.0)[view.outcomes]
        return np.column_stack(limits.limits(Lines(view.oracle, origins, move[None])))


class OneOutcome(NamedTuple):
    """Where the solver ended, with the sums of its last pass. Every array may have a first axis for the data sets."""

    converged: Array
    state: CensoredState
    sums: CensoredSums

    @property
    def estimate(self) -> Array:
        """The coefficients, with any intercept first, and then the sd. Without a maximum, the best that were found."""
        found = np.where(self.converged[..., None], self.state.trial, self.state.base)
        if _has_intercept(self.state):
            found[..., 0] -= (self.state.centre * found[..., 1:-1]).sum(-1)
        return found

    @property
    def loglik(self) -> Array:
        """At the estimate."""
        return self.state.numbers[..., BASE_LOGLIK]

    @property
    def has_intercept(self) -> bool:
        """Whether the first term is a constant."""
        return _has_intercept(self.state)

    @property
    def maximum(self) -> "Maximum":
        """It means something only where the solver has converged."""
        return Maximum(self.state.trial, self.state.centre, self.loglik, self.sums.totals, self.sums.information)

    def taken(self, which: Array | int) -> "OneOutcome":
        """Of some of the data sets, or of one."""
        state = CensoredState(*(field[which] for field in self.state))
        return OneOutcome(self.converged[which], state, CensoredSums(*(field[which] for field in self.sums)))


class Maximum(NamedTuple):
    """The parts of one set's state and sums that its result needs."""

    trial: Array
    centre: Array
    loglik: Array
    totals: Array
    information: Array

    @property
    def uncentred(self) -> Array:
        """The matrix that carries an estimate from the solver's terms to the data's own."""
        matrix = np.eye(len(self.trial))
        if len(self.trial) > len(self.centre) + 1:
            matrix[0, 1:-1] = -self.centre
        return matrix

    def inverse(self, n: float, terms: Array | None) -> tuple[Array, Array | None]:
        """`terms` as in `RowFrame`, and the inverse of one row's information in the frame that they make.

        Unless given, they are whitened by the information, so that no digit is lost where very few rows hold it.
        The natural parameter of z²/√2 is −√2·g.
        """
        q = len(self.trial) - 1
        information = (self.information + np.tril(self.information, -1).T) / n
        uncentred = self.uncentred[:q, :q]
        turn = -np.eye(q + 1) / math.sqrt(2)
        if terms is None:
            turn[:q, :q] = linalg.lapack.dtrtri(linalg.lapack.dpotrf(information[:q, :q], lower=1)[0], lower=1)[0]
            terms = turn[:q, :q] @ uncentred.T
        else:
            turn[:q, :q] = np.linalg.solve(uncentred, terms.T).T
        return terms, la.definite_inverse(turn @ information @ turn.T)


def maximum(
    reader: Reader, scan: Scan, view: View | None, outcome: Direction, start: Array, runner: Runner
) -> OneOutcome:
    """`start` is like `OneOutcome.estimate`. Rows that were not truncated have no `view`."""
    means = scan.sums.mean[: outcome.slopes]
    few = few_rows(reader, scan, runner)
    rows = outcome.rows(view, few)
    found = (highest_of_two if len(rows.limits) and scan.incomplete else solved)(
        rows, only(rows), start[None], means[None]
    ).taken(0)
    if scan.rows <= AT_ONCE:
        return found

    state = _state(found.estimate if found.converged else start, means)
    factor = _scratch(len(start))[1]
    work = _ROW_WORK + _TERM_WORK * len(start)
    status = MOVING
    while status == MOVING:
        func = partial(_summed, outcome, state.trial, state.centre)
        sums = reader.fold(func, view, runner, work, _BLOCK).sums
        status = advance(sums, _GOAL_BY_BLOCKS, state, factor)
    return OneOutcome(np.array(status == CONVERGED), state, sums)


def few_rows(reader: Reader, scan: Scan, runner: Runner) -> Block:
    """In memory: all the rows, or a sample if they are many."""
    if scan.rows > AT_ONCE:
        return reader.sample(_SAMPLE / scan.sums.n, runner).whole()
    if reader.table:
        return reader.whole()
    return Block.joined(reader.fold(_gathered, None, runner, 0).parts)


def only(rows: CensoredRows) -> CensoredSets:
    """All the rows as one data set."""
    return CensoredSets(np.array([[0, len(rows.x)]]), np.array([[0, len(rows.limits)]]), np.array([np.nan]))


def solved(rows: CensoredRows, sets: CensoredSets, starts: Array, means: Array) -> OneOutcome:
    """For data sets in memory. Each has a row of `starts`, and one of its predictors' `means`."""
    state = _state(starts, means)
    sums = _no_sums(starts.shape[1], len(starts))
    verdicts = np.empty(len(starts), np.int64)
    solve(rows, sets, _GOAL, state, *_scratch(starts.shape[1]), sums, verdicts)
    return OneOutcome(verdicts == CONVERGED, state, sums)


def highest_of_two(rows: CensoredRows, sets: CensoredSets, starts: Array, means: Array) -> OneOutcome:
    """Censored and truncated rows can have two maxima: a narrow normal that the limits hardly cut, and a wide one.

    The first start ignores the truncation. That problem is concave, so its maximum owes nothing to the stand-ins.
    """
    narrow = solved(rows, sets._replace(limits=0 * sets.limits), starts, means).estimate
    wide = np.column_stack([narrow[:, :-1], _WIDER * narrow[:, -1]])
    first, second = (solved(rows, sets, each, means) for each in (narrow, wide))
    higher = second.loglik > first.loglik + _HIGHER * first.sums.totals[:, WEIGHT]
    for own, other in zip(
        (first.converged, *first.state, *first.sums), (second.converged, *second.state, *second.sums), strict=True
    ):
        own[higher] = other[higher]
    return first


def _state(start: Array, means: Array) -> CensoredState:
    numbers = np.empty((*start.shape[:-1], 5))
    numbers[:] = -math.inf, 1, 1, 0, 0
    state = CensoredState(
        np.array(start, order="C"), np.empty(start.shape), np.zeros(start.shape), np.zeros(means.shape), numbers
    )
    if _has_intercept(state):
        state.centre[:] = means
        state.trial[..., 0] += (means * start[..., 1:-1]).sum(-1)
    state.base[:] = state.trial
    return state


def _has_intercept(state: CensoredState) -> bool:
    return state.trial.shape[-1] > state.centre.shape[-1] + 1


class _BlockSums(NamedTuple):
    sums: CensoredSums

    def merge(self, other: "_BlockSums") -> "_BlockSums":
        """Add those of `other`."""
        added = CensoredSums(*map(np.add, self.sums, other.sums))
        return _BlockSums(added._replace(reach=np.maximum(self.sums.reach, other.sums.reach)))


def _summed(outcome: Direction, estimate: Array, centre: Array, view: View | None, block: Block) -> _BlockSums:
    sums = _no_sums(len(estimate))
    if len(block.x):
        own = np.array(estimate), np.array(centre)  # on a worker, they may be read-only
        add_rows(outcome.rows(view, block), *own, *_scratch(len(estimate)), sums)
    return _BlockSums(sums)


def _gathered(view: None, block: Block) -> Gathered:
    return Gathered([block])


def _no_sums(size: int, *sets: int) -> CensoredSums:
    return CensoredSums(*(np.zeros((*sets, *shape)) for shape in ((5,), (size,), (size, size), (size + 1,))))


def _scratch(size: int) -> tuple[Array, Array]:
    return np.empty((LANES + size, STRIP)), np.empty((size, size))
