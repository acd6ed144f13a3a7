"""The kernels of a pool of hits, against SciPy's normal density and plain NumPy."""

import numpy as np
import pytest
from scipy import special, stats

import fasttrunc as ft
from fasttrunc._base.runtime import Runner
from fasttrunc._frame.model import Model, join, split
from fasttrunc._integrate.pool.hits import HitPool
from fasttrunc._integrate.pool.normals import Normals
from fasttrunc._integrate.simulation import Simulation
from fasttrunc._regions.line_search import Lines


def normals(r, count, rng, amount):
    roots = 1.2 * np.eye(r) + rng.normal(0, 0.2 / r**0.5, (count, r, r))
    means = rng.normal(0, 0.5 / r**0.5, (count, r))
    return Normals.of(np.array([join(mean, root @ root.T) for mean, root in zip(means, roots, strict=True)]), amount)


def log_densities(stack, y):
    return np.array([stats.multivariate_normal(*split(moments)).logpdf(y) for moments in stack.moments])


@pytest.mark.parametrize("r", [1, 2, 5, 11])
@pytest.mark.parametrize("soft", [False, True])
def test_a_pool_weighs_its_hits_by_the_balance_heuristic(r, soft):
    rng = np.random.default_rng(r)
    frame = Model.standard(rng.normal(size=r), np.eye(r) + rng.normal(0, 0.1, (r, r)))
    cut = frame.centre[0] + 0.3
    region = ft.Selection(lambda x, cut: 0.5 * (x[0] > cut), (cut,)) if soft else ft.Box(cut, columns=0)
    target = normals(r, 1, rng, 1.0).widened(np.array([0.8]), np.ones(1))
    with Runner(2) as runner:
        pool = HitPool(Simulation(region._program(r, None).compile(), runner, rng, 1e6, 1e-4, np.empty((0, r))), frame)
        pool.draw(normals(r, 2, rng, 3333))
        pool.draw(normals(r, 3, rng, 20_000))
        weighed = pool.weighed(target)
        repeated = pool.repeated(target, 60_000)[0]

    points = pool.hits.points.T
    y = points[:, 1:]
    drawn = special.logsumexp(log_densities(pool.proposals, y), 0, pool.proposals.amounts[:, None])
    weights = np.exp(log_densities(target, y)[0] - drawn) / (1 + soft)
    assert (frame.to_x(y)[:, 0] > cut).all() and pool.draws == pool.proposals.amounts.sum()
    np.testing.assert_allclose(weighed.weights * np.exp(weighed.log_mass), weights, rtol=1e-4)
    np.testing.assert_allclose(weighed.moments, (points.T * weights) @ points / weights.sum(), atol=1e-5)

    sd = np.linalg.norm(frame.colour[0] @ target.roots[0, 1:, 1:])
    mass = stats.norm.sf(cut, frame.to_x(target.roots[0, 1:, 0])[0], sd) / (1 + soft)
    assert np.exp([weighed.log_mass, repeated.log_mass]) == pytest.approx(mass, rel=0.03)


def test_sections_follow_the_same_path_as_bisection():
    """These lines cross many edges, so any other path would end at another one."""
    region = ft.Oracle(lambda x: np.sin(40 * x[:, 0]) + x[:, 1] > 0, vectorized=True)
    rng = np.random.default_rng(0)
    lines = Lines(region._program(2, None).compile(), rng.normal(0, 0.2, (5, 2)), rng.normal(size=(3, 2)))
    brackets = np.array([[0, 1, 2, 3, 4], [0, 1, 2, 0, 1]]), np.zeros(5), np.full(5, 0.7), 21
    ends, tested = lines.sectioned(*brackets, 1e6)
    np.testing.assert_allclose(ends, lines.bisected(*brackets)[0], atol=1e-12)
    assert tested > 5 * 21 == lines.sectioned(*brackets, 0)[1]


def test_a_repeat_that_never_hits_has_no_mass():
    frame = Model.standard(np.zeros(2), np.eye(2))
    normal = Normals.of(np.eye(3)[None])
    with Runner(1) as runner:
        oracle = ft.Box(lower=50)._program(2, None).compile()
        pool = HitPool(Simulation(oracle, runner, np.random.default_rng(0), 1e6, 1e-4, np.empty((0, 2))), frame)
        pool.draw(normal.sharing(1000))
        found = pool.repeated(normal, 1000)[0]
    assert found.log_mass == -np.inf and found.effective == 0 and not found.sums.any()
