"""The rules for formulas: what the region cuts, what formulaic sees, and terms that read other rows."""

import datetime
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fasttrunc as ft

ALL = ft.Box()
EDU = pd.CategoricalDtype(["none", "school", "college", "degree"], ordered=True)


def people(seed=0, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "k": rng.integers(3, size=n)})
    frame["g"] = rng.choice(["u", "v", "w"], n)
    frame["h"] = rng.choice(["p", "q"], n)
    frame["edu"] = pd.Categorical(rng.choice(EDU.categories[1:], n), dtype=EDU)
    frame["pop"] = rng.integers(10**6, 10**7, n)
    frame["y"] = 1 + frame.x + 0.5 * frame.k + (frame.g == "v") + rng.normal(size=n)
    return frame


@pytest.fixture
def frame():
    return people()


def least_squares(y, *columns):
    x = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    rows = np.isfinite(x).all(1) & np.isfinite(np.asarray(y, float))
    scale = np.abs(x[rows]).max(0)
    return np.linalg.lstsq(x[rows] / scale, np.asarray(y)[rows], rcond=None)[0] / scale


def assert_fits(result, y, *columns):
    np.testing.assert_allclose(result.coef[:, 0], least_squares(y, *columns), rtol=1e-6)


@pytest.mark.parametrize("region", [ft.Box(3, columns="wage"), ft.Oracle(lambda p: p[0] > 3, columns="wage")])
def test_a_region_may_not_read_the_column_behind_an_outcome(frame, region):
    frame = frame.assign(wage=np.exp(frame.y)).query("wage > 3")
    for formula in "np.log(wage) ~ x", "np.log(wage) ~ lag(wage)", "I(wage / pop) ~ x":
        with pytest.raises(ValueError, match=r"reads the column 'wage'.*columns="):
            ft.regress(frame, region, formula, missing="drop")
    with pytest.raises(ValueError, match="reads the column 'wage'"):
        ft.regress_many(frame, region, "np.log(wage) ~ x", by="h")
    right = ft.regress(frame, ft.Box(np.log(3), columns="np.log(wage)"), "np.log(wage) ~ x")
    np.testing.assert_allclose(right.coef, ft.regress(frame, ft.Box(np.log(3)), "y", "x").coef)
    assert_fits(ft.regress(frame, ft.Box(-9, columns="x"), "I(y - x) ~ x"), frame.y - frame.x, frame.x)


def test_a_limit_that_only_the_raw_column_obeys_warns(frame):
    frame["wage"] = np.exp(frame.y / 2)
    below = frame[frame.wage < 3]
    for call in (
        lambda: ft.regress(below, ft.Box(upper=3), "np.log(wage) ~ x"),
        lambda: ft.regress_many(below, ft.Box(upper=3), "np.sqrt(wage) ~ x", by="h"),
        lambda: ft.regress(frame.assign(wage=frame.wage.clip(upper=3)), ALL, "np.log(wage) ~ x", censored=(None, 3)),
    ):
        with pytest.warns(ft.DataWarning) as caught:
            call()
        assert any("though the column 'wage' does" in str(each.message) for each in caught)
    assert ft.regress(below, ft.Box(upper=np.log(3)), "np.log(wage) ~ x").converged
    assert ft.regress(frame, ft.Box(0), "np.log1p(wage) ~ x").converged
    assert ft.regress(frame, ALL, "np.log(wage) ~ x", censored=(0, None)).converged


@pytest.mark.parametrize("dtype", ["int64", "int32", "uint32", "Int64", "int64[pyarrow]"])
def test_whole_numbers_do_not_wrap(frame, dtype):
    frame["other"] = frame["pop"].to_numpy()[::-1]
    size, other = frame["pop"].astype(float), frame.other.astype(float)
    frame = frame.astype({"pop": dtype, "other": dtype})
    for term, values in {
        "I(pop**3)": size**3,
        "pop:other:I(pop)": size * other * size,
        "I(other - pop)": other - size,
        "center(pop**3)": size**3 - (size**3).mean(),
        "I(pop**3 > 1e20)": size**3 > 1e20,
        "pd.cut(pop**3, [-1e30, 1e20, 1e30])": size**3 > 1e20,
        "I(pop**-1)": 1 / size,
        "I((pop // 900).astype(str).str.len())": 4 + (size // 900 >= 10**4),
    }.items():
        assert_fits(ft.regress(frame, ALL, f"y ~ {term}"), frame.y, values)


def test_rows_are_dropped_after_the_terms_are_evaluated(frame):
    frame["z"] = frame.z.mask(frame.index % 3 == 0)
    frame["age"], frame["age group"], frame["degree"] = frame.z, frame.x, np.nan
    for terms, columns in {
        "lag(x) + z": [frame.x.shift(), frame.z],
        "z.fillna(0) + z.isna()": [frame.z.fillna(0), frame.z.isna()],
        "center(`age group`)": [frame.x - frame.x.mean()],
        "center(lag(z))": [frame.z.shift() - frame.z.shift().mean()],
        "bs(x, degree=2)": list(formulaic.model_matrix("0 + bs(x, degree=2)", frame).to_numpy().T),
    }.items():
        assert_fits(ft.regress(frame, ALL, f"y ~ {terms}", missing="drop"), frame.y, *columns)


def test_categories_stay_as_they_are(frame):
    for data in frame, pl.DataFrame(frame.to_dict("list")).cast({"edu": pl.Enum(list(EDU.categories))}):
        result = ft.regress(data, ALL, "y ~ I(edu.cat.codes)")
        assert_fits(result, frame.y, frame.edu.cat.codes)
        for rows in frame[frame.edu == "degree"], pd.DataFrame({"edu": ["degree"]}):
            np.testing.assert_allclose(result.predict(rows), result.coef[:, 0] @ [1, 3])


@pytest.mark.parametrize("limit", [2.4, 1.01, 0.999])
def test_a_float32_is_at_its_limit_after_a_transform(frame, limit):
    exact = frame.assign(y=np.exp(frame.y - 1).clip(lower=limit))
    single = exact.astype({"y": np.float32})
    found, expected = (
        ft.regress(each, ALL, "np.log(y) ~ x", censored=(np.log(limit), None)) for each in (single, exact)
    )
    np.testing.assert_allclose(found.coef, expected.coef, rtol=1e-5)
    many = ft.regress_many({0: single}, ALL, "np.log(y) ~ x", censored=(np.log(limit), None))
    np.testing.assert_allclose(many.coef[0], expected.coef, rtol=1e-5)


def test_odd_names_and_expressions(frame):
    knee, body_mass, scale = 0.3, 7, 2.0  # noqa: F841
    frame = frame.assign(**{"Sepal.Length": np.exp(frame.z), "body mass": frame.x, "log": 1.0})
    frame["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.k * 40, "D")
    frame["day"] = [datetime.date(2020, 1, 1 + k) for k in frame.k]
    for terms, columns in {
        "2:x": [2 * frame.x],
        "I((x > 1).astype(int))": [frame.x > 1],
        "I((x - knee).clip(0))": [(frame.x - knee).clip(0)],
        "np.log(`Sepal.Length`)": [frame.z],
        "log(Q('Sepal.Length'))": [frame.z],
        "center(`body mass`) + I(z * body_mass)": [frame.x - frame.x.mean(), 7 * frame.z],
        "scale(x)": [(frame.x - frame.x.mean()) / frame.x.std()],
        "I(date.dt.day_of_year)": [1 + 40 * frame.k],
        "C(date)": [frame.k == 1, frame.k == 2],
        "C(day)": [frame.k == 1, frame.k == 2],
    }.items():
        result = pickle.loads(pickle.dumps(ft.regress(frame, ALL, f"y ~ {terms}")))
        assert_fits(result, frame.y, *columns)
        np.testing.assert_allclose(result.predict(frame[5:7]), result.predict(frame)[5:7])
    numbered = frame[["y", "x", "z"]].rename(columns={"z": 2020})
    assert_fits(ft.regress(numbered, ALL, "y.clip(-99) ~ ."), frame.y, frame.x, frame.z)
    for formula in "y ~ date", "y ~ day":
        with pytest.raises(TypeError, match="holds dates"):
            ft.regress(frame, ALL, formula)
    with pytest.raises(ValueError, match="labelled 1"):
        ft.regress(numbered.rename(columns={2020: 1}), ALL, "y ~ .")


def test_only_a_factor_has_levels(frame):
    frame = frame.assign(t=frame.k % 2, treat=(frame.z > 0).astype(int), date=pd.to_datetime(frame.k, unit="D"))
    new = pd.DataFrame({"t": [0.5], "treat": [1], "date": [pd.Timestamp("1970-02-01")]})
    for formula, terms in ("y ~ t + C(treat)", [1, 0.5, 1]), ("y ~ I(date.dt.day_of_year)", [1, 32]):
        result = ft.regress(frame, ALL, formula)
        assert result.predict(new).item() == pytest.approx(result.coef[:, 0] @ terms)


@pytest.mark.parametrize("model", [("y ~ x + g",), ("y", ["x", "g"])])
@pytest.mark.parametrize("gone", [["u"], ["w"], ["u", "w"]])
def test_a_level_that_no_counted_row_has_gets_no_term(frame, model, gone):
    frame["x"] = frame.x.mask(frame.index < 9)
    absent = frame.g.isin(gone)
    counted = ~absent & frame.x.notna()
    kept = frame[counted]
    for data, options in (frame.assign(y=frame.y.mask(absent)), {"missing": "drop"}), (frame, {"weights": counted}):
        result = ft.regress(data, ALL, *model, censored=(-99, None), **options)
        assert sorted(result.coef[:, 0]) == pytest.approx(
            sorted(least_squares(kept.y, kept.x, *pd.get_dummies(kept.g).to_numpy().T[1:]))
        )
        for found in result.predict(data), result.predict(data, censored=True):
            np.testing.assert_array_equal(np.isnan(found[:, 0]), ~counted)
        assert result.predict(data[:0]).shape == (0, 1) and result.check(data).pvalue > 1e-3
        with pytest.raises(ValueError, match="not among its levels"):
            result.predict(frame.assign(g="typo"))


@pytest.mark.parametrize("cell", [("u", "p"), ("u", "q"), ("w", "q")])
def test_an_empty_cell_has_no_term_and_no_prediction(frame, cell):
    empty = (frame.g == cell[0]) & (frame.h == cell[1])
    data = frame[~empty]
    result = ft.regress(data, ALL, "y ~ g*h")
    assert len(result.terms) == 5
    np.testing.assert_allclose(result.predict(data)[:, 0], data.groupby(["g", "h"]).y.transform("mean"))
    with pytest.raises(ValueError, match="no fitted row had together"):
        result.predict(frame[empty])
    with pytest.warns(ft.DataWarning, match="is NaN"):
        assert np.isnan(result.marginal_effects(data).estimate["h[q]"])
    with pytest.raises(ValueError, match="collinear"):
        ft.regress(data.assign(twin=data.g), ALL, "y ~ g*h + twin")


def test_nested_levels(frame):
    frame["room"] = frame.k + 10 * frame.g.map({"u": 0, "v": 1, "w": 2})
    result = ft.regress(frame, ALL, "y ~ g / C(room)")
    assert len(result.terms) == 9
    np.testing.assert_allclose(result.predict(frame)[:, 0], frame.groupby("room").y.transform("mean"))


def test_a_dask_frame_is_imputed_through_a_formula(frame):
    frame = frame.assign(y=frame.y.clip(lower=1))[["y", "x", "g"]]
    result = ft.regress(frame, ALL, "y ~ x + g", censored=(1, None))
    spread = dd.from_pandas(frame, 3)
    np.testing.assert_allclose(result.impute(spread).compute().y, result.impute(frame).y)
    (drawn,) = result.impute(spread, 1, rng=0)
    np.testing.assert_array_equal(drawn.partitions[1].compute().y, drawn.compute().y[100:200])


def test_many_regressions_with_limits_for_each_outcome(frame):
    arguments = ALL, "y + np.exp(z) ~ x"
    many = ft.regress_many(frame, *arguments, by="h", censored=([0, None], None))
    np.testing.assert_allclose(
        many.coef[0], ft.regress(frame[frame.h == "p"], *arguments, censored=([0, None], None)).coef
    )


def running(values):
    return np.cumsum(values)


@pytest.mark.parametrize(
    "term", ["lag(x)", "x.diff()", "I(x - x.mean())", "I(x / x.max())", "running(x)", "I(x > x.median())", "z.ffill()"]
)
def test_a_term_that_reads_other_rows_serves_only_the_fitted_ones(frame, term):
    frame["z"] = frame.z.mask(frame.index == 7)
    result = ft.regress(frame, ALL, f"y ~ {term}", missing="drop")
    values = formulaic.model_matrix(f"0 + {term}", frame, na_action="ignore").to_numpy(float)
    np.testing.assert_allclose(result.predict(frame), result.coef[0] + values * result.coef[1])
    for call in (
        lambda: result.predict(frame[:50]),
        lambda: result.predict(frame[::-1]),
        lambda: result.marginal_effects(frame),
    ):
        with pytest.raises(ValueError, match=r"reads other rows.*center\(\) or scale\(\)"):
            call()
    many = ft.regress_many(frame, ALL, f"y ~ {term}", by="g", missing="drop")
    for i, (_, part) in enumerate(frame.groupby("g")):
        single = ft.regress(part, ALL, f"y ~ {term}", missing="drop")
        np.testing.assert_allclose(many.coef[i], single.coef)
        np.testing.assert_allclose(many[i].predict(part), single.predict(part))


def test_values_in_another_order_are_matched_to_their_rows(frame):
    frame = frame.sample(frac=1, random_state=0)
    assert_fits(ft.regress(frame, ALL, "y ~ x.sort_values()"), frame.y, frame.x)
    with pytest.raises(ValueError, match="cannot be matched"):
        ft.regress(frame, ALL, "y ~ I(x.groupby(g).rolling(2).mean())", missing="drop")


def test_effects_of_levels_and_steps(frame):
    frame = frame.assign(bins=pd.cut(frame.z, [-9, 0, 9]), kinds=frame.k.astype("category"), t=frame.k % 2)
    frame["self"] = frame.x
    result = ft.regress(frame, ALL, "y ~ I(edu >= 'college') + self + bins + kinds")
    effects, coef = result.marginal_effects(frame), result.coef[:, 0]
    assert list(effects.index[:3]) == ["edu[college]", "edu[degree]", "self"]
    np.testing.assert_allclose(effects.estimate, [coef[1], *coef[1:]])
    step = ft.regress(frame, ALL, "y ~ I(t == 1)")
    np.testing.assert_allclose(step.marginal_effects(frame).loc["t[1]"], step.table().iloc[1])
    with pytest.warns(ft.DataWarning, match="'x' enters only through steps"):
        assert ft.regress(frame, ALL, "y ~ I(x > 0) + z").marginal_effects(frame).estimate.isna().tolist() == [
            True,
            False,
        ]


def test_slopes_step_by_the_columns_scale_unless_a_term_bends(frame):
    frame["dose"] = np.where(frame.k, frame.k, 1e-17)
    frame["size"] = np.exp(3 * frame.z)
    expected = least_squares(frame.y, frame.dose, frame.dose**2, 3 * frame.z)
    result = ft.regress(frame, ALL, "y ~ poly(dose, 2) + np.log(size)")
    for rows in frame, frame[frame.k == 0][:1]:
        wanted = [expected[1] + 2 * expected[2] * rows.dose.mean(), expected[3] * (1 / rows["size"]).mean()]
        np.testing.assert_allclose(result.marginal_effects(rows).estimate, wanted, rtol=1e-5)


@pytest.mark.parametrize("model", [("y ~ x + g",), ("y", ["x", "g"])])
def test_effects_are_averaged_over_the_rows_that_were_used(frame, model):
    frame["y"] = frame.y.clip(lower=1).mask(frame.x > 0.5)
    result = ft.regress(frame, ALL, *model, censored=(1, None), missing="drop")
    pd.testing.assert_frame_equal(*(result.marginal_effects(rows, censored=True) for rows in (frame, frame.dropna())))


def test_a_clustered_error_that_is_only_rounding_is_nan(frame):
    frame["state"] = frame.index % 40
    with pytest.warns(ft.DataWarning, match="clustered errors of 40 coefficients are NaN"):
        result = ft.regress(frame, ALL, "y ~ C(state)", clusters="state")
    assert np.isnan(result.coef_se).all()
    with pytest.raises(ValueError, match="no standard errors"):
        result.wald_test("C(state)[T.1]")


def test_a_pickle_holds_only_what_was_read(frame):
    everyone = people(1, 20_000)
    result = ft.regress(frame, ALL, "y ~ I(x - everyone.x.mean()) + I(z - everyone['z'][3])")
    assert_fits(result, frame.y, frame.x - everyone.x.mean(), frame.z - everyone.z[3])
    assert len(pickle.dumps(result)) < 10_000


def test_threads_leave_the_warning_filters_alone(frame):
    ft.regress(frame, ALL, "y ~ g")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(lambda _: ft.regress(frame, ALL, "y ~ g*x + C(k)"), range(24)))
    assert warnings.filters == before


def test_formulas_of_format_4_predict_as_they_did():
    stored = pickle.loads((Path(__file__).parent.parent / "format_4_formulas.pickle").read_bytes())
    rows = pd.DataFrame(stored["rows"])
    rows["edu"] = pd.Categorical(rows.edu, ["none", "low", "mid", "high"], ordered=True)
    result, expected = stored["fits"].pop("y ~ I(x - x.mean())")
    with pytest.warns(ft.DataWarning, match="reads other rows"):
        np.testing.assert_allclose(result.predict(rows)[:, 0], expected)
    many, of_second = stored["many"]
    for result, expected in [*stored["fits"].values(), (many[1], of_second)]:
        np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).predict(rows)[:, 0], expected)
        np.testing.assert_allclose(result.predict(rows[3:5])[:, 0], expected[3:5])
        assert np.isfinite(result.marginal_effects(rows).se).all()
    assert many[1].wald_test("k").df == 2


def test_formulas_of_format_5_predict_as_they_did():
    stored = pickle.loads((Path(__file__).parent.parent / "format_5.pickle").read_bytes())
    rows = pd.DataFrame(stored["rows"])
    for result, expected in stored["fits"]:
        np.testing.assert_allclose(result.predict(rows)[:, 0], expected)
        assert np.isfinite(result.marginal_effects(rows).se).all()


TERMS = [
    "x", "`a b`", "np.exp(`x.1`)", "I(x * `a b`)", "g", "C(k)", "edu", "I(edu > 'school')", "I(k ** 2)", "poly(z, 2)",
    "bs(x, df=4)", "center(`x.1`)", "z.fillna(0)", "C(h, contr.sum)", "flag", "h:`x.1`", "g:h", "Q('x.1'):z",
    "3:I(x**3)",
]  # fmt: skip


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas_give_formulaics_own_design(seed):
    rng = np.random.default_rng(seed)
    frame = people(seed).assign(flag=rng.random(300) < 0.5, **{"a b": rng.normal(size=300), "x.1": rng.random(300)})
    frame["edu"] = frame.edu.cat.remove_unused_categories()
    frame = frame.astype({"k": rng.choice(["int8", "int64", "float32"]), "g": rng.choice(["object", "category"])})
    for name in rng.choice(["z", "g", "edu", "a b", "y", "pop"], 2):
        frame[name] = frame[name].mask(rng.random(300) < 0.1)
    while True:
        text = "y ~ " + " + ".join(rng.choice(TERMS, rng.integers(1, 5), replace=False)) + rng.choice(["", " - 1"])
        y, x = formulaic.model_matrix(text, frame)
        if np.linalg.matrix_rank(x.to_numpy(float)) == x.shape[1]:
            break
    data = frame.set_axis(rng.integers(100, size=300))
    result = ft.regress(data, ALL, text, missing="drop")
    assert [term.replace("intercept", "Intercept") for term in result.terms] == list(x.columns)
    np.testing.assert_allclose(result.coef, np.linalg.lstsq(x.to_numpy(float), y, rcond=None)[0], atol=1e-7)
    whole = result.predict(data)
    np.testing.assert_allclose(whole[x.index], x.to_numpy(float) @ result.coef)
    rows = rng.permutation(300)[: rng.integers(1, 30)]
    other = data.iloc[rows].drop(columns=["y", "pop"]).assign(a_b=np.nan, df="text").iloc[:, ::-1]
    np.testing.assert_allclose(result.predict(other), whole[rows])
