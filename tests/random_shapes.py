"""Random combinations of shapes under normals from well-conditioned to singular, judged by plain rejection."""

import numpy as np

import fasttrunc as ft

DRAWS = 400_000


def random_root(rng, d):
    """A Gaussian process on a grid, or random axes whose variances fall by up to 1e16; perhaps of lower rank."""
    if rng.random() < 0.3:
        t = np.linspace(0, 1, d)
        values, vectors = np.linalg.eigh(np.exp(-(np.subtract.outer(t, t) ** 2) / (2 * rng.uniform(0.15, 1.5) ** 2)))
        return vectors * np.sqrt(np.maximum(values, 0))
    scales = np.geomspace(1, 10.0 ** -rng.choice([0.5, 2, 3, 4, 5, 6, 8]), d)
    scales[d - rng.integers(d) * (rng.random() < 0.25) :] = 0
    return np.linalg.qr(rng.normal(size=(d, d)))[0] * scales


def random_shape(rng, x):
    """One that holds a fair share of these rows."""
    d, kind = x.shape[1], rng.choice(["floor", "box", "polytope", "polytope", "ball"])
    sd, centre = x.std(0), x.mean(0)
    if kind == "floor":
        return ft.Box(upper=centre + sd * (rng.uniform(0, 1) + rng.uniform(0, 0.7, d) * rng.integers(2)))
    if kind == "box":
        return ft.Box(centre - sd * rng.uniform(0.5, 2.5, d), centre + sd * rng.uniform(0.5, 2.5, d))
    if kind == "ball":
        return ft.Ball(x[0], np.quantile(np.linalg.norm(x - x[0], axis=1), rng.uniform(0.2, 0.8)))
    normals = rng.normal(size=(rng.integers(1, 2 * d), d))
    return ft.Polytope(normals, normals @ centre + (x @ normals.T).std(0) * rng.uniform(0.2, 2, len(normals)))


def random_case(seed):
    """A distribution, and the hits among `DRAWS` untruncated draws."""
    rng = np.random.default_rng(seed)
    d = int(rng.choice([2, 3, 4, 6, 8, 12, 20]))
    mean, root = rng.normal(size=d), random_root(rng, d)
    x = mean + rng.standard_normal((DRAWS, d)) @ root.T
    first, second = (random_shape(rng, x[:2000]) for _ in range(2))
    region = [first, first, ~first, first & second, first & ~second, first | second][rng.integers(6)]
    return ft.TruncatedNormal(mean, root @ root.T, region, rtol=1e-3), x[region.contains(x)]


def scores(law, hits, size=5000):
    """The largest errors of the mass, the moments and the draws, in standard errors of the comparison."""
    n, centre, sd = len(hits), hits.mean(0), hits.std(0)
    mass = (law.log_mass() - np.log(n / DRAWS)) / np.hypot(law.log_mass_error(), np.sqrt(1 / n - 1 / (DRAWS + 9)))
    squares, (mean, cov), drawn = (hits - centre) ** 2, law.moments(), law.rvs(size, rng=0)
    slack = np.hypot(n**-0.5, 1e-3)
    moments = np.append((mean - centre) / sd, (cov.diagonal() - sd**2) / squares.std(0)) / slack
    draws = np.append((drawn.mean(0) - centre) / sd, (((drawn - centre) ** 2).mean(0) - sd**2) / squares.std(0))
    return np.array([abs(mass), np.abs(moments).max(), np.abs(draws).max() / np.sqrt(1 / size + 1 / n)])
