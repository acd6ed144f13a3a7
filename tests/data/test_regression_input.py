import pickle

import dask.array as da
import dask.dataframe as dd
import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client

import fasttrunc as ft

from ..surveys import estimates

CLAIMED = ft.HalfSpace([-1, 1], 0, columns=["loss", "deductible"])
PREDICTORS = ["age", "zone", "urban"]


@pytest.fixture(scope="module")
def claims():
    rng, n = np.random.default_rng(0), 1500
    frame = pd.DataFrame(
        {"note": [None] * n, "age": rng.integers(20, 70, n), "zone": rng.choice(["west", "east", "north"], n)}
    )
    frame = frame.assign(urban=rng.random(n) < 0.4, deductible=rng.choice([1.0, 2, 3], n), unused=np.nan)
    frame["loss"] = 0.04 * frame.age + (frame.zone == "west") + 0.5 * frame.urban + rng.normal(size=n)
    frame["delay"] = frame.loss / 2 + rng.normal(size=n)
    return frame[frame.loss >= frame.deductible].assign(note="text")


@pytest.fixture(scope="module")
def fitted(claims):
    return ft.regress(claims, CLAIMED, "loss", PREDICTORS)


def as_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame})


def test_levels_become_indicators(claims, fitted):
    zones = [claims.zone == "north", claims.zone == "west"]
    plain = np.column_stack([claims.loss, claims.deductible, claims.age, *zones, claims.urban])
    before, expected = plain.copy(), ft.regress(plain, ft.HalfSpace([-1, 1], 0, columns=[0, 1]), 0, range(2, 6))
    assert fitted.terms == ("intercept", "age", "zone[north]", "zone[west]", "urban[True]") and fitted.outcomes == (
        "loss",
    )
    np.testing.assert_allclose(estimates(fitted), estimates(expected))
    np.testing.assert_array_equal(plain, before)
    assert expected.terms[1] == "x2" and np.allclose(expected.predict(plain[:, 2:]), fitted.predict(claims))


@pytest.mark.parametrize("kind", ["polars", "polars categorical", "nullable", "objects", "dask", "dask categorical"])
def test_every_kind_of_frame(claims, fitted, kind):
    data = {
        "polars": lambda: as_polars(claims),
        "polars categorical": lambda: as_polars(claims).cast({"zone": pl.Categorical}),
        "nullable": claims.convert_dtypes,
        "objects": lambda: claims.astype({"zone": object, "age": object}),
        "dask": lambda: dd.from_pandas(claims, npartitions=3),
        "dask categorical": lambda: dd.from_pandas(claims.astype({"zone": "category"}), npartitions=3),
    }[kind]()
    result = ft.regress(data, CLAIMED, "loss", PREDICTORS)
    assert (
        result.terms == fitted.terms
        and np.asarray(CLAIMED.contains(data[["note", "zone", "loss", "deductible"]])).all()
    )
    np.testing.assert_allclose(estimates(result), estimates(fitted), rtol=1e-6)
    np.testing.assert_allclose(result.predict(data, truncated=True), fitted.predict(claims, truncated=True), rtol=1e-6)


def test_a_declared_order_of_levels_is_kept(claims):
    order = ["west", "south", "north", "east"]
    frames = claims.astype({"zone": pd.CategoricalDtype(order)}), as_polars(claims).cast({"zone": pl.Enum(order)})
    for data in frames:
        assert ft.regress(data, CLAIMED, "loss", "zone").terms == ("intercept", "zone[north]", "zone[east]")


def test_an_array_of_objects(claims, fitted):
    result = ft.regress(claims.to_numpy(), ft.HalfSpace([-1, 1], 0, columns=[6, 4]), 6, [1, 2, 3])
    np.testing.assert_allclose(estimates(result), estimates(fitted))


def test_a_cluster_with_draws_weights_and_errors(claims):
    region = CLAIMED & ft.Oracle(lambda y: y[0] + y[1] > -9)
    frame = claims.assign(count=claims.age % 3, a=0.2, b=claims.age / 100)
    arguments = region, ["loss", "delay"], PREDICTORS
    local = ft.regress(frame, *arguments, weights=frame["count"], errors=frame[["a", "b"]], rng=0)
    with Client(processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        spread = dd.from_pandas(frame, npartitions=3)
        remote = ft.regress(spread, *arguments, weights=spread["count"], errors=spread[["a", "b"]], rng=0)
        sent = ft.regress(
            frame, *arguments, weights=frame["count"], errors=frame[["a", "b"]], rng=0, executor=client.get_executor()
        )
    np.testing.assert_array_equal(estimates(sent), estimates(local))
    assert np.abs((remote.coef - local.coef) / local.coef_se).max() < 0.6


def test_a_dask_array(claims):
    plain = claims[["loss", "age"]].to_numpy()
    result = ft.regress(da.from_array(plain, chunks=(200, 1)), ft.Box(lower=1), 0, 1)
    np.testing.assert_allclose(estimates(result), estimates(ft.regress(plain, ft.Box(lower=1), 0, 1)))


def test_many_rows_are_approached_by_a_sample_that_may_miss_a_level():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(150_000, 2)) * [1, 1e-3] + [0, 1e4], np.arange(150_000) < 6])
    data = np.column_stack([x[:, 0] + 3 * x[:, 2] + rng.normal(size=len(x)), x])
    data = data[data[:, 0] > 0]
    for predictors in ([1, 2], [1, 2, 3]):
        result, halves = (
            ft.regress(data, ft.Box(0), 0, predictors, weights=w) for w in (None, np.full(len(data), 0.1))
        )
        np.testing.assert_allclose((result.coef - halves.coef) / result.coef_se, 0, atol=1e-4)
        np.testing.assert_allclose(result.coef_se * 10**0.5, halves.coef_se, rtol=1e-3)


def test_predictions_find_their_columns(claims, fitted):
    new = pd.DataFrame({"urban": [True], "zone": ["north"], "age": [30]})
    assert fitted.predict(new).item() == pytest.approx(fitted.coef[:, 0] @ [1, 30, 1, 0, 1])
    assert fitted.predict(new.assign(deductible=50.0), truncated=True).item() == pytest.approx(50, abs=0.1)
    assert fitted.predict(new[:0]).shape == (0, 1)
    for data, truncated, message in [
        (new, True, "one column 'deductible'"),
        (new.assign(zone="south"), False, "'south', which is not among its levels"),
        (new.assign(age=np.nan), False, "row 0, column 'age'"),
        (np.ones((1, 2)), False, "have 2 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.predict(data, truncated)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"twice": lambda f: 2 * f.age + f.urban}, {"predictors": ["age", "zone", "urban", "twice"]},
         r"collinear: 'twice' is a linear function of 'age', 'urban\[True\]'"),
        ({"age": 3}, {}, "collinear: 'age' is constant"),
        ({"zone": "east"}, {}, "'zone' has 1 levels"),
        ({"loss": lambda f: f.age / 2}, {"errors": 0.1}, "'loss' is a linear function of 'age'"),
        ({"age": lambda f: f.age.where(np.arange(len(f)) != 7)}, {}, "missing value .* row 7, column 'age'"),
        ({"zone": lambda f: f.zone.where(np.arange(len(f)) != 7)}, {}, "missing value .* row 7, column 'zone"),
        ({"deductible": lambda f: f.deductible + 1}, {}, "rows lie outside the region"),
        ({}, {"predictors": ["aeg"]}, "predictors= names column 'aeg', which is nowhere"),
        ({}, {"outcomes": "lsos"}, "outcomes= names column 'lsos'"),
        ({}, {"outcomes": []}, "outcomes must list"),
        ({}, {"outcomes": "zone", "predictors": "age"}, "column 'zone' holds"),
        ({}, {"predictors": ["loss"]}, "both an outcome and a predictor"),
        ({}, {"predictors": (), "intercept": False}, "no predictors and no intercept"),
        ({}, {"region": ft.Box([0, 0])}, "dimension 2, but the data have 1 outcomes"),
        ({"age": pd.Timestamp("2020")}, {}, "column 'age' holds datetime"),
    ],
)  # fmt: skip
def test_mistakes_are_named(claims, change, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.regress(
            claims.assign(**change), **{"region": CLAIMED, "outcomes": "loss", "predictors": PREDICTORS} | arguments
        )


def test_too_few_rows(claims):
    with pytest.raises(ValueError, match="too few rows: 2 samples for 3 terms"):
        ft.regress(claims[:2], CLAIMED, "loss", ["age", "delay"])


@pytest.mark.parametrize("seed", range(8))
def test_too_few_rows_for_the_residuals_are_warned_of_whatever_rounding_leaves(seed):
    """Six terms leave eight rows two directions. Nearly collinear predictors give the third a variance of 10⁻⁸."""
    x = np.random.default_rng(seed).normal(size=(8, 8))
    x[:, -1] += 1e4 * x[:, 3]
    with pytest.warns(ft.DataWarning, match="'x2' is a linear function .* singular"):
        ft.regress(x, ft.Box(), [0, 1, 2], [3, 4, 5, 6, 7])


def test_outcomes_with_no_spread_of_their_own(claims, fitted):
    frame = claims.assign(total=claims.loss + claims.age, half=claims.age / 2)
    with pytest.warns(ft.DataWarning, match="'total' is a linear function of 'age', 'loss'"):
        result = ft.regress(frame, CLAIMED, ["loss", "total", "half"], PREDICTORS)
    np.testing.assert_allclose(
        result.coef.T, [*(fitted.coef.T + np.outer([0, 1], np.eye(5)[1])), np.eye(5)[1] / 2], atol=1e-8
    )
    np.testing.assert_allclose(result.coef_se, fitted.coef_se * [1, 1, 0], atol=1e-8)
    with pytest.warns(ft.DataWarning, match="'half' is a linear function of 'age'"):
        result = ft.regress(frame, ft.Box(lower=0), "half", "age")
    assert result.predict([[30]], truncated=True).item() == pytest.approx(15) and not result.coef_se.any()
    assert result.converged and "half" in result.summary()


def test_the_summary_and_its_pickle(claims, capsys):
    result = ft.regress(claims, CLAIMED, ["loss", "delay"], PREDICTORS, progress=True)
    summary, ols = result.summary(), ft.regress(claims, ft.Box(), "loss", PREDICTORS).coef[3, 0]
    _, coef, _, z, p, _, _, naive = next(line for line in summary.splitlines() if line.startswith("zone[west]")).split()
    assert [float(coef), float(naive)] == pytest.approx([result.coef[3, 0], ols], abs=0.01) and p == "<0.001"
    assert float(z) == pytest.approx(result.coef[3, 0] / result.coef_se[3, 0], abs=0.01) and "loss, delay" in summary
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == summary and repr(copy) == repr(result) and "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(copy.predict(claims, True), result.predict(claims, True))
    with pytest.raises(ValueError, match="read-only"):
        result.coef[0] = 0


@pytest.mark.parametrize("columns", [None, ["loss", "age"]])
def test_the_plot(claims, fitted, columns):
    ax = fitted.plot(claims, columns=columns, ax=matplotlib.figure.Figure().subplots())
    slope = np.polyfit(*ax.lines[1].get_data(), 1)[0]
    assert slope == pytest.approx(fitted.coef[1, 0] if columns else 1) and ax.get_ylabel() == "loss"
    assert fitted.plot(ax=matplotlib.figure.Figure().subplots()).lines
