"""Covariances of the estimate, plain and robust, against differences of a likelihood in SciPy."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fasttrunc as ft
from fasttrunc._inference import sandwich, wide_sandwich

from ..incomplete import Incomplete
from ..twin_regions import Twins


def by_differences(problem, result, weights):
    """The inverse information, and the scores of the rows and of one lost row, in the order of `params`."""
    k = len(result.cov)
    order = np.zeros((k, k), int)
    order[np.tril_indices(k)] = np.arange(k * (k + 1) // 2)
    first = len(result.params) - k * (k + 1) // 2
    order = np.append(np.arange(first), first + order.T[np.triu_indices(k)])
    lost = problem.options.get("n_outside")

    def logliks(params):
        recorded, log_mass = problem.by_row(params[order])
        return np.append(recorded, np.log(-np.expm1(log_mass[0]))) if lost else np.append(recorded - log_mass, 0)

    steps = np.diag(0.003 * np.sqrt(result.cov_params().diagonal()))

    def scores(params):
        return np.array([logliks(params + step) - logliks(params - step) for step in steps]).T / (2 * steps.diagonal())

    total = np.append(weights, lost or 0)
    hessian = [
        total @ (scores(result.params + step) - scores(result.params - step)) / (2 * step.sum()) for step in steps
    ]
    each = scores(result.params)
    return np.linalg.inv(-np.array(hessian)), each[:-1], each[-1]


def assert_close(found, expected, within):
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(found / np.outer(sd, sd), expected / np.outer(sd, sd), atol=within)


def whole(problem):
    """The same kind of problem, with no cell hidden."""
    kept = (problem.low == problem.high).all(1)
    options = {name: problem.options[name] for name in ("errors", "weights", "n_outside") if name in problem.options}
    options = {name: values[kept] if np.shape(values)[:1] == kept.shape else values for name, values in options.items()}
    own = (each[kept] for each in (problem.terms, problem.low, problem.high))
    return Incomplete(problem.data[kept], problem.region, options, *own, problem.loading, problem.boxes)


CASES = [
    (1, "none", "censored", {"slopes": 2}),
    (1, "cut", "both", {"slopes": 1, "weights": True}),
    (1, "gap", "intervals", {"errors": "by row"}),
    (2, "cut", "both", {"slopes": 1}),
    (2, "soft", "missing", {"errors": "shared", "weights": True}),
    (2, "cut", "censored", {"counted": True}),
    (2, "cut", None, {}),
    (2, "corner", None, {"weights": True}),
    (2, "opaque cut", None, {"errors": "shared"}),
    (2, "cut", None, {"counted": True, "weights": True}),
    (3, "cut", None, {"slopes": 1}),
    (2, "soft across", None, {"slopes": 1}),
    (2, "cut", None, {"errors": "by row", "slopes": 1}),
]


@pytest.mark.parametrize(("k", "kind", "hiding", "more"), CASES)
def test_each_kind_of_covariance(k, kind, hiding, more):
    problem = Incomplete.random(1, k, kind, hiding or "missing", n=300, **more)
    problem = problem if hiding else whole(problem)
    n, lost = len(problem.data), problem.options.get("n_outside", 0)
    weights = problem.options.get("weights", np.ones(n))
    plain = problem.fit(rng=0, tol=0.1)
    within = 2e-3 if plain.method == "exact" else 0.08
    inverse, scores, of_lost = by_differences(problem, plain, weights)
    assert_close(plain.cov_params(), inverse, within)
    within *= 2  # the information enters twice

    def expected(meat, units, inverse=inverse):
        return inverse @ meat @ inverse * units / (units - 1)

    meat = (scores.T * weights) @ scores + lost * np.outer(of_lost, of_lost)
    robust = pickle.loads(pickle.dumps(problem.fit(robust=True, rng=0, tol=0.1)))
    assert_close(robust.cov_params(), expected(meat, weights.sum() + lost), within)
    np.testing.assert_allclose(
        robust.cov_se[np.tril_indices(k)] ** 2, robust.cov_params().diagonal()[-k * (k + 1) // 2 :]
    )
    if lost:
        return

    clusters = np.random.default_rng(0).integers(40, size=n)
    sums = np.equal.outer(np.unique(clusters), clusters) * weights @ scores
    assert_close(
        problem.fit(clusters=clusters, rng=0, tol=0.1).cov_params(), expected(sums.T @ sums, len(sums)), within
    )
    sampled = problem.fit(weights=None, sampling_weights=100 * weights, rng=0, tol=0.1)
    assert sampled.n_samples == n
    assert_close(sampled.cov_params(), expected((scores.T * weights**2) @ scores, n), within)


def heavy_tailed(n, d, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(12, (n, d)) @ (np.eye(d) + 0.3 * rng.normal(size=(d, d)) / d**0.5) * np.geomspace(0.1, 10, d)


@pytest.mark.parametrize("known", ["known_mean", "known_cov"])
def test_known_parameters_are_left_out(known):
    """Without a cut, a mean's sandwich is the rows' covariance, and a covariance's is that of their products."""
    x = heavy_tailed(400, 3)
    value = {"known_mean": np.zeros(3), "known_cov": np.diag([1.0, 2, 3])}[known]
    a, b = np.tril_indices(3)
    terms = x if known == "known_cov" else x[:, a] * x[:, b]
    result = ft.fit(x, ft.Box(), robust=True, **{known: value})
    np.testing.assert_allclose(result.params, terms.mean(0))
    assert_close(result.cov_params(), np.cov(terms.T) / 400, 1e-9)
    assert len(result.table()) == len(result.param_names) == terms.shape[1]


@pytest.mark.parametrize("known", [{}, {"known_mean": np.zeros(30)}, {"known_cov": np.eye(30)}])
@pytest.mark.parametrize("region", [ft.Box(-2.0), ft.Ball(np.full(30, 0.2), 5.6)], ids=["floors", "ball"])
def test_for_normal_rows_the_sandwich_is_the_plain_covariance(region, known):
    x = np.random.default_rng(0).normal(size=(40_000, 30))
    plain, robust = (ft.fit(x[region.contains(x)], region, rng=0, robust=flag, **known) for flag in (False, True))
    errors = np.append(plain.mean_se[: 30 * ("known_mean" not in known)], plain.cov_se[np.tril_indices(30)])
    np.testing.assert_allclose(np.sqrt(plain.cov_params().diagonal()), errors[: len(plain.params)], rtol=1e-4)
    for name in "mean_se", "cov_se", "corr_se":
        np.testing.assert_allclose(getattr(robust, name), getattr(plain, name), rtol=0.12, atol=1e-12)


def test_an_opaque_region_agrees_with_its_twin():
    twins = Twins("one factor", 5, 3000, "inside")
    clusters = np.arange(len(twins.x)) // 20
    found, exact = (ft.fit(twins.x, region, clusters=clusters, rng=0) for region in (twins.oracle, twins.shape))
    np.testing.assert_allclose(found.table().se, exact.table().se, rtol=0.15)


@pytest.mark.parametrize(
    "design",
    [
        "rows",
        "sampled",
        "clusters",
        "counted",
        "regression",
        "two cuts",
        "correlated",
        "known mean",
        "weighted clusters",
    ],
)
def test_wide_fits_have_the_same_errors_without_the_joint_covariance(design, monkeypatch):
    x = heavy_tailed(1500, 8)
    if design == "correlated":
        x[:, 5] = x[:, 4] * (1 + 0.01 * x[:, 5])
    region = ft.Box([-0.1, -0.2], columns=[0, 1]) if design == "two cuts" else ft.Box(-0.1, columns=0)
    lost = np.count_nonzero(~region.contains(x))
    x = x[region.contains(x)]
    options = {
        "sampled": {"sampling_weights": 1 + np.arange(len(x)) % 3},
        "clusters": {"clusters": np.arange(len(x)) % 50},
        "counted": {"n_outside": lost},
        "known mean": {"known_mean": np.zeros(8)},
        "weighted clusters": {"clusters": np.arange(len(x)) // 3, "weights": 1 + np.arange(len(x)) % 2},
    }.get(design, {}) | {"robust": True}

    def fitted():
        return ft.regress(x, region, range(7), 7, **options) if design == "regression" else ft.fit(x, region, **options)

    narrow = fitted()
    monkeypatch.setattr(sandwich, "_FEW", 0)
    monkeypatch.setattr(sandwich, "MOST_JOINT", 20)
    monkeypatch.setattr(wide_sandwich, "_VALUES", 100)
    monkeypatch.setattr("fasttrunc._inference.influence._MANY_ENTRIES", 0)
    wide = pickle.loads(pickle.dumps(fitted()))
    assert len(wide._robust["joint"]) < 20
    pd.testing.assert_frame_equal(wide.table()[["se"]], narrow.table()[["se"]], rtol=1e-3, atol=0)
    np.testing.assert_allclose(wide.cov_se, narrow.cov_se, rtol=1e-4)
    for names in narrow.param_names[:5], narrow.param_names[-2], narrow.param_names[3::9]:
        if design == "regression" and names == narrow.param_names[3::9]:
            with pytest.raises(ValueError, match="only one at a time"):
                wide.wald_test(names)
        else:
            assert wide.wald_test(names) == pytest.approx(narrow.wald_test(names), rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("rho", [0.9, 0.998])
def test_wide_errors_of_high_correlations_keep_their_digits(rho, monkeypatch):
    rng = np.random.default_rng(0)
    x = rho**0.5 * rng.standard_t(12, (8000, 1)) + (1 - rho) ** 0.5 * rng.standard_t(8, (8000, 26))
    region = ft.Box([-1, -0.5], columns=[0, 3])
    wide = ft.fit(x := x[region.contains(x)], region, robust=True)
    monkeypatch.setattr(sandwich, "_FEW", 1000)
    np.testing.assert_allclose(wide.corr_se, ft.fit(x, region, robust=True).corr_se, rtol=2e-3)


@pytest.mark.parametrize("options", [{"robust": True}, {"clusters": "group"}, {"clusters": ["group", "period"]}])
def test_floors_on_every_column_give_the_errors_of_the_joint_covariance(options, monkeypatch):
    x = heavy_tailed(3000, 26)
    region = ft.Box(np.quantile(x, 0.02, axis=0))
    x = x[region.contains(x)]
    keys = {"group": np.arange(len(x)) % 61, "period": np.arange(len(x)) // 61}
    frame = pd.DataFrame(x).rename(columns=str).assign(**{name: keys[name] for name in keys if name in str(options)})
    wide = ft.fit(frame, region, rng=0, tol=1, **options)
    monkeypatch.setattr(sandwich, "_FEW", 1000)
    narrow = ft.fit(frame, region, rng=0, tol=1, **options)
    assert len(wide._robust["joint"]) == 26 < len(narrow._robust["joint"])
    for name in "mean_se", "cov_se", "corr_se":
        np.testing.assert_allclose(getattr(wide, name), getattr(narrow, name), rtol=1e-3)


def portfolio_restrictions(w):
    """For wᵀμ and wᵀΣw."""
    of_cov = (2 * np.outer(w, w) - np.diag(w * w))[np.tril_indices(len(w))]
    return np.array([np.append(w, 0 * of_cov), np.append(0 * w, of_cov)])


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"clusters": np.arange(2000) % 90}])
def test_a_portfolio_of_many_columns_has_the_errors_of_its_own_fit(options):
    x = heavy_tailed(5000, 130) * np.geomspace(1e-3, 1e3, 130)
    w = np.random.default_rng(1).uniform(size=130) / x.std(0)
    x = x[x @ w > -1][:2000]
    wide = pickle.loads(pickle.dumps(ft.fit(x, ft.HalfSpace(-w, 1), **options)))
    alone = ft.fit(x @ w, ft.Box(-1), **options)
    value = 1.1 * alone.params
    both = portfolio_restrictions(w)
    assert wide.wald_test(both, value) == pytest.approx(alone.wald_test(np.eye(2), value), rel=1e-3)
    assert wide.wald_test(both[1]).statistic == pytest.approx((alone.cov / alone.cov_se).item() ** 2, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"known_mean": np.zeros(30)}])
def test_dense_restrictions_agree_with_the_whole_covariance(options):
    x = heavy_tailed(3000, 30)
    region = ft.Box(np.quantile(x, 0.02, axis=0))
    result = ft.fit(x[region.contains(x)], region, rng=0, tol=1, **options)
    matrix = np.random.default_rng(1).normal(size=(3, len(result.params)))
    misses = matrix @ result.params
    expected = misses @ np.linalg.solve(matrix @ result.cov_params() @ matrix.T, misses)
    assert result.wald_test(matrix).statistic == pytest.approx(expected, rel=1e-4)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    firm, year = rng.integers(60, size=3000), rng.integers(40, size=3000)
    x, noise = rng.normal(size=(2, 3000)) + rng.normal(size=(2, 60))[:, firm] + rng.normal(size=(2, 40))[:, year]
    return pd.DataFrame({"x": x, "y": (x + noise).clip(0), "firm": [f"firm {each}" for each in firm], "year": year})


def test_two_ways_add_their_sandwiches_less_that_of_their_pairs(panel):
    firms, years, pairs = (
        tobit(panel, clusters=each).cov_params() for each in ("firm", "year", panel.firm + "-" + panel.year.astype(str))
    )
    for data in panel, pl.DataFrame(panel.to_dict("list")), dd.from_pandas(panel, 3):
        result = pickle.loads(pickle.dumps(tobit(data, clusters=["firm", "year"])))
        np.testing.assert_allclose(result.cov_params(), firms + years - pairs, rtol=1e-6)
    np.testing.assert_allclose(result.coef_se[:, 0] ** 2, result.cov_params().diagonal()[:2])
    assert "60 × 40 clusters" in result.summary()
    assert ft.fit(panel, ft.Box(), clusters=("firm", "year")).feature_names == ("x", "y")
    with pytest.raises(ValueError, match="clusters names the column 'month'"):
        tobit(panel, clusters=["firm", "month"])


def test_many_sets_cluster_in_two_ways(panel):
    halves = [panel[:1500], panel[1500:]]
    expected = [ft.fit(half, ft.Box(), clusters=["firm", "year"]).mean_se for half in halves]
    for data, by in (halves, None), (panel.assign(half=np.arange(3000) // 1500), "half"):
        np.testing.assert_allclose(ft.fit_many(data, ft.Box(), by=by, clusters=["firm", "year"]).mean_se, expected)


def test_a_two_way_matrix_that_is_not_definite_is_mended():
    rows, columns = np.indices((30, 30)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(size=(900, 8))
    frame = pd.DataFrame(noise).rename(columns=str).assign(a=rows, b=columns)
    frame["0"] = (-1.0) ** (rows + columns) + noise[:, 0] / 5  # it cancels within every cluster
    with pytest.warns(ft.DataWarning, match="not positive"):
        result = ft.fit(frame, ft.Box(), clusters=["a", "b"])
    one_way = [ft.fit(frame.drop(columns=other), ft.Box(), clusters=way).mean_se[0] for way, other in ("ab", "ba")]
    assert result.mean_se[0] == pytest.approx(max(one_way))
    np.testing.assert_allclose(result.cov_params().diagonal()[:8], result.mean_se**2)
    assert np.linalg.eigvalsh(result.cov_params())[0] > -1e-12


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    school = rng.integers(45, size=900)
    frame = pd.DataFrame({"x": rng.normal(size=900) + rng.normal(size=45)[school], "w": rng.uniform(1, 9, 900)})
    frame["y"] = (frame.x + rng.normal(size=45)[school] + rng.normal(size=900)).clip(lower=0)
    return frame.assign(school=[f"school {each}" for each in school])


def tobit(data, **options):
    return ft.regress(data, ft.Box(), "y", "x", censored=(0, None), **options)


def test_every_container_gives_the_same(survey):
    expected = tobit(survey, clusters="school", sampling_weights="w")
    lazy = dd.from_pandas(survey, 4)
    for data, clusters, weights in [
        (survey, survey.school.sample(frac=1, random_state=0), 1e-200 * survey.w),
        (survey, survey.school.tolist(), 100 * survey.w.to_numpy()),
        (survey, survey.school.astype("category"), "w"),
        (pl.DataFrame(survey.to_dict("list")), "school", "w"),
        (lazy, "school", "w"),
        (lazy, lazy.school, lazy.w),
        (lazy, survey.school.tolist(), survey.w.to_numpy()),
    ]:
        found = tobit(data, clusters=clusters, sampling_weights=weights)
        np.testing.assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-6)
        assert found.loglik == pytest.approx(expected.loglik)
    by_moments = [ft.fit(data, ft.Box(), clusters="school", sampling_weights="w") for data in (survey, lazy)]
    assert by_moments[1].feature_names == ("x", "y")
    np.testing.assert_allclose(*(each.cov_params() for each in by_moments))


def test_every_report_uses_the_sandwich(survey):
    plain, result = tobit(survey), tobit(survey, clusters="school", sampling_weights="w")
    se = result.coef_se[1, 0]
    assert se > 1.5 * plain.coef_se[1, 0] and result.table().se["x"] == se
    assert result.wald_test("x").statistic == pytest.approx((result.coef[1, 0] / se) ** 2)
    for method in "wald", "natural":
        assert np.ptp(result.conf_int(method=method)[1, 0]) == pytest.approx(3.92 * se, rel=0.03)
    assert "robust (sandwich), for 45 clusters" in result.summary() and "sampling weights" in result.summary()
    assert "sampling_weights=" in tobit(survey, weights="w").summary()
    assert "p may be too small" in " ".join(repr(result.check(survey[::-1])).split())


def test_dropped_rows_need_no_cluster(survey):
    holed = survey.assign(x=survey.x.mask(survey.index < 9), school=survey.school.mask(survey.index < 3))
    found = tobit(holed, clusters="school", sampling_weights="w", missing="drop")
    np.testing.assert_allclose(
        found.cov_params(), tobit(survey[9:], clusters="school", sampling_weights="w").cov_params()
    )


def test_many_fits_take_the_same_arguments(survey):
    data = survey.assign(half=survey.index % 2)
    options = {"clusters": "school", "sampling_weights": data.w, "censored": (0, None)}
    results = ft.regress_many(data, ft.Box(), "y", "x", by="half", **options)
    for half, part in data.groupby("half"):
        pd.testing.assert_frame_equal(
            results.table().loc[half], ft.regress(part, ft.Box(), "y", "x", **options).table(), check_names=False
        )
    x = survey[["x", "y"]].to_numpy().reshape(2, 450, 2)
    clusters = np.arange(900).reshape(2, 450) // 10
    np.testing.assert_allclose(
        ft.fit_many(x, ft.Box(), clusters=clusters).cov_se[1], ft.fit(x[1], ft.Box(), clusters=clusters[1]).cov_se
    )


def test_bad_input(survey):
    x = survey[["x"]]
    for message, data, options in [
        ("not Moments", ft.Moments.of(x), {"robust": True}),
        ("in one cluster", x, {"clusters": np.zeros(900)}),
        ("clusters is missing in row 0", x, {"clusters": survey.school.shift()}),
        ("each of the 900 rows", x, {"clusters": [1, 2]}),
        ("cannot be combined", x, {"weights": survey.w, "sampling_weights": survey.w}),
        ("lost rows' clusters", x, {"clusters": survey.school, "n_outside": 9}),
        ("not negative", x, {"sampling_weights": -survey.w}),
        ("True or False", x, {"robust": "HC1"}),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ft.fit(data, ft.Box(-9), **options)
    with pytest.warns(ft.DataWarning, match="only 2 clusters"):
        few = tobit(survey, clusters=survey.index % 2)
    with pytest.raises(ValueError, match="at most 1 restrictions"):
        few.wald_test(["intercept", "x"])


def test_a_fit_without_a_maximum_has_no_robust_errors():
    with pytest.warns(ft.ConvergenceWarning):
        result = ft.fit([0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.5, 4.0], ft.Box(lower=0), robust=True)
    assert np.isnan(result.mean_se).all() and np.isnan(result.cov_params()).all()
    assert "NOT CONVERGED" in result.summary()
