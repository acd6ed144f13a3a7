"""Labelled parameters are matched to the data's labels, or refused."""

import pickle
import re

import dask.array as da
import dask.dataframe as dd
import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fasttrunc as ft

X = np.random.default_rng(0).normal(size=(2000, 3))
ABC, MIXED = list("abc"), list("bca")
FRAME, KEPT = pd.DataFrame(X, columns=ABC), pd.DataFrame(X, columns=ABC).query("a > 0")
V = pd.Series([0.1, -0.5, -1.0], ABC)
M = pd.DataFrame([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 3]], ABC, ABC)
v, m, CUT = V.to_numpy(), M.to_numpy(), ft.Box(0, columns=0)


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        (ft.Box(V[MIXED], (V + 2)[::-1]), ft.Box(v, v + 2)),
        (ft.Box(V, [2, 3, 4]), ft.Box(v, [2, 3, 4])),
        (ft.Box(V[["c"]]), ft.Box(-1, columns=2)),
        (ft.Box(V[["c", "a"]], columns=["a", "c"]), ft.Box(v[::2], columns=[0, 2])),
        (ft.Box(V[["c", "a"]], columns=[0, 2]), ft.Box(v[::2], columns=[0, 2])),
        (ft.Box(pd.Series(v)), ft.Box(v)),
        (ft.HalfSpace(V[MIXED], 0), ft.HalfSpace(v, 0)),
        (ft.Polytope(M.loc[::-1, MIXED], 1 + V[MIXED]), ft.Polytope(m, 1 + v)),
        (ft.Polytope(pl.DataFrame(m, ABC)[MIXED], 1 + v), ft.Polytope(m, 1 + v)),
        (ft.Ball(V[MIXED], 2), ft.Ball(v, 2)),
        (ft.Ellipsoid(V[MIXED], M.loc[::-1]), ft.Ellipsoid(v, m)),
        (ft.Ellipsoid(V, M.loc[MIXED, MIXED].reset_index(drop=True)), ft.Ellipsoid(v, m)),
    ],
)
def test_shapes(labelled, plain):
    for frame in (FRAME, pl.DataFrame(X, ABC)):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(labelled)).contains(frame), plain.contains(X))


def test_integer_labels_and_data_without_labels():
    np.testing.assert_array_equal(ft.Box(pd.Series(v)).contains(pd.DataFrame(X)[[2, 0, 1]]), (v <= X).all(1))
    np.testing.assert_array_equal(ft.Box(V[MIXED]).contains(X), (v[[1, 2, 0]] <= X).all(1))


def test_known_parameters_and_moments():
    for name, labelled, plain in (("known_mean", V[MIXED], v), ("known_cov", M.loc[MIXED, ::-1], m)):
        results = [ft.fit(KEPT, CUT, **{name: value}) for value in (labelled, plain)]
        np.testing.assert_array_equal(*(np.vstack([r.mean, r.cov]) for r in results))
    moments = ft.Moments(len(KEPT), KEPT.mean()[MIXED], KEPT.cov(ddof=0))
    np.testing.assert_allclose(ft.fit(moments, ft.Box(0, columns="a")).mean, ft.fit(KEPT, CUT).mean[[1, 2, 0]])


def test_a_distribution_and_its_points():
    expected = ft.TruncatedNormal(v, m, CUT).logpdf(X)
    np.testing.assert_allclose(ft.TruncatedNormal(V, M.loc[MIXED, MIXED], CUT).logpdf(FRAME[MIXED]), expected)


def test_weights_follow_their_index():
    weights = pd.Series(np.arange(2000) % 4)
    expected = np.average(KEPT, 0, weights[KEPT.index])
    for given in (weights, weights[KEPT.index], pd.Series(weights[KEPT.sort_values("b").index].to_numpy())):
        np.testing.assert_allclose(ft.Moments.of(KEPT.sort_values("b"), given).mean, expected)
    np.testing.assert_allclose(ft.Moments.of(FRAME.sort_values("b"), weights).mean, np.average(X, 0, weights))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: ft.Box(V.rename({"a": "z"})).contains(FRAME), "Box cannot be matched.*'z'"),
        (lambda: ft.Box(V.rename({"a": "b"})).contains(FRAME), "repeated"),
        (lambda: ft.Box(V[MIXED], [2, 3, 4]).contains(FRAME), "label both"),
        (lambda: ft.Box(V, 1 + V[:2]), "upper has no entry for 'c'"),
        (lambda: ft.Box(V[:2], columns=["b", "c"]).contains(FRAME), "'a' is not among"),
        (lambda: (ft.Box(V) & ft.Ball(V[MIXED], 2)).contains(X), "two orders"),
        (lambda: ft.Oracle(lambda x, w: x[0] > w[0], (V[MIXED],)).contains(FRAME), r"args\[0\] is labelled"),
        (lambda: ft.fit(KEPT, CUT, known_mean=V.rename(str.upper)), "known_mean cannot be matched"),
        (lambda: ft.fit(KEPT, CUT, weights=KEPT.a.set_axis(KEPT.index + 1)), "lack the label"),
        (lambda: ft.fit(KEPT, CUT, weights=KEPT.a.set_axis(KEPT.index // 2)), "labels repeat"),
        (lambda: ft.TruncatedNormal(V, M, CUT).logpdf(FRAME.rename(columns=str.upper)), "cannot be matched"),
    ],
)
def test_what_cannot_be_matched_is_refused(use, message):
    with pytest.raises(ValueError, match=message):
        use()


@pytest.mark.parametrize(
    "data",
    [X, X.tolist(), FRAME, FRAME.a, pl.DataFrame(X), pl.Series(X[:, 0]), da.from_array(X, (500, 2)),
     da.from_array(X, (500, 2))[da.from_array(X[:, 1], 500) < 9], dd.from_pandas(FRAME, npartitions=3)],
    ids=lambda data: f"{type(data).__module__.partition('.')[0]}-{type(data).__name__}",
)  # fmt: skip
def test_the_advice_for_rows_outside_works(data):
    with pytest.raises(ValueError, match="outside") as caught:
        ft.fit(data, CUT)
    kept = eval(re.search(r"keep (.*)\.$", str(caught.value))[1], {"data": data, "region": CUT, "np": np})
    assert ft.fit(kept, CUT).mean[0] == pytest.approx(ft.fit(KEPT, CUT).mean[0])


@pytest.mark.parametrize("columns", [np.int64(1), np.array([1]), "cost_$_per_$", np.array(["cost_$_per_$"])])
def test_any_column_can_be_plotted(columns):
    frame = KEPT.rename(columns={"b": "cost_$_per_$"})
    ax = ft.fit(frame, CUT).plot(frame.iloc[:, ::-1], columns=columns, ax=matplotlib.figure.Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == "cost_$_per_$" and ax.patches[0].get_x() == pytest.approx(KEPT.b.min())
