"""`n_outside`, against a likelihood written in SciPy, and opaque regions against their exact twins."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import fasttrunc as ft
from fasttrunc._estimate import newton
from fasttrunc._estimate.by_moments import counted

from ..blocks import Blocks, line, sphere
from ..reference import flat
from ..twin_regions import Twins, read_errors

INF = np.inf


def on_a_line(data, lost, log_outside):
    """The maximum over (mean, log variance), with its standard errors for the mean and the variance, and its value."""

    def loss(p):
        plain = (data.cov.item() + (data.mean.item() - p[0]) ** 2) * np.exp(-p[1]) + p[1] + math.log(2 * math.pi)
        return plain / 2 - lost / data.n * log_outside(p[0], np.exp(p[1] / 2))

    best = np.array([data.mean.item(), np.log(data.cov.item())])
    for _ in range(3):
        best = optimize.minimize(loss, best, method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-15}).x
    steps = 1e-4 * np.eye(2)
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-8).diagonal() / data.n) * [1, np.exp(best[1])]
    return np.array([best[0], np.exp(best[1])]), errors, -data.n * loss(best)


def tail(mass, n, seed=0):
    cut = stats.norm.isf(mass)
    return cut, ft.Moments.of(stats.truncnorm.rvs(cut, INF, size=n, random_state=seed))


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize(
    ("mass", "n", "lost"),
    [(0.5, 300, 310), (1e-6, 2000, 2e9), (1 - 1e-4, 50_000, 4), (0.3, 40, 1.5), (0.9, 500, 9000), (1 - 1e-15, 900, 3)],
)
@pytest.mark.filterwarnings("ignore:n_outside says")
def test_one_cut_against_scipy(mass, n, lost, opaque):
    """The last three counts are far from what the rows suggest. The warning of that has a test of its own."""
    cut, data = tail(mass, n)
    expected, errors, loglik = on_a_line(data, lost, lambda mean, sd: special.log_ndtr((cut - mean) / sd))
    result = ft.fit(data, ft.Oracle(lambda x, cut: x[0] >= cut, (cut,)) if opaque else ft.Box(cut), n_outside=lost)
    assert result.method == "exact" and result.loglik == pytest.approx(loglik, rel=1e-9)
    assert np.abs((flat(result.mean, result.cov) - expected) / errors).max() < 1e-3
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), errors, rtol=5e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mass", [1e-6, 0.4, 0.99])
def test_one_cut_with_a_plausible_count_needs_only_the_kernel(monkeypatch, mass, sign):
    monkeypatch.delattr("fasttrunc._estimate.by_moments.route.newton")
    cut, data = tail(mass, 500)
    lost = 500 * (1 - mass) / mass
    expected, errors, loglik = on_a_line(data, lost, lambda mean, sd: special.log_ndtr((cut - mean) / sd))
    result = ft.fit(ft.Moments(500, sign * data.mean, data.cov), ft.HalfSpace([-sign], -cut), n_outside=lost)
    assert np.abs((flat(sign * result.mean, result.cov) - expected) / errors).max() < 1e-3
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), errors, rtol=5e-3)
    assert result.loglik == pytest.approx(loglik, rel=1e-9)


def test_a_selection_against_its_closed_form():
    rng = np.random.default_rng(0)
    x = rng.normal(1, 2, 3000)
    kept = x[rng.normal(size=3000) < x]
    lost = 3000 - len(kept)
    expected, errors, loglik = on_a_line(ft.Moments.of(kept), lost, lambda m, s: special.log_ndtr(-m / np.hypot(1, s)))
    result = ft.fit(kept, ft.Selection(lambda x: math.erfc(-x[0] / math.sqrt(2)) / 2), n_outside=lost)
    np.testing.assert_allclose(flat(result.mean, result.cov), expected, rtol=1e-6)
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), errors, rtol=1e-3)
    assert result.loglik == pytest.approx(loglik + special.log_ndtr(kept).sum())


def test_a_count_gives_a_finite_estimate_where_the_rows_alone_do_not():
    x = np.random.default_rng(0).lognormal(0, 1, 500)
    with pytest.warns(ft.ConvergenceWarning, match="n_outside"):
        assert ft.fit(x, ft.Box(0)).status == "boundary"
    expected, _, _ = on_a_line(ft.Moments.of(x), 700, lambda mean, sd: special.log_ndtr(-mean / sd))
    with pytest.warns(ft.DataWarning, match="rows disagree"):  # they are not normal
        result = ft.fit(x, ft.Box(0), n_outside=700)
    np.testing.assert_allclose(flat(result.mean, result.cov), expected, rtol=1e-6)


@pytest.mark.parametrize("known", ["", "mean", "cov"])
@pytest.mark.parametrize(("d", "n", "side"), [(3, 500, "inside"), (8, 2000, "outside"), (30, 1500, "inside")])
def test_an_oracle_agrees_with_its_exact_twin(d, n, side, known):
    twins = Twins("dense", d, n, side, offset=0.3)
    options = {"n_outside": n} | {"": {}, "mean": {"known_mean": np.zeros(d)}, "cov": {"known_cov": twins.cov}}[known]
    fits = [ft.fit(twins.x, twins.oracle, rng=seed, **options) for seed in range(4)]
    exact = ft.fit(twins.x, twins.shape, **options)
    assert exact.method == "exact" and twins.errors(fits, **options).max() < 0.5
    np.testing.assert_allclose(flat(fits[0].mean_se, fits[0].cov_se), flat(exact.mean_se, exact.cov_se), rtol=0.1)
    assert fits[0].loglik == pytest.approx(exact.loglik, abs=4 * fits[0].loglik_error + 0.1 * d * d)


@pytest.mark.parametrize(
    ("blocks", "opaque"),
    [
        ([line((1.53, INF))] * 5, False),
        ([line((1.53, INF))] * 5, True),
        ([line((-4.2, INF))] * 8, False),
        ([sphere(6, 0, 1 - 1e-4)], True),
        ([sphere(10, 1 - 1e-6, 1)], True),
    ],
)
def test_masses_of_a_millionth_and_of_nearly_one(blocks, opaque):
    problem = Blocks(10, 20_000, blocks)
    lost = problem.n * math.expm1(-problem.log_mass)
    result = ft.fit(problem.x, problem.oracle if opaque else problem.region, n_outside=lost, rng=0)
    assert max(read_errors(result, problem.mean, problem.cov, result)) < 0.6
    assert result.log_mass == pytest.approx(problem.log_mass, abs=0.01)


def test_second_order_keeps_a_steps_noise_out_of_a_small_mass(monkeypatch, batches_only):
    def error():
        fits = [ft.fit(problem.x, problem.oracle, n_outside=lost, max_draws=5_000_000, rng=seed) for seed in range(24)]
        logs = [ft.TruncatedNormal(fit.mean, fit.cov, problem.region).log_mass() for fit in fits]
        return np.mean(np.abs(np.subtract(logs, problem.log_mass))) * math.sqrt(problem.n)

    problem = Blocks(12, 300, [line((2, INF))] * 2, rotated=True)
    lost = problem.n * math.expm1(-problem.log_mass)
    assert error() < 0.15
    monkeypatch.setattr(counted, "second_order", lambda *_: 0.0)
    with warnings.catch_warnings(action="ignore"):
        assert error() > 0.25  # about one fit in eight goes far astray


def test_the_noise_that_the_score_shares_with_the_gradient_is_not_taken_for_a_step(monkeypatch):
    twins = Twins("dense", 100, 1000, "outside")
    monkeypatch.setattr(newton, "_MAX_STEPS", 20)
    assert twins.errors([ft.fit(twins.x, twins.oracle, n_outside=1000, rng=0)], n_outside=1000).max() < 0.5
    monkeypatch.setattr(counted, "shared_noise", lambda *_: 0.0)
    with pytest.warns(ft.ConvergenceWarning):
        ft.fit(twins.x, twins.oracle, n_outside=1000, rng=0)


def test_a_saddle_is_not_taken_for_the_maximum():
    """With the variance known, so many lost rows can be explained only by a mean on one side or the other."""
    data = ft.Moments(1000, [0.0], [[0.3]])
    with pytest.warns(ft.DataWarning, match="rows disagree"):
        result = ft.fit(data, ft.Box(-1, 1), n_outside=9000, known_cov=[[1.0]])
    grid = np.linspace(0, 4, 40_001)
    loglik = -(grid**2) / 2 + 9 * np.log(special.ndtr(-1 - grid) + special.ndtr(grid - 1))
    assert abs(result.mean.item()) == pytest.approx(grid[loglik.argmax()], abs=1e-3) and loglik.argmax() > 0


@pytest.mark.parametrize("known", [{}, {"known_mean": [0.0, 0.0]}, {"known_cov": np.eye(2)}])
def test_with_nothing_lost_it_is_the_plain_normal(known):
    x = np.abs(np.random.default_rng(0).normal(size=(400, 2)))
    result = ft.fit(x, lambda p: p[0] * p[1] >= 0, n_outside=0, **known)
    plain = ft.fit(x, ft.Box(), **known)
    np.testing.assert_allclose(flat(result.mean, result.cov), flat(plain.mean, plain.cov))
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), flat(plain.mean_se, plain.cov_se))
    assert result.loglik == pytest.approx(plain.loglik) and result.loglik_error == 0


def test_the_count_is_in_the_units_of_the_weights_and_is_stored(ridge):
    result = ft.fit(ridge.x, ridge.region, n_outside=4000)
    halved = ft.fit(ridge.x, ridge.region, n_outside=2000, weights=np.full(len(ridge.x), 0.5))
    np.testing.assert_allclose(halved.cov, result.cov)
    np.testing.assert_allclose(halved.mean_se, result.mean_se * 2**0.5)
    assert "4,000" in result.summary() and pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize(
    ("region", "options", "message"),
    [
        (ft.Box(-9), {"n_outside": -1}, "not negative"),
        (ft.Box(-9), {"n_outside": np.nan}, "finite"),
        (ft.Box(-9), {"n_outside": "3"}, "a number"),
        (ft.Box(), {"n_outside": 3}, "records every row"),
        (lambda x: True, {"n_outside": 3}, "records every row"),
        (ft.Box(-9), {"n_outside": 3, "method": "paper"}, "paper"),
        (ft.Box(-9), {"n_outside": 3, "errors": np.linspace(0.1, 0.2, 50)}, "all rows share"),
    ],
)
def test_bad_counts_are_refused(region, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.fit(np.linspace(-1, 1, 50), region, **options)


@pytest.mark.parametrize("weighted", [False, True])
def test_dropped_rows_take_their_share_of_the_count(weighted):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40_000, 2))
    kept = x[x[:, 0] > 0.3]
    holed = rng.random(len(kept)) < 0.3
    kept[holed, 1] = np.nan
    weights = np.where(holed, 3.0, 1.0) if weighted else None
    lost = (len(x) - len(kept)) * (weights.mean() if weighted else 1)
    result = ft.fit(kept, ft.Box(0.3, columns=0), n_outside=lost, missing="drop", weights=weights)
    assert np.abs(result.mean / result.mean_se).max() < 3
    assert result.mass == pytest.approx(len(kept) / len(x), abs=0.002)


@pytest.mark.parametrize("route", ["exact", "pool", "by rows"])
def test_a_count_that_the_rows_contradict_is_warned_of(route):
    x = np.random.default_rng(0).normal(size=(5000, 2))
    kept = x[(x > -2).all(1)]
    region = (lambda p: p[0] > -2 and p[1] > -2 and p[0] * p[1] < 30) if route == "pool" else ft.Box(-2)
    options = {"censored": (None, 2.5)} if route == "by rows" else {}
    assert ft.fit(kept, region, n_outside=len(x) - len(kept), rng=0, **options).converged
    with pytest.warns(ft.DataWarning, match="n_outside says that 3.*rows disagree"):
        result = ft.fit(kept, region, n_outside=2200, rng=0, **options)
    assert "disagree" in result.summary()


@pytest.mark.parametrize("route", ["exact", "pool", "by rows"])
def test_a_count_that_the_fit_can_absorb_is_still_tested(route):
    """The estimate moves until its mass matches the count. The rows' shape then objects."""
    x = np.random.default_rng(0).normal(size=(555, 2))
    x = x[x[:, 0] > -1.28]
    region = (lambda p: p[0] > -1.28 + 0 * p[1] and p[0] * p[1] < 300) if route == "pool" else ft.Box(-1.28, columns=0)
    options = {"censored": (None, 2.5)} if route == "by rows" else {}
    assert not ft.fit(x, region, n_outside=555 - len(x), rng=0, **options).check(x).findings
    with pytest.warns(ft.DataWarning, match="rows disagree"):
        result = ft.fit(x, region, n_outside=9000, rng=0, **options)
    assert result.mass == pytest.approx(len(x) / (len(x) + 9000), rel=0.05)
    assert any("n_outside" in finding for finding in pickle.loads(pickle.dumps(result)).check(x, **options).findings)


def test_the_test_of_a_right_count_is_chi_squared():
    samples = np.random.default_rng(0).normal(size=(300, 400))
    discords = [ft.fit(x[x > 0], ft.Box(0), n_outside=np.sum(x <= 0))._counted[2] for x in samples]
    assert stats.kstest(discords, stats.chi2(1).cdf).pvalue > 0.01


@pytest.mark.parametrize(("n", "lost"), [(3000, 1280), (880, 377)])
def test_a_wide_fit_gives_up_on_a_hopeless_count(n, lost):
    rng = np.random.default_rng(0)
    x = 0.5 * rng.normal(size=(3000, 1)) + 0.87 * rng.normal(size=(3000, 300))
    with pytest.warns(ft.ConvergenceWarning, match="rows disagree"):
        result = ft.fit(x[(x > -4.4).all(1)][:n], ft.Box(-4.4), n_outside=lost, rng=0)
    assert result.n_draws < 2e6
