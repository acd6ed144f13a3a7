"""Windows that slide by one row, each fitted from the one before and from nothing."""

import time

import numpy as np

import fasttrunc as ft

from .bench_everyday import above, scores, shallow_drawdown
from .bench_race import NO_WEIGHTS

D, WINDOW, SLIDES, MASS = 200, 750, 150, 0.7
COLD = 20  # of the windows, that are also fitted from nothing
FINE = 0.05  # the `tol` of the fit that judges the last one


def turnover(covs):
    """The mean change from one window to the next in the weights of the minimum-variance portfolio."""
    weights = np.linalg.solve(covs, np.ones((len(covs), D, 1)))[..., 0]
    return float(np.abs(np.diff(weights / weights.sum(1, keepdims=True), axis=0)).sum(1).mean())


def test_a_drawdown_rule(row):
    rng = np.random.default_rng(0)
    n = 2 * (WINDOW + SLIDES)
    x = rng.normal(size=(n, 1)) * rng.normal(1, 0.3, D) + rng.normal(size=(n, D)) * rng.uniform(1, 2.5, D)
    level = np.quantile(scores(shallow_drawdown, x, NO_WEIGHTS), 1 - MASS)
    region = ft.Oracle(above, (shallow_drawdown, NO_WEIGHTS, level))
    x = x[region.contains(x)]
    windows = [x[first : first + WINDOW] for first in range(SLIDES + 1)]

    fits = {"from the last": [ft.fit(windows[0], region, rng=0)], "from nothing": []}
    seconds = {name: [] for name in fits}
    for i, window in enumerate(windows[1:], 1):
        starts = {"from the last": fits["from the last"][-1]} | ({"from nothing": None} if i <= COLD else {})
        for name, start in starts.items():
            started = time.perf_counter()
            fits[name].append(ft.fit(window, region, start=start, rng=i))
            seconds[name].append(time.perf_counter() - started)

    plain = turnover([np.cov(window.T) for window in windows])
    for name, each in fits.items():
        assert all(fit.converged for fit in each)
        fine = ft.fit(windows[len(seconds[name])], region, tol=FINE, rng=0)
        gap = float(np.sqrt(np.mean(((each[-1].cov - fine.cov) / fine.cov_se) ** 2)))
        calls = int(np.mean([fit.n_draws for fit in each[1:]]))
        moves = {"turnover, over the sample's": turnover([fit.cov for fit in each]) / plain, "last gap": gap}
        row("Rolling windows", {"start": name, "s": float(np.mean(seconds[name][:COLD])), "calls": calls, **moves})
