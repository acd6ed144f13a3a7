"""A normal on one direction, thinned by a selection: exact, from the profile of its probability."""

import numpy as np
from scipy import special

from ..._base.lazy import lazy
from ..._base.types import Array
from ..union import Integrator, LogMass
from . import profiles
from .curve import Curve


class Thinned(Integrator):
    """The normal is N(0, 1) in the curve's frame. Draws come from each cell's bound, and are thinned to the profile."""

    def __init__(self, curve: Curve) -> None:
        self._frame, self._profile, self._rng = curve.frame, curve.profile, curve.simulation.rng
        low, high = self._profile.ends.T
        self._signs = np.where(low > -high, 1.0, -1.0)  # each cell is mirrored, if need be, to lie more above 0
        near, far = special.log_ndtr(-np.sort(self._signs * [low, high], axis=0))
        self._near, self._share = near, -np.expm1(far - near)
        with np.errstate(divide="ignore"):
            self._bounds = self._profile.log_top + near + np.log(self._share)

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp(self._bounds))

    def mass(self, rtol: float, work: float) -> LogMass:
        return LogMass(min(float(self._cumulants[0]), 0.0), 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        return self._frame.to_x(self._cumulants[1:2]), self._cumulants[2] * self._frame.cov

    def attempt(self, count: int) -> Array:
        cells = np.repeat(np.arange(len(self._bounds)), self._rng.multinomial(count, special.softmax(self._bounds)))
        tail = self._near[cells] + np.log1p(-self._rng.random(count) * self._share[cells])
        y = np.clip(-self._signs[cells] * special.ndtri_exp(tail), *self._profile.ends[cells].T)
        kept = y[self._rng.random(count) < profiles.ratios(self._profile, cells, y)]
        return self._frame.to_x(self._rng.permutation(kept)[:, None])

    def cdf(self, x: Array) -> Array:
        """For a frame of one column."""
        y = self._frame.to_y(x[:, None])[:, 0]
        logs = profiles.cumulants(self._profile, np.zeros(len(y)), np.ones(len(y)), np.nan_to_num(y))[0]
        return np.where(np.isnan(y), np.nan, np.exp(np.minimum(logs - self._cumulants[0], 0)))

    @lazy
    def _cumulants(self) -> Array:
        return profiles.cumulants(self._profile, np.zeros(1), np.ones(1))[:, 0]
