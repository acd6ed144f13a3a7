"""Flat shapes in two or three directions need no draws: quadrature nodes stand in for them."""

import math

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model
from ..._kernels import cubature
from ..._regions.slabs import Slabs
from ..interface import Integral
from ..line.profiles import three_points
from ..simulation import EmptyError, ExhaustedError
from .placement import binding

MOST_FACES = {2: 4096, 3: 96}  # in all pieces: beyond that, draws are cheaper
_DEPTH = 38.0  # the density is followed until its log has fallen this far
# Where Gauss's rule errs by this much, Kronrod's errs by about its square: near rounding in a plane, 1e-10 in a solid.
_TOLERANCE = {2: 1e-9, 3: 2e-6}
_NEGLIGIBLE = 1e-18  # of the heaviest node
_FIRST_NODES = 1 << 14


def suits(rank: int, pieces: list[Slabs]) -> bool:
    """Whether there are few enough directions and faces."""
    return sum(np.isfinite(piece.ends).sum() for piece in pieces) <= MOST_FACES.get(rank, -1)


def integrated(model: Model, piece: Slabs) -> Integral:
    """Over one convex piece. Raises `EmptyError` if it has no volume that rounding leaves."""
    if (rule := _rule(model, piece)) is None or not rule[1].sum() > 0:
        raise EmptyError
    nodes, weights = rule[:2]
    return Integral.of_nodes(nodes, weights, rule[2] + math.log(weights.sum()))


def _rule(model: Model, piece: Slabs) -> tuple[Array, Array, float] | None:
    """Nodes as rows, their weights, and the log of the weights' unit; None for a piece without volume."""
    r = model.rank
    sd = model.t**-0.5
    if not piece.hold(model.centre[None])[0, ~piece.varying(model.colour * sd)].all():
        return None
    normals, offsets = piece.faces(model.centre, model.colour * sd)
    mean = model.nu * sd
    if (peak := _nearest(normals, offsets, mean)) is None:
        return None

    # Centre on the peak, and bound the region where the density has died away, however steeply it falls.
    linear = peak - mean
    reach = math.sqrt(2 * _DEPTH)
    steepness = float(np.linalg.norm(linear))
    # The face that binds most cuts only the innermost axis, where steepness costs nothing; the next, only two axes.
    tightest = normals[np.argsort(offsets - normals @ mean)[:r]]
    basis = np.linalg.qr(np.column_stack([tightest.T, np.eye(r)]))[0][:, ::-1]
    bounding = np.vstack([np.eye(r), -np.eye(r)])
    if steepness * reach > _DEPTH:
        bounding = np.vstack([bounding, linear @ basis / steepness])
    offsets = np.concatenate([offsets - normals @ peak, np.full(2 * r, reach), [_DEPTH / (steepness or 1)]])
    normals = np.pad(np.vstack([normals @ basis, bounding]), ((0, 0), (3 - r, 0)))
    nodes = _nodes(normals, offsets[: len(normals)], np.append([0] * (3 - r), linear @ basis), r)
    if not len(nodes) or not nodes[:, -1].sum() > 0:
        return None
    x, y, mean, spread, skewness, kurtosis, weights = nodes[nodes[:, -1] > _NEGLIGIBLE * nodes[:, -1].max()].T
    along, shares = three_points(mean, spread**2, skewness, kurtosis - 3)  # for each innermost line
    z, weights = np.array([x.repeat(3), y.repeat(3), along.ravel()]), (shares * weights[:, None]).ravel()
    return (z[3 - r :].T @ basis.T + peak) * sd, weights, -(steepness**2 + r * math.log(2 * math.pi)) / 2


def _nearest(normals: Array, offsets: Array, point: Array) -> Array | None:
    """The polytope's nearest point, on the faces that bind there; None if it is empty."""
    excess = normals @ point - offsets
    if (scale := excess.max(initial=0)) <= 0:
        return point
    active = binding(normals, excess) > 0
    nearest = point
    for _ in range(2):  # far away, the first round loses the distance from a face in that from the point
        nearest = nearest - np.linalg.lstsq(normals[active], normals[active] @ nearest - offsets[active], rcond=None)[0]
    return nearest if (normals @ nearest - offsets).max() <= 1e-6 * (scale + np.abs(nearest).max()) else None


def _nodes(normals: Array, offsets: Array, linear: Array, r: int) -> Array:
    edges = np.empty((min(len(offsets) ** (r - 1), 16 * len(offsets)), 2, 3))
    edges = edges[: cubature.find_edges(normals, offsets, r == 3, edges)]
    if not len(edges):
        return np.empty((0, 7))
    if r == 2:  # the slice at 0 must meet each corner
        edges = np.repeat(edges.reshape(-1, 1, 3), 2, 1)
        edges[:, :, 0] = -1, 1
    body = cubature.Body(normals, offsets, edges, linear)
    size = _FIRST_NODES
    scratch = cubature.CubatureScratch(
        np.empty((2, 2 * len(edges) + 128, 2)), np.empty((2, 2 * len(edges))), np.empty(5)
    )

    def nodes_for(tolerance: float, floor: float) -> Array:
        nonlocal size
        while (count := cubature.integrate(body, r == 3, tolerance, floor, scratch, nodes := np.empty((size, 7)))) < 0:
            if count == cubature.FAILED:
                raise ExhaustedError(
                    "the quadrature for this region did not converge: pass it as an Oracle, to simulate it"
                )
            size *= 4
        return nodes[:count]

    # One rough pass gives the scale, so that no effort goes on panels that hold almost nothing.
    return nodes_for(_TOLERANCE[r], nodes_for(np.inf, 1.0)[:, -1].sum() / 100)
