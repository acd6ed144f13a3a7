"""Verify detected faces: look for part of the region beyond each, and drop the faces where some is found.

Tilted draws never leave the faces, so they are unbiased only so far as these trials have shown. Cheap ones come
before any such draw. The last is made at the normal whose draws are about to be trusted: see `confirmed`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._frame.model import Model
from ..._kernels.draws import TOTAL
from ..._kernels.membership import OUTSIDE
from ..._regions.geometry import Bounds, Faces
from ..._regions.program import Cut, Indicator, Program
from ..._regions.slabs import Slabs, declared_slabs
from ..interface import UNSEEN
from ..proposals.independent import Rejection
from ..proposals.tilt import Tilt
from ..proposals.tilted import LANES, run_tilted
from ..simulation import ExhaustedError, Simulation
from ..witnesses import points_wanted, rough_log_mass
from .faces import test_moves
from .verifier import Trial, counterexamples, most_draws

_VALUES = 1 << 22  # in the points that are held at a time
_ORIGINS = 4096  # draws inside the faces, which are moved across them
_DEPTHS = math.log(0.003), math.log(6)  # how far across, in standard deviations: uniform in the log
_FEWEST = 8  # crossings of each face
_TAIL_RATIO = 5  # the normal's tail beyond a face, over that of the data's own normal, which the face has narrowed
_ROUNDS = 4  # of dropping faces, after which none is trusted
_MOST_LEVERAGE = 50.0  # a face with more is far out, where little lies beyond it; or it leaves too little mass to try
_STRAYS = 256  # points found beyond the faces that are kept, to say which have fallen


def verified(
    simulation: Simulation, frame: Model, detected: Slabs, known: Slabs, guess: Callable[[Slabs], Model]
) -> Slabs:
    """The `detected` slabs that stand, with the `known` ones. `guess` gives the normal that suits some slabs."""
    own = replace(simulation, rng=np.random.default_rng(simulation.seeds(1)))  # rows must not change later draws
    for _ in range(_ROUNDS):
        if np.array_equal(detected.ends, known.ends):
            break
        try:
            broken = next(filter(np.any, _broken(own, frame, detected, guess)), None)
        except ExhaustedError:
            break
        finally:
            simulation.calls = own.calls
        if broken is None:
            return detected
        detected = _standing(detected, broken, known)
    return known


def confirmed(simulation: Simulation, model: Model) -> float | None:
    """Look for the region among draws from the model that lie beyond the detected faces.

    Return about the share that may still lie beyond, if none is found.
    If there is a hit, drop its faces and return None.
    """
    assert simulation.outer is not None
    slabs = simulation.outer.slabs
    known = declared_slabs(simulation.oracle.program)[0]
    if np.array_equal(slabs.ends, known.ends):
        return 0.0
    hits = points_wanted(simulation, _leverage(model, slabs))
    log_mass = _log_mass_within(simulation, model, slabs)
    beyond = replace(simulation, oracle=_beyond(slabs, simulation.oracle.program).compile())

    def strays(trial: Trial) -> tuple[Array, float]:
        """These draws test only what lies beyond the faces, so their hits are inferred from the mass."""
        draws, reached = trial.draws, 0.0
        if trial.normal is model and log_mass > math.log(hits / draws):
            draws, reached = hits / math.exp(log_mass), hits
        elif trial.normal is model:
            draws = (draws if log_mass > -math.log(draws) else min(hits, draws)) / 3
        sample = Rejection(beyond, trial.normal).draw(trial.normal, draws, _STRAYS, moments=False).sample
        simulation.calls = beyond.calls
        return trial.normal.to_x(sample), reached

    broken = np.logical_not(slabs.hold(counterexamples(simulation, model, hits, log_mass, strays)).all(0))
    if not broken.any():
        return 1 / hits
    simulation.outer = simulation.outer.keeping(_standing(slabs, broken, known))
    return None


def _standing(slabs: Slabs, broken: Array, known: Slabs) -> Slabs:
    standing = (each for each, fell in zip(slabs.listed(), broken, strict=True) if not fell)
    return Slabs.of([*known.listed(), *standing], slabs.normals.shape[1])


def _leverage(model: Model, slabs: Slabs) -> float:
    """About the mean of u² beyond the worst face, where u is that face's value in the data's standard units.

    The estimate's flat direction along a face is a quadratic in u, so that is the influence of a point out there.
    """
    rows = slabs.normals @ model.colour
    variances = np.einsum("ij,ij->i", rows, rows)
    under_model = (rows @ (model.nu / model.t)) ** 2 + rows**2 @ (1 / model.t)
    distances = np.abs(slabs.ends - (slabs.normals @ model.centre)[slabs.owner, None]).min(1)
    nearest = np.minimum.reduceat(distances, slabs.first[:-1])
    return min(float(np.max((nearest**2 + 2 * under_model) / np.maximum(variances, 1e-300))), _MOST_LEVERAGE)


def _log_mass_within(simulation: Simulation, model: Model, slabs: Slabs) -> float:
    """Of the part of the region that lies within the slabs, roughly."""
    if (tilt := Tilt.of(model, slabs, filtered=True)) is None:
        return min(rough_log_mass(model), math.log(simulation.goal))
    out = run_tilted(simulation.oracle, simulation.seeds(1), tilt.plan, None, LANES[1], 1, 0)
    simulation.calls += LANES[1]
    return tilt.log_saddle + math.log(out.weight_sums[0, TOTAL] / LANES[1] + 1e-300)


def _beyond(slabs: Slabs, program: Program) -> Program:
    """The part of a region that lies outside some slabs: outside their hull, or in a gap within it."""
    low, high = slabs.hull
    every = np.arange(program.d)
    axial = np.count_nonzero(slabs.normals, axis=1) == 1
    lower = np.full(program.d, -np.inf)
    upper = np.full(program.d, np.inf)
    columns = slabs.normals[axial].argmax(1)
    lower[columns], upper[columns] = low[axial], high[axial]
    normals = np.vstack([-slabs.normals[~axial], slabs.normals[~axial]])
    offsets = np.append(-low[~axial], high[~axial])
    hull: list[Indicator] = [Bounds(lower, upper)] if axial.any() else []
    if (finite := offsets < np.inf).any():
        hull.append(Faces(normals[finite], offsets[finite]))
    gaps = [Faces(np.outer([-1, 1], slabs.normals[j]), np.array([-a, b])) for j, a, b in slabs.gaps if b - a < np.inf]

    first = len(hull) + len(gaps)  # of the region's own cuts
    onward = [*range(1, first), OUTSIDE]
    branches = [[later, first] if i < len(hull) else [first, later] for i, later in enumerate(onward)]
    cuts = (*(Cut(indicator, every) for indicator in (*hull, *gaps)), *program.cuts)
    return Program(cuts, np.vstack([branches, program.next + first * (program.next >= 0)]), program.d)


def _broken(simulation: Simulation, frame: Model, slabs: Slabs, guess: Callable[[Slabs], Model]) -> Iterator[Array]:
    """Which slabs each trial breaks: the data's own rows, and then draws moved across each face."""
    checks = math.ceil(UNSEEN / math.sqrt(simulation.goal))
    rows = max(_VALUES // len(frame.centre), LANES[1])
    most = most_draws(simulation, checks)
    if checks > most:
        raise ExhaustedError
    model = guess(slabs)
    for points in simulation.rows(math.ceil(min(points_wanted(simulation, _leverage(model, slabs)), most)), rows):
        yield np.logical_not(slabs.hold(points).all(0))

    if (tilt := Tilt.of(model, slabs, filtered=True)) is None:
        raise ExhaustedError
    blocks = math.ceil(min(checks, _ORIGINS, rows) / LANES[1])
    out = run_tilted(simulation.oracle, simulation.seeds(1), tilt.plan, None, LANES[1], blocks, blocks * LANES[1])
    simulation.calls += blocks * LANES[1]
    if not len(z := out.sample[0, out.weights[0] > 0]):
        raise ExhaustedError
    yield _crossed(simulation, frame, slabs, tilt.plan.centre + z @ tilt.plan.colour, checks, most)


def _crossed(simulation: Simulation, frame: Model, slabs: Slabs, points: Array, checks: int, most: float) -> Array:
    """Move points inside across one face each, leaving the other faces' values as they are.

    A face gets crossings in proportion to the mass that would lie beyond it.
    """
    rng = simulation.rng
    rows = slabs.normals @ frame.colour
    sd = np.linalg.norm(rows, axis=1)
    units = rows / sd[:, None]
    moves = np.linalg.solve(units @ units.T + 1e-9 * np.eye(slabs.count), units) @ frame.colour.T
    moves /= np.einsum("ij,ij->i", moves, slabs.normals)[:, None]
    faces = [
        (j, a, s, b - a if s > 0 else a - b)
        for j, low, high in slabs.gaps
        for a, b, s in ((low, high, 1), (high, low, -1))
    ]
    owner, edge, sign, room = np.array([face for face in faces if math.isfinite(face[1])]).T
    owner = owner.astype(np.int64)
    odds = np.minimum(_TAIL_RATIO * special.ndtr(sign * (slabs.normals[owner] @ frame.centre - edge) / sd[owner]), 1)
    counts = np.ceil(np.maximum(odds * min(checks, most / odds.sum()), _FEWEST)).astype(np.int64)

    broken = np.zeros(slabs.count, bool)
    values = points @ slabs.normals.T
    for _ in range(parts := math.ceil(8 * counts.sum() / _VALUES)):
        face = np.repeat(np.arange(len(owner)), -(-counts // parts))
        origin = np.arange(len(face)) % len(points)
        which = owner[face]
        depth = np.minimum(sd[which] * np.exp(rng.uniform(*_DEPTHS, len(face))), room[face] / 2)
        amounts = edge[face] + sign[face] * depth - values[origin, which]
        broken[which[test_moves(simulation, points, moves, np.array([origin, which]), amounts)]] = True
    return broken
