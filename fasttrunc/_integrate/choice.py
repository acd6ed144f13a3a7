"""Choose how to integrate a normal over a region: by its structure wherever it has any, and else by Monte Carlo."""

import warnings
from dataclasses import replace

from .._frame.model import Model
from .._regions.pieces import Piece, pieces_of
from .._regions.slabs import Slabs, declared_slabs
from .._warnings import ConvergenceWarning
from . import costs
from .interface import Integrator
from .interior import interior_points
from .line.one_direction import Line
from .monte_carlo.adaptive import MonteCarlo
from .monte_carlo.locate import LostError, by_rejection
from .polytope import cubature
from .polytope.convex import PolytopeIntegrator
from .polytope.outside import Outside
from .quadric.ellipsoids import Ellipsoids
from .simulation import Simulation
from .uncut import Uncut
from .union import Union

_MOST_PIECES = 1024  # a flat piece takes a millisecond or more
_MOST_CURVED = 32  # a curved piece takes up to a second
_FEW = 3  # dimensions, up to which flat pieces are exact
_FACES_EACH = 4  # that a piece of a union is taken to have, before it has been cut out


def exact_integrator(simulation: Simulation, model: Model) -> Integrator | None:
    """For one direction, concentric ellipsoids, or flat shapes in two or three directions."""
    program = simulation.oracle.program
    if not model.rank:  # the region holds everything, or nothing
        share = simulation.oracle.probability(model.centre[None])[0]
        return Uncut(simulation, model, share) if share else Union(simulation, model, [])
    if model.rank == 1:
        return Line.applied(simulation, model)
    if not program.built_in:
        return None
    if ellipsoids := Ellipsoids.applied(simulation, model):
        return ellipsoids
    most = cubature.MOST_FACES.get(model.rank, 0) // _FACES_EACH
    pieces = [piece.slabs for piece in (most and pieces_of(program, most, flat=True)) or ()]
    return _of_flat_pieces(simulation, model, pieces) if pieces and cubature.suits(model.rank, pieces) else None


def by_structure(simulation: Simulation, model: Model) -> Integrator | None:
    """An exact integrator; or for any flat shapes, one that tilts. `model` must be N(0, I) in its frame."""
    program = simulation.oracle.program
    if (exact := exact_integrator(simulation, model)) or not program.built_in:
        return exact
    slabs, complete = declared_slabs(program)
    if complete and slabs.single and not slabs.empty:
        return _of_flat_pieces(simulation, model, [slabs])
    if model.rank > _FEW and not complete:
        outer, whole = declared_slabs(program.complement())
        if whole and (union := Outside.of(simulation, model, outer)):
            return union
    pieces = pieces_of(program, int(min(_MOST_PIECES, 1 + costs.INTEGRAL / costs.tilt(model.rank))), flat=True)
    return None if pieces is None else _of_flat_pieces(simulation, model, [piece.slabs for piece in pieces])


def by_searching(simulation: Simulation, model: Model) -> Integrator:
    """For any other region, when no fit has shown where it lies. A rare one is searched piece by piece."""
    program = simulation.oracle.program
    if found := by_rejection(model, simulation):
        frame, points = found[0]
        return MonteCarlo(replace(simulation, examples=points), frame)
    pieces = pieces_of(program, _MOST_CURVED, flat=False)
    if pieces is None:
        warnings.warn(
            "the region is rare, and has too many pieces to weigh one by one, so some may be missed",
            ConvergenceWarning,
            stacklevel=2,
        )
        slabs, complete = declared_slabs(program)
        return _of_flat_pieces(simulation, model, [slabs]) if complete else MonteCarlo(simulation, model, located=False)
    each = [found_piece for piece in pieces if (found_piece := _of_curved_piece(simulation, model, piece))]
    if not each and not program.built_in:
        raise LostError
    return each[0] if len(each) == 1 else Union(simulation, model, each)


def _of_flat_pieces(simulation: Simulation, model: Model, pieces: list[Slabs]) -> Integrator:
    """A piece whose faces the normal cannot see holds all of it, or none."""
    each: list[Integrator] = []
    for slabs in pieces:
        if (slabs.normals @ model.colour).any():
            each.append(PolytopeIntegrator(simulation, model, slabs))
        elif slabs.hold(model.centre[None]).all():
            return Uncut(simulation, model)
    return each[0] if len(each) == 1 else Union(simulation, model, each)


def _of_curved_piece(simulation: Simulation, model: Model, piece: Piece) -> Integrator | None:
    """None if nothing of the piece is found."""
    if not piece.others:
        return _of_flat_pieces(simulation, model, [piece.slabs])
    program = piece.program()
    own = replace(simulation, oracle=program.compile(), outer=None)
    if ellipsoids := Ellipsoids.applied(own, model):
        return ellipsoids
    points = interior_points(model, piece, simulation.rng)
    if not len(points) and program.built_in:
        return None
    own = replace(own, examples=points[own.oracle.contains(points)])
    integrator = MonteCarlo(own, model, located=False, connected=program.convex)
    try:
        return integrator if integrator.searches else None
    except LostError:
        if program.built_in:
            raise
        return None
