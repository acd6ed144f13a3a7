import pickle

import dask.array as da
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fasttrunc as ft

from ..reference import Probit
from ..surveys import noise, population


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def checked(x, region, **how):
    return ft.fit(x, region, rng=0, **how).check(x)


@pytest.mark.parametrize("kind", ["heavy", "humps"])
def test_a_population_that_is_not_normal(kind):
    rng = np.random.default_rng(0)
    x = rng.standard_t(4, 20_000) if kind == "heavy" else rng.normal(rng.choice([-1, 1], 20_000), 0.7)
    frame = pd.DataFrame({"fine": normal(20_000), "odd": x})[x > -0.5]
    check = checked(frame, ft.Box(lower=-0.5, columns="odd"))
    assert check.pvalue < 1e-8 and " odd " in check.findings[0] and "DOES NOT FIT" in repr(check)
    assert kind != "heavy" or "heavier in the tails" in check.findings[0]


def test_skew_is_named_by_its_side():
    x = np.random.default_rng(0).gamma(20, size=5000)
    assert "skewed to the right" in checked(x, ft.Box()).findings[0] and "left" in checked(-x, ft.Box()).findings[0]


@pytest.mark.parametrize(
    ("kept", "region", "finding"),
    [
        (lambda x: x.a > 0.2, ft.Box(0, columns="a"), "No row has a below 0.20"),
        (lambda x: (x.a > 0) & (x.c < 1.2), ft.Box(0, columns="a"), "No row has c above 1.1"),
        (lambda x: abs(x.b - 0.5) > 0.1, ft.Box(), "No row has b between 0.4"),
        (lambda x: x.a + 2 * x.b > 0.3, ft.HalfSpace([-1, -2, 0], 0), "No row has 0.5·a + b below 0.15"),
        (lambda x: (x**2).sum(axis=1) < 3.5, ft.Ball(0, 2), "just inside an edge of Ball"),
        (lambda x: (x**2).sum(axis=1) > 1.5, lambda x: (x * x).sum() > 1, "just inside an edge of Oracle"),
    ],
)
def test_a_part_of_the_region_with_no_rows(kept, region, finding):
    frame = pd.DataFrame(normal(3000, 3), columns=list("abc"))
    check = checked(frame[kept(frame)], region)
    assert check.pvalue < 1e-6 and finding in check.findings[0]
    panel = check.plot(matplotlib.figure.Figure().subplots(1, 3))
    seen, fitted = (patch.get_data().values for patch in panel.patches[:2])
    assert ((seen < fitted / 2) & (fitted > 5)).any()


def test_a_wrong_selection():
    problem = Probit.simulate(2, 20_000, 0.2, seed=0, steepness=6)
    assert checked(problem.x, problem.region).pvalue > 0.01
    problem.a, problem.edge = problem.a / 4, problem.edge / 4
    assert "Check the selection" in " ".join(checked(problem.x, problem.region).findings)


def test_right_models_give_even_pvalues():
    law = ft.TruncatedNormal(np.zeros(3), 0.6 + 0.4 * np.eye(3), ft.Box(-1, columns=0))
    pvalues = np.array([checked(x, law.region).pvalue for x in law.rvs((150, 300), rng=0)])
    assert np.mean(pvalues < 0.05) < 0.1 and 0.15 < np.mean(pvalues < 0.3) < 0.4


@pytest.mark.parametrize(
    ("d", "region", "way"), [(100, ft.Box(-3, 3), "small"), (30, ~ft.Ball(np.zeros(30), 5.4), "large")]
)
def test_a_shared_volatility_is_found_with_the_way_that_the_estimate_errs(d, region, way):
    x = normal(1000, d) * np.sqrt(18 / np.random.default_rng(1).chisquare(20, (1000, 1)))  # Student's, with variance 1
    x = x[region.contains(x)]
    result = ft.fit(x, region, rng=0)
    finding = result.check(x).findings[0]
    assert "Mahalanobis distances vary more" in finding and f"variances are probably too {way}" in finding
    assert (result.cov.diagonal().mean() - 1) * (1 if way == "large" else -1) > 0.05


def test_a_known_covariance_in_many_columns_is_no_misfit():
    x = normal(200, 60)
    assert not checked(x[x[:, 0] > -1], ft.Box(-1, columns=0), known_cov=np.eye(60)).findings


def test_rows_of_one_size_are_found():
    x = normal(600, 40)
    assert "distances vary less" in checked(x / np.linalg.norm(x, axis=1, keepdims=True), ft.Box()).findings[0]


@pytest.mark.parametrize("region", [ft.Box(), ft.Ball(np.zeros(30), 5.5)])
def test_distances_within_the_sample_raise_no_false_alarms(region):
    samples = ft.TruncatedNormal(np.zeros(30), np.eye(30), region).rvs((40, 90), rng=0)
    assert sum("Mahalanobis" in str(checked(x, region).findings) for x in samples) <= 1


@pytest.mark.parametrize("how", ["floor", "logs", "oblique", "table"])
def test_rounding_does_not_set_it_off(how):
    x, weights = (normal(400_000, 2) * 10).round() / 10, None
    region = ft.HalfSpace([-1, -1], -0.05) if how == "oblique" else ft.Box(1.45, columns=0)
    if how == "logs":
        x, region = np.log(np.exp(4 + 0.2 * normal(100_000)).round()), ft.Box(np.log(50.5))
    x = x[region.contains(x)]
    if how == "table":
        x, weights = np.unique(x, axis=0, return_counts=True)
    assert checked(x, region, weights=weights).pvalue > 0.01


@pytest.mark.parametrize("cut", [-1, 0, 1])
def test_skew_shift_is_how_far_a_skewed_population_moves_the_fit(cut):
    def mean_from(skewness):
        def moment(k):
            return integrate.quad(lambda u: u**k * stats.norm.pdf(u) * (1 + skewness / 6 * u * (u * u - 3)), cut, 12)[0]

        first, second = moment(1) / moment(0), moment(2) / moment(0)
        return ft.fit(ft.Moments(100, first, second - first**2), ft.Box(cut)).mean[0]

    expected, region = abs(mean_from(0.001)) * 100, ft.Box(5 * cut, columns=0)
    x = ft.TruncatedNormal([0, 0], [[25, -5], [-5, 4]], region).rvs(300_000, rng=0)
    np.testing.assert_allclose(checked(x, region).skew_shift, [5 * expected, expected], rtol=0.08)
    result = ft.regress(data := np.column_stack([x, normal(len(x))]), region, [0, 1], 2)
    np.testing.assert_allclose(result.check(data).skew_shift, [5 * expected, expected], rtol=0.08)
    assert (
        not checked(x[:500], region, known_mean=[0, 0]).skew_shift.any() and not checked(x, ft.Box()).skew_shift.any()
    )


def claims(spoil=lambda residual: residual, extra=0.0):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": rng.normal(size=6000), "limit": rng.uniform(-1, 1, 6000), "zone": rng.choice(["a", "b"], 6000)}
    )
    frame["loss"] = frame.age + spoil(rng.normal(size=6000))
    frame = frame[frame.loss >= frame.limit + extra]
    return frame, ft.regress(frame, ft.HalfSpace([-1, 1], 0, columns=["loss", "limit"]), "loss", ["age", "zone"])


def test_a_regression():
    frame, result = claims()
    assert result.check(frame).pvalue > 0.01 and not result.check(frame).findings
    frame, result = claims(np.sinh)
    assert "residuals of loss" in result.check(frame).findings[0]
    frame, result = claims(extra=0.1)
    assert "No row has loss − limit below 0.1" in result.check(frame).findings[0]


def test_a_rare_level_raises_no_alarm():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(10):
        data = np.column_stack([np.abs(rng.normal(size=12_000)), np.arange(12_000) // 2 == 2])
        pvalues.append(ft.regress(data, ft.Box(0), 0, 1).check(data).pvalue)
    assert min(pvalues) > 0.005


def test_errors_are_allowed_for_and_remembered():
    _, y, rng = population(8000, 0, 2, seed=0)
    errors, added = noise(len(y), 2, rng, size=1.5)
    region = ft.Oracle(lambda y: y[0] > -1 + 0.1 * y[1] ** 2)
    kept = region.contains(y + added)
    x, errors = (y + added)[kept], errors[kept]
    result = ft.fit(x, region, errors=errors, rng=0)
    assert result.check(x).pvalue > 0.01 and checked(x, region).pvalue < 1e-4
    copy = pickle.loads(pickle.dumps(result))
    assert copy.check(x, errors=errors).pvalue == result.check(x).pvalue
    with pytest.raises(ValueError, match="pass them as errors="):
        copy.check(x)
    assert checked(np.abs(y - y.mean(0)), ft.Box(0), errors=[0.1, 0.2]).pvalue > 0.001


def test_the_report_and_its_inputs(ridge):
    result = ft.fit(ridge.x, ridge.region)
    check = result.check(ridge.x)
    assert "no proof" in str(check) and "no proof" in check._repr_html_() and "check(data)" in result.summary()
    assert repr(pickle.loads(pickle.dumps(check))) == repr(check) and check.plot(matplotlib.figure.Figure().subplots())
    assert result.check(da.from_array(ridge.x, chunks=700)).pvalue == pytest.approx(check.pvalue)
    assert ft.fit(ft.Moments.of(ridge.x), ridge.region).check(ridge.x).pvalue > 0.01
    with pytest.warns(ft.DataWarning, match="not the rows that were fitted"):
        result.check(ridge.x[:1000])
    for data, message in [
        (ridge.x[:, :2], "2 columns"),
        (-ridge.x, "outside the region"),
        (ft.Moments.of(ridge.x), "rows themselves"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            result.check(data)


def test_singular_and_failed_fits_can_be_checked():
    x = np.abs(normal(2000, 2))
    with pytest.warns(ft.DataWarning, match="rank"):
        assert checked(np.column_stack([x, x.sum(1), 0 * x[:, 0]]), ft.Box(0, columns=[0, 1])).pvalue > 0.01
    with pytest.warns(ft.ConvergenceWarning):
        assert checked(x[:, 0] ** 2, ft.Box(0)).pvalue < 1e-4


@pytest.mark.parametrize(("step", "limit"), [(0.5, -0.5), (0.25, 0.1)])
@pytest.mark.parametrize("side", [-1, 1])
def test_values_that_were_rounded_and_then_censored(step, limit, side):
    x = side * np.maximum((normal(5000) / step).round() * step, limit)
    report = checked(x, ft.Box(), censored=(limit, None) if side > 0 else (None, -limit))
    assert report.pvalue > 0.01 and "rounding step" in repr(report).replace("\n", " ")
    skewed = np.maximum((np.expm1(0.3 * normal(5000)) / 0.3 / step).round() * step, limit)
    assert checked(skewed, ft.Box(), censored=(limit, None)).findings


@pytest.mark.parametrize("limit", [0.0, 0.8])
def test_skew_shift_of_a_censored_column(limit):
    grid = np.arange(-7, 7, 0.001) + 0.0005
    weights = 1e6 * stats.norm.pdf(grid) * (1 + 0.001 / 6 * grid * (grid**2 - 3))
    expected = 100 * abs(ft.fit(grid, ft.Box(), censored=(limit, None), weights=weights).mean.item())
    assert checked(3 * normal(100_000), ft.Box(), censored=(None, -3 * limit)).skew_shift == pytest.approx(
        3 * expected, rel=0.15
    )
