import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import matplotlib.figure
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import fasttrunc as ft
from fasttrunc._integrate.monte_carlo import adaptive, prospects
from fasttrunc._integrate.monte_carlo.chains import Chains
from fasttrunc._integrate.proposals.independent import Rejection
from fasttrunc.sklearn import TruncatedCovariance

from ..reference import Probit, probit

STEPS = np.array([-0.4, 0.3, 0.301, 1.2]), np.array([0.1, 0.4, 1.0, 0.0, 0.7])


def stairs(x, edges, levels):
    return levels[np.searchsorted(edges, x[0])]


def ramp(x):
    return min(max(0.5 + x[0] / 3, 0.0), 1.0)


def wave(x):
    return (0.6 + 0.3 * math.sin(5 * x[0])) * (1.0 if x[0] > 0.3 else 0.5)


LINES = {
    "stairs": (ft.Selection(stairs, STEPS), lambda u: stairs([u], *STEPS), STEPS[0]),
    "ramp": (ft.Selection(ramp), lambda u: ramp([u]), [-1.5, 1.5]),
    "wave": (ft.Selection(wave) & ~ft.Box(1, 1.5), lambda u: wave([u]) * (not 1 <= u <= 1.5), [0.3, 1, 1.5]),
    "python": (ft.Selection(lambda x: special.expit(3 * x), vectorized=True), lambda u: special.expit(3 * u), [0]),
}


def integral(f, mean, sd, points, upper=12):
    density = stats.norm(mean, sd).pdf
    inside = [point for point in points if point < upper]
    return integrate.quad(lambda u: f(u) * density(u), -12, upper, points=inside or None, limit=200)[0]


@pytest.fixture(scope="module")
def soft():
    return Probit.simulate(3, 3000, 0.3, seed=0)


def test_the_operators_combine_independent_chances():
    x = np.random.default_rng(0).normal(size=(5000, 2))
    a, b, box = ft.Selection(ramp, columns=0), ft.Selection(wave, columns=1), ft.Box(lower=-0.5, columns=1)
    p, q, inside = np.clip(0.5 + x[:, 0] / 3, 0, 1), np.array([wave(row[1:]) for row in x]), x[:, 1] >= -0.5
    cases = [(a & b, p * q), (~a, 1 - p), (a | b, p + q - p * q), (box, inside)]
    for region, expected in [*cases, (~(box & a) & (b | ~box), (1 - inside * p) * np.where(inside, q, 1))]:
        np.testing.assert_allclose(region.probability(x), expected, atol=1e-15)
        np.testing.assert_array_equal(region.contains(x), expected > 0)
    assert a.probability([[np.nan, 0], [0, 0]]).tolist() == [0, 0.5]
    uncounted = (rows := da.from_array(x, chunks=(999, 2)))[rows[:, 1] >= -0.5]
    np.testing.assert_allclose(a.probability(uncounted).compute(), p[inside])


@pytest.mark.parametrize("name", LINES)
def test_one_column_is_exact(name):
    region, chance, points = LINES[name]
    mass, first, second = (integral(lambda u, k=k: u**k * chance(u), 0.2, 1.1, points) for k in range(3))
    result = ft.fit(ft.Moments(500, first / mass, second / mass - (first / mass) ** 2), region)
    assert (result.method, result.mc_error) == ("exact", 0)
    assert [result.mean[0], result.cov[0, 0], result.mass] == pytest.approx([0.2, 1.21, mass], abs=1e-7)

    law = ft.TruncatedNormal(0.2, 1.21, region)
    assert [law.mass(), law.moments().mean[0]] == pytest.approx([mass, first / mass], abs=1e-9)
    below = [integral(chance, 0.2, 1.1, points, upper) / mass for upper in (-0.7, 0.3005, 2)]
    np.testing.assert_allclose(law.cdf([-np.inf, -0.7, 0.3005, 2, np.inf, np.nan]), [0, *below, 1, np.nan], atol=1e-9)
    assert stats.kstest(law.rvs(20_000, rng=0)[:, 0], law.cdf).pvalue > 0.01
    assert law.pdf([-0.2])[0] == pytest.approx(stats.norm.pdf(-0.2, 0.2, 1.1) * chance(-0.2) / mass)


@pytest.mark.parametrize(("edge", "width"), [(3, 0.02), (9, 1), (25, 1)])
def test_a_far_selection_keeps_its_digits(edge, width):
    law = ft.TruncatedNormal(0, 1, ft.Selection(probit, (np.ones(1) / width, edge / width)))
    assert law.log_mass() == pytest.approx(special.log_ndtr(-edge / math.hypot(1, width)), abs=1e-7)


def test_only_zeros_and_ones_make_a_hard_region():
    x = np.abs(np.random.default_rng(0).normal(size=(2000, 2)))
    soft, hard = ft.fit(x, ft.Selection(lambda x: x[0] >= 0, columns=0)), ft.fit(x, ft.Box(0, columns=0))
    for name in ("mean", "cov", "mean_se", "loglik", "mass"):
        np.testing.assert_allclose(getattr(soft, name), getattr(hard, name), rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "psgd", "paper"])
def test_every_method_reaches_the_maximum(soft, method):
    result = ft.fit(soft.x, soft.region, method=method, rng=0, tol=0.5 if method == "paper" else 0.25)
    assert soft.distance(result.mean, result.cov) < 2 * result.mc_error + 0.02
    assert result.loglik == pytest.approx(soft.loglik(result.mean, result.cov), abs=4 * result.loglik_error)


@pytest.mark.parametrize(("d", "mass"), [(2, 1e-6), (20, 0.05)])
def test_rare_and_wide_selections(d, mass):
    problem = Probit.simulate(d, 50_000, mass, seed=1)
    result = ft.fit(problem.x, problem.region, rng=0)
    assert problem.distance(result.mean, result.cov) < 0.4
    assert np.abs((result.mean - problem.mean) / result.mean_se).max() < 3.5


def test_chains_weigh_their_moves(soft, monkeypatch, batches_only):
    monkeypatch.setattr(adaptive, "METHODS", (Rejection, Chains))
    monkeypatch.setattr(prospects, "_RAREST", np.inf)
    monkeypatch.setattr(Rejection, "cost", lambda *_: 1e30)
    result = ft.fit(soft.x, soft.region, rng=0)
    assert result.method == "chains" and soft.distance(result.mean, result.cov) < 0.4


def test_a_box_proposes_and_the_selection_weighs():
    cuts = np.full(6, 1.0)
    region = ft.Box(cuts, columns=range(1, 7)) & ft.Selection(probit, (np.eye(7)[0], 0.0))
    mean, variance = stats.truncnorm.stats(1, np.inf)
    moments = ft.Moments(20_000, [np.pi**-0.5, *mean * cuts], np.diag([1 - 1 / np.pi, *variance * cuts]))
    result = ft.fit(moments, region, rng=0)
    assert result.method == "importance" and np.abs(result.mean / result.mean_se).max() < 0.6
    with pytest.warns(ft.DataWarning, match="Moments"):
        assert np.isfinite(result.loglik)


@pytest.mark.parametrize("edge", [0.5, 6.0])
def test_the_distribution_in_several_columns(edge):
    a = np.array([1.0, -0.5, 0.5])
    law, scale = ft.TruncatedNormal(np.zeros(3), np.eye(3), ft.Selection(probit, (a, edge))), np.sqrt(1 + a @ a)
    mean = a / scale * stats.truncnorm.mean(edge / scale, np.inf)
    assert law.log_mass() == pytest.approx(special.log_ndtr(-edge / scale), abs=4 * law.log_mass_error())
    np.testing.assert_allclose(law.moments().mean, mean, atol=0.01)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* approximate, and not independent")
        np.testing.assert_allclose(law.rvs(4000, rng=0).mean(0), mean, atol=0.06)


def test_a_constant_factor_changes_nothing_until_it_underflows(soft):
    result = ft.fit(soft.x, soft.region & ft.Selection(lambda x, p: p, (1e-9,)), rng=0)
    assert soft.distance(result.mean, result.cov) < 0.4
    with pytest.warns(ft.ConvergenceWarning, match="too small to sum"):
        ft.fit(soft.x, soft.region & ft.Selection(lambda x, p: p, (1e-40,)), method="psgd", max_draws=1e6, rng=0)


def test_a_faint_floor_does_not_hide_a_rare_strong_part():
    tail, floor = special.ndtr(-5), 1e-7
    opaque = ft.Selection(lambda x, floor: 1.0 if x[0] > 5 else floor, (floor,))
    law = ft.TruncatedNormal(np.zeros(3), np.eye(3), ft.Box(5, columns=0) | ft.Selection(lambda x: 1e-7, columns=1))
    with pytest.warns(ft.ConvergenceWarning, match="approximate"):
        x = law.rvs(3000, rng=0)
    assert law.mass() == pytest.approx(tail + floor, rel=0.01) and np.mean(x[:, 0] > 5) == pytest.approx(0.74, abs=0.03)

    assert ft.TruncatedNormal(np.zeros(3), np.eye(3), opaque).mass() == pytest.approx(tail + floor, rel=0.01)
    exact = ft.fit(x, ft.Selection(opaque.func, opaque.args, columns=0))
    assert ft.fit(x, opaque, rng=0).cov[0, 0] == pytest.approx(exact.cov[0, 0], abs=exact.cov_se[0, 0] / 2)


def test_it_travels(soft):
    result = ft.fit(soft.x, soft.region, rng=0)
    with ThreadPoolExecutor(2) as pool:
        remote = ft.fit(soft.x, pickle.loads(pickle.dumps(soft.region)), rng=0, executor=pool)
    np.testing.assert_array_equal(remote.cov, result.cov)
    assert pickle.loads(pickle.dumps(result)).loglik == result.loglik
    model = TruncatedCovariance(soft.region, random_state=0).fit(pd.DataFrame(soft.x))
    assert model.score(pd.DataFrame(soft.x)) * len(soft.x) == pytest.approx(model.result_.loglik)
    spread = ft.fit(da.from_array(soft.x, chunks=(700, 3)), soft.region, rng=0)
    assert spread.loglik == pytest.approx(result.loglik, abs=4 * result.loglik_error)


def test_a_changed_selection_is_noticed():
    state = {"level": 0.5}
    region = ft.Selection(lambda x: np.full(len(x), state["level"]), vectorized=True)
    region.probability([0.0, 1.0])
    state["level"] = 0.6
    with pytest.raises(ValueError, match=r"has changed.*probability 0\.5"):
        region.probability([0.0])


@pytest.mark.parametrize(("value", "shown"), [(1.5, "1.5"), (-0.1, "-0.1"), (np.nan, "NaN")])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_bad_probability_is_named(value, shown, vectorized):
    if vectorized:
        region = ft.Selection(lambda x, v: np.where(x[:, 0] > 3, v, 0.5), (value,), True)
    else:
        region = ft.Selection(lambda x, v: v if x[0] > 3 else 0.5, (value,))
    x = np.random.default_rng(0).uniform(-2, 2, (500, 2))
    with pytest.raises(ValueError, match=rf"gave {shown} at \[4"):
        (region & ft.Box()).probability([[4.0, 0]])
    with pytest.raises(ValueError, match=f"gave {shown} at"):
        ft.fit(x, region)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match=r"probability 0 .*\(rows 2\)"):
        ft.fit([0, 1, -2, 0.5, 0.2], ft.Selection(ramp))
    for region in (ramp, ft.Oracle(lambda x: x[:, 0] / 9, vectorized=True)):
        with pytest.raises(TypeError, match="use Selection"):
            ft.fit([0, 1, 0.5], region)
    with pytest.raises(TypeError, match="one probability"):
        ft.fit([0, 1, 0.5], ft.Selection(lambda x: x / 9))
    assert ft.Selection(numba.cfunc("f8(f8[:])")(ramp)).probability([0.3]) == pytest.approx([0.6])


@pytest.mark.parametrize("columns", [[0], [0, 1]])
def test_a_plot_is_shaded_by_probability(soft, columns):
    ax = ft.fit(soft.x, soft.region, rng=0).plot(soft.x, columns=columns, ax=matplotlib.figure.Figure().subplots())
    shades = ax.collections[0].get_array()
    assert len(np.unique(shades)) > 100 and 0 <= shades.min() < shades.max() <= 1
