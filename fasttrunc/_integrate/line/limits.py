"""Where built-in shapes cut many parallel lines, in closed form."""

import numpy as np

from ..._base.types import Array
from ..._kernels.profiles import Profile
from ..._regions.geometry import Bounds, Faces, Quadric
from ..._regions.line_search import Lines
from ..._regions.program import Cut
from .profiles import of_intervals

_ANYWHERE = np.pi / 7  # a point on a line with no edges, which lies on no lattice
_PARALLEL = 1e-13  # a slope that is this share of its terms is their rounding


def limits(lines: Lines) -> tuple[Array, Array]:
    """Each line's interval in a convex region. Faces that are parallel to the lines are taken to hold."""
    low, high = zip(
        *(_interval(cut, lines.origins.T, lines.moves[0]) for cut in lines.oracle.program.cuts), strict=True
    )
    return (low[0], high[0]) if len(low) == 1 else (np.max(low, 0), np.min(high, 0))


def intervals(lines: Lines) -> Profile:
    """For any combination of shapes: the oracle is asked once between each two edges."""
    low, high, inner = between_edges(lines)
    kept = (low < high) & (lines.at(np.arange(len(low)), inner) > 0)
    return of_intervals(np.column_stack([low[kept], high[kept]]), np.append(0, np.cumsum(kept.sum(1))))


def between_edges(lines: Lines) -> tuple[Array, Array, Array]:
    """For each line, the stretches that no built-in shape's edge divides: their two ends, and a point in each."""
    far = np.full(len(lines.origins), np.inf)
    cuts = (cut for cut in lines.oracle.program.cuts if cut.indicator.convex)
    ends = (end for cut in cuts for end in _interval(cut, lines.origins.T, lines.moves[0]))
    edges = np.sort([-far, *(end for end in ends if np.isfinite(end).any()), far], axis=0).T
    low = edges[:, :-1]
    high = edges[:, 1:]
    with np.errstate(invalid="ignore"):
        inner = np.where(high == np.inf, low + 1 + np.abs(low), (low + high) / 2)
        inner = np.where(low == -np.inf, high - 1 - np.abs(high), inner)
    return low, high, np.where(np.isfinite(inner), inner, _ANYWHERE)


def _interval(cut: Cut, origins: Array, move: Array) -> tuple[Array, Array]:
    shape = cut.indicator
    origins = origins[cut.columns]
    move = move[cut.columns]
    if isinstance(shape, Quadric):
        white = np.eye(len(move)) if shape.white is None else shape.white
        offsets = white @ (origins - shape.centre[:, None])
        speed = white @ move
        if speed.any():
            middle = -(speed @ offsets) / (speed @ speed)
            nearest = offsets + speed[:, None] * middle
            half = np.sqrt(np.maximum(shape.radius**2 - (nearest * nearest).sum(0), 0) / (speed @ speed))
            return middle - half, middle + half
    faces = []  # height + slope·s ≤ offset
    if isinstance(shape, Bounds):
        for j in np.flatnonzero(move):
            faces += [(move[j], shape.upper[j], origins[j]), (-move[j], -shape.lower[j], -origins[j])]
    elif isinstance(shape, Faces):
        slopes = shape.normals @ move
        slopes[np.abs(slopes) < _PARALLEL * (np.abs(shape.normals) @ np.abs(move))] = 0
        faces = list(zip(slopes, shape.offsets, shape.normals @ origins, strict=True))
    low, high = np.full((2, origins.shape[1]), [[-np.inf], [np.inf]])
    for slope, offset, height in faces:
        if slope and offset < np.inf:
            end, nearer = (high, np.minimum) if slope > 0 else (low, np.maximum)
            nearer(end, (offset - height) / slope, out=end)
    return low, high
