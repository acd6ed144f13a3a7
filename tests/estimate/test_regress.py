import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import fasttrunc as ft
from fasttrunc._integrate import costs

from ..reference import probit, score_in
from ..surveys import Survey, above, between, estimates, population

ONE, A = np.ones(1), np.array([1.0, -0.6, 0.4])


def over_limit(x):
    return x[0] >= x[1]


def likely_over_limit(x):
    return math.erfc((x[1] - x[0]) * math.sqrt(2)) / 2


def outside_a_sliver(x):
    return abs(x[0] - x[1]) > 0.03


def opaque_floor(a, limit):
    return ft.Oracle(score_in, (a, np.array([[limit, np.inf]])))


def outside(low, high):
    return lambda mean, sd: np.log(special.ndtr((low - mean) / sd) + special.ndtr((mean - high) / sd))


def softly_above(limit):
    return lambda mean, sd: special.log_ndtr((mean - limit) / np.hypot(sd, 0.5))


BOTH = {"columns": [0, 3]}
OVER, UNDER = ft.HalfSpace([-1, 1], 0, **BOTH), ft.HalfSpace([1, -1], 1.5, **BOTH)
LINES = {  # the region, and its log mass given each row's limit
    "floor": (ft.Box(lower=0.3), lambda limit: above(0.3)),
    "window": (ft.Ball(0, 1.5), lambda limit: between(-1.5, 1.5)),
    "two tails": (~ft.Box(-0.5, 1), lambda limit: outside(-0.5, 1)),
    "oracle": (opaque_floor(ONE, 0.3), lambda limit: above(0.3)),
    "selection": (ft.Selection(probit, (2 * ONE, 0.6)), lambda limit: softly_above(0.3)),
    "floor by row": (OVER, above),
    "window by row": (OVER & UNDER, lambda limit: between(limit, limit + 1.5)),
    "gap by row": (~(OVER & UNDER), lambda limit: outside(limit, limit + 1.5)),
    "disc by row": (ft.Ball(0, 2, **BOTH), lambda limit: between(-np.sqrt(4 - limit**2), np.sqrt(4 - limit**2))),
    "oracle by row": (ft.Oracle(over_limit, **BOTH), above),
    "python by row": (ft.Oracle(lambda x: x[:, 0] >= x[:, 1], vectorized=True, **BOTH), above),
    "sliver by row": (ft.Oracle(outside_a_sliver, **BOTH), lambda limit: outside(limit - 0.03, limit + 0.03)),
    "selection by row": (ft.Selection(likely_over_limit, **BOTH), softly_above),
    "only the limit": (ft.Selection(probit, (ONE, 0.0), columns=3), lambda limit: lambda *_: special.log_ndtr(limit)),
}


def recorded(name, n=1200):
    """The data, with columns y, two predictors and a limit; their survey; and their log probabilities."""
    (region, log_mass), (design, y, rng) = LINES[name], population(n, 2, 1, seed=0)
    data = np.column_stack([y, design[:, 1:], rng.uniform(-1, 1, n)])
    chances = region.probability(data if "row" in name or "limit" in name else y)
    kept = rng.random(n) < chances
    return data[kept], Survey(design[kept], y[kept], ONE, log_mass(data[kept, 3])), np.log(chances[kept])


@pytest.mark.parametrize("name", LINES)
def test_one_outcome_is_exact(name):
    data, survey, chances = recorded(name)
    result = ft.regress(data, LINES[name][0], 0, [1, 2])
    survey.assert_exact(result, constant=chances.sum())

    # A truncated normal's mean is its own, plus its variance times the slope of its log mass.
    mean, sd = result.predict(data)[:, 0], math.sqrt(result.cov.item())
    np.testing.assert_allclose(mean, survey.design @ result.coef[:, 0])
    slope = (survey.log_mass(mean + 1e-5, sd) - survey.log_mass(mean - 1e-5, sd)) / 2e-5
    np.testing.assert_allclose(result.predict(data, truncated=True)[:, 0], mean + sd * sd * slope, atol=1e-6)


def test_a_step_is_found_at_once_whatever_the_rounding():
    data = recorded("oracle by row")[0]
    assert ft.regress(data, LINES["oracle by row"][0], 0, [1, 2]).n_draws < 300 * 7 * len(data) + 100_000


def several(n, limit=0.2, seed=1, p=2):
    design, y, _ = population(n, p, 3, seed)
    kept = y @ A >= limit
    return np.column_stack([y, design[:, 1:]])[kept], Survey(design[kept], y[kept], A, above(limit))


def test_one_direction_of_several_outcomes_is_exact():
    data, survey = several(800)
    survey.assert_exact(ft.regress(data, ft.HalfSpace(-A, -0.2), [0, 1, 2], [3, 4]))


def test_without_truncation_it_is_least_squares():
    data, survey = several(800)
    for intercept in (True, False):
        result = ft.regress(data, ft.Box(), [0, 1, 2], [3, 4], intercept=intercept)
        np.testing.assert_allclose(
            result.coef, np.linalg.lstsq(survey.design[:, 1 - intercept :], survey.y, rcond=None)[0]
        )
        assert result.mass == 1


def test_no_intercept_and_weights():
    data, survey, _ = recorded("floor by row")
    survey.design, survey.weights = survey.design[:, 1:], np.random.default_rng(0).integers(0, 4, len(data))
    data[survey.weights == 0, 1] = np.nan  # such rows do not exist
    survey.assert_exact(ft.regress(data, OVER, 0, [1, 2], intercept=False, weights=survey.weights))


def test_with_no_predictors_it_is_fit():
    x = np.abs(np.random.default_rng(0).normal(size=(3000, 3)))
    region = ft.Oracle(lambda x: x[0] >= 0 and x[1] >= 0, columns=[2, 0])
    result, plain = (
        ft.regress(x, region, [0, 2], rng=0),
        ft.fit(x[:, [0, 2]], ft.Oracle(region.func, columns=[1, 0]), rng=0),
    )
    np.testing.assert_allclose(estimates(result), estimates(plain), atol=1e-9)
    assert result.loglik == pytest.approx(plain.loglik) and result.terms == ("intercept",)
    np.testing.assert_allclose(result.predict(x[:2], truncated=True), np.full((2, 2), 0.8), atol=0.03)


@pytest.mark.parametrize("n", [300, 20_000])
def test_draws_reach_the_maximum(n):
    data, survey = several(n)
    result = ft.regress(data, opaque_floor(A, 0.2), [0, 1, 2], [3, 4], rng=0)
    assert survey.assert_close(result) < 4 and result.method == "rejection"
    exact = ft.regress(data, ft.HalfSpace(-A, -0.2), [0, 1, 2], [3, 4])
    assert result.mass == pytest.approx(exact.mass, rel=0.1)
    np.testing.assert_allclose(*(r.predict(data[:20], truncated=True) for r in (result, exact)), atol=0.1)


def test_the_simulation_error_is_honest():
    data, survey = several(20_000)
    exact = ft.regress(data, ft.HalfSpace(-A, -0.2), [0, 1, 2], [3, 4])
    (best, _), information = estimates(exact), np.linalg.inv(survey.judge(exact)[1])
    fits = [ft.regress(data, opaque_floor(A, 0.2), [0, 1, 2], [3, 4], rng=seed) for seed in range(12)]
    gaps = np.array([(estimates(fit)[0] - best) / fit.mc_error for fit in fits])
    assert np.einsum("ai,ij,aj->", gaps, information, gaps) / gaps.size == pytest.approx(1, abs=0.3)


def test_draws_with_a_selection_and_heavy_weights():
    design, y, rng = population(150, 1, 3, seed=2)
    kept = rng.random(150) < special.ndtr(2 * y @ A)
    weights = rng.integers(1, 400, kept.sum())
    survey, data = (
        Survey(design[kept], y[kept], A, softly_above(0), weights=weights),
        np.column_stack([y, design])[kept],
    )
    survey.assert_close(ft.regress(data, ft.Selection(probit, (2 * A, 0.0)), [0, 1, 2], 4, weights=weights, rng=0))


def test_a_selection_that_records_few_rows_anywhere():
    design, y, rng = population(300, 1, 3, seed=2)
    kept = rng.random(300) < special.ndtr(2 * y @ A)
    survey = Survey(design[kept], y[kept], A, softly_above(0))
    region = ft.Selection(probit, (2 * A, 0.0)) & ft.Selection(lambda y: 1e-6)
    result = ft.regress(np.column_stack([y, design])[kept], region, [0, 1, 2], 4, rng=0)
    assert result.converged and survey.judge(result)[0] < 0.25 and result.mass < 1e-6


def far_rows(n, far, depth):
    """The first rows have limits this many standard deviations above their means."""
    rng, scale = np.random.default_rng(3), np.linalg.norm(A)
    x, limit = rng.normal(size=n), np.where(np.arange(n) < far, depth + rng.random(n), -rng.random(n))
    residuals = rng.standard_normal((n, 3))
    residuals += np.outer(stats.truncnorm.ppf(rng.random(n), limit, np.inf) - residuals @ A / scale, A / scale)
    y, limit = residuals + x[:, None], scale * limit + A.sum() * x
    return np.column_stack([y, limit, x]), Survey(np.column_stack([np.ones(n), x]), y, A, above(limit))


@pytest.mark.parametrize(("n", "far", "depth"), [(3000, 5, 30), (3000, 100, 5), (300, 300, 3.5)])
def test_rows_far_out_in_the_tail(n, far, depth):
    data, survey = far_rows(n, far, depth)
    region = ft.Oracle(score_in, (np.append(A, -1), np.array([[0, np.inf]])), columns=range(4))
    result = ft.regress(data, region, [0, 1, 2], 4, rng=0)
    assert survey.assert_close(result) < 4 and result.n_draws < 1e8
    exact = ft.regress(data, ft.HalfSpace(np.append(-A, 1), 0, columns=range(4)), [0, 1, 2], 4)
    np.testing.assert_allclose(*(r.predict(data[:3], truncated=True) @ A for r in (result, exact)), atol=0.05)


def test_rare_rows_in_thin_windows():
    """Their proposals must shrink across the window, and stay wide along it."""
    data, survey = far_rows(400, 0, 0)
    score, thin = survey.y @ A, np.arange(400) < 100
    low, high = np.where(thin, score - 1e-6, data[:, 3]), np.where(thin, score + 2e-6, 1e3)
    region = ft.Oracle(lambda x, a: x[3] <= np.sum(a * x[:3]) <= x[4], (A,), columns=range(5))
    survey.log_mass = between(low, high)
    result = ft.regress(np.column_stack([survey.y, low, high, data[:, 4]]), region, [0, 1, 2], 5, rng=0)
    assert abs(result.loglik - survey.loglik(result.coef, result.cov)) < 4 * result.loglik_error < 20
    assert np.abs(result.corr - np.corrcoef((survey.y - result.predict(data[:, 4])).T))[1, 2] < 0.1


def test_rare_rows_between_two_tails_weigh_both():
    rng = np.random.default_rng(4)
    x, wide = rng.normal(0, 0.2, 600), np.arange(600) < 200
    y, gap = rng.standard_normal((600, 2)), np.where(wide, 4.0, 0.5)
    upper = rng.random(600) < special.expit(special.log_ndtr(x - gap) - special.log_ndtr(-x - gap))
    sign = np.where(upper, 1, -1)
    y[:, 0] = x + sign * stats.truncnorm.ppf(rng.random(600), gap - sign * x, np.inf)
    region = ft.Oracle(lambda x: abs(x[0]) >= x[2], columns=[0, 1, 2])
    result = ft.regress(np.column_stack([y, gap, x]), region, [0, 1], 3, rng=0)
    assert Survey(np.column_stack([x**0, x]), y, np.eye(2)[0], outside(-gap, gap)).assert_close(result) < 4


def test_a_rare_level_gets_its_own_draws():
    data, survey = several(30_000, p=1)
    rare = np.arange(len(data)) < 12
    survey.design = np.column_stack([survey.design, rare])
    survey.assert_close(ft.regress(np.column_stack([data, rare]), opaque_floor(A, 0.2), [0, 1, 2], [3, 4], rng=0))


def test_a_seed_fixes_the_bits():
    arguments = several(6000)[0], opaque_floor(A, 0.2), [0, 1, 2], [3, 4]
    with ThreadPoolExecutor(3) as pool:
        fits = [ft.regress(*arguments, rng=0, **how) for how in ({"workers": 1}, {"workers": 3}, {"executor": pool})]
    for other in fits[1:]:
        np.testing.assert_array_equal(estimates(other), estimates(fits[0]))
    assert (ft.regress(*arguments, rng=1).coef != fits[0].coef).all()


@pytest.mark.parametrize("opaque", [False, True])
def test_no_finite_estimate(opaque):
    rng = np.random.default_rng(0)
    data = np.column_stack([rng.exponential(size=400) ** 1.5, rng.normal(size=(400, 2))])
    region = opaque_floor(np.eye(2)[0], 0.0) if opaque else ft.Box(lower=0, columns=0)
    with pytest.warns(ft.ConvergenceWarning, match="no finite estimate"):
        result = ft.regress(data, region, [0, 1], 2, rng=0)
    assert result.status == "boundary" and np.isfinite(estimates(result)).all() and "NOT CONV" in result.summary()


def test_a_goal_out_of_reach_stops_early(monkeypatch):
    monkeypatch.setattr(costs, "PERSEVERE", 1e8)
    data = several(200)[0]
    with pytest.warns(ft.ConvergenceWarning, match="Raise max_draws or tol"):
        result = ft.regress(data, opaque_floor(A, 0.2), [0, 1, 2], [3, 4], weights=np.full(len(data), 1e10), rng=0)
    exact = ft.regress(data, ft.HalfSpace(-A, -0.2), [0, 1, 2], [3, 4])
    assert result.n_draws < 2e7 and np.abs((result.coef - exact.coef) / exact.coef_se).max() < 0.2


def test_a_spent_budget_and_a_region_with_no_volume():
    data = several(2000)[0]
    with pytest.warns(ft.ConvergenceWarning, match="Raise max_draws"):
        result = ft.regress(data, opaque_floor(A, 0.2), [0, 1, 2], [3, 4], max_draws=20_000, rng=0)
    assert result.status == "budget" and result.n_draws <= 20_000 and result.mc_error > 0.25
    with pytest.warns(ft.ConvergenceWarning, match="row 0 .* no volume"), pytest.warns(ft.DataWarning):
        result = ft.regress(data.round(), lambda x: x[0] % 1 == 0, [0, 1], 3, rng=0)
    assert result.status == "budget" and "NOT CONV" in result.summary()
