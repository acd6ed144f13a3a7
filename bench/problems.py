"""Problems whose exact estimate is known. Half-spaces come from the tests."""

import numba
import numpy as np
from scipy import stats

import fasttrunc as ft


@numba.njit(fastmath={"reassoc", "contract"})
def in_ellipsoid(x, weights, limit):
    total = 0.0
    for j in range(len(x)):
        total += weights[j] * x[j] * x[j]
    return total <= limit


class Core:
    """N(0, diag(sd²)) cut to one of its own contours, given by the exact moments, so the estimate is the truth.

    No direction is special, so there is no subspace or face to learn.
    """

    def __init__(self, d, n, mass):
        self.sd, self.limit = np.geomspace(0.5, 2, d), stats.chi2.ppf(mass, d)
        self.second, self.fourth = stats.chi2.cdf(self.limit, [d + 2, d + 4]) / mass
        self.x = ft.Moments(n, np.zeros(d), np.diag(self.second * self.sd**2))
        self.oracle = ft.Oracle(in_ellipsoid, args=(self.sd**-2, self.limit))

    def inside(self, x):
        return x**2 @ self.sd**-2 <= self.limit

    def distance(self, mean, cov):
        """In the Fisher metric, in standard errors: over all parameters, and along the radius."""
        d, precision = len(mean), np.linalg.inv(cov / np.outer(self.sd, self.sd))
        nu, stretch = precision @ (mean / self.sd), np.trace(precision) / d - 1
        # Along the radius, judge the variances, as `Ridge` does along its cut.
        radial = (
            (np.mean(cov.diagonal() / self.sd**2) - 1) ** 2 * (d * (d + 2) * self.fourth - (d * self.second) ** 2) / 4
        )
        shape = self.fourth * np.sum((precision - (1 + stretch) * np.eye(d)) ** 2) / 2
        return np.sqrt(self.x.n * np.array([(self.second * nu @ nu + shape + radial) / (d * (d + 3) / 2), radial]))


def rms_distance(problem, estimates):
    pairs = [(e.mean, e.cov) if isinstance(e, ft.FitResult) else e for e in estimates]
    return np.sqrt(np.mean([problem.distance(*pair) ** 2 for pair in pairs], 0)).tolist()
