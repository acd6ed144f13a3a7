"""The part of a region that is an intersection of slabs: sets in which one linear function lies in some intervals."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._kernels.membership import INSIDE, OUTSIDE
from .geometry import Bounds, Faces, Quadric
from .program import Cut, Program

Intervals = list[tuple[float, float]]  # disjoint, in order, and each of some length
Slab = tuple[Array, Intervals]  # a normal whose largest entry is 1, and where its product with x must lie
WHOLE: Intervals = [(-math.inf, math.inf)]
_PARALLEL = 13  # normals that agree to this many decimals are one
_FLAT = 1e-10  # the spread, relative to its terms, of a slab that is constant on a subspace


class Slabs(NamedTuple):
    """The x with each normals[j]·x in one of the intervals ends[first[j] : first[j + 1]]."""

    normals: Array
    ends: Array
    first: Array

    @classmethod
    def of(cls, slabs: Iterable[Slab], d: int) -> "Slabs":
        """Intersect those that are parallel, and leave out those that hold everything."""
        kept = [slab for slab in merged(slabs) if slab[1] != WHOLE]
        ends = np.array([end for _, intervals in kept for end in intervals]).reshape(-1, 2)
        first = np.cumsum([0, *(len(intervals) for _, intervals in kept)])
        return cls(np.array([normal for normal, _ in kept]).reshape(len(kept), d), ends, first)

    @property
    def count(self) -> int:  # type: ignore[override]
        """How many slabs there are."""
        return len(self.normals)

    @property
    def owner(self) -> Array:
        """The slab of each interval."""
        return np.repeat(np.arange(self.count), np.diff(self.first))

    @property
    def empty(self) -> bool:
        """Whether some slab has no interval at all."""
        return bool((self.first[1:] == self.first[:-1]).any())

    @property
    def single(self) -> bool:
        """Whether there are as many intervals as slabs."""
        return len(self.ends) == self.count

    @property
    def gaps(self) -> list[tuple[int, float, float]]:
        """What the slabs leave out: each gap's slab, and its ends."""
        return [(j, *gap) for j, (_, intervals) in enumerate(self.listed()) for gap in complement(intervals)]

    @property
    def hull(self) -> Array:
        """The lowest and the highest end of each slab, in two rows."""
        return np.array([self.ends[self.first[:-1], 0], self.ends[self.first[1:] - 1, 1]])

    def listed(self) -> list[Slab]:
        """The inverse of `of`."""
        ends = list(map(tuple, self.ends.tolist()))
        return [(normal, ends[a:b]) for normal, (a, b) in zip(self.normals, pairwise(self.first), strict=True)]

    def varying(self, colour: Array) -> Array:
        """Which slabs are not constant on the span of the columns of `colour`."""
        return np.abs(self.normals @ colour).max(1, initial=0) > _FLAT * (np.abs(self.normals) @ np.abs(colour).max(1))

    def faces(self, centre: Array, colour: Array) -> tuple[Array, Array]:
        """The hull as unit normals·y ≤ offsets, where x = centre + colour·y. Constant slabs are left out."""
        seen = self.varying(colour)
        rows = self.normals[seen] @ colour
        low, high = (self.hull - self.normals @ centre)[:, seen]
        lengths = np.tile(np.linalg.norm(rows, axis=1), 2)
        offsets = np.append(-low, high)
        finite = offsets < np.inf
        return np.vstack([-rows, rows])[finite] / lengths[finite, None], offsets[finite] / lengths[finite]

    def hold(self, x: Array) -> Array:
        """For each row and each slab, whether the one lies in the other."""
        values = x @ self.normals.T
        single = self.single
        values = values if single else values[:, self.owner]
        within = (self.ends[:, 0] <= values) & (values <= self.ends[:, 1])
        return within if single else np.logical_or.reduceat(within, self.first[:-1], axis=1)


def slab(normal: Array, intervals: Intervals) -> Slab:
    """Scale the normal, so that parallel ones become equal."""
    largest = float(normal[np.abs(normal).argmax()])
    if not largest:
        return normal, WHOLE if any(low <= 0 <= high for low, high in intervals) else []
    scaled = [(min(low / largest, high / largest), max(low / largest, high / largest)) for low, high in intervals]
    return normal / largest, sorted((low, high) for low, high in scaled if low < high)


def merged(slabs: Iterable[Slab]) -> list[Slab]:
    """One slab for each direction."""
    found: dict[bytes, Slab] = {}
    for normal, intervals in slabs:
        key = _key(normal)
        found[key] = (normal, intersection(found[key][1], intervals)) if key in found else (normal, intervals)
    return list(found.values())


def intersection(first: Intervals, second: Intervals) -> Intervals:
    """The intervals that both hold."""
    return [(max(a, c), min(b, d)) for a, b in first for c, d in second if max(a, c) < min(b, d)]


def complement(intervals: Intervals) -> Intervals:
    """The gaps between the intervals, and beyond them."""
    ends = [-math.inf, *(end for interval in intervals for end in interval), math.inf]
    return [(low, high) for low, high in zip(ends[::2], ends[1::2], strict=True) if low < high]


def slabs_of(cut: Cut, d: int) -> list[Slab] | None:
    """The slabs whose intersection is one cut, if it is flat."""
    indicator, columns = cut
    if isinstance(indicator, Bounds):
        limited = np.flatnonzero((indicator.lower > -np.inf) | (indicator.upper < np.inf))
        normals = np.zeros((len(limited), d))
        normals[np.arange(len(limited)), columns[limited]] = 1
        ends = zip(indicator.lower[limited].tolist(), indicator.upper[limited].tolist(), strict=True)
        return [(normal, [(low, high)] * (low < high)) for normal, (low, high) in zip(normals, ends, strict=True)]
    if isinstance(indicator, Faces):
        normals = np.zeros((len(indicator.normals), d))
        normals[:, columns] = indicator.normals
        faces = (slab(normal, [(-math.inf, b)]) for normal, b in zip(normals, indicator.offsets.tolist(), strict=True))
        return [face for face in merged(faces) if face[1] != WHOLE]
    if len(columns) == 1 and isinstance(indicator, Quadric):
        edges = indicator.edges()
        return [(np.eye(1, d, columns[0])[0], [(edges.min(), edges.max())])]
    return None


def declared_slabs(program: Program) -> tuple[Slabs, bool]:
    """The slabs that the region's shapes confine it to, and whether it is all of their intersection."""
    indicator, columns = program.cuts[0]
    found = list[Slab]()
    complete = True
    if len(program.cuts) == 1 and program.convex and isinstance(indicator, Bounds):  # the usual case, with no loop
        ends = np.array([indicator.lower, indicator.upper]).T
        if (ends[:, 0] < ends[:, 1]).all():
            limited = np.isfinite(ends).any(1)
            return Slabs(np.eye(program.d)[columns[limited]], ends[limited], np.arange(limited.sum() + 1)), True
    for begin, end in _factors(program):
        each = [slabs_of(cut, program.d) for cut in program.cuts[begin:end]]
        flat = [slabs for slabs in each if slabs is not None]
        if len(flat) == end - begin == 1 and program.next[begin, 1] == OUTSIDE:
            found += flat[0]
        elif len(flat) == end - begin and len(directions := {_key(n): n for s in flat for n, _ in s}) <= 1:
            normal = next(iter(directions.values()), np.zeros(program.d))
            found.append((normal, along_line(program, begin, [slabs[0][1] if slabs else WHOLE for slabs in flat])))
        else:
            complete = False
    return Slabs.of(found, program.d), complete


def _key(normal: Array) -> bytes:
    return (normal.round(_PARALLEL) + 0.0).tobytes()


def _factors(program: Program) -> Iterator[tuple[int, int]]:
    """Split the program into runs of cuts that are joined by &: no branch leaves a run but to the next, or outside."""
    begin = reach = 0
    for i, onward in enumerate(program.next.tolist(), 1):
        reach = max(reach, *(len(program.cuts) if target == INSIDE else target for target in onward))
        if reach <= i:
            yield begin, i
            begin = i


def along_line(program: Program, begin: int, each: list[Intervals]) -> Intervals:
    """Follow a run of cuts that share a direction: each passes on the intervals that reach it."""
    reaching: dict[int, Intervals] = {begin: WHOLE}
    for i, intervals in enumerate(each, begin):
        here = sorted(reaching.pop(i, []))
        for target, side in zip(program.next[i].tolist(), (intervals, complement(intervals)), strict=True):
            reaching.setdefault(target, []).extend(intersection(here, side))
    reaching.pop(OUTSIDE, None)
    return complement(complement(sorted(interval for intervals in reaching.values() for interval in intervals)))
