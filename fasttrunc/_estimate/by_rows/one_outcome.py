"""One outcome with hidden cells and no truncation: hand its rows to the compiled solver, all at once or by blocks."""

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
from ..._kernels import censored
from ..._kernels.censored import CONVERGED, MOVING, STRIP, CensoredState, CensoredSums

_AT_ONCE = 30_000  # rows that are solved in one call of the kernel
_SAMPLE = 20_000  # of more rows than that, so many give the start
# The squared length of a last step, in standard errors: near rounding, and where each pass is dear.
_GOAL, _GOAL_BY_BLOCKS = 1e-12, 1e-5
_BLOCK = 16_384  # rows
_ROW_WORK, _TERM_WORK = 60, 3  # for each row, and for each of its terms


class OneOutcome(NamedTuple):
    """A maximum. `terms` and `inverse` are as in `RowFrame` and `RowEvidence`, for the frame of this estimate."""

    coef: Array
    sd: float
    terms: Array
    inverse: Array
    loglik: float


def maximum(reader: Reader, scan: Scan, slopes: int, start: Array, runner: Runner) -> OneOutcome | None:
    """None if there is none. `start` holds the coefficients, with any intercept first, and then the sd."""
    state = _state(start, scan.sums.mean[:slopes])
    if scan.rows <= _AT_ONCE:
        status, sums = _solved(reader, state, runner)
    else:
        if _solved(reader.sample(_SAMPLE / scan.sums.n, runner), state, runner)[0] == CONVERGED:
            start = _uncentred(state) @ state.trial
        state = _state(start, scan.sums.mean[:slopes])
        status, sums = _streamed(reader, state, runner)
    return _described(state, sums, scan.sums.n) if status == CONVERGED else None


def _state(start: Array, means: Array) -> CensoredState:
    trial = np.array(start)
    centre = np.zeros(len(means))
    if len(start) > len(means) + 1:
        centre += means
        trial[0] += centre @ trial[1:-1]
    return CensoredState(trial, trial.copy(), np.zeros(len(trial)), centre, np.array([-math.inf, 1, 0, 0]))


def _uncentred(state: CensoredState) -> Array:
    """The matrix that carries an estimate from the state's terms to the data's own."""
    matrix = np.eye(len(state.trial))
    if len(state.trial) > len(state.centre) + 1:
        matrix[0, 1:-1] = -state.centre
    return matrix


def _solved(reader: Reader, state: CensoredState, runner: Runner) -> tuple[int, CensoredSums]:
    parts = reader.fold(_gathered, None, runner, 0, local=True).parts
    rows = parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))
    sums = _no_sums(state)
    return censored.solve(*rows, _GOAL, state, *_scratch(state), sums), sums


def _streamed(reader: Reader, state: CensoredState, runner: Runner) -> tuple[int, CensoredSums]:
    status = MOVING
    factor = _scratch(state)[1]
    while status == MOVING:
        work = _ROW_WORK + _TERM_WORK * len(state.trial)
        sums = reader.fold(partial(_summed, state), None, runner, work, _BLOCK).sums
        status = censored.advance(sums, _GOAL_BY_BLOCKS, state, factor)
    return status, sums


class _BlockSums(NamedTuple):
    sums: CensoredSums

    def merge(self, other: "_BlockSums") -> "_BlockSums":
        """Add those of `other`."""
        a, b = self.sums, other.sums
        reach = np.maximum(a.reach, b.reach)
        return _BlockSums(CensoredSums(a.totals + b.totals, a.score + b.score, a.information + b.information, reach))


def _summed(state: CensoredState, view: None, block: Block) -> _BlockSums:
    sums = _no_sums(state)
    if len(block.x):
        own = CensoredState(*map(np.array, state))  # on a worker, its arrays may be read-only
        censored.add_rows(*_arrays(block), own, *_scratch(state), sums)
    return _BlockSums(sums)


def _gathered(view: None, block: Block) -> Gathered:
    return Gathered([_arrays(block)] if len(block.x) else [])


def _arrays(block: Block) -> tuple[Array, Array, Array, Array]:
    """In the one form that the kernels are compiled for."""
    assert block.boxes is not None
    weights = np.ones(len(block.x)) if block.weights is None else block.weights
    arrays = block.x, block.boxes.low[:, 0], block.boxes.high[:, 0], weights
    x, low, high, weights = (np.require(each, np.float64, ["C", "W"]) for each in arrays)
    return x, low, high, weights


def _no_sums(state: CensoredState) -> CensoredSums:
    size = len(state.trial)
    return CensoredSums(np.zeros(2), np.zeros(size), np.zeros((size, size)), np.zeros(size))


def _scratch(state: CensoredState) -> tuple[Array, Array]:
    size = len(state.trial)
    return np.empty((STRIP, size)), np.empty((size, size))


def _described(state: CensoredState, sums: CensoredSums, n: float) -> OneOutcome | None:
    """The terms are whitened by the information, so that no digit is lost where very few rows hold it.

    The natural parameter of z²/√2 is −√2·g.
    """
    q = len(state.trial) - 1
    information = (sums.information + np.tril(sums.information, -1).T) / n
    turn = -np.eye(q + 1) / math.sqrt(2)
    if q:
        turn[:q, :q] = linalg.lapack.dtrtri(linalg.lapack.dpotrf(information[:q, :q], lower=1)[0], lower=1)[0]
    inverse = la.definite_inverse(turn @ information @ turn.T)
    if inverse is None:
        return None
    uncentred = _uncentred(state)
    estimate = uncentred @ state.trial
    loglik = float(state.numbers[censored.BASE_LOGLIK])
    return OneOutcome(estimate[:q], float(estimate[q]), turn[:q, :q] @ uncentred[:q, :q].T, inverse, loglik)
