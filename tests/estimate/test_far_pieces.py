"""Regions with a small piece far from the main one. Each opaque oracle has a built-in twin whose fit is exact."""

import pickle

import numba
import numpy as np
import pytest
from scipy import stats

import fasttrunc as ft
from fasttrunc._base.runtime import Runner
from fasttrunc._frame.model import Model
from fasttrunc._integrate.detect import outer_polytope
from fasttrunc._integrate.monte_carlo import adaptive
from fasttrunc._integrate.monte_carlo.hearing import Hearing, heard
from fasttrunc._integrate.proposals.independent import Importance
from fasttrunc._integrate.simulation import Simulation

from ..reference import equicorrelated_box, flat


@numba.njit
def either(x, first, second, a, b):
    return np.sum(first * x) > a or np.sum(second * x) > b


@numba.njit
def floor_or_corner(x, a, b):
    return x[0] > a or (x[1] > b and x[2] < -b)


@numba.njit
def ball_or_ring(x, near, low, high):
    square = np.sum(x * x)
    return square < near or low < square < high


def two_tails(d, a, b, oblique=False):
    first, second = np.eye(d)[:2]
    if oblique:
        second = np.append(0, np.full(d - 1, (d - 1) ** -0.5))
    return d, ft.HalfSpace(-first, -a) | ft.HalfSpace(-second, -b), ft.Oracle(either, (first, second, a, b))


def corner(d, a, b):
    twin = ft.Box(a, columns=0) | ft.Box([b, -np.inf], [np.inf, -b], columns=[1, 2])
    return d, twin, ft.Oracle(floor_or_corner, (a, b))


def ring(d, mass, share, beyond=0.0):
    limits = stats.chi2.isf([1 - mass, mass * (share + beyond), mass * beyond], d)
    near, low, high = (ft.Ball(np.zeros(d), min(limit, 1e6) ** 0.5) for limit in limits)
    return d, near | (high & ~low), ft.Oracle(ball_or_ring, tuple(limits))


PIECES = {
    "two floors": two_tails(2, 1.8, 4.1),
    "two floors of 6": two_tails(6, 2.4, 4.2),
    "an oblique tail of 20": two_tails(20, 1.5, 3.8, oblique=True),
    "a corner": corner(4, 2.0, 2.3),
    "a shell": ring(6, 0.1, 0.002),
    "a shell of 10": ring(10, 0.05, 0.002),
    "a ring of 14": ring(14, 0.2, 0.005, 0.005),
}


def rows_of(d, twin, n, seed):
    return ft.TruncatedNormal(np.zeros(d), np.eye(d), twin).rvs(n, rng=seed)


def assert_agrees(result, exact, twin):
    """In the estimate, the standard errors and the mass."""
    errors = flat(exact.mean_se, exact.cov_se)
    assert result.converged and exact.method == "exact"
    assert (np.abs(flat(result.mean, result.cov) - flat(exact.mean, exact.cov)) <= errors).all()
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), errors, rtol=0.25)
    there = ft.TruncatedNormal(result.mean, result.cov, twin)
    assert result.log_mass == pytest.approx(there.log_mass(), abs=0.03)


@pytest.mark.parametrize("seed", [11, 12])
@pytest.mark.parametrize("name", PIECES)
def test_an_oracle_finds_its_far_piece(name, seed):
    d, twin, oracle = PIECES[name]
    x = rows_of(d, twin, 2231, seed)
    assert_agrees(ft.fit(x, oracle, rng=seed), ft.fit(x, twin), twin)


def test_no_covariance_resonates_with_the_sobol_points():
    """A far shell is hit by few draws from each wide normal. With one order of coordinates, one error was 0.39."""
    d, twin, oracle = PIECES["a shell"]
    x = rows_of(d, twin, 2231, 12)
    exact, fits = ft.fit(x, twin), [ft.fit(x, oracle, rng=seed) for seed in range(160)]
    errors = (np.array([fit.cov for fit in fits]) - exact.cov) / exact.cov_se
    assert np.sqrt(np.mean(errors**2, 0)).max() < 0.25


@pytest.mark.parametrize("name", PIECES)
def test_moments_have_no_rows_to_show_it(name):
    d, twin, oracle = PIECES[name]
    data = ft.Moments(3000, *ft.TruncatedNormal(np.zeros(d), np.eye(d), twin).moments())
    assert_agrees(ft.fit(data, oracle, rng=0), ft.fit(data, twin), twin)


@pytest.mark.parametrize("name", ["two floors", "a shell of 10"])
@pytest.mark.parametrize("given", ["known_mean", "known_cov", "n_outside"])
def test_with_a_known_part_or_a_count(name, given):
    d, twin, oracle = PIECES[name]
    lost = 2000 * np.expm1(-ft.TruncatedNormal(np.zeros(d), np.eye(d), twin).log_mass())
    options = {given: {"known_mean": np.zeros(d), "known_cov": np.eye(d), "n_outside": lost}[given]}
    x = rows_of(d, twin, 2000, 0)
    assert_agrees(ft.fit(x, oracle, rng=0, **options), ft.fit(x, twin, **options), twin)


def test_a_selection():
    d, twin, _ = PIECES["two floors"]
    x = rows_of(d, twin, 2231, 11)
    result = ft.fit(x, ft.Selection(lambda p: 1.0 * (p[0] > 1.8 or p[1] > 4.1)), rng=0)
    assert_agrees(result, ft.fit(x, twin), twin)


def test_a_piece_without_rows_still_rules_out_the_boundary():
    """These rows are more spread out than any normal's tail. But a far wider normal would fill the other piece."""
    _, twin, oracle = two_tails(2, 2.0, 5.5)
    rng = np.random.default_rng(0)
    x = np.column_stack([2 + rng.gamma(0.8, size=1000), rng.normal(size=1000)])
    with pytest.warns(ft.ConvergenceWarning, match="no finite estimate"):
        ft.fit(x, ft.Box(2, columns=0))
    assert_agrees(ft.fit(x, oracle, rng=0), ft.fit(x, twin), twin)


@pytest.mark.parametrize("piece", [two_tails(3, 0.5, 4.6), ring(4, 0.4, 1e-4)])
def test_a_million_rows_do_not_hide_a_far_piece_from_the_batches(piece):
    d, twin, oracle = piece
    data = ft.Moments(1e6, *ft.TruncatedNormal(np.zeros(d), np.eye(d), twin).moments())
    assert_agrees(ft.fit(data, oracle, rng=0), ft.fit(data, twin), twin)


def outside_of_a_box(d, near=2.0, far=4.8):
    """On independent columns, it has moments in closed form."""
    upper = np.append(near, np.full(d - 1, 4.4 if d == 4 else far))
    inside = stats.norm.cdf(upper).prod()
    mean, variance = stats.truncnorm.stats(-np.inf, upper)
    outer_mean = -inside * mean / (1 - inside)
    second = (np.eye(d) - inside * (np.diag(variance) + np.outer(mean, mean))) / (1 - inside)
    return ft.Moments(3000, outer_mean, second - np.outer(outer_mean, outer_mean)), ~ft.Box(upper=upper)


@pytest.mark.parametrize("d", [4, 16, 40])
def test_no_piece_of_a_shape_is_left_out(d):
    result = ft.fit(*outside_of_a_box(d), rng=0)
    assert np.abs(result.mean / result.mean_se).max() < 0.9 and abs(result.mean[0]) < 0.25


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_a_fit_that_spills_into_far_pieces_comes_back(seed):
    """The near face alone leads to a mean of −3. By whole Newton steps from there, about half of the seeds diverge."""
    result = ft.fit(*outside_of_a_box(40), rng=seed, max_draws=200_000_000)
    assert result.converged and abs(result.mean[0]) < 0.25


def test_axes_that_only_noise_singles_out_do_not_keep_a_fit_moving():
    """The columns are independent. Axes that are chosen anew at each step follow the noise, and it ends "budget"."""
    result = ft.fit(*outside_of_a_box(100, 1.2, 4.6), rng=0)
    assert result.converged and abs(result.mean[0]) < 0.25


def test_a_fit_starts_again_when_a_face_that_led_to_the_boundary_falls(monkeypatch):
    """The first trials are made to miss the far pieces. Within the near face alone, there is no finite estimate."""
    monkeypatch.setattr(outer_polytope, "verified", lambda simulation, frame, detected, known, guess: detected)
    data, _ = outside_of_a_box(36, 2.3, 4.6)
    result = ft.fit(data, ft.Oracle(lambda x: x[0] > 2.3 or x[1:].max() > 4.6), rng=0)
    assert result.converged and abs(result.mean[0]) < 0.3


@pytest.mark.parametrize("witness", ["rows", "wide draws"])
def test_witnesses_object_to_draws_that_miss_a_shell(witness):
    """The draws come from a normal that suits the ball alone, which is all there is to the second region."""
    d, twin, oracle = ring(40, 0.02, 0.01)
    for region, shape, missed in (oracle, twin, True), (*[ring(40, 0.02, 1e-30)[i] for i in (2, 1)], False):
        x = rows_of(d, shape, 2000, 0)
        spread = np.sqrt(np.median(np.mean(x * x, 1)))
        model = Model(np.zeros(d), spread * np.eye(d), np.zeros(d), np.full(d, spread**2))
        rows_at = (lambda at, x=x: x[(at * len(x)).astype(int)]) if witness == "rows" else None
        with Runner(1) as runner:
            compiled = region._program(d, None).compile()
            simulation = Simulation(compiled, runner, np.random.default_rng(0), 1e7, 3e-5, x[:0], rows_at, len(x))
            method = Importance(simulation, model)
            method._share = 1.0
            assert heard(simulation, model, method.draw(model, 50_000, 2000)).thin == missed


def test_without_witnesses_batches_miss_a_shell(monkeypatch):
    d, twin, oracle = PIECES["a shell of 10"]
    x = rows_of(d, twin, 2231, 11)
    fitted = ft.fit(x, oracle, rng=0)
    monkeypatch.setattr(adaptive, "heard", lambda *_: Hearing())
    monkeypatch.setattr(adaptive, "MOST_DIRECTIONS", 0)
    with pytest.warns(ft.ConvergenceWarning):
        ft.fit(x, oracle, rng=0, max_draws=3 * fitted.n_draws)


def test_the_fitted_distribution_sees_the_piece_too():
    d, twin, oracle = PIECES["two floors"]
    result = ft.fit(rows_of(d, twin, 2231, 11), oracle, rng=0)
    found, exact = result.distribution.moments(), ft.TruncatedNormal(result.mean, result.cov, twin).moments()
    np.testing.assert_allclose(flat(*found), flat(*exact), atol=0.003)


def test_unread_columns_stay_where_they_were_verified():
    """The small ball holds no row, and the fitted mean lies in it."""
    x = np.random.default_rng(0).multivariate_normal(np.zeros(20), 0.5 + 0.5 * np.eye(20), 20_000)
    x = x[x[:, 0] > 0]
    region = ft.Oracle(lambda p: p[0] > 0 or np.sum(p[1:] ** 2) < 1)
    exact = ft.fit(x, ft.Box(0, columns=0))
    results = [ft.fit(x, region, rng=seed) for seed in range(4)]
    assert any(result.method == "exact" for result in results)  # which has left the other columns unread
    for each in *results, *pickle.loads(pickle.dumps(results)):
        # At the fit's own estimate, since `tol` lets the mass be 1% from the exact fit's.
        assert each.mass == pytest.approx(stats.norm.cdf(each.mean[0] / each.cov[0, 0] ** 0.5), rel=0.01)
        assert each.loglik == pytest.approx(exact.loglik, abs=3 * each.loglik_error + 0.01)


@pytest.mark.parametrize("seed", [7, 18, 40, 171, 403, 837])
def test_the_mass_outside_a_box_under_a_nearly_singular_normal(seed):
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 9))
    factor = rng.normal(size=(d, rng.integers(1, d))) * 10 ** rng.uniform(-1, 3)
    own = 10 ** rng.uniform(-14, 0, d)
    mean = rng.normal(size=d) * 10 ** rng.uniform(-1, 2.5)
    upper = rng.normal(size=d) * 2 + rng.uniform(0, 3)
    box = ft.Box(upper - rng.exponential(5, d) if rng.random() < 0.4 else -np.inf, upper)
    draws = mean + rng.normal(size=(100_000, factor.shape[1])) @ factor.T + rng.normal(size=(100_000, d)) * own**0.5
    inside = box.contains(draws).mean()
    for region, expected in (box, inside), (~box, 1 - inside):
        law = ft.TruncatedNormal(mean, factor @ factor.T + np.diag(own), region, rtol=0.01)
        assert law.mass() == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_mass_outside_a_box_reaches_its_rtol_where_the_gaps_overlap(correlation):
    law = ft.TruncatedNormal(np.zeros(10), correlation + (1 - correlation) * np.eye(10), ~ft.Box(upper=2), rtol=5e-5)
    assert law.log_mass_error() < 5e-5
    assert law.mass() == pytest.approx(-np.expm1(equicorrelated_box(10, correlation, -np.inf, 2)[0]), rel=2e-4)


def tiny_or_far(d, tiny, far):
    near, beyond = stats.chi2.ppf(tiny, d), min(stats.chi2.isf(far, d), 1e300)
    twin = ft.Ball(np.zeros(d), near**0.5) | ~ft.Ball(np.zeros(d), beyond**0.5)
    return twin, ft.Oracle(ball_or_ring, (near, beyond, np.inf))


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_climbs_between_a_tiny_piece_and_a_far_one(seed):
    twin = tiny_or_far(2, 1e-4, 2e-6)[0]
    x = rows_of(2, twin, 2000, seed)
    result = ft.fit(x, twin)
    gain = result.loglik - ft.TruncatedNormal(np.zeros(2), np.eye(2), twin).logpdf(x).sum()
    assert result.converged and 0 < gain < stats.chi2.isf(1e-3, 5) / 2


def test_a_far_piece_with_no_rows_bounds_the_fit_of_a_tiny_one():
    twin, oracle = tiny_or_far(5, 1e-6, 1e-9)
    x = rows_of(5, twin, 500, 0)
    result, exact = ft.fit(x, oracle, rng=0), ft.fit(x, twin)
    assert result.converged and np.abs((result.cov - exact.cov) / exact.cov_se).max() < 0.5


@pytest.mark.parametrize(("d", "tiny", "far"), [(4, 1e-5, 0), (20, 1e-5, 0), (3, 1e-6, 1e-9)])
def test_the_search_finds_a_small_piece_around_the_mean(d, tiny, far):
    law = ft.TruncatedNormal(np.zeros(d), np.eye(d), tiny_or_far(d, tiny, far)[1], rtol=0.01)
    assert law.mass() == pytest.approx(tiny + far, rel=0.04)
