import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fasttrunc as ft

INF = np.inf


def first_above(x, cut):
    return x[0] >= cut


def test_manjunath_and_wilhelms_example():
    """The figures are from their first example, as TruncatedDistributions.jl's tests record them."""
    law = ft.TruncatedNormal([0.5, 0.5], [[1, 1.2], [1.2, 2]], ft.Box([-1, -INF], [0.5, 1]))
    mean, cov = [-0.1516343, -0.3881151], [[0.1630439, 0.1613371], [0.1613371, 0.6062505]]
    assert law.mass() == pytest.approx(0.3984829, abs=5e-8)
    np.testing.assert_allclose(np.vstack(law.moments()), [mean, *cov], atol=1e-7)
    draws = law.rvs(200_000, rng=0)
    np.testing.assert_allclose(np.vstack([draws.mean(0), np.cov(draws.T)]), [mean, *cov], atol=6e-3)


@pytest.mark.parametrize("cut", [(10, 11), (-11, -10), (-INF, 0.5), (-INF, INF), (50, INF)])
def test_one_dimension_against_scipy(cut):
    law, expected = ft.TruncatedNormal(0, 1, ft.Box(*cut)), stats.truncnorm(*cut)
    draws = law.rvs(5000, rng=0)[:, 0]
    assert stats.kstest(draws, expected.cdf).pvalue > 0.01 and len(set(draws)) == 5000
    np.testing.assert_allclose(law.logpdf(draws), expected.logpdf(draws), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(np.vstack(law.moments())[:, 0], expected.stats(), rtol=1e-5, atol=1e-12)


def test_far_tails_are_mirror_images():
    right, left = (ft.TruncatedNormal(0, 1, box).rvs(1000, rng=0) for box in (ft.Box(10, 11), ft.Box(-11, -10)))
    np.testing.assert_array_equal(right, -left)


def test_draws_have_float64_resolution():
    draws = ft.TruncatedNormal([0, 0], np.eye(2), ft.Ball(0, 1)).rvs((100, 5), rng=0)
    assert draws.shape == (100, 5, 2) and (draws != draws.astype(np.float32)).all()


def test_logpdf():
    cov = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 1]])
    law = ft.TruncatedNormal([0, 0, 0], cov, ft.Box([0, 0, -INF]))
    mass = 0.25 + np.arcsin(0.5 / np.sqrt(2)) / (2 * np.pi)
    x = np.array([[1, 2, -3], [200, 0, 0], [-1, 1, 1], [INF, 1, 1], [np.nan, 1, 1]])
    expected = [*stats.multivariate_normal(cov=cov).logpdf(x[:2]) - np.log(mass), -INF, -INF, np.nan]
    np.testing.assert_allclose(law.logpdf(x), expected, atol=1e-4)
    assert law.pdf(x[0]) == pytest.approx(np.exp(expected[:1]), rel=1e-4)
    with pytest.raises(ValueError, match="dimension 3"):
        law.logpdf(x[:, :2])


def test_a_singular_covariance_and_labels():
    law = ft.TruncatedNormal(pd.Series([0, 1], ["a", "b"]), [[1, 2], [2, 4]], ft.Box(0, columns="a"))
    draws = law.rvs(100, rng=0)
    np.testing.assert_allclose(draws[:, 1], 1 + 2 * draws[:, 0])
    np.testing.assert_allclose(law.pdf([[1, 3], [1, 2]]), [2 * stats.norm.pdf(1) / np.sqrt(5), 0])


@pytest.mark.parametrize(
    ("d", "region", "log_mass", "first"),
    [
        (5, ft.Oracle(first_above, (6.0,)), stats.norm.logsf(6), stats.truncnorm(6, INF)),
        (3, ft.Box(10, 11), 3 * np.log(stats.norm.sf(10) - stats.norm.sf(11)), stats.truncnorm(10, 11)),
        (25, ft.Box(0), -25 * np.log(2), stats.halfnorm),
        (3, ft.Box(1, 1.001), 3 * np.log(stats.norm.cdf(1.001) - stats.norm.cdf(1)), stats.truncnorm(1, 1.001)),
    ],
)
def test_rare_regions(d, region, log_mass, first):
    law = ft.TruncatedNormal(np.zeros(d), np.eye(d), region)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* approximate, and not independent")
        draws = law.rvs(3000, rng=0)
    assert region.contains(draws).all() and len(np.unique(draws[:, 0])) > 2990
    assert stats.kstest(draws[:, 0], first.cdf).statistic < 0.04
    assert law.log_mass() == pytest.approx(log_mass, abs=0.06)
    assert law.moments().mean[0] == pytest.approx(first.mean(), abs=0.04 * first.std())


def test_far_pieces_get_their_own_weights():
    law = ft.TruncatedNormal([0, 0, 0], np.eye(3), lambda x: x[0] > 5 or x[1] < -5.2)
    share = stats.norm.sf(5) / (stats.norm.sf(5) + stats.norm.sf(5.2))
    with pytest.warns(ft.ConvergenceWarning, match="approximate"):
        assert np.mean(law.rvs(5000, rng=0)[:, 0] > 5) == pytest.approx(share, abs=0.03)
    assert law.mass() == pytest.approx(stats.norm.sf(5) / share, rel=0.01)


@pytest.mark.parametrize(("d", "width"), [(3, 1e-7), (6, 1e-10)])
def test_a_very_thin_slice_of_a_ball_has_its_mass(d, width):
    """It once counted as empty. And in a frame that suits it, the precisions span 1/width²."""
    normal = np.full(d, d**-0.5)
    region = ft.Polytope([normal, -normal], [1 + width, -1]) & ft.Ball(np.zeros(d), 2.0)
    mass = ft.TruncatedNormal(np.zeros(d), np.eye(d), region, rtol=1e-3, rng=0).mass()
    assert mass / width == pytest.approx(stats.norm.pdf(1) * stats.chi2.cdf(3, d - 1), rel=5e-3)
