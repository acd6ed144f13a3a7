"""Parameters, tests and tables, against the closed forms of an untruncated normal."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fasttrunc as ft


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 3)) @ np.triu(np.ones((3, 3))), columns=["x", "a", "b"])
    return frame.assign(g=rng.choice(["u", "v", "w"], 200))


def test_the_parameters_of_a_fit(frame):
    result = pickle.loads(pickle.dumps(ft.fit(frame[["a", "b"]], ft.Box())))
    s = result.cov
    assert result.param_names == ("a", "b", "cov[a, a]", "cov[b, a]", "cov[b, b]")
    np.testing.assert_array_equal(result.params, [*result.mean, s[0, 0], s[1, 0], s[1, 1]])
    pairs = (0, 0), (1, 0), (1, 1)
    of_cov = [[s[a, c] * s[b, d] + s[a, d] * s[b, c] for c, d in pairs] for a, b in pairs]
    expected = np.block([[s, np.zeros((2, 3))], [np.zeros((3, 2)), np.array(of_cov)]]) / 200
    np.testing.assert_allclose(result.cov_params(), expected, atol=1e-12)
    assert result.aic == pytest.approx(
        10 - 2 * stats.multivariate_normal(result.mean, s).logpdf(frame[["a", "b"]]).sum()
    )


def test_walds_statistic_is_that_of_least_squares(frame):
    """It is n·(RSS₀ − RSS₁)/RSS₁."""
    full, small = (ft.regress(frame, ft.Box(), "a", predictors) for predictors in (["x", "g"], "x"))
    statistic = 200 * (small.cov / full.cov - 1).item()
    matrix = np.eye(5)[2:4]
    for restrictions in (
        "g",
        ["g[v]", "g[w]"],
        matrix,
        matrix.tolist(),
        pd.DataFrame([[1, 1], [0, 2]], columns=["g[w]", "g[v]"]),
    ):
        assert full.wald_test(restrictions) == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    assert full.wald_test(["x", "intercept"], full.coef[[1, 0], 0]).statistic == 0
    assert full.wald_test([0, 1, 0, 0, 0], 1).statistic == pytest.approx(
        ((full.coef[1] - 1) / full.coef_se[1]).item() ** 2
    )


def test_a_term_stands_for_all_the_outcomes(frame):
    result = ft.regress(frame, ft.Box(), ["a", "b"], "x")
    assert result.param_names[:4] == ("a: intercept", "b: intercept", "a: x", "b: x")
    assert result.wald_test("x") == result.wald_test(["a: x", "b: x"])


def test_the_table_agrees_with_the_intervals_and_the_tests(frame):
    result = ft.regress(frame[frame.a > -1], ft.Box(-1, columns="a"), ["a", "b"], "x")
    table = result.table(0.9)
    assert list(table.columns) == ["estimate", "se", "z", "p", "low", "high"]
    assert list(table.index) == [*result.param_names[:4], "sd[a]", "sd[b]", "corr[b, a]"]
    ends = (
        result.conf_int(0.9).reshape(4, 2),
        np.sqrt(result.conf_int(0.9, "cov").diagonal().T),
        result.conf_int(0.9, "corr")[1, :1],
    )
    np.testing.assert_allclose(table[["low", "high"]], np.vstack(ends))
    np.testing.assert_allclose(
        table.se[4:], [*(result.cov_se.diagonal() / 2 / table.estimate[4:6]), result.corr_se[1, 0]]
    )
    np.testing.assert_allclose(table.p[:4], [result.wald_test(name).pvalue for name in table.index[:4]])


def test_the_tables_of_many_fits_are_stacked(frame):
    data = frame[frame.a > -1]
    table = ft.fit_many(data, ft.Box(-1, columns="a"), by="g").table()
    singles = {g: ft.fit(part.drop(columns="g"), ft.Box(-1, columns="a")).table() for g, part in data.groupby("g")}
    pd.testing.assert_frame_equal(table, pd.concat(singles, names=["group", "parameter"]), check_index_type=False)


def test_a_wide_fit_refuses_its_whole_covariance_but_tests_a_few_names():
    x = np.random.default_rng(0).normal(size=(2000, 150))
    result = ft.fit(x[x[:, 0] > -1], ft.Box(-1, columns=0))
    with pytest.raises(ValueError, match=r"11,475 parameters .* limit is 5,000"):
        result.cov_params()
    small = ft.fit(x[x[:, 0] > -1, :3], ft.Box(-1, columns=0))
    names = ["x0", "x2", "cov[x1, x0]"]
    assert result.wald_test(names) == pytest.approx(small.wald_test(names))


def test_bad_restrictions(frame):
    result = ft.regress(frame, ft.Box(), "a", "x")
    for message, arguments in [
        ("'z' is no free parameter", ["z"]),
        ("each of the 3 parameters", [[0, 1]]),
        ("each of the 3 parameters", [[]]),
        ("not independent", [["x", "x"]]),
        ("not independent", [[0, 0, 0]]),
        ("one for each of the 1 restrictions", ["x", [1, 2]]),
        ("NaN", [[0, np.nan, 1]]),
    ]:
        with pytest.raises(ValueError, match=message):
            result.wald_test(*arguments)


def test_without_a_maximum_nothing_is_tested():
    with pytest.warns(ft.ConvergenceWarning):
        result = ft.fit([0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.5, 4.0], ft.Box(lower=0))
    assert result.table().drop(columns="estimate").isna().all(axis=None)
    with pytest.raises(ValueError, match="nothing to test"):
        result.wald_test("x0")


def results_in(stored):
    if isinstance(stored, ft.FitResult | ft.RegressionResult):
        yield stored
    elif isinstance(stored, dict | list | tuple):
        for each in stored.values() if isinstance(stored, dict) else stored:
            yield from results_in(each)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_released_pickles_can_be_reported(version):
    results = list(results_in(pickle.loads((Path(__file__).parent.parent / f"format_{version}.pickle").read_bytes())))
    assert results
    for result in results:
        first = result.table().se.iloc[0]
        assert np.sqrt(result.cov_params()[0, 0]) == pytest.approx(first)
