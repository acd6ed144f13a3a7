"""Find a region's outer polytope: from its shapes where they say, and otherwise from its oracle."""

from collections.abc import Callable

from ..._frame.model import Model
from ..._regions.slabs import Slabs, declared_slabs
from .. import costs
from ..simulation import OuterPolytope, Simulation
from .faces import detect_faces
from .verification import verified

CURVED_ABOVE = 12  # dimensions: with fewer, the solver measures the information along every direction anyway
_LOOK = 512  # plain draws, which give the next two shares to about 0.03
# Slabs are slight if they keep this share of the normal, so that tilting would not halve the calls; and the region
# fills no more than the second share of them, so that it would not smooth the draws either.
_KEPT, _FILLED = 0.5, 0.8


def declared(simulation: Simulation) -> OuterPolytope | None:
    """The outer polytope, if the shapes give all of it."""
    slabs, complete = declared_slabs(simulation.oracle.program)
    return OuterPolytope(slabs, True, slabs.normals[:0]) if complete else None


def worth_detecting(simulation: Simulation, model: Model) -> bool:
    """Whether to look for faces before any draw: for the information's sake, or because plain draws would cost more."""
    width, r = model.colour.shape
    plain = (costs.fresh_pair(r, width) + costs.tested_pair(r, width, 0, 0) + costs.summed_hit(r)) / simulation.goal
    return r > CURVED_ABOVE or (r > 1 and plain > costs.DETECTION)


def unverified_faces(simulation: Simulation, frame: Model) -> Slabs | None:
    """The slabs that a short look shows. Nothing has verified them, so they can serve only as a start."""
    found = detect_faces(simulation, frame, declared_slabs(simulation.oracle.program)[0], curved=False, glance=True)
    return found.slabs if found else None


def detect_outer_polytope(
    simulation: Simulation, model: Model, guess: Callable[[Slabs], Model] | None, *, for_tilting: bool = False
) -> None:
    """Set the simulation's outer polytope, unless it has one, or no point inside is known yet.

    `guess` gives the normal that suits some slabs. Without it they serve the information only, unverified.
    If they are wanted only `for_tilting` this model, they must also be worth it.
    """
    if simulation.outer is None:
        known = declared_slabs(simulation.oracle.program)[0]
        frame = model if model.target is None else model.reframed(model.target)
        if found := detect_faces(simulation, frame, known, curved=model.rank > CURVED_ABOVE):
            if for_tilting and _slight(simulation, model, found.slabs):
                guess = None
            standing = verified(simulation, frame, found.slabs, known, guess) if guess else known
            simulation.outer = found.keeping(standing)
        elif known.count:
            simulation.outer = OuterPolytope(known, False, known.normals[:0])


def _slight(simulation: Simulation, model: Model, slabs: Slabs) -> bool:
    """Whether they say little of the region, as a tangent to a curved one does."""
    if not slabs.count or simulation.left < _LOOK:
        return False
    x = model.to_x(model.nu / model.t + simulation.rng.standard_normal((_LOOK, model.rank)) / model.t**0.5)
    held = x[slabs.hold(x).all(1)]
    if len(held) < _KEPT * _LOOK:
        return False
    simulation.calls += len(held)
    return bool(simulation.oracle.contains(held).mean() < _FILLED)
