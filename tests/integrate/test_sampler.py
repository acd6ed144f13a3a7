"""TruncatedNormal where plain draws fail: separate pieces, extreme scales, masses near 0 and 1."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import integrate, special, stats

import fasttrunc as ft
from fasttrunc._integrate.monte_carlo import locate
from fasttrunc._integrate.monte_carlo.resampling import Resampler

from ..reference import equicorrelated_box

INF = np.inf


def law(d, region, correlation=0.0, **options):
    return ft.TruncatedNormal(np.zeros(d), (1 - correlation) * np.eye(d) + correlation, region, **options)


def corners(d):
    region = ft.Box(-4, 4)
    for j in range(d):
        region &= ~ft.Box(-3, 3, columns=[j])
    return region


@pytest.mark.parametrize(
    "region", [corners(6), ft.Box(2) | ft.Box(upper=-2), ft.Ball(5, 1) | ft.Ball(-5, 1), ~ft.Ball(0, 12)],
    ids=["corners", "orthants", "balls", "lobes"],
)  # fmt: skip
def test_mirrored_pieces_get_half_the_draws_each(region):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* approximate, and not independent")
        draws = law(6, region, 0.1).rvs(1000, rng=6)
    assert region.contains(draws).all() and np.mean(draws.sum(1) > 0) == pytest.approx(0.5, abs=0.05)


def test_unequal_pieces_get_their_own_weights():
    distribution = law(5, ft.Box(1.5) | ft.Box(-2.5, -1.3), 0.2)
    (up, above, _), (down, below, _) = equicorrelated_box(5, 0.2, 1.5, INF), equicorrelated_box(5, 0.2, -2.5, -1.3)
    share = special.expit(up - down)
    assert distribution.log_mass() == pytest.approx(np.logaddexp(up, down), abs=4e-4)
    np.testing.assert_allclose(distribution.moments().mean, share * above + (1 - share) * below, atol=2e-3)
    assert np.mean(distribution.rvs(20_000, rng=0)[:, 0] > 0) == pytest.approx(share, abs=0.012)


def test_the_outside_of_a_box():
    cov = 0.7 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    draws = ft.TruncatedNormal(np.zeros(20), cov, ~ft.Box(lower=-5.199338)).rvs(2000, rng=1)
    assert stats.chisquare(np.bincount(draws.argmin(1))).pvalue > 0.01


@pytest.mark.parametrize(("d", "upper"), [(1, 9), (2, 4.4), (3, 8), (8, 4.4), (60, 7)])
def test_a_mass_near_one_keeps_its_digits(d, upper):
    assert law(d, ft.Box(upper=upper)).log_mass() == pytest.approx(d * stats.norm.logcdf(upper), rel=0.01, abs=0)
    assert law(d, ft.Ball(0, 14)).log_mass() == pytest.approx(-stats.chi2.sf(196, d), rel=0.01, abs=0)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_thin_and_far_intervals(d):
    thin = law(d, ft.Box(0, 1e-20), 0.5)
    far = ft.TruncatedNormal(np.full(d, -1e18), 1e16 * np.eye(d), ft.Box(0, 1))
    for distribution, expected in ((thin, stats.uniform(0, 1e-20)), (far, stats.expon(0, 0.01))):
        mean, cov = distribution.moments()
        assert stats.kstest(distribution.rvs(2000, rng=0)[:, -1], expected.cdf).pvalue > 0.01
        np.testing.assert_allclose([mean[-1], cov[-1, -1]], expected.stats(), rtol=2e-3)
    assert thin.log_mass() == pytest.approx(
        d * np.log(1e-20) + stats.multivariate_normal(cov=thin.cov).logpdf(np.zeros(d))
    )


def test_a_far_column_beside_a_free_one():
    mean, cov = ft.TruncatedNormal([-1e18, 3], [[1e16, 0], [0, 4]], ft.Box(0, 1, columns=0)).moments()
    np.testing.assert_allclose([*mean, *cov.diagonal()], [0.01, 3, 1e-4, 4])


@pytest.mark.parametrize(
    "region",
    [ft.Box(1) & ft.Box(upper=0), ~ft.Box(), ft.Box(1, 1), ft.Box(1, 1, columns=0), ft.Ball(0, 1) & ft.Ball(3, 1),
     ft.Box(0) & ft.HalfSpace([1, 2], -1, columns=[0, 1]), ft.Ball(0, 1) & ft.Box(2), ft.Ball(0, 1) & ~ft.Ball(0, 2),
     ft.Box(0, 1) & ~ft.Ball(0.1, 9)],
)  # fmt: skip
@pytest.mark.parametrize("d", [2, 5])
def test_an_empty_region_has_no_mass_and_says_so(d, region):
    assert law(d, region).mass() == 0
    for use in (lambda: law(d, region).rvs(5, rng=0), law(d, region).moments, lambda: law(d, region).cdf(np.zeros(d))):
        with pytest.raises(RuntimeError, match="is empty"):
            use()


def test_a_refusal_names_no_argument_that_the_class_lacks():
    with pytest.raises(RuntimeError, match="cannot sample") as caught:
        law(2, lambda x: x[0] == x[1]).rvs(5, rng=0)
    assert "max_draws" not in str(caught.value)


def test_an_opaque_region_of_separate_pieces_is_weighed():
    distribution = law(6, lambda x: np.abs(x - 3).max() < 0.3 or np.abs(x + 3).max() < 0.25, rtol=0.01)
    pieces = 6 * np.log(stats.norm.sf([2.7, 2.75]) - stats.norm.sf([3.3, 3.25]))
    assert distribution.log_mass() == pytest.approx(np.logaddexp(*pieces), abs=0.03)


def test_searches_that_disagree_warn(monkeypatch):
    """Here each search is made to find one piece alone."""
    found = iter(np.full((3, 1, 12), 3.0) * np.array([1, -1, 1])[:, None, None])
    monkeypatch.setattr(
        locate, "_scaled", lambda model, simulation, widths: next(found) if widths[-1] > 1 else np.empty((0, 12))
    )
    distribution = law(12, lambda x: np.abs(x - 3).max() < 0.3 or np.abs(x + 3).max() < 0.3, rtol=0.01)
    with pytest.warns(ft.ConvergenceWarning, match="independent searches"):
        distribution.log_mass()


@pytest.mark.parametrize(("d", "error"), [(2, 1e-12), (3, 1e-9)])
@pytest.mark.parametrize("correlation", [-0.45, 0.3, 0.999])
def test_orthants_in_two_and_three_directions(d, error, correlation):
    exact = 2.0**-d + (d * (d - 1) / 2) * np.arcsin(correlation) / (2 ** (d - 1) * np.pi)
    assert law(d, ft.Box(0), correlation).mass() == pytest.approx(exact, rel=error)


@pytest.mark.parametrize(("d", "low", "high"), [(2, 4, 9), (3, 3, 3.2), (3, -INF, -4), (3, -0.3, 5)])
def test_boxes_in_two_and_three_directions(d, low, high):
    expected = equicorrelated_box(d, 0.4, low, high)[0]
    assert law(d, ft.Box(low, high), 0.4).log_mass() == pytest.approx(expected, abs=1e-12 if d == 2 else 1e-9)


def test_botevs_box():
    """The problem is after Botev (2017); with this precision matrix, one quadrature over the sum gives its mass."""

    def given(s):
        return integrate.fixed_quad(lambda x: np.exp(-x * x / 4 + 1j * s * (x - 0.5) - 12.5 * x), 0.5, 1, n=80)[0]

    def term(s):  # exp(−S²/4) is a Fourier integral, taken here through the saddle point
        return (given(s) ** 50 * np.exp(-((s + 12.5j) ** 2) + 25j * s)).real

    mass = integrate.quad(term, -6, 6, epsabs=0)[0] / np.sqrt(np.pi) * np.sqrt(51 / 2**50) / (2 * np.pi) ** 25
    distribution = ft.TruncatedNormal(np.zeros(50), np.linalg.inv(np.eye(50) / 2 + 0.5), ft.Box(0.5, 1))
    assert distribution.log_mass() == pytest.approx(np.log(mass), abs=5e-4)


def test_the_error_of_the_mass_is_honest_and_follows_rtol():
    expected, scores = equicorrelated_box(12, 0.5, -0.5, 2)[0], []
    for seed in range(40):
        distribution = law(12, ft.Box(-0.5, 2), 0.5, rtol=[1e-3, 3e-5][seed % 2], rng=seed)
        assert distribution.log_mass_error() <= [1e-3, 3e-5][seed % 2]
        scores.append((distribution.log_mass() - expected) / distribution.log_mass_error())
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_draws_in_a_rare_box_are_exact_and_independent():
    distribution, (_, mean, cov) = law(30, ft.Box(2), 0.4), equicorrelated_box(30, 0.4, 2, INF)
    np.testing.assert_allclose(np.vstack(distribution.moments()), [mean, *cov], atol=1e-3)
    draws = distribution.rvs(20_000, rng=0)
    scores = (draws.sum(1) - mean.sum()) / np.sqrt(cov.sum())
    assert max(abs(scores.mean()), abs(scores.std() - 1), abs(np.mean(scores[1:] * scores[:-1]))) < 0.025


def test_draws_in_a_rare_ellipsoid_are_exact():
    draws = law(30, ft.Ball(0, 1.5)).rvs(3000, rng=0)
    assert stats.kstest((draws**2).sum(1), lambda q: stats.chi2.cdf(q, 30) / stats.chi2.cdf(2.25, 30)).pvalue > 0.01


def test_draws_that_cannot_be_exact_say_so(monkeypatch):
    """Many faces that are only tested leave tilting almost nothing to accept."""
    counts, attempt = [], Resampler.attempt
    monkeypatch.setattr(Resampler, "attempt", lambda self, count: counts.append(count) or attempt(self, count))
    faces = np.random.default_rng(0).normal(size=(300, 14))
    with pytest.warns(ft.ConvergenceWarning) as caught:
        draws = law(14, ft.Polytope(faces, np.full(300, 0.3))).rvs(4000, rng=0)
    assert any("not independent" in str(warning.message) for warning in caught)
    assert (draws @ faces.T <= 0.3).all() and sum(counts) < 5000


def test_draws_in_a_very_thin_shell_say_that_they_are_not_exact():
    with pytest.raises(ft.ConvergenceWarning, match="thin shell"), warnings.catch_warnings(action="error"):
        law(5, ft.Ball(0, 2.0001) & ~ft.Ball(0, 2)).rvs(100_000, rng=0)


def test_cdf():
    points = np.array([-INF, 0, 1.5, 2.9, 7, np.nan])
    np.testing.assert_allclose(law(1, ft.Box(1, 3)).cdf(points), stats.truncnorm(1, 3).cdf(points), rtol=1e-12)
    np.testing.assert_allclose(law(1, ~ft.Box(-40, 40)).cdf([-40, 0, 40.01]), [0.5, 0.5, 1 - np.exp(-0.4) / 2], 1e-3)
    expected = np.exp(equicorrelated_box(6, 0.3, 0, 1)[0] - equicorrelated_box(6, 0.3, 0, INF)[0])
    np.testing.assert_allclose(law(6, ft.Box(0), 0.3).cdf([[1] * 6, [INF] * 6, [-1] * 6]), [expected, 1, 0], rtol=5e-4)
    for region in (ft.Ball(0, 1), ft.Oracle(lambda x: abs(x[0]) > abs(x[1]))):
        assert law(2, region).cdf([0, 0]) == pytest.approx([0.25], abs=1e-3)


def test_rng_workers_and_pickles_keep_every_bit():
    first, *others = (law(20, ft.Box(0), 0.5, workers=workers, rng=3) for workers in (1, 2, 5))
    for other in (*others, pickle.loads(pickle.dumps(first))):
        assert (other.log_mass(), other.rvs(9000, 0).tobytes()) == (first.log_mass(), first.rvs(9000, 0).tobytes())
    assert law(20, ft.Box(0), 0.5, rng=4).log_mass() != first.log_mass()


@pytest.mark.parametrize("options", [{"rtol": 0}, {"rtol": "1"}, {"workers": 0}, {"rng": "seed"}, {"rng": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        law(2, ft.Box(0), **options)


def test_a_fits_loglik_serves_a_likelihood_ratio_test():
    n, (log_mass, mean, cov), truth = 3000, equicorrelated_box(6, 0.3, -0.5, INF), 0.7 * np.eye(6) + 0.3
    result = ft.fit(ft.Moments(n, mean, cov), ft.Box(-0.5), known_mean=np.zeros(6), known_cov=truth, rng=0)
    exact = n * (
        stats.multivariate_normal(cov=truth).logpdf(mean) - np.trace(np.linalg.solve(truth, cov)) / 2 - log_mass
    )
    assert 0 < result.loglik_error < 0.05 and abs(result.loglik - exact) < 4 * result.loglik_error
