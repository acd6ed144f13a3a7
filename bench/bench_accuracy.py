"""The solver on problems with exact answers, with each of its corrections switched off in turn.

Errors are root mean squares over the seeds, in standard errors; `tol` is 0.25. A correction stays only if the
study misses it: in accuracy, in the standard errors, or in work.
"""

import warnings
from functools import cache

import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._estimate import averaging
from fasttrunc._estimate.boundary import Margin
from fasttrunc._estimate.by_moments import information, moment_objective, newton_step, route
from fasttrunc._estimate.by_moments.directions import choose_features
from fasttrunc._inference import standard_errors
from tests.blocks import Blocks, line, sphere
from tests.reference import equicorrelated_box
from tests.twin_regions import Twins

INF, SEEDS = np.inf, 4
HALF = line((0, INF))
PROBLEMS = {
    "half-space, d = 300": lambda: Blocks(300, 15_000, [line((0.5, INF))], rotated=True),
    "two tails, d = 20": lambda: Blocks(20, 10_000, [line((-INF, -1.5), (1.8, INF))], rotated=True),
    "rotated orthant, d = 40": lambda: Blocks(40, 10_000, [HALF] * 40, rotated=True),
    "box, d = 40": lambda: Blocks(40, 10_000, [line((-1, 1.5))] * 40),
    "disc, d = 2": lambda: Blocks(2, 3000, [sphere(2, 0, 0.3)]),
    "shell, d = 8": lambda: Blocks(8, 5000, [sphere(8, 0.4, 0.6)]),
    "disc, d = 100": lambda: Blocks(100, 10_000, [sphere(2, 0, 0.5)], rotated=True),
    "outside a ball, 3 of 40": lambda: Blocks(40, 5000, [sphere(3, 0.99, 1)], rotated=True),
    "10 discs, d = 20": lambda: Blocks(20, 3000, [sphere(2, 0, 0.8)] * 10),
    "cylinder, 13 of 26": lambda: Blocks(26, 6000, [sphere(13, 0.7, 1)]),
    "cylinder, 50 of 100": lambda: Blocks(100, 5000, [sphere(50, 0, 0.2)]),
    "sphere, d = 300": lambda: Blocks(300, 4000, [sphere(300, 0, 0.4)]),
}
TWINS = {
    "ball, one factor, d = 50, n = 2,500": ("one factor", 50, 2500, "inside"),
    "ball, dense, d = 80, n = 800": ("dense", 80, 800, "inside"),
    "outside it, one factor, d = 100, n = 3,000": ("one factor", 100, 3000, "outside"),
    "outside it, dense, d = 80, n = 800": ("dense", 80, 800, "outside"),
    "a thin band, dense, d = 30, n = 3,000": ("dense", 30, 3000, "band"),
}
SWITCHES = {
    "nothing": [],
    "cross-fitting": [(newton_step, "choose_features", lambda *args: choose_features(*args[:4]))],
    "`Readings`": [(newton_step, "_FEW", INF)],
    "`flatter`": [(module, "flatter", lambda *_: None) for module in (moment_objective, standard_errors)],
    "`room_for_noise`": [(moment_objective, "room_for_noise", lambda *_: 0.0)],
    "`quadratic_remainder`": [(averaging, "quadratic_remainder", lambda *_: 0.0)],
    "`noise_ceiling`": [(moment_objective.MomentObjective, "noise_ceiling", lambda *_: 1.0)],
    "`sharp_variance`": [(Margin, "sharp_variance", lambda margin: 1.0)],
    "`shrink`": [(information, "shrink", lambda *_: None)],
    "`Sites`": [(module, "Sites", lambda *_: None) for module in (newton_step, standard_errors)],
    "`matched`": [(route, "matched", lambda frame, slabs: frame)],
}


@cache
def twins_named(name):
    return Twins(*TWINS[name])


@cache
def problem_named(name):
    return PROBLEMS[name]()


def fits(data, region, seeds=SEEDS):
    with warnings.catch_warnings(action="ignore"):
        return [ft.fit(data, region, rng=seed, max_draws=5e6) for seed in range(seeds)]


def errors_of(problem, results):
    return np.sqrt(np.mean([problem.distance(result.mean, result.cov) ** 2 for result in results], 0))


def ratios_of(problem, result):
    return np.append(result.mean_se, result.cov_se.diagonal()) / np.concatenate(problem.errors())


@pytest.mark.parametrize("name", PROBLEMS)
def test_accuracy(row, name):
    problem = problem_named(name)
    results = fits(problem.x, problem.oracle)
    (gap, along), claimed = errors_of(problem, results), float(np.mean([result.mc_error for result in results]))
    ratios = ratios_of(problem, results[0])
    columns = {"`mc_error`": claimed, "gap": f"{gap:.2f}", "along the cuts": f"{along:.2f}"}
    row("Accuracy", {"problem": name, **columns, "s.e. over exact": f"{ratios.min():.2f} to {ratios.max():.2f}"})
    assert all(result.converged for result in results) and gap < 0.3 and along < 0.6


@pytest.mark.parametrize("name", TWINS)
def test_as_users_read_it(row, name):
    twins = twins_named(name)
    results = fits(twins.x, twins.oracle, 4 * SEEDS)
    errors, claimed = twins.errors(results), float(np.mean([result.mc_error for result in results]))
    read = dict(zip(("means", "variances", "covariances", "first axis"), (f"{e:.2f}" for e in errors), strict=True))
    row("As users read it", {"problem": name, "`mc_error`": claimed, **read})
    assert all(result.converged for result in results) and errors.max() < 0.6


@pytest.mark.parametrize("switch", SWITCHES)
def test_without(row, monkeypatch, switch):
    for change in SWITCHES[switch]:
        monkeypatch.setattr(*change)
    results = {name: fits(problem_named(name).x, problem_named(name).oracle) for name in PROBLEMS}
    gap, along = np.max([errors_of(problem_named(name), each) for name, each in results.items()], 0)
    ratios = [ratios_of(problem_named(name), results[name][0]) for name in PROBLEMS if name.endswith(("20", "40"))]
    read = max(twins.errors(fits(twins.x, twins.oracle)).max() for twins in map(twins_named, TWINS))
    # Cuts that interact leave a small precision, on which the standard errors depend.
    floored = fits(ft.Moments(1000, *equicorrelated_box(30, 0.3, 3, INF)[1:]), ft.Box(3), 16)
    spread = np.std([np.log(result.mean_se[0]) for result in floored], ddof=1)
    every = [result for each in results.values() for result in each]
    errors = {"worst gap": f"{gap:.2f}", "along the cuts": f"{along:.2f}", "as read": f"{read:.2f}"}
    of_errors = {"worst s.e.": f"{abs(np.concatenate(ratios) - 1).max():.0%}", "an s.e.'s spread": f"{spread:.1%}"}
    calls = int(np.exp(np.mean([np.log(result.n_draws / 1000) for result in every])))
    work = {"not converged": sum(not result.converged for result in every), "thousand calls": calls}
    row("Corrections", {"without": switch, **errors, **of_errors, **work})
