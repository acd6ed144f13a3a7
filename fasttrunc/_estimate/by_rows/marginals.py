"""A normal for incomplete rows that owes nothing to their stand-ins. It sets the frame and the start of a fit.

Each outcome is fitted alone, with the region ignored. That problem is concave, so any start gives the same maximum.
"""

import numpy as np

from ..._base.types import Array
from ..._data.scan import Block
from ..._integrate.line import profiles
from .one_outcome import Direction, only, solved

_VANISHED = 1e-6  # of the start's sd: an outcome that has no maximum, and has shrunk to this, keeps its start


def marginal_start(rows: Block, means: Array, coef: Array, cov: Array) -> tuple[Array, Array]:
    """Improve on these coefficients and this covariance. `means` are the predictors'.

    The correlations are those of one step of the EM algorithm, from outcomes that are independent.
    """
    assert rows.boxes is not None
    n, k = rows.boxes.low.shape
    coef = coef.copy()
    sd = np.sqrt(cov.diagonal())
    hidden = rows.boxes.low < rows.boxes.high
    for j in np.flatnonzero(hidden.any(0)):
        own = Direction(len(means), np.eye(k)[j]).rows(None, rows)
        found = solved(own, only(own), np.append(coef[:, j], sd[j])[None], means[None])
        estimate = found.estimate[0]
        if found.converged[0] or _VANISHED < estimate[-1] / sd[j] < 1 / _VANISHED:
            coef[:, j], sd[j] = estimate[:-1], estimate[-1]

    design = np.column_stack([np.ones((n, len(coef) - len(means))), rows.x[:, : len(means)]])
    fitted = design @ coef
    low, high = (rows.boxes.low - fitted) / sd, (rows.boxes.high - fitted) / sd
    ones = np.ones(np.count_nonzero(hidden))
    z, variances = low.copy(), np.zeros((n, k))
    z[hidden], variances[hidden] = profiles.interval_cumulants(low[hidden], high[hidden], 0 * ones, ones)[1:3]
    weights = np.ones(n) if rows.weights is None else rows.weights
    products = (z.T * weights) @ z + np.diag(weights @ variances)
    scale = sd / np.sqrt(products.diagonal())
    return coef, products * scale * scale[:, None]
