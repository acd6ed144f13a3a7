"""Hidden cells can leave the likelihood with no maximum: it is flat along a ridge, or rises as a variance vanishes."""

from functools import partial

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._data.design import Design
from ..._data.reader import Summed
from ..._data.scan import Block
from .passes import Passes
from .recession import moved_terms, quoted
from .row_quadratic import RowQuadratic

# Precisions, with each outcome in its standard deviations at the start.
_SINGULAR = 1e11  # beyond which columns count as collinear
_SUSPECT = 1e7  # from which the rows are asked whether a plane can pass through them all
_NARROW = 100.0  # from which they are asked that, if the fit has ended while it still climbed
_INVOLVED = 0.2  # the share of the largest change with which a column is named


def degenerate(quadratic: RowQuadratic, passes: Passes, sd: Array) -> str | None:
    """Say which of the two has happened, if either has, and to which columns."""
    design = passes.design
    precision, direction = _narrowest(quadratic, sd)
    if precision > _SINGULAR:
        return _perfect(direction, design)
    if precision > _SUSPECT and (reason := perfect_fit(quadratic, passes, sd)):
        return reason
    if not quadratic.flat:
        return None
    return (
        f"no single finite estimate exists for {least_known(quadratic, design)}: the cells that would decide it are "
        "censored or missing, so the likelihood is flat there, or rises without end"
    )


def perfect_fit(quadratic: RowQuadratic, passes: Passes, sd: Array) -> str | None:
    """For a fit that was still climbing: whether it was closing in on a plane through all the rows that could object.

    With q terms, a plane in m columns passes through any m + q − 1 rows. Their density then has no bound.
    """
    precision, direction = _narrowest(quadratic, sd)
    if precision < _NARROW:
        return None
    order = np.argsort(-np.abs(direction))
    rows = passes.reader.fold(partial(_exact_rows, order), None, passes.runner, len(order)).total
    fitted = np.arange(len(order)) + len(passes.design.terms)
    return _perfect(direction, passes.design) if ((rows > 0) & (rows <= fitted)).any() else None


def _exact_rows(order: Array, view: None, block: Block) -> Summed:
    """How many rows are exact in the first of these columns, in the first two, and so on."""
    if block.boxes is None:
        return Summed(np.zeros(len(order)))
    return Summed(np.cumprod((block.boxes.low == block.boxes.high)[:, order], axis=1).sum(0))


def _narrowest(quadratic: RowQuadratic, sd: Array) -> tuple[float, Array]:
    """The largest precision and its direction, with the outcomes in units of `sd`."""
    frame, model = quadratic.parameters
    white = frame.white * sd
    values, vectors = la.eigh(white.T @ model.precision @ white)
    return float(values[-1]), vectors[:, -1]


def _perfect(direction: Array, design: Design) -> str:
    return (
        f"no estimate exists for {_columns(direction, design)}: so few cells are exact "
        "that they can be fitted perfectly, and the likelihood keeps rising as the covariance becomes singular"
    )


def least_known(quadratic: RowQuadratic, design: Design) -> str:
    """Name the columns, and any terms, that the `flattest` step moves."""
    frame, model = quadratic.parameters
    assert quadratic.flattest is not None
    linear, body = np.split(quadratic.flattest, [len(frame.coef)], axis=1)
    gain = frame.colour @ model.cov
    sd = np.sqrt(np.einsum("ij,ij->i", gain, frame.colour))
    gain /= sd[:, None]
    slopes = gain @ (linear + body @ model.cov @ model.nu)
    sizes = np.linalg.norm(np.hstack([slopes, gain @ body @ gain.T]), axis=1)
    own = slopes[sizes.argmax()]
    if design.slopes and np.linalg.norm(own) > _INVOLVED * sizes.max():
        return f"{_columns(sizes, design)}, in {moved_terms(frame.terms.T @ own, design, frame)}"
    return _columns(sizes, design)


def _columns(changes: Array, design: Design) -> str:
    involved = np.flatnonzero(np.abs(changes) > _INVOLVED * np.abs(changes).max())
    return quoted([design.label(design.outcomes[j]) for j in involved])
