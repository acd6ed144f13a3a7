"""Counted, censored and missing values: their speed, their memory, and how often their intervals hold."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import fasttrunc as ft
from tests import surveys
from tests.reference import Ridge, flat
from tests.twin_regions import Twins, covariance

from . import em_rivals
from .bench_coverage import COV, MEAN, record

TABLE = "Incomplete rows"


def half_space(d, n, mass):
    problem = Ridge.half_space(d, n, mass, 0)
    return problem.x, ft.HalfSpace(-problem.a, -problem.cuts[0, 0]), problem.oracle, n / mass - n


COUNTED = {
    "one cut, d = 1, n = 1,000": lambda: (half_space(1, 1000, 0.5), 1),
    "one cut, d = 20, n = 100,000": lambda: (half_space(20, 100_000, 0.1), 1),
    "one cut of mass 1e-6, opaque, d = 10": lambda: (half_space(10, 20_000, 1e-6), 2),
    "a `Ball`, d = 30": lambda: (((t := Twins("dense", 30, 10_000, "inside")).x, t.shape, None, 10_000), 1),
    "an opaque ball, d = 30": lambda: (((t := Twins("dense", 30, 10_000, "inside")).x, t.oracle, None, 10_000), 1),
    "a `Box`, d = 16": lambda: (
        ((x := population(16, 40_000))[(x > -1).all(1)], ft.Box(-1), None, (x <= -1).any(1).sum()),
        1,
    ),
}


def population(d, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, d)) @ np.linalg.cholesky(covariance("dense", d, rng)).T


@pytest.mark.parametrize("name", COUNTED)
def test_a_count(compare, name):
    problem, which = COUNTED[name]()

    def fitting(lost):
        return lambda seed: ft.fit(problem[0], problem[which], n_outside=lost, rng=seed).cov_se

    compare((f"`n_outside` with s.e., {name}", fitting(problem[3])), ("without it", fitting(None)), 15, TABLE)


def tobit(n):
    design, y, _ = surveys.population(n, 20, 1, seed=0)
    limit = np.quantile(y, 0.4)
    data = np.column_stack([np.maximum(y, limit), design[:, 1:]])
    return design, data, lambda seed: ft.regress(data, ft.Box(), 0, range(1, 21), censored=(limit, None)).coef_se


def test_tobit(compare):
    design, data, fit = tobit(1_000_000)
    y = data[:, 0].copy()
    least_squares = "`np.linalg.lstsq`", lambda seed: np.linalg.lstsq(design, y, rcond=None)
    compare(("Tobit with s.e., 20 predictors, a million rows", fit), least_squares, table=TABLE)


@pytest.mark.parametrize("n", [200_000, 2_000_000])
def test_tobit_memory(row, n):
    _, data, fit = tobit(n)
    fit(0)
    tracemalloc.start()
    fit(0)
    row(
        "Tobit's memory", {"rows": n, "data MB": data.nbytes / 1e6, "peak MB": tracemalloc.get_traced_memory()[1] / 1e6}
    )
    tracemalloc.stop()


def gap(estimates, judge):
    pairs = [(e.mean, e.cov) if isinstance(e, ft.FitResult) else e for e in estimates]
    errors = [(flat(*pair) - flat(judge.mean, judge.cov)) / flat(judge.mean_se, judge.cov_se) for pair in pairs]
    return float(np.sqrt(np.mean(np.square(errors))))


def report(row, name, n, found, judge):
    (ours, fits), (theirs, estimates) = found
    assert all(fit.converged for fit in fits)
    times = {"fasttrunc s": ours, "gap": gap(fits, judge), "NumPy s": theirs, "its gap": gap(estimates, judge)}
    row("Against EM", {"problem": name, "n": n, **times, "× NumPy": theirs / ours})


@pytest.mark.parametrize("n", [20_000, 100_000])
def test_missing_cells(race, row, n):
    x = population(40, n)
    x[np.random.default_rng(1).random(x.shape) < 0.15] = np.nan
    found = race(lambda seed: ft.fit(x, ft.Box(), missing="integrate", rng=seed), lambda seed: em_rivals.em(x))
    report(row, "40 columns, 15% missing", n, found, found[0][1][0])


@pytest.mark.parametrize("n", [10_000, 50_000])
def test_censored_cells(race, row, n):
    x = population(20, n)
    low = np.quantile(x, 0.25, axis=0)
    x = np.maximum(x, low)

    def fit(seed, tol=0.25):
        return ft.fit(x, ft.Box(), censored=(low, None), tol=tol, rng=seed)

    ours, within_tol, as_close = race(
        fit,
        lambda seed: em_rivals.monte_carlo_em(x, low, seed),
        lambda seed: em_rivals.monte_carlo_em(x, low, seed, averaged=400),  # our least draws reach far beyond `tol`
    )
    judge = fit(99, 0.02)
    report(row, "20 columns, 25% censored", n, (ours, within_tol), judge)
    report(row, "the same, to our gap", n, (ours, as_close), judge)


def counted(rng):
    x = rng.multivariate_normal(MEAN, COV, 1500)
    kept = x[x[:, 0] + x[:, 1] > 0.5]
    return ft.fit(kept, ft.HalfSpace([-1, -1, 0], -0.5), n_outside=len(x) - len(kept)), MEAN, COV


def truncated_tobit(rng):
    x = rng.normal(size=3000)
    rows = np.column_stack([0.2 + 0.5 * x + rng.normal(size=3000), x])
    fit = ft.regress(rows[rows[:, 0] > -0.5], ft.Box(-0.5), 0, 1, censored=(None, 1.5))
    return fit, np.array([[0.2], [0.5]]), np.eye(1)


def missing_and_censored(rng):
    x = rng.multivariate_normal(MEAN, COV, 1000)
    x[:, 1:][rng.random((1000, 2)) < stats.norm.cdf(x[:, :1] - 1)] = np.nan  # at random, given the first column
    return ft.fit(x, ft.Box(), censored=([-np.inf, -0.5, 0], None), missing="integrate"), MEAN, COV


def five_censored(rng):
    cov = 0.4 + 0.6 * np.eye(5)
    x = rng.multivariate_normal(np.zeros(5), cov, 600)
    return ft.fit(x, ft.Box(), censored=(-0.4, None), rng=rng), np.zeros(5), cov


@pytest.mark.parametrize("replicate", [counted, truncated_tobit, missing_and_censored, five_censored])
def test_coverage(row, replicate):
    record(row, replicate.__name__.replace("_", " "), replicate)
