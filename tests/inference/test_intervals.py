"""Correlations, and intervals in the natural parameters."""

import numpy as np
import pytest
from scipy import optimize, stats

import fasttrunc as ft
from fasttrunc._inference import standard_errors

from ..reference import rejection_sample
from ..surveys import Survey, above, estimates, flat, population, unflat

Z, A = stats.norm.ppf(0.975), np.array([1.0, -0.6, 0.4])


def survey(n, p, k, seed=1):
    design, y, _ = population(2 * n, p, k, seed)
    kept = y @ A[:k] > (limit := np.median(y @ A[:k]))
    data, region = np.column_stack([y, design[:, 1:]])[kept], ft.HalfSpace(-A[:k], -limit)
    result = ft.regress(data, region, range(k), range(k, k + p)) if p else ft.fit(data, region)
    return result, Survey(design[kept], y[kept], A[:k], above(limit))


def correlation(coef, cov, i=0, j=1):
    return cov[i, j] / np.sqrt(cov[i, i] * cov[j, j])


def mapped(result, problem, quantity):
    """The extremes of a quantity over the Wald ellipsoid of the natural parameters, by a general optimiser."""
    k, point = len(problem.a), estimates(result)[0]

    def exchanged(vector):  # either way between (B, Σ) and (B·T, T)
        coef, cov = unflat(vector, k)
        return flat((coef @ np.linalg.inv(cov)).ravel(), np.linalg.inv(cov))

    root = optimize.approx_fprime(point, exchanged, 1e-7) @ np.linalg.cholesky(problem.judge(result)[1])

    def value(u):
        return quantity(*unflat(exchanged(exchanged(point) + Z * root @ u / np.linalg.norm(u)), k))

    slope = optimize.approx_fprime(
        np.zeros(len(point)), lambda u: quantity(*unflat(exchanged(exchanged(point) + root @ u), k))
    )
    return [side * -optimize.minimize(lambda u, s=side: -s * value(u), side * slope).fun for side in (-1, 1)]


@pytest.mark.parametrize(
    ("p", "k", "n", "slack"), [(0, 1, 400, 1e-3), (1, 1, 100, 0.02), (0, 3, 300, 0.04), (2, 2, 150, 0.04)]
)
def test_natural_intervals_map_the_wald_ellipsoid(p, k, n, slack):
    result, problem = survey(n, p, k)
    cases = [
        ("coef" if p else "mean", (p, 0) if p else 0, lambda coef, cov: coef[p, 0]),
        ("cov", (0, 0), lambda _, cov: cov[0, 0]),
    ]
    cases += [("cov", (0, 1), lambda _, cov: cov[0, 1]), ("corr", (0, 1), correlation)] * (k > 1)
    for of, entry, quantity in cases:
        expected = mapped(result, problem, quantity)
        np.testing.assert_allclose(
            result.conf_int(of=of, method="natural")[entry], expected, atol=slack * np.ptp(expected)
        )


def test_small_samples_miss_on_both_sides_alike():
    misses = []
    with pytest.warns(ft.ConvergenceWarning):  # some have no finite estimate, and still an upper limit
        for x in np.abs(np.random.default_rng(0).normal(size=(600, 50))):
            low, high = ft.fit(x, ft.Box(0)).conf_int(method="natural")[0]
            misses.append([low > 0, high < 0, low == -np.inf, high == np.inf])
    below, over, open_below, open_above = np.mean(misses, 0)
    assert 0.01 < min(below, over) < max(below, over) < 0.04 and open_below > 0.2 and not open_above


@pytest.mark.parametrize("p", [0, 2])
def test_a_correlations_standard_error_is_the_delta_methods(p):
    result, problem = survey(400, p, 3)
    point, inverse = estimates(result)[0], problem.judge(result)[1]
    for i, j in [(0, 1), (2, 1)]:
        slope = optimize.approx_fprime(point, lambda v, i=i, j=j: correlation(*unflat(v, 3), i, j))
        assert result.corr_se[i, j] == pytest.approx(np.sqrt(slope @ inverse @ slope), rel=1e-3)
        assert result.corr[i, j] == pytest.approx(correlation(None, result.cov, i, j))
    assert (result.corr.diagonal() == 1).all() and not result.corr_se.diagonal().any()


def test_without_truncation_a_correlation_has_fishers_interval():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 40)
    result, rho = ft.fit(x, ft.Box()), np.corrcoef(x.T)[0, 1]
    np.testing.assert_allclose(result.conf_int(of="corr")[0, 1], np.tanh(np.arctanh(rho) + np.array([-Z, Z]) / 40**0.5))
    assert ft.fit(x, ft.Box(), known_mean=x.mean(0)).corr_se == pytest.approx(result.corr_se)
    assert (result.conf_int(of="corr", method="natural")[0, 0] == 1).all() and "x0, x1" in result.summary()


def test_the_shortcut_for_many_faces_keeps_the_correlations_errors(monkeypatch):
    cov, region, errors = 0.3 + 0.7 * np.eye(30), ft.Box(lower=-1), []
    x = ft.TruncatedNormal(np.zeros(30), cov, region).rvs(5000, rng=0)
    for limit in (128, 24):
        monkeypatch.setattr(standard_errors, "_EXACT_UP_TO", limit)
        errors.append(ft.fit(x, region, rng=0).corr_se)
    np.testing.assert_allclose(*errors, rtol=0.03)


@pytest.mark.parametrize(
    "how", [{}, {"method": "psgd"}, {"known_mean": [0, 0]}, {"known_cov": np.eye(2)}, {"errors": [0.3, 0]}]
)
def test_every_route_has_them(how):
    region = ft.Oracle(lambda x: x[0] + x[1] ** 2 / 4 > 0)
    x = rejection_sample(np.zeros(2), np.eye(2), region.contains, 4000, np.random.default_rng(0))
    result = ft.fit(x, region, rng=0, **how)
    for of in ("mean", "cov", "corr"):
        natural, wald = (result.conf_int(of=of, method=method) for method in ("natural", "wald"))
        assert (np.abs(natural - wald) <= 0.15 * np.diff(wald) + 1e-12).all()
    with pytest.raises(ValueError, match="method must be"):
        result.conf_int(method="profile")


def test_constant_and_collinear_columns():
    x = np.abs(np.random.default_rng(0).normal(size=(500, 1)))
    with pytest.warns(ft.DataWarning):
        result = ft.fit(x * [1, -2, 0], ft.Box(0, columns=0))
    for method in ("wald", "natural"):
        limits = result.conf_int(of="corr", method=method)
        assert limits[0, 1] == pytest.approx([-1, -1]) and np.isnan(limits[0, 2]).all()
    np.testing.assert_allclose(result.conf_int(method="natural")[1, ::-1], -2 * result.conf_int(method="natural")[0])
    assert "nan" in result.summary()


@pytest.mark.parametrize("share", [0.02, 0.4, 0.75])
def test_censored_intervals_are_close_to_the_profile_likelihoods(share):
    """Nine other columns must not widen them: they are independent of the first."""
    x = np.random.default_rng(0).normal(size=(50, 10))
    limit = np.quantile(x[:, 0], 1 - share)
    exact = x[x[:, 0] < limit, 0]

    def loss(mean, sd):
        return -stats.norm.logpdf(exact, mean, sd).sum() - (50 - len(exact)) * stats.norm.logsf(limit, mean, sd)

    def profile(of, value):
        free = (lambda t: loss(value, np.exp(t))) if of == "mean" else (lambda t: loss(t, value**0.5))
        return optimize.minimize_scalar(free).fun

    result = ft.fit(x[:, 0], ft.Box(), censored=(None, limit))
    least = loss(result.mean.item(), result.cov.item() ** 0.5)
    for of in ("mean", "cov"):
        roots = [(2 * (profile(of, end) - least)) ** 0.5 for end in result.conf_int(of=of, method="natural").ravel()]
        np.testing.assert_allclose(roots, Z, rtol=0.1)
    wide = ft.fit(x, ft.Box(), censored=(None, [limit] + [np.inf] * 9))
    assert np.isfinite(wide.conf_int(method="natural")).all()


@pytest.mark.parametrize("options", [{"region": ft.Box(0)}, {"region": ft.Box(), "censored": (0, None)}])
def test_a_summarys_p_is_the_level_at_which_its_interval_reaches_zero(options):
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    rows = np.column_stack([0.25 * x + noise, x])
    result = ft.regress(rows if "censored" in options else rows[rows[:, 0] > 0], outcomes=0, predictors=1, **options)
    line = next(line for line in result.summary().splitlines() if line.startswith("x1"))
    p = float(line.split()[4])
    short, long = (result.conf_int(1 - p - more, method="natural")[1, 0] for more in (6e-4, -6e-4))
    assert short.prod() > 0 > long.prod() and "Fieller" in result.summary()


def test_without_a_maximum_a_summary_has_no_tests():
    level = np.arange(60) % 2
    rows = np.column_stack([np.where(level, 0, np.random.default_rng(0).normal(1, 1, 60)), level])
    with pytest.warns(ft.ConvergenceWarning):
        text = ft.regress(rows, ft.Box(), 0, 1, censored=(0, None)).summary()
    assert ["x0", "coef", "OLS"] in [line.split() for line in text.splitlines()]
