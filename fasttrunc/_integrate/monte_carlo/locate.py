"""Find where a truncated normal lies when there are no data to show it."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..._base.types import Array
from ..._frame.model import Model, split
from ..._regions.geometry import Quadric
from ..._regions.pieces import Piece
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
_STARTS = 8  # of the optimiser, for a piece that is not convex
_INTERIOR = 1e-14  # the least depth that rounding cannot give, relative to a shape's size and the point's coordinates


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


def interior_points(model: Model, piece: Piece, rng: np.random.Generator) -> Array:
    """Points well inside a piece's slabs and ellipsoids, by maximising the least depth. There are none if it is empty.

    That is certain for a convex piece. For one that lies outside an ellipsoid, several starts are tried.
    """
    r = model.rank
    normals, offsets = piece.slabs.faces(model.centre, model.colour)
    shapes = []
    for (shape, columns), holds in piece.others:
        if isinstance(shape, Quadric):
            white = np.eye(len(columns)) if shape.white is None else shape.white
            image = white @ model.colour[columns]
            centre = white @ (shape.centre - model.centre[columns])
            size = np.linalg.norm(image, 2) or 1.0
            shapes.append((image / size, centre / size, shape.radius / size, 1.0 if holds else -1.0))

    def depths(y: Array) -> tuple[Array, Array]:
        values = [offsets - normals @ y]
        slopes = [-normals]
        for image, centre, radius, sign in shapes:
            length = np.linalg.norm(offset := image @ y - centre) + 1e-300
            values.append(np.array([sign * (radius - length)]))
            slopes.append(-sign * (offset @ image)[None] / length)
        return np.concatenate(values), np.concatenate(slopes)

    scale = min([1.0, *(radius for _, _, radius, _ in shapes)])
    inner = next((np.linalg.lstsq(a, c, rcond=None)[0] for a, c, _, sign in shapes if sign > 0), np.zeros(r))
    starts = inner + scale * rng.standard_normal((_STARTS if any(shape[-1] < 0 for shape in shapes) else 1, r)) / r
    best = [_deepest(depths, start, scale) for start in starts if len(offsets) or shapes]
    offset = np.linalg.norm(np.abs(model.white) @ np.abs(model.centre))
    inside = [y for y in best if depths(y)[0].min() > _INTERIOR * (scale + offset + np.linalg.norm(y))]
    return model.to_x(np.reshape(inside, (-1, r)))


def _deepest(depths: Callable[[Array], tuple[Array, Array]], start: Array, enough: float) -> Array:
    last = np.eye(len(start) + 1)[-1]
    constraint = {
        "type": "ineq",
        "fun": lambda p: depths(p[:-1])[0] - p[-1],
        "jac": lambda p: np.pad(depths(p[:-1])[1], ((0, 0), (0, 1)), constant_values=-1),
    }
    bounds = [(None, None)] * len(start) + [(None, enough / 2)]
    first = np.append(start, depths(start)[0].min())
    options = {
        "method": "SLSQP",
        "jac": True,
        "bounds": bounds,
        "constraints": constraint,
        "tol": 10 * _INTERIOR * enough,
    }
    return optimize.minimize(
        lambda p: (-p[-1], -last), np.minimum(first, [np.inf] * len(start) + [enough / 2]), **options
    ).x[:-1]
