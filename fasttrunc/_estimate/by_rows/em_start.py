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
from ..._kernels.hidden import fill_missing
from .completion import Completion
from .passes import Passes

_PASSES = 30, 3  # at most: if no cell is bounded, and otherwise, when a pass is dear or noisy
_DRAWS = 8  # for a row's bounded cells: a start may be rough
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
        cells = HiddenCells(1, seed=int(passes.rng.integers(1 << 62)), fewest=_DRAWS) if bounded else None
        result = passes.fold(partial(_expected, frame, _natural(estimate), cells), frame).total / passes.weight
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


def _expected(frame: RowFrame, model: Natural, cells: HiddenCells | None, view: object, block: Block) -> Summed:
    """Σ weight·E[y·(x, y)ᵀ]. With no `cells`, none is bounded."""
    total = np.zeros((frame.size, len(frame.coef) + frame.size))
    if not len(block.x):
        return Summed(total)
    if cells is None:
        return Summed(_expected_if_missing(frame, model, block))
    with np.errstate(all="ignore"):
        try:
            hidden = Completion(frame, model, cells, None, block)
        except RowError:
            return Summed(total + np.nan)
        rows = hidden.rows
        weighted = rows.y * rows.weights
        return Summed(np.hstack([weighted @ rows.x.T, weighted @ rows.y.T + hidden.spread[..., 0]]))


def _expected_if_missing(frame: RowFrame, model: Natural, block: Block) -> Array:
    """The sums are made in the data's own columns, and only then whitened."""
    assert block.boxes is not None
    p, k = frame.coef.shape
    n = len(block.x)
    design = np.column_stack([np.ones((n, p - frame.slopes)), block.x[:, : frame.slopes]])
    slopes = model.cov @ model.nu
    coef = frame.undone(slopes, model.cov)[0]
    residuals = np.subtract(block.x[:, frame.slopes : frame.slopes + k], design @ coef, order="C")
    absent = np.less(block.boxes.low, block.boxes.high, order="C")
    weights = np.ones(n) if block.weights is None else np.array(block.weights)
    squares = np.zeros((k, k))
    scratch = np.empty(k + 1, np.int64), np.empty((k + 1, k + 1))
    fill_missing(frame.white.T @ model.precision @ frame.white, absent, weights, residuals, squares, *scratch)

    x = frame.terms @ design.T * np.sqrt(weights)
    residuals *= np.sqrt(weights)[:, None]
    across = frame.white @ (x @ residuals).T
    with_terms = across + slopes @ (x @ x.T)
    own = frame.white @ (squares + residuals.T @ residuals) @ frame.white.T
    return np.hstack([with_terms, own + with_terms @ slopes.T + slopes @ across.T])
