"""Short Markov chains, which lead from any point of a piece of the region to the piece's typical points.

A wide proposal hits a far piece easily, but where the normal has almost none of that piece's mass. Scouts only show
where to draw, so they need not reach their equilibrium.
"""

import math

import numpy as np

from ..._base.types import Array
from .hits import HitPool, Places
from .normals import Normals

_SWEEPS = 6  # over all the normal's axes, which leave a tenth of the distance from the start
_SHORTEST = 0.15  # move, in the frame's units or the normal's, whichever are smaller
_LONGEST = 6.0  # move before the cap of 1, so that about half of all moves are fresh draws


def scouted(pool: HitPool, normal: Normals, starts: Places) -> Places:
    """Move each start along one axis at a time. The moves keep the normal as it is, so only the region refuses any."""
    rng = pool.simulation.rng
    points = starts.points.copy()
    chances = np.exp(starts.log_chances)
    for axis in np.tile(np.arange(pool.frame.rank), _SWEEPS):
        move = normal.factors[0, 1 + axis]
        shortest = _SHORTEST / max(math.sqrt(move @ move), 1)
        first, second = rng.random((2, len(points)))
        size = np.minimum(shortest * (_LONGEST / shortest) ** first, 1)
        z = points @ normal.forms[0, axis]
        change = (np.sqrt(1 - size * size) - 1) * z + size * rng.standard_normal(len(points))
        trials = points + change[:, None] * move
        answers = pool.ask(trials)
        taken = answers > second * chances
        points[taken] = trials[taken]
        chances[taken] = answers[taken]
    return pool.placed(points, chances)


def calls_of(count: int, rank: int) -> int:
    """What so many scouts cost."""
    return count * rank * _SWEEPS


def normal_of(points: Array, least: float) -> Normals:
    """With the mean and covariance of some points, and at least this variance in each direction."""
    y = points[:, 1:]
    mean = y.mean(0)
    cov = (y - mean).T @ (y - mean) / len(y) + least * np.eye(len(mean))
    return Normals.of(mean[None], np.linalg.cholesky(cov)[None])
