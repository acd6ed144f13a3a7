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
from ..._kernels.censored import STRIP, CensoredRows, CensoredSums, add_rows
from ..._kernels.one_outcome import BASE_LOGLIK, CONVERGED, MOVING, CensoredState, advance, solve
from ..._regions.line_search import Lines

_AT_ONCE = 30_000  # rows that are solved in one call of the kernel
_SAMPLE = 20_000  # of more rows than that, so many give the start
# The squared length of a last step, in standard errors: near rounding, and where each pass costs much.
_GOAL, _GOAL_BY_BLOCKS = 1e-12, 1e-5
_BLOCK = 16_384  # rows
_ROW_WORK, _TERM_WORK = 60, 3  # for each row, and for each of its terms
_WIDER = 30.0  # a second start's sd, relative to the first's: its density is then flat where the rows are
_HIGHER = 1e-7  # in one row's log-likelihood: less is the same maximum
_NO_LIMITS = np.empty((0, 2))


class Direction(NamedTuple):
    """The outcome u = along·y, of a table with so many `slopes`. It is one column of y if any cell is hidden.

    If the rows were truncated, the region depends on y through u alone, and `move` is a change of y that adds 1 to u.
    """

    slopes: int
    along: Array
    move: Array | None = None

    def rows(self, view: View | None, block: Block) -> CensoredRows:
        """In the one form that the kernels are compiled for."""
        if block.boxes:
            column = self.along.argmax()
            low, high = block.boxes.low[:, column], block.boxes.high[:, column]
        else:
            low = high = block.x[:, self.slopes : self.slopes + len(self.along)] @ self.along
        weights = np.ones(len(block.x)) if block.weights is None else block.weights
        arrays = block.x, low, high, weights, self._limits(view, block)
        return CensoredRows(*(np.require(each, np.float64, ["C", "W"]) for each in arrays))

    def _limits(self, view: View | None, block: Block) -> Array:
        if self.move is None or view is None:
            return _NO_LIMITS
        table = block.x if view.by_row else block.x[:1]
        origins = np.where(view.outcomes < 0, table[:, view.seen], 0.0)
        move = np.append(self.move, 0.0)[view.outcomes]
        return np.column_stack(limits.limits(Lines(view.oracle, origins, move[None])))


class OneOutcome(NamedTuple):
    """Where the solver ended, with the sums of its last pass."""

    converged: bool
    state: CensoredState
    sums: CensoredSums

    @property
    def estimate(self) -> Array:
        """The coefficients, with any intercept first, and then the sd. Without a maximum, the best that were found."""
        return _uncentred(self.state) @ (self.state.trial if self.converged else self.state.base)

    @property
    def loglik(self) -> float:
        """At the estimate."""
        return float(self.state.numbers[BASE_LOGLIK])

    def inverse(self, n: float, terms: Array | None) -> tuple[Array, Array | None]:
        """`terms` as in `RowFrame`, and the inverse of one row's information in the frame that they make.

        Unless given, they are whitened by the information, so that no digit is lost where very few rows hold it.
        The natural parameter of z²/√2 is −√2·g.
        """
        q = len(self.state.trial) - 1
        information = (self.sums.information + np.tril(self.sums.information, -1).T) / n
        uncentred = _uncentred(self.state)[:q, :q]
        turn = -np.eye(q + 1) / math.sqrt(2)
        if terms is None:
            turn[:q, :q] = linalg.lapack.dtrtri(linalg.lapack.dpotrf(information[:q, :q], lower=1)[0], lower=1)[0]
            terms = turn[:q, :q] @ uncentred.T
        else:
            turn[:q, :q] = np.linalg.solve(uncentred, terms.T).T
        return terms, la.definite_inverse(turn @ information @ turn.T)


def maximum(reader: Reader, scan: Scan, view: View, outcome: Direction, start: Array, runner: Runner) -> OneOutcome:
    """`start` is like `OneOutcome.estimate`."""
    means = scan.sums.mean[: outcome.slopes]
    few = few_rows(reader, scan, runner)
    rows = outcome.rows(view, few)
    found = _highest(rows, start, means) if len(rows.limits) and scan.incomplete else solved(rows, start, means)
    if scan.rows <= _AT_ONCE:
        return found

    state = _state(found.estimate if found.converged else start, means)
    factor = _scratch(len(start))[1]
    work = _ROW_WORK + _TERM_WORK * len(start)
    status = MOVING
    while status == MOVING:
        func = partial(_summed, outcome, state.trial, state.centre)
        sums = reader.fold(func, view if len(rows.limits) else None, runner, work, _BLOCK).sums
        status = advance(sums, _GOAL_BY_BLOCKS, state, factor)
    return OneOutcome(status == CONVERGED, state, sums)


def few_rows(reader: Reader, scan: Scan, runner: Runner) -> Block:
    """In memory: all the rows, or a sample if they are many."""
    if scan.rows > _AT_ONCE:
        return reader.sample(_SAMPLE / scan.sums.n, runner).whole()
    if reader.table:
        return reader.whole()
    return Block.joined(reader.fold(_gathered, None, runner, 0).parts)


def solved(rows: CensoredRows, start: Array, means: Array) -> OneOutcome:
    """For rows in memory, whose predictors have these `means`."""
    state = _state(start, means)
    sums = _no_sums(len(start))
    return OneOutcome(solve(rows, _GOAL, state, *_scratch(len(start)), sums) == CONVERGED, state, sums)


def _highest(rows: CensoredRows, start: Array, means: Array) -> OneOutcome:
    """Censored and truncated rows can have two maxima: a narrow normal that the limits hardly cut, and a wide one.

    The first start ignores the truncation. That problem is concave, so its maximum owes nothing to the stand-ins.
    """
    narrow = solved(rows._replace(limits=_NO_LIMITS), start, means).estimate
    first, second = (solved(rows, each, means) for each in (narrow, np.append(narrow[:-1], _WIDER * narrow[-1])))
    return second if second.loglik > first.loglik + _HIGHER * rows.weights.sum() else first


def _state(start: Array, means: Array) -> CensoredState:
    trial = np.array(start)
    centre = np.zeros(len(means))
    if len(start) > len(means) + 1:
        centre += means
        trial[0] += centre @ trial[1:-1]
    return CensoredState(trial, trial.copy(), np.zeros(len(trial)), centre, np.array([-math.inf, 1, 1, 0, 0]))


def _uncentred(state: CensoredState) -> Array:
    """The matrix that carries an estimate from the state's terms to the data's own."""
    matrix = np.eye(len(state.trial))
    if len(state.trial) > len(state.centre) + 1:
        matrix[0, 1:-1] = -state.centre
    return matrix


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


def _no_sums(size: int) -> CensoredSums:
    return CensoredSums(np.zeros(5), np.zeros(size), np.zeros((size, size)), np.zeros(size + 1))


def _scratch(size: int) -> tuple[Array, Array]:
    return np.empty((STRIP, size)), np.empty((size, size))
