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
    if not quadratic.flat:
        return None
    return (
        f"no single finite estimate exists for {least_known(quadratic, design)}: the cells that would decide it are "
        "censored or missing, so the likelihood is flat there, or rises without end"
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
