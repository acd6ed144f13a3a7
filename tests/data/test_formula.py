"""A formula, against the same terms made by hand."""

import pickle
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fasttrunc as ft

TOBIT = {"censored": (0, None)}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=400), "c": rng.uniform(1, 3, 400), "kids": rng.integers(3, size=400)})
    frame["g"] = rng.choice(["u", "v"], 400)
    frame["y"] = (frame.a * (1 + (frame.g == "v")) + 0.2 * frame.c**2 + rng.normal(size=400)).clip(lower=0)
    return frame.set_axis(np.arange(400)[::-1] // 2)


@pytest.fixture(scope="module")
def result(frame):
    return pickle.loads(pickle.dumps(ft.regress(frame, ft.Box(), "y ~ center(a)*g + I(c**2) + C(kids)", **TOBIT)))


def by_hand(rows, centre):
    a, v = rows.a - centre, rows.g == "v"
    return np.column_stack([rows.y, a, v, rows.c**2, rows.kids == 1, rows.kids == 2, a * v])


def test_the_fit_and_its_predictions(frame, result):
    expected = ft.regress(by_hand(frame, frame.a.mean()), ft.Box(), 0, range(1, 7), **TOBIT)
    assert result.terms[:4] == ("intercept", "center(a)", "g[T.v]", "I(c ** 2)")
    np.testing.assert_allclose([result.coef, result.coef_se], [expected.coef, expected.coef_se], rtol=1e-6)
    new = frame[(frame.g == "v") & (frame.kids == 2)][:3]
    wanted = expected.predict(by_hand(new, frame.a.mean()), censored=True)
    for rows in new.drop(columns="y"), pl.DataFrame(new.to_dict("list")), new.astype({"g": "category", "kids": float}):
        np.testing.assert_allclose(result.predict(rows, censored=True), wanted, rtol=1e-6)
    assert result.wald_test("C(kids)") == pytest.approx(expected.wald_test(["x4", "x5"]))
    polars = ft.regress(pl.DataFrame(frame.to_dict("list")), ft.Box(), "y ~ center(a)*g + I(c**2) + C(kids)", **TOBIT)
    np.testing.assert_allclose(polars.coef, result.coef)


def test_an_effect_goes_through_every_term(frame, result):
    def mean(**changed):
        return result.predict(frame.assign(**changed), censored=True).mean()

    expected = {
        "a": (mean(a=frame.a + 1e-4) - mean(a=frame.a - 1e-4)) / 2e-4,
        "g[v]": mean(g="v") - mean(g="u"),
        "c": (mean(c=frame.c + 1e-4) - mean(c=frame.c - 1e-4)) / 2e-4,
        "kids[1]": mean(kids=1) - mean(kids=0),
        "kids[2]": mean(kids=2) - mean(kids=0),
    }
    pd.testing.assert_series_equal(
        result.marginal_effects(frame, censored=True).estimate, pd.Series(expected), check_names=False
    )
    assert result.marginal_effects(frame).se["c"] == pytest.approx(2 * frame.c.mean() * result.coef_se[3, 0])


def test_effects_of_a_spline_a_jump_and_a_root(frame):
    spline = ft.regress(frame, ft.Box(), "y ~ bs(c, df=3) + kids + I(kids > 1)")
    cubic = ft.regress(frame, ft.Box(), "y ~ c + I(c**2) + I(c**3) + kids + I(kids > 1)")
    pd.testing.assert_frame_equal(spline.marginal_effects(frame), cubic.marginal_effects(frame), rtol=1e-4)
    assert spline.marginal_effects(frame).estimate["kids"] == pytest.approx(spline.table().estimate["kids"])
    with pytest.raises(ValueError, match="no finite slope in 'kids' at 0"):
        ft.regress(frame, ft.Box(), "y ~ np.sqrt(kids)").marginal_effects(frame)


def test_the_callers_own_names_are_kept(frame):
    def bent(values, knee):
        return np.maximum(values - knee, 0)

    knee = 2
    result = pickle.dumps(ft.regress(frame, ft.Box(), "y ~ bent(c, knee)"))
    expected = ft.regress(frame.assign(c=bent(frame.c, knee)), ft.Box(), "y", "c")
    knee = 9
    np.testing.assert_allclose(pickle.loads(result).predict(frame), expected.predict(bent(frame[["c"]], 2)))


def test_a_missing_level_is_missing_and_not_the_first(frame):
    holed = frame.assign(g=frame.g.mask(frame.a > 1), c=frame.c.mask(frame.a < -1))
    with pytest.raises(ValueError, match="missing"):
        ft.regress(holed, ft.Box(), "y ~ g")
    found = ft.regress(holed, ft.Box(), "y ~ g + scale(c)", missing="drop")
    expected = ft.regress(holed.dropna(), ft.Box(), "y ~ g + scale(c)")
    pd.testing.assert_frame_equal(found.marginal_effects(holed), expected.marginal_effects(holed.dropna()))


def test_transformed_outcomes_a_dot_and_no_intercept(frame):
    data = frame[["y", "a", "c"]].assign(y=np.exp(frame.y), w=2.0)
    result = ft.regress(data, ft.Box(), "np.log(y) ~ . - 1", weights="w", **TOBIT)
    expected = ft.regress(frame, ft.Box(), "y", ["a", "c"], intercept=False, **TOBIT)
    assert result.terms == ("a", "c") == ft.regress(data, ft.Box(), "y ~ a + c", intercept=False).terms
    np.testing.assert_allclose(result.coef, expected.coef)
    pd.testing.assert_frame_equal(result.impute(data), data.assign(**{"np.log(y)": expected.impute(frame).y}))
    assert result.check(data).pvalue == pytest.approx(
        ft.regress(frame, ft.Box(), "y", ["a", "c"], intercept=False, weights=data.w.to_numpy(), **TOBIT)
        .check(frame)
        .pvalue
    )
    assert result.plot(data).get_ylabel() == "np.log(y)"
    assert list(ft.regress(frame, ft.Box(), "y ~ c.clip(2) + a").marginal_effects(frame).index) == ["c", "a"]
    assert ft.regress(frame, ft.Box(), "y + a ~ c").outcomes == ("y", "a")
    assert ft.regress(frame, ft.Box(), "y ~ 1").coef.item() == pytest.approx(frame.y.mean())


def test_a_label_with_a_tilde_is_a_column(frame):
    assert ft.regress(frame.rename(columns={"y": "y ~ a"}), ft.Box(), "y ~ a", "c").outcomes == ("y ~ a",)


def test_many_regressions(frame):
    parts = dict(list(frame.groupby("g")))
    for data, by in (frame, "g"), (parts, None):
        results = ft.regress_many(data, ft.Box(), "y ~ a + I(c**2)", by=by, **TOBIT)
        single = ft.regress(parts["v"], ft.Box(), "y ~ a + I(c**2)", **TOBIT)
        np.testing.assert_allclose(
            results[1].predict(frame, censored=True), single.predict(frame, censored=True), rtol=1e-6
        )


def test_bad_input(frame, result):
    outside = frame.a.to_numpy()  # noqa: F841
    for message, arguments in [
        ("frame in memory", (dd.from_pandas(frame, 2), ft.Box(), "y ~ a")),
        ("pandas or Polars", (frame[["y", "a"]].to_numpy(), ft.Box(), "y ~ a")),
        ("none may be given beside it", (frame, ft.Box(), "y ~ a", "c")),
        ("nor a valid formula", (frame, ft.Box(), "y ~ a +* (")),
        ("outcomes ~ predictors", (frame, ft.Box(), "~ a")),
        ("outcomes ~ predictors", (frame, ft.Box(), "y ~ a | c")),
        ("height", (frame, ft.Box(), "y ~ height")),
        ("one column of numbers", (frame, ft.Box(), "g ~ a")),
        ("make it a column", (frame, ft.Box(), "y ~ outside")),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ft.regress(*arguments)
    for message, rows in (
        ("not among its levels", frame.assign(g="z")),
        ("'c', which is nowhere", frame.drop(columns="c")),
    ):
        with pytest.raises(ValueError, match=message):
            result.predict(rows)


def test_a_pickle_opens_without_formulaic(frame, result):
    script = """
import pickle, sys
sys.modules["formulaic"] = None
result, frame = pickle.load(sys.stdin.buffer)
print(result.wald_test("C(kids)").df, len(result.table()))
result.predict(frame)
"""
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps((result, frame)), capture_output=True)
    assert done.stdout.split() == [b"2", b"8"]
    assert b"(predict, marginal_effects, impute, check and plot), needs formulaic" in done.stderr
