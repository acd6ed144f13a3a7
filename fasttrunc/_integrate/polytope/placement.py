"""Where a polytope lies under one normal: its tilt, its distance from the mean, and a point inside."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._regions.pieces import Piece
from ..._regions.slabs import Slabs
from .. import costs
from ..interior import interior_points
from ..proposals.tilt import Tilt

_REMOTE = 100.0  # a face is remote if its distance from the frame's centre is this many times its own scale
_NNLS_STEPS = 50  # for each face: SciPy's default of 3 is too few for faces that nearly coincide
_STATIONARY = 1e-10  # a slope at the least-squares minimum that rounding can explain


class Placement:
    """Each part is found on first use. `model` is the same normal, in a frame that suits the faces."""

    def __init__(self, model: Model, slabs: Slabs) -> None:
        self.model = _recentred(model, slabs)
        self.slabs = slabs
        self.price = 0.0  # of one weighted draw, once there is a tilt
        self._tilts: dict[float, Tilt | None] = {}

    def tilt(self, error: float) -> Tilt | None:
        """None if the polytope is empty. `error` is as in `Tilt.of`."""
        if error not in self._tilts:
            tilt = Tilt.of(self.model, self.slabs, filtered=False, error=error)
            self.price = costs.tilted_weight(self.model.rank, self.slabs.count, tilt.careful if tilt else 0)
            self._tilts[error] = tilt if tilt and (tilt.log_largest < math.inf or len(self.interior)) else None
        return self._tilts[error]

    @lazy
    def distance(self) -> float:
        """From the normal's mean, in its standard deviations."""
        model = self.model
        normals, offsets = self.slabs.faces(model.mean, model.colour / np.sqrt(model.t))
        if (scale := -offsets.min(initial=0)) <= 0:
            return -math.inf
        multipliers = binding(normals, -offsets)
        # Any multipliers give a half-space that holds the region, so rounding cannot make this too large.
        return max(-(offsets @ multipliers) / (np.linalg.norm(multipliers @ normals) + 1e-300), scale)

    @lazy
    def interior(self) -> Array:
        """A point inside, as one row; or no row if there is none. Whether there is does not depend on the start."""
        return interior_points(self.model, Piece(self.slabs, ()), np.random.default_rng(0))


def binding(normals: Array, excess: Array) -> Array:
    """The faces' multipliers at the nearest point, from one that exceeds them by so much (Lawson and Hanson, 1974)."""
    system = np.vstack([normals.T, excess / excess.max()])
    target = np.eye(len(system))[-1]
    found = optimize.nnls(system, target, maxiter=_NNLS_STEPS * len(excess))[0]
    if np.abs(np.minimum(found, system.T @ (system @ found - target))).max() < _STATIONARY:
        return found
    # SciPy 1.15 can stop short of the minimum without a word. This is slower.
    again = optimize.lsq_linear(system, target, (0, np.inf), "bvls", tol=_STATIONARY**2)
    return np.where(again.active_mask, 0, again.x)


def _recentred(model: Model, slabs: Slabs) -> Model:
    """The same normal in a frame centred on the faces, if some are so far or thin that rounding would blur them."""
    rows, values = slabs.normals @ model.colour, slabs.normals @ model.centre
    low, high = slabs.hull
    sd = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    wanted = np.minimum(np.maximum(values, low), high)
    centre = model.centre
    nu = model.nu
    if not (np.abs(wanted - values) > _REMOTE * np.minimum(high - low, sd)).any():
        return model
    seen = sd > 0
    inverse = np.linalg.pinv(rows[seen] / sd[seen, None]) / sd[seen]
    for _ in range(4):  # each round gains the digits of one float64
        shift = inverse @ (wanted - slabs.normals @ centre)[seen]
        centre, nu = centre + model.colour @ shift, nu - model.t * shift
    return replace(model, centre=centre, nu=nu)
