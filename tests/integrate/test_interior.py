"""Interior and nearest points, in pieces that are built around a known point, or built to hold none."""

import numpy as np
import pytest

import fasttrunc as ft
from fasttrunc._frame.model import Model
from fasttrunc._integrate.interior import interior_points
from fasttrunc._integrate.polytope.placement import binding
from fasttrunc._regions.pieces import pieces_of


def found_in(region, d):
    (piece,) = pieces_of(region._program(d, None), 1, flat=False)
    return interior_points(Model.standard(np.zeros(d), np.eye(d)), piece, np.random.default_rng(0))


@pytest.mark.parametrize(("d", "far", "width"), [(3, 1, 1), (8, 1, 1e-9), (60, 1e4, 1), (60, 1e4, 1e-4)])
def test_a_point_is_found_if_and_only_if_there_is_one(d, far, width):
    rng = np.random.default_rng(d)
    centre, normals = far * rng.normal(size=d), rng.normal(size=(3 * d, d))
    margins, offset = width * rng.uniform(0.5, 1, 3 * d), 10 * width * np.eye(d)[0]
    polytope = ft.Polytope(normals, normals @ centre + margins)
    left, right = (ft.Ball(centre + sign * offset, 11 * width) for sign in (-1, 1))
    for region in polytope, polytope & left, left & right, polytope & ~ft.Ball(centre + offset, 9 * width):
        points = found_in(region, d)
        assert len(points)
        assert region.contains(points).all()

    opposed = ft.HalfSpace(-normals[:2].sum(0), -normals[:2].sum(0) @ centre - 3 * width)
    for region in ft.Polytope(normals[:2], normals[:2] @ centre) & opposed, left & ft.Ball(centre + offset, 8 * width):
        assert not len(found_in(region, d))


@pytest.mark.parametrize("d", [2, 3, 10])
def test_the_faces_that_bind_give_the_nearest_point_of_a_far_polytope(d):
    """It lies inside, and is a positive combination of the normals of the faces that it lies on."""
    rng = np.random.default_rng(d)
    for _ in range(40):
        normals = rng.normal(size=(3 * d + 1, d))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        offsets = normals @ (1e4 * rng.normal(size=d)) + rng.uniform(0.5, 1, len(normals))
        active = binding(normals, -offsets) > 0
        nearest = np.linalg.lstsq(normals[active], offsets[active], rcond=None)[0]
        assert (normals @ nearest - offsets).max() < 1e-6
        assert (np.linalg.lstsq(normals[active].T, -nearest, rcond=None)[0] > 0).all()
