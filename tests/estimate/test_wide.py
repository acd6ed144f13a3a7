"""Many columns: the solver for ellipsoids, fewer rows than columns, and shrinkage."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.covariance import ledoit_wolf

import fasttrunc as ft
from fasttrunc._estimate.by_moments import route
from fasttrunc._integrate.quadric.node_mixture import NodeMixture
from fasttrunc.sklearn import TruncatedCovariance


def with_factors(rng, n, d):
    loadings = np.column_stack([rng.normal(1, 0.3, d), rng.normal(0, 0.3, (d, 3))])
    noise = rng.uniform(1, 2, d)
    x = rng.normal(size=(n, 4)) @ loadings.T + noise * rng.normal(size=(n, d))
    return x, loadings @ loadings.T + np.diag(noise**2)


@pytest.mark.parametrize("seed", range(9))
def test_an_ellipsoids_fit_has_the_rows_moments(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    d = int(rng.integers(13, 40))
    x = with_factors(rng, 6000, d)[0] * np.geomspace(1, 10.0 ** (seed % 4), d)
    centre = x.std(0) * rng.normal(0, seed % 2, d)
    shape = np.diag(x.var(0) * rng.uniform(0.3, 3, d))
    inner, outer = (
        ft.Ellipsoid(centre, shape, radius)
        for radius in np.quantile(np.sqrt((x - centre) ** 2 @ (1 / shape.diagonal())), [0.3, 0.8])
    )
    region = [outer, ~inner, outer & ~inner][seed % 3]
    x = x[region.contains(x)]
    monkeypatch.setattr(route, "newton", None)  # the general loop must not be needed
    result = ft.fit(x, region)
    mean, cov = result.distribution.moments()
    sd = x.std(0)
    np.testing.assert_allclose(mean / sd, x.mean(0) / sd, atol=1e-6)
    np.testing.assert_allclose(cov / np.outer(sd, sd), np.corrcoef(x.T), atol=1e-6)


@pytest.mark.parametrize("known", ["", "known_mean", "known_cov"])
@pytest.mark.parametrize("shares", [(0, 0.5), (0.5, 1), (0.45, 0.55)])
def test_an_ellipsoids_information_by_products_is_that_by_whole_steps(shares, known, monkeypatch):
    x, cov = with_factors(np.random.default_rng(0), 20_000, 40)
    inner, outer = np.quantile(np.linalg.norm(x - 0.5, axis=1), shares)
    region = ft.Ball(np.full(40, 0.5), outer) & ~ft.Ball(np.full(40, 0.5), inner)
    options = {known: np.zeros(40) if known == "known_mean" else cov} if known else {}
    result = ft.fit(x[region.contains(x)], region, **options)
    twin = pickle.loads(pickle.dumps(result))
    errors = np.append(result.mean_se, result.cov_se)
    monkeypatch.setattr(NodeMixture, "covariance_of_products", None)
    np.testing.assert_allclose(errors, np.append(twin.mean_se, twin.cov_se), rtol=1e-4)


def test_the_boundary_is_left_to_the_general_loop():
    x = np.random.default_rng(0).normal(size=(2000, 15))
    x *= 0.99 / np.linalg.norm(x, axis=1, keepdims=True)
    with pytest.warns(ft.ConvergenceWarning, match="no finite estimate"):
        ft.fit(x, ft.Ball(np.zeros(15), 1))


def curved(p):
    return p[0] + 0.1 * p[1] ** 2 > -1.5


@pytest.mark.parametrize("region", [ft.Box(-1.5, columns=[0, 1]), ft.Oracle(curved, columns=[0, 1])], ids=repr)
def test_fewer_rows_than_columns(region):
    """The columns that are read have their own fit, and the others follow by regression on them."""
    x = with_factors(np.random.default_rng(0), 90, 200)[0]
    x = x[region.contains(x)]
    with pytest.warns(ft.DataWarning, match="singular.*shrunk_cov.*transposed"):
        result = ft.fit(x, region, rng=0)
    read = ft.fit(x[:, :2], region, rng=0)
    naive = np.cov(x.T, bias=True)
    slopes = np.linalg.solve(naive[:2, :2], naive[:2])
    np.testing.assert_allclose(result.mean, x.mean(0) + (read.mean - x[:, :2].mean(0)) @ slopes)
    np.testing.assert_allclose(result.cov, naive + slopes.T @ (read.cov - naive[:2, :2]) @ slopes, atol=1e-9)
    np.testing.assert_allclose(result.cov_se[:2, :2], read.cov_se, rtol=1e-6)
    assert np.linalg.matrix_rank(result.cov) == len(x) - 1 and np.linalg.eigvalsh(result.shrunk_cov())[0] > 0.01
    assert "converged" in result.summary()


def test_a_half_space_reads_one_direction_and_other_regions_are_refused():
    x = with_factors(np.random.default_rng(0), 40, 60)[0]
    region = ft.HalfSpace(np.ones(60), 60)
    with pytest.warns(ft.DataWarning, match="shrunk_cov"):
        assert ft.fit(x[region.contains(x)], region).converged
    for message, region, options in [
        ("the region reads 60 directions.*transposed", ft.Box(-99), {}),
        ("give it columns=", lambda p: p[0] > -99, {}),
        ("hidden cells", ft.Box(-99, columns=0), {"censored": (-1, None)}),
        ("at least 61", ft.Box(-99, columns=0), {"method": "psgd"}),
    ]:
        with pytest.raises(ValueError, match=message):
            ft.fit(x, region, **options)


def test_shrinkage_keeps_the_variances():
    x = with_factors(np.random.default_rng(0), 100, 6)[0]
    result = ft.fit(x[x[:, 0] > -2], ft.Box(-2, columns=0))
    off = ~np.eye(6, dtype=bool)
    share = (result.corr_se[off] ** 2).sum() / (result.corr[off] ** 2).sum()
    np.testing.assert_allclose(result.shrunk_cov(), result.cov * np.where(off, 1 - share, 1))
    np.testing.assert_array_equal(result.shrunk_cov(1), np.diag(result.cov.diagonal()))
    np.testing.assert_array_equal(result.shrunk_cov(0), result.cov)
    assert ft.fit(x[:, 0], ft.Box()).shrunk_cov().item() == pytest.approx(x[:, 0].var())
    for bad in 1.5, -0.1, "ledoit", None:
        with pytest.raises((ValueError, TypeError), match="shrinkage must"):
            result.shrunk_cov(bad)


@pytest.mark.filterwarnings("ignore::fasttrunc.DataWarning")
@pytest.mark.parametrize("n", [60, 105, 500])
def test_a_portfolio_is_as_safe_as_ledoit_and_wolfs_on_untruncated_rows(n):
    def risk(estimate):
        weights = np.linalg.solve(estimate, np.ones(100))
        return np.sqrt(weights @ cov @ weights) / weights.sum()

    ratios = []
    for seed in range(5):
        x, cov = with_factors(np.random.default_rng(seed), 3 * n, 100)
        region = ft.HalfSpace(-np.ones(100), 70)
        estimator = pickle.loads(
            pickle.dumps(TruncatedCovariance(region, shrinkage="auto").fit(kept := x[region.contains(x)][:n]))
        )
        np.testing.assert_allclose(estimator.precision_ @ estimator.covariance_, np.eye(100), atol=1e-8)
        ratios.append(risk(estimator.covariance_) / risk(ledoit_wolf(x[:n])[0]))
    assert np.mean(ratios) < 1.15
    law = ft.TruncatedNormal(estimator.location_, estimator.covariance_, region)
    assert estimator.score(kept) == pytest.approx(law.logpdf(kept).mean())


@pytest.mark.parametrize(("d", "n", "tol"), [(700, 5000, 0.5), (400, 600, 0.25)])
def test_uncorrelated_columns_have_no_axis_to_chase(d, n, tol):
    """Noise alone would set their principal axes. The moments are exact, so the estimate is the truth."""
    limit = stats.chi2.median(d)
    moments = ft.Moments(n, np.zeros(d), 2 * stats.chi2.cdf(limit, d + 2) * np.eye(d))
    region = ft.Oracle(lambda x, limit: (x * x).sum() < limit, args=(limit,))
    result = ft.fit(moments, region, tol=tol, max_draws=2e5, rng=0)
    assert result.converged and np.sqrt(n * np.mean((result.cov - np.eye(d)) ** 2)) < tol
