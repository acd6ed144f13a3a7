"""Find a region's outer polytope: from its shapes where they say, and otherwise from its oracle."""

from collections.abc import Callable

import numpy as np

from ..._frame.model import Model
from ..._regions.slabs import Slabs, declared_slabs
from .. import costs
from ..proposals.tilt import Tilt
from ..proposals.tilted import LANES, run_tilted
from ..simulation import OuterPolytope, Simulation
from .faces import detect_faces
from .verification import verified

CURVED_ABOVE = 12  # dimensions: with fewer, the solver measures the information along every direction anyway
_LOOK = 512  # plain draws, which give the next two shares to about 0.03
_KEPT = 0.5  # slabs are slight if they keep this share of the normal, since tilting would not halve the calls
_FILLED = 0.8  # unless the region fills over this share of them, since tilting then smooths the draws
_FEWEST_FACES = 3  # with fewer, a pool's mixture fits the region well
_COMMON = 0.8  # the share of the data's own normal that lies inside, above which a pool does well too
_SLIGHT = 0.4  # and above which, in many dimensions, few faces cut deeply enough for the information to need them
_AMPLE = 100  # looks that the budget must allow


def declared(simulation: Simulation) -> OuterPolytope | None:
    """The outer polytope, if the shapes give all of it."""
    slabs, complete = declared_slabs(simulation.oracle.program)
    return OuterPolytope(slabs, True, slabs.normals[:0]) if complete else None


def worth_detecting(simulation: Simulation, model: Model) -> bool:
    """Whether to look for faces before any draw: for the information's sake, or because plain draws would cost more."""
    width, r = model.colour.shape
    if r > CURVED_ABOVE:
        return simulation.outer is None and (
            simulation.left < _AMPLE * _LOOK or _share_inside(simulation, model.in_data_frame) < _SLIGHT
        )
    return r > 1 and (costs.base_row(r, width) + 2 * costs.mixed_draw(r, width)) / simulation.goal > costs.DETECTION


def _share_inside(simulation: Simulation, data: Model) -> float:
    """Of the normal that this frame whitens."""
    simulation.calls += _LOOK
    return float(simulation.oracle.contains(data.to_x(simulation.normals(_LOOK, data.rank))).mean())


def filled_polytope(simulation: Simulation, frame: Model, guess: Callable[[Slabs], Model]) -> OuterPolytope | None:
    """The verified faces of a region that all but fills them. Tilted draws then need far fewer calls than a pool."""
    if frame.rank < _FEWEST_FACES or not worth_detecting(simulation, frame) or simulation.left < _AMPLE * _LOOK:
        return None
    data = frame.in_data_frame
    if _share_inside(simulation, data) > _COMMON:
        return None
    known = declared_slabs(simulation.oracle.program)[0]
    found = simulation.detected or detect_faces(simulation, data, known, curved=False)
    if found is None or found.slabs.count < _FEWEST_FACES:
        return None
    if (tilt := Tilt.of(guess(found.slabs), found.slabs, filtered=True)) is None:
        return None
    simulation.calls += LANES[1]
    out = run_tilted(simulation.oracle, simulation.seeds(1), tilt.plan, None, LANES[1], 1, LANES[1])
    if np.count_nonzero(out.weights) < _FILLED * LANES[1]:
        return None
    standing = verified(simulation, data, found.slabs, known, guess)
    return found if np.array_equal(standing.ends, found.slabs.ends) else None


def detect_outer_polytope(
    simulation: Simulation, model: Model, guess: Callable[[Slabs], Model] | None, *, for_tilting: bool = False
) -> None:
    """Set the simulation's outer polytope, unless it has one, or no point inside is known yet.

    `guess` gives the normal that suits some slabs. Without it they serve the information only, unverified.
    If they are wanted only `for_tilting` this model, they must also be worth it.
    """
    if simulation.outer is None:
        known = declared_slabs(simulation.oracle.program)[0]
        frame = model.in_data_frame
        if found := simulation.detected or detect_faces(simulation, frame, known, curved=model.rank > CURVED_ABOVE):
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
