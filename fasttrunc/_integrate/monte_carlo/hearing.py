"""In many directions, let the rows and some wide draws object to a batch.

Each witness stands for a share m of the truncated normal. If a draw in its place would have the weight w, and its
statistics lie z standard deviations out, then missing it errs by m·z, and drawing there has the variance m·w·z².
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model
from ..interface import Integral
from ..proposals.independent import Rejection
from ..simulation import Simulation
from ..witnesses import points_wanted, rough_log_mass, wide_spreads, witness_rows

_DRAWS = 512  # at each wide spread
_REMOTE = 25.0  # the divergence of a wide normal, from which its draws stand for no share worth hearing
_FEWEST = 100  # draws that are needed to show how far out a point is
_MOST = 4000  # draws that are used for that
_PLACES = 32  # of each kind of witness, that are passed on
_LEAST_Z = 3.0  # two statistics show only a part of a point's distance
_WORSE = 4.0  # times the batch's own variance, from which the witnesses object
# For each of `_statistics`: a z that the tails of one piece hardly reach, and that chains are not trusted to cross.
_FAR = np.array([[8.0], [30.0]])
_FAR_SHARE = 0.15  # of a statistic's variance, at which far points matter to the information


class Hearing(NamedTuple):
    """Whether the draws are `thin` where it matters; and whether a `far` piece holds much of the information.

    `places` are the rows y of the witnesses that object most.
    """

    thin: bool = False
    far: bool = False
    places: Array | None = None


def heard(simulation: Simulation, model: Model, batch: Integral, plain: float = 0.0) -> Hearing:
    """The batch was drawn from this model. Up to so many `plain` draws from the model itself are heard too."""
    if len(batch.sample) < _FEWEST or simulation.left < 8 * _DRAWS:
        return Hearing()
    values = _statistics(model, batch.sample[:_MOST])
    usual = np.average(values, 1, batch.weights[:_MOST], keepdims=True)
    deviation = np.average(np.abs(values - usual), 1, batch.weights[:_MOST], keepdims=True)
    spread = math.sqrt(math.pi / 2) * deviation + 1e-300  # a far piece hardly moves this, unlike the variance
    noise = max(simulation.goal, 1 / batch.effective)
    log_mass = rough_log_mass(model) if batch.log_mass is None else batch.log_mass
    thin = far = False
    places = [np.empty((0, model.rank))]
    for y, chances, shares in _witnesses(simulation, model, log_mass, plain):
        each = np.abs(_statistics(model, y) - usual) / spread
        beyond = each > _FAR
        z = np.maximum(each.max(0), _LEAST_Z)
        if batch.log_ratio:
            weights = chances * np.exp(np.minimum(batch.log_ratio(y) - math.log(batch.calls) - log_mass, 0))
        else:
            weights = np.where(beyond.any(0) & (batch.log_mass is None), 1.0, 1 / batch.effective)
        errors = np.where(weights * z > math.sqrt(noise), shares * z, 0.0)
        thin |= min(errors.sum() ** 2, errors @ (weights * z)) > _WORSE * noise
        far |= bool((np.where(beyond, each**2, 0) @ shares > _FAR_SHARE).any())
        places.append(y[np.argsort(-errors * weights)[: min(np.count_nonzero(errors), _PLACES)]])
    return Hearing(bool(thin), far, np.vstack(places))


def _statistics(model: Model, y: Array) -> Array:
    """Two that truncation tends to pin: the squared radius, and the log ratio of the model's density to the frame's."""
    squares = np.square(y) @ np.array([np.ones(model.rank), (1 - model.t) / 2], y.dtype).T
    return np.array([squares[:, 0], y @ model.nu.astype(y.dtype) + squares[:, 1]], np.float64)


def _witnesses(
    simulation: Simulation, model: Model, log_mass: float, plain: float
) -> Iterator[tuple[Array, Array, Array]]:
    """Points in the model's frame, their chances of being recorded, and their shares: rows, wide draws, plain ones."""
    oracle, rng, r = simulation.oracle, simulation.rng, model.rank
    if simulation.rows_at:
        rows = witness_rows(simulation)[len(simulation.examples) :]
        if not oracle.soft or len(rows) < simulation.left / 2:
            chances = oracle.probability(rows) if oracle.soft else np.ones(len(rows))
            simulation.calls += len(rows) if oracle.soft else 0
            yield model.to_y(rows), chances, np.full(len(rows), 1 / len(rows))

    spreads = wide_spreads(log_mass, rng)
    spreads = spreads[r * (spreads**2 - 1 - 2 * np.log(spreads)) / 2 < _REMOTE - 2 * log_mass]
    if len(spreads):
        yield _wide_draws(simulation, model, log_mass, spreads)

    wanted = points_wanted(simulation)
    mass = max(math.exp(log_mass), 1e-300)
    if (calls := min(plain, wanted / mass, simulation.left / 4)) > max(1 / mass, _DRAWS):
        batch = Rejection(simulation, model).draw(model, calls, math.ceil(2 * calls * mass), moments=False)
        if len(batch.sample):  # a soft region's chances are in the weights, and are taken to be large
            yield batch.sample, np.ones(len(batch.sample)), batch.weights / batch.weights.sum()


def _wide_draws(simulation: Simulation, model: Model, log_mass: float, spreads: Array) -> tuple[Array, Array, Array]:
    oracle, r = simulation.oracle, model.rank
    z = simulation.normals(len(spreads) * _DRAWS, r)
    z *= np.repeat(spreads, _DRAWS)[:, None]
    y = model.nu / model.t + z / np.sqrt(model.t)
    chances = oracle.probability(model.to_x(y))
    simulation.calls += len(y)
    hit = chances > 0
    squares = np.einsum("ij,ij->i", z, z)[hit]
    log_drawn = np.logaddexp.reduce(
        np.outer(1 - spreads**-2, squares) / 2 + (math.log(_DRAWS) - r * np.log(spreads))[:, None]
    )
    return y[hit], chances[hit], chances[hit] * np.exp(np.minimum(-log_drawn - log_mass, 0))
