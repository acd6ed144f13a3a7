"""The mass outside some slabs, against quadrature over a common factor and against closed forms."""

import numpy as np
import pytest
from scipy import special

import fasttrunc as ft


def assert_near(law, expected):
    assert law.log_mass_error() <= 1e-4
    assert law.log_mass() == pytest.approx(np.log(expected), abs=3e-4)


@pytest.mark.parametrize(("d", "own", "end"), [(20, 1e-8, 2), (6, 1e-3, 4), (50, 0.5, 7), (8, 0.05, 25)])
def test_outside_a_box_whose_columns_share_a_factor(d, own, end):
    """In the first, the other columns add only 4·10⁻⁴ to the mass outside one."""
    factor = np.linspace(-end - 10, end + 10, 2_000_001)
    beyond = sum(special.ndtr((sign * np.sqrt(1 - own) * factor - end) / np.sqrt(own)) for sign in (-1, 1))
    outside = -np.expm1(d * np.log1p(-np.minimum(beyond, 1 - 1e-16)))
    expected = outside @ np.exp(-(factor**2) / 2) * (factor[1] - factor[0]) / np.sqrt(2 * np.pi)
    assert_near(ft.TruncatedNormal(np.zeros(d), 1 - own + own * np.eye(d), ~ft.Box(-end, end)), expected)


def test_gaps_inside_slabs_overlap_each_other_and_the_outer_gaps():
    region = ~ft.Box(-2, 2.5)
    for column in range(5):
        region |= ft.Box(0.2, 0.4, columns=column)
    kept = np.diff(special.ndtr([-2, 0.2, 0.4, 2.5]))[::2].sum()
    assert_near(ft.TruncatedNormal(np.zeros(5), np.eye(5), region), 1 - kept**5)


def test_more_faces_than_directions():
    """Two independent planes each keep a regular octagon, whose mass is an integral over the angle."""
    angles = np.arange(8) * np.pi / 4
    normals = np.kron(np.eye(2), np.column_stack([np.cos(angles), np.sin(angles)]))
    within = (np.arange(10_000) + 0.5) / 10_000 * np.pi / 8
    kept = -np.expm1(-((2.5 / np.cos(within)) ** 2) / 2).mean()
    assert_near(ft.TruncatedNormal(np.zeros(4), np.eye(4), ~ft.Polytope(normals, np.full(16, 2.5))), 1 - kept**2)
