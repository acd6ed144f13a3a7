"""Regressions cut in one direction, with their likelihood written plainly in SciPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .reference import flat


def above(limit):
    """The log mass of a floor, which may differ by row."""
    return lambda mean, sd: special.log_ndtr((mean - limit) / sd)


def between(low, high):
    return lambda mean, sd: np.log(special.ndtr((high - mean) / sd) - special.ndtr((low - mean) / sd))


def unflat(vector, k):
    """The coefficients and the covariance, from `flat`."""
    cov, upper = np.zeros((k, k)), np.triu_indices(k)
    cov[upper] = cov.T[upper] = vector[-len(upper[0]) :]
    return vector[: -len(upper[0])].reshape(-1, k), cov


def estimates(result):
    """A result's parameters and their standard errors, as `flat` orders them."""
    coef, se = (result.coef, result.coef_se) if hasattr(result, "coef") else (result.mean, result.mean_se)
    return flat(coef.ravel(), result.cov), flat(se.ravel(), result.cov_se)


@dataclass
class Survey:
    """`log_mass` takes the mean and the standard deviation of each row's a·y. `errors` are covariances."""

    design: np.ndarray
    y: np.ndarray
    a: np.ndarray
    log_mass: Callable
    errors: np.ndarray | float = 0.0
    weights: np.ndarray | float = 1.0

    def log_masses(self, coef, cov):
        return self.log_mass(self.design @ coef @ self.a, np.sqrt((cov + self.errors) @ self.a @ self.a))

    def loglik(self, coef, cov):
        residuals, total = self.y - self.design @ coef, cov + self.errors
        distances = (np.linalg.solve(total, residuals[..., None])[..., 0] * residuals).sum(1)
        gauss = -(distances + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        return np.sum(self.weights * (gauss - self.log_masses(coef, cov)))

    def derivatives(self, point, steps):
        """The gradient and the Hessian, by central differences."""

        def f(*moves):
            return self.loglik(*unflat(point + sum(moves), len(self.a)))

        moves = np.diag(steps)
        gradient = np.array([f(u / 20) - f(-u / 20) for u in moves]) * 10 / steps
        hessian = np.zeros((len(steps),) * 2)
        for i, j in zip(*np.triu_indices(len(steps)), strict=True):
            u, v = moves[i], moves[j]
            hessian[i, j] = hessian[j, i] = (f(u, v) - f(u, -v) - f(-u, v) + f(-u, -v)) / (4 * steps[i] * steps[j])
        return gradient, hessian

    def judge(self, result, free=slice(None)):
        """A result's distance from the maximum, in standard errors; and the observed information's inverse there."""
        point, se = estimates(result)
        gradient, hessian = self.derivatives(point, 0.002 * np.where(se > 0, se, 1e-3))
        gradient, inverse = gradient[free], np.linalg.inv(-hessian[free][:, free])
        return np.sqrt(gradient @ inverse @ gradient / len(gradient)), inverse

    def assert_exact(self, result, free=slice(None), constant=0.0):
        distance, inverse = self.judge(result, free)
        assert (result.status, result.method, result.mc_error) == ("converged", "exact", 0) and distance < 1e-4
        point, se = estimates(result)
        np.testing.assert_allclose(se[free], np.sqrt(inverse.diagonal()), rtol=2e-4)
        coef, cov = unflat(point, len(self.a))
        np.testing.assert_allclose(result.loglik, self.loglik(coef, cov) + constant, atol=1e-6)
        weights = self.weights * np.ones(len(self.y))
        np.testing.assert_allclose(
            result.mass, weights.sum() / (weights @ np.exp(-self.log_masses(coef, cov))), rtol=1e-4
        )

    def assert_close(self, result):
        """For a fit by draws."""
        distance, inverse = self.judge(result)
        point, se = estimates(result)
        assert result.converged and result.n_draws and distance < 1.8 * result.mc_error and result.mc_error <= 0.25
        np.testing.assert_allclose(se / np.hypot(1, result.mc_error), np.sqrt(inverse.diagonal()), rtol=0.08)
        return abs(result.loglik - self.loglik(*unflat(point, len(self.a)))) / result.loglik_error


def population(n, p, k, seed):
    """A design with an intercept, outcomes before truncation, and the generator."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.normal(2, 1.5, (n, p))])
    mixing = np.eye(k) + rng.normal(0, 0.4, (k, k))
    y = (design - [0, *[2] * p]) @ rng.normal(0, 0.4, (p + 1, k)) + rng.standard_normal((n, k)) @ mixing
    return design, y, rng


def noise(n, k, rng, size=0.5):
    """Unequal covariances, and a draw from each."""
    roots = rng.normal(0, size / np.sqrt(k), (n, k, k)) * rng.uniform(0.2, 1.6, (n, 1, 1))
    return roots @ roots.transpose(0, 2, 1), (roots @ rng.standard_normal((n, k, 1)))[..., 0]
