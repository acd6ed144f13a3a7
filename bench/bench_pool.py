"""The pool of hits against averaged batches, by the number of directions; and both on regions with a far piece."""

import warnings

import numba
import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._estimate.by_moments import reduced_fit, route
from fasttrunc._integrate.monte_carlo import adaptive, prospects
from tests.estimate.test_far_pieces import PIECES, rows_of
from tests.reference import flat

N = 5000


@numba.njit
def bright(x, level):
    total = 0.0
    for value in x:
        total += np.exp(value)
    return total > level


def solved_by(few, *args, **options):
    """With the pool up to so many directions, and no other way to it or to fewer directions."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduced_fit, "_worth_searching", lambda *_: False)
        patch.setattr(route, "FEW_DIRECTIONS", few)
        patch.setattr(prospects, "FEW_DIRECTIONS", few)
        patch.setattr(adaptive, "MOST_DIRECTIONS", few)
        return ft.fit(*args, **options)


@pytest.mark.parametrize("mass", [0.3, 0.01])
@pytest.mark.parametrize("d", [2, 4, 8, 12, 16])
def test_by_rank(race, row, d, mass):
    x = np.random.default_rng(0).multivariate_normal(np.zeros(d), 0.3 + 0.7 * np.eye(d), int(4 * N / mass))
    totals = np.exp(x).sum(1)
    level = np.quantile(totals, 1 - mass)
    x = x[totals > level]
    problem = ft.Moments(N, x.mean(0), np.cov(x.T)), ft.Oracle(bright, (level,))
    solved_by(0, *problem, rng=0)  # it may compile
    both = race(lambda seed: solved_by(d, *problem, rng=seed), lambda seed: solved_by(0, *problem, rng=seed))
    assert all(fit.converged for _, fits in both for fit in fits)
    (ours, pooled), (theirs, batched) = ((s, np.median([fit.n_draws for fit in fits])) for s, fits in both)
    times = {"pool s": ours, "batches s": theirs, "calls, pool over batches": pooled / batched}
    row("The pool, by rank", {"d": d, "mass": mass, **times})


@pytest.mark.parametrize("name", PIECES)
def test_far_pieces(row, name):
    d, twin, oracle = PIECES[name]
    errors, ratios, calls = [], [], []
    for seed in range(20):
        x = rows_of(d, twin, N, seed)
        with warnings.catch_warnings(action="ignore"):
            exact, fit = ft.fit(x, twin), ft.fit(x, oracle, rng=seed)
        assert fit.status == exact.status
        if exact.converged:
            se = flat(exact.mean_se, exact.cov_se)
            errors.append(np.abs((flat(fit.mean, fit.cov) - flat(exact.mean, exact.cov)) / se).max())
            ratios.append(np.abs(flat(fit.mean_se, fit.cov_se) / se - 1).max())
            calls.append(fit.n_draws / 1000)
    worst = {"worst entry": max(errors), "worst s.e.": max(ratios), "thousand calls": np.median(calls)}
    row("Far pieces", {"region": name, "d": d, **worst})
    assert max(errors) < 1
