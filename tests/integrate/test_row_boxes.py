"""Integrals over a box for each row: of the region, and of cells that are nearly sure to be censored."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fasttrunc as ft
from fasttrunc._estimate.by_rows import row_objective
from fasttrunc._frame.view import View
from fasttrunc._integrate.stacked import box_nodes, complement, hidden_cells

from ..reference import flat

INF = np.inf


def equicorrelated(n, k, correlation):
    return np.random.default_rng(0).multivariate_normal(np.zeros(k), correlation + (1 - correlation) * np.eye(k), n)


@pytest.mark.parametrize(("k", "cut"), [(2, [0, 1]), (3, [0, 2]), (3, [0, 1, 2])])
def test_a_regression_on_a_level_is_the_fit_of_each_level(k, cut):
    """Two copies of the rows, one of them moved together with its limits, must give the one fit twice."""
    region = ft.Box(-0.5, 2.5, columns=cut)
    y = equicorrelated(400, k, 0.5)
    y = y[region.contains(y)]
    expected = ft.fit(y, region)
    names = [f"y{j}" for j in range(k)]
    frame = pd.DataFrame(np.vstack([y, y + 1]), columns=names).assign(shift=np.repeat([0.0, 1.0], len(y)))
    frame = frame.assign(low=frame["shift"] - 0.5, high=frame["shift"] + 2.5)
    result = ft.regress(frame, ft.Box("low", "high", columns=[names[j] for j in cut]), names, "shift")
    assert result.method == "exact" and result.loglik_error == 0
    np.testing.assert_allclose(result.coef, [expected.mean, np.ones(k)], atol=1e-5)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-5)
    np.testing.assert_allclose(result.cov_se * 2**0.5, expected.cov_se, rtol=1e-3)
    assert (result.loglik / 2, result.mass) == pytest.approx((expected.loglik, expected.mass), rel=1e-5)
    np.testing.assert_allclose(result.predict(frame[:1], truncated=True), [y.mean(0)], atol=1e-5)


def test_the_complement_gives_the_moments_of_cubature():
    cov = 0.4 + 0.6 * np.eye(3)
    box = box_nodes.CentredBoxes(
        np.tile(cov, (2, 1, 1)), np.array([[-INF] * 3, [-2.5, -INF, -3]]), np.full((2, 3), 2.6)
    )

    def moments(parts):
        out = np.empty((2, 13))
        for nodes in parts:
            powers = [np.einsum("ncj,nj->nc", nodes.points**power, nodes.shares) for power in (1, 2, 3, 4)]
            out[nodes.which] = np.column_stack([nodes.log_mass, *powers])
        return out

    drawn = complement.by_complement(box, np.arange(2), np.full(2, 1e5), np.random.default_rng(0))
    np.testing.assert_allclose(moments(drawn), moments(box_nodes.by_cubature(box)), rtol=1e-3, atol=2e-4)


def test_draws_agree_with_cubature_where_almost_everything_is_censored(monkeypatch):
    y, options = equicorrelated(20_000, 3, 0.6), {"censored": (special.ndtri(0.998), None)}
    exact = ft.fit(y, ft.Box(), rng=1, **options)  # its first step is short, and points beyond the boundary
    monkeypatch.setattr(row_objective, "EXACT_UP_TO", 1)
    result = ft.fit(y, ft.Box(), rng=0, **options)
    errors = flat(exact.mean_se, exact.cov_se)
    assert (exact.method, result.method) == ("exact", "importance")
    assert np.abs(flat(result.mean - exact.mean, result.cov - exact.cov) / errors).max() < 0.25
    np.testing.assert_allclose(flat(result.mean_se, result.cov_se), errors, rtol=0.1)


def test_cells_that_leave_their_bounds_together_use_the_complement():
    """Their chances of being seen add up to a quarter, but 91% of the rows are censored throughout."""
    result = ft.fit(equicorrelated(3000, 5, 0.9), ft.Box(), censored=(1.65, None), rng=0, tol=0.5)
    assert result.converged and np.abs((result.cov - 0.9 - 0.1 * np.eye(5)) / result.cov_se).max() < 3


@pytest.mark.parametrize(("width", "seed"), [(0.5, 0), (0.5, 1), (1.0, 2)])
def test_nearly_collinear_columns_that_are_known_only_to_intervals(width, seed):
    """Each row comes in 42 orders that treat all pairs of columns alike, so the maximum has one factor."""
    rng = np.random.default_rng(seed)
    low = width * np.floor((0.99**0.5 * rng.normal(size=(30, 1)) + 0.1 * rng.normal(size=(30, 7))) / width)
    factor = np.linspace(-4.5, 4.5, 301)

    def loss(point):
        z = (low[..., None] - point[0] - point[1] * factor) / np.exp(point[2])
        chances = (special.ndtr(z + width / np.exp(point[2])) - special.ndtr(z)).prod(1)
        return -np.log(chances @ stats.norm.pdf(factor) + 1e-300).sum()

    mean, common, own = optimize.minimize(loss, [0, 1, -2.3], bounds=[(-1, 1), (0.5, 2), (-3, -1.5)]).x
    cov = common**2 + np.exp(2 * own) * np.eye(7)
    rows = np.vstack([low[:, (a * np.arange(7) + b) % 7] for a in range(1, 7) for b in range(7)])
    result = ft.fit(np.full(rows.shape, np.nan), ft.Box(), missing=(rows, rows + width), rng=seed)
    pairs = np.triu_indices(7, 1)
    of_corr = (result.corr - cov / cov[0, 0])[pairs] / result.corr_se[pairs]
    for errors in (result.mean - mean) / result.mean_se, (result.cov - cov) / result.cov_se, of_corr:
        assert np.sqrt(np.mean(errors**2)) < 0.3


def test_a_fit_that_draws_cannot_settle_gives_up_early():
    """No row is exact in two columns, so nothing bounds their correlation from below."""
    y = np.zeros((4000, 4))
    for j in range(4):
        y[8 * j : 8 * j + 8, j] = stats.expon.ppf(np.linspace(0.1, 0.9, 8))
    with pytest.warns(ft.ConvergenceWarning, match="no maximum"):
        result = ft.fit(y, ft.Box(), censored=(0, None), rng=0)
    assert result.n_draws < 5e7


def test_the_integrals_of_hidden_cells_can_be_stopped(monkeypatch):
    parts = hidden_cells.HiddenCells.parts

    def stopped(self, view, *rest):
        View.stop(view)
        return parts(self, view, *rest)

    monkeypatch.setattr(hidden_cells.HiddenCells, "parts", stopped)
    with pytest.raises(InterruptedError):
        ft.fit(equicorrelated(100, 3, 0.5), ft.Box(), censored=(0, None))
