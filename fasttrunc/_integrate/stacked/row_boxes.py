"""A region that is a box in two or three outcomes needs no draws, whatever limits each row has.

What a truncated normal expects is what a row expects whose every cell is hidden in that box. So the integral is the
one that serves censoring.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base import linalg as la
from ..._data.cells import Boxes
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame, Rows
from ..._frame.row_normals import RowNormals
from ..._frame.view import View
from ..._regions.line_search import Lines
from ..line import limits
from .completion import Completion
from .hidden_cells import HiddenCells, deciding, separable
from .row_integral import Masses, RowError, RowIntegral, RowIntegrator

# The most rows with normals of their own, by the outcomes that are cut. With more, a pass would take over a second.
_MOST_ROWS = {2: 100_000, 3: 3000}
_NODES = 15  # along each side of a box, in effect


@dataclass(frozen=True)
class BoxCubature(RowIntegrator):
    """`alike` says that all rows have one normal and one box, so that one integral serves them."""

    alike: bool

    @classmethod
    def applied(cls, view: View, frame: RowFrame, rows: int, *, own_errors: bool) -> "BoxCubature | None":
        """None unless the region is such a box, and the rows are few enough."""
        cut = int(deciding(view, len(frame.colour)).sum())
        if not (cut == frame.rank and cut in _MOST_ROWS and view.oracle.program.convex and separable(view)):
            return None
        alike = not (frame.slopes or view.by_row or own_errors)
        return cls(alike) if alike or rows <= _MOST_ROWS[cut] else None

    def nodes(self, view: View, frame: RowFrame) -> int:
        return 0 if self.alike else _NODES**frame.rank

    def integrate(
        self, view: View, frame: RowFrame, rows: Rows, normals: RowNormals, place: tuple[int, int]
    ) -> Iterator[RowIntegral]:
        n = len(rows.weights)
        own = rows.taken(slice(1))._replace(weights=rows.weights.sum(keepdims=True)) if self.alike else rows
        own = own._replace(y=own.y.copy(), residuals=own.residuals.copy())
        fitted, block = _hidden_in_region(view, frame, own)
        found = Completion(fitted, normals.model, HiddenCells(within_region=False), view, block, own)
        completed = RowNormals.of(normals.model, frame, own)
        mean = np.broadcast_to(completed.statistic(completed.observed), normals.mean.shape)
        log_mass = np.broadcast_to(found.log_masses, n)
        masses = Masses(log_mass, np.zeros(n), -log_mass)
        yield RowIntegral(np.arange(n), rows, normals, mean, found.spread, found.covs, found.information, masses, 0)


def _hidden_in_region(view: View, frame: RowFrame, rows: Rows) -> tuple[RowFrame, Block]:
    """The frame of the fitted outcomes alone, and their residuals from its normal, with the region for their boxes."""
    k = len(frame.colour)
    columns = np.arange(k) if frame.size == k else np.flatnonzero(deciding(view, k))
    fitted = copy.copy(frame)
    fitted.slopes = 0
    fitted.colour = frame.colour[columns, : frame.size]
    fitted.white = frame.white if frame.size == k else la.left_inverse(fitted.colour)
    moves = (view.outcomes == columns[:, None]).astype(np.float64)
    low, high = np.transpose(
        [limits.limits(Lines(view.oracle, rows.origins.T, move[None])) for move in moves], (1, 2, 0)
    )
    if (empty := (low >= high).any(1)).any():
        raise RowError("the region has no volume there", int(empty.argmax()), 0)
    residuals = (fitted.colour @ rows.y).T
    return fitted, Block.of(residuals)._replace(weights=rows.weights, boxes=Boxes(low, high, residuals))
