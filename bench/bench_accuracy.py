"""The solver on problems with exact answers, with each of its corrections switched off in turn.

Errors are root mean squares over the seeds, in standard errors; `tol` is 0.25. A correction stays only if the
study misses it: in accuracy, in the standard errors, or in work.
"""

import time
import warnings
from functools import cache

import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._solve import averaging, batched, curvature, newton, route
from tests.blocks import Blocks, line, sphere
from tests.reference import equicorrelated_box

INF, SEEDS = np.inf, 4
HALF = line((0, INF))
PROBLEMS = {
    "half-space, d = 300": lambda: Blocks(300, 15_000, [line((0.5, INF))], rotated=True),
    "two tails, d = 20": lambda: Blocks(20, 10_000, [line((-INF, -1.5), (1.8, INF))], rotated=True),
    "rotated orthant, d = 40": lambda: Blocks(40, 10_000, [HALF] * 40, rotated=True),
    "disc, d = 2": lambda: Blocks(2, 3000, [sphere(2, 0, 0.3)]),
    "shell, d = 8": lambda: Blocks(8, 5000, [sphere(8, 0.4, 0.6)]),
    "disc, d = 100": lambda: Blocks(100, 10_000, [sphere(2, 0, 0.5)], rotated=True),
    "outside a ball, 3 of 40": lambda: Blocks(40, 5000, [sphere(3, 0.99, 1)], rotated=True),
    "10 discs, d = 20": lambda: Blocks(20, 3000, [sphere(2, 0, 0.8)] * 10),
    "cylinder, 13 of 26": lambda: Blocks(26, 6000, [sphere(13, 0.7, 1)]),
    "cylinder, 50 of 100": lambda: Blocks(100, 5000, [sphere(50, 0, 0.2)]),
    "sphere, d = 300": lambda: Blocks(300, 4000, [sphere(300, 0, 0.4)]),
}
measure = curvature.split_cuts
SWITCHES = {
    "nothing": [],
    "`second_order`": [(newton, "second_order", lambda gap, noise: 0 * gap)],
    "`echo`": [(newton, "echo", lambda features, *_: np.zeros(features.size))],
    "`leftover`": [(averaging, "leftover", lambda *_: [0.0] * 3)],
    "`noise_ceiling`": [(module, "noise_ceiling", lambda model: 1.0) for module in (averaging, batched)],
    "`sharp_goal`": [(batched, "sharp_goal", lambda margin: 1.0)],
    "`shrink`": [(curvature, "shrink", lambda *_: None)],
    "`watch`": [(curvature.Curvature, "watch", lambda *_: None)],
    "`Sites`": [(curvature, "split_cuts", lambda *args: (*measure(*args)[:2], []))],
    "`matched`": [(route, "matched", lambda frame, slabs: frame)],
}


@cache
def problem_named(name):
    problem = PROBLEMS[name]()
    ft.fit(problem.x, problem.oracle, tol=3, rng=0)
    return problem


def fits(data, region):
    with warnings.catch_warnings(action="ignore"):
        return [ft.fit(data, region, rng=seed, max_draws=3e7) for seed in range(SEEDS)]


def errors_of(problem, results):
    return np.sqrt(np.mean([problem.distance(result.mean, result.cov) ** 2 for result in results], 0))


@pytest.mark.parametrize("name", PROBLEMS)
def test_accuracy(row, name):
    problem = problem_named(name)
    results = fits(problem.x, problem.oracle)
    (gap, along), claimed = errors_of(problem, results), float(np.mean([result.mc_error for result in results]))
    ratios = np.append(results[0].mean_se, results[0].cov_se.diagonal()) / np.concatenate(problem.errors())
    columns = {"`mc_error`": claimed, "gap": f"{gap:.2f}", "along the cuts": f"{along:.2f}"}
    row("Accuracy", {"problem": name, **columns, "s.e. over exact": f"{ratios.min():.2f} to {ratios.max():.2f}"})
    assert all(result.converged for result in results) and gap < 0.3 and along < 0.6


@pytest.mark.parametrize("switch", SWITCHES)
def test_without(row, monkeypatch, switch):
    problems = list(map(problem_named, PROBLEMS))
    for change in SWITCHES[switch]:
        monkeypatch.setattr(*change)
    errors, seconds, failed = [], [], 0
    for problem in problems:
        started = time.perf_counter()
        results = fits(problem.x, problem.oracle)
        seconds.append((time.perf_counter() - started) / SEEDS)
        errors.append(errors_of(problem, results))
        failed += sum(not result.converged for result in results)
    # Cuts that interact leave a small precision, on which the standard errors hang.
    data = ft.Moments(20_000, *equicorrelated_box(80, 0.3, 0.5, INF)[1:])
    spread = np.std([np.log(result.cov_se[0, 0]) for result in fits(data, ft.Box(0.5))], ddof=1)
    (gap, along), typical = np.max(errors, 0), float(np.exp(np.log(seconds).mean()))
    columns = {"worst gap": f"{gap:.2f}", "worst along the cuts": f"{along:.2f}", "spread of an s.e.": f"{spread:.1%}"}
    row("Corrections", {"without": switch, **columns, "not converged": failed, "typical s": typical})
