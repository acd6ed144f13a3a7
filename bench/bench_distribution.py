"""`TruncatedNormal` beside other samplers and integrators, on equicorrelated cubes, which have exact answers."""

import numpy as np
import pytest
from scipy import stats

import fasttrunc as ft
from tests import twins
from tests.reference import equicorrelated_box

from . import rivals

INF = np.inf


def cube(d, correlation, low, high):
    return np.zeros(d), correlation + (1 - correlation) * np.eye(d), np.full(d, low), np.full(d, high)


def law(mean, cov, lower, upper, **options):
    return ft.TruncatedNormal(mean, cov, ft.Box(lower, upper), **options)


def numpy_log_mass(problem, seed):
    """Tilting on 2¹⁴ scrambled Sobol points."""
    sampler, net = twins.Tilted(*problem), stats.qmc.Sobol(len(problem[0]), seed=seed)
    logs = [sampler.draw(np.ascontiguousarray(net.random(4096).T).clip(1e-12))[1] for _ in range(4)]
    return sampler.log_bound + np.log(np.exp(np.array(logs) - sampler.log_bound).mean())


def scipy_log_mass(problem, seed):
    mean, cov, lower, upper = problem
    normal = stats.multivariate_normal(mean, cov, seed=seed, maxpts=2**13, abseps=1e-300)
    return np.log(normal.cdf(upper, lower_limit=lower))


@pytest.mark.parametrize("rival", [numpy_log_mass, scipy_log_mass], ids=["NumPy", "SciPy"])
@pytest.mark.parametrize("d", [5, 50, 250])
def test_mass(race, row, request, d, rival):
    """We are asked for the error that the rival reaches."""
    problem, exact = cube(d, 0.4, -0.5, 2.0), equicorrelated_box(d, 0.4, -0.5, 2.0)[0]

    def error(estimates):
        return float(np.sqrt(np.mean((np.array(estimates) - exact) ** 2)))

    goal = error([rival(problem, seed) for seed in range(6)])
    (ours, found), (theirs, _) = race(
        lambda seed: law(*problem, rtol=min(goal, 0.1), rng=seed).log_mass(), lambda seed: rival(problem, seed)
    )
    times = {"fasttrunc ms": 1e3 * ours, "error": error(found), "rival ms": 1e3 * theirs, "its error": goal}
    row("Mass", {"rival": request.node.callspec.id.split("-")[1], "d": d, **times, "ratio": theirs / ours})


def numpy_draws(problem, count, seed):
    """Exact draws: tilted proposals, accepted by their weights."""
    sampler, rng, parts = twins.Tilted(*problem), np.random.default_rng(seed), []
    while sum(map(len, parts)) < count:
        points, logs = sampler.draw(rng.random((len(problem[0]), min(4 * count, 4096))))
        parts.append(points[rng.standard_exponential(len(logs)) > sampler.log_bound - logs])
    return np.vstack(parts)[:count]


def hamiltonian_draws(problem, count, seed):
    mean, cov, lower, _ = problem
    sampler = pytest.importorskip("tmg_hmc").TMGSampler(mean, cov)
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global state)
    for face, low in zip(np.eye(len(mean)), lower, strict=True):
        sampler.add_constraint(f=face[:, None], c=-low)
    return sampler.sample((lower + 1)[:, None], count, burn_in=10)


def gibbs_draws(problem, count, seed):
    """Returns the seconds by R's own clock, and the draws' sums."""
    script = f"""
    suppressMessages(library(tmvtnorm)); set.seed({seed}); rows <- unname(as.matrix(read.table(file("stdin"))))
    seconds <- system.time(x <- rtmvnorm({count}, sigma = rows[-1, ], lower = rows[1, ], algorithm = "gibbs"))
    cat(seconds[["elapsed"]], rowSums(x))
    """
    seconds, *sums = rivals.run_r(script, np.vstack([problem[2], problem[1]]))
    return seconds, np.array(sums)[:, None]


def effective(draws):
    """The independent draws that would give the mean of the row sums as well, by Geyer's initial positive sequence."""
    series = draws.sum(1) - draws.sum(1).mean()
    covariances = np.fft.irfft(abs(np.fft.rfft(series, 2 * len(series))) ** 2)[: len(series) // 2 * 2]
    pairs = covariances.reshape(-1, 2).sum(1)
    return len(series) * covariances[0] / (2 * pairs[: np.argmax(pairs < 0)].sum() - covariances[0])


@pytest.mark.parametrize(("rival", "count"), [("NumPy", 10_000), ("tmvtnorm", 20_000), ("tmg-hmc", 150)])
@pytest.mark.parametrize("d", [10, 100])
def test_draws(race, row, d, rival, count):
    if rival == "tmvtnorm" and not rivals.has_tmvtnorm():
        pytest.skip("needs R with tmvtnorm")
    problem = cube(d, 0.5, 0.0, INF)
    draw = {"NumPy": numpy_draws, "tmvtnorm": gibbs_draws, "tmg-hmc": hamiltonian_draws}[rival]
    (ours, (own, *_)), (theirs, (draws, *_)) = race(
        lambda seed: law(*problem).rvs(20_000, rng=seed), lambda seed: draw(problem, count, seed), rounds=3
    )
    theirs, draws = draws if rival == "tmvtnorm" else (theirs, draws)
    each = float(1e6 * ours / effective(own)), float(1e6 * theirs / effective(draws))
    row("Draws", {"rival": rival, "d": d, "fasttrunc µs": each[0], "rival µs": each[1], "ratio": each[1] / each[0]})


def test_beside_untruncated_draws(compare):
    problem = cube(100, 0.5, 0.0, INF)
    factor = np.linalg.cholesky(problem[1]).T
    compare(
        ("100,000 draws in an orthant, d = 100", lambda seed: law(*problem).rvs(100_000, rng=seed)),
        ("NumPy, untruncated", lambda seed: np.random.default_rng(seed).standard_normal((100_000, 100)) @ factor),
    )


def test_inside_a_gibbs_sampler(compare):
    problem, repeats = cube(10, 0.5, 0.0, INF), range(100)
    compare(
        ("100 times a new NumPy tilt and one draw, d = 10", lambda _: [numpy_draws(problem, 1, i) for i in repeats]),
        ("fasttrunc", lambda _: [law(*problem).rvs(rng=i) for i in repeats]),
    )


@pytest.mark.parametrize(("d", "n"), [(1, 2000), (2, 2000), (3, 200), (4, 100), (5, 100)])
def test_cdf_at_many_points(race, row, d, n):
    cov, lower = 0.4 + 0.6 * np.eye(d), np.full(d, -1.0)
    x = lower + np.abs(np.random.default_rng(0).normal(1.5, 1, (n, d)))
    law, precise = (ft.TruncatedNormal(np.zeros(d), cov, ft.Box(lower), rtol=rtol) for rtol in (1e-4, 1e-8))
    (ours, found), (theirs, rivals_found) = race(
        lambda seed: law.cdf(x) * law.mass(),
        lambda seed: stats.multivariate_normal(np.zeros(d), cov, seed=seed).cdf(x, lower_limit=lower),
    )
    truth = precise.cdf(x[:20]) * precise.mass()
    errors = [f"{np.sqrt(np.mean((each[0][:20] - truth) ** 2)):.0e}" for each in (found, rivals_found)]
    times = {"fasttrunc µs": 1e6 * ours / n, "error": errors[0], "SciPy µs": 1e6 * theirs / n, "its error": errors[1]}
    row("The cdf", {"d": d, **times, "ratio": theirs / ours})
