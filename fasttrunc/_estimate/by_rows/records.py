"""What goes into a fit row by row, and what comes out."""

from typing import NamedTuple

from ..._base.types import Array
from ..._data.design import Design
from ..._data.reader import Reader
from ..._data.scan import Scan
from ..._frame.view import View
from ..count import Count, RowsAlone
from ..outcome import Verdict
from ..record import Record


class RowEstimate(NamedTuple):
    """A fit row by row. `lost` counts the directions in which the errors explain all the spread."""

    coef: Array
    cov: Array
    verdict: Verdict
    calls: int
    lost: int
    typical: Array | None
    record: Record
    alone: RowsAlone | None = None


class RowProblem(NamedTuple):
    """Checked rows, and what is to be fitted to them."""

    reader: Reader
    view: View
    design: Design
    scan: Scan
    known_mean: Array | None = None
    known_cov: Array | None = None
    binomial: Count | None = None
