"""Censored predictions, marginal effects and imputation, against quadrature and plain draws."""

import copy
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import fasttrunc as ft

GRID = np.linspace(-14, 14, 280_001) + 5e-5


def fading(y):
    return 1 / (1 + np.exp(-2 * y[0]))


def above_its_floor(row):
    return row[0] > row[1]


REGIONS = {
    "none": ft.Box(),
    "floor": ft.Box(-1),
    "by row": ft.Box("floor", columns="y"),
    "opaque by row": ft.Oracle(above_its_floor, columns=["y", "floor"]),
    "gap": ~ft.Box(0.5, 1),
    "soft": ft.Selection(fading),
}


def survey(region, n=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=n), "g": rng.choice(["u", "v", "w"], n), "floor": -rng.integers(5, 20, n) / 10}
    )
    frame["top"] = 1.5 + rng.integers(10, size=n) / 10
    frame["y"] = 0.3 + 0.8 * frame.x + 0.5 * (frame.g == "w") + rng.normal(size=n)
    frame = frame[rng.random(n) < region.probability(frame if getattr(region, "columns", None) else frame.y)]
    return frame.assign(y=frame.y.clip(0, frame.top))


def by_quadrature(result, rows, params, truncated, censored):
    means = np.column_stack([np.ones(len(rows)), rows.x, rows.g == "v", rows.g == "w"]) @ params[:4]
    out = []
    for mean, (_, row) in zip(means, rows.iterrows(), strict=True):
        density = np.exp(-((GRID - mean) ** 2) / (2 * params[4]))
        if truncated:
            region = result._region
            density *= region.probability(
                pd.DataFrame({"y": GRID, "floor": row.floor}) if getattr(region, "columns", None) else GRID
            )
        out.append(density @ (GRID.clip(0, row.top) if censored else GRID) / density.sum())
    return np.array(out)


@pytest.mark.parametrize("name", REGIONS)
def test_predictions_and_effects_of_one_outcome(name):
    frame = survey(REGIONS[name])
    result = pickle.loads(pickle.dumps(ft.regress(frame, REGIONS[name], "y", ["x", "g"], censored=(0, "top"))))
    rows = frame[:2].drop(columns="y")
    for truncated, censored in (False, True), (True, True), (True, False):

        def effects(params, options=(truncated, censored)):
            def mean(**changed):
                return by_quadrature(result, rows.assign(**changed), params, *options).mean()

            first = mean(g="u")
            return np.array(
                [(mean(x=rows.x + 1e-3) - mean(x=rows.x - 1e-3)) / 2e-3, mean(g="v") - first, mean(g="w") - first]
            )

        expected = by_quadrature(result, rows, result.params, truncated, censored)
        np.testing.assert_allclose(result.predict(rows, truncated, censored=censored)[:, 0], expected, atol=1e-6)
        table = result.marginal_effects(rows, truncated, censored=censored)
        assert list(table.index) == ["x", "g[v]", "g[w]"]
        np.testing.assert_allclose(table.estimate, at := effects(result.params), atol=1e-5)
        if truncated and censored:
            slopes = np.array([effects(result.params + step) - at for step in 1e-4 * np.eye(5)]) / 1e-4
            np.testing.assert_allclose(table.se**2, (slopes.T @ result.cov_params() @ slopes).diagonal(), rtol=2e-3)


def test_effects_before_truncation_are_the_coefficients():
    frame = survey(ft.Box()).assign(other=lambda frame: frame.x + frame.top, flag=lambda frame: frame.floor < -1)
    result = ft.regress(frame, ft.Box(), ["y", "other"], ["x", "g", "flag"], robust=True)
    pd.testing.assert_frame_equal(result.marginal_effects(frame), result.table()[2:10], rtol=1e-6)
    saturated = ft.regress(frame, ft.Box(), "y", ["g", "x"], intercept=False)
    coef = saturated.coef[:, 0]
    np.testing.assert_allclose(saturated.marginal_effects(frame).estimate, [*(coef[1:3] - coef[0]), coef[3]])


def test_several_outcomes_by_draws_agree_with_the_one_that_is_cut():
    """The first outcome's own fit is exact, and the second adds nothing to it."""
    frame = survey(REGIONS["floor"])
    frame["other"] = frame.y + frame.x + np.random.default_rng(1).normal(size=len(frame))
    frame = frame[(frame.y > 0) & (frame.y < frame.top)]
    region = ft.Box(0, "top", columns="y")
    both = ft.regress(frame, region, ["y", "other"], ["x", "g"], censored=({"y": -5}, None))
    one = ft.regress(frame, region, "y", ["x", "g"])
    np.testing.assert_allclose(
        both.predict(frame[:50], True, censored=True), both.predict(frame[:50], True), atol=0.015
    )
    found, expected = both.marginal_effects(frame, True), one.marginal_effects(frame, True)
    np.testing.assert_allclose(found.estimate[::2], expected.estimate, atol=0.05 * expected.se.min())
    np.testing.assert_allclose(found.se[::2], expected.se, rtol=0.02)
    moved = [both.predict(frame.assign(x=frame.x + step), True)[:, 1].mean() for step in (1e-3, -1e-3)]
    assert found.estimate["other: x"] == pytest.approx((moved[0] - moved[1]) / 2e-3, abs=0.05 * found.se["other: x"])


def test_effects_are_averaged_with_the_weights():
    frame = survey(ft.Box()).assign(w=lambda frame: 1 + 3 * (frame.x > 0))
    repeated = frame.loc[frame.index.repeat(frame.w)]
    fits = [
        ft.regress(rows, ft.Box(), "y", "x", censored=(0, None), weights=w)
        for rows, w in ((repeated, None), (frame, "w"), (frame, frame.w))
    ]
    expected = fits[0].marginal_effects(repeated, censored=True)
    for result in fits[1:]:
        pd.testing.assert_frame_equal(result.marginal_effects(frame[::-1], censored=True), expected, rtol=1e-6)
    with pytest.warns(ft.DataWarning, match="count equally"):
        fits[2].marginal_effects(frame[:9])


def test_limits_by_row_serve_only_the_fitted_rows():
    frame = survey(ft.Box())
    named, by_row = (ft.regress(frame, ft.Box(), "y", "x", censored=(0, top)) for top in ("top", frame.top.to_numpy()))
    np.testing.assert_allclose(by_row.predict(frame[::-1], censored=True), named.predict(frame[::-1], censored=True))
    np.testing.assert_allclose(
        named.predict(dd.from_pandas(frame, 3), censored=True), named.predict(frame, censored=True)
    )
    for result, rows in (by_row, frame.assign(x=0.0)), (by_row, frame[["x"]]), (copy.deepcopy(by_row), frame):
        with pytest.raises(ValueError, match=r"censored\[1\] went by row"):
            result.predict(rows, censored=True)
    flagged = ft.regress(frame.assign(low=frame.y == 0), ft.Box(), "y", "x", censored=("low", "top"))
    with pytest.raises(ValueError, match="given as flags"):
        flagged.predict(frame.assign(low=False), censored=True)


def test_one_of_many_fits_predicts_too():
    frame = survey(ft.Box())
    results = ft.regress_many(frame, ft.Box(), "y", "x", by="g", censored=(0, "top"))
    single = ft.regress(frame[frame.g == "u"], ft.Box(), "y", "x", censored=(0, "top"))
    np.testing.assert_allclose(
        results[0].predict(frame, censored=True), single.predict(frame, censored=True), rtol=1e-6
    )


@pytest.fixture(scope="module")
def assay():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 500), columns=["lead", "zinc"])
    frame = frame[frame.lead > -1].clip(lower=pd.Series({"lead": -0.25, "zinc": -np.inf}), axis=1)
    frame["zinc"] = frame.zinc.mask(rng.random(len(frame)) < 0.3)
    return frame, ft.fit(frame, ft.Box(-1, columns=0), censored=({"lead": -0.25}, None), missing="integrate")


def lead_given_zinc(result, frame):
    (a, b), (_, c) = result.cov
    seen = frame.zinc.notna()
    mean = result.mean[0] + np.where(seen, b / c * (frame.zinc - result.mean[1]), 0)
    sd = np.sqrt(np.where(seen, a - b * b / c, a))
    return stats.truncnorm((-1 - mean) / sd, (-0.25 - mean) / sd, mean, sd)


def test_conditional_means(assay):
    frame, result = assay
    before = frame.copy()
    lead = np.where(frame.lead == -0.25, lead_given_zinc(result, frame).mean(), frame.lead)
    zinc = frame.zinc.fillna(
        pd.Series(result.mean[1] + result.cov[0, 1] / result.cov[0, 0] * (lead - result.mean[0]), frame.index)
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).impute(frame), frame.assign(lead=lead, zinc=zinc))
    pd.testing.assert_frame_equal(frame, before)


def test_draws_follow_the_conditional_distribution(assay):
    frame, result = assay
    draws = result.impute(frame, 40, rng=0)
    hidden = (frame.lead == -0.25).to_numpy()
    assert (
        stats.kstest(
            lead_given_zinc(result, frame).cdf([each.lead for each in draws])[:, hidden].ravel(), "uniform"
        ).pvalue
        > 0.01
    )
    slope = result.cov[0, 1] / result.cov[0, 0]
    residuals = np.array(
        [(each.zinc - result.mean[1] - slope * (each.lead - result.mean[0]))[frame.zinc.isna()] for each in draws]
    )
    assert (
        stats.kstest(
            special.ndtr(residuals.ravel() / np.sqrt(result.cov[1, 1] - slope * result.cov[0, 1])), "uniform"
        ).pvalue
        > 0.01
    )
    pd.testing.assert_frame_equal(draws[0], result.impute(frame, 1, rng=0)[0])
    pd.testing.assert_series_equal(draws[0].lead[~hidden], frame.lead[~hidden])


def test_the_container_comes_back(assay):
    frame, result = assay
    expected = result.impute(frame)
    x = frame.to_numpy()
    for data in (
        x,
        x.astype(np.float32),
        x.tolist(),
        np.ma.masked_invalid(x),
        pl.DataFrame(frame.to_dict("list")).fill_nan(None),
        da.from_array(x, (99, 1)),
        dd.from_pandas(frame, 3),
    ):
        found = result.impute(data)
        assert type(found) is type(data) and getattr(found, "dtype", None) == getattr(data, "dtype", None)
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-6)
    other = frame[["zinc", "lead"]].assign(note="text")
    pd.testing.assert_frame_equal(result.impute(other), expected[["zinc", "lead"]].assign(note="text"))
    series = ft.fit(frame.lead, ft.Box(-1), censored=(-0.25, None)).impute(frame.lead)
    assert series.name == "lead" and series.index.equals(frame.index) and -1 < series.min() < -0.25


def in_the_corner(p):
    return p[0] + p[1] > 0


def test_imputed_cells_respect_intervals_and_an_opaque_region():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2))
    x = x[x.sum(1) > 0]
    lower, upper = np.floor(x), np.floor(x) + 1
    x[::2, 0] = np.nan
    result = ft.fit(x, in_the_corner, missing=(lower, upper), errors=rng.uniform(0.1, 0.3, x.shape), rng=0)
    for filled in result.impute(x), *result.impute(x, 3, rng=0):
        assert (filled.sum(1) > 0).all() and (lower <= filled).all() and (filled <= upper).all()


def test_rows_that_cannot_be_completed(assay):
    frame, result = assay
    region = ft.Box(-1, columns="y")
    rows = survey(ft.Box()).assign(y=np.nan)
    with pytest.raises(ValueError, match="row 2 has a NaN predictor"):
        ft.regress(survey(ft.Box()), region, "y", "x").impute(rows.assign(x=rows.x.mask(rows.index == 2)))
    with pytest.raises(ValueError, match="outside the region"):
        ft.fit(frame, ft.Box(-1, columns=0), missing="drop").impute(frame - 5)
    with pytest.raises(ValueError, match="draws must be positive"):
        result.impute(frame, 0)


def test_limits_by_row_stay_with_their_rows_across_blocks_and_gaps():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40_000, 2))
    low = rng.normal(size=len(x))
    x[:, 0] = np.maximum(x.sum(1), low)
    x[::7, 1] = np.nan
    result = ft.regress(x, ft.Box(), 0, 1, censored=(low, None), missing="drop")
    mean, sd = result.coef[0, 0] + result.coef[1, 0] * x[:, 1], result.cov.item() ** 0.5
    above = (mean - low) / sd
    expected = low + sd * (above * stats.norm.cdf(above) + stats.norm.pdf(above))
    np.testing.assert_allclose(result.predict(x, censored=True)[:, 0], expected, atol=1e-10)
    assert result.predict(x[:0]).shape == (0, 1)


def test_a_drawn_mean_errs_by_3_percent_of_a_residual_however_many_rows_there_are():
    """The ball is so wide that it cuts nothing, and the limit so low that it clips nothing."""
    x = np.random.default_rng(0).normal(size=(200, 3))
    result = ft.regress(x, ft.Ball([0, 0], 50, columns=[0, 1]), [0, 1], 2, censored=(-40, None), rng=0)
    rows = np.zeros((20_000, 3))
    errors = (result.predict(rows, True, censored=True) - result.predict(rows)) / np.sqrt(result.cov.diagonal())
    assert np.sqrt(np.mean(errors**2)) < 0.033


def test_a_far_row_whose_region_is_rare_and_in_pieces_is_given_up_after_few_calls():
    calls = []

    def opposed(x):
        calls.append(len(x))
        assert sum(calls) < 5e7
        return x[:, 0] * x[:, 1] < -0.1

    x = np.random.default_rng(0).normal(size=(3000, 3))
    x[:, :2] += x[:, 2:]
    result = ft.regress(x[opposed(x)], ft.Oracle(opposed, vectorized=True, columns=[0, 1]), [0, 1], 2, rng=0)
    calls.clear()
    with pytest.raises(ValueError, match="row 1 has no mean after truncation"):
        result.predict(np.array([[0, 0, 0], [0, 0, 12]]), truncated=True)
