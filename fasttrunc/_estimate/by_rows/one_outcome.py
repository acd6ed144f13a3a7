"""Hand one outcome's rows to the compiled solver, all at once or by blocks."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.reader import Gathered, Reader
from ..._data.scan import Block, Scan
from ..._frame.view import View
from ..._integrate.line import limits
from ..._kernels.censored import INVERSE_MASSES, LANES, STRIP, WEIGHT, CensoredRows, CensoredSums, add_rows
from ..._kernels.jit import for_kernels
from ..._kernels.many import whitened
from ..._kernels.one_outcome import BASE_LOGLIK, CONVERGED, MOVING, CensoredSets, CensoredState, advance, solve
from ..._regions.line_search import Lines
from ..one_cut import Projected
from ..record import Fits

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
    """Where the solver ended, with the sums of its last pass. Every array has a first axis for the data sets."""

    converged: Array
    centred: Array  # as in `CensoredState`. Without a maximum, the best estimate that was found
    centre: Array
    loglik: Array
    totals: Array
    lower: Array  # that triangle of the information

    @classmethod
    def of(cls, converged: Array, state: CensoredState, sums: CensoredSums) -> "OneOutcome":
        """From what the kernels leave."""
        centred = np.where(converged[:, None], state.trial, state.base)
        return cls(converged, centred, state.centre, state.numbers[:, BASE_LOGLIK], sums.totals, sums.information)

    @property
    def estimate(self) -> Array:
        """The coefficients, with any intercept first, and then the sd."""
        found = self.centred.copy()
        if self._has_intercept:
            found[:, 0] -= (self.centre * found[:, 1:-1]).sum(1)
        return found

    @property
    def log_mass(self) -> Array:
        """Of n / Σ 1/αᵢ."""
        return np.log(self.totals[:, WEIGHT] / np.maximum(self.totals[:, INVERSE_MASSES], self.totals[:, WEIGHT]))

    @property
    def terms(self) -> Array:
        """As in `RowFrame`, but whitened by the information, so that no digit is lost where very few rows hold it."""
        terms = whitened(self.lower[:, :-1, :-1] / self.totals[:, WEIGHT, None, None])[0]
        if self._has_intercept:
            terms[:, :, :1] -= terms[:, :, 1:] @ self.centre[..., None]
        return terms

    def information(self, terms: Array, change: Array, sd: Array) -> Array:
        """One row's, along the `Parameters` of a frame in which the outcome has these coefficients and this sd.

        There a step (β, θ) is the solver's step δ = sd·(termsᵀβ + √2·θ·change), g = −θ·sd²/√2.
        """
        turn = np.zeros(self.lower.shape)
        turn[:, :-1, :-1] = sd[:, None, None] * terms.swapaxes(1, 2)
        turn[:, :-1, -1] = math.sqrt(2) * sd[:, None] * change
        turn[:, -1, -1] = -sd * sd / math.sqrt(2)
        if self._has_intercept:
            turn[:, :1] += self.centre[:, None] @ turn[:, 1:-1]
        whole = self.lower + (self.lower * (1 - la.identity(self.centred.shape[1]))).swapaxes(1, 2)
        return turn.swapaxes(1, 2) @ whole @ turn / self.totals[:, WEIGHT, None, None]

    def fits(self, sets: Projected) -> Fits:
        """Of all the outcomes. Several need the frame of their least squares, and one is best in its own."""
        coef, sd = self.estimate[:, :-1], self.centred[:, -1]
        if sets.slopes.shape[1] == 1:
            sets = sets.moved(coef, sd, self.terms)
        change, sd = (coef - sets.coef) / sets.sd[:, None], sd / sets.sd
        return sets.fits(change, sd * sd, self.information(sets.plain.terms, change, sd))

    @property
    def _has_intercept(self) -> bool:
        return self.centred.shape[1] > self.centre.shape[1] + 1


def maximum(
    reader: Reader, scan: Scan, view: View | None, outcome: Direction, start: Array, runner: Runner
) -> OneOutcome:
    """Of a stack of one set. `start` is like `OneOutcome.estimate`. Rows that were not truncated have no `view`."""
    means = scan.sums.mean[None, : outcome.slopes]
    rows = outcome.rows(view, few_rows(reader, scan, runner))
    found = (highest_of_two if len(rows.limits) and scan.incomplete else solved)(rows, only(rows), start, means)
    if scan.rows <= AT_ONCE:
        return found

    states = _states(found.estimate if found.converged[0] else start, means)
    state = CensoredState(*(field[0] for field in states))
    factor = _scratch(start.size)[1]
    work = _ROW_WORK + _TERM_WORK * start.size
    status = MOVING
    while status == MOVING:
        func = partial(_summed, outcome, state.trial, state.centre)
        sums = reader.fold(func, view, runner, work, _BLOCK).sums
        status = advance(sums, _GOAL_BY_BLOCKS, state, factor)
    return OneOutcome.of(np.array([status == CONVERGED]), states, CensoredSums(*(field[None] for field in sums)))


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
    state = _states(starts, means)
    sums = _no_sums(starts.shape[1], len(starts))
    verdicts = np.empty(len(starts), np.int64)
    solve(rows, sets, _GOAL, state, *_scratch(starts.shape[1]), sums, verdicts)
    return OneOutcome.of(verdicts == CONVERGED, state, sums)


def highest_of_two(rows: CensoredRows, sets: CensoredSets, starts: Array, means: Array) -> OneOutcome:
    """Censored and truncated rows can have two maxima: a narrow normal that the limits hardly cut, and a wide one.

    The first start ignores the truncation. That problem is concave, so its maximum owes nothing to the stand-ins.
    """
    narrow = solved(rows, sets._replace(limits=0 * sets.limits), starts, means).estimate
    wide = np.column_stack([narrow[:, :-1], _WIDER * narrow[:, -1]])
    first, second = (solved(rows, sets, each, means) for each in (narrow, wide))
    higher = second.loglik > first.loglik + _HIGHER * first.totals[:, WEIGHT]
    for own, other in zip(first, second, strict=True):
        own[higher] = other[higher]
    return first


def _states(starts: Array, means: Array) -> CensoredState:
    numbers = np.empty((len(starts), 5))
    numbers[:] = -math.inf, 1, 1, 0, 0
    trial, centre = np.array(starts, order="C"), np.zeros(means.shape)
    if starts.shape[1] > means.shape[1] + 1:  # there is an intercept
        centre[:] = means
        trial[:, 0] += (means * starts[:, 1:-1]).sum(1)
    return CensoredState(trial, trial.copy(), np.zeros(starts.shape), centre, numbers)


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
