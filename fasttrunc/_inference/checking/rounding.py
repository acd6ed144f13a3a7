"""Values that were rounded, on any scale: they are known by their ties, and the check allows for them."""

from dataclasses import replace

import numpy as np

from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.cells import Boxes, Census
from ..._data.reader import Reader
from ..._data.scan import Block
from ..._estimate.by_rows.climb import climbed
from ..._estimate.by_rows.fitted import Fitted
from ..._estimate.by_rows.passes import Passes
from ..._estimate.by_rows.row_quadratic import RowModel
from ..._estimate.count import Count
from ..._estimate.family import Family
from ..._estimate.outcome import StoppingRule
from ..._frame.row_frame import true_cov
from .replicates import Comparison

_TIED = 0.25  # a column is taken to be rounded if this share of the rows repeat another row's value
_LOOKED_AT = 2048  # rows that are compared
_WIDER = 1.6  # a space this much wider than its neighbours holds a step of the rounding that has no row
_UNEVEN = 1.3  # how much wider the last step may be than its neighbour, as on a log scale
_MOVED = 1e-6  # of a step: a limit that is nearer than this to the middle of its step is already there
_TOL = 0.25  # of a fit with other limits
_CALLS = 1e8  # that such a fit may make


def round_alike(both: Comparison, outcomes: slice) -> bool:
    """Round the replicates, and any cells that were drawn, as the rows seem to have been; say whether they were.

    On any scale, a value within half a step of a recorded one takes it. The others lie where there are no rows.
    """
    rounded = False
    for j in range(outcomes.start, outcomes.stop):
        exact = both.rows[:, j]
        if both.boxes:
            exact = exact[(both.boxes.low == both.boxes.high)[:, j - outcomes.start]]
        if not _is_rounded(exact):
            continue
        rounded = True
        if len(values := np.unique(exact)) > 2:
            halves = _steps(values) / 2
            for column in (both.replicates[..., j], both.rows[:, j]) if both.boxes else (both.replicates[..., j],):
                nearest = np.searchsorted((values[1:] + values[:-1]) / 2, column)
                reach = halves[np.clip(nearest - (column < values[nearest]), 0, len(halves) - 1)]
                column[:] = np.where(np.abs(column - values[nearest]) <= _UNEVEN * reach, values[nearest], column)
    return rounded


def before_rounding(boxes: Boxes) -> Boxes | None:
    """A value that was rounded and then censored lay beyond the middle of the step in which its limit falls.

    None if that moves no limit.
    """
    low, high = boxes.low.copy(), boxes.high.copy()
    for lows, highs in zip(low.T, high.T, strict=True):
        exact = lows[lows == highs]
        if _is_rounded(exact) and len(values := np.unique(exact)) > 2:
            for sign, ends, others in ((1, highs, lows), (-1, lows, highs)):
                censored = np.isinf(others) & np.isfinite(ends)
                ends[censored] = sign * _threshold(np.sort(sign * values), sign * ends[censored])
    return None if (low == boxes.low).all() and (high == boxes.high).all() else boxes._replace(low=low, high=high)


def refitted(
    fitted: Fitted, sample: Reader, census: Census, typical: Array | None, family: Family | None, count: Count | None,
    runner: Runner, seed: int,
) -> Fitted:  # fmt: skip
    """The maximum for a sample whose limits have been moved. Half a step can bias a fit by many standard errors."""
    rows = sample.whole()
    n = len(rows.x)
    rng = np.random.default_rng([seed, 2])
    passes = Passes(
        sample, fitted.view, fitted.design, runner, rng, _CALLS, Block.of(rows.x), n, n, False, census, count
    )
    frame = fitted.frame(typical, incomplete=True)
    outcome = climbed(
        frame, passes, family, StoppingRule(n, _TOL, lambda error: None), RowModel.standard(frame), exact=True
    )
    if outcome.status != "converged":
        return fitted
    coef, cov = outcome.parameters.estimate
    return replace(fitted, coef=coef, cov=cov if typical is None else true_cov(cov, typical)[0])


def _threshold(values: Array, limits: Array) -> Array:
    """Half a step under the first recorded value above each limit, if that value is no more than a step away."""
    first = np.minimum(np.searchsorted(values, limits, "right"), len(values) - 1)
    step = _steps(values)[np.minimum(first, len(values) - 2)]
    gap = (values[first] - limits) / step
    return np.where((gap > 0) & (gap < _UNEVEN) & (np.abs(gap - 0.5) > _MOVED), values[first] - step / 2, limits)


def _is_rounded(values: Array) -> bool:
    some = np.sort(values[:: max(-(-len(values) // _LOOKED_AT), 1)])
    return len(some) > 1 and bool(np.mean(some[1:] == some[:-1]) > _TIED)


def _steps(values: Array) -> Array:
    """Of the rounding, between each two of the distinct values, which are in order."""
    spaces = np.diff(values)
    beside = np.minimum(np.append(spaces[1:], np.inf), np.append(np.inf, spaces[:-1]))
    return np.where(spaces > _WIDER * beside, beside, spaces)
