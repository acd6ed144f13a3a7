"""The algebra of Newton's method on a pool, against plain NumPy and finite differences."""

import numpy as np
import pytest
from scipy import optimize, stats

from fasttrunc._frame.model import bordered
from fasttrunc._frame.parameters import parameters
from fasttrunc._integrate.pool.normals import Normals, with_ones
from fasttrunc._kernels.ascent import Products, keeps, least_precision, newton_direction, stepped

ENTRIES = parameters(3, 1)
STATISTICS = Products(ENTRIES.pairs, ENTRIES.scale)
PRECISION = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.6]])
THETA = bordered(0.0, np.array([0.4, -1.0, 0.7]), -PRECISION)
ROOT = Normals.of_natural(THETA).roots[0]


def precision_after(vector):
    return -(THETA + ENTRIES.to_step(vector))[1:, 1:]


def test_natural_parameters_give_their_normal():
    cov = np.linalg.inv(PRECISION)
    y = np.random.default_rng(0).normal(size=(5, 3))
    expected = stats.multivariate_normal(cov @ THETA[0, 1:], cov).logpdf(y)
    np.testing.assert_allclose(Normals.of_natural(THETA).log_densities(with_ones(y))[0], expected)
    np.testing.assert_allclose(ROOT[1:, 1:] @ ROOT[1:, 1:].T, cov)
    assert Normals.of_natural(-THETA) is None


def test_the_step_is_newtons_on_the_likelihood_with_its_barrier():
    rng = np.random.default_rng(0)
    score, information = rng.normal(size=9), np.cov(rng.normal(size=(9, 40)))

    def slope(vector):
        """Of 0.3·log det T."""
        return -0.6 * ENTRIES.of_steps(np.pad(np.linalg.inv(precision_after(vector)), (1, 0)))

    zero = np.zeros(9)
    numerical = optimize.approx_fprime(zero, lambda v: 0.3 * np.linalg.slogdet(precision_after(v))[1])
    np.testing.assert_allclose(slope(zero), numerical, atol=1e-6)
    expected = np.linalg.solve(information - optimize.approx_fprime(zero, slope), score + slope(zero))
    white, definite, direction = newton_direction(STATISTICS, score, information, ROOT, 0.3)
    assert definite
    np.testing.assert_allclose(stepped(STATISTICS, THETA, white, direction), THETA + ENTRIES.to_step(expected), 1e-5)


def test_negative_curvature_is_turned_positive_and_comes_first():
    information = np.cov(np.random.default_rng(0).normal(size=(9, 40)))
    information[4, 4] -= 3
    white, definite, _ = newton_direction(STATISTICS, np.ones(9), information, ROOT, 0.0)
    assert not definite
    np.testing.assert_allclose(white @ information @ white.T, np.diag([-1.0] + [1.0] * 8), atol=1e-10)


def test_the_least_precision_and_its_slopes():
    white = np.random.default_rng(0).normal(size=(9, 9))
    least, falls = least_precision(STATISTICS, THETA, white)
    slopes = optimize.approx_fprime(np.zeros(9), lambda v: np.linalg.eigvalsh(precision_after(v @ white))[0])
    assert least == pytest.approx(np.linalg.eigvalsh(PRECISION)[0])
    np.testing.assert_allclose(falls, -slopes, atol=1e-5)
    before = -np.eye(4)
    assert keeps(THETA, before, 0.99 * least) and not keeps(THETA, before, 1.01 * least)
