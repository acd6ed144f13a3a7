"""Face detection: find an opaque region's cuts by asking its oracle about chosen points.

Flat faces are found along each data axis, and then along random rays, whose normals come from finite
differences. They are only candidates: `verification` drops any that has part of the region beyond it.
"""

import math

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..._regions.line_search import Lines
from ..._regions.slabs import WHOLE, Intervals, Slab, Slabs, complement, slab
from ..simulation import MOST_OTHERS, OuterPolytope, Simulation

# Lengths are in the data's standard deviations.
ANCHORS = 32  # points inside, from which the search starts
_SCALES = np.geomspace(0.02, 1, ANCHORS)[:, None]  # of the first random points: wide data need the near ones
_WIDER_SEARCH = 1 << 17  # values in the points tried next, for a region that does not hold its own mean
_GRID = 1.5 * np.sinh(np.linspace(-2.7, 2.7, 25))  # a line is scanned 0.3 apart near its anchor, and out to 11
_MARGIN = 1e-5  # a face lies this far outside the edge that was found, and is tested as far inside
_CLEAR = 1e-3  # a point this far from an edge is clear of its margin
_EDGE_ROUNDS = 24  # of bisection, from the grid's widest step to well under the margin
_TESTS = 6  # points at which an edge is tested for flatness
_FLAT_TESTS = 2  # of which so many must hold
_TEST_REACH = 0.1  # of the way to other anchors, at which they lie
_RAYS = 48  # that look for a face in one round
_RAY_REACH = 2.5  # in standard deviations. One ray in nine then meets a face at 3
# A normal comes from how far the edge shifts along the ray, for a nudge along each axis. The ray may graze
# the edge, which multiplies the shift by up to `_SLOPE`. The rounds give each shift to 1e-7 of the nudge.
_NUDGE = 1e-5
_SLOPE = 200
_RAY_ROUNDS = 44
_SHIFT_ROUNDS = 32
_CLOSE = 3.0  # a curved cut that is further from the mean is mild, or is spread over many directions like a radius
_NEW = 0.1  # the squared distance that `_is_new` asks for
_PATIENCE = 3  # normals in a row that add nothing, after which the search ends; and one more for each two found
_MOST_EACH = 4  # oblique cuts, for each dimension
# Oblique faces may cost this share of rejection's calls. The fitted normal is wider than the data's, so its mass is
# taken as the square of the mass under the data's normal.
_OF_REJECTION = 0.1
_CHEAP = 30_000  # they may cost this many calls in any case
_PILOT = 128  # draws that estimate the mass
_RARE = 0.05  # below this mass, faces are worth any number of calls
_SHARE = 0.25  # of the oracle calls left, at most


def detect_faces(simulation: Simulation, frame: Model, known: Slabs, *, curved: bool) -> OuterPolytope | None:
    """Add to the `known` slabs those that the oracle shows. With `curved`, also list the normals of other close cuts.

    `frame` must whiten the truncated distribution, roughly. Returns None if no point inside is found to start from.
    """
    limit = simulation.calls + _SHARE * simulation.left
    width = len(frame.centre)
    search = _FaceSearch(simulation, frame, known, curved)
    if simulation.calls + width * (len(_GRID) + 2 * (_EDGE_ROUNDS + 3 * _TESTS)) + ANCHORS < limit:
        if not search.find_anchors(limit):
            return None
        axes = np.eye(width)[frame.colour.any(1)]
        search.add(list(search.faces_along(axes, axes, search.anchors[:1]).values()))
        axial = search.slabs
        limit = min(limit, simulation.calls + _worth(simulation, frame))
        while search.follow_rays(limit):
            pass
        if search.cut_short:  # a few faces of very many would not pay for their verification
            return search.outer.keeping(axial)
    return search.outer


def _worth(simulation: Simulation, frame: Model) -> float:
    """The calls that oblique faces may cost: a share of what rejection would, by the mass under the frame's normal."""
    mass = simulation.oracle.probability(frame.to_x(simulation.rng.standard_normal((_PILOT, frame.rank)))).mean()
    simulation.calls += _PILOT
    return max(_OF_REJECTION / (simulation.goal * mass**2), _CHEAP) if mass > _RARE else math.inf


def edge_normals(simulation: Simulation, frame: Model, points: Array, rays: Array, levels: Array) -> Array:
    """The outward unit normals, in the frame, where unit rays take the probability down through some `levels`.

    A row is zero at a corner, or at an edge too rough to have a normal.
    """
    r = frame.rank
    origins = (points[:, None] + _NUDGE * frame.colour.T).reshape(-1, points.shape[1])
    lines = Lines(simulation.oracle, origins, rays @ frame.colour.T)
    reach = np.full(len(origins), _SLOPE * _NUDGE)
    which = np.array([np.arange(len(origins)), np.arange(len(origins)) // r])
    shifts = simulation.narrowed(lines, which, -reach, reach, _SHIFT_ROUNDS, levels.repeat(r)).mean(0).reshape(-1, r)
    smooth = np.abs(shifts).max(1, keepdims=True) < 0.99 * _SLOPE * _NUDGE
    return np.where(smooth, -shifts, 0.0) / (np.linalg.norm(shifts, axis=1, keepdims=True) + 1e-300)


def test_moves(simulation: Simulation, origins: Array, moves: Array, lines: Array, amounts: Array) -> Array:
    """Whether each origins[lines[0]] + amount·moves[lines[1]] is inside."""
    simulation.calls += len(amounts)
    return Lines(simulation.oracle, origins, moves).bisected(lines, amounts, amounts, 1)[1]


class _FaceSearch:
    """What has been found so far. `anchors` are points inside, the most central first."""

    def __init__(self, simulation: Simulation, frame: Model, known: Slabs, curved: bool) -> None:
        self._simulation = simulation
        self._frame = frame
        self._wants_curved = curved
        self.slabs = known
        self.anchors = np.empty((0, len(frame.centre)))
        self.curved: list[Array] = []
        self.cut_short = False  # by the limit on calls
        self._oblique = 0

    @property
    def outer(self) -> OuterPolytope:
        return OuterPolytope(self.slabs, False, np.reshape(self.curved, (-1, len(self._frame.centre))))

    def find_anchors(self, limit: float) -> bool:
        """Random points come first, so that a fit depends on the data only through their moments wherever it can."""
        simulation, frame = self._simulation, self._frame
        wider = np.ones((int(min(_WIDER_SEARCH / frame.rank, (limit - simulation.calls) / 4)), 1))
        for scales in (_SCALES, wider[:ANCHORS], wider, None):
            if scales is None:
                points = simulation.examples[:ANCHORS]
            else:
                points = frame.to_x(scales * simulation.rng.standard_normal((len(scales), frame.rank)))
            simulation.calls += len(points)
            self.anchors = np.vstack([self.anchors, points[simulation.oracle.contains(points)]])[:ANCHORS]
            if len(self.anchors) > _TESTS:
                return True
        return False

    def add(self, found: list[Slab]) -> None:
        if found:
            self.slabs = Slabs.of([*self.slabs.listed(), *found], len(self._frame.centre))

    def faces_along(self, normals: Array, moves: Array, bases: Array) -> dict[int, Slab]:
        """Scan from each base inside along its move, which raises its normal·x by 1. Keep the gaps with flat ends.

        A single base serves all the moves.
        """
        if not len(normals):
            return {}
        simulation = self._simulation
        size = len(_GRID)
        middle = len(_GRID) // 2
        sd = np.linalg.norm(normals @ self._frame.colour, axis=1)
        grid = sd[:, None] * _GRID
        which = np.repeat(np.arange(len(sd)), size)
        inside = test_moves(simulation, bases, moves, np.array([which % len(bases), which]), grid.ravel())
        inside = inside.reshape(-1, size)
        inside[:, middle] = True
        which, cell = np.nonzero(inside[:, 1:] != inside[:, :-1])
        if not len(which):
            return {}
        leaving = inside[which, cell]
        near, far = grid[which, cell + ~leaving], grid[which, cell + leaving]
        base = which % len(bases)
        scans = Lines(simulation.oracle, bases, moves)
        far = simulation.narrowed(scans, np.array([base, which]), near, far, _EDGE_ROUNDS)[1]

        edge = far + (bases @ normals.T)[base, which]
        margin = _MARGIN * sd[which] * np.where(leaving, 1, -1)
        reach = np.repeat([_TEST_REACH, _TEST_REACH, 1], _TESTS)[:, None, None]
        origins = bases + reach * (np.tile(self.anchors[-_TESTS:], (3, 1))[:, None] - bases)
        heights = (origins @ normals.T)[:, base, which]
        amounts = edge + np.repeat([-1, 1, 1], _TESTS)[:, None] * margin - heights
        lines = np.array(
            [np.add.outer(len(bases) * np.arange(len(origins)), base).ravel(), np.tile(which, len(origins))]
        )
        hits = test_moves(simulation, np.concatenate(origins), moves, lines, amounts.ravel()).reshape(len(origins), -1)
        flat = (hits[:_TESTS].sum(0) >= _FLAT_TESTS) & ~hits[_TESTS:].any(0)

        edges: dict[int, list[tuple[float, bool]]] = {}
        for j, position, sound in zip(which.tolist(), (edge + margin).tolist(), flat.tolist(), strict=True):
            edges.setdefault(j, [] if inside[j, 0] else [(-np.inf, True)]).append((position, sound))
        found = [(j, _allowed([*each, (np.inf, True)])) for j, each in edges.items()]
        return {j: slab(normals[j], intervals) for j, intervals in found if intervals != WHOLE}

    def follow_rays(self, limit: float) -> bool:
        """Look for points that the slabs hold and the region does not. Say whether another round is worthwhile."""
        simulation = self._simulation
        frame = self._frame
        slabs = self.slabs
        count = _RAYS + self._oblique
        each = frame.rank * _SHIFT_ROUNDS + _RAY_ROUNDS + 10 * _EDGE_ROUNDS
        if simulation.calls + count * (_RAY_ROUNDS + 1) + each > limit:
            self.cut_short = True
            return False
        origin = np.arange(count) % len(self.anchors)
        rays = simulation.rng.standard_normal((count, frame.rank))
        moves = rays @ frame.colour.T
        reach = np.full(count, _RAY_REACH)
        if slabs.count:
            speed = moves @ slabs.normals.T
            start = (self.anchors @ slabs.normals.T)[origin]
            room = np.abs(np.where(speed > 0, slabs.hull[1], slabs.hull[0]) - start) / (np.abs(speed) + 1e-300)
            reach = np.minimum(reach, (1 - _CLEAR) * room.min(1))
        lines = np.array([origin, np.arange(count)])
        left = ~test_moves(simulation, self.anchors, moves, lines, reach)
        left &= slabs.hold(self.anchors[origin] + reach[:, None] * moves).all(1)
        lines = lines[:, left]
        along = Lines(simulation.oracle, self.anchors, moves)
        ends = simulation.narrowed(along, lines, 0 * reach[left], reach[left], _RAY_ROUNDS)

        useful = idle = 0
        order = np.argsort(ends[0])  # the nearest cuts matter most
        rays, moves = la.unit_rows(rays[lines[1, order]]), moves[lines[1, order]]
        points = self.anchors[lines[0, order]] + ends[0, order, None] * moves
        waiting = np.arange(len(points))
        while len(waiting):
            some = waiting[: min(simulation.side_by_side, max(int((limit - simulation.calls) / each), 0))]
            if not len(some) or self._oblique >= _MOST_EACH * frame.rank:
                self.cut_short = not len(some)
                return False
            units, flat = self._cuts_at(points[some], rays[some])
            for place, i in enumerate(some):
                if i not in waiting:
                    continue
                waiting = waiting[1:]
                if self._add_cut(points[i], units[place], flat.get(place)):
                    waiting = waiting[self.slabs.hold(points[waiting] + _CLEAR * moves[waiting]).all(1)]
                    useful += 1
                    idle = 0
                elif (idle := idle + 1) >= _PATIENCE + len(self.curved) // 2:
                    return False
        return useful > 0

    def _cuts_at(self, points: Array, rays: Array) -> tuple[Array, dict[int, Slab]]:
        """Where each ray leaves the region: the unit normal, and the slab if the cut is flat."""
        frame = self._frame
        units = edge_normals(self._simulation, frame, points, rays, np.zeros(len(points)))
        smooth = np.flatnonzero(units.any(1))
        moves = units[smooth] @ frame.colour.T
        found = self.faces_along(units[smooth] @ frame.white, moves, points[smooth] - _CLEAR * moves)
        return units, {int(smooth[j]): each for j, each in found.items()}

    def _add_cut(self, point: Array, unit: Array, found: Slab | None) -> bool:
        """Keep it as a face, or as a curved cut; say whether."""
        normal = unit @ self._frame.white
        close = unit.any() and abs(normal @ (point - self._frame.centre)) < _CLOSE
        if found:
            self.add([found])
        elif self._wants_curved and close and self._is_new(unit):
            self.curved.append(normal)
        else:
            return False
        self._oblique += 1
        return True

    def _is_new(self, unit: Array) -> bool:
        """Whether the square of this direction is far from the span of the earlier ones' squares."""
        earlier = la.unit_rows(np.reshape(self.curved, (-1, len(self._frame.centre))) @ self._frame.colour)
        overlap = (earlier @ unit) ** 2
        return len(earlier) < MOST_OTHERS and 1 - overlap @ np.linalg.solve((earlier @ earlier.T) ** 2, overlap) > _NEW


def _allowed(edges: list[tuple[float, bool]]) -> Intervals:
    """From the ends of a line's gaps, each with whether it is flat, to all but the gaps that are flat at both."""
    gaps = zip(edges[::2], edges[1::2], strict=False)
    return complement([(low, high) for (low, flat), (high, also) in gaps if flat and also and low < high])
