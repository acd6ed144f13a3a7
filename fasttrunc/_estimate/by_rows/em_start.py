"""A start for incomplete rows: the EM algorithm (Dempster, Laird and Rubin, 1977), with the region ignored.

Its E step is exact for missing cells, and by Gibbs sampling if any cell is bounded. One of its passes needs no
information, so with many outcomes it costs a small part of one of Newton's.
"""

from functools import partial

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._data.reader import Summed
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural
from ..._kernels.boxes import quantiles
from ..._kernels.hidden import fill_missing
from .passes import Passes

_PASSES = 30  # at most, if no cell is bounded
_BOUNDED_PASSES = 10  # at most, otherwise. So many cost about as much as one of Newton's passes
_BURN_IN = 3  # sweeps of Gibbs sampling that are discarded, since each pass starts from the stand-ins
_SWEEPS = 4  # sweeps that are averaged. Newton's steps remove the bias that is left
_SETTLED = 1e-10  # the mean square of a change, after which one Newton step ends the fit
_NOISY = 1.0  # the same with draws, in squared standard errors: what is left is then about as small as their noise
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
    for _ in range(_BOUNDED_PASSES if bounded else _PASSES):
        seed = int(passes.rng.integers(1 << 62)) if bounded else None
        result = passes.fold(partial(_expected, frame, _natural(estimate), seed), frame).total / passes.weight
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
        if np.mean(changes[-1] ** 2) < (_NOISY / passes.weight if bounded else _SETTLED):
            break
    return _natural(estimate)


def _natural(estimate: Array) -> Natural:
    k = len(estimate)
    precision = la.symmetric(np.linalg.inv(estimate[:, -k:]))
    return Natural(precision @ estimate[:, :-k], precision)


def _expected(frame: RowFrame, model: Natural, seed: int | None, view: object, block: Block) -> Summed:
    """Σ weight·E[y·(x, y)ᵀ]. With no `seed`, no cell is bounded. The sums are whitened only at the end."""
    assert block.boxes is not None
    p, k = frame.coef.shape
    n = len(block.x)
    design = np.column_stack([np.ones((n, p - frame.slopes)), block.x[:, : frame.slopes]])
    slopes = model.cov @ model.nu
    means = design @ frame.undone(slopes, model.cov)[0]
    residuals = np.subtract(block.x[:, frame.slopes : frame.slopes + k], means, order="C")
    hidden = np.less(block.boxes.low, block.boxes.high, order="C")
    weights = np.ones(n) if block.weights is None else np.array(block.weights)
    precision = frame.white.T @ model.precision @ frame.white
    if seed is None:
        squares = np.zeros((k, k))
        fill_missing(precision, hidden, weights, residuals, squares, np.empty(k + 1, np.int64), np.empty((k + 1,) * 2))
        squares += (weighted := residuals * np.sqrt(weights)[:, None]).T @ weighted
    else:
        rng = np.random.default_rng([seed, *block.place])
        limits = block.boxes.low - means, block.boxes.high - means
        residuals, squares = gibbs_moments(precision, hidden, *limits, weights, residuals, rng)

    x = frame.terms @ design.T
    weighted_x = x * weights
    across = frame.white @ (weighted_x @ residuals).T
    with_terms = across + slopes @ (weighted_x @ x.T)
    own = frame.white @ squares @ frame.white.T
    return Summed(np.hstack([with_terms, own + with_terms @ slopes.T + slopes @ across.T]))


def gibbs_moments(
    precision: Array, hidden: Array, low: Array, high: Array, weights: Array, start: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For rows r ~ N(0, precision⁻¹) whose `hidden` cells lie between limits: each one's mean, and Σ weight·E[rrᵀ]."""
    columns = np.array(start.T, order="C")
    cells = [(j, rows, low[rows, j], high[rows, j]) for j, rows in enumerate(map(np.flatnonzero, hidden.T))]
    roots = np.sqrt(weights)
    total = np.zeros_like(columns)
    squares = np.zeros_like(precision)
    for sweep in range(-_BURN_IN, _SWEEPS):
        for j, rows, lower, upper in cells:
            centre = columns[j, rows] - (precision[j] @ columns)[rows] / precision[j, j]
            drawn = rng.random(len(rows))
            quantiles(lower, upper, centre, precision[j, j] ** -0.5, drawn)
            columns[j, rows] = drawn
        if sweep >= 0:
            total += columns
            squares += (weighted := columns * roots) @ weighted.T
    return total.T / _SWEEPS, squares / _SWEEPS
