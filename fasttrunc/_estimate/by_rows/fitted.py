"""What a fitted regression says of given rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.lazy import lazy
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data import dask
from ..._data.companions import Companions
from ..._data.design import Design
from ..._data.reader import Gathered, Reader
from ..._data.scan import Block, Scan, Sums
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural, RowNormals
from ..._frame.view import View
from ..._integrate import costs
from ..._integrate.stacked.box_nodes import EXACT_UP_TO
from ..._integrate.stacked.hidden_cells import HiddenCells, common_line
from ..._integrate.stacked.quadrature import Quadrature
from ..._integrate.stacked.row_boxes import BoxCubature
from ..._integrate.stacked.row_draws import Draws
from ..._integrate.stacked.row_integral import RowError, RowIntegrator
from ..._regions.region import Region
from .likelihood import RowLikelihood

_DRAWS = 1 << 23  # for the truncated means of all rows together
_EACH = (1024, 65536)  # the least and the most draws for one row
_SCORE_DRAWS = 1 << 19  # for the rows' scores, in all
_SCORE_DRAWS_EACH = 64  # and for each row at least, which adds under 1% to a robust error
_CALLS_EACH = 1e5  # for one draw, at most
_ROWS = 8192  # in a block
_SLOW_ROWS = 64  # in a block whose rows need draws


@dataclass(frozen=True)
class Fitted:
    """A regression's estimate, with its design and region. `sums` and `examples` are of the design's table."""

    design: Design
    region: Region
    sums: Sums
    coef: Array
    cov: Array
    examples: Array

    @lazy
    def view(self) -> View:
        """The region, compiled."""
        design = self.design
        return View(self.region._program(*design.visible_columns, design.outcomes), design)

    @property
    def outcomes(self) -> slice:
        """Their columns in the table."""
        return slice(len(self.design.slopes), len(self.design.slopes) + len(self.cov))

    def frame(self, typical: Array | None = None, *, incomplete: bool = False) -> RowFrame:
        """The frame in which a row with these errors, or none, is N(0, I) before truncation."""
        cov = self.cov if typical is None else self.cov + np.diag(typical)
        return RowFrame(self.view, self.sums, len(self.design.slopes), self.coef, cov, typical, incomplete=incomplete)

    def integrator(
        self, frame: RowFrame, rows: int, each: float, seed: int, *, own_errors: bool = False
    ) -> RowIntegrator:
        """For so many rows: exact if that is possible, and otherwise with `each` draws for a row."""
        line = Quadrature.applied(self.view, frame, frame.rows(Block.of(self.examples)), 1, np.inf)[0]
        exact = line or BoxCubature.applied(self.view, frame, rows, own_errors=own_errors)
        return exact or Draws(each, 0.0, each * _CALLS_EACH, seed)

    def hidden_cells(self, frame: RowFrame, each: float, seed: int) -> HiddenCells:
        """Likewise for the integrals over censored and missing cells."""
        return HiddenCells(EXACT_UP_TO, each, each * _CALLS_EACH, seed, common_line(self.view, frame)[0])

    def likelihood(
        self, reader: Reader, scan: Scan, typical: Array | None, seed: int, *, counted: bool
    ) -> RowLikelihood:
        """At the estimate and in its frame, for the scores of these rows."""
        frame = self.frame(typical, incomplete=scan.incomplete or counted)
        each = max(_SCORE_DRAWS / scan.rows, _SCORE_DRAWS_EACH)
        own_errors = typical is not None and reader.shared_errors is None
        integrator = replace(self, examples=np.array(scan.examples)).integrator(
            frame, scan.rows, each, seed, own_errors=own_errors
        )
        cells = self.hidden_cells(frame, each, seed) if scan.incomplete else None
        return RowLikelihood(frame, Natural.standard(frame.size, len(frame.coef)), integrator, cells)

    def linear(self, table: Array, coef: Array | None = None) -> Array:
        """The means before truncation, by these coefficients or the fitted ones."""
        coef = self.coef if coef is None else coef
        first = int(self.design.intercept)
        return table[..., : len(coef) - first] @ coef[first:] + coef[:first].sum(0)

    def rows(self, data: Any) -> Array:
        """The whole table, in memory."""
        return self.design.table(data.compute() if dask.is_dask(data) else data).read(slice(None))

    def means(self, data: object, truncated: bool, runner: Runner, seed: int, *, drop: bool = False) -> Array:
        """Of the outcomes, for each row. With `drop`, a row that holds a NaN gets NaN."""
        design = self.design._replace(absent=self.design.outcomes + (() if truncated else self.design.context))
        reader = Reader(data, Companions(missing="drop" if drop else "raise"), design)
        scan = reader.scan(None, runner)
        frame = self.frame() if truncated and self.cov.any() else None
        each = float(np.clip(_DRAWS / max(scan.rows, 1), *_EACH))
        integrator = self.integrator(frame, scan.rows, each, seed) if frame else None
        slow = integrator is not None and not integrator.exact
        work = costs.row(1, len(self.coef), _EACH[0] if slow else 0)
        func = partial(_means, replace(self, design=design), frame, integrator)
        parts = reader.fold(func, self.view if frame else None, runner, work, _SLOW_ROWS if slow else _ROWS).parts
        means, lost = map(np.concatenate, zip(*parts, strict=True))
        if lost.any():
            raise ValueError(
                f"row {lost.argmax()} has no mean after truncation: no part of the region was found for it"
            )
        return means


def _means(
    fitted: Fitted, frame: RowFrame | None, integrator: RowIntegrator | None, view: View, block: Block
) -> Gathered:
    """With a mask of the rows whose region was not found."""
    means, lost = np.full((block.rows, len(fitted.cov)), np.nan), np.zeros(block.rows, bool)
    means[block.numbers] = _truncated_means(fitted, frame, integrator, view, block)
    lost[block.numbers] = np.isnan(means[block.numbers, 0])
    return Gathered([(means, lost)])


def _truncated_means(
    fitted: Fitted, frame: RowFrame | None, integrator: RowIntegrator | None, view: View, block: Block
) -> Array:
    """A row whose region is not found gets NaN. The search starts from the outcomes of a row that was recorded."""
    means = fitted.linear(block.x)
    if frame is None or integrator is None or not len(means):
        return means
    outcomes = fitted.outcomes
    block.x[:, outcomes] = means if integrator.exact else fitted.examples[0, outcomes]
    rows = frame.rows(block)
    shift = np.zeros((frame.size, len(means)))
    normals = RowNormals.of(Natural.standard(frame.size, len(frame.coef)), frame, rows)
    with np.errstate(all="ignore"):
        try:
            for part in integrator.integrate(view, frame, rows, normals, block.place):
                np.add.at(shift.T, part.which, (part.rows.weights * part.mean).T)
        except RowError as error:
            shift[:, error.row or 0] = np.nan
    return means + shift.T @ frame.colour[:, : frame.size].T
