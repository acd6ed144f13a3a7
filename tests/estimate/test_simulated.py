import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fasttrunc as ft
from fasttrunc._estimate.restarts import most_central

from ..blocks import Blocks, sphere
from ..reference import Ridge, flat, grid_fit, log_mass, newton_gap, population, rejection_sample

INF = np.inf
MEAN, COV = np.array([0.3, -0.2]), np.array([[1.0, 0.4], [0.4, 1.5]])


def saddle(x):
    return x[0] * x[1] > 0.4


PLANE = {
    "ball": ft.Ball([0.5, 0], 1.8),
    "outside": ~ft.Ball([0, 0], 2),
    "triangle": ft.Polytope([[1, 1], [-1, 0.3], [0.2, -1]], [2, 1, 1.5]),
    "saddle": ft.Oracle(saddle),
    "islands": ft.Ball([-1.5, -1], 0.9) | ft.Ball([1.5, 0], 1) | ft.Ball([0, 2.5], 0.7),
}


@pytest.mark.parametrize("method", ["auto", "psgd", "paper"])
@pytest.mark.parametrize("name", PLANE)
def test_the_plane_against_quadrature(name, method):
    x = rejection_sample(MEAN, COV, PLANE[name].contains, 1500, np.random.default_rng(0))
    expected, errors = grid_fit(x, PLANE[name].contains)
    result = ft.fit(x, PLANE[name], method=method, rng=0)
    assert result.converged and result.mc_error <= 0.25
    assert np.abs((flat(result.mean, result.cov) - expected) / errors).max() < 0.65
    if method == "auto":
        precise = ft.fit(x, PLANE[name], tol=0.03, rng=0)
        assert np.abs((flat(precise.mean, precise.cov) - expected) / errors).max() < 0.12
        fits = [precise, *(ft.fit(x, PLANE[name], tol=0.03, rng=seed) for seed in (1, 2, 3))]
        found = np.mean([flat(each.mean_se, each.cov_se) for each in fits], 0)  # one pool's are good to 1.5%
        np.testing.assert_allclose(found, errors, rtol=0.03)


@pytest.mark.parametrize("method", ["auto", "psgd", "paper"])
@pytest.mark.parametrize("known", [{"known_mean": MEAN + 0.2}, {"known_cov": 1.3 * COV}])
def test_known_parameters_against_quadrature(known, method):
    x = rejection_sample(MEAN, COV, PLANE["triangle"].contains, 1500, np.random.default_rng(0))
    expected, errors = grid_fit(x, PLANE["triangle"].contains, **known)
    result = ft.fit(x, PLANE["triangle"], method=method, rng=0, **known)
    assert (np.abs(flat(result.mean, result.cov) - expected) <= 0.6 * errors).all()
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), errors, rtol=0.1)


@pytest.mark.parametrize("method", ["auto", "psgd"])
@pytest.mark.parametrize("part", ["mean", "cov"])
def test_known_parameters_in_many_dimensions(part, method):
    problem = Ridge.half_space(25, 8000, 0.1, 0)
    known = {f"known_{part}": getattr(problem, part)}
    exact = ft.fit(problem.x, problem.region, **known)
    simulated = ft.fit(problem.x, problem.oracle, method=method, rng=0, **known)
    np.testing.assert_array_equal(getattr(simulated, part), getattr(problem, part))
    loss = problem.loglik(exact.mean, exact.cov) - problem.loglik(simulated.mean, simulated.cov)
    least = -1e-6 * (method == "auto")  # it finds the one direction and is exact, so rounding decides the sign
    assert least < loss < 0.3**2 * 325 / 2
    np.testing.assert_allclose(flat(simulated.mean_se, simulated.cov_se), flat(exact.mean_se, exact.cov_se), rtol=0.08)


def test_with_everything_known_there_is_only_the_likelihood(ridge):
    result = ft.fit(ridge.x[:1], ridge.region, known_mean=ridge.mean, known_cov=ridge.cov)
    assert result.loglik == pytest.approx(
        stats.multivariate_normal(ridge.mean, ridge.cov).logpdf(ridge.x[0]) - np.log(0.4)
    )
    assert not result.mean_se.any() and not result.cov_se.any()


@pytest.mark.parametrize(
    ("d", "n", "cuts", "method"),
    [
        (10, 5000, [(2.3, INF)], "psgd"),
        (10, 5000, [(-INF, -1.5), (1.7, INF)], "psgd"),
        (20, 5000, [(-0.5, 1.3)], "auto"),
        (150, 6000, [(0.5, INF)], "auto"),
        (6, 200_000, [(6, INF)], "auto"),
        (6, 20_000, [(-INF, -4.5), (4.6, INF)], "auto"),
    ],
)
def test_opaque_ridges_against_the_closed_form(d, n, cuts, method):
    problem = Ridge.simulate(d, n, cuts, 2)
    result = ft.fit(problem.x, problem.oracle, method=method, rng=0)
    gap, along = problem.distance(result.mean, result.cov)
    assert result.converged and gap < 0.3 and along < 0.6
    sd = np.sqrt(problem.a @ result.cov @ problem.a)
    assert result.log_mass == pytest.approx(log_mass(problem.a @ result.mean, sd, problem.cuts), abs=0.01)


@pytest.mark.parametrize(
    "region", [ft.Ball(0.2, 4), ~ft.Ball(0.2, 4.6), ft.Box(-1.5, 2), ft.Ball(0, 4.2) & ~ft.Ball(0, 3.8)]
)
def test_curved_regions_in_16_dimensions(region):
    rng, region = np.random.default_rng(0), region & ft.Box(-99)  # so that the balls are simulated too
    x = rejection_sample(np.zeros(16), np.eye(16), region.contains, 2500, rng)
    result = ft.fit(x, region, rng=0)
    assert newton_gap(x, rejection_sample(result.mean, result.cov, region.contains, 80_000, rng)) < 0.3


def test_the_flat_direction_of_a_curved_cut():
    """The mean squared radius must match the data's. The overall gap would hide an error in that one statistic."""
    rng, region = np.random.default_rng(0), ft.Oracle(lambda x: np.sum(x * x) > 36)
    x = rejection_sample(np.full(26, 0.2), np.diag(np.geomspace(0.3, 2.5, 26)), region.contains, 3000, rng)
    observed, scores = (x**2).sum(1), []
    for seed in range(6):
        result = ft.fit(x, region, rng=seed)
        fitted = (rejection_sample(result.mean, result.cov, region.contains, 90_000, rng) ** 2).sum(1)
        scores.append((fitted.mean() - observed.mean()) / observed.std() * np.sqrt(len(x)))
    assert np.sqrt(np.mean(np.square(scores))) < 0.55


def test_many_curved_cuts_run_on_chains():
    problem = Blocks(24, 300, [sphere(2, 0.6, 1)] * 12)
    result = ft.fit(problem.x, problem.oracle, tol=0.5, rng=0)
    assert result.method == "chains" and (problem.distance(result.mean, result.cov) < [0.55, 0.8]).all()


def test_a_rare_region_that_does_not_hold_its_own_mean():
    """The outside of a sphere, by its exact moments: there are no rows for the later simulations to start from."""
    square = stats.chi2.isf(1e-7, 6)
    moments = ft.Moments(5000, np.zeros(6), stats.chi2.sf(square, 8) / 1e-7 * np.eye(6))
    result = ft.fit(moments, lambda x: np.sum(x * x) > square, tol=0.1, rng=0)
    scores = flat(result.mean, result.cov - np.eye(6)) / flat(result.mean_se, result.cov_se)
    assert np.abs(scores).max() < 0.4 and result.log_mass == pytest.approx(np.log(1e-7), abs=0.2)


@pytest.mark.parametrize(("d", "tol"), [(3, 0.1), (10, 0.25), (20, 0.5)])
def test_the_reported_error_is_honest(d, tol):
    problem = Ridge.half_space(d, 4000, 0.2, 3)
    results = [ft.fit(problem.x, problem.oracle, method="psgd", tol=tol, rng=seed) for seed in range(8)]
    actual = np.sqrt(np.mean([problem.distance(r.mean, r.cov) ** 2 for r in results], 0))
    claimed = np.mean([r.mc_error for r in results])
    assert claimed <= tol and 0.4 * claimed < actual.max() < 1.5 * claimed and actual[0] < 1.2 * claimed


def theorem_errors(result, problem):
    white = np.linalg.inv(np.linalg.cholesky(problem.cov))
    return np.linalg.norm(white @ (result.mean - problem.mean)), np.linalg.norm(
        np.eye(3) - white @ result.cov @ white.T
    )


def test_the_papers_algorithm_meets_theorem_one():
    errors = {}
    for n, seeds in ((2000, 6), (200_000, 2)):
        problems = [Ridge.half_space(3, n, 0.3, seed) for seed in range(seeds)]
        fits = [ft.fit(p.x[np.argsort(p.x @ p.a)], p.oracle, method="paper", tol=1, rng=0) for p in problems]
        errors[n] = np.array([theorem_errors(*pair) for pair in zip(fits, problems, strict=True)])
    assert errors[200_000].max() < 0.1 and 4 < errors[2000].mean() / errors[200_000].mean() < 25


@pytest.mark.parametrize(("d", "method"), [(3, "auto"), (40, "auto"), (140, "auto"), (12, "psgd"), (2, "paper")])
def test_one_seed_gives_the_same_bits_for_any_workers(d, method):
    problem, state = Ridge.half_space(d, 10_000, 0.2, 0), np.random.get_state()[1].copy()  # noqa: NPY002
    first, *others = (ft.fit(problem.x, problem.oracle, method=method, workers=w, rng=5) for w in (1, 2, 5))
    for other in others:
        assert other.cov.tobytes() == first.cov.tobytes() and other.mean.tobytes() == first.mean.tobytes()
        assert other.n_draws == first.n_draws and other.mean_se.tobytes() == first.mean_se.tobytes()
    assert not np.array_equal(ft.fit(problem.x, problem.oracle, method=method, rng=6).cov, first.cov)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_restarts(ridge):
    single, several = (ft.fit(ridge.x, ridge.oracle, restarts=k, rng=0) for k in (1, 5))
    assert several.converged and several.n_draws > 2 * single.n_draws
    assert ridge.distance(several.mean, several.cov).max() < 0.4


def test_the_majority_rule_ignores_a_minority():
    runs = np.array([50, 0.2, 0, 51, 0.3, 0.05])
    assert most_central(np.abs(runs - runs[:, None])) == (1, pytest.approx(0.2))


@settings(max_examples=12)
@given(st.integers(2, 5), st.integers(0, 999), st.sampled_from([1, 3]))
def test_affine_equivariance(d, seed, faces):
    rng = np.random.default_rng(seed)
    mean, cov = population(d, rng)
    A = rng.normal(size=(faces, d))
    b = A @ mean + np.sqrt(np.diag(A @ cov @ A.T))
    x = rejection_sample(mean, cov, ft.Polytope(A, b).contains, 3000, rng)
    matrix = np.linalg.qr(rng.normal(size=(d, d)))[0] * 10.0 ** rng.uniform(-3, 3, (d, 1))
    shift, inverse = matrix @ rng.normal(0, 100, d), np.linalg.inv(matrix)
    plain = ft.fit(x, ft.Polytope(A, b), tol=0.05, rng=0)
    mapped = ft.fit(x @ matrix.T + shift, ft.Polytope(A @ inverse, b + A @ inverse @ shift), tol=0.05, rng=1)
    back = flat(inverse @ (mapped.mean - shift), inverse @ mapped.cov @ inverse.T)
    scores = (back - flat(plain.mean, plain.cov)) / flat(plain.mean_se, plain.cov_se)
    assert np.abs(scores).max() < (1e-6 if faces == 1 else 0.25)
