"""The values that stand in for hidden cells must decide nothing."""

import numpy as np
import pytest
from scipy import stats

import fasttrunc as ft

from ..reference import flat

INF = np.inf


def pairs(n, correlation):
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)


@pytest.mark.parametrize("region", [ft.Box(), ft.Box(9997, columns=0)])
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("bounds", [(0, INF), (-1e9, 1e12)])
def test_a_bound_that_says_nothing_changes_nothing(bounds, d, region):
    x = 1e4 + pairs(300, 0.5)[:, :d].clip(-2.9)
    x[:30, 0] = np.nan
    result, expected = (ft.fit(x, region, missing=missing) for missing in (bounds, "integrate"))
    np.testing.assert_allclose(flat(result.mean, result.cov), flat(expected.mean, expected.cov), rtol=1e-6)


@pytest.mark.parametrize("regression", [True, False])
def test_tiny_residuals_with_missing_outcomes(regression):
    """The pattern is monotone, so the first column's regression on the others is that of the complete rows."""
    u, *noise = np.random.default_rng(0).normal(size=(3, 300))
    x = np.column_stack([u + 1e-4 * noise[0], noise[1], u])
    x[:30, 0] = np.nan
    result = (
        ft.regress(x, ft.Box(), [0, 1], 2, missing="integrate")
        if regression
        else ft.fit(x, ft.Box(), missing="integrate")
    )
    squares = np.linalg.lstsq(np.column_stack([np.ones(270), x[30:, 1:]]), x[30:, 0], rcond=None)[1]
    assert 1 / np.linalg.inv(result.cov)[0, 0] == pytest.approx(squares.item() / 270, rel=1e-4)


def test_two_events_that_are_known_only_as_before_or_after_one_visit():
    times, visit = pairs(2000, 0.5), np.random.default_rng(1).normal(size=(2000, 1))
    bounds = np.where(times > visit, visit, -INF), np.where(times > visit, INF, visit)
    result = ft.fit(np.full(times.shape, np.nan), ft.Box(), missing=bounds)
    errors = flat(result.mean, result.cov - [[1, 0.5], [0.5, 1]]) / flat(result.mean_se, result.cov_se)
    assert result.method == "exact" and np.abs(errors).max() < 3


def test_a_row_whose_hidden_cell_must_lie_far_out():
    x = pairs(600, 0.8)
    x = x[x.sum(1) > 0]
    x[0] = np.nan, -2
    twin = ft.fit(x, ft.HalfSpace([-1, -1], 0), missing="integrate")
    result = ft.fit(x, lambda p: p[0] + p[1] > 0, missing="integrate", rng=0)
    assert np.abs(flat(result.mean - twin.mean, result.cov - twin.cov) / flat(twin.mean_se, twin.cov_se)).max() < 0.5


@pytest.mark.parametrize("region", [ft.Box(6), ft.Oracle(lambda p: p[0] >= 6)])
@pytest.mark.parametrize("rows", [1, 3])
def test_equal_rows_get_their_spread_from_the_count(region, rows):
    expected = stats.norm.fit(stats.CensoredData(uncensored=[7.0] * rows, left=[6.0] * 9))
    result = ft.fit([7] * rows, region, n_outside=9)
    assert (result.mean.item(), result.cov.item() ** 0.5) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="no variation"):
        ft.fit([6, 6, 6], ft.Box(6), n_outside=9)
