"""The kernels behind boxes and polytopes, each against SciPy or its NumPy twin."""

import numba
import numpy as np
import pytest
from scipy import special, stats

import fasttrunc as ft
from fasttrunc._frame.model import Model, split
from fasttrunc._integrate.proposals.tilt import Tilt
from fasttrunc._integrate.proposals.tilted import calibrated, run_tilted
from fasttrunc._kernels import lines, normal
from fasttrunc._kernels.generator import sobol_net
from fasttrunc._regions.pieces import pieces_of
from fasttrunc._regions.slabs import declared_slabs

from .. import twins
from ..reference import equicorrelated_box

INF = np.inf
SEEDS = np.arange(1, 9, dtype=np.uint64) * np.uint64(1_000_003)


@numba.njit
def special_values(x, out):
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i] = normal.exp(-x[i]), normal.log(x[i]), normal.scaled_tail(x[i])
        out[3, i] = normal.tail_quantile((x[i] + type(x[i])(1.18)) ** 2)


@pytest.mark.parametrize(("real", "error"), [(np.float32, 4e-6), (np.float64, 3e-14)])
def test_the_normal_functions_match_scipy(real, error):
    x, out = np.geomspace(1e-4, 40, 2000).astype(real), np.empty((4, 2000), real)
    special_values(x, out)
    exact, root = x.astype(float), (x + real(1.18)).astype(float)
    np.testing.assert_allclose(out[[0, 2]], [np.exp(-exact), special.erfcx(exact / 2**0.5) / 2], rtol=error)
    np.testing.assert_allclose(out[[1, 3]], [np.log(exact), -special.ndtri_exp(-(root**2) / 2)], rtol=error, atol=error)


@pytest.mark.parametrize(
    ("a", "width"), [(-3, 9), (0.5, 0.005), (-1e-3, 3e-3), (12, 0.3), (35, INF), (80, 0.1), (5, INF)]
)
def test_one_interval_matches_quadrature(a, width):
    nodes, shares = special.roots_legendre(400)
    depth = (nodes + 1) / 2 * min(width, 60 / max(a, 5))
    density = shares * np.exp(-depth * (a + depth / 2) - min(a, 0) ** 2 / 2) * depth[-1] / (nodes[-1] + 1)
    mean = np.average(depth, weights=density)
    expected = np.log(density.sum() * normal.DENSITY), mean, np.average((depth - mean) ** 2, weights=density)
    found = numba.njit(lambda a, width, sums: lines.piece(a, width, sums))(float(a), float(width), np.empty(5))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def tilted(mean, cov, region, **options):
    program = region._program(len(mean), None)
    slabs, complete = declared_slabs(program)
    model = Model.standard(np.asarray(mean, float), np.linalg.cholesky(cov))
    return model, program.compile(), Tilt.of(model, slabs, filtered=not complete, **options)


def test_the_tilt_and_the_draws_match_their_twin():
    """40 coordinates span two panels. The twin gets the kernel's uniforms."""
    rng = np.random.default_rng(0)
    cov, lower = 0.6 * np.eye(40) + 0.4, rng.uniform(-1, 0.5, 40)
    upper = np.where(np.arange(40) % 3, INF, lower + 2.5)
    model, oracle, tilt = tilted(np.zeros(40), cov, ft.Box(lower, upper), error=0)
    twin = twins.Tilted(np.zeros(40), cov, lower, upper)
    assert tilt.log_saddle == pytest.approx(twin.log_bound, abs=1e-9) and tilt.log_largest == 0
    out = run_tilted(oracle, SEEDS[:1], tilt.plan, None, 16, 1, 16)
    starts = twins.Stream(SEEDS[0]).words(40)
    uniforms = twins.fractions(np.array([twins.Stream(int(start) - twins.STEP).words(16) for start in starts]))
    turned = twin.bounds.sum(0) < 2 * twin.cavity  # the kernel turns these faces, to put the nearer end first
    x, log_weights = twin.draw(np.where(turned[:, None], 1 - uniforms, uniforms))
    np.testing.assert_allclose(tilt.plan.centre + out.sample[0] @ tilt.to_x(model).T, x, atol=1e-8)
    np.testing.assert_allclose(np.log(out.weights[0]) + tilt.log_saddle, log_weights, atol=1e-8)


def two_tails(d):
    region = ft.Box(-4, 4)
    for j in range(d):
        region &= ~ft.Box(-1, 2, columns=j)
    return region


@pytest.mark.parametrize(
    ("d", "scale", "region", "log_mass"),
    [
        (12, 100, ft.Box(0) & ft.HalfSpace(np.ones(12), 1), -special.gammaln(13) - 6 * np.log(2e4 * np.pi)),
        (9, 1, ft.Polytope(np.eye(9)[:-1] - np.eye(9)[1:], np.zeros(8)), -special.gammaln(10)),
        (5, 1, two_tails(5), 5 * np.log(np.diff(stats.norm.cdf([-4, -1, 2, 4]))[::2].sum())),
        (6, 1, ft.Box(0) & ft.Oracle(lambda x: x[0] > x[1]), -7 * np.log(2)),
        (4, 1, ft.Box(200), 4 * stats.norm.logsf(200)),
    ],
    ids=["more faces than dimensions", "fewer", "two intervals", "filtered", "far"],
)
def test_weights_give_the_mass_and_stay_under_their_bound(d, scale, region, log_mass):
    _, oracle, tilt = tilted(np.zeros(d), scale**2 * np.eye(d), region)
    out = run_tilted(oracle, SEEDS, tilt.plan, None, 256, 8, 2048)
    assert np.log(out.weights.sum() / (8 * 2048)) + tilt.log_saddle == pytest.approx(log_mass, abs=0.04)
    assert np.log(out.weights.max()) <= tilt.log_largest + 1e-5


def test_the_innovations_remove_most_of_the_variance_and_add_no_bias():
    d, draws = 20, 8 * 1024
    _, mean, cov = equicorrelated_box(d, 0.3, -0.5, INF)
    frame = Model.standard(mean, np.linalg.cholesky(cov)).with_normal(np.zeros(d), 0.7 * np.eye(d) + 0.3)
    program = ft.Box(-0.5)._program(d, None)
    tilt, oracle = Tilt.of(frame, declared_slabs(program)[0], filtered=False), program.compile()
    plan, regression = calibrated(oracle, SEEDS[:1] + np.uint64(1), tilt, 256)
    errors = []
    for used in (regression, regression._replace(coefficients=0 * regression.coefficients)):
        sums = run_tilted(oracle, SEEDS, plan, used, 256, 4, 0).moments.sum(0)
        errors.append(draws * np.mean((split(sums / sums[0, 0])[1] - np.eye(d)) ** 2))
    assert errors[0] < 0.05 and errors[1] > 0.7


@pytest.mark.parametrize(
    "region",
    [
        two_tails(3),
        ~ft.Box(-1, 1) & ft.HalfSpace([1, 1, 1], 1),
        (ft.Box(0) | ft.Box(upper=0.3)) & ~ft.Polytope([[1, -1, 0], [0, 1, 2]], [0, 0.5]),
        (ft.Ball(0, 1.5) | ft.Box(0.5)) & ~ft.Box(0, 1, columns=1),
    ],
)
def test_pieces_are_disjoint_and_the_slabs_hold_the_region(region):
    x, program = np.random.default_rng(0).normal(0, 2, (5000, 3)), region._program(3, None)
    counts = sum(piece.program().compile().contains(x) for piece in pieces_of(program, 100, flat=False))
    np.testing.assert_array_equal(counts, region.contains(x))
    slabs, complete = declared_slabs(program)
    held = slabs.hold(x).all(1)
    assert held[counts > 0].all() and complete == np.array_equal(held, counts)


def test_the_net_is_stratified_and_scrambled():
    net = sobol_net(40)
    points = (net[:, 0, :, None] ^ net[:, 1, None, :16]).reshape(40, -1) / 2.0**32
    assert (np.sort((points * 4096).astype(int)) == np.arange(4096)).all()
    # Unscrambled, every point lies on its cell's lower edge, and the mean is half a cell too low.
    assert abs(points.mean(1) - 0.5).max() < 0.05 / 4096
