"""An oracle that reads few directions is fitted in those. The judge is its built-in twin, or `columns=`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fasttrunc as ft

from ..reference import flat
from ..twin_regions import covariance

D = 40
COV = covariance("dense", D, np.random.default_rng(0))
DIRECTIONS = np.random.default_rng(1).normal(size=(2, D)) / D**0.5


def population(n=12_000):
    return np.random.default_rng(2).normal(size=(n, D)) @ np.linalg.cholesky(COV).T


def gap(fit, judge):
    errors = (flat(fit.mean, fit.cov) - flat(judge.mean, judge.cov)) / flat(judge.mean_se, judge.cov_se)
    return np.sqrt(np.mean(errors**2)), np.abs(errors).max()


def in_disc(x):
    return (x[3] - 0.5) ** 2 + x[17] ** 2 < 2


def in_wedge(x, directions):
    return (directions[0] * x).sum() < 0.3 and (directions[1] * x).sum() < 0.1


DISC = ft.Ball([0.5, 0], 2**0.5, columns=[3, 17])
TWINS = {
    "columns": (lambda: ft.Oracle(in_disc), DISC),
    "vectorized": (lambda: ft.Oracle(lambda x: in_disc(x.T), vectorized=True), DISC),
    "dense": (lambda: ft.Oracle(in_wedge, (DIRECTIONS,)), ft.Polytope(DIRECTIONS, [0.3, 0.1])),
}


@pytest.mark.parametrize("name", TWINS)
def test_the_directions_are_found(name):
    oracle, shape = TWINS[name]
    x = population()
    x = x[shape.contains(x)]
    fit, judge = ft.fit(x, oracle(), rng=0), ft.fit(x, shape)
    assert fit.distribution._active.size == 2
    assert gap(fit, judge)[0] < 0.2 and gap(fit, judge)[1] < 0.9
    for result in fit, pickle.loads(pickle.dumps(ft.fit(x, oracle(), rng=0))):
        np.testing.assert_allclose(result.cov_se, judge.cov_se, rtol=0.1)
        assert result.mass == pytest.approx(judge.mass, rel=0.03)


def test_a_selection_on_one_column_is_exact():
    x = population()
    whole = ft.Selection(lambda x: 1 / (1 + np.exp(2 * x[7])))
    x = x[np.random.default_rng(3).random(len(x)) < whole.probability(x)]
    judge = ft.fit(x, ft.Selection(lambda x: 1 / (1 + np.exp(2 * x[0])), columns=7))
    fit = ft.fit(x, whole, rng=0)
    assert fit.method == "exact" and gap(fit, judge)[1] < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_column_that_is_seldom_read_is_not_ignored(seed):
    """One row in 300 is decided by column 9, which is too few for the first search to be sure of."""
    limit = 2.5 * COV[9, 9] ** 0.5
    shape = ft.Box(lower=0, columns=0) & ft.Box(upper=limit, columns=9)
    x = population(100_000)
    x = x[shape.contains(x)]
    judge = ft.fit(x, shape)
    fit = ft.fit(x, ft.Oracle(lambda x, limit: x[0] >= 0 and x[9] <= limit, (limit,)), rng=seed)
    ignoring = ft.fit(x, ft.Box(lower=0, columns=0))
    assert gap(fit, judge)[1] < 1 and gap(ignoring, judge)[1] > 4


def test_an_executor_changes_no_bit():
    x = population()
    x = x[DISC.contains(x)]
    with ThreadPoolExecutor(2) as pool:
        assert ft.fit(x, in_disc, rng=0, executor=pool).cov.tobytes() == ft.fit(x, in_disc, rng=0).cov.tobytes()
