"""The masses of many boxes under one normal in a few dimensions, all at once.

Each coordinate in turn is written as a quantile u of its interval, given the earlier ones (Genz, 1992). That leaves
a smooth integrand on the unit cube, for a product of Gauss rules. Rules of rising order are compared.
"""

from functools import cache

import numpy as np
from scipy import special

from ..._base.types import Array

# For each dimension, the nodes along one axis of each rule. The last costs about what a box on its own would.
_ORDERS = {2: (28, 40, 80, 240), 3: (20, 28, 48, 120), 4: (9, 12, 18, 28), 5: (8, 10, 13, 17)}
_EXACT = {2: 1e-11, 3: 1e-8}  # the relative difference of two rules that shows the finer to be as good as cubature
_SMOOTHING = {2: 5, 3: 4, 4: 2, 5: 2}  # u = I_t(s, s) flattens the ends, where a quantile is singular
_LEAST_SD = 0.05  # of a column given the others: below it the integrand has steps, which two rules could both miss
_VALUES = 1 << 15  # nodes at a time, which stay in cache
MOST_COLUMNS = max(_ORDERS)


def box_masses(corr: Array, lower: Array, upper: Array, rtol: float) -> Array:
    """P(lower ≤ Z ≤ upper) for each row, where Z has unit variances. It is NaN where the rules do not agree."""
    d = len(corr)
    masses = np.where((lower >= upper).any(1), 0.0, np.nan)
    if np.linalg.eigvalsh(corr)[0] < _LEAST_SD**2:
        return masses
    rows = np.flatnonzero((lower < upper).all(1))
    order = np.argsort(special.ndtr(upper[rows]) - special.ndtr(lower[rows]), 1)  # the least likely column first
    factors = np.linalg.cholesky(corr[order[..., None], order[:, None]])
    lower, upper = (np.take_along_axis(ends[rows], order, 1) for ends in (lower, upper))

    waiting = np.arange(len(rows))
    rough = np.full(len(rows), np.nan)
    for count in _ORDERS[d]:
        fine = np.empty(len(waiting))
        size = max(_VALUES // count ** (d - 1), 1)
        for first in range(0, len(waiting), size):
            some = waiting[first : first + size]
            fine[first : first + size] = _product_rule(factors[some], lower[some], upper[some], count)
        agreed = np.abs(fine - rough) < min(_EXACT.get(d, rtol), rtol) * fine
        masses[rows[waiting[agreed]]] = fine[agreed]
        waiting, rough = waiting[~agreed], fine[~agreed]
    return masses


@cache
def _rule(count: int, smoothing: int) -> tuple[Array, Array]:
    t, weights = special.roots_sh_legendre(count)
    slopes = (t * (1 - t)) ** (smoothing - 1) / special.beta(smoothing, smoothing)
    return special.betainc(smoothing, smoothing, t), weights * slopes


def _product_rule(factors: Array, lower: Array, upper: Array, count: int) -> Array:
    """Arrays have an axis for the boxes, and one for the nodes of all the earlier coordinates."""
    n, d = lower.shape
    nodes, shares = _rule(count, _SMOOTHING[d])
    means = np.zeros((d, n, 1))
    weights = np.ones((n, 1))
    for j in range(d):
        low, high = ((ends[:, j, None] - means[0]) / factors[:, j, j, None] for ends in (lower, upper))
        sign = np.where(low > -high, -1.0, 1.0)  # work in the lower tail, where nothing cancels
        low, high = sign * low, sign * high
        below = special.ndtr(np.minimum(low, high))
        chance = special.ndtr(np.maximum(low, high)) - below
        weights = weights * chance
        if j < d - 1:
            quantiles = np.clip(below[..., None] + chance[..., None] * nodes, 1e-300, 1 - 1e-16)
            z = sign[..., None] * special.ndtri(quantiles)
            means = (means[1:, ..., None] + factors[:, j + 1 :, j].T[..., None, None] * z).reshape(d - 1 - j, n, -1)
            weights = (weights[..., None] * shares).reshape(n, -1)
    return weights.sum(1)
