"""Problems, and their right answers by routes that share nothing with the package."""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy import optimize, special, stats

import fasttrunc as ft


def population(d, rng):
    """A correlated normal with unequal scales, away from the origin."""
    mixing = np.eye(d) + rng.normal(0, 0.6 / np.sqrt(d), (d, d))
    mixing *= rng.uniform(0.5, 3, (d, 1))
    return rng.normal(0, 4, d), mixing @ mixing.T


def rejection_sample(mean, cov, inside, n, rng):
    parts, factor = [], np.linalg.cholesky(cov).T
    while sum(map(len, parts)) < n:
        x = mean + rng.standard_normal((min(4 * n, 50_000), len(mean))) @ factor
        parts.append(x[inside(x)])
    return np.concatenate(parts)[:n]


def log_mass(mean, sd, cuts):
    a, b = ((np.asarray(cuts) - mean) / sd).T
    a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    return special.logsumexp([special.log_ndtr(b), special.log_ndtr(a)], b=np.array([[1], [-1]]))


@numba.njit(fastmath={"reassoc", "contract"})
def score_in(x, a, cuts):
    score = 0.0
    for j in range(len(x)):
        score += a[j] * x[j]
    found = False
    for k in range(len(cuts)):
        found |= (score >= cuts[k, 0]) & (score <= cuts[k, 1])
    return found


@dataclass
class Ridge:
    """Rows kept when a·x lies in some intervals. The likelihood then has a closed form."""

    x: np.ndarray
    a: np.ndarray
    cuts: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def simulate(cls, d, n, cuts, seed):
        """`cuts` are in standard deviations of the score."""
        rng, cuts = np.random.default_rng(seed), np.array(cuts, float)
        mean, cov = population(d, rng)
        a = rng.normal(size=d)
        a /= np.sqrt(a @ cov @ a)
        pieces = rng.choice(len(cuts), n, p=special.softmax([log_mass(0, 1, [cut]) for cut in cuts]))
        score = stats.truncnorm.ppf(rng.random(n), *cuts[pieces].T)
        x = rng.standard_normal((n, d)) @ np.linalg.cholesky(cov).T
        x += np.outer(score - x @ a, cov @ a)
        return cls(x + mean, a, cuts + a @ mean, mean, cov)

    @classmethod
    def half_space(cls, d, n, mass, seed):
        return cls.simulate(d, n, [(-special.ndtri(mass), np.inf)], seed)

    @property
    def oracle(self):
        return ft.Oracle(score_in, args=(self.a, self.cuts))

    @property
    def region(self):
        first, *others = (ft.Polytope([-self.a, self.a], [-low, high]) for low, high in self.cuts)
        for other in others:
            first = first | other
        return first

    def inside(self, x):
        score = (x @ self.a)[..., None]
        return ((score >= self.cuts[:, 0]) & (score <= self.cuts[:, 1])).any(-1)

    def loglik(self, mean, cov):
        gauss = stats.multivariate_normal(mean, cov).logpdf(self.x).sum()
        return gauss - len(self.x) * log_mass(self.a @ mean, np.sqrt(self.a @ cov @ self.a), self.cuts)

    def distance(self, mean, cov):
        """From the maximum, in standard errors: over all parameters, and for the score's own two."""
        (n, d), score = self.x.shape, self.x @ self.a
        centre, spread = score.mean(), score.std()

        def margin(m, sd):
            return -np.log(sd) - (spread**2 + (centre - m) ** 2) / (2 * sd**2) - log_mass(m, sd, self.cuts)

        options = {"xatol": 1e-8, "fatol": 1e-14, "maxfev": 5000, "maxiter": 5000}
        best = optimize.minimize(
            lambda p: -margin(centre + spread * p[0], spread * np.exp(p[1])),
            [0.1, 0.1],
            method="Nelder-Mead",
            bounds=[(-1e5, 1e5), (-5, 7)],  # beyond these, `log_mass` of a narrow window cancels
            options=options,
        )
        # Given the score, the rest is a regression, whose maximum is that of the untruncated normal.
        log_volume = np.linalg.slogdet(np.atleast_2d(np.cov(self.x.T, bias=True)))[1] / 2 - np.log(spread)
        top = n * (-best.fun - log_volume - (d - 1) / 2 - d * np.log(2 * np.pi) / 2)
        losses = top - self.loglik(mean, cov), n * (-best.fun - margin(self.a @ mean, np.sqrt(self.a @ cov @ self.a)))
        return np.sqrt(2 * np.maximum(losses, 0) / [d * (d + 3) / 2, 2])


@numba.njit(fastmath={"reassoc", "contract"})
def probit(x, a, edge):
    score = -edge
    for j in range(len(x)):
        score += a[j] * x[j]
    return math.erfc(-score / math.sqrt(2)) / 2


@dataclass
class Probit:
    """Rows kept with probability Φ(a·x − edge), whose mass is Φ((a·μ − edge)/√(1 + aᵀΣa))."""

    x: np.ndarray
    a: np.ndarray
    edge: float
    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def simulate(cls, d, n, mass, seed, steepness=2.0):
        """A row is kept if its score, plus a standard normal, passes the edge."""
        rng = np.random.default_rng(seed)
        (mean, cov), a, spread = population(d, rng), rng.normal(size=d), np.hypot(1, steepness)
        a *= steepness / np.sqrt(a @ cov @ a)
        x, limit = rng.standard_normal((n, d)) @ np.linalg.cholesky(cov).T, -special.ndtri(mass)
        total = spread * stats.truncnorm.ppf(rng.random(n), limit, np.inf)
        x += np.outer(total - x @ a - rng.standard_normal(n), cov @ a / spread**2)
        return cls(x + mean, a, a @ mean + spread * limit, mean, cov)

    @property
    def region(self):
        return ft.Selection(probit, (self.a, self.edge))

    def loglik(self, mean, cov):
        rows = stats.multivariate_normal(mean, cov).logpdf(self.x) + special.log_ndtr(self.x @ self.a - self.edge)
        return rows.sum() - len(rows) * special.log_ndtr(
            (self.a @ mean - self.edge) / np.sqrt(1 + self.a @ cov @ self.a)
        )

    def distance(self, mean, cov):
        """From the maximum, in standard errors over all parameters. Given the score, the rest is a regression."""
        score, own = self.x @ self.a, np.atleast_2d(np.cov(self.x.T, bias=True))
        slope, centre, spread = own @ self.a / score.var(), score.mean(), score.var()

        def loss(p):
            mass = special.log_ndtr((p[0] - self.edge) / np.sqrt(1 + np.exp(p[1])))
            return p[1] / 2 + (spread + (centre - p[0]) ** 2) / (2 * np.exp(p[1])) + mass

        m, v = optimize.minimize(loss, [centre, np.log(spread)], method="Nelder-Mead", tol=1e-12).x
        best = self.x.mean(0) + slope * (m - centre), own + np.outer(slope, slope) * (np.exp(v) - spread)
        return np.sqrt(4 * max(self.loglik(*best) - self.loglik(mean, cov), 0) / (len(mean) * (len(mean) + 3)))


def statistics(x):
    i, j = np.triu_indices(x.shape[1])
    return np.column_stack([x, x[:, i] * x[:, j]])


def newton_gap(x, draws):
    """The length of a Newton step from the model that gave `draws`, in standard errors, less its own noise."""
    features = statistics((draws - x.mean(0)) / x.std(0))
    gap = features.mean(0) - statistics((x - x.mean(0)) / x.std(0)).mean(0)
    square = len(x) * gap @ np.linalg.solve(np.cov(features.T), gap) / len(gap)
    return np.sqrt(max(square - len(x) / len(draws), 0))


def grid_fit(x, inside, known_mean=None, known_cov=None):
    """The estimate in two dimensions, with standard errors, by a general optimiser on a midpoint rule."""
    axis = np.linspace(-9, 9, 900)
    grid = x.mean(0) + x.std(0) * np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    nodes, target = statistics(grid[inside(grid)]), statistics(x).mean(0)
    full = np.append(x.mean(0), np.cov(x.T)[np.triu_indices(2)])
    free = np.repeat([known_mean is None, known_cov is None], [2, 3])
    if known_mean is not None:
        full[:2] = known_mean
    if known_cov is not None:
        full[2:] = known_cov[np.triu_indices(2)]

    def natural(p):
        full[free] = p
        precision = np.linalg.inv(full[[[2, 3], [3, 4]]])
        return np.append(precision @ full[:2], -precision[np.triu_indices(2)] * [0.5, 1, 0.5])

    p = full[free]
    for _ in range(60):  # Fisher scoring
        jacobian = optimize.approx_fprime(p, natural, 1e-7)
        weights = special.softmax(nodes @ natural(p))
        information = jacobian.T @ np.cov(nodes.T, aweights=weights, bias=True) @ jacobian
        step = np.linalg.solve(information, jacobian.T @ (target - weights @ nodes))
        p = p + step / (1 + 3 * np.sqrt(step @ information @ step))
        if step @ information @ step < 1e-10:
            break
    errors = np.zeros(5)
    full[free], errors[free] = p, np.sqrt(np.linalg.inv(information).diagonal() / len(x))
    return full, errors


def flat(mean, cov):
    return np.append(mean, cov[np.triu_indices(len(cov))])


def equicorrelated_box(d, correlation, low, high):
    """The log mass, mean and covariance of a normal in a cube. Given their factor, the columns are independent."""
    factor, own = np.linspace(-12, 12, 2001), np.sqrt(1 - correlation)
    centre = np.sqrt(correlation) * factor
    a, b = (low - centre) / own, (high - centre) / own
    near, far = special.log_ndtr(np.where(a > -b, [-a, -b], [b, a]))
    log_p = near + np.log1p(-np.exp(far - near))
    ends = np.clip([a, b], -1e3, 1e3)
    density = np.exp(stats.norm.logpdf(ends) - log_p)
    shift = density[0] - density[1]
    means, variances = centre + own * shift, own**2 * (1 + ends[0] * density[0] - ends[1] * density[1] - shift**2)
    heights = d * log_p + stats.norm.logpdf(factor)
    shares = special.softmax(heights)
    mean = shares @ means
    cov = shares @ (means - mean) ** 2 + shares @ variances * np.eye(d)
    return special.logsumexp(heights) + np.log(factor[1] - factor[0]), np.full(d, mean), cov
