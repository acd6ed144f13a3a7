"""Whether the rows' Mahalanobis distances vary as their replicates' do, which is Mardia's (1970) test of kurtosis.

A volatility that all columns share hardly shows along one direction, but in many columns it dominates the distances.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base import linalg as la
from ..._base.types import Array
from .projections import Projections

_SPARE = 30  # rows beyond the terms and the columns, without which the statistic is far from normal
_FARTHEST = 4.5  # of a normal score, so that one outlier is no shared volatility
_ALONE = 1e-6  # a row whose leverage is this near to 1 has a term of its own, and no residual


class Volatility(NamedTuple):
    """The test, and the variance of the rows' normal scores over that which the fit leads one to expect."""

    pvalue: float
    ratio: float


def volatility(along: Projections) -> Volatility | None:
    """None for a single column, or for too few rows.

    A sample's distances are taken in its own covariance. With c columns for each row, that keeps only a share 1 − c of
    what the region does to their variance. The fit's own noise turns it from the region too, and keeps 1/(1 + c).
    """
    outcomes = along.fitted.outcomes
    seen, drawn = (_Distances.of(x, outcomes, along.fitted.design.intercept) for x in (along.rows, along.pool))
    if seen is None or drawn is None:
        return None
    squares = (drawn.scores - drawn.scores.mean()) ** 2
    of_region = (squares.mean() - 1) * (1 - seen.columns_each) / (1 - drawn.columns_each)
    fitted_each = len(along.fitted.cov) / along.fitted.sums.n
    expected = 1 + of_region * (1 + fitted_each)
    if not expected > 0:
        return None
    ratio = float(seen.scores.var() / expected)

    # The mean distance is the same in every sample, so what it explains of the squares is not noise.
    noise = squares.var() * (1 - np.corrcoef(squares, drawn.shares)[0, 1] ** 2) / squares.mean() ** 2
    variance = noise * (1 / len(seen.scores) + 1 / len(drawn.scores))
    variance += (of_region * fitted_each / expected) ** 2  # the last correction is exact only for a sphere
    z = 3 * (ratio ** (1 / 3) - 1) / math.sqrt(variance)  # the cube root of a variance is nearly normal
    return Volatility(float(special.chdtrc(1, z * z)), ratio)


def bias_of_variances(along: Projections) -> float:
    """From −1 to 1: which way, and how clearly, a slight shared volatility would move the fitted variances.

    It multiplies the density by 1 + ε·(r² − 2(k + 2)r + k(k + 2)), where r is the squared distance. That changes no
    variance in the population. The fitted scale moves by its regression on r among the recorded rows.
    """
    fitted = along.fitted
    white = la.left_inverse(la.root(along.measured))
    r = np.square((along.pool[:, fitted.outcomes] - fitted.linear(along.pool)) @ white.T).sum(1)
    return float(np.corrcoef(r, r * (r - 2 * (len(white) + 2)))[0, 1])


class _Distances(NamedTuple):
    """Squared distances, as `shares` of the largest that a sample can hold. For normal rows those are Beta variates."""

    shares: Array
    scores: Array  # their normal scores
    columns_each: float  # for each degree of freedom

    @classmethod
    def of(cls, table: Array, outcomes: slice, intercept: bool) -> "_Distances | None":
        """Of the residuals from least squares."""
        x = table[:, : outcomes.stop] - (table[:, : outcomes.stop].mean(0) if intercept else 0)
        terms = _orthonormal(x[:, : outcomes.start])
        residuals = _orthonormal(x[:, outcomes] - terms @ (terms.T @ x[:, outcomes]))
        k, freedom = residuals.shape[1], len(x) - terms.shape[1] - intercept
        if k < 2 or freedom < k + _SPARE:
            return None
        left = 1 - intercept / len(x) - np.square(terms).sum(1)
        shares = np.minimum(np.square(residuals).sum(1)[left > _ALONE] / left[left > _ALONE], 1)
        scores = special.ndtri(special.betainc(k / 2, (freedom - k) / 2, shares))
        return cls(shares, np.clip(scores, -_FARTHEST, _FARTHEST), k / freedom)


def _orthonormal(x: Array) -> Array:
    """A basis of the columns' span."""
    root = la.root(x.T @ x) if x.size else np.empty((0, 0))
    return x @ la.left_inverse(root).T if root.size else x[:, :0]
