"""Choose how to integrate a normal over a region: by its structure wherever it has any."""

import math
import warnings
from dataclasses import replace

import numpy as np

from .._base.types import Array
from .._frame.model import Model, join
from .._regions.pieces import Piece, pieces_of
from .._regions.slabs import Slabs, declared_slabs, slab
from .._warnings import ConvergenceWarning
from . import costs
from .interface import OuterPolytope, Simulation
from .line.curve import Curve
from .line.one_direction import Line
from .line.thinned import Thinned
from .monte_carlo.locate import LostError, by_rejection, interior_points
from .monte_carlo.simulated import Simulated
from .polytope.accept_reject import Polytope
from .polytope.outside import Outside
from .quadric.ellipsoids import Shells, concentric
from .quadric.shell_draws import Shell
from .union import Integrator, LogMass, Mixture

_MOST_PIECES, _MOST_CURVED = 1024, 32  # a flat piece takes a millisecond or more, and a curved one up to a second
_FEW = 3  # dimensions, up to which flat pieces are exact


class Whole(Integrator):
    """A piece that cuts nothing, though a selection may record only a `share` of it."""

    def __init__(self, model: Model, rng: np.random.Generator, share: float = 1.0) -> None:
        self._model, self._rng, self._share = model, rng, share

    @property
    def log_bound(self) -> float:
        return math.log(self._share)

    def mass(self, rtol: float, work: float) -> LogMass:
        return LogMass(self.log_bound, 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        return self._model.centre, self._model.cov

    def attempt(self, count: int) -> Array:
        return self._model.to_x(self._rng.standard_normal((count, self._model.rank)))


def by_structure(simulation: Simulation, model: Model) -> Integrator | None:
    """For flat shapes, concentric ellipsoids, or one direction. `model` must be N(0, I) in its frame."""
    program = simulation.oracle.program
    if program.soft:
        return Thinned(curve) if (curve := Curve.applied(simulation, model)) else None
    slabs, complete = declared_slabs(program)
    if complete and slabs.single and not slabs.empty:
        return _flat(simulation, model, slabs)
    if model.rank > _FEW and not complete:
        outer, whole = declared_slabs(program.complement())
        if whole and (union := Outside.of(simulation, model, outer)):
            return union
    most = int(min(_MOST_PIECES, 1 + costs.INTEGRAL / costs.tilt(model.rank)))
    if (pieces := pieces_of(program, most, flat=True)) is not None:
        return Mixture([_flat(simulation, model, piece.slabs) for piece in pieces], model, simulation.rng)
    if line := Line.applied(simulation, model):
        ends = line.ends + (model.white @ model.centre).item()
        return _flat(simulation, model, Slabs.of([slab(model.white[0], list(map(tuple, ends.tolist())))], program.d))
    return _shells(simulation, model)


def by_simulation(simulation: Simulation, model: Model) -> Integrator:
    """For any other region, when no fit has shown where it lies. A rare one is searched piece by piece."""
    program = simulation.oracle.program
    if found := by_rejection(model, simulation):
        return Simulated(replace(simulation, examples=found[0][1]), found[0][0], located=True)
    pieces = pieces_of(program, _MOST_CURVED, flat=False)
    if pieces is None:
        warnings.warn(
            "the region is rare, and has too many pieces to weigh one by one, so some may be missed",
            ConvergenceWarning,
            stacklevel=2,
        )
        slabs, complete = declared_slabs(program)
        return _flat(simulation, model, slabs) if complete else Simulated(simulation, model, located=False)
    each = [_curved(simulation, model, piece) for piece in pieces]
    if not any(each) and not program.built_in:
        raise LostError
    return each[0] if len(each) == 1 and each[0] else Mixture(list(filter(None, each)), model, simulation.rng)


def _flat(simulation: Simulation, model: Model, slabs: Slabs) -> Integrator:
    if not (slabs.normals @ model.colour).any():
        return (
            Whole(model, simulation.rng) if slabs.hold(model.centre[None]).all() else Mixture([], model, simulation.rng)
        )

    def fallback(points: Array) -> Integrator:
        oracle = Piece(slabs, ()).program().compile() if slabs.single else simulation.oracle
        outer, points = OuterPolytope(slabs, True, slabs.normals[:0]), points[oracle.contains(points)]
        own = replace(simulation, oracle=oracle, outer=outer, examples=points, exact=False)
        return Simulated(own, model, located=False, connected=slabs.single)

    return Polytope(simulation, model, slabs, fallback)


def _shells(simulation: Simulation, model: Model) -> Integrator | None:
    if (found := concentric(simulation.oracle.program)) is None or not Shells.suits(found[2]):
        return None

    def shell(interval: tuple[float, float]) -> Integrator:
        source = Shells(simulation, found[0], found[1], [interval])
        return Shell(source, model, lambda *hint: _located(replace(simulation, exact=False), model, *hint))

    return Mixture(list(map(shell, found[2])), model, simulation.rng)


def _curved(simulation: Simulation, model: Model, piece: Piece) -> Integrator | None:
    """None if nothing of the piece is found."""
    if not piece.others:
        return _flat(simulation, model, piece.slabs)
    program = piece.program()
    own = replace(simulation, oracle=program.compile(), outer=None)
    if shells := _shells(own, model):
        return shells
    points = interior_points(model, piece, simulation.rng)
    if not len(points) and program.built_in:
        return None
    simulated = Simulated(
        replace(own, examples=points[own.oracle.contains(points)]), model, located=False, connected=program.convex
    )
    try:
        return simulated if simulated.searches else None
    except LostError:
        if program.built_in:
            raise
        return None


def _located(simulation: Simulation, model: Model, mean: Array, cov: Array, points: Array) -> Integrator:
    frame = model.reframed(join(model.to_y(mean), model.white @ cov @ model.white.T), 0.0)
    return Simulated(replace(simulation, examples=points), frame, located=True)
