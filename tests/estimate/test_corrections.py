"""Each correction in the solver, with the error that it is there to remove. Each test also runs without it."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._base.runtime import Runner
from fasttrunc._estimate import averaging, newton
from fasttrunc._estimate.boundary import Margin
from fasttrunc._estimate.by_moments import flattest, information, moment_objective, newton_step, route
from fasttrunc._estimate.by_moments.directions import by_columns, choose_features, over_columns
from fasttrunc._estimate.by_moments.features import Features
from fasttrunc._estimate.by_moments.information import Information, shrink
from fasttrunc._estimate.by_moments.sites import Sites
from fasttrunc._estimate.family import Family
from fasttrunc._frame.model import Model
from fasttrunc._integrate.interface import Integral

from ..blocks import Blocks, line, sphere
from ..reference import equicorrelated_box
from ..twin_regions import Twins


def distance(problem, seeds=4, **options):
    fits = [ft.fit(problem.x, problem.oracle, rng=seed, **options) for seed in range(seeds)]
    return np.sqrt(np.mean([problem.distance(fit.mean, fit.cov) ** 2 for fit in fits], 0)), fits


def symmetric_noise(rng, order, variance):
    half = rng.normal(0, np.sqrt(variance / 2), (order, order))
    noise = half + half.T
    noise[0, 0] = 0
    return noise


def test_cross_fitting_keeps_the_models_noise_out_of_a_flat_direction(monkeypatch):
    assert distance(Blocks(60, 6000, [sphere(30, 0, 0.3)]))[0][1] < 0.45
    problem = Blocks(100, 5000, [sphere(50, 0, 0.2)], rotated=True)  # or `by_columns` would find its form
    assert distance(problem)[0][1] < 0.7  # by plain draws, this flatter problem errs by about 0.5
    monkeypatch.setattr(newton_step, "choose_features", lambda *args: choose_features(*args[:4]))
    with warnings.catch_warnings(action="ignore"):
        assert distance(problem, max_draws=1e6)[0][1] > 1


def error_of_the_axis(twins, seeds):
    return twins.errors([ft.fit(twins.x, twins.oracle, method="psgd", rng=seed) for seed in range(seeds)])[-1]


def test_readings_see_an_error_that_no_curvature_marks(monkeypatch):
    twins = Twins("dense", 80, 800, "outside")
    assert error_of_the_axis(twins, 4) < 0.7
    monkeypatch.setattr(newton_step, "_FEW", np.inf)
    assert error_of_the_axis(twins, 4) > 1.5


def test_the_remainder_keeps_what_a_long_step_misses_out_of_the_average(monkeypatch):
    twins = Twins("dense", 80, 800, "outside")
    with_it = error_of_the_axis(twins, 16)
    monkeypatch.setattr(averaging, "quadratic_remainder", lambda *_: 0.0)
    assert error_of_the_axis(twins, 16) > 1.1 * with_it


def test_a_long_step_leaves_error_outside_the_features_too(monkeypatch):
    """Without that, the rest is averaged too soon, and the first axis lags behind on every seed."""

    def lag():
        fits = [ft.fit(twins.x, twins.oracle, rng=seed) for seed in range(40)]
        return twins.errors([SimpleNamespace(mean=fits[0].mean, cov=np.mean([fit.cov for fit in fits], 0))])[-1]

    twins = Twins("dense", 80, 800, "outside")
    with_it = lag()
    nothing = property(lambda _: np.empty(0, np.int64), lambda *_: None)
    monkeypatch.setattr(moment_objective.MomentQuadratic, "leftovers", nothing)
    assert with_it < 0.3 and lag() > 1.1 * with_it


def test_the_search_finds_the_form_that_a_thin_band_pins(monkeypatch):
    def errors():
        fits = [ft.fit(twins.x, twins.oracle, rng=seed) for seed in range(12)]
        return twins.errors(fits).max(), np.median(
            [fit.cov_se for fit in fits[:5]] / ft.fit(twins.x, twins.shape).cov_se
        )

    twins = Twins("dense", 30, 3000, "band")
    error, ratio = errors()
    assert error < 0.5 and 0.85 < ratio < 1.2
    monkeypatch.setattr(moment_objective, "flatter", lambda *_: None)
    assert errors()[0] > 1


def test_the_room_for_noise_is_what_noise_in_the_precision_adds_to_the_variances():
    rng, variance = np.random.default_rng(0), 2e-4
    model = Model.standard(np.zeros(200), np.eye(200))
    added = -moment_objective.room_for_noise(model, Family.BOTH, 0.0, variance)[1:, 1:]
    noises = [symmetric_noise(rng, 200, variance) for _ in range(4)]

    def excess(precision):
        return np.mean([np.linalg.inv(precision + s * e).diagonal() - 1 for e in noises for s in (1, -1)])

    assert excess(np.eye(200)) > 0.04 and abs(excess(np.eye(200) + added)) < 0.002


def test_the_noise_of_one_step_moves_no_precision_far(monkeypatch):
    def edge():
        model = Model.standard(np.zeros(100), np.eye(100))
        variance = moment_objective.MomentObjective.noise_ceiling(SimpleNamespace(_weakest=0.1), model, 2.0)
        return np.abs(np.linalg.eigvalsh(symmetric_noise(np.random.default_rng(0), 100, variance))).max()

    assert 0.2 < edge() < 0.3
    monkeypatch.setattr(moment_objective, "_QUIET", np.inf)
    assert edge() > 1


def test_a_wide_sphere_settles_in_few_steps(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 16)
    assert (distance(Blocks(300, 4000, [sphere(300, 0, 0.4)]), 1)[0] < [0.3, 0.6]).all()


def test_a_fit_has_no_bias_that_all_variances_share(monkeypatch):
    problem = Blocks(200, 2000, [sphere(200, 0.3, 1)])

    def excess():
        return np.mean([fit.cov.diagonal() / problem.cov.diagonal() - 1 for fit in distance(problem)[1]])

    assert abs(excess()) < 0.002
    problem = Blocks(400, 600, [sphere(400, 0, 0.4)])
    assert distance(problem, tol=0.5)[0][1] < 0.5
    monkeypatch.setattr(moment_objective, "room_for_noise", lambda *_: 0.0)
    assert distance(problem, tol=0.5)[0][1] > 0.5


def test_the_allowance_for_unseen_parts_is_not_taken_for_noise_that_biases_the_variances():
    counts = np.array([0, 0, 5000])
    step = SimpleNamespace(counts=counts, groups=0 * counts, freedom=30, roughness=0 * counts, trusted=lambda _: 1.0)
    step.leftovers = np.empty(0, np.int64)
    step.seen, step.noise, step.allowance = 1e-3 * (counts > 0), 5e-6 * (counts > 0), 4e-6
    step.bend, step.inherited = 0.0, None
    average = averaging.Average(1.0)
    assert average.weigh(step, 1.0)[-1] == 1
    assert average.injected == pytest.approx(1e-6) and average.variance[-1] >= 5e-6
    step.allowance = 0.0
    without = averaging.Average(1.0)
    without.weigh(step, 1.0)
    assert without.injected == pytest.approx(5e-6)


def test_by_columns_recovers_a_sum_over_the_columns_from_noise():
    rng = np.random.default_rng(0)
    colour = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60))))
    form = (colour.T * rng.uniform(0, 1, 60)) @ colour
    noise = symmetric_noise(rng, 60, 0.01)
    model = Model.standard(np.zeros(60), colour)
    found = over_columns(model, by_columns(model, form + noise))
    assert np.linalg.norm(found - form) < 0.3 * np.linalg.norm(noise)


def test_sharp_variance_makes_the_standard_errors_right_where_a_precision_is_small(monkeypatch):
    def spread():
        data = ft.Moments(1000, *equicorrelated_box(30, 0.3, 3, np.inf)[1:])
        return np.std([np.log(ft.fit(data, ft.Box(3), rng=seed).mean_se[0]) for seed in range(24)])

    assert spread() < 0.038
    monkeypatch.setattr(Margin, "sharp_variance", lambda margin: 1.0)
    assert spread() > 0.042


def test_the_matched_start_is_exact_for_independent_cuts(monkeypatch):
    problem = Blocks(20, 20_000, [line((0.5, 3))] * 20)
    with_it = ft.fit(problem.x, problem.region, rng=0)
    assert problem.distance(with_it.mean, with_it.cov).max() < 0.02
    monkeypatch.setattr(route, "matched", lambda frame, slabs: frame)
    assert ft.fit(problem.x, problem.region, rng=0).n_draws > 2 * with_it.n_draws


def test_shrink_flattens_noise_and_keeps_a_real_distortion():
    sample = np.random.default_rng(0).normal(size=(2000, 50)) * np.append(0.3, np.ones(49))
    values = np.linalg.eigvalsh(np.cov(sample.T))
    before = values.copy()
    shrink(values, 50 / 2000, 0.4)
    assert values[0] == before[0] and np.std(values[1:]) < 0.3 * np.std(before[1:])


def test_shrink_keeps_the_noise_of_the_information_out_of_the_step(monkeypatch):
    """For untruncated draws the true inverse information is the identity."""
    y = np.random.default_rng(0).normal(size=(1500, 10))
    model = Model.standard(np.zeros(10), np.eye(10))
    batch = Integral("", np.eye(11)[None], y, np.ones(len(y)), len(y))

    def error():
        found = Information(model, Family.BOTH, Features(10), None, batch)
        return np.linalg.norm(found.excess(np.eye(len(found.values))))

    with_it = error()
    monkeypatch.setattr(information, "shrink", lambda *_: None)
    assert error() > 2 * with_it


def test_sites_give_the_hessian_of_independent_cuts():
    """Half-normals, rotated: the full covariance of the features is the twin."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    y = (np.abs(rng.normal(size=(400_000, 4))) - (2 / np.pi) ** 0.5) / (1 - 2 / np.pi) ** 0.5 @ rotation
    model, batch = Model.standard(np.zeros(4), np.eye(4)), Integral("", np.eye(5)[None], y, np.ones(len(y)), len(y))
    full, sites = Information(model, Family.BOTH, Features(4), None, batch), Sites(model, Family.BOTH, rotation, batch)
    gap = symmetric_noise(rng, 5, 1.0)
    expected = full.to_step(full.excess(full.coordinates(gap)))
    assert np.abs(expected).max() > 0.5
    np.testing.assert_allclose(sites.to_step(sites.inverse_excess(sites.of_steps(gap))), expected, atol=0.08)


def test_both_halves_of_a_batch_can_use_the_sites_at_once():
    rng = np.random.default_rng(0)
    y = rng.exponential(size=(2000, 300)) - 1
    batch = Integral("", np.eye(301)[None], y, np.ones(len(y)), len(y))
    sites = Sites(Model.standard(np.zeros(300), np.eye(300)), Family.BOTH, np.eye(300), batch)
    coordinates = rng.normal(size=(200, 600))
    expected = sites.inverse_excess(coordinates)
    with Runner(2) as runner:
        found = runner.each(sites.inverse_excess, [coordinates] * 40, np.inf)
    np.testing.assert_allclose(found, [expected] * 40, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_does_not_object_to_what_the_sites_know(monkeypatch, seed):
    """Every one of 150 trimmed columns is somewhat flat, so there is always another to be found."""
    problem = Blocks(150, 20_000, [line((-2, 2.5))] * 150)
    found = []
    monkeypatch.setattr(moment_objective, "flatter", lambda *args: found.append(flattest.flatter(*args)) or found[-1])
    monkeypatch.setattr(newton, "_MAX_STEPS", 2)
    assert ft.fit(problem.x, problem.region, rng=seed).converged and found == [None]
