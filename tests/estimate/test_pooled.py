"""The solver on a pool of hits: its likelihood, its cost in calls, and its memory."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.ensemble import RandomForestClassifier

import fasttrunc as ft
from fasttrunc._base.runtime import Runner
from fasttrunc._estimate.by_moments import route
from fasttrunc._estimate.count import Count
from fasttrunc._estimate.family import Family
from fasttrunc._estimate.pooled.pool_likelihood import PoolLikelihood
from fasttrunc._frame.model import Model
from fasttrunc._integrate.pool.coverage import HitSample
from fasttrunc._integrate.pool.hits import HitPool
from fasttrunc._integrate.pool.normals import Normals
from fasttrunc._integrate.simulation import Simulation

from ..reference import flat
from ..twin_regions import Twins, in_shell, read_errors


@pytest.mark.parametrize(("count", "outside"), [(None, False), (Count(3.0), False), (Count(0.4), True)])
def test_the_score_and_the_information_are_the_derivatives_of_the_likelihood(count, outside):
    oracle = ft.Ball([0.5, 0], 1.2)._program(2, None).compile()
    start = Model(np.zeros(2), np.eye(2), np.array([0.2, -0.1]), np.array([0.7, 1.2]))
    with Runner(1) as runner:
        pool = HitPool(Simulation(oracle, runner, np.random.default_rng(0), 1e6, 1e-4, np.empty((0, 2))), start)
        pool.draw(Normals.of(np.diag([1, 1.7, 1.7])[None], 2000))
        likelihood = PoolLikelihood(pool, start, Family.BOTH, count, outside=outside)

        def at(vector):
            return likelihood.at(start.theta + likelihood.step(vector))

        point = at(np.zeros(5))
        score = optimize.approx_fprime(np.zeros(5), lambda vector: at(vector).loglik, 1e-7)
        information = -optimize.approx_fprime(np.zeros(5), lambda vector: at(vector).score, 1e-7)
    spread = point.spread(HitSample.of(pool, point.weighed, 10**6))
    np.testing.assert_allclose(point.score, score, atol=1e-5)
    np.testing.assert_allclose(point.information(spread), information, atol=1e-5)


@pytest.fixture
def always_pooled(monkeypatch):
    """So many rows would otherwise start with batches, and never reach the pool's sums."""
    monkeypatch.setattr(route, "_BATCHES_FROM", np.inf)


@pytest.mark.parametrize(("d", "n"), [(2, 300), (5, 5000), (3, 1_000_000)])
def test_the_reported_error_is_honest(d, n, always_pooled):
    """The largest is mostly summed and not kept. With ten seeds, the worst of nine errors fails one time in twenty."""
    twins = Twins("dense", d, 5000, "outside", offset=0.4)
    data = ft.Moments(n, twins.x.mean(0), np.cov(twins.x.T).reshape(d, d))
    exact = ft.fit(data, twins.shape)
    fits = [ft.fit(data, twins.oracle, rng=seed) for seed in range(40)]
    errors = np.array([flat(fit.mean, fit.cov) for fit in fits]) - flat(exact.mean, exact.cov)
    worst = np.sqrt(np.mean((errors / flat(exact.mean_se, exact.cov_se)) ** 2, 0)).max()
    claimed = np.sqrt(np.mean([fit.mc_error**2 for fit in fits]))
    assert claimed <= 0.25 and 0.3 * claimed < worst < 1.4 * claimed
    masses = [(fit.log_mass - ft.TruncatedNormal(fit.mean, fit.cov, twins.shape).log_mass()) for fit in fits]
    assert 0.4 < np.sqrt(np.mean(np.square(masses))) / np.mean([fit.loglik_error / n for fit in fits]) < 2


@pytest.mark.parametrize("pooled", [False, True])
def test_memory_does_not_grow_with_the_rows(pooled, request):
    if pooled:
        request.getfixturevalue("always_pooled")
    twins = Twins("dense", 4, 5000, "inside")
    peaks = []
    for n in 2e4, 2e4, 1e7:
        tracemalloc.start()
        result = ft.fit(ft.Moments(n, twins.x.mean(0), np.cov(twins.x.T)), twins.oracle, workers=1, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert result.n_draws > 1e7 and peaks[2] < peaks[1] + 3e7


def test_a_million_rows_in_a_common_region_take_batches():
    """A pool mostly makes over 10⁷ calls here, since it has no control variate."""
    level = stats.chi2.ppf(0.85, 6)
    shape = ft.Ball(np.zeros(6), level**0.5)
    data = ft.Moments(1e6, *ft.TruncatedNormal(np.zeros(6), np.eye(6), shape).moments())
    result = ft.fit(data, ft.Oracle(in_shell, (0.0, 0.0, level)), rng=0)
    assert result.converged and result.n_draws < 5e6
    assert max(read_errors(result, np.zeros(6), np.eye(6), ft.fit(data, shape))) < 0.75


class Counting:
    def __init__(self, func):
        self.func = func
        self.sizes = []

    def __call__(self, x):
        self.sizes.append(len(x))
        return self.func(x)


def test_a_summary_draws_nothing_more():
    x = np.random.default_rng(0).normal(size=(130, 3))
    counting = Counting(lambda x: x[:, 0] > x[:, 1] * x[:, 2] - 1)
    result = ft.fit(x[counting(x)][:100], ft.Oracle(counting, vectorized=True), rng=0)
    stored = pickle.dumps(result)
    fitting = sum(counting.sizes)
    result.summary()
    assert result.n_draws < fitting < 24_000 and sum(counting.sizes) - fitting < 200  # probes of its sameness
    copy = pickle.loads(stored)
    assert (copy.loglik, copy.cov_se.tobytes()) == (result.loglik, result.cov_se.tobytes())


def test_a_forest_is_asked_in_long_calls():
    rng = np.random.default_rng(0)
    training, x = rng.normal(size=(1000, 30)), rng.normal(size=(7000, 30))
    forest = RandomForestClassifier(5, random_state=0).fit(training, training[:, 0] + training[:, 1] ** 2 > 0.8)
    x = x[forest.predict(x)][:3000]
    counting = Counting(forest.predict)
    result = ft.fit(x, ft.Oracle(counting, vectorized=True), rng=0)
    assert len(counting.sizes) < 300 and result.n_draws < sum(counting.sizes) < result.n_draws + 2 * len(x)
    assert np.sqrt(np.mean((result.mean / result.mean_se) ** 2)) < 1.5


@pytest.mark.parametrize("d", [3, 20])
def test_long_calls_give_what_a_compiled_oracle_gives(d):
    twins = Twins("dense", d, 2000, "inside")
    vectorized = ft.Oracle(lambda x: np.sum(x * x, 1) <= twins.level, vectorized=True)
    assert twins.errors([ft.fit(twins.x, vectorized, rng=seed) for seed in range(3)]).max() < 0.5


@pytest.mark.parametrize(("d", "mass"), [(3, 0.6), (8, 0.6), (3, 0.85)])
def test_a_count_takes_few_evaluations(d, mass, monkeypatch):
    x = np.random.default_rng(0).normal(size=(4000, d))
    level = stats.chi2.ppf(mass, d)
    rows, ball = x[(x * x).sum(1) < level], ft.Ball(np.zeros(d), level**0.5)
    points, at = [], PoolLikelihood.at
    monkeypatch.setattr(PoolLikelihood, "at", lambda self, theta: points.append(theta) or at(self, theta))
    result = ft.fit(rows, ft.Oracle(in_shell, args=(0.0, 0.0, level)), n_outside=4000 - len(rows), rng=0)
    exact = ft.fit(rows, ball, n_outside=4000 - len(rows))
    assert result.converged and len(points) < 300
    assert max(read_errors(result, exact.mean, exact.cov, exact)[:3]) < 0.6


def test_a_start_is_averaged_in():
    twins = Twins("dense", 3, 1100, "outside")
    fit = None
    for i in range(30):
        fit = ft.fit(twins.x[i : 1000 + i], twins.oracle, start=fit, rng=i)
    exact = ft.fit(twins.x[29:1029], twins.shape)
    assert max(read_errors(fit, exact.mean, exact.cov, exact)) < 0.2 and fit.mc_error < 0.12
    other = ft.fit(twins.x[:500], twins.oracle, start=fit, rng=0)
    exact = ft.fit(twins.x[:500], twins.shape)
    assert max(read_errors(other, exact.mean, exact.cov, exact)) < 0.5
