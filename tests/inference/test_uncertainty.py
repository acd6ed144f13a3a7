import tracemalloc

import numpy as np
import pytest
from scipy import optimize, stats

import fasttrunc as ft

from ..reference import Ridge, flat, rejection_sample

MEAN, COV = np.array([0.2, -0.1]), np.array([[1.0, 0.3], [0.3, 0.8]])


@pytest.mark.parametrize("known", [[], ["mean"], ["cov"]])
def test_exact_errors_match_the_observed_information(known):
    problem = Ridge.simulate(3, 400, [(-np.inf, -1), (0.5, 3)], 0)
    result = ft.fit(problem.x, problem.region, **{f"known_{part}": getattr(problem, part) for part in known})
    best, errors = flat(result.mean, result.cov), flat(result.mean_se, result.cov_se)
    free = np.flatnonzero(errors)

    def loglik(scores):
        p = best.copy()
        p[free] += scores * errors[free]
        return problem.loglik(p[:3], p[3:][[[0, 1, 2], [1, 3, 4], [2, 4, 5]]])

    steps = 0.01 * np.eye(len(free))
    hessian = [[loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b) for a in steps] for b in steps]
    assert len(free) == {"": 9, "mean": 6, "cov": 3}["".join(known)]
    assert np.abs(optimize.approx_fprime(np.zeros(len(free)), loglik, 1e-6)).max() < 1e-3
    np.testing.assert_allclose(np.linalg.inv(np.divide(hessian, -4e-4)).diagonal(), 1, rtol=2e-3)


@pytest.mark.parametrize(
    "region",
    [ft.HalfSpace([1, 1], 0), ft.Box(-1, 2), ft.Ball(0, 2), ~ft.Box(-0.8, 1, columns=0)],
    ids=["half-space", "box", "ball", "two tails"],
)
def test_intervals_cover(region):
    """bench/coverage.py is the full study."""
    rng, covered = np.random.default_rng(1), []
    for _ in range(60):
        result = ft.fit(rejection_sample(MEAN, COV, region.contains, 2000, rng), region, rng=rng)
        limits = np.vstack([result.conf_int(0.8), result.conf_int(0.8, of="cov")[np.triu_indices(2)]])
        covered.append((limits[:, 0] <= flat(MEAN, COV)) & (flat(MEAN, COV) <= limits[:, 1]))
    assert 0.7 < np.mean(covered) < 0.9


def test_300_dimensions_along_the_cut_and_in_little_memory():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12_000, 300))
    x[:, 0] = stats.truncnorm.ppf(rng.random(len(x)), 0.5, np.inf)
    exact, opaque = ft.fit(x, ft.Box(0.5, columns=0)), ft.fit(x, lambda x: x[0] >= 0.5, rng=0)
    tracemalloc.start()
    ratios = flat(opaque.mean_se, opaque.cov_se) / flat(exact.mean_se, exact.cov_se)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert exact.mean_se[0] > 3 * exact.mean_se[1] and np.abs(ratios - 1).max() < 0.1 and peak < 2e8


def test_a_box_in_many_columns():
    """The columns are independent, so each has the errors of its own exact fit, and those of 39 regressions."""
    line = ft.TruncatedNormal([0], [[1]], ft.Box(-1.5, 2.5)).moments()
    exact = ft.fit(ft.Moments(20_000, *line), ft.Box(-1.5, 2.5))
    result = ft.fit(
        ft.Moments(20_000, np.full(40, line.mean), line.cov * np.eye(40)), ft.Box(-1.5, 2.5), tol=0.5, rng=0
    )
    regressions = np.sqrt(39 / 20_000) * line.mean[0] / line.cov[0, 0]
    inflation = np.hypot(1, result.mc_error)
    np.testing.assert_allclose(result.mean_se / inflation, np.hypot(exact.mean_se[0], regressions), rtol=0.06)
    np.testing.assert_allclose(result.cov_se.diagonal() / inflation, exact.cov_se[0, 0], rtol=0.06)


def test_errors_include_the_simulation_error(ridge):
    with pytest.warns(ft.ConvergenceWarning):
        rough = ft.fit(ridge.x, ridge.oracle, max_draws=1500, rng=0)
    # The errors depend on where a rough fit ends, so they are compared with those of an exact fit that ends there.
    there = ft.Moments(len(ridge.x), *ft.TruncatedNormal(rough.mean, rough.cov, ridge.region).moments())
    assert rough.mc_error > 1
    np.testing.assert_allclose(rough.mean_se, ft.fit(there, ridge.region).mean_se * np.hypot(1, rough.mc_error), 0.1)


def test_conf_int(ridge):
    result = ft.fit(ridge.x, ridge.region)
    np.testing.assert_allclose(result.conf_int().T, stats.norm.interval(0.95, result.mean, result.mean_se))
    for options in ({"level": 95}, {"level": 0}, {"of": "sd"}):
        with pytest.raises(ValueError, match="must"):
            result.conf_int(**options)
