import inspect

import numpy as np
import pytest
from scipy import stats

import fasttrunc as ft
from fasttrunc._estimate.by_moments import route
from fasttrunc._integrate.monte_carlo.adaptive import MonteCarlo

from ..reference import Ridge

SPREAD = np.array([0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.5, 4.0])
U_SHAPED = stats.beta.ppf((np.arange(200) + 0.5) / 200, 0.5, 0.5)


def first_between(x, low, high):
    return low <= x[0] <= high


def failing(message, *args, **options):
    with pytest.warns(ft.ConvergenceWarning, match=message):
        result = ft.fit(*args, rng=0, **options)
    assert not result.converged and "NOT CONVERGED" in repr(result) and "NOT CONVERGED" in result.summary()
    for value in (result.mean, result.cov, result.precision, result.mc_error, result.mass, result.mean_se):
        assert np.isfinite(value).all()
    return result


@pytest.mark.parametrize("method", ["auto", "psgd"])
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(("column", "high"), [(SPREAD, np.inf), (U_SHAPED, 1.0)])
def test_no_finite_estimate(column, high, d, opaque, method):
    x = np.column_stack([column, np.random.default_rng(0).normal(size=(len(column), d - 1))])
    region = ft.Oracle(first_between, (0.0, high)) if opaque else ft.Box(0, high, columns=0)
    assert failing("no finite estimate", x, region, method=method).status == "boundary"


def test_no_finite_estimate_in_several_directions_or_by_the_paper():
    assert failing("no finite", np.random.default_rng(0).beta(0.6, 0.6, (1000, 4)), ft.Box(0, 1)).status == "boundary"
    assert failing("no finite", U_SHAPED, ft.Box(0, 1), method="paper").status == "boundary"


@pytest.mark.parametrize(("n", "cut"), [(2000, 8), (30, 3)])
def test_a_distant_estimate_is_found(n, cut):
    column = stats.truncnorm.ppf((np.arange(n) + 0.5) / n, cut, np.inf)
    x = np.column_stack([column, np.random.default_rng(0).normal(size=n)])
    exact, simulated = ft.fit(x, ft.Box(cut, columns=0)), ft.fit(x, ft.Oracle(first_between, (cut, np.inf)), rng=0)
    assert exact.mean[0] < cut - 1.5 and abs(simulated.mean[0] - exact.mean[0]) < 0.3 * exact.mean_se[0]


@pytest.mark.parametrize("method", ["auto", "psgd", "paper"])
@pytest.mark.parametrize("cap", [1, 700, 20_000])
def test_the_cap_on_draws_holds(ridge, method, cap):
    result = failing("max_draws", ridge.x, ridge.oracle, method=method, max_draws=cap, tol=0.02)
    assert result.status == "budget" and result.n_draws <= cap and result.mc_error > 0.02


def test_rejection_in_a_rare_region_names_the_remedy():
    problem = Ridge.half_space(3, 50_000, 1e-8, 0)
    assert failing('method="auto"', problem.x, problem.oracle, method="psgd", max_draws=2e7).status == "budget"


def on_lattice(x):
    return x[0] == np.floor(x[0]) and x[-1] == np.floor(x[-1])


@pytest.mark.filterwarnings("ignore::fasttrunc.DataWarning")
@pytest.mark.parametrize(("d", "method"), [(1, "auto"), (2, "auto"), (2, "psgd"), (2, "paper")])
def test_a_lattice_has_no_volume(d, method):
    x = np.random.default_rng(0).normal(0, 3, (300, d)).round()
    assert failing("no volume", x, on_lattice, method=method).n_draws < 1e8


def test_a_diagonal_has_no_volume():
    failing("no volume", ft.Moments(100, [0, 0], np.eye(2)), lambda x: x[0] == x[1])


@pytest.mark.parametrize("region", [ft.Box(0) | ft.Box(upper=0), lambda x: x.min() > 0 or x.max() < 0])
@pytest.mark.parametrize("heard", [False, True])
def test_two_orthants_in_many_directions_are_not_converged(region, heard, monkeypatch):
    """Even with no witnesses, draws that can miss a piece lead to no verdict."""
    # Known pieces get plain draws. Otherwise, the weights or the chains may fail before any batch is worth hearing.
    known = heard and not inspect.isfunction(region)
    message = "plain draws" if known else "plain draws|do not mix|degenerate|cap of"
    if not heard:
        monkeypatch.setattr(
            route, "MonteCarlo", lambda *args, **options: MonteCarlo(*args, **options | {"guarded": False})
        )
    rng = np.random.default_rng(0)
    x = np.abs(rng.normal(size=(3000, 40))) * rng.choice([-1, 1], (3000, 1))
    with pytest.warns(ft.ConvergenceWarning, match=message):
        assert ft.fit(x, region, max_draws=3e7, rng=0).status == "budget"
