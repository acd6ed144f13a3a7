"""Find where a truncated normal lies when there are no data to show it."""

import math

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model, split
from ..proposals.independent import Rejection
from ..simulation import ExhaustedError, Simulation
from .chains import Chains

Found = tuple[Model, Array]  # the model in a frame that whitens its truncated form, and some points inside

_PILOT = 32768  # plain draws, at least
_PILOT_EACH = 200  # and for each dimension
_EXAMPLES = 256  # hits that are kept
_HITS = 50  # effective hits that give a frame, at least
_HITS_EACH = 20  # and for each dimension
_WIDTHS = np.geomspace(1, 1e4, 28)  # of the normals that search: each is √2 times the last
_NARROW = np.geomspace(0.5, 1e-6, 10)  # and of those that look for a small piece around the mean
_SEARCH_VALUES = 400_000  # values that are drawn at each width
_FRUITFUL = 3  # the search ends after this many widths with hits
_STRONG = 1e-3  # a probability that counts as such a hit; while all are lower, a stronger part may lie further out
_ROUNDS = 60  # runs of the chains, each followed by a new frame
_BURN_IN = 10  # sweeps of each run that are discarded
_SWEEPS = 20  # sweeps of each run that are kept, with one more for each dimension
_NO_WEIGHT = 30  # a chain is left behind if its log density is this far below the best, plus 3 for each dimension
_SETTLED_MEAN = 0.05  # the frame has settled if its squared shift, for each dimension, is below this
_SETTLED_SPREAD = 0.4  # and no variance has changed by more than this


class LostError(ExhaustedError):
    """No part of the region was found."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "cannot sample: no part of the region with any volume was found, out to 10,000 standard deviations. "
            "It is empty, flat, or too small to hit by chance; a built-in region can be found where an oracle cannot"
        )


def by_rejection(model: Model, simulation: Simulation) -> list[Found]:
    """One answer, if plain draws hit the region often enough; otherwise none."""
    r = model.rank
    batch = Rejection(simulation, model).draw(model, max(_PILOT, _PILOT_EACH * r), _EXAMPLES)
    # A selection's faint weights are even, but say nothing of a rare part where it is strong: count them as thinned.
    common = min(batch.effective, batch.calls * math.exp(batch.log_mass or 0.0)) >= _HITS + _HITS_EACH * r
    return [(model.reframed(batch.moments), model.to_x(batch.sample))] if common else []


def by_search(model: Model, simulation: Simulation) -> Found:
    """Let chains settle, from the simulation's examples and from the hits of ever wider and ever narrower normals."""
    r = model.rank
    points = np.concatenate([*(_scaled(model, simulation, each) for each in (_WIDTHS, _NARROW)), simulation.examples])
    if not len(points):
        raise LostError
    chains = Chains(simulation, model)
    chains.start(points)
    assert chains.x is not None
    rows = np.column_stack([np.ones(chains.count), model.to_y(chains.x)])
    model = _zoomed(model, rows.T @ rows / len(rows) + np.diag(np.arange(r + 1) > 0), 0.0)  # to cover them all
    for _ in range(_ROUNDS):
        y = model.to_y(chains.x)
        height = y @ model.nu - (y * y) @ model.t / 2 + np.log(simulation.oracle.probability(chains.x) + 1e-300)
        chains.start(chains.x[height >= height.max() - _NO_WEIGHT - 3 * r])
        moments = chains.run(model, _BURN_IN, _SWEEPS + r, 0).moments
        model = _zoomed(model, moments, 0.01)
        mean, cov = split(moments)
        if mean @ mean < _SETTLED_MEAN * r and np.abs(np.linalg.eigvalsh(cov) - 1).max() < _SETTLED_SPREAD:
            return model, chains.x
        if model.t.min() < 1e-24:  # the chains have not moved, however far the frame zoomed in
            raise LostError
    raise ExhaustedError("cannot sample: Markov chains did not settle in the region, which may be too thin")


def _zoomed(model: Model, moments: Array, ridge: float) -> Model:
    """Points can lie so far out that rounding leaves them no covariance."""
    try:
        return model.reframed(moments, ridge)
    except np.linalg.LinAlgError:
        raise LostError from None


def _scaled(model: Model, simulation: Simulation, widths: Array) -> Array:
    """Going on past the first hits finds pieces at a similar distance.

    A quarter of the points share a sign in all columns, and a quarter a distance, as in regions that people write.
    """
    found = list[Array]()
    fruitful = 0
    rng = simulation.rng
    size = _SEARCH_VALUES // max(model.rank, 10)
    sd = np.sqrt(model.cov.diagonal())
    for width in widths:
        offsets = rng.standard_normal((size, model.rank)) / np.sqrt(model.t) @ model.colour.T
        if model.rank == len(sd):
            signed, distant = offsets[0::4], offsets[1::4]
            signed[:] = np.abs(signed) * np.sign(signed[:, :1])
            distant[:] = np.sign(distant) * sd * rng.uniform(1, _WIDTHS[1], (len(distant), 1))
        x = model.mean + width * offsets
        chances = simulation.oracle.probability(x)
        best = np.argsort(-chances, kind="stable")[: min(np.count_nonzero(chances), _EXAMPLES)]
        if len(best):
            found.append(x[best])
        fruitful = fruitful + (chances.max() > _STRONG)
        if fruitful == _FRUITFUL:
            break
    return np.concatenate(found) if found else np.empty((0, len(model.centre)))
