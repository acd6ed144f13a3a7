import numpy as np
import pandas as pd
import polars as pl
import pytest

import fasttrunc as ft

from ..reference import flat

X = np.abs(np.random.default_rng(0).normal(0, 1000, (600, 3))).round()
X = X[(X > 0).all(1)]
REGION = ft.Box(0.5)
NAMES = ["age", "<b>mass</b>", "height"]


def same_fit(a, b):
    np.testing.assert_array_equal(flat(a.mean, a.cov), flat(b.mean, b.cov))


def read_only(x):
    x.flags.writeable = False
    return x


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        np.asfortranarray,
        lambda x: x[::-1].copy()[::-1],
        lambda x: np.repeat(x, 2, 1)[:, ::2],
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.int16),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(object),
        np.ma.masked_invalid,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype({0: "Int64", 1: "Float32", 2: object}),
        lambda x: pl.DataFrame(x).cast({"column_0": pl.Int32, "column_1": pl.Decimal(10, 2)}),
        ft.Moments.of,
    ],
)
def test_every_form_gives_the_same_fit(convert):
    own = X.copy()
    same_fit(ft.fit(convert(own), REGION, rng=0), ft.fit(X, REGION, rng=0))
    np.testing.assert_array_equal(own, X)


def test_a_memory_map(tmp_path):
    np.save(tmp_path / "x.npy", X)
    same_fit(ft.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), REGION, rng=0), ft.fit(X, REGION, rng=0))


@pytest.mark.parametrize("region", [lambda low: ft.Box(low), lambda low: ft.Box(low[:1], columns=0)])
def test_scales_and_offsets(region):
    scale = np.array([1e-9, 1, 1e6])
    shift = 1e9 * scale * [1, -1, 0]
    plain, moved = (
        ft.fit(X, region(np.full(3, 0.5)), rng=0),
        ft.fit(X * scale + shift, region(0.5 * scale + shift), rng=0),
    )
    back = flat((moved.mean - shift) / scale, moved.cov / scale / scale[:, None])
    assert np.abs((back - flat(plain.mean, plain.cov)) / flat(plain.mean_se, plain.cov_se)).max() < 0.02
    np.testing.assert_allclose(moved.mean_se / scale, plain.mean_se, rtol=0.05)
    np.testing.assert_allclose(moved.precision * scale * scale[:, None] @ plain.cov, np.eye(3), atol=0.01)


def test_permuting_the_columns_permutes_the_answer():
    plain, order = ft.fit(X, REGION, rng=0), [2, 0, 1]
    permuted = ft.fit(X[:, order], REGION, rng=0)
    np.testing.assert_allclose(permuted.cov, plain.cov[np.ix_(order, order)], rtol=1e-6)


def test_nearly_collinear_columns_keep_their_thin_direction():
    mixing = np.array([[1, 1], [0, 1e-5]])
    result = ft.fit(X[:, :2] @ mixing, lambda x: x[0] >= 0.5 and (x[1] - x[0]) * 1e5 >= 0.5, tol=0.05, rng=0)
    plain, inverse = ft.fit(X[:, :2], REGION, tol=0.05, rng=0), np.linalg.inv(mixing)
    assert np.abs((result.mean @ inverse - plain.mean) / plain.mean_se).max() < 0.2


@pytest.mark.parametrize("method", ["auto", "psgd", "paper"])
def test_collinear_and_constant_columns(method):
    x = np.column_stack([X[:, :2], X[:, 0] + 2 * X[:, 1], np.full(len(X), 0.7)])
    with pytest.warns(ft.DataWarning, match=r"constant columns \(3\) and collinear.*rank is 2"):
        result = ft.fit(x, REGION, method=method, rng=0)
    plain = ft.fit(X[:, :2], REGION, tol=0.02, rng=0)
    assert np.abs((result.mean[:2] - plain.mean) / plain.mean_se).max() < 0.6
    assert result.mean[3] == 0.7 and result.mean[2] == pytest.approx(result.mean[:2] @ [1, 2])
    np.testing.assert_allclose(result.precision, np.linalg.pinv(result.cov, 1e-10), atol=1e-14)
    assert result.mean_se[3] == 0 and result.loglik < 0 and "x3" in result.summary()


@pytest.mark.parametrize("opaque", [False, True])
def test_rows_piled_on_the_edge_warn(opaque):
    heights = np.random.default_rng(0).normal(66, 2.6, 5000).round()
    make = (lambda cut: ft.Oracle(at_least, (cut,))) if opaque else ft.Box
    assert ft.fit(heights[heights >= 65], make(64.5)).mean[0] == pytest.approx(66, abs=0.5)
    with pytest.warns(ft.DataWarning, match="exactly on the region's edge"):
        assert ft.fit(heights[heights >= 65], make(65.0)).mean[0] < 62


def at_least(x, cut):
    return x[0] >= cut


def test_a_box_drawn_round_the_data_does_not_warn():
    x = np.random.default_rng(0).normal(size=(500, 3))
    assert ft.fit(x, ft.Box(x.min(0), x.max(0)), rng=0).converged


def spoilt(value, row=17):
    x = X.astype(object if value is None else float)
    x[row, 1] = value
    return x


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoilt(-900, [4, 90]), {}, r"2 of \d+ rows lie outside the region \(rows 4, 90\). Every"),
        (spoilt(0.4999), {}, "rounding"),
        (-X, {}, "inverted"),
        (spoilt(np.nan), {}, "NaN.*row 17, column 1"),
        (spoilt(None), {}, "missing.*row 17"),
        (spoilt(np.inf), {}, "infinite.*row 17"),
        (np.ma.masked_less(spoilt(-1), 0), {}, "masked.*row 17"),
        (np.append(np.ones(600_000), np.nan), {}, "row 600000"),
        (X * 1e200, {}, "overflows"),
        (X[:0], {}, "no rows"),
        ([], {}, "no rows"),
        (X[:, :0], {}, "no columns"),
        (X[:3], {}, "too few rows"),
        (X.T, {}, "transposed"),
        (np.ones((5, 100_000)), {}, "limit is 5000 columns.*transposed"),
        (np.full((50, 2), 0.7), {}, "no variation"),
        (X + 0j, {}, "complex"),
        (X.astype(str), {}, "text"),
        (X.astype(str).astype(object), {}, "text"),
        ("data.csv", {}, "must be an array"),
        ([[1, 2], [3]], {}, "different lengths"),
        (X[None], {}, "shape"),
        (pd.DataFrame({"a": X[:, 0], "town": "Ely"}), {}, "'town' holds text"),
        (pl.DataFrame({"a": X[:, 0], "town": "Ely"}), {}, "'town' holds text"),
        (pd.DataFrame({"a": [1, 2, 3], "when": pd.Timestamp(0)}), {}, "'when' holds datetime"),
        (pd.DataFrame(spoilt(np.nan), columns=NAMES).astype("Float64"), {}, "row 17, column '<b>mass"),
        (pd.DataFrame({"a": [1, pd.NA, None, 4]}), {}, "missing.*row 1, column 'a'"),
        (pd.DataFrame({"a": [1, 2, None, 4]}, dtype="Int64"), {}, "missing.*row 2"),
        (pl.DataFrame({"a": [1, 2, None, 4]}), {}, "missing.*row 2, column 'a'"),
        (ft.Moments(10, [-1], [[1]]), {}, "mean .* outside the region"),
        (ft.Moments.of(X), {"weights": X[:, 0]}, "Moments.of"),
        (ft.Moments.of(X), {"method": "paper"}, "needs rows"),
        (X, {"weights": -X[:, 0]}, "not negative"),
        (X, {"weights": [1, 2]}, "one entry a row"),
        (X, {"weights": 0 * X[:, 0]}, "no rows"),
        (X, {"known_mean": [0, 0]}, "known_mean.*length 3"),
        (X, {"known_cov": np.ones((3, 3))}, "known_cov is not positive definite"),
        *(
            (X, {name: value}, name)
            for name, values in {
                "method": ["fast", None], "tol": [0, np.nan, "1"], "restarts": [0, 1.5, 1000],
                "max_draws": [-1, np.inf],
                "workers": [0, True], "executor": ["threads"], "rng": ["seed", -1], "progress": ["yes"],
            }.items()
            for value in values
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_bad_input_is_refused_with_its_cause(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.fit(data, REGION, **options)


def test_the_region_must_be_known():
    with pytest.raises(TypeError, match="Theorem 2"):
        ft.fit(X, None)


@pytest.mark.parametrize("make", [lambda x: pd.DataFrame(x, columns=NAMES), lambda x: pl.DataFrame(x, NAMES)])
def test_labels(make):
    frame, region = make(X), ft.Box(0.5, columns=["height", "age"])
    result = ft.fit(frame, region, rng=0)
    same_fit(result, ft.fit(X, ft.Box(0.5, columns=[2, 0]), rng=0))
    same_fit(result, ft.fit(ft.Moments.of(frame), region, rng=0))
    assert result.feature_names == tuple(NAMES) and np.isfinite(result.distribution.logpdf(frame)).all()
    assert ft.fit(frame["age"], ft.Box(0.5, columns="age")).feature_names == ("age",)
    assert ft.fit(frame, region, method="paper", tol=2, rng=0).converged
    with pytest.raises(ValueError, match=r"'weight'.*nowhere in \['age'"):
        ft.fit(frame, ft.Box(0, columns="weight"))


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_weight_of_three_is_three_rows(method):
    counts = np.random.default_rng(0).integers(0, 4, len(X))
    counts[17] = 0
    weighted = ft.fit(spoilt(np.nan), REGION, weights=counts, method=method, rng=0)
    repeated = ft.fit(np.repeat(X, counts, 0), REGION, method=method, rng=0)
    assert weighted.n_samples == counts.sum()
    np.testing.assert_allclose(weighted.cov, repeated.cov, rtol=1e-6)


def test_moments_merge_stably():
    x = np.random.default_rng(0).normal(size=(300_000, 2)) @ [[1, 0.5], [0, 1]]
    x = x[np.argsort(x[:, 0])] + 1e9
    expected = np.cov((x - 1e9).T, bias=True)
    for moments in (ft.Moments.of(x), sum(ft.Moments.of(part) for part in np.split(x, [0, 1, 7, 1000, 200_000]))):
        assert moments.n == len(x)
        np.testing.assert_allclose(moments.cov, expected, rtol=1e-6)
        np.testing.assert_allclose(moments.mean - 1e9, (x - 1e9).mean(0), atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ft.Moments(0, [0], [[1]]),
        lambda: ft.Moments(5, [0, 0], [[1]]),
        lambda: ft.Moments(5, [0], [[-1]]),
        lambda: ft.Moments.of(X) + ft.Moments.of(X[:, :2]),
        lambda: ft.Moments.of(pd.DataFrame(X, columns=NAMES)) + ft.Moments.of(pd.DataFrame(X, columns=NAMES[::-1])),
    ],
)
def test_bad_moments_are_refused(make):
    with pytest.raises(ValueError, match=r"positive|shape|cannot merge"):
        make()
