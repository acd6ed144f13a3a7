"""The tuned solver agrees with the plain formula, whichever objective and integrator serve it."""

import numpy as np
import pytest

import fasttrunc as ft

from .. import plain_solver
from ..reference import flat

REGIONS = {
    "a line": (3, ft.HalfSpace([1, -1, 0.5], 0.4)),
    "cubature": (3, ft.Box(-1, 2)),
    "a contour integral": (5, ft.Ball(0.2, 2.6)),
    "tilting": (6, ft.Box(-1.2)),
    "an oracle": (4, ft.Oracle(lambda x: x[0] + np.sin(2 * x[1]) > x[2] ** 2 - 1)),
    "a selection": (3, ft.Selection(lambda x: 1 / (1 + np.exp(x[0] * x[1] - x[2])))),
    "chosen features": (14, ft.Oracle(lambda x: np.exp(x).sum() > 15)),
}


@pytest.mark.parametrize("name", REGIONS)
def test_both_objectives_agree_with_the_plain_solver(name):
    d, region = REGIONS[name]
    rng = np.random.default_rng(d)
    x = rng.multivariate_normal(np.zeros(d), 0.3 + 0.7 * np.eye(d), 3000)
    x = x[rng.random(len(x)) < region.probability(x)]
    mean, cov, mean_se, cov_se = plain_solver.solve(x, region.probability, rng, draws=100_000)
    by_moments = ft.fit(x, region, tol=0.1, rng=0)
    by_rows = ft.fit(x, region, errors=np.full(x.shape, 1e-6), tol=0.1, rng=0)
    for result in (by_moments, by_rows):
        distances = (flat(result.mean, result.cov) - flat(mean, cov)) / flat(mean_se, cov_se)
        assert result.converged and np.sqrt(np.mean(distances**2)) < 0.25
        np.testing.assert_allclose(flat(result.mean_se, result.cov_se), flat(mean_se, cov_se), rtol=0.15)
