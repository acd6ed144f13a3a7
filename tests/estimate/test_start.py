"""Fits that start from an earlier one, against the exact fits of a ball."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fasttrunc as ft

from ..twin_regions import Twins, in_shell, read_errors

N = 600


@pytest.fixture(scope="module")
def twins():
    return Twins("one factor", 30, 3 * N, "inside")


def errors_of(result, rows, shape, **options):
    exact = ft.fit(rows, shape, **options)
    return read_errors(result, exact.mean, exact.cov, exact)


@pytest.mark.parametrize("options", [{}, {"known_mean": np.zeros(30)}, {"n_outside": N}])
def test_sliding_windows_stay_within_tol_and_share_their_noise(twins, options):
    fits = [ft.fit(twins.x[:N], twins.oracle, rng=0, **options)]
    for i in range(1, 41):
        fits.append(ft.fit(twins.x[i : N + i], twins.oracle, rng=i, start=fits[-1], **options))
    assert all(fit.converged for fit in fits)
    assert max(errors_of(fits[-1], twins.x[40 : N + 40], twins.shape, **options)) < 0.35
    assert np.mean([fit.n_draws for fit in fits[1:]]) < fits[0].n_draws / 2

    exact = [ft.fit(twins.x[i : N + i], twins.shape, **options).cov for i in range(20, 41)]
    moves, true_moves = np.diff([fit.cov for fit in fits[20:]], axis=0), np.diff(exact, axis=0)
    assert np.median(np.linalg.norm(moves, axis=(1, 2)) / np.linalg.norm(true_moves, axis=(1, 2))) < 1.5


@pytest.mark.parametrize("kind", ["other rows", "other region", "loose", "no region", "failed", "other scale"])
def test_a_poor_start_only_costs_time(twins, kind):
    rows = twins.x[:N]
    wider = ft.Oracle(in_shell, args=(0.0, 0.0, 1.03 * twins.level))

    def start(seed):
        if kind == "failed":
            with pytest.warns(ft.ConvergenceWarning):
                return ft.fit(rows, twins.oracle, max_draws=3000, rng=seed)
        data, region, tol = {
            "other rows": (twins.x[N : 2 * N], twins.oracle, 0.1),
            "other region": (rows, wider, 0.1),
            "loose": (rows, twins.oracle, 5),
            "no region": (rows, ft.Box(), 0.1),
            "other scale": (rows / 3, twins.oracle, 0.1),
        }[kind]
        return ft.fit(data, region, tol=tol, rng=seed)

    fits = [ft.fit(rows, twins.oracle, start=start(seed), rng=10 + seed) for seed in range(6)]
    assert np.sqrt(np.mean([np.square(errors_of(fit, rows, twins.shape)) for fit in fits], 0)).max() < 0.35


def test_a_pickled_start_serves_as_well(twins):
    start = ft.fit(twins.x[:N], twins.oracle, rng=0, tol=0.1)
    result = ft.fit(twins.x[1 : N + 1], twins.oracle, rng=1, start=pickle.loads(pickle.dumps(start)))
    assert result.converged and result.mc_error < 0.15


def test_the_directions_that_were_found_are_verified_anew():
    x = np.random.default_rng(0).normal(size=(4000, 30))
    one, two = (ft.Oracle(lambda p, c: p[0] * p[1] > -0.3 and p[7] > c, args=(c,)) for c in (-np.inf, -0.5))
    rows = x[two.contains(x)]
    result = ft.fit(rows, two, start=ft.fit(rows, one, rng=0), rng=1)
    assert abs(result.mean[7]) < 3 * result.mean_se[7] < rows[:, 7].mean()


def test_other_columns_are_refused():
    frame = pd.DataFrame(np.abs(np.random.default_rng(0).normal(size=(500, 2))), columns=["a", "b"])
    start = ft.fit(frame, ft.Box(0))
    np.testing.assert_allclose(ft.fit(frame[["b", "a"]], ft.Box(0), start=start).mean, start.mean[::-1], atol=1e-8)
    with pytest.raises(ValueError, match="other columns: the data have no 'b'"):
        ft.fit(frame.rename(columns={"b": "c"}), ft.Box(0), start=start)
    with pytest.raises(ValueError, match="fitted to 2 columns, and the data have 1"):
        ft.fit(frame.a, ft.Box(0), start=start)
    with pytest.raises(TypeError, match="earlier result of fit"):
        ft.fit(frame, ft.Box(0), start=(start.mean, start.cov))
