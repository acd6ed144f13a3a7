"""The NumPy rival, against exact fits."""

import numpy as np
import pandas as pd
import pytest

import fasttrunc as ft
from fasttrunc import baseline


def fading(p):
    return 1 / (1 + np.exp(-p[0]))


def rows_in(region, n=4000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 3)) @ np.triu(np.ones((3, 3))) + [0, 50, 0], columns=list("abc"))
    return frame[rng.random(n) < region.probability(frame)]


@pytest.mark.parametrize("region", [ft.Box(-1, columns="a"), ft.Selection(fading, columns="c")])
def test_it_reaches_the_maximum_within_tol(region):
    data = rows_in(region)
    exact = ft.fit(data, region)
    fits = [baseline.fit(data, region, rng=seed) for seed in range(8)]
    assert np.sqrt(np.mean([((fit.mean - exact.mean) / exact.mean_se) ** 2 for fit in fits])) < 0.35
    assert np.sqrt(np.mean([((fit.cov - exact.cov) / exact.cov_se) ** 2 for fit in fits])) < 0.35
    np.testing.assert_array_equal(baseline.fit(data, region, rng=0).cov, fits[0].cov)


def test_the_race_reports_the_gap_between_the_two_answers():
    region = ft.Box(-1, columns="a")
    data = rows_in(region)
    race, exact, theirs = baseline.compare(data, region, rng=1), ft.fit(data, region), baseline.fit(data, region, rng=1)
    gaps = np.append(
        (theirs.mean - exact.mean) / exact.mean_se, ((theirs.cov - exact.cov) / exact.cov_se)[np.tril_indices(3)]
    )
    assert (race.gap, race.largest_gap) == pytest.approx((np.sqrt(np.mean(gaps**2)), np.abs(gaps).max()))
    assert race.calls == 0 and 16 * len(data) < race.baseline_calls < 30 * len(data) and not race.notes
    assert race.speedup == race.baseline_seconds / race.seconds
    assert [line.split()[0] for line in str(race).splitlines()] == ["seconds", "fasttrunc", "baseline", "speedup"]


def test_it_says_when_it_stops_short():
    ball = ft.Ball(np.zeros(60), 6.6)  # so flat along its radius that the baseline stops short, unlike at 7
    rows = ft.TruncatedNormal(np.zeros(60), np.eye(60), ball).rvs(5000, rng=0)
    race = baseline.compare(rows, ball, rng=0)
    assert "The baseline stopped short" in str(race) and race.largest_gap > 1
    assert "speedup" not in str(race) and "not at equal accuracy" in str(race)
    with pytest.warns(ft.ConvergenceWarning, match="still moving"):
        baseline.fit(rows, ball, rng=0)
    orthant = np.abs(np.random.default_rng(0).normal(size=(500, 150)))
    with pytest.warns(ft.ConvergenceWarning, match="under one of its draws in 500 fell inside"):
        baseline.fit(orthant, ft.Box(0), rng=0)


def test_with_three_rows_a_column_it_reaches_the_maximum_without_bias():
    x = np.random.default_rng(0).normal(size=(430, 100)) + 0.6 * np.random.default_rng(1).normal(size=(430, 1))
    ball = ft.Ball(np.zeros(100), np.quantile(np.linalg.norm(x, axis=1), 0.7))
    rows = x[ball.contains(x)]
    exact, theirs = ft.fit(rows, ball), baseline.fit(rows, ball, rng=0)
    gaps = (theirs.cov - exact.cov) / exact.cov_se
    assert np.sqrt(np.mean(gaps**2)) < 0.35 and abs(gaps.diagonal().mean()) < 0.35


def test_bad_input():
    with pytest.raises(ValueError, match="outside the region"):
        baseline.fit([-1.0, 2, 3], ft.Box(0))
    with pytest.raises(ValueError, match="no column that the others explain"):
        baseline.fit([[1.0, 0], [2, 0], [4, 0]], ft.Box(-1))
