"""Limits, flags and their labels mean what the user meant."""

import math
import pickle
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import fasttrunc as ft

INF = np.inf
VALUES = [0.1, 0.1, 0.1, 0.1, 0.5, 0.9, 1.4]
CENSORED_MEAN = stats.norm.fit(stats.CensoredData(uncensored=VALUES[4:], left=VALUES[:4]))[0]


@pytest.fixture(scope="module")
def wells():
    x = np.random.default_rng(0).multivariate_normal([0, 1], [[1, 0.6], [0.6, 1]], 300)
    return pd.DataFrame(np.maximum(x, [-0.5, 0.5]), columns=["lead", "zinc"])


def mean(data, **options):
    return ft.fit(data, ft.Box(), **options).mean


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "hold",
    [
        np.float32,
        np.float16,
        lambda x: list(np.float32(x)),
        lambda x: pd.Series(x, dtype="Float32"),
        lambda x: pd.DataFrame({"y": x}, dtype="float[pyarrow]"),
        lambda x: pl.Series(x, dtype=pl.Float32),
        lambda x: da.from_array(np.float32(x)),
        lambda x: dd.from_pandas(pd.DataFrame({"y": np.float32(x)}), npartitions=2),
        lambda x: x * (1 + 2e-16),
    ],
)
def test_a_value_at_the_limit_is_censored_at_its_own_precision(hold, sign):
    data, censored = hold(sign * np.array(VALUES)), (0.1, None) if sign > 0 else (None, -0.1)
    assert mean(data, censored=censored) == pytest.approx(sign * CENSORED_MEAN, abs=2e-3)
    assert ft.regress(data, ft.Box(), 0, censored=censored).coef.item() == pytest.approx(sign * CENSORED_MEAN, abs=2e-3)


def test_a_limit_has_a_precision_too_and_a_true_neighbour_is_exact():
    assert mean(-np.array(VALUES) * 7, censored=(None, np.float32(-0.7))) == pytest.approx(-7 * CENSORED_MEAN, abs=1e-3)
    assert "7 exact" in ft.fit(1e9 + np.arange(1, 8), ft.Box(), censored=(1e9, None)).summary()


def test_a_pile_that_escaped_its_limit_is_named():
    with pytest.warns(ft.DataWarning, match=r"4 values of 0\.10000000149.* at its bottom"):
        mean(np.float32(VALUES).astype(float), censored=(0.1, None))
    steep = np.repeat([0, 1, 2, 3, 4], [2, 20, 150, 800, 5000])
    assert ft.fit(steep, ft.Box(), censored=(None, 3.5)).converged


def test_flags(wells):
    expected = mean(wells, censored=([-0.5, 0.5], None))
    flags = wells <= [-0.5, 0.5]
    both = wells.join(flags.add_suffix("_below"))
    for data, low in [
        (wells, flags[::-1]),
        (wells, flags.to_numpy().tolist()),
        (wells, flags.astype("boolean")),
        (wells, flags.astype(object)),
        (wells, pl.from_pandas(flags[["zinc", "lead"]])),
        (wells, pd.DataFrame({"zinc": flags.zinc, "lead": -0.5})),
        (both.drop(columns="lead_below"), [-0.5, "zinc_below"]),
        (dd.from_pandas(both, npartitions=2), ["lead_below", "zinc_below"]),
    ]:
        result = ft.fit(data, ft.Box(), censored=(low, None))
        np.testing.assert_allclose(result.mean, expected, atol=1e-7)
        assert result.check(data).pvalue > 0.01
    np.testing.assert_allclose(mean(-wells, censored=(False, flags)), -expected, atol=1e-7)
    with pytest.warns(ft.DataWarning, match=r"only 0 and 1.*booleans"):
        mean(wells, censored=(flags * 1, None))
    with pytest.raises(ValueError, match=r"a flag .* is missing"):
        mean(wells, censored=(flags.astype("boolean").mask(wells > 2), None))
    with pytest.raises(TypeError, match="only censored= takes flags"):
        mean(wells, missing=(flags, None))


@pytest.mark.parametrize(
    "low",
    [
        {"zinc": 0.5},
        {"zinc": Decimal("0.5"), "lead": None},
        [None, 0.5],
        [np.nan, Decimal("0.5")],
        np.ma.array([7, 0.5], mask=[True, False]),
        pd.Series({"zinc": 0.5, "lead": pd.NA}, dtype=object),
        pd.Series({"tin": 3, "zinc": 0.5, "lead": np.nan}),
        pd.DataFrame({"zinc": [0.5]}),
        pl.DataFrame({"site": ["a"], "zinc": [0.5], "lead": [None]}),
        pd.DataFrame({"zinc": np.full(300, 0.5)}),
        pl.DataFrame({"zinc": np.full(300, 0.5)}),
        pd.DataFrame({"note": "a", "zinc": np.full(300, 0.5), "lead": np.nan}),
        pd.Series({"Lead (ppm)": -INF, "zinc_lod": 0.5}),
    ],
)
def test_ordinary_forms_of_a_limit(wells, low):
    data = wells.assign(lead=wells.lead + np.linspace(0, 1e-3, 300))
    np.testing.assert_allclose(mean(data, censored=(low, None)), mean(data, censored=([-INF, 0.5], None)), atol=1e-7)


def test_one_fitted_column_finds_its_own_limit(wells):
    expected = mean(wells.zinc, censored=(0.5, None))
    for low in (wells.min(), pl.from_pandas(wells).min(), {"zinc": 0.5}, pd.DataFrame({"lod": np.full(300, 0.5)})):
        assert mean(wells.zinc, censored=(low, None)) == pytest.approx(expected)
        assert ft.regress(wells, ft.Box(), "zinc", censored=(low, None)).coef[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("columns", "low"),
    [
        (["zinc"], pd.Series({"lead": 0})),
        (["zinc"], {"lead": 0}),
        (["lead", "zinc"], pd.Series({"Zinc": 0.5, "Lead": -0.5})),
        (["lead", "zinc"], {"lead": -0.5, "zink": 0.5}),
        (["lead", "zinc"], pd.Series({"first": -0.5, "second": 0.5})),
        (["x", "y"], pd.Series({"y_max": 0.5, "x_max": -0.5})),
        (["x", "y"], pd.DataFrame({"ymax": np.full(300, 0.5), "xmax": -0.5})),
    ],
)
def test_a_label_is_never_ignored(wells, columns, low):
    with pytest.raises(ValueError, match="label"):
        mean(wells.iloc[:, -len(columns) :].set_axis(columns, axis=1), censored=(low, None))


def test_errors_with_other_labels_go_by_position_with_a_warning(wells):
    with pytest.warns(ft.DataWarning, match="went by position") as caught:
        result = ft.fit(wells, ft.Box(), errors=pd.Series({"first": 0.1, "second": 0.3}))
    np.testing.assert_allclose(result.cov, np.cov(wells.T, bias=True) - np.diag([0.01, 0.09]))
    assert caught[0].filename == __file__


def test_levels_of_an_index_go_by_name():
    index = pd.MultiIndex.from_product([range(3), range(3)], names=["site", "day"])
    y = pd.Series(np.arange(9.0), index)
    by_day = pd.Series([1, 0, 5], pd.Index([0, 1, 2], name="day"))
    swapped = pd.Series(np.repeat(by_day.to_numpy(), 3), index.set_names(["day", "site"]))
    for weights in (by_day, swapped):
        assert ft.Moments.of(y, weights).mean.item() == pytest.approx(np.average(y, weights=np.tile(by_day, 3)))
    with pytest.raises(ValueError, match="its levels are"):
        ft.Moments.of(y, swapped.rename_axis(["day", "well"]))


def test_masks_in_a_list_and_in_a_bound():
    x = np.ma.masked_greater(np.random.default_rng(0).normal(size=(50, 2)), 1.5)
    np.testing.assert_allclose(mean(list(x), missing="drop"), np.ma.compress_rows(x).mean(0))
    with pytest.raises(ValueError, match="masked"):
        ft.Box(np.ma.array([0, 5.0], mask=[False, True]))
    with pytest.raises(ValueError, match="masked"):
        ft.Polytope([np.ma.array([1, 2.0], mask=[False, True])], [0])


def test_a_named_column_is_not_fitted_and_serves_other_rows(wells):
    data = wells.assign(count=np.arange(300) % 3 + 0.5, lod=0.5)
    result = ft.fit(data, ft.Box(), weights="count", censored=([-0.5, "lod"], None))
    assert result.feature_names == ("lead", "zinc") and result.plot(data).has_data()
    assert "taken as frequencies, of 300 rows" in pickle.loads(pickle.dumps(result)).summary()
    with pytest.warns(ft.DataWarning, match="not the rows"):
        assert result.check(data[:200]).pvalue > 0.01
    with pytest.raises(ValueError, match="names the column 'cont', which is nowhere"):
        ft.fit(data, ft.Box(), weights="cont")
    with pytest.raises(TypeError, match="no labels"):
        ft.fit(data.to_numpy(), ft.Box(), weights="count")


def test_unusual_types_of_column():
    x = np.random.default_rng(0).normal(size=(60, 2)).round(2)
    gappy = np.where(x > 1.5, np.nan, x)
    expected = gappy[~np.isnan(gappy).any(1)].mean(0)
    objects = gappy.astype(object)
    objects[x > 1.5] = pd.NA
    decimals = [[None if math.isnan(v) else Decimal(f"{v:.2f}") for v in column] for column in gappy.T]
    for data in (
        objects,
        pd.DataFrame(gappy.astype(">f8")),
        pd.DataFrame({j: pd.array(column, pd.ArrowDtype(pa.decimal128(5, 2))) for j, column in enumerate(decimals)}),
    ):
        np.testing.assert_allclose(mean(data, missing="drop"), expected)
        assert ft.regress(data, ft.Box(), [0, 1], missing="drop").coef[0] == pytest.approx(expected)
    binned = pl.DataFrame({"y": [None] * 60})
    bounds = np.floor(x[:, 0]), np.floor(x[:, 0]) + 1
    assert mean(binned, missing=bounds) == pytest.approx(mean(np.full(60, np.nan), missing=bounds))
    levels = pd.arrays.ArrowExtensionArray(pa.array(["a", "b"] * 30, pa.string_view()))
    result = ft.regress(pd.DataFrame({"y": x[:, 0], "g": levels}), ft.Box(), "y", "g")
    assert result.coef[1, 0] == pytest.approx(x[1::2, 0].mean() - x[::2, 0].mean())


def test_a_dropped_row_needs_no_weight_and_leaves_no_trace():
    x = np.random.default_rng(0).normal(size=200)
    x[::10] = np.nan
    assert mean(x, weights=x * 0 + 2, missing="drop") == pytest.approx(np.nanmean(x))
    with pytest.raises(ValueError, match="weights must be finite"):
        mean(x, weights=np.roll(x, 1) * 0 + 2, missing="drop")
    with pytest.warns(ft.DataWarning, match="not the rows"):
        assert ft.fit(x, ft.Box(), missing="drop").check(x[5:150]).pvalue > 0.01
