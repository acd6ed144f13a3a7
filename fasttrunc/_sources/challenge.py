"""Try to find part of the region beyond each learned face, and drop the faces where that succeeds.

Draws never leave the faces that remain, so this is what keeps them unbiased. N points that all pass show that
what lies beyond holds under 3/N of the mass, and N is chosen so that such a part cannot matter (see `UNSEEN`).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._base.types import Array
from .._frame.model import Model
from .._regions.slabs import Slabs
from .batch import UNSEEN, ExhaustedError, Simulation
from .independent import Rejection
from .survey import test_moves
from .tilt import Tilt
from .tilted_draws import LANES, run_tilted

_VALUES = 1 << 22  # in the points that are held at a time
_ORIGINS = 4096  # draws inside the faces, which are moved across them
_DEPTHS = math.log(0.003), math.log(6)  # how far across, in standard deviations: uniform in the log
_FEWEST = 8  # crossings of each face
_WIDE = 1.5  # the spread, relative to the data's, of the draws that look for a piece near them
_AFTER_ROWS = 4  # times the checks: enough draws to find a piece that is heavy, but holds no rows
_BUDGET_SHARE = 1 / 8  # of the calls that are left, for one trial
_TAIL_RATIO = 5  # the normal's tail beyond a face, over that of the data's own normal, which the face has narrowed
_ROUNDS = 4  # of dropping faces, after which none is trusted


def challenged(
    simulation: Simulation, frame: Model, learned: Slabs, known: Slabs, guess: Callable[[Slabs], Model]
) -> Slabs:
    """The `learned` slabs that stand, with the `known` ones. `guess` gives the normal that suits some slabs."""
    own = replace(simulation, rng=np.random.default_rng(simulation.seeds(1)))  # rows must not change later draws
    for _ in range(_ROUNDS):
        if len(learned.ends) == len(known.ends) and np.array_equal(learned.ends, known.ends):
            break
        try:
            broken = next(filter(np.any, _broken(own, frame, learned, guess)), None)
        except ExhaustedError:
            break
        finally:
            simulation.calls = own.calls
        if broken is None:
            return learned
        standing = (each for each, fell in zip(learned.listed(), broken, strict=True) if not fell)
        learned = Slabs.of([*known.listed(), *standing], len(frame.centre))
    return known


def _broken(simulation: Simulation, frame: Model, slabs: Slabs, guess: Callable[[Slabs], Model]) -> Iterator[Any]:
    """Which slabs each trial breaks: the data's own rows; draws moved across each face; and draws that ignore them."""
    checks, rows = math.ceil(UNSEEN / math.sqrt(simulation.goal)), max(_VALUES // len(frame.centre), LANES[1])
    most = min(max(1 / simulation.goal, checks), _BUDGET_SHARE * simulation.left)  # what plain draws would cost anyway
    if checks > most:
        raise ExhaustedError
    for points in simulation.rows(checks, rows):
        yield ~slabs.hold(points).all(0)

    model = guess(slabs)
    if (tilt := Tilt.of(model, slabs, filtered=True)) is None:
        raise ExhaustedError
    blocks = math.ceil(min(checks, _ORIGINS, rows) / LANES[1])
    out = run_tilted(simulation.oracle, simulation.seeds(1), tilt.plan, None, LANES[1], blocks, blocks * LANES[1])
    simulation.calls += blocks * LANES[1]
    if not len(z := out.sample[0, out.weights[0] > 0]):
        raise ExhaustedError
    yield _crossed(simulation, frame, slabs, tilt.plan.centre + z @ tilt.plan.colour, checks, most)

    log_mass = tilt.log_saddle + math.log(out.weights.mean())
    if simulation.rows_at:  # the rows have shown what the model's own draws would, unless the region is misstated
        most = min(most, _AFTER_ROWS * checks)
    trials = [(model, checks / math.exp(max(log_mass, math.log(checks / most))))]
    if log_mass < math.log(checks / most):  # the model's own draws cannot show enough
        trials = [(model, most if log_mass > -math.log(most) else checks)]
        trials.append((replace(frame, nu=0 * frame.nu, t=np.full(frame.rank, _WIDE**-2)), checks))
    for normal, calls in trials:
        source, parts = Rejection(simulation, normal), math.ceil(checks / rows)
        for _ in range(parts):
            points = normal.to_x(source.draw(normal, calls / parts, min(2 * checks, rows), moments=False).sample)
            holds = slabs.hold(points)
            strays = ~holds.all(1)
            real = simulation.oracle.contains(points[strays])  # not those that only rounding moved
            yield ~holds[strays][real].all(0)


def _crossed(simulation: Simulation, frame: Model, slabs: Slabs, points: Array, checks: int, most: float) -> Array:
    """Move points inside across one face each, leaving the other faces' values as they are.

    A face gets crossings in proportion to the mass that would lie beyond it.
    """
    rng, rows = simulation.rng, slabs.normals @ frame.colour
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

    broken, values = np.zeros(slabs.count, bool), points @ slabs.normals.T
    for _ in range(parts := math.ceil(8 * counts.sum() / _VALUES)):
        face = np.repeat(np.arange(len(owner)), -(-counts // parts))
        origin, which = np.arange(len(face)) % len(points), owner[face]
        depth = np.minimum(sd[which] * np.exp(rng.uniform(*_DEPTHS, len(face))), room[face] / 2)
        amounts = edge[face] + sign[face] * depth - values[origin, which]
        broken[which[test_moves(simulation, points, moves, np.array([origin, which]), amounts)]] = True
    return broken
