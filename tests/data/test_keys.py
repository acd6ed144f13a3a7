"""What has labels is matched by them, and keys keep their type and their order."""

import datetime

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fasttrunc as ft

from .test_formula_rules import ALL, people

ORDER = ["w", "u", "v"]


@pytest.fixture
def frame():
    return people()


@pytest.mark.parametrize("kind", ["labels", "columns", "polars"])
def test_equal_rows_keep_their_own_bounds(frame, kind):
    data = pd.DataFrame({"y": np.nan, "lo": np.floor(frame.y), "hi": np.floor(frame.y) + 1 + frame.k})
    if kind == "polars":
        data = pl.DataFrame(data.to_dict("list"))
    bounds = data["lo"], data["hi"]
    result = ft.regress(data, ALL, "y", missing=[each.to_numpy() for each in bounds] if kind == "labels" else bounds)
    other = data.sort("lo") if kind == "polars" else data.sort_values("lo", ignore_index=kind == "columns")
    filled = result.impute(other)
    assert ((other["lo"] < filled["y"]) & (filled["y"] < other["hi"])).all()


def test_equal_rows_that_nothing_tells_apart_are_refused(frame):
    data = pd.DataFrame({"k": frame.k, "cap": 2 + frame.index % 3, "y": frame.y.round()})
    data["y"] = data.y.clip(upper=data.cap)
    named, by_row = (ft.regress(data, ALL, "y", "k", censored=(None, cap)) for cap in ("cap", data.cap.to_numpy()))
    shuffled = data.sample(frac=1, random_state=0)
    np.testing.assert_allclose(by_row.predict(shuffled, censored=True), named.predict(shuffled, censored=True))
    with pytest.raises(ValueError, match="no labels to tell them apart"):
        by_row.predict(shuffled.reset_index(drop=True), censored=True)


def test_restrictions_and_their_values_go_by_label(frame):
    result = ft.regress(frame, ALL, "y ~ x + z + C(k)")
    equal = result.wald_test([0, 1, -1, 0, 0, 0])
    for given in {"x": 1, "z": -1}, pl.DataFrame({"z": [-1], "x": [1]}):
        assert result.wald_test(given) == pytest.approx(equal)
    both = result.wald_test(["x", "z"], [1, 0])
    table = pd.DataFrame(np.eye(2), ["first", "second"], ["x", "z"])
    for given, value in (["x", "z"], {"z": 0, "x": 1}), (table, pd.Series({"second": 0, "first": 1})):
        assert result.wald_test(given, pd.Series(value)) == result.wald_test(given, value) == pytest.approx(both)
    assert result.wald_test("k") == result.wald_test("C(k)")
    with pytest.raises(ValueError, match="cannot be matched by label"):
        result.wald_test(["x", "z"], pd.Series({"x": 1, "k": 0}))


@pytest.mark.parametrize("keys", [["u", "v", "w"], [2019, 2020, 2021], [0, 1, 2]])
@pytest.mark.parametrize("columns", [["y"], ["y", "x"]])
def test_a_companion_labelled_by_group_goes_to_its_group(frame, keys, columns):
    frame["key"] = np.array(keys)[frame.k]
    errors = pd.Series([0.6, 0.1, 0.3], [keys[2], keys[0], keys[1]])
    parts = {key: part[columns] for key, part in frame.groupby("key")}
    expected = [ft.fit(part, ALL, errors=errors[key]).cov for key, part in parts.items()]
    for given in errors, errors.to_dict(), pd.DataFrame(dict.fromkeys(columns, errors)):
        np.testing.assert_allclose(ft.fit_many(parts, ALL, errors=given).cov, expected)
        np.testing.assert_allclose(ft.fit_many(frame[[*columns, "key"]], ALL, by="key", errors=given).cov, expected)


def test_a_set_with_other_columns_is_read_as_it_would_be_alone(frame):
    arrays = [frame[["y", "x", "z"]].to_numpy()] * 2 + [frame[["y", "x"]].to_numpy()]
    coef = ft.regress_many(arrays, ALL, 0, 1).coef
    np.testing.assert_allclose(coef[2], coef[0])
    frames = [frame[["y", "x", "z"]]] * 2 + [frame[["x", "y"]]]
    for options in {}, {"robust": True}:
        np.testing.assert_allclose(ft.regress_many(frames, ALL, 0, 1, **options).coef, coef)


@pytest.mark.parametrize("model", [("y ~ g + h + flag + x",), ("y", ["g", "h", "flag", "x"])])
@pytest.mark.parametrize(
    ("lacking", "lost"),
    [("g == 'w'", [2]), ("g == 'u'", [0, 1, 2]), ("h == 'q'", [3]), ("flag", [4]), ("~flag", [0, 4])],
)
def test_a_set_that_lacks_a_level_has_nan_where_it_cannot_be_compared(frame, model, lacking, lost):
    frame["flag"] = frame.z > 0
    data = frame.query(f"k > 0 or not ({lacking})")
    with pytest.warns(ft.DataWarning, match="lacks some levels"):
        results = ft.regress_many(data, ALL, *model, by="k")
    part = data[data.k == 0]
    terms = np.column_stack([np.ones(len(part)), part.g == "v", part.g == "w", part.h == "q", part.flag, part.x])
    expected = np.linalg.lstsq(terms, part.y, rcond=None)[0]
    np.testing.assert_allclose(results[0].predict(part)[:, 0], terms @ expected)
    expected[lost] = np.nan
    np.testing.assert_allclose(results.coef[0, :, 0], expected)
    assert results.converged.all() and np.isfinite(results.coef[1:]).all()


@pytest.mark.parametrize("model", [("y ~ g",), ("y", "g")])
def test_a_level_that_no_set_counts_is_no_term_of_any(frame, model):
    results = ft.regress_many(frame.assign(y=frame.y.mask(frame.g == "u")), ALL, *model, by="k", missing="drop")
    np.testing.assert_allclose(results.coef, ft.regress_many(frame[frame.g != "u"], ALL, *model, by="k").coef)


def test_other_contrasts_cannot_be_compared_without_every_level(frame):
    with pytest.warns(ft.DataWarning, match="lacks some levels"):
        results = ft.regress_many(frame.query("k > 0 or g != 'v'"), ALL, "y ~ C(g, contr.sum) + x", by="k")
    assert np.isnan(results.coef[0, :, 0]).tolist() == [True, True, True, False]


KEYS = {
    "categorical": lambda g: pd.Categorical(g, ORDER),
    "series": lambda g: pd.Series(pd.Categorical(g, ORDER)),
    "enum": lambda g: pl.Series(g.tolist(), dtype=pl.Enum(ORDER)),
    "view": lambda g: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(g.tolist(), pa.string_view()))),
    "text": lambda g: g,
    "list": lambda g: g.tolist(),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_in_any_container(frame, kind):
    if kind == "view" and pd.__version__ < "3":
        pytest.skip("pandas 2 cannot hold a string_view")
    key, order = KEYS[kind](frame.g), ORDER if kind in ("categorical", "series", "enum") else sorted(ORDER)
    results = ft.fit_many(frame[["y"]], ALL, by=key)
    assert results.groups.tolist() == order
    np.testing.assert_allclose(results.mean[:, 0], frame.groupby("g").y.mean()[order])
    x = frame[["y", "x"]].to_numpy()
    with pytest.warns(ft.DataWarning, match="only 3 clusters"):
        expected = ft.fit(x, ALL, clusters=pd.factorize(frame.g)[0]).mean_se
        for data in x, da.from_array(x, (70, 2)):
            np.testing.assert_allclose(ft.fit(data, ALL, clusters=key).mean_se, expected)
        np.testing.assert_allclose(ft.fit_many(x, ALL, by=np.zeros(300), clusters=key).mean_se[0], expected)
        if isinstance(key, pd.Series):
            assert ft.regress_many(frame.assign(g=key), ALL, "y", "x", by="g").groups.tolist() == order


def test_times_stay_times(frame):
    days = [datetime.datetime(2020, 1, day) for day in (1, 2, 3)]
    data = frame[["y", "h"]].assign(day=np.array(days, "datetime64[ns]")[frame.k])
    assert ft.fit_many(data, ALL, by=["day", "h"]).groups[0] == (days[0], "p")
    for keys in days, pd.DatetimeIndex(days), np.array(days, "datetime64[ns]"):
        assert ft.fit_many(data[["y", "day"]], dict.fromkeys(keys, ALL), by="day").converged.all()


def test_series_with_their_own_names_and_a_column_of_text(frame):
    numbers = frame[["x", "y", "z"]]
    for data in numbers, pl.DataFrame(numbers.to_dict("list")):
        np.testing.assert_allclose(ft.fit_many({name: data[name] for name in numbers}, ALL).mean[:, 0], numbers.mean())
    with pytest.raises(TypeError, match="column 'h' holds text"):
        ft.fit_many(frame[["y", "h", "k"]].astype({"h": object}), ALL, by="k")


def test_robust_errors_of_many_columns_that_nothing_cuts():
    x = np.random.default_rng(0).standard_t(8, (400, 30))
    result, centred = ft.fit(x, ALL, robust=True), x - x.mean(0)
    np.testing.assert_allclose(result.cov_se, (centred[:, None] * centred[..., None]).std(0, ddof=1) / 20, rtol=1e-4)
