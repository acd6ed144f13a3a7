import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import fasttrunc as ft

from ..reference import Ridge, newton_gap, population, rejection_sample

INF = np.inf


def quantiles(mean, sd, low, high, n=200):
    return stats.truncnorm.ppf((np.arange(n) + 0.5) / n, (low - mean) / sd, (high - mean) / sd, mean, sd)


def test_cohens_bushings():
    """The summary is from Cohen (1957)."""
    result = ft.fit(ft.Moments(75, 0.60014933, 3.71187e-7), ft.Box(0.5985, 0.6015))
    assert [result.mean[0], result.cov[0, 0] ** 0.5] == pytest.approx([0.60017512, 0.00066302], abs=6e-9)
    assert (result.method, result.n_draws, result.mc_error) == ("exact", 0, 0)


@pytest.mark.parametrize(
    ("law", "expected"), [((20, 4, 22, INF), [20.14101, 3.94848]), ((-3, 0.5, -4.5, -3.2), [-3.00280, 0.49888])]
)
@pytest.mark.parametrize("opaque", [False, True])
def test_quantile_samples(law, expected, opaque):
    region = ft.Oracle(between, law[2:]) if opaque else ft.Box(*law[2:])
    result = ft.fit(quantiles(*law), region)
    assert [result.mean[0], result.cov[0, 0] ** 0.5] == pytest.approx(expected, abs=6e-6)


def between(x, low, high):
    return low <= x[0] <= high


def exact_moments(cuts, peak):
    """Of N(0, 1) on some intervals, by adaptive quadrature about `peak`."""

    def integral(power):
        def f(x):
            return (x - peak) ** power * np.exp((peak - x) * (peak + x) / 2)

        return sum(integrate.quad(f, *cut, epsabs=1e-15, epsrel=1e-12)[0] for cut in cuts)

    mean, square = integral(1) / integral(0), integral(2) / integral(0)
    return ft.Moments(1000, peak + mean, square - mean**2)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(
    "cuts",
    [[(0, 9)], [(10, 11)], [(40, 42)], [(-0.05, 0.1)], [(-9, -1), (2, 9)], [(-32, -30), (30.01, 32)],
     [(-3, -2.9), (0, 0.1), (5, 6)]],
)  # fmt: skip
def test_exact_moments_give_back_the_normal(cuts):
    region = ft.Box(*cuts[0])
    for cut in cuts[1:]:
        region |= ft.Box(*cut)
    result = ft.fit(exact_moments(cuts, min(max(low, -high, 0) for low, high in cuts)), region)
    assert result.converged and [result.mean[0], result.cov[0, 0]] == pytest.approx([0, 1], abs=2e-6)


@pytest.mark.filterwarnings("ignore::fasttrunc.ConvergenceWarning")
@given(st.lists(st.integers(-50, 50), min_size=2, max_size=8, unique=True), st.integers(0, 99))
def test_any_union_of_intervals_ends_at_the_maximum_or_the_boundary(edges, seed):
    edges = np.sort(edges) / 10
    problem = Ridge.simulate(2, 5000, np.append(edges, INF)[: (len(edges) + 1) // 2 * 2].reshape(-1, 2), seed)
    result = ft.fit(problem.x, problem.region)
    assert result.status != "budget" and problem.loglik(result.mean, result.cov) > problem.loglik(
        problem.mean, problem.cov
    )
    assert not result.converged or problem.distance(result.mean, result.cov).max() < 1e-3


@pytest.mark.parametrize("cuts", [[(0.5, INF)], [(-0.5, 1.5)], [(-INF, -1), (1.5, INF)], [(5, INF)]])
def test_one_direction_in_many_dimensions_needs_no_draws(cuts):
    problem = Ridge.simulate(30, 20_000, cuts, 1)
    result = ft.fit(problem.x, problem.region)
    assert result.n_draws == 0 and problem.distance(result.mean, result.cov).max() < 1e-3
    assert result.loglik == pytest.approx(problem.loglik(result.mean, result.cov), abs=1e-5)


@pytest.mark.parametrize(
    "region",
    [ft.Box(), ft.Box([-INF] * 3), ft.HalfSpace([1, 2, 3], INF), ft.Box(0) | ft.Box(upper=0, columns=0) | ft.Box()],
)
def test_no_truncation_gives_the_plain_moments(ridge, region):
    result, n = ft.fit(ridge.x, region, rng=0), len(ridge.x)
    cov, slack = np.cov(ridge.x.T, bias=True), 1e-12 if result.method == "exact" else 0.01
    np.testing.assert_allclose(result.mean, ridge.x.mean(0), atol=slack)
    np.testing.assert_allclose(result.cov, cov, atol=slack)
    np.testing.assert_allclose(result.mean_se, np.sqrt(cov.diagonal() / n), rtol=2 * slack)
    assert result.mass == pytest.approx(1)


def test_a_region_of_low_rank_is_fitted_in_its_own_dimensions():
    rng, widths = np.random.default_rng(0), set()
    mean, cov = population(12, rng)
    faces = rng.normal(size=(5, 2)) @ rng.normal(size=(2, 12))

    def recording(x):
        widths.add(x.shape[1])
        return np.abs(x[:, 0] - mean[7]) > 0.5

    region = ft.Polytope(faces, faces @ mean + 8) & ft.Oracle(recording, vectorized=True, columns=7)
    region &= ft.Box(np.where(np.arange(12) == 2, mean[2] - 1, -INF))
    x = rejection_sample(mean, cov, region.contains, 2000, rng)
    result = ft.fit(x, region, rng=0)
    with result.distribution._open(rng) as truncation:
        assert truncation.located()[0].start.rank == 4 and widths == {1}
    assert newton_gap(x, rejection_sample(result.mean, result.cov, region.contains, 100_000, rng)) < 0.2


def test_a_comb_too_fine_to_scan_is_simulated():
    x = np.random.default_rng(0).normal(size=8000)
    result = ft.fit(x[x * 5000 % 1 < 0.5], lambda x: x[0] * 5000 % 1 < 0.5, rng=0)
    assert result.method != "exact" and result.mass == pytest.approx(0.5, abs=0.01)
