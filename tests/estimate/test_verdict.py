"""A fit that says "converged" is within `tol` of the exact estimate, in the numbers that users read."""

import numba
import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._integrate.detect import verification
from fasttrunc._integrate.monte_carlo import adaptive
from fasttrunc._integrate.monte_carlo.adaptive import MonteCarlo
from fasttrunc._integrate.monte_carlo.hearing import Hearing

from ..reference import equicorrelated_box
from ..twin_regions import Twins, read_errors

INF = np.inf
LIMITS = [0.5, 0.5, 0.5, 0.75]  # of `read_errors`, whose last is a single number


@pytest.mark.parametrize("method", ["auto", "psgd"])
@pytest.mark.parametrize("side", ["inside", "outside"])
@pytest.mark.parametrize(
    ("kind", "d", "rows"), [("one factor", 50, 50), ("one factor", 30, 10), ("dense", 40, 20), ("dense", 80, 10)]
)
def test_an_opaque_ball_against_its_exact_twin(kind, d, rows, side, method):
    twins = Twins(kind, d, rows * d, side)
    fits = [ft.fit(twins.x, twins.oracle, method=method, rng=seed) for seed in range(3)]
    assert all(fit.converged and fit.mc_error <= 0.25 for fit in fits)
    assert (twins.errors(fits) < LIMITS).all()


@pytest.mark.parametrize("known", ["known_mean", "known_cov"])
def test_with_a_known_parameter(known):
    twins = Twins("one factor", 40, 1200, "inside", offset=0.4)
    given = {known: np.zeros(40) if known == "known_mean" else twins.cov}
    fits = [ft.fit(twins.x, twins.oracle, rng=seed, **given) for seed in range(3)]
    assert (twins.errors(fits, **given) < LIMITS).all()


def test_a_selection():
    twins = Twins("one factor", 40, 1200, "inside")
    half = ft.Selection(lambda x, level: 0.5 * (np.sum(x * x) <= level), args=(twins.level,))
    assert twins.errors([ft.fit(twins.x, half, rng=seed) for seed in range(3)]).max() < 0.5


def test_the_papers_method():
    twins = Twins("one factor", 14, 300, "inside")
    assert twins.errors([ft.fit(twins.x, twins.oracle, method="paper", restarts=1, tol=0.5, rng=0)]).max() < 0.9


def test_rows_with_their_own_errors():
    twins = Twins("one factor", 16, 500, "inside")
    slight = np.random.default_rng(0).uniform(0, 1e-4, twins.x.shape)
    assert twins.errors([ft.fit(twins.x, twins.oracle, errors=slight, rng=seed) for seed in range(3)]).max() < 0.5


def test_the_outside_of_a_box():
    d, correlation = 100, 0.3
    log_mass, mean, cov = equicorrelated_box(d, correlation, -INF, 2)
    truth, mass = correlation + (1 - correlation) * np.eye(d), np.exp(log_mass)
    outer_mean = -mass * mean / (1 - mass)
    outer_cov = (truth - mass * (cov + np.outer(mean, mean))) / (1 - mass) - np.outer(outer_mean, outer_mean)
    fits = [ft.fit(ft.Moments(3000, outer_mean, outer_cov), ~ft.Box(upper=2), rng=seed) for seed in range(3)]
    errors = [read_errors(fit, np.zeros(d), truth, fit) for fit in fits]
    assert np.sqrt(np.mean(np.square(errors), 0)).max() < 0.5


@numba.njit
def half_or_corner(x):
    return x[0] > 0 or (x[4] > 2.2 and x[9] > 1.5)


@pytest.fixture(scope="module")
def cornered():
    """A thousandth of this region lies beyond its main face, and moves the mean by a standard error."""
    region = ft.Box(0, columns=0) | ft.Box([2.2, 1.5], columns=[4, 9])
    return ft.Moments(30_000, *ft.TruncatedNormal(np.zeros(20), np.eye(20), region).moments())


def errors_of_the_mean(data, seeds):
    fits = [ft.fit(data, half_or_corner, rng=seed) for seed in range(seeds)]
    return np.array([fit.mean[0] / fit.mean_se[0] for fit in fits])


def test_a_small_part_beyond_a_face_is_not_starved_of_draws(cornered):
    errors = errors_of_the_mean(cornered, 8)
    assert np.sqrt(np.mean(errors**2)) < 0.5 and abs(errors.mean()) < 0.35


def test_a_false_face_falls_at_the_estimate(cornered, monkeypatch, batches_only):
    monkeypatch.setattr(adaptive, "heard", lambda *_: Hearing())
    monkeypatch.setattr(verification, "_broken", lambda *_: iter(()))  # the first trials all pass
    assert np.sqrt(np.mean(errors_of_the_mean(cornered, 6) ** 2)) < 0.5
    monkeypatch.setattr(MonteCarlo, "confirm", lambda *_: True)
    assert errors_of_the_mean(cornered, 2).max() < -0.8


def test_nothing_comes_silently_from_a_batch_in_doubt(monkeypatch, batches_only):
    twins = Twins("dense", 5, 500, "inside")
    result = ft.fit(twins.x, twins.oracle, rng=0)
    monkeypatch.setattr(MonteCarlo, "_overlooked", lambda *_: "of a made-up doubt")
    monkeypatch.setattr(
        "fasttrunc._integrate.monte_carlo.adaptive.METHODS", (ft._integrate.proposals.independent.Rejection,)
    )
    with pytest.warns(ft.ConvergenceWarning, match="standard errors may be wrong, since of a made-up doubt"):
        _ = result.mean_se
    for lazy in (result.distribution.mass, result.distribution.moments):
        with pytest.raises(RuntimeError, match="made-up doubt"):
            lazy()
