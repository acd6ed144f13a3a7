"""Fits with many cuts, against exact answers: by the region's shapes, and through an opaque oracle."""

import numba
import numpy as np
import pytest
from scipy import integrate, stats

import fasttrunc as ft
from fasttrunc._integrate.monte_carlo import tilting

from ..blocks import Blocks, line, sphere
from ..reference import equicorrelated_box, flat, newton_gap, population, rejection_sample

INF = np.inf
HALF, TAILS = line((0, INF)), line((-INF, -1), (1.4, INF))


def error_ratios(result, problem):
    return np.concatenate([result.mean_se, result.cov_se.diagonal()]) / np.concatenate(problem.errors())


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize(
    ("d", "blocks", "rotated"),
    [
        (40, [HALF] * 40, True),
        (150, [line((-2, 2.5))] * 150, False),
        (24, [TAILS] * 8 + [line((3, 3.5))] * 2, False),
        (30, [HALF, TAILS, line((-1, 0.5))] * 3, True),
    ],
    ids=["rotated orthant", "trimmed", "several intervals", "oblique intervals"],
)
def test_flat_cuts_and_their_standard_errors(d, blocks, rotated, opaque):
    problem = Blocks(d, 20_000, blocks, rotated=rotated)
    result = ft.fit(problem.x, problem.oracle if opaque else problem.region, rng=0)
    assert result.method == "importance" and problem.distance(result.mean, result.cov).max() < 0.25
    assert result.n_draws < 2e6 and np.abs(error_ratios(result, problem) - 1).max() < 0.1
    # In a far interval, a hundredth of a standard error moves the log mass by 0.03. So check it at the estimate too.
    at_estimate = ft.TruncatedNormal(result.mean, result.cov, problem.region, rtol=1e-3).log_mass()
    assert result.log_mass == pytest.approx(problem.log_mass, abs=0.2) and abs(result.log_mass - at_estimate) < 0.01


@pytest.mark.parametrize(
    ("d", "blocks"), [(26, [sphere(2, 0, 0.9)] * 13), (60, [sphere(2, 0.3, 0.5), HALF])], ids=["discs", "ring"]
)
def test_curved_cuts_and_their_standard_errors(d, blocks):
    problem = Blocks(d, 6000, blocks, rotated=True)
    result = ft.fit(problem.x, problem.oracle, rng=0)
    assert (problem.distance(result.mean, result.cov) < [0.3, 0.5]).all()
    assert np.abs(error_ratios(result, problem) - 1).max() < 0.12


@pytest.mark.parametrize("known", ["mean", "cov"])
def test_many_cuts_with_a_known_parameter(known):
    """With the mean at the corner, each variance is that of a half-normal and each covariance has a closed form."""
    d, n, share = 30, 10_000, 2 / np.pi
    data = ft.Moments(n, np.full(d, share**0.5), (1 - share) * np.eye(d))
    result = ft.fit(data, ft.Box(0), rng=0, **{f"known_{known}": np.zeros(d) if known == "mean" else np.eye(d)})
    x = np.abs(np.random.default_rng(0).normal(size=(40_000, d)))
    i, j = np.triu_indices(d)
    scores = x if known == "cov" else x[:, i] * x[:, j] * np.where(i == j, 0.5, 1)
    errors = result.mean_se if known == "cov" else result.cov_se[i, j]
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv(np.cov(scores.T)).diagonal() / n), rtol=0.1)
    assert np.sqrt(np.mean((result.mean if known == "cov" else (result.cov - np.eye(d))[i, j]) ** 2 / errors**2)) < 0.3


@pytest.mark.parametrize(("correlation", "low"), [(0.7, -1.2), (0.25, 0)])
def test_interacting_cuts_leave_the_variances_unbiased(correlation, low):
    d, cov = 60, (1 - correlation) * np.eye(60) + correlation
    data = ft.Moments(7000, *equicorrelated_box(d, correlation, low, INF)[1:])
    results = [ft.fit(data, ft.Box(low), rng=seed) for seed in range(6)]
    scores = np.array([(result.cov - cov).diagonal() / results[0].cov_se.diagonal() for result in results])
    assert abs(scores.mean()) < 0.12 and np.sqrt(np.mean(scores**2)) < 0.3


@numba.njit
def nearly_a_box(x, kind):
    inside = (x > -0.6).all()
    if kind == 0:  # a hole
        return inside and x[0] ** 2 + x[1] ** 2 > 0.05
    if kind == 1:  # a window in one face
        return inside or (x[0] <= -0.6 and (x[1:] > -0.6).all() and x[1] > 1.6)
    if kind == 2:  # an island beyond two faces
        return inside or (x[0] < -1.2 and x[1] < -1.2 and (x[2:] > -0.6).all())
    return (x + 0.03 * np.roll(x, 1) ** 2 > -0.6).all()  # bent faces


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("kind", range(4))
def test_a_region_that_only_looks_like_a_box_gets_no_bias(kind, rows):
    rng, region = np.random.default_rng(kind), ft.Oracle(nearly_a_box, (kind,))
    x = rejection_sample(np.zeros(5), 0.8 * np.eye(5) + 0.2, region.contains, 20_000, rng)
    result = ft.fit(x if rows else ft.Moments.of(x), region, tol=0.1, rng=0)
    assert newton_gap(x, rejection_sample(result.mean, result.cov, region.contains, 400_000, rng)) < 0.25


def test_a_box_proposes_and_an_oracle_filters():
    problem = Blocks(40, 10_000, [line((0.5, INF))] * 38 + [sphere(2, 0, 0.6)])
    lower = problem.mean[:38] + 0.5 * np.sqrt(problem.cov.diagonal()[:38])
    result = ft.fit(problem.x, ft.Box(lower, columns=range(38)) & problem.oracle, rng=0)
    assert result.method == "importance" and problem.distance(result.mean, result.cov).max() < 0.35


def ellipse_moments(mean, cov, centre, shape, inner, outer):
    """By quadrature in polar coordinates."""
    radius, shares = np.polynomial.legendre.leggauss(200)
    radius, angle = inner + (outer - inner) * (radius + 1) / 2, np.arange(400) * 2 * np.pi / 400
    x = (radius[:, None, None] * np.column_stack([np.cos(angle), np.sin(angle)])).reshape(-1, 2)
    x = centre + x @ np.linalg.cholesky(shape).T
    weights = np.repeat(shares * radius, 400) * stats.multivariate_normal(mean, cov).pdf(x)
    mass = weights.sum() * np.pi * (outer - inner) / 400 * np.sqrt(np.linalg.det(shape))
    return mass, np.average(x, 0, weights), np.cov(x.T, aweights=weights, bias=True)


@pytest.mark.parametrize(("inner", "outer"), [(0, 1.5), (1, 1.2), (2.5, 20), (0, 0.3), (5, 20)])
def test_ellipses_and_shells_are_exact_for_any_centre_and_axes(inner, outer):
    mean, cov, centre, shape = [0.3, -0.2], [[1, 0.4], [0.4, 1.5]], [1, 0.5], [[2, -0.6], [-0.6, 0.7]]
    region = ft.Ellipsoid(centre, shape, outer) if outer < 20 else ~ft.Ellipsoid(centre, shape, inner)
    region &= ~ft.Ellipsoid(centre, 4 * np.array(shape), inner / 2) if 0 < inner < outer < 20 else region
    mass, *moments = ellipse_moments(mean, cov, centre, shape, inner, outer)
    result = ft.fit(ft.Moments(1e6, *moments), region)
    assert (result.method, result.n_draws, result.loglik_error) == ("exact", 0, 0)
    np.testing.assert_allclose([*flat(result.mean, result.cov), result.mass], [*flat(mean, np.array(cov)), mass], 1e-6)


@pytest.mark.parametrize(("d", "low", "high"), [(100, 0, 0.01), (40, 1 - 1e-6, 1), (14, 0.4, 0.45)])
def test_wide_ellipsoids_are_exact(d, low, high):
    problem = Blocks(d, 30_000, [sphere(d, low, high)], rotated=True)
    inner, outer = (
        ft.Ellipsoid(problem.mean, problem.cov, np.clip(q, 1e-9, 1e9) ** 0.5) for q in problem.limits[0, :2]
    )
    result = ft.fit(problem.x, outer if not low else ~inner if high == 1 else outer & ~inner)
    assert result.n_draws == 0 and problem.distance(result.mean, result.cov).max() < 1e-4
    assert np.abs(error_ratios(result, problem) - 1).max() < 0.04


def test_an_off_centre_ball_in_20_dimensions():
    rng = np.random.default_rng(0)
    mean, cov = population(20, rng)
    region = ft.Ball(mean + 0.5, 0.95 * np.sqrt(cov.trace()))
    x = rejection_sample(mean, cov, region.contains, 3000, rng)
    result = ft.fit(x, region)
    assert result.n_draws == 0
    assert newton_gap(x, rejection_sample(result.mean, result.cov, region.contains, 100_000, rng)) < 0.1


@pytest.mark.parametrize("d", [2, 3])
def test_two_or_three_flat_directions_are_exact(d):
    log_mass, *moments = equicorrelated_box(d, 0.6, -0.4, 1.7)
    result = ft.fit(ft.Moments(500, *moments), ft.Box(-0.4, 1.7))
    assert (result.method, result.n_draws) == ("exact", 0) and result.log_mass == pytest.approx(log_mass, abs=1e-7)
    np.testing.assert_allclose(flat(result.mean, result.cov), flat(np.zeros(d), 0.4 * np.eye(d) + 0.6), atol=1e-7)


def test_a_polygon_with_a_hole_is_exact():
    region, density = (
        ft.Polytope([[1, 1], [-1, 0], [0, -1]], [3, 0, 0]) & ~ft.Box(0.5, 1),
        stats.multivariate_normal([1, 0]),
    )
    triangle, hole = (
        integrate.dblquad(lambda y, x: density.pdf([x, y]), *limits, epsabs=1e-13)[0]
        for limits in ((0, 3, 0, lambda x: 3 - x), (0.5, 1, 0.5, 1))
    )
    assert ft.TruncatedNormal([1, 0], np.eye(2), region).mass() == pytest.approx(triangle - hole, rel=1e-12)


@pytest.mark.parametrize("opaque", [False, True])
def test_one_seed_gives_the_same_bits_for_any_workers(opaque):
    data = ft.Moments(50_000, *equicorrelated_box(40, 0.3, -1, INF)[1:])
    region = (lambda x: x.min() >= -1) if opaque else ft.Box(-1)
    first, *others = (ft.fit(data, region, workers=workers, rng=5) for workers in (1, 2, 5))
    for other in others:
        assert (other.cov.tobytes(), other.cov_se.tobytes()) == (first.cov.tobytes(), first.cov_se.tobytes())


def test_a_tangent_to_a_curved_region_is_not_worth_tilting(monkeypatch):
    """Nor the compilation of its kernels, in a first fit."""
    x = np.random.default_rng(0).normal(size=(20_000, 10))
    region = ft.Oracle(lambda p: p[0] > p[1] ** 2)
    monkeypatch.setattr(tilting.Tilting, "draw", None)
    for seed in range(8):
        assert "converged" in ft.fit(x[region.contains(x)], region, rng=seed).summary()


def test_many_faces_are_tilted_where_that_costs_little_more():
    """The noise of plain draws would leave the trace of the precision over a standard error too high."""
    d, n = 300, 12_000
    result = ft.fit(ft.Moments(n, np.zeros(d), stats.truncnorm.var(-3, 3) * np.eye(d)), ft.Box(-3, 3), rng=0)
    traces = np.array([result.precision.trace(), result.cov.trace()])
    assert result.method == "importance" and np.abs(traces - d).max() < 0.8 * np.sqrt(2 * d / n)
