"""Rows like the recorded ones, as the fitted model would give them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.cells import Boxes
from ..._data.reader import Gathered, Reader
from ..._data.scan import Block
from ..._estimate.by_rows.fitted import Fitted
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural, RowNormals, times
from ..._frame.view import View
from ..._integrate import costs
from ..._integrate.stacked.hidden_cells import imputed
from ..._integrate.stacked.row_draws import draw
from ..._integrate.stacked.row_integral import RowError

# Replicates in all: one for each row, which costs the test half its information; but at least the first figure, which
# gives a feature's variance to a few percent. Beyond the second, in rows or in values, they grow with only a share of
# the rows, so that they cost about what a pass over those does; and they end at the third.
_FEWEST = 4000
_FAIR = 1 << 14, 1 << 17
_MOST = 1 << 18, 1 << 22
_SHARE = 1 / 10
_CALLS_EACH = 1e5  # for one replicate, at most
_BLOCK = 4096


class Comparison(NamedTuple):
    """Rows of a design's table, and replicates of shape (draws, rows, columns): of each row, or of one for all."""

    rows: Array
    replicates: Array
    errors: Array | None  # of each row, where they differ
    boxes: Boxes | None = None  # of the rows as they were recorded, if some cells have been drawn


def wanted(rows: float, k: int) -> int:
    """How many replicates suit so many rows of k outcomes."""
    fair, most = (min(count, values / k) for count, values in (_FAIR, _MOST))
    return int(max(_FEWEST, min(max(min(rows, fair), _SHARE * rows), most)))


def completed(sample: Reader, fitted: Fitted, typical: Array | None, seed: int) -> Reader:
    """Draw the hidden cells from the fit. If the model is right, the rows are then as if none had been hidden."""
    rows = sample.whole()
    try:
        table = imputed(fitted.view, fitted.frame(typical, incomplete=True), rows, seed)
    except RowError as error:
        raise RuntimeError(f"cannot complete a row from the fit: {error.reason}") from None
    return sample.holding(table, rows.errors)


def of_each(sample: Reader, count: int, fitted: Fitted, typical: Array | None, runner: Runner, seed: int) -> Comparison:
    """Where each row has its own. Two replicates are the fewest that show its spread."""
    rows = sample.whole()
    frame = fitted.frame(typical)
    each = max(math.ceil(count / len(rows.x)), 2)
    work = costs.row(frame.size, len(frame.coef), 4 * each, noisy=typical is not None)
    drawn = sample.fold(partial(_drawn, fitted, frame, each, seed), fitted.view, runner, work, _BLOCK)
    return Comparison(rows.x, np.concatenate(drawn.parts, axis=1), None if typical is None else rows.errors)


def _drawn(fitted: Fitted, frame: RowFrame, each: int, seed: int, view: View, block: Block) -> Gathered:
    rows = frame.rows(block)
    rng = np.random.default_rng([seed, *block.place])
    n = len(block.x)
    normals = RowNormals.of(Natural.standard(frame.size, len(frame.coef)), frame, rows)
    try:
        z = draw(view.oracle, frame, rows, normals, each, rng, _CALLS_EACH * each * n).z
    except RowError as error:
        raise RuntimeError(f"cannot draw rows like these from the fit: {error.reason}") from None
    free = frame.colour[:, frame.size :]  # the region and the errors have no part in these
    table = np.repeat(block.x[None], each, 0)
    table[..., fitted.outcomes] = fitted.linear(block.x) + rng.standard_normal((each, n, free.shape[1])) @ free.T
    table[..., fitted.outcomes] += times(normals.root, z.transpose(2, 0, 1)).transpose(1, 2, 0)
    return Gathered([table])
