"""Rules as people write them, on correlated columns, against one plain pass of NumPy.

That pass draws from the true normal, calls the same jitted rule, and sums the moments of n/tol² hits. No solver that
draws by plain rejection can do less. A ratio of times is the product of two: its oracle calls over ours, which is the
algorithm; and its time for a call over ours, which is the kernels less the solver's own work.
"""

import numba
import numpy as np
import pytest

import fasttrunc as ft
from tests.reference import flat
from tests.twin_regions import covariance

N, HITS = 10_000, 160_000
summing = numba.njit(fastmath={"reassoc", "contract"})


@summing
def luminosity(x, weights):
    total = 0.0
    for value in x:
        total += np.exp(0.92 * value)
    return total


@summing
def steadiness(x, weights):
    total = 0.0
    for j in range(1, len(x)):
        total -= abs(x[j] - x[j - 1])
    return total


@numba.njit
def shallow_drawdown(x, weights):
    level = peak = worst = 0.0
    for value in x:
        level += value
        peak = max(peak, level)
        worst = min(worst, level - peak)
    return worst


@numba.njit
def colour_cut(x, weights):
    return x[2] - x[7] - 0.5 * (x[7] - x[11]) ** 2


@summing
def network(x, weights):
    total = 0.0
    for unit in range(len(weights)):
        value = 0.0
        for j in range(len(x)):
            value += weights[unit, j] * x[j]
        total += (-1) ** unit * max(value, 0.0)
    return total


RULES = {  # a score that must be high, d, and the mass
    "total luminosity": (luminosity, 30, 0.3),
    "total luminosity, wide": (luminosity, 150, 0.3),
    "total luminosity, rare": (luminosity, 30, 0.01),
    "small successive changes": (steadiness, 150, 0.3),
    "a shallow drawdown": (shallow_drawdown, 150, 0.3),
    "a curved cut on three columns": (colour_cut, 150, 0.3),
    "a network of six units": (network, 300, 0.3),
}


@numba.njit
def scores(score, x, weights):
    return np.array([score(row, weights) for row in x])


def above(x, score, weights, level):
    return score(x, weights) > level


@pytest.mark.parametrize("name", RULES)
def test_a_rule(race, row, name):
    """The fit gets the moments of 16·n true rows, so its estimate is the truth to 0.25, which is taken off the gap."""
    score, d, mass = RULES[name]
    rng = np.random.default_rng(0)
    cov = covariance("dense", d, rng)
    factor, weights = np.linalg.cholesky(cov).T, rng.normal(size=(6, d)) / d**0.5
    level = np.quantile(scores(score, rng.normal(size=(100_000, d)) @ factor, weights), 1 - mass)

    def plain(seed):
        own = np.random.default_rng(seed)
        hits = first = second = calls = 0
        while hits < HITS:
            x = own.standard_normal((4096, d)) @ factor
            x = x[scores(score, x, weights) > level]
            hits, first, second, calls = hits + len(x), first + x.sum(0), second + x.T @ x, calls + 4096
        return ft.Moments(N, first / hits, second / hits - np.outer(first, first) / hits**2), calls

    data, calls = plain(99)
    region = ft.Oracle(above, (score, weights, level))
    (ours, fits), (theirs, _) = race(lambda seed: ft.fit(data, region, rng=seed), plain)
    assert all(fit.converged for fit in fits)
    se = flat(fits[0].mean_se, fits[0].cov_se)
    squares = np.mean([((flat(fit.mean, fit.cov) - flat(np.zeros(d), cov)) / se) ** 2 for fit in fits])
    algorithm = calls / float(np.median([fit.n_draws for fit in fits]))
    times = {"fasttrunc s": ours, "gap": float(np.sqrt(max(squares - N / HITS, 0))), "plain s": theirs}
    ratios = {"ratio": theirs / ours, "from calls": algorithm, "from kernels": theirs / ours / algorithm}
    row("Everyday rules", {"rule": name, "d": d, "mass": mass, **times, **ratios})
