"""A ball on correlated columns, both as an opaque oracle and as the built-in shape, whose fit is exact."""

import numba
import numpy as np

import fasttrunc as ft


@numba.njit(fastmath={"reassoc", "contract"})
def in_shell(x, offset, low, high):
    total = 0.0
    for value in x:
        total += (value - offset) ** 2
    return low <= total <= high


def covariance(kind, d, rng):
    if kind == "one factor":
        return 0.3 + 0.7 * np.eye(d)
    factor = rng.normal(size=(d, d)) / np.arange(1, d + 1) ** 0.7
    return factor @ factor.T / np.mean(np.sum(factor**2, 1)) + 0.2 * np.eye(d)


def read_errors(result, mean, cov, judge):
    """Root mean square errors of the means, the variances, the covariances and the first principal axis's variance.

    Each is in the standard errors of `judge`.
    """
    axis = np.linalg.eigh(cov)[1][:, -1]
    known = judge._evidence.uncertainty
    along = 2 * (axis @ known.base[1:, 1:] @ axis) ** 2
    along += sum(weights @ (modes[:, 1:] @ axis @ axis) ** 2 for weights, modes in known.batches())
    error = result.cov - cov
    pairs = [
        (result.mean - mean, judge.mean_se),
        (error.diagonal(), judge.cov_se.diagonal()),
        (error, judge.cov_se),
        (axis @ error @ axis, np.sqrt(known.scale * along)),
    ]
    return [np.sqrt(np.mean((gap / se) ** 2)) if np.all(se > 0) else 0.0 for gap, se in pairs]


class Twins:
    """Half of the population lies on each `side` of the ball, and a seventh in the "band" along its edge."""

    def __init__(self, kind, d, n, side, offset=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.cov = covariance(kind, d, rng)
        x = rng.normal(size=((7 if side == "band" else 2) * n, d)) @ np.linalg.cholesky(self.cov).T
        low, self.level, high = np.quantile(np.sum((x - offset) ** 2, 1), [3 / 7, 0.5, 4 / 7]).tolist()
        inner, ball, outer = (ft.Ball(np.full(d, offset), level**0.5) for level in (low, self.level, high))
        self.shape = {"inside": ball, "outside": ~ball, "band": outer & ~inner}[side]
        limits = {"inside": (0.0, self.level), "outside": (self.level, np.inf), "band": (low, high)}[side]
        self.oracle = ft.Oracle(in_shell, args=(offset, *limits))
        self.x = x[self.shape.contains(x)]

    def errors(self, fits, **known):
        """`read_errors`, as root mean squares over some fits."""
        exact = ft.fit(self.x, self.shape, **known)
        return np.sqrt(np.mean([np.square(read_errors(fit, exact.mean, exact.cov, exact)) for fit in fits], 0))
