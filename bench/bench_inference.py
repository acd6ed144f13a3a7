"""How often `check` raises a false alarm, and how often each side of an interval misses in small samples."""

import warnings

import numpy as np
import pytest
from scipy import special

import fasttrunc as ft
from tests import surveys
from tests.reference import rejection_sample

from .bench_fits import in_ball
from .bench_surveys import in_bowl, logistic


def equicorrelated(d, correlation):
    return correlation + (1 - correlation) * np.eye(d)


def plain(d, correlation, region, n, step=0.0):
    def run(rng):
        x = ft.TruncatedNormal(np.zeros(d), equicorrelated(d, correlation), region).rvs(n, rng)
        return ft.fit(x := (x / step).round() * step if step else x, region, rng=rng), x

    return run


def regression(k, region, n, size=0.0):
    """Two predictors and a limit follow the outcomes. `size` is that of any errors."""

    def run(rng):
        x = rng.normal(size=(8 * n, 3))
        y = 0.4 * x[:, :2] @ np.ones((2, k)) + rng.multivariate_normal(np.zeros(k), equicorrelated(k, 0.3), len(x))
        errors, added = surveys.noise(len(x), k, rng, size)
        data = np.column_stack([y + added, x])
        kept = np.flatnonzero(rng.random(len(x)) < region.probability(data))[:n]
        return ft.regress(data[kept], region, range(k), [k, k + 1], errors=errors[kept], rng=rng), data[kept]

    return run


def counted(rng):
    x = rng.normal(size=600)
    return ft.fit(kept := x[x > 0], ft.Box(0), n_outside=len(x) - len(kept)), kept


RIGHT = {
    "half-line, n = 300, counted": counted,
    "half-line, n = 200": plain(1, 0, ft.Box(-0.5), 200),
    "half-line, n = 20,000, rounded": plain(1, 0, ft.Box(0.95), 20_000, step=0.1),
    "box, d = 3, n = 200": plain(3, 0.5, ft.Box(-1, 2.5), 200),
    "opaque ball, d = 5, n = 500": plain(5, 0.3, ft.Oracle(in_ball, (np.full(5, 0.5), 3.0)), 500),
    "selection, d = 2, n = 300": plain(2, 0.3, ft.Selection(logistic, (np.ones(2), 0.0)), 300),
    "one floor, d = 30, correlations 0.9, n = 200": plain(30, 0.9, ft.Box(-0.5, columns=0), 200),
    "half-space, d = 100, n = 200": plain(100, 0.3, ft.HalfSpace(-np.ones(100), 30), 200),
    "trimmed, d = 100, n = 2,000": plain(100, 0.3, ft.Box(-3, 3), 2000),
    "regression, limits by row, n = 200": regression(1, ft.HalfSpace([-1, 1], 0, columns=[0, 3]), 200),
    "regression, 3 outcomes, curved, errors, n = 500": regression(
        3, ft.Oracle(in_bowl, (-0.7,), columns=range(3)), 500, 0.5
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_false_alarms(row, name, runs=1000):
    rng, pvalues = np.random.default_rng(0), []
    with warnings.catch_warnings(action="ignore", category=ft.ConvergenceWarning):
        for _ in range(runs):
            result, data = RIGHT[name](rng)
            pvalues += [result.check(data).pvalue] if result.converged else []
    rates = {f"p < {level}": float(np.mean(np.less(pvalues, level))) for level in (0.05, 0.01)}
    row("False alarms", {"right model": name, **{key: f"{rate:.1%}" for key, rate in rates.items()}})
    assert 0.03 <= rates["p < 0.05"] <= 0.07


SMALL = {
    "half-line from the mean, n = 50": (1, ft.Box(0), 50),
    "half-line from 1 sd, n = 200": (1, ft.Box(1), 200),
    "interval (−1, 2), n = 50": (1, ft.Box(-1, 2), 50),
    "interval (−1.5, 1.5), n = 50": (1, ft.Box(-1.5, 1.5), 50),
    "3-column box (−1, 2.5), n = 50": (3, ft.Box(-1, 2.5), 50),
    "3-column box (−0.5, ∞), n = 50": (3, ft.Box(-0.5), 50),
    "3-column box (−1, 2), n = 200": (3, ft.Box(-1, 2), 200),
    "floor on one of 3 columns, n = 50": (3, ft.Box(0, columns=0), 50),
}


@pytest.mark.parametrize("name", SMALL)
def test_misses(row, name, runs=2000):
    """Fits on the boundary count too: their intervals are open on one side."""
    (d, region, n), rng, misses = SMALL[name], np.random.default_rng(0), {}
    cov, pairs = equicorrelated(d, 0.4), np.triu_indices(d, 1)
    quantities = {"mean": ("mean", slice(None), 0), "variance": ("cov", np.diag_indices(d), 1)}
    quantities |= {"covariance": ("cov", pairs, 0.4), "correlation": ("corr", pairs, 0.4)} if d > 1 else {}
    with warnings.catch_warnings(action="ignore"):
        for _ in range(runs):
            result = ft.fit(rejection_sample(np.zeros(d), cov, region.contains, n, rng), region, rng=rng)
            for method in ("wald", "natural"):
                for label, (of, entries, truth) in quantities.items():
                    low, high = result.conf_int(of=of, method=method)[entries].T
                    misses.setdefault((label, method), []).append([np.mean(truth < low), np.mean(truth > high)])
    rates = {key: np.mean(each, 0) for key, each in misses.items()}
    shown = {key: "{:.1%}, {:.1%}".format(*rate) for key, rate in rates.items()}
    labels = "mean", "variance", "covariance", "correlation"
    row(
        "Misses",
        {"problem": name, "Wald's mean": shown["mean", "wald"], **{x: shown.get((x, "natural"), "") for x in labels}},
    )
    assert 0.01 <= rates["mean", "natural"].min() <= rates["mean", "natural"].max() <= 0.04


@pytest.mark.parametrize(
    ("d", "n", "share", "floor"),
    [(1, 50, 0.75, -np.inf), (1, 50, 0.4, -np.inf), (1, 200, 0.95, -np.inf), (2, 50, 0.5, -np.inf), (1, 100, 0.5, -1)],
)
def test_censored_intervals(row, d, n, share, floor, runs=2000):
    """A share of each column's recorded values is censored above."""
    rng, cov, region = np.random.default_rng(0), equicorrelated(d, 0.4), ft.Box(floor)
    limit = special.ndtri(1 - share * special.ndtr(-floor))
    truths = {"mean": ("mean", 0, 0), "variance": ("cov", (0, 0), 1)} | (
        {"correlation": ("corr", (0, 1), 0.4)} if d > 1 else {}
    )
    held, infinite = {label: [] for label in truths}, []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(runs):
            result = ft.fit(rejection_sample(np.zeros(d), cov, region.contains, n, rng), region, censored=(None, limit))
            infinite.append(np.isinf(result.conf_int(method="natural")).any())
            for label, (of, entry, truth) in truths.items():
                low, high = result.conf_int(of=of, method="natural")[entry]
                held[label].append(low <= truth <= high)
    shown = {
        label: f"{np.mean(held[label]):.1%}" if label in held else "" for label in ("mean", "variance", "correlation")
    }
    problem = f"d = {d}, n = {n}, {share:.0%} censored" + (f", floor {floor}" if np.isfinite(floor) else "")
    row("Censored intervals", {"problem": problem, **shown, "infinite": f"{np.mean(infinite):.1%}"})
    least = 0.93 if floor == -np.inf else 0.9  # docs/performance.md says where they fall short
    assert all(least <= np.mean(each) <= 0.97 for each in held.values())
