"""Find the few directions that a region depends on, and restate it in those."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.types import Array
from .geometry import Bounds, Faces
from .program import Cut, Program

_DEPENDENT = 1e-10  # the angle below which a face's normal lies in the span of the others


class Reduction(NamedTuple):
    """The region as a program about u = (x[columns], rows·x)."""

    columns: Array
    rows: Array
    program: Program

    def apply(self, values: Array) -> Array:
        """Map the first axis from x to u."""
        picked = values[self.columns]
        return np.concatenate([picked, self.rows @ values]) if len(self.rows) else picked


def unreduced(program: Program) -> Reduction:
    """Keep every column."""
    return Reduction(np.arange(program.d), np.empty((0, program.d)), program)


def reduce(program: Program, scale: Array) -> Reduction:
    """Use as few coordinates as the shapes allow. `scale` is each column's spread, to judge angles by.

    Faces become coordinates even when that saves none: chains move best along a region's own axes.
    """
    cuts = [trimmed(cut) for cut in program.cuts]
    seen = np.zeros(program.d, bool)
    for cut in cuts:
        seen[cut.columns] |= not isinstance(cut.indicator, Faces)
    if seen.all():
        return unreduced(program)
    columns = np.flatnonzero(seen)
    dense = {
        i: _widened(p.indicator, p.columns, program.d) for i, p in enumerate(cuts) if isinstance(p.indicator, Faces)
    }
    weight = np.where(scale > 0, scale, 1)[~seen]
    rows = _independent(np.vstack([np.empty((0, program.d)), *dense.values()]), ~seen, weight)

    k = len(columns) + len(rows)
    position = np.cumsum(seen) - 1
    spread = np.where(scale > 0, scale, 1)
    spread = np.concatenate([spread[columns], np.linalg.norm(rows * spread, axis=1)])
    for i, (indicator, used) in enumerate(cuts):
        if isinstance(indicator, Faces):
            lengths = np.linalg.norm(rows[:, ~seen] * weight, axis=1)
            basis = rows[:, ~seen] * weight / lengths[:, None]
            along = np.linalg.lstsq(basis.T, (dense[i][:, ~seen] * weight).T, rcond=None)[0].T / lengths
            normals = np.hstack([dense[i][:, columns] - along @ rows[:, columns], along])
            cuts[i] = Cut(_simplest(normals, indicator.offsets, spread), np.arange(k))
        else:
            cuts[i] = Cut(indicator, position[used])
    return Reduction(columns, rows, Program(tuple(cuts), program.next, k))


def _simplest(normals: Array, offsets: Array, spread: Array) -> Faces | Bounds:
    """Faces that each cut one coordinate are a box, which is much cheaper to test."""
    sizes = np.abs(normals) * spread
    if not sizes.size or ((sizes > 1e-13 * sizes.max(1, keepdims=True)).sum(1) != 1).any():
        return Faces(normals, offsets)
    axes = sizes.argmax(1)
    slopes = normals[np.arange(len(axes)), axes]
    lower, upper = np.full((2, len(spread)), [[-np.inf], [np.inf]])
    np.maximum.at(lower, axes[slopes < 0], (offsets / slopes)[slopes < 0])
    np.minimum.at(upper, axes[slopes > 0], (offsets / slopes)[slopes > 0])
    return Bounds(lower, upper)


def trimmed(cut: Cut) -> Cut:
    """Drop the bounds that hold everywhere."""
    indicator = cut.indicator
    if isinstance(indicator, Bounds):
        finite = (indicator.lower > -np.inf) | (indicator.upper < np.inf)
        return Cut(Bounds(indicator.lower[finite], indicator.upper[finite]), cut.columns[finite])
    if isinstance(indicator, Faces):
        finite = indicator.offsets < np.inf
        return Cut(Faces(indicator.normals[finite], indicator.offsets[finite]), cut.columns)
    return cut


def _widened(indicator: Faces, columns: Array, d: int) -> Array:
    normals = np.zeros((len(indicator.normals), d))
    normals[:, columns] = indicator.normals
    return normals


def _independent(normals: Array, free: Array, weight: Array) -> Array:
    """Pick normals that span all of them, on the `free` columns."""
    if not len(normals):
        return normals
    scaled = normals[:, free] * weight
    lengths = np.linalg.norm(scaled, axis=1)
    if not lengths.any():
        return normals[:0]
    upper, order = linalg.qr(scaled.T / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
    return normals[order[: np.count_nonzero(np.abs(np.diag(upper)) > _DEPENDENT)]]
