"""What a fitted regression says of given rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._data import dask
from ..._data.design import Design
from ..._data.reader import Reader
from ..._data.scan import Block, Scan, Sums
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural
from ..._frame.view import View
from ..._integrate.stacked.box_nodes import EXACT_UP_TO
from ..._integrate.stacked.hidden_cells import HiddenCells, common_line
from ..._integrate.stacked.quadrature import Quadrature
from ..._integrate.stacked.row_boxes import BoxCubature
from ..._integrate.stacked.row_draws import Draws
from ..._integrate.stacked.row_integral import RowIntegrator
from ..._regions.region import Region
from .likelihood import RowLikelihood

_SCORE_DRAWS = 1 << 19  # for the rows' scores, in all
_SCORE_DRAWS_EACH = 64  # and for each row at least, which adds under 1% to a robust error
CALLS_EACH = 1e5  # for one draw, at most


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

    def exact_integrator(self, frame: RowFrame, rows: int, *, own_errors: bool = False) -> RowIntegrator | None:
        """For so many rows, if there is one."""
        line = Quadrature.applied(self.view, frame, frame.rows(Block.of(self.examples)), 1, np.inf)[0]
        return line or BoxCubature.applied(self.view, frame, rows, own_errors=own_errors)

    def hidden_cells(self, frame: RowFrame, each: float, seed: int) -> HiddenCells:
        """The integrator over censored and missing cells: exact if it can be, or else with `each` draws for a row."""
        return HiddenCells(EXACT_UP_TO, each, each * CALLS_EACH, seed, common_line(self.view, frame)[0])

    def likelihood(
        self, reader: Reader, scan: Scan, typical: Array | None, seed: int, *, counted: bool
    ) -> RowLikelihood:
        """At the estimate and in its frame, for the scores of these rows."""
        frame = self.frame(typical, incomplete=scan.incomplete or counted)
        each = max(_SCORE_DRAWS / scan.rows, _SCORE_DRAWS_EACH)
        own_errors = typical is not None and reader.shared_errors is None
        own = replace(self, examples=np.array(scan.examples))
        exact = own.exact_integrator(frame, scan.rows, own_errors=own_errors)
        integrator = exact or Draws(each, 0.0, each * CALLS_EACH, seed)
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
