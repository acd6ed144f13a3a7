"""Fill the hidden cells of the user's data from a fit."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._data import containers, dask
from .._data.columns import as_columns
from .._data.companions import Companions
from .._data.findings import refuse_outside
from .._data.formula import Formula
from .._data.reader import Gathered, Reader
from .._data.scan import Block, scan_block
from .._estimate.by_rows.fitted import Fitted
from .._frame.row_frame import RowFrame
from .._frame.view import View
from .._integrate import costs
from .._integrate.stacked.hidden_cells import HiddenCells, conditional_means, imputed
from .._integrate.stacked.row_integral import RowError

_MEAN_DRAWS = 4096  # for a row that no cubature serves: its mean then errs by under 2% of its cells' spread
_BLOCK = 2048  # rows


class Imputer(NamedTuple):
    """`companions` say which cells are hidden. With `drop`, a row with a NaN predictor is left as it is."""

    fitted: Fitted
    typical: Array | None
    companions: Companions
    drop: bool
    formula: Formula | None
    workers: int | None

    def completed(self, data: Any, seed: int | None, part: int = 0) -> Any:
        """A new container like `data`, with conditional means; or given a `seed`, with draws."""
        if dask.is_dask(data):
            return dask.map_parts(data, partial(self.completed, seed=seed))
        design, fitted = self.fitted.design, self.fitted
        expanded = self.formula.expanded(data) if self.formula else data
        reader = Reader(expanded, self.companions, design)
        frame = fitted.frame(self.typical, incomplete=True)
        with Runner(self.workers) as runner:
            cells = fitted.hidden_cells(frame, _MEAN_DRAWS, 0) if seed is None else HiddenCells(seed=seed)
            func = partial(_of_block, self, frame, cells, seed is not None, part)
            parts = reader.fold(func, fitted.view, runner, costs.hidden_cells(frame.size, 2), _BLOCK).parts
        values, hidden = map(np.concatenate, zip(*parts, strict=True))
        places = design.places(as_columns(expanded))
        return containers.with_cells(data, expanded, [places[j] for j in design.outcomes], values, hidden)


def _of_block(
    imputer: Imputer, frame: RowFrame, cells: HiddenCells, drawn: bool, part: int, view: View, block: Block
) -> Gathered:
    """The outcomes, and which of them were hidden."""
    assert block.boxes is not None
    outcomes = imputer.fitted.outcomes
    values = block.x[:, outcomes].copy()
    first = block.place[1] * _BLOCK
    sound = np.asarray(np.isfinite(block.x).all(1))
    if not (sound.all() or imputer.drop):
        raise ValueError(
            f"row {first + sound.argmin()} has a NaN predictor or an infinite value, so it cannot be completed"
        )
    hidden = (block.boxes.low < block.boxes.high) & sound[:, None]
    if len(rows := np.flatnonzero(hidden.any(1))):
        own = block.taken(rows)._replace(place=(part, block.place[1]))
        scan = scan_block(view, own._replace(numbers=first + rows), len(imputer.fitted.design.context))
        if scan.bad_errors:
            raise ValueError(f"the errors of row {scan.bad_errors[0]} must be {scan.bad_errors[1]}")
        refuse_outside(scan, view, None)
        try:
            table = imputed(view, frame, own, cells.seed) if drawn else conditional_means(view, frame, own, cells)
        except RowError as error:
            raise ValueError(f"row {first + rows[error.row or 0]} cannot be completed: {error.reason}") from None
        values[rows] = table[:, outcomes]
    return Gathered([(values, hidden)])
