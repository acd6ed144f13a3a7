"""Problems with many cuts and an exact answer. A fit gets the population's moments, so the estimate is the truth.

A standard normal z is split into blocks. Each is cut on its own, to two intervals of its one
coordinate or to a range of its squared length, and the data are x = origin + mixing·z. The blocks
stay independent, so the Fisher information has a closed form.
"""

import numba
import numpy as np
from scipy import integrate, stats

import fasttrunc as ft

INF = np.inf


@numba.njit(fastmath={"reassoc", "contract"})
def in_blocks(x, unmixing, offsets, sizes, limits):
    row = 0
    for b in range(len(sizes)):
        value = 0.0
        for _ in range(sizes[b]):
            z = -offsets[row]
            if unmixing.shape[1] == 1:
                z += unmixing[row, 0] * x[row]
            else:
                for j in range(len(x)):
                    z += unmixing[row, j] * x[j]
            value += z if sizes[b] == 1 else z * z
            row += 1
        if not (limits[b, 0] <= value <= limits[b, 1] or limits[b, 2] <= value <= limits[b, 3]):
            return False
    return True


def line(*intervals):
    return 1, intervals


def sphere(k, low, high):
    """Between two quantiles of the squared length."""
    return k, (tuple(stats.chi2.ppf([low, high], k)),)


def _statistics(k, intervals):
    """Mass, mean and sd of a coordinate; the covariance of (Σw, Σw²/√2)/√k for whitened w; and E[w₁²w₂²]."""
    if k > 1:
        mass, second, fourth = (np.ptp(stats.chi2.cdf(intervals[0], k + j)) for j in (0, 2, 4))
        cross = fourth * mass / second**2
        return mass, 0.0, np.sqrt(second / mass), np.diag([1, (cross * (k + 2) - k) / 2]), cross

    def integral(f):
        pieces = np.clip(intervals, -12, 12)
        return sum(integrate.quad(lambda z: f(z) * np.exp(-z * z / 2), *piece, epsabs=1e-13)[0] for piece in pieces)

    total = integral(lambda z: 1)
    mean = integral(lambda z: z) / total
    m2, m3, m4 = (integral(lambda z, p=p: (z - mean) ** p) / total for p in (2, 3, 4))
    skew = m3 / m2**1.5 / np.sqrt(2)
    return total / np.sqrt(2 * np.pi), mean, np.sqrt(m2), np.array([[1, skew], [skew, (m4 / m2**2 - 1) / 2]]), 1.0


class Blocks:
    """The cut blocks lie along the first columns, or with `rotated` along dense directions."""

    def __init__(self, d, n, blocks, *, rotated=False, seed=0):
        rng, cut = np.random.default_rng(seed), sum(k for k, _ in blocks)
        mixing = np.eye(d)
        mixing[cut:] += rng.normal(0, 0.5 / np.sqrt(d), (d - cut, d))
        mixing = rng.uniform(0.5, 3, (d, 1)) * (
            mixing @ stats.ortho_group.rvs(d, random_state=rng) if rotated else mixing
        )
        self.n, self.mean, self.cov, self.cut = n, rng.normal(0, 3, d), mixing @ mixing.T, len(blocks)
        self.rows = np.linalg.inv(mixing)[:cut]
        self.limits = np.array([[*intervals[0], *intervals[-1]] for _, intervals in blocks], float)
        self.sizes = np.array([k for k, _ in blocks] + [1] * (d - cut))
        known = {block: _statistics(*block) for block in {*blocks, line((-INF, INF))}}
        each = [known[block] for block in [*blocks, *[line((-INF, INF))] * (d - cut)]]
        mass, mean, sd, self.information, self.cross = map(np.array, zip(*each, strict=True))
        self.member = np.repeat(np.eye(len(self.sizes)), self.sizes, 0)
        self.log_mass, self.colour = np.log(mass).sum(), mixing * (self.member @ sd)
        self.x = ft.Moments(n, self.mean + mixing @ self.member @ mean, self.colour @ self.colour.T)
        unmixing = self.rows if rotated else self.rows.diagonal()[:, None]
        self.oracle = ft.Oracle(in_blocks, (unmixing, self.rows @ self.mean, self.sizes[: self.cut], self.limits))

    @property
    def region(self):
        """The same region from built-in shapes, if every block is a line."""
        first, *others = (
            ft.Polytope([-a, a], [-low, high]) | ft.Polytope([-a, a], [-far, end])
            if far > high
            else ft.Polytope([-a, a], [-low, high])
            for a, (low, high, far, end) in zip(self.rows, self.limits + (self.rows @ self.mean)[:, None], strict=True)
        )
        for other in others:
            first &= other
        return first

    def inside(self, x):
        z = (x - self.mean) @ self.rows.T
        value = np.where(self.sizes[: self.cut] == 1, *(v @ self.member[: z.shape[1], : self.cut] for v in (z, z * z)))
        low, high, far, end = self.limits.T
        return (((low <= value) & (value <= high)) | ((far <= value) & (value <= end))).all(1)

    def _natural(self, mean, cov):
        precision = self.colour.T @ np.linalg.solve(cov, self.colour)
        return precision @ np.linalg.solve(self.colour, mean - self.x.mean), precision

    def distance(self, mean, cov):
        """In the Fisher metric, in standard errors: over all parameters, and along the cuts.

        Along a sphere's radius it judges the variances' mean, which users read. Noise cannot leave both that and the
        precisions' mean unbiased.
        """
        (nu, t), (true_nu, true_t), d = self._natural(mean, cov), self._natural(self.mean, self.cov), len(mean)
        shift, stretch, lines = nu - true_nu, (true_t - t) / np.sqrt(2), self.sizes == 1
        own = np.column_stack([shift @ self.member * lines, stretch.diagonal() @ self.member / np.sqrt(self.sizes)])
        harmonic = [self.sizes / (np.linalg.inv(each).diagonal() @ self.member) for each in (true_t, t)]
        read = own.copy()
        read[~lines, 1] = (np.subtract(*harmonic) * np.sqrt(self.sizes / 2))[~lines]
        along = np.einsum("ba,bac,bc->b", read, self.information, read)
        within = np.einsum("ib,ij,jb->b", self.member, stretch**2, self.member, optimize=True) - own[:, 1] ** 2
        total = shift @ shift + np.sum(stretch**2) - np.sum(own**2) + along.sum() + (self.cross - 1) @ within
        return np.sqrt(
            self.n * np.array([total / (d * (d + 3) / 2), along[: self.cut].sum() / (1 + lines[: self.cut]).sum()])
        )

    def errors(self):
        """The standard errors of the means and of the variances."""
        nu, t = self._natural(self.mean, self.cov)
        gain, mu, inverse = self.colour / t.diagonal(), nu / t.diagonal(), np.linalg.inv(self.information)
        squares, lever = gain**2 @ self.member, np.column_stack([np.ones(len(inverse)), np.sqrt(2) * mu @ self.member])
        own = np.einsum("ba,bac,bc->b", lever, inverse - np.eye(2), lever)
        of_mean = squares.sum(1) * (1 + mu @ mu) + (gain @ mu) ** 2 + squares @ own
        excess = (inverse[:, 1, 1] + (self.sizes - 1) / self.cross) / self.sizes - 1
        return np.sqrt(of_mean / self.n), np.sqrt(2 * (squares.sum(1) ** 2 + squares**2 @ excess) / self.n)
