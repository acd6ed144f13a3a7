"""Whole fits beside their rivals. Gaps are distances from the exact estimate, in standard errors."""

import tracemalloc

import numba
import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc import baseline
from tests.reference import Ridge, equicorrelated_box, flat, newton_gap, population, rejection_sample

from . import rivals
from .problems import Core, rms_distance
from .report import FITS

SIZES = [
    (2, 100_000, 0.1),
    (10, 100_000, 0.1),
    (30, 50_000, 0.1),
    (100, 50_000, 0.1),
    (300, 30_000, 0.3),
    (1000, 30_000, 0.5),
]


@pytest.mark.parametrize(("d", "n", "mass"), SIZES)
@pytest.mark.parametrize("name", ["half-space", "ellipsoid"])
def test_opaque_oracles(race, row, name, d, n, mass):
    problem = Ridge.half_space(d, n, mass, 0) if name == "half-space" else Core(d, n, mass)
    (ours, fits), (theirs, estimates) = race(
        lambda seed: ft.fit(problem.x, problem.oracle, rng=seed),
        lambda seed: rivals.vectorised(problem.x, problem.inside, seed),
        rounds=5 if d < 1000 else 2,
    )
    assert all(fit.converged for fit in fits)
    gaps = ["{:.2f}, {:.2f}".format(*rms_distance(problem, found)) for found in (fits, estimates)]
    times = {"fasttrunc s": ours, "gap, along the cut": gaps[0], "NumPy s": theirs, "NumPy's gaps": gaps[1]}
    row(FITS, {"region": name, "d": d, "n": n, "mass": mass, **times, "× NumPy": theirs / ours})


@pytest.mark.parametrize("d", [2, 10])
def test_the_papers_algorithm(race, row, d):
    problem = Ridge.half_space(d, 50_000, 0.3, 0)
    (ours, fits), (theirs, estimates) = race(
        lambda seed: ft.fit(problem.x, problem.oracle, method="paper", restarts=1, tol=1e3, rng=seed),  # one pass
        lambda seed: rivals.python_loop(problem.x, lambda x: x @ problem.a >= problem.cuts[0, 0], seed),
    )
    gaps = [rms_distance(problem, found)[0] for found in (fits, estimates)]
    columns = {"fasttrunc s": ours, "gap": gaps[0], "Python loop s": theirs, "its gap": gaps[1], "ratio": theirs / ours}
    row("Algorithm 1, one pass", {"d": d, **columns})


@pytest.mark.parametrize("mass", [0.5, 0.2])
def test_many_small_fits(race, row, mass):
    problems = [Ridge.half_space(3, 1000, mass, seed) for seed in range(30)]
    (ours, fits), (theirs, estimates) = race(
        lambda seed: [ft.fit(p.x, p.oracle, rng=seed) for p in problems],
        lambda seed: [rivals.vectorised(p.x, p.inside, seed) for p in problems],
    )
    gaps = [
        float(np.sqrt(np.mean([rms_distance(p, [e])[0] ** 2 for p, e in zip(problems, found[0], strict=True)])))
        for found in (fits, estimates)
    ]
    times = {"fasttrunc ms": ours / 0.03, "gap": gaps[0], "NumPy ms": theirs / 0.03, "its gap": gaps[1]}
    row("Many small fits", {"mass": mass, **times, "ratio": theirs / ours})


@numba.njit
def in_box(x, lower, upper):
    inside = True
    for j in range(len(x)):
        inside &= (lower[j] <= x[j]) & (x[j] <= upper[j])
    return inside


BOXES = {  # d, n, the correlation, and the limits of every column
    "box": (16, 20_000, 0.3, -1.0, 1.5),
    "floors": (50, 10_000, 0.3, -1.0, np.inf),
    "orthant": (60, 10_000, 0.2, 0.0, np.inf),
    "trimmed at 2 sd": (200, 5000, 0.2, -2.0, 2.0),
}


@pytest.mark.parametrize("name", BOXES)
def test_many_cuts(race, row, name):
    """All get the exact moments, so the estimate is the truth. A gap is over the means and covariances themselves."""
    d, n, correlation, low, high = BOXES[name]
    log_mass, *moments = equicorrelated_box(d, correlation, low, high)
    data, limits = ft.Moments(n, *moments), (np.full(d, low), np.full(d, high))
    oracle = ft.Oracle(in_box, limits)
    ft.fit(data, oracle, rng=0)
    (shape, fits), (opaque, others), (theirs, estimates) = race(
        lambda seed: ft.fit(data, ft.Box(*limits), rng=seed),
        lambda seed: ft.fit(data, oracle, rng=seed),
        lambda seed: rivals.tilted(data, *limits, seed),
    )
    assert all(fit.converged for fit in fits + others)
    truth, se = flat(np.zeros(d), correlation + (1 - correlation) * np.eye(d)), flat(fits[0].mean_se, fits[0].cov_se)
    found = *([(fit.mean, fit.cov) for fit in each] for each in (fits, others)), estimates
    gaps = [np.sqrt(np.mean([((flat(*pair) - truth) / se) ** 2 for pair in each])) for each in found]
    times = {"`Box` s": shape, "opaque s": opaque, "NumPy s": theirs, "gaps": ", ".join(f"{g:.2f}" for g in gaps)}
    ratios = {"`Box` × NumPy": theirs / shape, "opaque × NumPy": theirs / opaque}
    row("Many cuts", {"region": name, "d": d, "n": n, "mass": float(np.exp(log_mass)), **times, **ratios})


@numba.njit
def in_ball(x, centre, radius):
    total = 0.0
    for j in range(len(x)):
        total += (x[j] - centre[j]) ** 2
    return total <= radius * radius


@pytest.mark.parametrize(
    ("peer", "shape", "d", "n"),
    [("tmvtnorm", "box", 5, 5000), ("pyGMMis", "box", 5, 5000), ("pyGMMis", "ball", 10, 10_000)],
)
def test_peers(race, row, peer, shape, d, n):
    rng = np.random.default_rng(0)
    mean, cov = population(d, rng)
    sd = np.sqrt(cov.diagonal())
    args = (mean - 0.8 * sd, mean + 1.5 * sd) if shape == "box" else (mean + 0.2 * sd, 0.8 * np.linalg.norm(sd))
    inside = (ft.Box if shape == "box" else ft.Ball)(*args).contains
    x, oracle = rejection_sample(mean, cov, inside, n, rng), ft.Oracle(in_box if shape == "box" else in_ball, args)

    def ours(seed):
        return ft.fit(x, oracle, rng=seed)

    if peer == "pyGMMis":
        pytest.importorskip("pygmmis")
        (seconds, fits), (theirs, (estimate, *_)) = race(ours, lambda seed: rivals.pygmmis_fit(x, inside, seed))
    elif rivals.has_tmvtnorm():
        (seconds, fits), (_, ((theirs, estimate), *_)) = race(ours, lambda seed: rivals.tmvtnorm_fit(x, *args))
    else:
        pytest.skip("needs R with tmvtnorm")
    gaps = [
        float(newton_gap(x, rejection_sample(*e, inside, 100 * n, rng)))
        for e in ((fits[0].mean, fits[0].cov), estimate)
    ]
    times = {"fasttrunc s": seconds, "gap": gaps[0], "peer s": theirs, "its gap": gaps[1], "ratio": theirs / seconds}
    row("Peers", {"peer": peer, "region": shape, "d": d, "n": n, **times})


@pytest.mark.parametrize(("name", "d", "n"), [("ball", 1000, 3000), ("floors", 500, 1000), ("floors", 1000, 3000)])
def test_few_rows_for_each_column(race, row, name, d, n):
    """One strong factor and a few weak ones. At the maximum, one pass of draws has the rows' means, to about 0.25."""
    rng = np.random.default_rng(0)
    loadings = np.vstack([rng.uniform(0.5, 1.5, d), rng.normal(0, 0.25, (5, d))])
    x = rng.normal(size=(3 * n, 6)) @ loadings + rng.normal(size=(3 * n, d)) * rng.uniform(1, 2.5, d)
    floors, radius = np.median((x / x.std(0)).min(1)) * x.std(0), np.quantile(np.linalg.norm(x, axis=1), 0.7)
    region = ft.Box(floors) if name == "floors" else ft.Ball(np.zeros(d), radius)

    def inside(y):
        return (y >= floors).all(1) if name == "floors" else np.einsum("ij,ij->i", y, y) <= radius**2

    x = x[inside(x)][:n]
    ft.fit(x, region, rng=0)  # it may compile
    tracemalloc.start()
    fitted = ft.fit(x, region, rng=0)
    matrices = tracemalloc.get_traced_memory()[1] / fitted.cov.nbytes
    tracemalloc.stop()
    factor = np.linalg.cholesky(fitted.cov).T
    (ours, fits), (whole, _), (single, (moments, *_)) = race(
        lambda seed: ft.fit(x, region, rng=seed),
        lambda seed: rivals.vectorised(x, inside, seed),
        lambda seed: baseline._by_rejection(inside, rng, fitted.mean, factor, x.mean(0), 16 * n),
        rounds=2,
    )
    assert all(fit.converged for fit in fits)
    misfit = float(np.sqrt(n * np.mean(moments[0] ** 2 / x.var(0))))
    ratios = {"× a whole fit": whole / ours, "× one pass": single / ours, "peak, in d × d doubles": matrices}
    row("Few rows for each column", {"region": name, "d": d, "n": n, "fasttrunc s": ours, "misfit": misfit, **ratios})
