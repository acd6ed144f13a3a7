import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import fasttrunc as ft
from fasttrunc._base.runtime import Buffers
from fasttrunc._estimate.family import Family
from fasttrunc._estimate.paper import _Descent
from fasttrunc._frame.model import Model
from fasttrunc._integrate.monte_carlo.chains import _lines
from fasttrunc._integrate.proposals.draws import ORDERS, Layout, lay_out, members_of, propose, run_units
from fasttrunc._kernels import chains, paper, rare
from fasttrunc._kernels.draws import TOTAL
from fasttrunc._kernels.projection import project, workspace

from .. import twins
from ..reference import log_mass


def setting(d):
    """A model, and a half-space of mass 0.3 under it, compiled and in NumPy."""
    rng = np.random.default_rng(d)
    colour = np.eye(d) + rng.normal(0, 0.3 / np.sqrt(d), (d, d))
    model = Model(rng.normal(size=d), colour, rng.normal(0, 0.5 / np.sqrt(d), d), rng.uniform(0.8, 1.25, d))
    a = rng.normal(size=d)
    b = stats.norm.ppf(0.3, a @ model.mean, np.sqrt(a @ model.cov @ a))
    return model, ft.HalfSpace(a, b)._program(d, None).compile(), lambda x: x @ a <= b


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("d", "share", "order", "turns"),
    [(9, 0, 1, 1), (11, 0.5, 11, 3), (16, 0, 13, 4), (60, 0.7, 1, 1), (20, 0, 17, 17), (131, 0.3, 11, 2)],
)
def test_accumulate_matches_its_twin(d, share, order, turns, real):
    model, oracle, inside = setting(d)
    q = propose(model, real, share)[0]
    layout, seeds = Layout(order, turns, 3, 2), np.array([3, 9], np.uint64)
    out = run_units(oracle, seeds, q, layout, 20, Buffers())
    for unit, seed in enumerate(seeds):
        moments, control = twins.accumulate(inside, q, seed, layout)
        np.testing.assert_allclose(out.moments[unit] / moments[0, 0], moments / moments[0, 0], atol=1e-4)
        np.testing.assert_allclose(out.control[unit], control, atol=1e-4)
        assert out.weights[unit, 0] and inside(model.to_x(out.sample[unit, out.weights[unit] > 0])).all()


@pytest.mark.parametrize("order", ORDERS)
def test_each_turn_uses_every_base_row_and_two_groups_share_at_most_one(order):
    members = members_of(order, order, 2)
    assert (np.sort(members.reshape(order, -1)) == np.arange(16 * order)).all()
    groups = np.eye(16 * order)[members].sum(2).reshape(-1, 16 * order)
    assert np.triu(groups @ groups.T, 1).max() == 1


@given(st.floats(8, 1e7), st.floats(8, 1e7), st.integers(1, ORDERS[-1]), st.integers(9, 3000), st.booleans())
def test_a_layout_has_about_the_calls_wanted_and_keeps_to_the_limit(calls, limit, turns, width, python):
    layout = lay_out(calls, limit, turns, width, python)
    assert min(calls, limit) / 2 <= layout.calls <= min(limit, 1.5 * calls + 8) and layout.turns <= layout.order


@pytest.mark.parametrize(("d", "share", "turns"), [(2, 0, 1), (5, 0.5, 1), (10, 1, 8), (10, 0.3, 4)])
def test_weights_give_the_exact_mass(d, share, turns):
    model, oracle, _ = setting(d)
    (q, log_factor), layout = propose(model, np.float32, share), Layout(11, turns, 6, 400)
    total = run_units(oracle, np.array([1], np.uint64), q, layout, 0, Buffers()).weight_sums[0, TOTAL]
    assert total / layout.calls * np.exp(log_factor) == pytest.approx(0.3, rel=0.01)


def test_memory_does_not_grow_with_the_draws(ridge):
    peaks = []
    for n in (1e5, 1e5, 1e8):
        tracemalloc.start()
        result = ft.fit(ft.Moments(n, ridge.x.mean(0), np.cov(ridge.x.T)), ridge.oracle, method="psgd", rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert result.n_draws > 1e7 and peaks[2] < peaks[1] + 1e6


def test_chains_match_their_twin():
    model, oracle, inside = setting(4)
    y = np.random.default_rng(0).normal(size=(200, 4))
    y = y[inside(model.to_x(y))][:16]
    x, lines, schedule = model.to_x(y), _lines(model), np.array([0, 1, 1])
    expected, start = twins.sweep(inside, lines, schedule, 11, x, y), y.copy()
    space = np.empty((3, 16, 4)), np.zeros(2), np.empty((16, 4)), np.empty((3, 16)), np.empty(16, np.uint8)
    oracle.run(chains.sweep, lines, schedule, np.uint64(11), x, y, *space)
    np.testing.assert_allclose([x, y], expected, atol=1e-10)
    assert (y != start).any(1).all()


def test_the_papers_loop_matches_its_twin():
    model, oracle, inside = setting(4)
    run, rows = _Descent(model, Family.BOTH, np.uint64(5), False), np.random.default_rng(0).normal(size=(150, 4))
    rule = run.settings(10**6)._replace(offset=500.0, radius=1.5)
    oracle.run(paper.descend, rows, model.centre, model.colour, rule, run.state, run.scratch)
    stream = twins.Stream(5)
    normals = iter(np.concatenate([stream.normals(2048) for _ in range(20)]).reshape(-1, 4))
    nu, precision = twins.descend(inside, rows, model.centre, model.colour, rule, lambda d: next(normals))
    np.testing.assert_allclose(run.state.total / 150, np.vstack([precision, nu]), atol=1e-4)
    assert 0 < run.state.counts[paper.PRESSED] < 150


def random_point(d, scale, seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(0, scale, (d, d))
    return rng.normal(0, scale, d), np.eye(d) + half + half.T


def projected(nu, precision, radius):
    nu, precision = nu.copy(), precision.copy()
    project(nu, precision, radius, 1 / radius, workspace(len(nu)))
    return nu, precision


@pytest.mark.parametrize("seed", range(4))
def test_projection_matches_a_general_optimiser(seed):
    nu, precision = random_point(3, 1.5, seed)
    lower = np.tril_indices(3)

    def unpack(p):  # T = I/r + LLᵀ keeps the eigenvalue bound by construction
        factor = np.zeros((3, 3))
        factor[lower] = p[3:]
        return p[:3], np.eye(3) / 2 + factor @ factor.T

    best = optimize.minimize(
        lambda p: np.sum((unpack(p)[0] - nu) ** 2) + np.sum((unpack(p)[1] - precision) ** 2),
        np.append(np.zeros(3), (0.7 * np.eye(3) + 0.01)[lower]),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda p: [4 - p[:3] @ p[:3], 4 - np.sum((unpack(p)[1] - np.eye(3)) ** 2)]},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    np.testing.assert_allclose(np.vstack(projected(nu, precision, 2.0)), np.vstack(unpack(best.x)), atol=1e-4)


@given(st.sampled_from([1, 2, 5, 50]), st.floats(0.01, 30), st.floats(1.01, 20), st.integers(0, 999))
def test_projection_is_feasible_idempotent_and_optimal(d, scale, radius, seed):
    point = random_point(d, scale, seed)
    nu, precision = near = projected(*point, radius)
    assert max(np.linalg.norm(nu), np.linalg.norm(precision - np.eye(d))) <= radius + 1e-9
    assert np.linalg.eigvalsh(precision)[0] >= 1 / radius - 1e-9
    np.testing.assert_allclose(np.vstack(near), np.vstack(twins.project(*point, radius, 1 / radius)), atol=1e-8)
    np.testing.assert_allclose(np.vstack(projected(*near, radius)), np.vstack(near), atol=1e-9)
    # No feasible point lies at an acute angle to the residual.
    other = np.vstack(twins.project(*random_point(d, scale, seed + 1), radius, 1 / radius))
    assert np.vdot(np.vstack(point) - np.vstack(near), other - np.vstack(near)) <= 1e-7


@pytest.mark.parametrize(("low", "width"), [(0.5, 1e-2), (0.5, 1e-5), (5, 9), (300, 9)])
def test_a_rare_rows_proposal_covers_its_region(low, width):
    """A thin window makes it shrink, and it must then grow back along the window."""
    rng, a, k, size = np.random.default_rng(0), np.array([0.6, 0.8]), 2, 256
    oracle, out = ft.Polytope([-a, a], [-low, low + width])._program(k, None).compile(), np.empty((40, 16, k))
    shapes = size, size, k, (k, k), (k, k), k, k + 1
    space = rare.RareScratch(np.empty((size, k)), np.empty((size, k)), np.empty(size, np.uint8), *map(np.empty, shapes))
    for seed, draws in enumerate(out):
        anchor = a * (low + min(width / 2, 0.01)) + rng.normal() * a[::-1] * [1, -1]
        log, reached, _ = oracle.run(
            rare.draw_rare, np.zeros(k), np.eye(k), anchor, np.uint64(seed), 128.0, 10**9, space, draws
        )
        assert reached >= 128 and log == pytest.approx(log_mass(0, 1, [(low, low + width)]), abs=0.4)
    assert np.var(out @ (a[::-1] * [1, -1])) == pytest.approx(1, abs=0.2)
