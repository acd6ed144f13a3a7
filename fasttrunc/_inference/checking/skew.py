"""How far a skewness that no test could see would move the fit."""

import numpy as np

from ..._base.types import Array
from ..._estimate.family import Family
from .projections import Projections
from .smooth_tests import RIDGE, thinned

SKEWNESS = 0.1
_VALUES, _FEWEST = 1 << 18, 4000  # of the replicates that are used; so many give it to a tenth


def skew_shift(along: Projections, family: Family | None) -> Array:
    """For each outcome, at the average predictors: the largest over the cuts.

    A skewness γ multiplies the density by 1 + γ/6·(u³ − 3u), to first order. The cut's own mean then moves by the
    regression of that on the fit's statistics, under the truncated normal; and the others by their regression on
    it. Errors dilute γ by the cube of the true share of the standard deviation.
    """
    cuts = np.flatnonzero(along.directions.cut)
    cov = along.fitted.cov
    if not len(cuts) or family in (None, Family.COV):
        return np.zeros(len(cov))
    a = along.directions.rows[cuts, along.fitted.outcomes]
    draws, rows = thinned(along.terms.shape[1], max(_VALUES // (len(cuts) * (len(along.terms) + 2)), _FEWEST))
    u, s = (part[cuts, draws, rows].astype(np.float64) for part in along.drawn)
    x = along.terms[:, rows]
    true = ((a @ cov) * a).sum(1)[:, None]
    target = SKEWNESS / 6 * (np.sqrt(true) / along.sd[cuts])[:, None, rows] ** 3 * u * (u * u - 3)
    squares = [(s * s)[:, None]] * (family is Family.BOTH)
    columns = np.concatenate([s[:, None] * x[:, None], *squares, target[:, None]], axis=1)
    columns = (columns - columns.mean(2, keepdims=True)).reshape(*columns.shape[:2], -1)
    gram = columns @ columns.transpose(0, 2, 1)
    ridge = RIDGE**2 * gram[:, :1, :1] * np.eye(gram.shape[1] - 1)  # these rows may lack some level of a predictor
    slopes = np.linalg.solve(gram[:, :-1, :-1] + ridge, gram[:, :-1, -1:])[:, : len(x), 0]
    shifts = (slopes @ x.mean(1))[:, None] * along.typical_sd[cuts]
    return np.abs(shifts * (a @ cov) / np.where(true > 0, true, 1)).max(0)
