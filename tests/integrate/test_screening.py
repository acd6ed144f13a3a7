"""The surrogate's own integral, and draws that measure its errors."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import fasttrunc as ft
from fasttrunc._base.runtime import Runner
from fasttrunc._frame.model import Model, join
from fasttrunc._integrate.monte_carlo import surrogate as surrogates
from fasttrunc._integrate.monte_carlo.screening import Screening
from fasttrunc._integrate.monte_carlo.surrogate import Surrogate
from fasttrunc._integrate.proposals.independent import Rejection
from fasttrunc._integrate.simulation import Simulation

from ..twin_regions import Twins

D = 12


@pytest.mark.parametrize(
    "surrogate",
    [(0.3, [0, 0], [0, 0]), (-1, [2, -1], [0.5, -3]), (-40, [9, 0], [0, 0.2]), (6, [0, 1], [-12, -7])],
    ids=["constant", "saddle", "rare", "sharp"],
)
def test_the_surrogates_moments_match_a_grid(surrogate):
    constant, linear, square = surrogate[0], *np.array(surrogate[1:], float)
    model = Model(np.zeros(2), np.eye(2), np.array([0.5, -1.0]), np.array([0.4, 2.0]))
    line = np.linspace(-10, 10, 2001)
    z = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    weights = stats.norm.pdf(z).prod(1) * special.expit(constant + z @ linear + z**2 @ square) * 0.01**2
    points = np.column_stack([np.ones(len(z)), model.nu / model.t + z / np.sqrt(model.t)])
    found = Surrogate(constant, linear, square).moments(model)
    np.testing.assert_allclose(found, (points.T * weights) @ points, rtol=1e-6, atol=1e-10)


def test_the_surrogates_moments_in_many_dimensions_match_the_radius():
    d, slope, edge = 400, -0.6, 370
    found = Surrogate(-slope * edge, np.zeros(d), np.full(d, slope)).moments(Model.standard(np.zeros(d), np.eye(d)))
    exact = [
        integrate.quad(lambda s, k=k: stats.chi2.pdf(s, k) * special.expit(slope * (s - edge)), 100, 700)[0]
        for k in (d, d + 2)
    ]
    np.testing.assert_allclose(found, np.diag([exact[0], *[exact[1]] * d]), atol=1e-8)


def test_a_surrogate_does_not_rise_again_where_the_normal_reaches_far_beyond_the_hits(monkeypatch):
    model = Model(np.zeros(D), np.eye(D), np.zeros(D), np.append(0.1, np.ones(D - 1)))
    z = np.random.default_rng(0).normal(size=(2000, D))
    hits = np.exp(z[:, 0] / 2) + z[:, 1] / 3 > 1.3

    def far_out():
        found = Surrogate.fitted(model, z / np.sqrt(model.t), hits, 1.0)[0]
        far = np.outer(np.linspace(-12, -4, 50), np.eye(D)[0])
        return special.expit(found.constant + far @ found.linear + far**2 @ found.square).max()

    assert far_out() < 1e-6
    monkeypatch.setattr(surrogates, "_REACHING", np.inf)
    assert far_out() > 0.9


def beyond_a_gap(x):
    return x[0] < -0.5 or x[0] > 2


def exact_moments(model):
    """For `beyond_a_gap`, with x = y."""
    mean, sd = model.nu / model.t, model.t**-0.5
    line = stats.norm(mean[0], sd[0])
    mass, first, second = (line.expect(lambda x, k=k: x**k, ub=-0.5) + line.expect(lambda x, k=k: x**k, lb=2)
                           for k in range(3))  # fmt: skip
    variances = np.append(second / mass - (first / mass) ** 2, sd[1:] ** 2)
    return mass * join(np.append(first / mass, mean[1:]), np.diag(variances))


def prepared(region, model, runner, budget=1e9):
    oracle = region._program(D, None).compile()
    simulation = Simulation(oracle, runner, np.random.default_rng(0), budget, 1e-6, np.empty((0, D)))
    plain, method = Rejection(simulation, model), Screening(simulation, model)
    method.observe(model, plain.draw(model, 2000, 0))
    assert method.prepare(model)
    return method


MODEL = Model(np.zeros(D), np.eye(D), np.linspace(0.3, -0.3, D), np.linspace(0.6, 1.5, D))
REGIONS = [ft.Oracle(beyond_a_gap), ft.Oracle(lambda x: (x[:, 0] < -0.5) | (x[:, 0] > 2), vectorized=True)]


@pytest.mark.parametrize("region", REGIONS, ids=["jitted", "vectorized"])
@pytest.mark.parametrize("wrong", [None, (-20, -20, 0), (3, 5, -1)], ids=["fitted", "one piece", "backwards"])
def test_any_surrogate_gives_unbiased_moments_an_honest_error_and_a_fair_sample(region, wrong):
    with Runner() as runner:
        method = prepared(region, MODEL, runner)
        if wrong:
            method._surrogate = Surrogate(wrong[0], wrong[1] * np.eye(D)[0], np.full(D, wrong[2] / D))
        batch = method.draw(MODEL, 4e5, 20_000)
    exact = exact_moments(MODEL)
    groups = batch.sums * np.exp(batch.log_mass) / batch.sums[:, 0, 0].mean()
    scores = (groups.mean(0) - exact) / stats.sem(groups)
    assert np.abs(scores).max() < 4.5 and 0.6 < np.sqrt(np.mean(scores**2)) < 1.5
    assert np.abs(groups.mean(0) - exact).max() < 0.05

    assert region.contains(batch.sample).all()
    far = stats.norm.sf(2, MODEL.mean[0], MODEL.cov[0, 0] ** 0.5) / exact[0, 0]
    assert np.average(batch.sample[:, 0] > 2, weights=batch.weights) == pytest.approx(far, abs=0.025)


def test_it_counts_every_call_and_keeps_to_the_budget():
    asked = []

    def counting(x):
        asked.append(len(x))
        return x[:, 0] < -0.5

    with Runner() as runner:
        method = prepared(ft.Oracle(counting, vectorized=True), MODEL, runner, budget=50_000)
        before, _ = method.simulation.calls, asked.clear()
        batch = method.draw(MODEL, 1e7, 0)
    assert sum(asked) == batch.calls == method.simulation.calls - before
    assert method.simulation.left >= 0


@pytest.mark.parametrize("side", ["inside", "outside"])
def test_a_surrogate_saves_most_calls_and_no_accuracy(side, request):
    twins = Twins("decaying", 30, 20_000, side, offset=0.3)
    fits = [ft.fit(twins.x, twins.oracle, rng=seed) for seed in range(4)]
    assert all(fit.converged for fit in fits) and twins.errors(fits).max() < 0.4

    request.getfixturevalue("unscreened")
    without = [ft.fit(twins.x, twins.oracle, rng=seed) for seed in range(2)]
    assert np.mean([fit.n_draws for fit in fits]) < 0.5 * np.mean([fit.n_draws for fit in without])


def test_a_band_that_no_surrogate_follows_is_left_to_other_methods(request):
    """Its misses lie far out along the statistic that it pins, so giving them weight multiplies the noise.

    Only a screened batch can show that, so one may be drawn. What must hold is that it costs no accuracy and few calls.
    """
    twins = Twins("decaying", 20, 10_000, "band")

    def calls():
        fits = [ft.fit(twins.x, twins.oracle, rng=seed) for seed in range(4)]
        assert all(fit.converged for fit in fits) and twins.errors(fits).max() < 0.5
        return np.mean([fit.n_draws for fit in fits])

    offered = calls()
    request.getfixturevalue("unscreened")
    assert offered < 1.5 * calls()
