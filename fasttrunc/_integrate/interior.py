"""Find a point well inside some slabs and ellipsoids, by maximising its least depth in any of them."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._base.types import Array
from .._frame.model import Model
from .._regions.geometry import Quadric
from .._regions.pieces import Piece

Depths = Callable[[Array], tuple[Array, Array]]  # of a point in each shape, with their gradients

_STARTS = 8  # of the optimiser, for a piece that is not convex
_INTERIOR = 1e-14  # the least depth that rounding cannot give, relative to a shape's size and the point's coordinates
_ROUNDS = 8  # of the optimiser, each of which gains about six digits
_STEEP = 30.0  # the objective's slope. SLSQP's first steps are that long: at 1 they crawl, and at 1e4 they lose digits


def interior_points(model: Model, piece: Piece, rng: np.random.Generator) -> Array:
    """There are none if the piece is empty. A slab with several intervals counts as their hull.

    That is certain for a convex piece. For one that lies outside an ellipsoid, several starts are tried.
    """
    r = model.rank
    normals, offsets = piece.slabs.faces(model.centre, model.colour)
    shapes = []
    for (shape, columns), holds in piece.others:
        if isinstance(shape, Quadric):
            white = np.eye(len(columns)) if shape.white is None else shape.white
            image = white @ model.colour[columns]
            centre = white @ (shape.centre - model.centre[columns])
            size = np.linalg.norm(image, 2) or 1.0
            shapes.append((image / size, centre / size, shape.radius / size, 1.0 if holds else -1.0))

    def depths(y: Array) -> tuple[Array, Array]:
        values = [offsets - normals @ y]
        slopes = [-normals]
        for image, centre, radius, sign in shapes:
            length = np.linalg.norm(offset := image @ y - centre) + 1e-300
            values.append(np.array([sign * (radius - length)]))
            slopes.append(-sign * (offset @ image)[None] / length)
        return np.concatenate(values), np.concatenate(slopes)

    scale = min([1.0, *(radius for _, _, radius, _ in shapes)])
    inner = next((np.linalg.lstsq(a, c, rcond=None)[0] for a, c, _, sign in shapes if sign > 0), np.zeros(r))
    starts = inner + scale * rng.standard_normal((_STARTS if any(shape[-1] < 0 for shape in shapes) else 1, r)) / r
    size = scale + float(np.linalg.norm(np.abs(model.white) @ np.abs(model.centre)))
    found = [_inside(depths, start, scale / 2, size) for start in starts if len(offsets) or shapes]
    return model.to_x(np.reshape([y for y in found if y is not None], (-1, r)))


def _inside(depths: Depths, y: Array, enough: float, size: float) -> Array | None:
    """Each round works in units of the depth that is still lacking, so that no piece is too far or too thin."""
    lacking = max(-depths(y)[0].min(), enough)
    for done in range(_ROUNDS):
        y = _deepest(depths, y, lacking, min(enough, lacking))
        depth, rounding = depths(y)[0].min(), _INTERIOR * (size + np.linalg.norm(y))
        if depth > rounding:
            return y
        if done and not rounding - depth < lacking / 2:
            break
        lacking = rounding - depth or rounding
    return None


def _deepest(depths: Depths, start: Array, unit: float, enough: float) -> Array:
    """The variables are a step and the least depth, both in this unit. That depth need be no more than `enough`."""

    def margins(p: Array) -> Array:
        return np.append(depths(start + unit * p[:-1])[0], enough) / unit - p[-1]

    def slopes(p: Array) -> Array:
        own = depths(start + unit * p[:-1])[1]
        every = np.zeros((len(own) + 1, len(p)))
        every[:-1, :-1], every[:, -1] = own, -1
        return every

    first = np.zeros(len(start) + 1)
    first[-1] = margins(first).min()
    slope = np.append(0 * start, -_STEEP)
    constraints = {"type": "ineq", "fun": margins, "jac": slopes}
    found = optimize.minimize(lambda p: (slope @ p, slope), first, jac=True, method="SLSQP", constraints=constraints)
    return start + unit * found.x[:-1]
