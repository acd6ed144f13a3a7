"""Data sets that need draws: on a shared pool, or one by one. Exact twins of the regions are the judge."""

import numpy as np
import pytest

import fasttrunc as ft

from .comparing import alone, assert_same, quietly


def in_ball(p, centre, radius):
    return ((p[: len(centre)] - centre) ** 2).sum() <= radius**2


def off_the_corner(p):
    return p[0] > 0.3 or p[1] < -3.2


def twins(d, radius):
    centre = np.full(d, 0.6)
    return ft.Oracle(in_ball, (centre, radius)), ft.Ball(centre, radius, columns=range(d))


def samples(rng, region, d, sizes, scale=1.0):
    sets = [scale * rng.normal(size=(40 * n, d)) @ (np.eye(d) + 0.2 * np.tri(d, k=-1)) for n in sizes]
    return [x[region.contains(x)][:n] for x, n in zip(sets, sizes, strict=True)]


def gaps(results, exact):
    """The root mean square over the sets that have an estimate, for the worst entry, in its standard errors."""
    kept = exact.converged
    of_mean = (results.mean - exact.mean)[kept] / exact.mean_se[kept]
    of_cov = (results.cov - exact.cov)[kept] / exact.cov_se[kept]
    return max(np.sqrt(np.mean(each**2, 0)).max() for each in (of_mean, of_cov))


@pytest.mark.parametrize(("read", "d"), [(2, 2), (4, 4), (3, 12)])
def test_similar_sets_share_one_pool(read, d):
    rng = np.random.default_rng(d)
    opaque, exact = twins(read, 1.2 * np.sqrt(read) + 0.5)
    sets = samples(rng, exact, d, rng.integers(1200, 2000, 40))
    results = ft.fit_many(sets, opaque, rng=0)
    assert alone(results) <= 2
    assert results[0].n_draws < 4 * ft.fit(sets[0], opaque, rng=0).n_draws
    assert gaps(results, ft.fit_many(sets, exact)) < 0.4
    assert_same(results, [quietly(ft.fit, x, exact) for x in sets], 1.0, 0.15)


@pytest.mark.parametrize("seed", range(3))
def test_sets_that_are_tiny_invalid_flat_or_unlike_the_rest_get_their_own_verdicts(seed):
    rng = np.random.default_rng(seed)
    opaque, exact = twins(2, 2.2)
    sets = samples(rng, exact, 2, [800] * 12 + [2, 25]) + samples(rng, exact, 2, [3000], 0.2)
    angles = rng.uniform(0, 2 * np.pi, 500)
    sets += [0.6 + 2 * np.column_stack([np.cos(angles), np.sin(angles)]), sets[0] + 3]
    results = quietly(ft.fit_many, sets, opaque, rng=seed)[0]
    assert results.status[[12, 15, 16]].tolist() == ["invalid", "boundary", "invalid"]
    singles = [quietly(ft.fit, x, opaque if i in (12, 16) else exact) for i, x in enumerate(sets)]
    assert_same(results, singles, 1.0, 0.25)


def test_a_far_piece_that_only_some_sets_have_seen():
    rng = np.random.default_rng(0)
    exact = ft.Box(lower=0.3, columns=0) | ft.Box(upper=-3.2, columns=1)
    sets = samples(rng, exact, 2, [600] * 30)
    assert 5 < sum((x[:, 0] < 0.3).any() for x in sets) < 28
    results = ft.fit_many(sets, off_the_corner, rng=0)
    assert gaps(results, ft.fit_many(sets, exact)) < 0.4


def test_sets_in_too_many_directions_for_a_pool_get_fits_of_their_own():
    rng = np.random.default_rng(0)
    opaque, exact = twins(14, 4.5)
    sets = samples(rng, exact, 14, [1500] * 5)
    results = ft.fit_many(sets, opaque, rng=0)
    assert alone(results) == 5 and gaps(results, ft.fit_many(sets, exact)) < 0.5


def fussy(x):
    if (x[:, 0] == 7).any():
        raise ArithmeticError("not seven")
    return x[:, 0] + x[:, 1] ** 2 > -0.5


def test_an_oracle_that_raises_for_one_set_costs_the_others_nothing():
    region = ft.Oracle(fussy, vectorized=True)
    sets = samples(np.random.default_rng(0), region, 2, [400] * 5)
    sets[2][3, 0] = 7
    with pytest.warns(ft.ConvergenceWarning, match="1 of 5 .* set 2.*not seven"):
        results = ft.fit_many(sets, region, rng=0)
    assert results.converged.tolist() == [True, True, False, True, True]
    with pytest.raises(ArithmeticError, match="not seven"):
        results[2]
