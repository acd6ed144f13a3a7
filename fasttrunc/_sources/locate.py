"""Find where a truncated normal lies when there are no data to show it."""

import numpy as np

from .._base.types import Array
from .._frame.model import Model, split
from .batch import ExhaustedError, Simulation
from .chains import Chains
from .independent import Rejection

_LOST = (
    "cannot sample: no part of the region with any volume was found, out to 10,000 standard deviations. "
    "It is empty, flat, or too small to hit by chance; a built-in region can be found where an oracle cannot"
)


def locate(model: Model, simulation: Simulation) -> tuple[Model, Array]:
    """Return the model in a frame that whitens its truncated form, and some points inside."""
    r = model.rank
    batch = Rejection(simulation, model).draw(model, max(32768, 200 * r), 256)
    if batch.effective >= 20 * r + 50:
        return model.reframed(batch.moments), model.to_x(batch.sample)

    points = np.concatenate([_widened(model, simulation), _pulled(model, simulation)])
    if not len(points):
        raise ExhaustedError(_LOST)
    chains = Chains(simulation, model)
    chains.start(points)
    assert chains.x is not None
    model = model.reframed(np.eye(r + 1) + _centred_on(model.to_y(chains.x)), 0.0)
    for _ in range(60):
        y = model.to_y(chains.x)
        height = y @ model.nu - (y * y) @ model.t / 2
        chains.start(chains.x[height >= height.max() - 30 - 3 * r])  # leave pieces of no weight behind
        moments = chains.run(model, 10, 20 + r, 0).moments
        model = model.reframed(moments, 0.01)
        mean, cov = split(moments)
        if mean @ mean < 0.05 * r and np.abs(np.linalg.eigvalsh(cov) - 1).max() < 0.4:
            return model, chains.x
        if model.t.min() < 1e-24:
            raise ExhaustedError(_LOST)
    raise ExhaustedError("cannot sample: Markov chains did not settle in the region, which may be too thin")


def _centred_on(y: Array) -> Array:
    """The moments of the points, to be added to the identity: a frame that covers them all."""
    rows = np.column_stack([np.ones(len(y)), y])
    moments = rows.T @ rows / len(y)
    moments[0, 0] = 0
    return moments


def _widened(model: Model, simulation: Simulation) -> Array:
    """Hits of ever wider normals. Going on past the first ones finds pieces at a similar distance."""
    found: list[Array] = []
    z = simulation.rng.standard_normal((min(40_000, 400_000 // model.rank), model.rank)) / np.sqrt(model.t)
    for scale in np.geomspace(1, 1e4, 28):
        x = model.to_x(model.nu / model.t + scale * z)
        hits = x[simulation.oracle.contains(x)][:256]
        found += [hits] * bool(len(hits))
        if len(found) == 3:
            break
    return np.concatenate(found) if found else np.empty((0, len(model.centre)))


def _pulled(model: Model, simulation: Simulation) -> Array:
    """The mean, moved into each built-in shape, and into all of them by turns."""
    parts, scale = simulation.oracle.program.cuts[:64], np.sqrt(model.cov.diagonal())
    points = np.tile(model.mean, (len(parts) + 1, 1))
    for point, (indicator, columns) in zip(points, parts, strict=False):
        point[columns] = indicator.pull(point[columns], scale[columns])
    for indicator, columns in parts * 20:
        points[-1, columns] = indicator.pull(points[-1, columns], scale[columns])
    points = points[np.isfinite(points).all(1)]
    # A singular normal cannot reach points off its subspace.
    return points[simulation.oracle.contains(points)] if len(model.centre) == model.rank else points[:0]
