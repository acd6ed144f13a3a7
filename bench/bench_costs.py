"""fasttrunc against itself, and against the least that the job could cost."""

import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._kernels.generator import fill_normal
from tests.reference import Ridge

from . import rivals
from .problems import Core
from .report import SCALING

FIRST_FIT = """
import numpy as np, fasttrunc as ft
x = np.random.default_rng(0).normal(size=(20_000, 10))
assert "converged" in ft.fit(x[{}], {}, rng=0).summary()
"""
FIRST_FITS = {
    "one cut, built in": FIRST_FIT.format("x[:, 0] > 0", "ft.Box(lower=0, columns=0)"),
    "the README's oracle": FIRST_FIT.format("x[:, 0] > x[:, 1] ** 2", "lambda p: p[0] > p[1] ** 2"),
    "a `Box` on every column": FIRST_FIT.format("(x > -1).all(1)", "ft.Box(lower=-1)"),
}
FLOOR = "import numba, scipy.linalg; numba.njit(lambda x: x + 1)(1)"


def fitting(problem, **options):
    return lambda seed: ft.fit(problem.x, problem.oracle, rng=seed, **options)


def test_structure_beside_np_cov(compare):
    problem = Ridge.half_space(200, 200_000, 0.3, 0)
    region = ft.HalfSpace(-problem.a, -problem.cuts[0, 0])
    compare(
        ("`HalfSpace`, d = 200, n = 200,000", lambda seed: ft.fit(problem.x, region)),
        ("`np.cov` of the same rows", lambda seed: np.cov(problem.x, rowvar=False)),
    )


def repeated(function, times=100):
    return lambda seed: [function(seed) for _ in range(times)]


def test_one_column_beside_an_optimiser(compare):
    x, region = np.abs(np.random.default_rng(0).normal(size=1000)), ft.Box(0)
    assert ft.fit(x, region).mean[0] == pytest.approx(rivals.minimised(x, 0)[0], abs=1e-3)
    ours = "fasttrunc", repeated(lambda seed: ft.fit(x, region))
    compare(("100 one-column fits by `scipy.optimize.minimize`", repeated(lambda seed: rivals.minimised(x, 0))), ours)


def test_a_small_summary(compare):
    fit = fitting(Ridge.half_space(3, 1000, 0.3, 0))
    summaries = repeated(lambda seed: str(fit(seed).summary()), 20)
    compare(("20 fits with `summary()`, d = 3, n = 1,000", summaries), ("the fits alone", repeated(fit, 20)))


def test_a_rare_region(compare):
    rare, common = (Ridge.half_space(10, 100_000, mass, 0) for mass in (1e-6, 0.5))
    compare(("half-space of mass 1e-6, d = 10, n = 100,000", fitting(rare)), ("mass 0.5", fitting(common)))


@pytest.mark.parametrize("name", ["half-space", "ellipsoid"])
def test_workers(compare, name):
    problem = Ridge.half_space(100, 50_000, 0.1, 0) if name == "half-space" else Core(100, 50_000, 0.1)
    compare((f"one worker, {name}, d = 100", fitting(problem, workers=1)), ("two workers", fitting(problem, workers=2)))


def test_what_the_machine_gives_two_threads(compare):
    def run(workers):
        with ThreadPoolExecutor(workers) as pool:
            list(
                pool.map(lambda out: [fill_normal(out, np.uint64(1)) for _ in range(200)], np.empty((2, 1 << 20), "f"))
            )

    compare(("one thread, the generator alone", lambda seed: run(1)), ("two threads", lambda seed: run(2)))


def test_standard_errors(compare):
    problem = Ridge.half_space(300, 30_000, 0.3, 0)
    fits = [fitting(problem)(seed) for seed in range(6)]
    compare(("standard errors, half-space, d = 300", lambda seed: fits.pop().cov_se), ("the fit", fitting(problem)), 5)


def process(code, cache):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)})


@pytest.mark.parametrize("name", FIRST_FITS)
def test_the_first_fit(race, row, tmp_path_factory, name):
    code, warm = FIRST_FITS[name], tmp_path_factory.mktemp("warm")
    (cached, _), (floor, _), (cold, _) = race(
        lambda seed: process(code, warm),
        lambda seed: process(FLOOR, warm),
        lambda seed: process(code, tmp_path_factory.mktemp("cold")),
    )
    ratios = {"empty ÷ floor": cold / floor, "cached ÷ floor": cached / floor}
    row("The first fit", {"job, d = 10": name, "empty cache s": cold, "cached s": cached, "floor s": floor, **ratios})


def test_an_oracle_that_reads_one_column_of_many(compare):
    x = np.random.default_rng(0).normal(size=(30_000, 3000))
    x[:, 0] = np.abs(x[:, 0])

    def fitting(**columns):
        region = ft.Oracle(lambda v: v[0] >= 0, **columns)
        return lambda seed: ft.fit(x, region, rng=seed).cov_se

    compare(("`v[0] >= 0` with s.e., d = 3,000, n = 30,000", fitting()), ("with `columns=`", fitting(columns=0)), 2)


@pytest.mark.parametrize(("d", "n"), [(10, 30_000), (100, 30_000), (100, 300_000), (1000, 30_000)])
def test_time_and_memory(race, row, d, n):
    problem = Ridge.half_space(d, n, 0.3, 0)
    ((seconds, _),) = race(fitting(problem), rounds=3)
    tracemalloc.start()  # kernels allocate nothing of their own, so this sees every buffer
    result = fitting(problem)(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.reset_peak()
    assert result.cov_se.all()
    later = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sizes = {"data MB": problem.x.nbytes / 1e6, "peak MB, fit": peak / 1e6, "peak MB, standard errors": later / 1e6}
    row("Time and memory", {"d": d, "n": n, "s": seconds, **sizes})


@pytest.mark.parametrize("n", [3000, 30_000, 300_000])
@pytest.mark.parametrize("d", [3, 10, 30])
def test_error_beside_theorem_one(row, d, n):
    errors = []
    for seed in range(10):
        problem = Ridge.half_space(d, n, 0.3, seed)
        result, white = fitting(problem)(seed), np.linalg.inv(np.linalg.cholesky(problem.cov))
        misses = white @ (result.mean - problem.mean), np.eye(d) - white @ result.cov @ white.T
        errors.append([np.sum(miss**2) for miss in misses])
    of_mean, of_cov = np.sqrt(np.mean(errors, 0)).tolist()
    row(SCALING, {"d": d, "n": n, "d/√n": d / n**0.5, "mean error": of_mean, "covariance error": of_cov})


@pytest.mark.parametrize("name", ["robust", "clusters"])
def test_robust_errors_in_many_columns(compare, name):
    rng = np.random.default_rng(0)
    x, region = rng.normal(size=(60_000, 500)) + rng.normal(size=(60_000, 1)), ft.Box(-0.5, columns=0)
    x = x[region.contains(x)]
    options = {"robust": True} if name == "robust" else {"clusters": np.arange(len(x)) % 100}
    compare(
        (f"`{name}=` with s.e., one cut, d = 500, n = 38,000", lambda seed: ft.fit(x, region, **options).cov_se),
        ("without it", lambda seed: ft.fit(x, region).cov_se),
        rounds=3,
    )
