"""`fit_many` and `regress_many`, beside NumPy that is vectorised across the sets, and beside a loop over `fit`."""

import numpy as np
import pytest
from scipy import special

import fasttrunc as ft

TABLE = "Many fits"


def inverse_mills(a):
    return np.sqrt(2 / np.pi) / special.erfcx(a / np.sqrt(2))


def above_zero(x):
    """Newton's method in the natural parameters of column 0. The other columns follow by their regression on it."""
    n, mean = x.shape[1], x.mean(1)
    centred = x - mean[:, None]
    cov = centred.swapaxes(1, 2) @ centred / n
    target = mean[:, 0], cov[:, 0, 0] + mean[:, 0] ** 2
    nu, t = mean[:, 0] / cov[:, 0, 0], 1 / cov[:, 0, 0]
    for _ in range(50):
        mu, variance = nu / t, 1 / t
        m1 = mu + np.sqrt(variance) * inverse_mills(-mu * np.sqrt(t))
        m2 = mu * m1 + variance
        m3 = mu * m2 + 2 * variance * m1
        a, b, c = m2 - m1 * m1, m3 - m1 * m2, mu * m3 + 3 * variance * m2 - m2 * m2
        first, second, determinant = target[0] - m1, target[1] - m2, a * c - b * b
        linear, square = (c * first - b * second) / determinant, (a * second - b * first) / determinant
        nu, t = nu + linear, np.maximum(t - 2 * square, t / 4)
        if n * (linear * first + square * second).max() < 1e-10:
            break
    error = variance * np.sqrt((c - 4 * mu * b + 4 * mu * mu * a) / determinant / n)
    return mean + cov[:, 0] / cov[:, 0, :1] * (nu / t - mean[:, 0])[:, None], error


def censored_at_zero(x):
    """Newton's method in Olsen's parameters, from least squares."""
    y, design = x[..., 0], np.concatenate([np.ones((*x.shape[:2], 1)), x[..., 1:]], 2)
    start = np.linalg.solve(design.swapaxes(1, 2) @ design, design.swapaxes(1, 2) @ y[..., None])
    rows, seen = np.concatenate([-design, y[..., None]], 2), y > 0
    theta = np.append(start, np.ones((len(x), 1, 1)), 1) / (y[..., None] - design @ start).std(1, keepdims=True)
    for _ in range(50):
        z = (rows @ theta)[..., 0]
        slope, weight = -z, np.ones(z.shape)
        slope[~seen] = ratio = inverse_mills(-z[~seen])
        weight[~seen] = ratio * (ratio + z[~seen])
        score, information = rows.swapaxes(1, 2) @ slope[..., None], (rows.swapaxes(1, 2) * weight[:, None]) @ rows
        score[:, -1, 0] += seen.sum(1) / theta[:, -1, 0]
        information[:, -1, -1] += seen.sum(1) / theta[:, -1, 0] ** 2
        theta += (step := np.linalg.solve(information, score))
        if (step * score).sum(1).max() < 1e-10:
            break
    inverse, coef = np.linalg.inv(information), theta[:, :-1, 0] / theta[:, -1]
    variance = inverse[:, 0, 0] - 2 * coef[:, 0] * inverse[:, 0, -1] + coef[:, 0] ** 2 * inverse[:, -1, -1]
    return coef, np.sqrt(variance) / theta[:, -1, 0]


def with_errors(result):
    return (result.mean, result.mean_se) if hasattr(result, "mean") else (result.coef[..., 0], result.coef_se[..., 0])


def report(race, row, name, x, many, one, rival=None):
    calls = [lambda seed: [with_errors(one(each)) for each in x[:20]], *([lambda seed: rival(x)] if rival else [])]
    (ours, (found, *_)), (loop, _), *theirs = race(lambda seed: with_errors(many(x)), *calls)
    ratio = ""
    if rival:
        ((seconds, ((estimates, errors), *_)),) = theirs
        assert np.abs((found[0] - estimates) / found[1]).max() < 1e-3
        np.testing.assert_allclose(found[1][:, 0], errors, rtol=1e-3)
        ratio = seconds / ours
    speeds = {"fits a second": len(x) / ours, "× a loop": loop / 20 * len(x) / ours, "× NumPy": ratio}
    row(TABLE, {"data sets": name, "sets": len(x), **speeds})


@pytest.mark.parametrize(("sets", "n", "d"), [(20_000, 200, 1), (4000, 250, 10)])
def test_a_floor(race, row, sets, n, d):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(sets, n, d))
    x[..., 0] = 1.3 - special.ndtri(special.ndtr(1.3) * rng.random((sets, n)))
    x[..., 1:] += 0.4 * x[..., :1]
    floor = ft.Box(lower=0, columns=0)
    report(race, row, f"a floor, {n} × {d}", x, lambda x: ft.fit_many(x, floor), lambda x: ft.fit(x, floor), above_zero)


def test_tobits(race, row):
    x = np.random.default_rng(0).normal(size=(4000, 200, 4))
    x[..., 0] = np.maximum(x[..., 0] + x[..., 1:] @ [0.8, -0.4, 0.2], 0)
    calls = [lambda x, f=f: f(x, ft.Box(), 0, [1, 2, 3], censored=(0, None)) for f in (ft.regress_many, ft.regress)]
    report(race, row, "Tobit, 200 rows and 3 predictors", x, *calls, censored_at_zero)


def test_resamples_through_an_oracle(race, row):
    rng = np.random.default_rng(0)
    region = ft.Oracle(lambda p: np.log1p(np.exp(p)).sum() > 3.5)
    x = rng.normal(size=(4000, 5)) + 0.6 * rng.normal(size=(4000, 1))
    x = x[region.contains(x)][rng.integers(1000, size=(1000, 1000))]
    calls = [lambda x, f=f: f(x, region, rng=0) for f in (ft.fit_many, ft.fit)]
    report(race, row, "resamples through an oracle, 1,000 × 5", x, *calls)


def test_a_million_sets(compare):
    x = np.abs(np.random.default_rng(0).normal(2, 1, (1_000_000, 100)).astype(np.float32))
    calls = [lambda seed, count=count: ft.fit_many(x[:count], ft.Box(lower=0)).mean_se for count in (10**6, 10**5)]
    compare(("a million sets of 100 rows", calls[0]), ("100,000 of them", calls[1]), rounds=3)
