"""How far a skewness that no test could see would move the fit."""

import numpy as np

from ..._base.types import Array
from ..._data.cells import Boxes
from ..._estimate.family import Family
from ..._integrate.line import profiles
from .projections import Projections
from .smooth_tests import RIDGE, thinned

SKEWNESS = 0.1
_VALUES = 1 << 18  # values of the replicates that are used
_FEWEST = 4000  # draws, at least. So many give the shift to a tenth


def skew_shift(along: Projections, family: Family | None, boxes: Boxes | None) -> Array:
    """For each outcome, at the average predictors: the largest over the cuts and the censored columns.

    A skewness γ multiplies the density by 1 + γ/6·(u³ − 3u), to first order. The cut's own mean then moves by the
    regression of that on the fit's statistics, under the truncated normal; and the others by their regression on
    it. Errors dilute γ by the cube of the true share of the standard deviation. A censored column is fitted to
    the expected values of those statistics, given what was recorded, so these are the regression's instruments.
    """
    outcomes = along.directions.rows[:, along.fitted.outcomes]
    own = (np.count_nonzero(along.directions.rows, axis=1) == 1)[:, None] & (outcomes > 0)
    censored = own @ _censored_shares(boxes) if boxes else np.zeros((len(own), 2))
    cuts = np.flatnonzero(along.directions.cut | censored.any(1))
    cov = along.fitted.cov
    if not len(cuts) or family in (None, Family.COV):
        return np.zeros(len(cov))
    a = along.directions.rows[cuts, along.fitted.outcomes]
    draws, rows = thinned(along.terms.shape[1], max(_VALUES // (len(cuts) * (len(along.terms) + 2)), _FEWEST))
    u, s = (part[cuts, draws, rows].astype(np.float64) for part in along.drawn)
    x = along.terms[:, rows]
    true = ((a @ cov) * a).sum(1)[:, None]
    target = SKEWNESS / 6 * (np.sqrt(true) / along.sd[cuts])[:, None, rows] ** 3 * u * (u * u - 3)

    def centred(first: Array, second: Array) -> Array:
        squares = [second[:, None]] if family is Family.BOTH else []
        columns = np.concatenate([first[:, None] * x[:, None], *squares, target[:, None]], axis=1)
        return (columns - columns.mean(2, keepdims=True)).reshape(*columns.shape[:2], -1)

    expected = np.array([u, u * u])
    for i in np.flatnonzero(censored[cuts].any(1)):
        values = (along.replicates[draws, rows] @ along.directions.rows[cuts[i]], along.sd[cuts[i], rows])
        _expect_censored(expected[:, i], *values, censored[cuts[i]])
    precision = (along.typical_sd / along.sd)[cuts][:, None, rows]
    gram = centred(precision * expected[0], precision**2 * expected[1]) @ centred(s, s * s).transpose(0, 2, 1)
    ridge = RIDGE**2 * gram[:, :1, :1] * np.eye(gram.shape[1] - 1)  # these rows may lack some level of a predictor
    slopes = np.linalg.solve(gram[:, :-1, :-1] + ridge, gram[:, :-1, -1:])[:, : len(x), 0]
    shifts = (slopes @ x.mean(1))[:, None] * along.typical_sd[cuts]
    return np.abs(shifts * (a @ cov) / np.where(true > 0, true, 1)).max(0)


def _censored_shares(boxes: Boxes) -> Array:
    """For each outcome, of the cells that are not missing: those that are censored below, and above."""
    below, above = np.isinf(boxes.low), np.isinf(boxes.high)
    seen = np.maximum(np.count_nonzero(~(below & above), axis=0), 1)
    return np.column_stack([(below & ~above).sum(0) / seen, (above & ~below).sum(0) / seen])


def _expect_censored(powers: Array, values: Array, sd: Array, shares: Array) -> None:
    """Replace u and u² by their means beyond the limit, where replicates with these `values` would be censored.

    One limit on each side stands for the rows' own: that which censors the same share.
    """
    u = powers[0].copy()
    for sign, share in zip((-1, 1), shares, strict=True):
        if share:
            limit = np.quantile(sign * values, 1 - share)
            beyond = sign * values >= limit
            start = (sign * u + (limit - sign * values) / sd)[beyond]
            ones = np.ones(len(start))
            mean, variance = profiles.interval_cumulants(start, np.inf * ones, 0 * ones, ones)[1:3]
            powers[:, beyond] = sign * mean, variance + mean * mean
