"""A start for incomplete rows: the EM algorithm (Dempster, Laird and Rubin, 1977), with the region ignored.

One of its passes needs no information, so with many outcomes it costs a small part of one of Newton's.
"""

from functools import partial

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._data.reader import Summed
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural
from ..._integrate.stacked.hidden_cells import HiddenCells
from ..._integrate.stacked.row_integral import RowError
from .completion import Completion
from .passes import Passes

_PASSES = 30, 3  # at most: if no cell is bounded, and otherwise, when a pass is dear or noisy
_SETTLED = 1e-10  # the mean square of a change, after which one Newton step ends the fit
_MEMORY = 8  # earlier passes that Anderson's (1965) extrapolation uses
_NARROWEST = 1e-6  # a variance in the frame at which the start is left to the solver, which judges whether it is zero


def em_start(passes: Passes, frame: RowFrame) -> Natural:
    """From the frame's own normal. Estimates are held as [slopes, cov]."""
    assert passes.census is not None
    p, k = frame.coef.shape
    bounded = passes.census.most_bounded > 0
    estimate = np.eye(k, p + k, p)
    results: list[Array] = []
    changes: list[Array] = []
    for _ in range(_PASSES[bounded]):
        func = partial(_expected, frame, _natural(estimate), HiddenCells(1, seed=int(passes.rng.integers(1 << 62))))
        result = passes.fold(func, frame).total / passes.weight
        result[:, p:] -= result[:, :p] @ result[:, :p].T
        if not (np.isfinite(result).all() and la.definite(result[:, p:], -_NARROWEST)):
            break
        results = [*results[-_MEMORY:], result.ravel()]
        changes = [*changes[-_MEMORY:], (result - estimate).ravel()]
        estimate = result
        if len(results) > 1 and not bounded:
            shares = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=None)[0]
            extrapolated = result - (shares @ np.diff(results, axis=0)).reshape(result.shape)
            estimate = extrapolated if la.definite(extrapolated[:, p:] - result[:, p:] / 2, 0.0) else result
        if np.mean(changes[-1] ** 2) < _SETTLED:
            break
    return _natural(estimate)


def _natural(estimate: Array) -> Natural:
    k = len(estimate)
    precision = la.symmetric(np.linalg.inv(estimate[:, -k:]))
    return Natural(precision @ estimate[:, :-k], precision)


def _expected(frame: RowFrame, model: Natural, cells: HiddenCells, view: object, block: Block) -> Summed:
    """Σ weight·E[y·(x, y)ᵀ]."""
    total = np.zeros((frame.size, len(frame.coef) + frame.size))
    if not len(block.x):
        return Summed(total)
    with np.errstate(all="ignore"):
        try:
            hidden = Completion(frame, model, cells, None, block)
        except RowError:
            return Summed(total + np.nan)
        rows = frame.rows(hidden.block)
        total += (rows.y * rows.weights) @ np.vstack([rows.x, rows.y]).T
        total[:, len(rows.x) :] += hidden.spread[..., 0]
    return Summed(total)
