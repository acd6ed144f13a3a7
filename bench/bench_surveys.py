"""The speed and memory of regression, soft selection, measurement errors and the check."""

import math
import tracemalloc

import numba
import numpy as np
import pytest

import fasttrunc as ft
from tests import surveys
from tests.reference import Ridge, score_in
from tests.surveys import estimates

from . import rivals
from .bench_fits import in_box

TABLE = "Surveys"


def one_outcome(n):
    design, y, _ = surveys.population(2 * n + 10_000, 20, 1, seed=0)
    kept = np.flatnonzero(y[:, 0] >= (limit := np.median(y)))[:n]
    return np.column_stack([y, design[:, 1:]])[kept], design[kept], ft.Box(lower=limit)


def test_one_outcome(compare):
    data, design, region = one_outcome(1_000_000)
    y = data[:, 0].copy()
    compare(
        ("`regress` with s.e., 20 predictors, a million rows",
         lambda _: ft.regress(data, region, 0, range(1, 21)).coef_se),
        ("`np.linalg.lstsq`", lambda _: np.linalg.lstsq(design, y, rcond=None)),
        table=TABLE,
    )  # fmt: skip


@numba.njit(fastmath={"reassoc", "contract"})
def in_bowl(y, edge):
    square = 0.0
    for j in range(1, len(y)):
        square += y[j] * y[j]
    return y[0] > edge + 0.1 * square


def ten_outcomes(n):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(5 * n), rng.normal(size=(5 * n, 10))])
    y = design @ rng.normal(0, 0.1, (11, 10)) + rng.standard_normal((5 * n, 10)) @ (
        np.eye(10) + rng.normal(0, 0.1, (10, 10))
    )

    def depth(y):
        return y[:, 0] - 0.1 * np.einsum("ij,ij->i", y[:, 1:], y[:, 1:])

    edge = np.quantile(depth(y), 0.8)
    kept = depth(y) > edge
    return design[kept], y[kept], ft.Oracle(in_bowl, (edge,)), lambda y: depth(y) > edge


def gaps(answers, best):
    """Root mean square distances from a far more precise fit, in its standard errors."""
    point, se = estimates(best)
    return [
        float(np.sqrt(np.mean([((surveys.flat(np.ravel(a), b) - point) / se) ** 2 for a, b in each])))
        for each in answers
    ]


def record(row, problem, rival, timings, best):
    (seconds, fits), (theirs, answers) = timings
    own, other = gaps([[surveys.unflat(estimates(fit)[0], len(fit.cov)) for fit in fits], answers], best)
    times = {"fasttrunc s": seconds, "gap": own, "rival s": theirs, "its gap": other, "ratio": theirs / seconds}
    row("Surveys against rivals", {"problem": problem, "rival": rival, **times})


def test_ten_outcomes(race, row):
    design, y, region, inside = ten_outcomes(100_000)
    arguments = np.column_stack([y, design[:, 1:]]), region, range(10), range(10, 20)
    timings = race(
        lambda seed: ft.regress(*arguments, rng=seed),
        lambda seed: rivals.vectorised_regression(design, y, inside, seed),
    )
    record(
        row,
        "10 outcomes, 10 predictors, 100,000 rows, mass 0.2",
        "NumPy",
        timings,
        ft.regress(*arguments, tol=0.04, rng=99),
    )


def test_errors(race, row):
    pytest.importorskip("pygmmis")
    _, y, rng = surveys.population(40_000, 0, 3, seed=0)
    errors, added = surveys.noise(len(y), 3, rng)
    bounds = y.mean(0) - 0.8 * y.std(0), y.mean(0) + 2 * y.std(0)
    inside, region = ft.Box(*bounds).contains, ft.Oracle(in_box, bounds)
    kept = np.flatnonzero(inside(y + added))[:10_000]
    x, errors = (y + added)[kept], errors[kept]
    timings = race(
        lambda seed: ft.fit(x, region, errors=errors, rng=seed),
        lambda seed: rivals.pygmmis_fit(x, inside, seed, errors),
    )
    record(
        row,
        "`errors=`, a box, d = 3, n = 10,000",
        "pyGMMis",
        timings,
        ft.fit(x, region, errors=errors, tol=0.02, rng=99),
    )


@numba.njit(fastmath={"reassoc", "contract"})
def logistic(x, a, edge):
    score = -edge
    for j in range(len(x)):
        score += a[j] * x[j]
    return 1 / (1 + math.exp(-4 * score))


@pytest.mark.parametrize(("d", "n"), [(1, 20_000), (3, 20_000), (10, 100_000), (100, 50_000)])
def test_selection(compare, d, n):
    rng = np.random.default_rng(0)
    a, x = np.full(d, d**-0.5), rng.standard_normal((4 * n, d))
    soft, hard = ft.Selection(logistic, (a, 0.5)), ft.Oracle(score_in, (a, np.array([[0.5, np.inf]])))
    thinned, cut = x[rng.random(len(x)) < soft.probability(x)][:n], x[hard.contains(x)][:n]
    compare(
        (f"a logistic `Selection`, d = {d}, n = {n:,}", lambda seed: ft.fit(thinned, soft, rng=seed)),
        ("an oracle's hard cut there", lambda seed: ft.fit(cut, hard, rng=seed)),
        table=TABLE,
    )


@pytest.mark.parametrize(
    ("d", "n", "opaque"),
    [(1, 20_000, False), (1, 1_000_000, False), (10, 100_000, True), (100, 20_000, False), (100, 20_000, True)],
)
def test_check(compare, d, n, opaque):
    ridge = Ridge.half_space(d, n, 0.5, seed=0)
    region = ridge.oracle if opaque else ridge.region
    result = ft.fit(ridge.x, region, rng=0)
    compare(
        (f"`check`, {'an oracle' if opaque else 'a shape'}, d = {d}, n = {n:,}", lambda _: result.check(ridge.x)),
        ("two fits and a pass", lambda _: (ft.fit(ridge.x, region), ft.fit(ridge.x, region), ft.Moments.of(ridge.x))),
        table=TABLE,
    )


@pytest.mark.parametrize("outcomes", [1, 10])
def test_memory(row, outcomes):
    peaks = {}
    for n in (100_000, 1_000_000, 3_000_000):
        if outcomes == 1:
            data, _, region = one_outcome(n)
        else:
            design, y, region, _ = ten_outcomes(n)
            data = np.column_stack([y, design[:, 1:]])
        for _ in range(2):  # the first may compile
            tracemalloc.start()
            ft.regress(data, region, range(outcomes), range(outcomes, data.shape[1]), rng=0)
            peaks[f"peak MB, n = {n:,}"] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
    row("Memory of a regression", {"outcomes": outcomes, **peaks})
    assert max(peaks.values()) < 1.5 * min(peaks.values())
