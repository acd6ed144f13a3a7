"""What goes into a fit row by row, and what comes out."""

from typing import NamedTuple, TypedDict

from ..._base.types import Array
from ..._data.design import Design
from ..._data.reader import Reader
from ..._data.scan import Scan
from ..._frame.view import View
from ..count import Count, RowsAlone
from ..outcome import Verdict


class RowEvidence(TypedDict):
    """What the last pass said of the estimate, in a plain form that a result can store."""

    size: int  # the outcomes' directions that were fitted
    free: str | None  # the value of a `Family`
    gain: Array  # as in `modes_of`
    inverse: Array  # of one row's information
    log_mass: float
    loglik: float
    loglik_error: float


class RowEstimate(NamedTuple):
    """A fit row by row. `lost` counts the directions in which the errors explain all the spread."""

    coef: Array
    cov: Array
    verdict: Verdict
    calls: int
    lost: int
    typical: Array | None
    summed: RowEvidence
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
