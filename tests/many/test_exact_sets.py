"""Random data sets that the kernels take, among some that are tiny, invalid, on the boundary or unlike the rest."""

import numpy as np
import pandas as pd
import pytest

import fasttrunc as ft
from fasttrunc._kernels import many as kernels
from fasttrunc._kernels import row_sums

from .comparing import alone, assert_same, assert_warned_alike, quietly

INF = np.inf
SETS = 14


def cut_along(rng, d):
    """A region in one direction, and that direction."""
    j = int(rng.integers(d))
    along = rng.normal(size=d) if d > 1 and rng.random() < 0.4 else np.eye(d)[j]
    low, high = [(-0.5, INF), (-INF, 1.0), (-1.2, 2.0), (0.7, INF)][rng.integers(4)]
    if along[j] == 1:
        return ft.Box(low, high, columns=j), along
    ends = np.array([high, -low])
    return ft.Polytope(np.array([along, -along])[ends < INF], ends[ends < INF]), along


def rows_in(rng, region, d, n):
    x = rng.normal(size=(60 * n + 500, d)) @ (np.eye(d) + 0.4 * rng.normal(size=(d, d))) * rng.uniform(0.6, 1.5)
    inside = region.contains(x)
    stop = np.searchsorted(inside.cumsum(), n) + 1
    return x[:stop][inside[:stop]], int(stop - n)


def spoilt(rng, sets):
    """The first few get one fault each."""
    sets[0] = sets[0][:1]
    sets[1] = sets[1][:0]
    sets[2] = sets[2].copy()
    sets[2][3, 0] = rng.choice([np.nan, INF])
    sets[3] = np.vstack([sets[3], 50 * sets[3][:5], -50 * sets[3][:5]])
    sets[4] = sets[4][[0] * 9]
    sets[5] = sets[5][: sets[5].shape[1] + 2]
    return sets


@pytest.mark.parametrize("seed", range(16))
def test_fits_along_one_direction(seed):
    rng = np.random.default_rng(seed)
    d = [1, 1, 3, 6][seed % 4]
    own_regions, weighted, counted = rng.random(3) < 0.4
    regions = [cut_along(rng, d)[0] for _ in range(SETS)] if own_regions else [cut_along(rng, d)[0]] * SETS
    sets, counts = zip(*(rows_in(rng, region, d, rng.integers(20, 400)) for region in regions), strict=True)
    sets = spoilt(rng, list(sets))
    weights = [rng.integers(0, 4, len(x)) / 2 if weighted else None for x in sets]
    counts = [0.75 * count if weighted else count for count in counts] if counted else [None] * SETS
    if counted:
        counts[6:9] = 0, None, 300 * counts[8] + 3000
    copies = [x.copy() for x in sets]

    options = {"weights": weights if weighted else None, "n_outside": counts if counted else None}
    results, heard = quietly(ft.fit_many, sets, regions if own_regions else regions[0], **options)
    each = zip(sets, regions, weights, counts, strict=True)
    singles = [quietly(ft.fit, x, region, weights=w, n_outside=count) for x, region, w, count in each]
    assert_same(results, singles)
    assert_warned_alike(heard, singles)
    assert alone(results) <= (11 if counted else 6)
    for x, copy in zip(sets, copies, strict=True):
        np.testing.assert_array_equal(x, copy)


def test_a_set_on_the_boundary_gets_the_verdict_and_the_point_that_fit_gives():
    x = np.random.default_rng(0).exponential(size=(40, 30, 1))
    with pytest.warns(ft.ConvergenceWarning, match="of 40 data sets did not converge"):
        results = ft.fit_many(x, ft.Box(0))
    np.testing.assert_array_equal(results.converged, x.std((1, 2)) < x.mean((1, 2)))  # del Castillo (1994)
    assert not alone(results) and 5 < results.converged.sum() < 35
    for i in np.flatnonzero(~results.converged)[:3]:
        single = quietly(ft.fit, x[i], ft.Box(0))[0]
        assert results[i].status == "boundary" and results[i].summary().count("no finite estimate") == 1
        np.testing.assert_allclose([results.mean[i], results.cov[i, 0]], [single.mean, single.cov[0]], rtol=1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_regressions_of_one_outcome(seed):
    rng = np.random.default_rng(seed)
    slopes = int(rng.integers(4))
    intercept = not slopes or rng.random() < 0.75
    region = [ft.Box(), ft.Box(-1.5), ft.Box(-2, 4), ft.Box("floor", columns="y")][seed % 4]
    hiding = [
        {},
        {"censored": (-0.5, None)},
        {"censored": ("lod", 2.0), "missing": "drop"},
        {"missing": ("bottom", "top")},
    ][seed // 4]
    options = hiding | ({"weights": "w"} if rng.random() < 0.5 else {}) | {"intercept": intercept}
    frames = []
    for group in range(SETS):
        n = [2, slopes + 3, 30][group] if group < 3 else int(rng.integers(60, 300))
        frame = pd.DataFrame(rng.normal(size=(n, 3)) * [1, 100, 0.01] + [0, 1000, 0], columns=["a", "b", "c"])
        y = 0.3 + frame.a + rng.normal(size=n) * rng.uniform(0.5, 1.5)
        frame = frame.assign(y=y, floor=rng.uniform(-3, -1, n), lod=rng.uniform(-0.9, 0, n), w=rng.integers(0, 4, n))
        frame = frame.assign(bottom=np.floor(y), top=np.floor(y) + 1, g=f"site {group:02}")
        frame = frame[(y > (frame.floor if seed % 4 == 3 else -1.5)) & (y < 4) | (seed % 4 == 0) | (group == 2)]
        frames.append(frame.assign(y=frame.y.mask(rng.random(len(frame)) < 0.3)) if "missing" in hiding else frame)
    frames = [frame for frame in frames if len(frame)]
    frames[3] = frames[3].assign(a=1.0)
    frames[4] = frames[4].assign(w=-1.0)
    whole = pd.concat(frames, ignore_index=True).sample(frac=1, random_state=0)

    model = region, "y", ["a", "b", "c"][:slopes]
    singles = [quietly(ft.regress, part, *model, **options) for _, part in whole.groupby("g")]
    for data, by in (whole, "g"), ([part for _, part in whole.groupby("g")], None):
        results, heard = quietly(ft.regress_many, data, *model, by=by, **options)
        assert_same(results, singles, 1e-5, 1e-4)
        assert_warned_alike(heard, singles)
        assert alone(results) <= 7  # five are tiny or spoilt, and an interval's middle can lie below its floor
    np.testing.assert_allclose(results[-1].predict(whole[:3], True), singles[-1][0].predict(whole[:3], True), atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_regressions_of_several_outcomes_with_one_cut(seed):
    rng = np.random.default_rng(seed)
    region = [ft.HalfSpace([1, -2, 0.5], 1), ft.Box(-1, 3, columns=1)][seed % 2]
    sets = []
    for _ in range(6):
        x = rng.normal(size=(300, 5))
        x[:, :3] += x[:, 3:] @ rng.normal(0, 0.5, (2, 3)) + 0.5 * x[:, :1]
        sets.append(x[region.contains(x[:, :3])])
    model = region, [0, 1, 2], [3, 4]
    results = ft.regress_many(sets, *model, intercept=seed < 2)
    assert_same(results, [quietly(ft.regress, x, *model, intercept=seed < 2) for x in sets], 1e-5, 1e-4)
    assert not alone(results)


@pytest.mark.parametrize("slopes", [2, 30])
def test_uncut_regressions_of_several_outcomes_are_least_squares(slopes):
    """A kernel whitens few terms, and LAPACK many."""
    x = np.random.default_rng(0).normal(size=(3, 80, 2 + slopes))
    x[..., 1] += x[..., 0] + x[..., 2]
    results = ft.regress_many(x, ft.Box(), [0, 1], range(2, 2 + slopes), intercept=False)
    inverse = np.linalg.inv(x[..., 2:].swapaxes(1, 2) @ x[..., 2:])
    coef = inverse @ x[..., 2:].swapaxes(1, 2) @ x[..., :2]
    variances = np.square(x[..., :2] - x[..., 2:] @ coef).mean(1)
    np.testing.assert_allclose(results.coef, coef, atol=1e-9)
    np.testing.assert_allclose(results.coef_se**2, inverse.diagonal(0, 1, 2)[..., None] * variances[:, None], rtol=1e-6)
    np.testing.assert_allclose(results.cov_se.diagonal(0, 1, 2), variances * (2 / 80) ** 0.5, rtol=1e-6)
    assert not alone(results)


def test_censored_fits_with_a_limit_for_each_set():
    rng = np.random.default_rng(0)
    limits = rng.uniform(-1, 1, 9)
    x = np.maximum(rng.normal(size=(9, 80)), limits[:, None]).astype(np.float32)
    x[0] = limits[0]
    results, heard = quietly(ft.fit_many, x, ft.Box(upper=3.5), censored=(limits, None))
    singles = [
        quietly(ft.fit, row, ft.Box(upper=3.5), censored=(low, None)) for row, low in zip(x, limits, strict=True)
    ]
    assert_same(results, singles, 1e-5, 1e-4)
    assert_warned_alike(heard, singles)
    assert alone(results) == 1


def gapped(p):
    return abs(p[0]) > 0.4


def fading(p):
    return 1 / (1 + np.exp(-2 * p[0]))


@pytest.mark.parametrize(
    "region", [~ft.Box(-0.4, 0.4, columns=1), ft.Oracle(gapped, columns=1), ft.Selection(fading, columns=1)]
)
def test_any_region_on_one_column_is_scanned_once(region):
    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(500, 3)) @ np.triu(np.ones((3, 3))) * scale for scale in [1] * 8 + [0.5, 2, 1e3]]
    sets = spoilt(rng, [x[rng.random(len(x)) < region.probability(x)] for x in sets + sets[:4]])
    results, heard = quietly(ft.fit_many, sets, region)
    singles = [quietly(ft.fit, x, region) for x in sets]
    assert_same(results, singles, 1e-5, 1e-4)
    assert_warned_alike(heard, singles)
    assert alone(results) <= 7


def test_moments_serve_as_data_sets():
    rng = np.random.default_rng(0)
    region = ft.HalfSpace([1, 1], 0.5)
    sets = [rows_in(rng, region, 2, 200)[0] for _ in range(6)]
    given = [*map(ft.Moments.of, sets[:4]), *sets[4:], ft.Moments(50, [3, 3], np.eye(2)), ft.Moments(9, [0], [[1]])]
    results = quietly(ft.fit_many, given, region)[0]
    assert_same(results, [quietly(ft.fit, each, region) for each in given])
    assert alone(results) == 2


def test_rows_on_the_edge_and_piles_are_warned_of_once():
    x = np.abs(np.random.default_rng(0).normal(size=(5, 400)))
    x[[1, 3]] = x[[1, 3]].round(1)
    with pytest.warns(ft.DataWarning, match="2 of 5 data sets have a warning. For set 1: .* on the region's edge"):
        ft.fit_many(x, ft.Box(0))
    with pytest.warns(ft.DataWarning, match="2 of 5 .* on the region's edge"):
        ft.fit_many(x, lambda p: p[0] >= 0)
    with pytest.warns(ft.DataWarning, match="3 of 3 .* values of 1.5 at its top"):
        ft.fit_many(np.minimum(x[::2], 1.5), ft.Box(), censored=(0.2, None))


@pytest.mark.parametrize("region", [ft.Box(0), ft.Oracle(lambda p: p[0] >= 0)], ids=["box", "oracle"])
def test_a_small_pile_on_the_edge_is_found_in_a_stack_as_in_a_single_fit(region):
    x = np.abs(np.random.default_rng(0).normal(1, 1, (4, 1000, 1)))
    x[2, 1:7] = 0
    with pytest.warns(ft.DataWarning, match="about 0.6% of the rows"):
        ft.fit(x[2], region)
    with pytest.warns(ft.DataWarning, match="1 of 4 .* about 0.6% of the rows"):
        ft.fit_many(x, region)


@pytest.mark.parametrize("d", [1, 30])
def test_the_moments_keep_their_digits_if_the_first_row_is_far_and_light(d):
    x, weights = np.random.default_rng(d).normal(size=(500, d)), np.ones(500)
    x[0], weights[0] = 1e9, 1e-30
    found = ft.Moments.of(x, weights=weights)
    np.testing.assert_allclose(found.cov, np.atleast_2d(np.cov(x[1:].T, bias=True)), atol=1e-12)


@pytest.mark.parametrize("d", [1, 3, 30])
def test_a_stack_sums_weighted_sets_and_finds_their_remote_rows(d):
    """Narrow and wide sets take different products, and these sets span several strips."""
    rng = np.random.default_rng(d)
    x, weights = 1e4 + rng.normal(size=(1000, d)) @ (np.eye(d) + 0.3), rng.random(1000)
    spans = np.array([[0, 600], [600, 1000]])
    moments = row_sums.set_moments(x, weights, spans)
    strip, remote = np.empty((d + 3, row_sums.ROWS_AT_A_TIME)), np.empty((2, 5), np.int64)
    row_sums.remote_rows(x, spans, moments.mean, kernels.whitened(moments.cov)[0], remote, np.empty(5), strip)
    for (first, last), mean, cov, found in zip(spans, moments.mean, moments.cov, remote, strict=True):
        rows, own = x[first:last], weights[first:last]
        np.testing.assert_allclose(mean, np.average(rows, 0, own), rtol=1e-12)
        np.testing.assert_allclose(cov, np.atleast_2d(np.cov(rows.T, aweights=own, bias=True)), rtol=1e-9)
        distances = np.einsum("ij,ji->i", rows - mean, np.linalg.solve(cov, (rows - mean).T))
        assert set(found - first) == set(np.argsort(-distances)[:5])
