"""Find the few directions that a region depends on, and restate it in those."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._types import Array
from .geometry import Bounds, Faces
from .rule import Part, Rule

_DEPENDENT = 1e-10  # the angle below which a face's normal lies in the span of the others


class Reduction(NamedTuple):
    """The region as a rule about u = (x[columns], rows·x)."""

    columns: Array
    rows: Array
    rule: Rule

    def apply(self, values: Array) -> Array:
        """Map the first axis from x to u."""
        picked = values[self.columns]
        return np.concatenate([picked, self.rows @ values]) if len(self.rows) else picked


def unreduced(rule: Rule) -> Reduction:
    """Keep every column."""
    return Reduction(np.arange(rule.d), np.empty((0, rule.d)), rule)


def reduce(rule: Rule, scale: Array) -> Reduction:
    """Use as few coordinates as the shapes allow. `scale` is each column's spread, to judge angles by.

    Faces become coordinates even when that saves none: chains move best along a region's own axes.
    """
    parts = [_trimmed(part) for part in rule.parts]
    seen = np.zeros(rule.d, bool)
    for part in parts:
        seen[part.columns] |= not isinstance(part.test, Faces)
    if seen.all():
        return unreduced(rule)
    columns = np.flatnonzero(seen)
    dense = {i: _widened(p.test, p.columns, rule.d) for i, p in enumerate(parts) if isinstance(p.test, Faces)}
    weight = np.where(scale > 0, scale, 1)[~seen]
    rows = _independent(np.vstack([np.empty((0, rule.d)), *dense.values()]), ~seen, weight)

    k, position = len(columns) + len(rows), np.cumsum(seen) - 1
    spread = np.where(scale > 0, scale, 1)
    spread = np.concatenate([spread[columns], np.linalg.norm(rows * spread, axis=1)])
    for i, (test, used) in enumerate(parts):
        if isinstance(test, Faces):
            lengths = np.linalg.norm(rows[:, ~seen] * weight, axis=1)
            basis = rows[:, ~seen] * weight / lengths[:, None]
            along = np.linalg.lstsq(basis.T, (dense[i][:, ~seen] * weight).T, rcond=None)[0].T / lengths
            normals = np.hstack([dense[i][:, columns] - along @ rows[:, columns], along])
            parts[i] = Part(_simplest(normals, test.offsets, spread), np.arange(k))
        else:
            parts[i] = Part(test, position[used])
    return Reduction(columns, rows, Rule(tuple(parts), rule.next, k))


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


def _trimmed(part: Part) -> Part:
    """Drop the bounds that hold everywhere."""
    test = part.test
    if isinstance(test, Bounds):
        cut = (test.lower > -np.inf) | (test.upper < np.inf)
        return Part(Bounds(test.lower[cut], test.upper[cut]), part.columns[cut])
    if isinstance(test, Faces):
        cut = test.offsets < np.inf
        return Part(Faces(test.normals[cut], test.offsets[cut]), part.columns)
    return part


def _widened(test: Faces, columns: Array, d: int) -> Array:
    normals = np.zeros((len(test.normals), d))
    normals[:, columns] = test.normals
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
