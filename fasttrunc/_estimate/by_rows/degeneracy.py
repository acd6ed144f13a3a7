"""Hidden cells can leave the likelihood with no maximum: it is flat along a ridge, or rises as a variance vanishes."""

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._data.design import Design
from .recession import moved_terms, quoted
from .row_quadratic import RowQuadratic

_SINGULAR = 1e7  # a precision, where the stand-ins have 1, beyond which rounding would soon spoil the information
_INVOLVED = 0.2  # the share of the largest change with which a column is named


def degenerate(quadratic: RowQuadratic, design: Design) -> str | None:
    """Say which of the two has happened, if either has, and to which columns."""
    frame, model = quadratic.parameters
    scale = np.linalg.norm(frame.colour, axis=1)
    values, vectors = la.eigh(model.precision)
    if values[-1] > _SINGULAR:
        return (
            f"no estimate exists for {_columns(vectors[:, -1] @ frame.white * scale, design)}: so few cells are exact "
            "that they can be fitted perfectly, and the likelihood keeps rising as the covariance becomes singular"
        )
    if quadratic.flat is None:
        return None
    p = len(frame.coef)
    gain = frame.colour @ model.cov / scale[:, None]
    slopes = gain @ (quadratic.flat[:, :p] + quadratic.flat[:, p:] @ model.cov @ model.nu)
    sizes = np.linalg.norm(np.hstack([slopes, gain @ quadratic.flat[:, p:] @ gain.T]), axis=1)
    terms = ""
    if design.slopes and np.linalg.norm(own := slopes[sizes.argmax()]) > _INVOLVED * sizes.max():
        terms = f", in {moved_terms(frame.terms.T @ own, design, frame)}"
    return (
        f"no single finite estimate exists for {_columns(sizes, design)}{terms}: the cells that would decide it are "
        "censored or missing, so the likelihood is flat there, or rises without end"
    )


def _columns(changes: Array, design: Design) -> str:
    involved = np.flatnonzero(np.abs(changes) > _INVOLVED * np.abs(changes).max())
    return quoted([design.label(design.outcomes[j]) for j in involved])
