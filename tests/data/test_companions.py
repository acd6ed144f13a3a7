"""A row keeps its weight, errors and limits, in every container."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV

import fasttrunc as ft
from fasttrunc.sklearn import TruncatedCovariance, TruncatedRegressor

from ..surveys import Survey, above, between, estimates

INF = np.inf
CLAIMED = ft.Box(lower="floor", columns="y")


def claims(n=400, seed=0):
    """Weights and errors depend on the rows, so any mismatch shows. A third of the rows have no floor."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "se": rng.choice([0.1, 1.5], n)})
    frame["y"] = 1 + frame.x + (frame.g == "b") + np.hypot(1, frame.se) * rng.normal(size=n)
    frame["floor"] = np.where(rng.random(n) < 1 / 3, -INF, rng.uniform(-1, 1, n))
    frame["w"] = np.where(rng.random(n) < 0.2, 0.0, 1 + 2 * (frame.x > 0))
    return frame[frame.y >= frame.floor].reset_index(drop=True)


def by_numpy(frame):
    rows = np.column_stack([frame.y, frame.x, frame.g == "b", frame.g == "c", frame.floor])
    region = ft.HalfSpace([-1, 1], 0, columns=[0, 4])
    return ft.regress(rows, region, 0, [1, 2, 3], weights=frame.w.to_numpy(), errors=frame.se.to_numpy())


def held(frame, kind, parts, folder):
    """The data, weights and errors, as people hold them."""
    data, lazy = frame[["y", "x", "g", "floor"]], dd.from_pandas(frame, npartitions=parts)
    if kind == "polars":
        return pl.from_pandas(data), pl.Series(frame.w.to_numpy()), frame.se.tolist()
    if kind == "shuffled pandas":
        return data.sample(frac=1, random_state=parts), frame.w, frame.se[::-1]
    if kind == "dask and arrays":
        return lazy[list(data)], frame.w.to_numpy(), da.from_array(frame.se.to_numpy(), chunks=7 * parts)
    if kind == "merged":
        left, right = (frame[names].reset_index() for names in (["y", "x", "g"], ["floor", "w", "se"]))
        halves = dd.from_pandas(left, npartitions=parts), dd.from_pandas(right[::-1], npartitions=parts, sort=False)
        lazy = halves[0].merge(halves[1], on="index", broadcast=False)
    if kind == "parquet":
        lazy.to_parquet(folder)
        lazy = dd.read_parquet(folder)
    if kind == "categories":
        lazy = lazy.assign(g=lazy.g.astype("category"))
    return lazy[list(data)], lazy.w, lazy.se


@pytest.mark.parametrize(
    "kind", ["polars", "shuffled pandas", "dask", "dask and arrays", "merged", "parquet", "categories"]
)
@settings(max_examples=3)
@given(parts=st.integers(1, 6), seed=st.integers(0, 99))
def test_every_container_and_partitioning_agrees_with_numpy(tmp_path_factory, kind, parts, seed):
    frame = claims(150, seed).sort_values("g", ascending=False, ignore_index=True)
    data, weights, errors = held(frame, kind, parts, tmp_path_factory.mktemp("rows"))
    result = ft.regress(data, CLAIMED, "y", ["x", "g"], weights=weights, errors=errors)
    assert result.terms == ("intercept", "x", "g[b]", "g[c]")
    np.testing.assert_allclose(estimates(result), estimates(by_numpy(frame)), rtol=1e-5, atol=1e-7)
    plain = ft.Moments.of(data[["y"]], weights)
    assert plain.mean.item() == pytest.approx(np.average(frame.y, weights=frame.w))


def assay(seed):
    """Two outcomes with every companion, each of which depends on the row and on the column."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]], 120), columns=["a", "b"])
    for j, column in enumerate("ab"):
        y = frame[column]
        frame[f"{column}_se"] = rng.uniform(0.1, 0.2 + 0.3 * j, 120)
        frame[f"{column}_low"] = np.where(rng.random(120) < 0.2, np.nan, rng.uniform(-1, j, 120))
        frame[f"{column}_high"] = rng.uniform(1.1 + j, 3, 120)
        frame[f"{column}_lower"], frame[f"{column}_upper"] = np.floor(y), np.floor(y) + 1 + j
        frame[column] = y.mask(rng.random(120) < 0.2)
    return frame.assign(w=rng.integers(0, 4, 120))


def companions(get, weights):
    ends = {name: get(name) for name in ("se", "low", "high", "lower", "upper")}
    pairs = {"censored": (ends["low"], ends["high"]), "missing": (ends["lower"], ends["upper"])}
    return {"errors": ends["se"], "weights": weights, **pairs}


def assay_held(frame, kind, parts):
    """The data and all their companions, with labelled columns in the wrong order."""

    def labelled(source, name):
        return source[[f"b_{name}", f"a_{name}"]].rename(columns={f"a_{name}": "a", f"b_{name}": "b"})

    data, lazy = frame[["a", "b"]], dd.from_pandas(frame, npartitions=parts)
    by_name = companions(lambda name: {"b": f"b_{name}", "a": f"a_{name}"}, "w")
    in_polars = companions(lambda name: pl.from_pandas(labelled(frame, name)), pl.Series(frame.w.to_numpy()))
    if kind.endswith("names"):
        return {"pandas": frame, "polars": pl.from_pandas(frame), "dask": lazy}[kind.split()[0]], by_name
    if kind == "lists of names, repeated index":
        return frame.set_index(frame.index % 7), companions(lambda name: [f"a_{name}", f"b_{name}"], "w")
    if kind == "shuffled pandas":
        return data.sample(frac=1, random_state=parts), companions(lambda name: labelled(frame[::-1], name), frame.w)
    if kind == "dicts of series":
        return data[::-1], companions(lambda name: dict(labelled(frame, name).items()), frame.w)
    if kind == "levels in another order":
        frame = frame.set_index(pd.MultiIndex.from_product([range(11)] * 2, names=["site", "day"])[:120])
        return frame[["a", "b"]], companions(lambda name: labelled(frame, name).swaplevel(), frame.w.swaplevel())
    if kind == "nullable with a dask array":
        nullable = frame.convert_dtypes()
        in_order = companions(lambda name: nullable[[f"a_{name}", f"b_{name}"]], nullable.w)
        return da.from_array(data.to_numpy(), (120 // parts, 1)), in_order
    if kind == "dask":
        return lazy[["a", "b"]], companions(lambda name: labelled(lazy, name), lazy.w)
    return (pl.from_pandas(data) if kind == "polars" else lazy[["a", "b"]]), in_polars


@pytest.mark.parametrize(
    "kind",
    [
        *("pandas names", "polars names", "dask names", "lists of names, repeated index", "shuffled pandas"),
        *(
            "dicts of series",
            "levels in another order",
            "nullable with a dask array",
            "dask",
            "polars",
            "dask and polars",
        ),
    ],
)
@settings(max_examples=2)
@given(parts=st.integers(1, 3), seed=st.integers(0, 99), regression=st.booleans())
def test_every_companion_in_every_container_agrees_with_numpy(kind, parts, seed, regression):
    frame = assay(seed)
    plain = companions(lambda name: frame[[f"a_{name}", f"b_{name}"]].fillna(-INF).to_numpy(), frame.w.to_numpy())
    expected = ft.fit(frame[["a", "b"]].to_numpy(), ft.Box(), **plain)
    data, given = assay_held(frame, kind, parts)
    result = ft.regress(data, ft.Box(), [0, 1], **given) if regression else ft.fit(data, ft.Box(), **given)
    np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-6)
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert result.check(data).pvalue > 1e-4


def test_positions_after_a_shuffle_are_not_trusted():
    frame = claims()
    with dask.config.set({"dataframe.shuffle.method": "disk"}), pytest.warns(ft.DataWarning, match="from a shuffle"):
        ft.Moments.of(dd.from_pandas(frame, npartitions=3).shuffle("g")[["y"]], frame.w.to_numpy())


def test_a_bootstrap_goes_by_label_and_stacked_frames_by_position():
    frame = claims()
    boot = frame.sample(frac=1, replace=True, random_state=0)
    result = ft.regress(boot, CLAIMED, "y", ["x", "g"], weights=frame.w, errors=frame.se)
    np.testing.assert_allclose(estimates(result), estimates(by_numpy(boot)), rtol=1e-6)
    stacked = pd.concat([frame[:100], frame[100:].reset_index(drop=True)])
    assert ft.Moments.of(stacked.y, frame.w).mean.item() == pytest.approx(np.average(frame.y, weights=frame.w))


def test_masks_survive_dask():
    x = np.ma.masked_greater(np.arange(40.0).reshape(10, 4), 38)
    lazy = da.from_array(x, chunks=(4, 2))
    with pytest.raises(ValueError, match=r"missing value .* in row 9, column 3"):
        ft.Moments.of(lazy)
    assert ft.Box(0).contains(lazy).tolist() == [True] * 9 + [False]
    for data in (x.data, da.from_array(x.data, chunks=(4, 2))):
        for masked in (x[:, 3], lazy[:, 3]):
            with pytest.raises(ValueError, match="weights must be finite"):
                ft.Moments.of(data, masked)
        for masked in (x, lazy, x[9]):
            with pytest.raises(ValueError, match="must be finite"):
                ft.fit(data, ft.Box(), errors=masked)


@pytest.mark.parametrize(
    "region",
    [
        ft.Box(0, columns="a"),
        ft.Box([0, -INF, -INF]),
        ft.Polytope([[-1, 0, 0]], [0]),
        ft.Oracle(lambda x: x[0] >= 0, columns="a"),
    ],
)
def test_only_the_columns_that_a_region_reads_need_values(region):
    frame = pd.DataFrame({"a": [1, -1, np.nan, 2], "b": [np.nan, 1, 1, INF], "c": [0, np.nan, 0, 0]})
    assert region.contains(frame).tolist() == [True, False, False, True]
    assert (~region).contains(frame).tolist() == [False, True, False, False]


def test_without_an_intercept_the_first_text_predictor_keeps_its_levels():
    frame = claims().assign(urban=lambda f: f.se > 1, one=1.0)
    usual = ft.regress(frame, CLAIMED, "y", ["x", "g", "urban"])
    for predictors, terms in [
        (["x", "g", "urban"], ("x", "g[a]", "g[b]", "g[c]", "urban[True]")),
        (["urban", "x", "g"], ("urban[False]", "urban[True]", "x", "g[b]", "g[c]")),
        (["one", "x", "g", "urban"], ("one", "x", "g[b]", "g[c]", "urban[True]")),
    ]:
        result = pickle.loads(pickle.dumps(ft.regress(frame, CLAIMED, "y", predictors, intercept=False)))
        assert result.terms == terms
        np.testing.assert_allclose(result.predict(frame), usual.predict(frame), atol=1e-6)
    dummies = pd.get_dummies(frame, columns=["g"])
    assert len(ft.regress(dummies, CLAIMED, "y", ["g_a", "g_b", "g_c"], intercept=False).terms) == 3


def test_predict_finds_predictors_named_out_of_order():
    frame = claims()[["y", "x", "se"]]
    result = ft.regress(frame, ft.Box(), "y", ["se", "x"])
    unlabelled = dd.from_pandas(pd.DataFrame(frame.to_numpy()), npartitions=3)
    np.testing.assert_allclose(result.predict(unlabelled), result.predict(frame))


def test_the_order_of_levels():
    frame = claims()
    order, codes = ["c", "a", "b"], frame.g.map({"c": 0, "a": 1, "b": 2}).to_numpy()
    for ordered, first in ((True, "g[a]"), (False, "g[b]")):
        column = pd.arrays.ArrowExtensionArray(pa.DictionaryArray.from_arrays(codes, order, ordered=ordered))
        assert ft.regress(frame.assign(g=column), CLAIMED, "y", "g").terms[1] == first
    declared = frame.assign(g=pd.Categorical(frame.g, order)).sort_values("y", ignore_index=True)
    numbered = frame.assign(g=frame.g.map({"a": 10, "b": 9, "c": 2})).sort_values(
        "g", ascending=False, ignore_index=True
    )
    for parts in (1, 5):
        assert ft.regress(dd.from_pandas(declared, npartitions=parts), CLAIMED, "y", "g").terms[1:] == ("g[a]", "g[b]")
        lazy = dd.from_pandas(numbered, npartitions=parts).astype({"g": "category"})
        assert ft.regress(lazy, CLAIMED, "y", "g").terms[1:] == ("g[9]", "g[10]")


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_weight_does_not_exist(level):
    frame = claims()
    result = ft.regress(frame, CLAIMED, "y", ["x", "g"], weights=frame.g != level)
    expected = ft.regress(frame[frame.g != level], CLAIMED, "y", ["x", "g"])
    assert result.terms == expected.terms and result.check(frame[::-1]).pvalue > 1e-3
    np.testing.assert_allclose(estimates(result), estimates(expected), rtol=1e-7)


def test_levels_that_are_numbers():
    frame = claims().assign(g=lambda f: f.g.map({"a": 1, "b": 2, "c": 3}).astype("category"))
    result = ft.regress(frame, CLAIMED, "y", "g")
    for new in (pd.DataFrame({"g": [1.0, 3.0]}), pl.DataFrame({"g": [1.0, 3.0]}), np.array([[1.0], [3.0]])):
        np.testing.assert_allclose(result.predict(new)[:, 0], result.coef[0, 0] + [0, result.coef[2, 0]])
    X = frame[["x", "g"]]
    line, normal = TruncatedRegressor(ft.Box()).fit(X, frame.y), TruncatedCovariance(ft.Box()).fit(X)
    np.testing.assert_allclose(line.predict(X), line.predict(X.astype(float)))
    assert normal.score(X) == normal.score(X.astype(float))


def test_a_check_has_its_own_errors_and_finds_their_rows():
    frame = claims(3000)
    x, errors, weights = frame[["y", "x", "floor"]].to_numpy(), frame.se.to_numpy().copy(), frame.w.to_numpy().copy()
    result = ft.regress(x, ft.HalfSpace([-1, 1], 0, columns=[0, 2]), 0, 1, errors=errors, weights=weights > 0)
    first, wrong = result.check(x), result.check(x, errors=errors[::-1])
    errors[:] = 0
    assert first.pvalue > 0.01 > wrong.pvalue and result.check(x).pvalue == first.pvalue
    assert result.check(x[np.argsort(x[:, 0])]).pvalue > 0.01
    with pytest.raises(ValueError, match="not in the order"):
        ft.fit(x[:, 0], ft.Box(), errors=frame.se.to_numpy()).check(da.from_array(np.sort(x[:, 0])))


def test_the_regressors_score_ranks_the_right_model_first():
    rng = np.random.default_rng(0)
    X = rng.normal(1, 1.5, (4000, 1))
    y = X[:, 0] - 1 + rng.normal(size=4000)
    X, y, weights = X[y > 0], y[y > 0], rng.integers(0, 3, np.count_nonzero(y > 0))
    search = GridSearchCV(TruncatedRegressor(ft.Box(0)), {"fit_intercept": [False, True]}).fit(X, y)
    assert search.best_params_ == {"fit_intercept": True}
    repeated = X.repeat(weights, 0), y.repeat(weights)
    weighted, plain = TruncatedRegressor(ft.Box(0)).fit(X, y, weights), TruncatedRegressor(ft.Box(0)).fit(*repeated)
    assert weighted.score(X, y, weights) == pytest.approx(plain.score(*repeated))


def test_limits_by_row_against_scipy():
    frame = claims(9000).query("g == 'a' and se < 1").assign(top=lambda f: np.where(f.x > 1, INF, 2.0))
    frame = frame.query("y <= top")
    design, y = np.column_stack([np.ones(len(frame)), frame.x]), frame[["y"]].to_numpy()
    pvalues = []
    for region, log_mass in [
        (ft.Box("floor", "top"), between(frame.floor, frame.top)),
        (ft.Box(["floor"], columns="y") & ~ft.Box("top", columns="y"), between(frame.floor, frame.top)),
        (ft.HalfSpace([-1, 1], 0, columns=["y", "floor"]), above(frame.floor)),
    ]:
        result = pickle.loads(pickle.dumps(ft.regress(frame, region, "y", "x")))
        Survey(design, y, np.ones(1), log_mass).assert_exact(result)
        assert np.isfinite(result.predict(frame, truncated=True)).all()
        assert "floor" in result.summary()
        pvalues.append(result.check(frame).pvalue)
    assert pvalues[0] == pytest.approx(pvalues[1], abs=0.02) and pvalues[0] > 0.01  # the first two are right
    assert ft.Box("floor", "top").contains(frame[["top", "y", "floor"]]).all()
    assert not CLAIMED.contains(frame.assign(floor=INF)).any()


def test_limits_by_row_for_several_outcomes():
    frame = claims(1500).assign(z=lambda f: np.random.default_rng(1).normal(size=len(f))).query("z > -1")
    result = ft.regress(frame, ft.Box(["floor", -1]), ["y", "z"], ["x", "g"], rng=0)
    assert np.abs((result.coef - [[1, 0], [1, 0], [1, 0], [0, 0]]) / result.coef_se).max() < 3


def test_limits_by_row_are_refused_where_they_mean_nothing():
    frame = claims()
    for use in (lambda: ft.fit(frame[["y", "floor"]], CLAIMED), lambda: ft.TruncatedNormal(0, 1, CLAIMED)):
        with pytest.raises(ValueError, match=r"'floor'.* use regress"):
            use()
    with pytest.raises(ValueError, match="a limit names column 'flor'"):
        ft.regress(frame, ft.Box("flor"), "y")
    with pytest.raises(ValueError, match="its own limit"):
        ft.regress(frame, ft.Box("y", columns="y"), "y")
    with pytest.raises(ValueError, match=r"missing value .* column 'floor'"):
        ft.regress(frame.assign(floor=np.nan), CLAIMED, "y")
    with pytest.raises(ValueError, match="infinite value"):
        ft.regress(frame, CLAIMED, "y", "floor")


def test_a_regression_that_is_too_large_is_refused_before_it_is_read():
    with pytest.raises(ValueError, match=r"30,000 terms.*transposed"):
        ft.regress(np.zeros((50, 30_000)), ft.Box(), 0, range(1, 30_000))
    levels = {
        name: (np.arange(40_000) * step % 4001).astype(str) for name, step in zip("abcd", (1, 3, 7, 9), strict=True)
    }
    with pytest.raises(ValueError, match="16,001 terms"):
        ft.regress(pd.DataFrame({"y": 1.0, **levels}), ft.Box(), "y", list("abcd"))
