"""Censored and missing cells, against likelihoods written in SciPy and against closed forms."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fasttrunc as ft
from fasttrunc._estimate.by_rows import climb, em_start, row_quadratic
from fasttrunc._integrate.stacked import box_nodes

from ..incomplete import HIDING, REGIONS, Incomplete, box_mass
from ..reference import flat

INF = np.inf


@pytest.mark.parametrize("hiding", HIDING)
@pytest.mark.parametrize("kind", REGIONS)
@pytest.mark.parametrize("k", [1, 2, 3])
def test_random_problems_against_scipy(k, kind, hiding):
    seed = [k, REGIONS.index(kind), HIDING.index(hiding)]
    rng = np.random.default_rng(seed)
    slopes, errors = rng.integers(2), [None, None, "shared", "by row"][rng.integers(4)]
    counted = rng.integers(2) and not slopes and errors != "by row"
    problem = Incomplete.random(
        seed, k, kind, hiding, slopes=slopes, weights=rng.integers(2), errors=errors, counted=counted
    )
    before = problem.data.copy()
    result = problem.fit(rng=0)
    np.testing.assert_array_equal(problem.data, before)
    step, ratios, excess = problem.compared(result)
    assert result.method == "exact" or not (k == 1 or kind in ("none", "cut"))
    if result.method == "exact":
        assert np.abs(step).max() < 1e-3 and np.abs(ratios - 1).max() < 5e-3 and abs(excess) < 1e-5
    else:
        assert (
            np.abs(step).max() < 0.4
            and np.abs(ratios - 1).max() < 0.12
            and abs(excess) < 4 * result.loglik_error + 0.05
        )


@pytest.mark.parametrize("correlation", [0.0, 0.7, -0.45, 0.995])
def test_cubature_against_nested_rules(correlation):
    cov = correlation + (1 - correlation) * np.eye(3)
    low, high = (
        np.array([[-INF, -INF, -INF], [0.5, -1, 1], [4, 4, -INF]]),
        np.array([[0, 0, 0], [1.5, INF, 1.01], [INF, INF, 5]]),
    )
    logs = np.empty(3)
    for nodes in box_nodes.by_cubature(box_nodes.CentredBoxes(np.tile(cov, (3, 1, 1)), low, high)):
        logs[nodes.which] = nodes.log_mass
    assert logs[0] == pytest.approx(np.log(1 / 8 + 3 * np.arcsin(correlation) / (4 * np.pi)), abs=1e-6)
    if 0 <= correlation < 0.9:
        np.testing.assert_allclose(logs, np.log(box_mass(np.zeros((3, 3)), cov, low, high)), atol=1e-6)


def test_beales_factors_remove_the_bias_of_a_ratio(monkeypatch):
    """Weights eᶻ move a standard normal's mean to 1."""

    def bias():
        z = np.random.default_rng(0).normal(size=(40_000, 32))
        return abs(np.mean(np.sum(box_nodes._normalised(z)[0] * z, 1)) - 1)

    assert bias() < 0.03
    monkeypatch.setattr(box_nodes, "beale_factors", lambda d: np.ones((len(d), 2)))
    assert bias() > 0.055


def test_many_censored_cells_against_a_one_factor_integral():
    """With the covariance known, the likelihood of each row is an integral over the factor."""
    rng, k = np.random.default_rng(0), 8
    x = np.maximum(0.8 * rng.normal(size=(400, 1)) + 0.6 * rng.normal(size=(400, k)), 0.2)
    factor, shares = np.polynomial.hermite_e.hermegauss(60)

    def loss(mean):
        z = ((x - mean)[..., None] - 0.8 * factor) / 0.6
        logs = np.where(x[..., None] > 0.2, stats.norm.logpdf(z) - np.log(0.6), stats.norm.logcdf(z)).sum(1)
        return -np.log(np.exp(logs) @ shares / shares.sum()).sum()

    result = ft.fit(x, ft.Box(), censored=(0.2, None), known_cov=0.64 + 0.36 * np.eye(k), rng=0)
    best = optimize.minimize(loss, result.mean)
    assert result.method == "importance" and np.abs((result.mean - best.x) / result.mean_se).max() < 0.3
    assert result.loglik == pytest.approx(-best.fun, abs=4 * result.loglik_error)


def test_steps_go_on_where_most_of_the_information_is_missing(monkeypatch):
    """With the columns in every order, the maximum is exchangeable, and a row's likelihood is a single integral."""
    rng, k = np.random.default_rng(0), 4
    x = np.maximum(0.99 * rng.normal(size=(80, 1)) + 0.12 * rng.normal(size=(80, k)), 1.0)
    factor = np.linspace(-6, 6, 800)

    def loss(p):
        z = (x[..., None] - p[0] - p[1] * factor) / p[2]
        logs = np.where(x[..., None] > 1.0, stats.norm.logpdf(z) - np.log(p[2]), stats.norm.logcdf(z)).sum(1)
        return -np.log(np.exp(logs) @ stats.norm.pdf(factor)).sum()

    _, common, own = optimize.minimize(loss, [0, 0.99, 0.12], bounds=[(-2, 2), (0.3, 2), (0.07, 1)], tol=1e-12).x
    rows = np.vstack([x[:, order] for order in itertools.permutations(range(k))])

    def worst():
        fits = [ft.fit(rows, ft.Box(), censored=(1.0, None), rng=seed) for seed in range(10)]
        return max(abs(np.mean((fit.cov.diagonal() - common**2 - own**2) / fit.cov_se.diagonal())) for fit in fits)

    assert worst() < 0.25
    monkeypatch.setattr(row_quadratic, "_bend", lambda *_: 0.0)
    assert worst() > 0.35


def test_a_monotone_pattern_has_andersons_closed_form(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 12)) @ rng.normal(size=(12, 12)) + 100
    whole = x[:, 0] < 101
    x[~whole, 8:] = np.nan
    design = np.column_stack([np.ones(3000), x[:, :8]])
    coef = np.linalg.lstsq(design[whole], x[whole, 8:], rcond=None)[0]
    filled = np.column_stack([x[:, :8], design @ coef])
    cov = np.cov(filled.T, bias=True) + np.pad(np.cov((x - filled)[whole, 8:].T, bias=True), (8, 0))
    starts = []
    monkeypatch.setattr(climb, "newton", lambda *args, run=climb.newton: starts.append(args[1]) or run(*args))
    result = ft.fit(x, ft.Box(), missing="integrate")
    np.testing.assert_allclose(flat(result.mean, result.cov), flat(filled.mean(0), cov), atol=1e-6)
    assert np.abs((starts[0].estimate[1] - cov) / result.cov_se).max() < 0.3  # EM has done nearly all of it


def test_one_column_against_scipys_censored_fit():
    x = np.random.default_rng(0).normal(170, 7, 500)
    result = ft.fit(x, ft.Box(), censored=(165, 180))
    data = stats.CensoredData(
        x[(x > 165) & (x < 180)], left=np.full(sum(x <= 165), 165), right=np.full(sum(x >= 180), 180)
    )
    assert (result.mean.item(), result.cov.item() ** 0.5) == pytest.approx(stats.norm.fit(data), abs=1e-3)


def test_a_saddle_is_left():
    """Murray's (1977) rows have a saddle at correlation 0, where EM stays, and maxima at ±½."""
    x = np.array([[1, 1, -1, -1, 2, 2, -2, -2, *[np.nan] * 4], [1, -1, 1, -1, *[np.nan] * 4, 2, 2, -2, -2]]).T
    result = ft.fit(x, ft.Box(), missing="integrate")
    np.testing.assert_allclose(np.abs(result.cov), [[8 / 3, 4 / 3], [4 / 3, 8 / 3]], rtol=1e-7)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 5)) + rng.normal(size=(300, 1)), columns=list("abcde"))
    return table.assign(site=np.repeat(["north", "south", "west"], 100))


def test_columns_with_no_estimate_are_named(frame):
    rows = frame[["a", "b", "c"]]
    with pytest.raises(ValueError, match="'b' is censored on one side throughout"):
        ft.fit(rows, ft.Box(), censored=([-9, 9, -9], None))
    with pytest.raises(ValueError, match="'c' is missing throughout"):
        ft.fit(rows.assign(c=np.nan), ft.Box(), missing="integrate")
    apart = rows.assign(a=rows.a.where(rows.index < 150), c=rows.c.where(rows.index >= 150))
    with pytest.raises(ValueError, match="'a' and 'c' are never seen together"):
        ft.fit(apart, ft.Box(), missing="integrate")
    assert ft.fit(apart, ft.Box(), missing="integrate", known_cov=1 + np.eye(3)).converged


@pytest.mark.parametrize("outcomes", [["a"], ["a", "b"], list("abcde")])
@pytest.mark.parametrize("value", [-1, np.nan])
def test_a_level_that_is_never_exact_is_named(frame, outcomes, value):
    frame.loc[frame.site == "west", "a"] = value
    with pytest.warns(ft.ConvergenceWarning, match=r"site\[west\]"):
        result = ft.regress(frame, ft.Box(), outcomes, "site", censored=(-1, None), missing="integrate", rng=0)
    assert result.status == "boundary"


def test_exact_cells_that_can_be_fitted_perfectly_leave_no_variance():
    x = np.arange(20.0)
    with pytest.warns(ft.ConvergenceWarning, match="'x0'.*singular"):
        result = ft.regress(np.column_stack([np.maximum(x - 17.5, 0), x]), ft.Box(), 0, 1, censored=(0, None))
    assert result.status == "boundary"


def test_a_slow_climb_to_a_perfect_fit_is_not_a_maximum():
    """A plane passes through the three complete rows. Every step towards it is within `tol`."""
    x = np.array([[-6, -8, 2, *[np.nan] * 5], [-4, -11, 2, 1, 5, 5, 1, -13], [-5, -9, 0, 1, 0, -6, -6, -6]]).T
    with pytest.warns(ft.ConvergenceWarning, match="fitted perfectly"):
        assert ft.fit(x, ft.Box(), missing="integrate").status == "boundary"


def test_intervals_that_all_share_a_point_have_no_variance():
    lower = np.random.default_rng(0).uniform(-2, 0, 50)
    with pytest.warns(ft.ConvergenceWarning, match="'x0'"):
        assert ft.fit(np.full(50, np.nan), ft.Box(), missing=(lower, lower + 2.1)).status == "boundary"


@pytest.mark.parametrize(
    ("region", "options", "message"),
    [
        (ft.Box(), {"censored": (1, 0)}, "limits of censoring cross"),
        (ft.Box(), {"censored": 0}, "a pair"),
        (ft.Box(), {"censored": ([0, 1, 2], None)}, r"censored\[0\] must be a number, or of shape"),
        (ft.Box(), {"censored": (None, 1j)}, r"censored\[1\] must be real"),
        (ft.Box(), {"censored": (None, "high")}, r"censored\[1\] names the column 'high'"),
        (ft.Box(), {"missing": (1, 0)}, "bounds of a missing cell cross: 1.0 and 0.0 in row 3, column 1"),
        (ft.Box(), {"missing": "ignore"}, "missing must be"),
        (ft.Box(), {"missing": "raise"}, 'row 3, column 1.*missing="drop".*missing="integrate"'),
        (ft.Box(), {"method": "paper"}, "paper"),
        (ft.Box(-9), {"missing": (-20, -10)}, "row 3 cannot have been recorded"),
        (~ft.Box(10, 30, columns=1), {"missing": (11, 12)}, "row 3 cannot have been recorded"),
        (lambda p: p[0] + p[1] < 15, {"missing": (20, 30)}, "row 3 cannot have been recorded"),
    ],
)
def test_bad_input_is_refused(region, options, message):
    x = np.random.default_rng(0).normal(size=(40, 2))
    x[3, 1] = np.nan
    with pytest.raises((ValueError, TypeError), match=message):
        ft.fit(x, region, **{"missing": "integrate"} | options)


def test_what_has_no_cells_or_too_many_is_refused(frame):
    with pytest.raises(ValueError, match="Moments"):
        ft.fit(ft.Moments(10, [0], [[1]]), ft.Box(), censored=(0, None))
    with pytest.raises(ValueError, match="Only the fitted columns"):
        ft.regress(frame.assign(b=frame.b.where(frame.b > -2)), ft.Box(), "a", "b", missing="integrate")
    with pytest.raises(ValueError, match="at most 2,500 parameters"):
        ft.fit(np.random.default_rng(0).normal(size=(200, 70)), ft.Box(), censored=(-2, None))
    with pytest.warns(ft.DataWarning, match="censored="):
        ft.fit(frame.a.clip(-2), ft.Box(-2))


def test_dropping_reads_only_the_columns_that_are_used(frame):
    gappy = frame.assign(a=frame.a.where(frame.c < 1), e=np.nan, site=frame.site.where(frame.d < 2))
    kept = frame[(frame.c < 1) & (frame.d < 2)]
    result = ft.regress(gappy, ft.Box(-9), "a", ["b", "site"], missing="drop")
    np.testing.assert_allclose(result.coef, ft.regress(kept, ft.Box(-9), "a", ["b", "site"]).coef)
    assert f"rows dropped      {300 - len(kept)}," in result.summary()
    assert pickle.loads(pickle.dumps(result)).check(gappy).pvalue == result.check(gappy).pvalue > 0.01
    result.plot(gappy)


def test_limits_are_matched_by_label_in_any_container(frame):
    dd = pytest.importorskip("dask.dataframe")
    rows = frame[["a", "b"]].where(frame[["c", "d"]].to_numpy() < 1.5)
    low = pd.DataFrame({"a": -1 - frame.e.abs(), "b": -0.5})
    expected = ft.fit(rows.to_numpy(), ft.Box(), censored=(low.to_numpy(), [3, 2]), missing="integrate")
    high = pd.Series({"b": 2, "a": 3})
    both = dd.from_pandas(rows.join(low.add_suffix("_low")), npartitions=3)
    for data, limit in [(rows, low.iloc[::-1, ::-1]), (both[["a", "b"]], both[["a_low", "b_low"]])]:
        result = ft.fit(data, ft.Box(), censored=(limit, high), missing="integrate")
        np.testing.assert_allclose(flat(result.mean, result.cov), flat(expected.mean, expected.cov), atol=1e-7)
        assert result.check(data).pvalue > 0.01


def test_a_result_shows_stores_and_checks_its_cells():
    problem = Incomplete.random(0, 2, "cut", "both", n=3000)
    result = problem.fit()
    hidden = problem.low < problem.high
    missing = np.isnan(problem.data).sum()
    assert f"{np.sum(~hidden):,} exact" in result.summary() and f"{missing:,} missing" in result.summary()
    report = result.check(problem.data)
    assert report.pvalue > 0.05 and "drawn from the fit" in repr(report).replace("\n", " ")
    assert result.check(problem.data[::-1]).pvalue > 0.05
    stored = pickle.loads(pickle.dumps(result))
    assert stored.summary() == result.summary()
    with pytest.raises(ValueError, match="censored="):
        stored.check(problem.data)
    assert stored.check(problem.data, censored=problem.options["censored"]).pvalue == report.pvalue
    assert result.plot(problem.data).has_data()


def test_a_summary_names_the_model_and_keeps_a_papers_digits():
    x = np.random.default_rng(0).normal(size=200)
    rows = np.column_stack([np.maximum(1000 * x + np.random.default_rng(1).normal(0, 2000, 200), -500), x])
    tobit = ft.regress(rows, ft.Box(), 0, 1, censored=(-500, None))
    assert tobit.summary().startswith("Censored regression") and "mass kept" not in tobit.summary()
    assert f" {tobit.coef[1, 0]:.2f} " in tobit.summary()
    both = ft.regress(rows, ft.Box(upper=1e4), 0, 1, censored=(-500, None)).summary()
    assert both.startswith("Truncated regression") and "mass kept" in both
    rows[:5, 0] = np.nan
    assert ft.fit(rows, ft.Box(), missing="integrate").summary().startswith("Incomplete-data normal fit")


def test_the_check_sees_skew_through_censoring():
    x = np.random.default_rng(0).gamma(3, size=3000)
    assert ft.fit(x, ft.Box(), censored=(1, None)).check(x).pvalue < 1e-4


def test_a_seed_fixes_the_bits_whatever_the_workers():
    x = np.random.default_rng(0).normal(size=(4000, 6))
    first, second = (ft.fit(x, ft.Box(), censored=(0, None), rng=0, workers=workers) for workers in (1, 2))
    assert first.cov.tobytes() == second.cov.tobytes()


def test_a_count_that_the_rows_cannot_explain_is_not_ignored():
    x = np.random.default_rng(0).normal(170, 7, 5000)
    with pytest.warns(ft.ConvergenceWarning, match="n_outside"):
        assert not ft.fit(x, ft.Box(0), censored=(None, 180), n_outside=3).converged


def test_limits_that_name_some_columns_leave_the_others_uncensored():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=["a", "b", "c"])
    expected = ft.fit(data.to_numpy(), ft.Box(), censored=([-np.inf, -0.5, -np.inf], None))
    for low in pd.Series({"b": -0.5}), pd.DataFrame({"b": -0.5}, index=data.index[::-1]):
        np.testing.assert_allclose(ft.fit(data, ft.Box(), censored=(low, None)).cov, expected.cov, atol=1e-9)


@pytest.mark.parametrize("limit", [0.3, -30.0])
def test_the_gibbs_step_finds_the_moments_in_a_box(limit):
    """The first cell is exact, the second is below a limit, and the third is missing."""
    n, cov = 20_000, 0.4 + 0.6 * np.eye(3)
    low, high = np.tile([1.0, -INF, -INF], (n, 1)), np.tile([1.0, limit, INF], (n, 1))
    start, weights = np.tile([1.0, limit, 0.0], (n, 1)), np.full(n, 1 / n)
    rng = np.random.default_rng(0)
    means, squares = em_start.gibbs_moments(np.linalg.inv(cov), low < high, low, high, weights, start, rng)

    sd = np.sqrt(1 - 0.4**2)
    second = stats.truncnorm(-INF, (limit - 0.4) / sd, 0.4, sd)
    slope = 0.4 / 1.4
    mean = np.array([1, second.mean(), slope * (1 + second.mean())])
    spread = second.var() * np.outer([0, 1, slope], [0, 1, slope]) + np.diag([0, 0, 1 - 0.8 * slope])
    np.testing.assert_allclose(means.mean(0), mean, atol=0.015)
    np.testing.assert_allclose(squares - np.outer(means.mean(0), means.mean(0)), spread, atol=0.015)
