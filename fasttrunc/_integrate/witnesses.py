"""Evidence of a region's pieces that owes nothing to what its draws have learned: rows, shapes and wide normals."""

import math

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model
from .._regions.pieces import pieces_of
from .._regions.program import Program
from .interior import interior_points
from .simulation import Simulation

_DISTANCE = 12.0  # the squared distance of a far part of the region, where nothing better is known
_MISSED = 2.3  # exp(−2·2.3) is 1%
_MOST_VALUES = 1 << 22  # in the rows that are heard
_SPARED = 40  # times the draws that compare two regions, which the budget must allow
_MOST_PIECES = 64  # of a shape, in each of which a point is sought

_NEGLIGIBLE = 1e-4  # the share of the mass in the smallest piece that wide normals look for
_REACHED = 1.6  # standard deviations of the widest, at which such a piece lies
_NEAREST = 1.2  # the least spread of a wider normal
_NARROW = 0.3  # the least spread of the narrower normal
_RUNGS = 3  # wider normals, which change from one look to the next


def wide_spreads(log_mass: float, rng: np.random.Generator) -> Array:
    """Factors for a normal's standard deviations, so that some draws hit any piece that could matter beside this mass.

    A piece with a mass α lies at most about √(−2·log α) standard deviations away. The first factor is below 1.
    """
    widest = math.sqrt(-2 * (min(log_mass, 0) + math.log(_NEGLIGIBLE))) / _REACHED
    shares = (np.arange(1, _RUNGS + 1) - rng.random() / 2) / _RUNGS
    return np.append(_NARROW ** rng.random(), _NEAREST * (widest / _NEAREST) ** shares)


def rough_log_mass(model: Model) -> float:
    """A bound from above, for a region in which this normal's draws have the moments that its frame whitens."""
    return -float(model.divergence.sum())


def points_wanted(simulation: Simulation, distance: float = _DISTANCE) -> float:
    """The hits that would show any part at this squared distance that matters. `detect.verifier` has the reason."""
    return _MISSED * distance / math.sqrt(simulation.goal)


def shift_from(simulation: Simulation, other: Program, normals: list[tuple[Array, Array]]) -> float:
    """About how far the truncated statistics would move if the region were the `other`, by draws from these."""
    oracles = simulation.oracle, other.compile()
    wanted = points_wanted(simulation)
    count = math.ceil(min(wanted, _MOST_VALUES / other.d, simulation.left / _SPARED))
    differ = hits = 0.0
    for mean, cov in normals:
        root = la.root(cov)
        x = mean + simulation.normals(count, root.shape[1]) @ root.T
        own, theirs = (oracle.probability(x) for oracle in oracles)
        simulation.calls += 2 * count
        largest = max(own.max(), theirs.max()) or 1.0
        differ += np.abs(own - theirs).sum() / largest
        hits += own.sum() / largest
    return _DISTANCE * (differ + 1) / (hits + 1)


def witness_rows(simulation: Simulation) -> Array:
    """The examples, and as many of the data's rows as it takes."""
    count = math.ceil(min(points_wanted(simulation), _MOST_VALUES / simulation.examples.shape[1]))
    return np.vstack(list(simulation.rows(count, count)))


def points_of_pieces(simulation: Simulation, model: Model) -> Array:
    """A point inside each piece that the region's shapes cut it into, if there are several."""
    pieces = pieces_of(simulation.oracle.program, _MOST_PIECES, flat=False)
    if pieces is None or len(pieces) < 2:
        return simulation.examples[:0]
    points = np.vstack([interior_points(model, piece, simulation.rng)[:1] for piece in pieces])
    simulation.calls += len(points)
    return points[simulation.oracle.contains(points)]
