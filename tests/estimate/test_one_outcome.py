"""One censored outcome, at the extremes, against its likelihood written in SciPy."""

import warnings

import dask.array as da
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fasttrunc as ft
from fasttrunc._estimate.by_rows import one_outcome, row_fit
from fasttrunc._kernels.censored import _of_interval

INF = np.inf


def loglik(estimate, design, low, high, weights, limits=None):
    if limits is not None:
        least, most = (np.broadcast_to(end, low.shape) for end in limits)
        recorded = loglik(estimate, design, np.maximum(low, least), np.minimum(high, most), weights)
        return recorded - loglik(estimate, design, least, most, weights)
    mean, sd = design @ estimate[:-1], estimate[-1]
    a, b = (low - mean) / sd, (high - mean) / sd
    exact = low == high
    a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    upper, lower = stats.norm.logcdf(b[~exact]), stats.norm.logcdf(a[~exact])
    hidden = weights[~exact] @ (upper + np.log(-np.expm1(lower - upper)))
    return hidden + weights[exact] @ (stats.norm.logpdf(a[exact]) - np.log(sd))


def assert_maximum(result, design, low, high, weights=None, limits=None):
    """The score is zero, and the standard errors and `loglik` are right: all by differences of `loglik` above."""
    weights = np.ones(len(low)) if weights is None else weights
    regression = isinstance(result, ft.RegressionResult)
    coef, coef_se = (result.coef, result.coef_se) if regression else (result.mean, result.mean_se)
    sd = result.cov.item() ** 0.5
    estimate = np.append(coef, sd)
    se = np.append(coef_se, result.cov_se.item() / (2 * sd))
    h = 1e-3
    steps = h * np.diag(se)

    def at(step):
        return loglik(estimate + step, design, low, high, weights, limits)

    score = np.array([at(u) - at(-u) for u in steps]) / (2 * h)
    information = np.array([[at(u - v) + at(v - u) - at(u + v) - at(-u - v) for u in steps] for v in steps]) / (
        4 * h * h
    )
    assert result.converged and result.loglik == pytest.approx(at(0), abs=1e-5)
    assert np.abs(np.linalg.solve(information, score)).max() < 1e-3
    np.testing.assert_allclose(np.diag(np.linalg.inv(information)), 1, rtol=5e-3)


@numba.njit
def of_interval(a, b):
    return _of_interval(a, b, b - a)


@pytest.fixture
def compiled_only(monkeypatch):
    monkeypatch.delattr(row_fit, "highest")


@pytest.mark.parametrize(
    ("a", "b"), [(-1, 2), (0.5, INF), (-INF, -9), (-40, 0.3), (3, 3.001), (-1e-3, 1e-3), (30, 31), (-3, INF)]
)
def test_an_interval_against_quadrature(a, b):
    """The slopes of a log probability are means, and its curvatures are covariances (Louis, 1982)."""
    nearest = np.clip(0, a, b)
    ends = max(a, nearest - 12), min(b, nearest + 12)

    def integral(power):
        return integrate.quad(lambda z: z**power * np.exp((nearest**2 - z * z) / 2), *ends, epsabs=1e-13)[0]

    m1, m2, m3, m4 = (integral(power) / integral(0) for power in range(1, 5))
    log = np.log(integral(0)) + stats.norm.logpdf(nearest)
    expected = log, m1, 1 - m2, 1 - (m2 - m1 * m1), m3 - m1 * m2 - m1, 1 + m2 - (m4 - m2 * m2)
    np.testing.assert_allclose(of_interval(float(a), float(b)), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("exact", "hidden"), [(5, 2000), (300, 100_000)])
def test_almost_everything_is_censored(compiled_only, exact, hidden):
    values = np.linspace(1, 5, exact)
    result = ft.fit(np.append(values, np.full(hidden, 6.0)), ft.Box(), censored=(None, 6))
    weights = np.append(np.ones(exact), hidden)
    assert_maximum(result, np.ones((exact + 1, 1)), np.append(values, 6), np.append(values, INF), weights)


def test_a_limit_that_says_nothing_changes_nothing(compiled_only):
    values = np.array([9.8, 9.9, 10, 10.1, 10.2, 1e4])
    result = ft.fit(values, ft.Box(), censored=(np.array([[-INF]] * 5 + [[1e4]]), None))
    assert (result.mean.item(), result.cov.item()) == pytest.approx((10, 0.02), rel=1e-8)


def test_the_exact_rows_lie_in_a_tiny_part_of_the_range(compiled_only):
    x = np.repeat([0, 0.1, 1, 10, 100, 1000], 8)
    y = np.minimum(10 + 3 * x + np.random.default_rng(0).normal(size=len(x)), 30)
    result = ft.regress(np.column_stack([y, x]), ft.Box(), 0, 1, censored=(None, 30))
    assert_maximum(result, np.column_stack([np.ones(len(x)), x]), y, np.where(y < 30, y, INF))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("route", ["at once", "by blocks", "dask"])
def test_weights_and_both_limits_by_each_route(compiled_only, monkeypatch, route, intercept):
    if route != "at once":
        for name, rows in [("AT_ONCE", 500), ("_SAMPLE", 200), ("_BLOCK", 300)]:
            monkeypatch.setattr(one_outcome, name, rows)
    rng = np.random.default_rng(0)
    x = rng.normal(1, 1, (2000, 3))
    y = np.clip(x @ [1, -2, 0.5] + rng.normal(size=2000), 0, 2)
    weights = rng.integers(1, 4, 2000).astype(float)
    rows = np.column_stack([y, x])
    data, given = (da.from_array(rows, (700, 4)), da.from_array(weights, 700)) if route == "dask" else (rows, weights)
    result = ft.regress(data, ft.Box(), 0, [1, 2, 3], intercept=intercept, censored=(0, 2), weights=given)
    design = np.column_stack([np.ones(2000), x]) if intercept else x
    assert_maximum(result, design, np.where(y > 0, y, -INF), np.where(y < 2, y, INF), weights)


@pytest.mark.parametrize("value", [-1, np.nan])
@pytest.mark.parametrize("seed", range(8))
def test_a_level_with_no_estimate_never_converges(seed, value):
    """Rounding decides whether a singular information has a Cholesky factor."""
    rng = np.random.default_rng(seed)
    level = rng.integers(3, size=90)
    y = np.where(level == seed % 3, value, np.maximum(rng.normal(size=90), -1))
    rows = np.column_stack([y, level == 1, level == 2, rng.normal(size=90)])
    with pytest.warns(ft.ConvergenceWarning):
        result = ft.regress(rows, ft.Box(), 0, [1, 2, 3], censored=(-1, None), missing="integrate")
    assert result.status == "boundary"


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("route", ["at once", "by blocks"])
def test_truncation_by_limits(compiled_only, monkeypatch, route, by_row, censored):
    if route != "at once":
        for name, rows in [("AT_ONCE", 500), ("_SAMPLE", 400), ("_BLOCK", 300)]:
            monkeypatch.setattr(one_outcome, name, rows)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=3000), "floor": rng.normal(size=3000) if by_row else 0.0})
    frame["y"] = 0.5 + frame.x + rng.normal(size=3000)
    frame = frame[(frame.y > frame.floor) & (frame.y < 3)]
    y, limit = frame.y.to_numpy(), 1.0 if censored else INF
    region = ft.Box("floor" if by_row else 0, 3, columns="y")
    result = ft.regress(frame, region, "y", "x", censored=(None, limit))
    design = np.column_stack([np.ones(len(y)), frame.x])
    limits = frame.floor.to_numpy(), 3.0
    assert_maximum(result, design, np.minimum(y, limit), np.where(y < limit, y, INF), limits=limits)
    masses = np.diff(
        [stats.norm.cdf(end, design @ result.coef[:, 0], result.cov.item() ** 0.5) for end in limits], axis=0
    )
    assert result.mass == pytest.approx(1 / np.mean(1 / masses), rel=1e-3)


def test_no_point_of_a_grid_is_higher_where_the_likelihood_is_not_concave():
    y = np.append([0.35, 0.5, 0.55, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9], np.full(200, 1.0))
    high = np.where(y < 1, y, INF)

    def best(floor):
        with warnings.catch_warnings(action="ignore"):
            result = ft.fit(y, ft.Box(floor), censored=(None, 1))
        return loglik(
            np.append(result.mean, result.cov**0.5), np.ones((len(y), 1)), y, high, np.ones(len(y)), (floor, INF)
        )

    grid = [np.array([mean, sd]) for sd in np.geomspace(0.1, 30, 40) for mean in np.linspace(-4, 4, 41) * sd + 1]
    for floor in (0.0, 0.2, 0.3):
        assert best(floor) >= max(
            loglik(at, np.ones((len(y), 1)), y, high, np.ones(len(y)), (floor, INF)) for at in grid
        )


def test_missing_outcomes_above_a_floor_say_nothing():
    """Such a row's own interval is the region's, so its two terms cancel."""
    x = np.random.default_rng(0).normal(size=(600, 2))
    x = x[x[:, 0] > -0.5]
    holed = x.copy()
    holed[::3, 0] = np.nan
    found = ft.regress(holed, ft.Box(lower=-0.5), 0, 1, missing="integrate")
    expected = ft.regress(holed, ft.Box(lower=-0.5), 0, 1, missing="drop")
    np.testing.assert_allclose([found.coef, found.coef_se], [expected.coef, expected.coef_se], rtol=1e-6)
    assert found.loglik == pytest.approx(expected.loglik)


@pytest.mark.parametrize("options", [{"censored": (-99, None)}, {"missing": "integrate"}])
@pytest.mark.parametrize("region", [ft.Box(), ft.Box(-1, columns=0), ft.HalfSpace([1, 2], 1)])
def test_limits_that_hide_no_cell_change_nothing(region, options):
    x = np.random.default_rng(0).normal(size=(500, 3)) * [3, 0.5, 1]
    x = x[region.contains(x[:, :2])]
    found, expected = (ft.regress(x, region, [0, 1], 2, **each) for each in (options, {}))
    np.testing.assert_allclose([found.coef, found.cov], [expected.coef, expected.cov], rtol=1e-6)
