"""Rare regions that only an oracle shows, in too many directions for a pool. A moved normal draws them."""

import numpy as np
import pytest
from scipy import stats

import fasttrunc as ft

from ..reference import flat, newton_gap


def beyond(x, centre, radius):
    return ((x - centre) ** 2).sum() > radius**2


def flux(x, level):
    return np.exp(x).sum() > level


def outside_a_ball(centre, mass, n, seed):
    """The exact fit by the shape, and the simulated one by an oracle."""
    d = len(centre)
    radius = stats.ncx2.isf(mass, d, centre @ centre) ** 0.5
    shape = ~ft.Ball(centre, radius)
    x = ft.TruncatedNormal(np.zeros(d), np.eye(d), shape).rvs(n, rng=seed)
    return ft.fit(x, shape, rng=seed), ft.fit(x, ft.Oracle(beyond, args=(centre, radius)), rng=seed)


@pytest.mark.parametrize("seed", range(3))
def test_outside_a_far_ball(seed):
    exact, found = outside_a_ball(25 * np.eye(40)[0], 1e-6, 5000, seed)
    assert exact.converged and found.converged
    scores = (flat(found.mean, found.cov) - flat(exact.mean, exact.cov)) / flat(exact.mean_se, exact.cov_se)
    assert np.sqrt(np.mean(scores**2)) < 0.35


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("d", [9, 14, 30])
def test_standard_errors_outside_a_ball(d, seed):
    exact, found = outside_a_ball(np.ones(d), 0.01, 30_000, seed)
    np.testing.assert_allclose(flat(found.mean_se, found.cov_se), flat(exact.mean_se, exact.cov_se), rtol=0.15)


def test_a_rare_sum_of_exponentials():
    """Most rows are large in many columns at once, but a few are large in one, on the other side."""
    d, n, rng = 16, 2000, np.random.default_rng(0)
    loadings = np.linspace(-0.7, 0.9, d)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    level = np.quantile(np.exp(rng.multivariate_normal(np.zeros(d), cov, 100_000)).sum(1), 0.98)

    def recorded(mean, cov, count):
        x = rng.multivariate_normal(mean, cov, count)
        return x[np.exp(x).sum(1) > level]

    x = recorded(np.zeros(d), cov, 60 * n)[:n]
    result = ft.fit(x, ft.Oracle(flux, args=(level,)), rng=0)
    assert result.converged and result.method == "importance"
    assert newton_gap(x, np.vstack([recorded(result.mean, result.cov, 500_000) for _ in range(4)])) < 0.35
