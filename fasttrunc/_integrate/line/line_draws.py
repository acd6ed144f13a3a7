"""Exact draws along one line: from the normal on a cell of the profile, thinned to the probability there."""

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._kernels.lines import FAR, OPEN, THIN
from ..._kernels.normal import DENSITY
from ..._kernels.profiles import Profile
from ..interface import Sampler
from ..simulation import EmptyError
from . import profiles

_FLAT = 1e-30  # a rate that leaves the exponential uniform


class LineSampler(Sampler):
    """Each cell is entered from its end nearer the mean, which lies a standard deviations beyond that.

    Most cells are drawn from by inversion. In a thin or far one that would lose the depth d beyond the end, so the
    density exp(−a·d) proposes, and exp(−d²/2) accepts.
    """

    def __init__(
        self, profile: Profile, mean: float, sd: float, origin: Array, direction: Array, rng: np.random.Generator
    ) -> None:
        self._profile = profile
        self._mean = mean
        self._origin = origin
        self._direction = direction
        self._rng = rng
        low, high = profile.ends.T
        upwards = low - mean >= mean - high
        self._end = np.where(upwards, low, high)
        self._unit = np.where(upwards, sd, -sd)
        a = np.maximum((self._end - mean) / self._unit, -OPEN)
        width = (high - low) / sd
        self._inverted = (a < FAR) & (width > THIN)
        self._rate = np.where(self._inverted | (np.abs(a) < _FLAT), _FLAT, a)
        self._log_tail = special.log_ndtr(-a)
        with np.errstate(divide="ignore"):
            fall = np.where(self._inverted, special.log_ndtr(-a - width) - self._log_tail, -self._rate * width)
            self._share = -np.expm1(fall)  # of the tail, or of the exponential, that lies in the cell
            exponential = np.log(DENSITY * self._share / self._rate) - a * a / 2
            normal = self._log_tail + np.log(np.abs(self._share))
        self._bounds = profile.log_top + np.where(self._inverted, normal, exponential)

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp(np.append(self._bounds, -np.inf)))

    def expect(self, size: int) -> None:
        if not len(self._bounds):
            raise EmptyError

    def attempt(self, count: int) -> Array:
        rng = self._rng
        cells = np.repeat(np.arange(len(self._bounds)), rng.multinomial(count, special.softmax(self._bounds)))
        inverted = self._inverted[cells]
        fall = np.log1p(-rng.random(count) * self._share[cells])
        depth = np.where(inverted, 0.0, -fall / self._rate[cells])
        z = -special.ndtri_exp(np.minimum(self._log_tail[cells] + fall, -1e-300))
        s = np.where(inverted, self._mean + self._unit[cells] * z, self._end[cells] + self._unit[cells] * depth)
        s = np.clip(s, *self._profile.ends[cells].T)
        chances = np.exp(-depth * depth / 2)
        if len(self._profile.series):
            chances *= profiles.ratios(self._profile, cells, s)
        return self._origin + rng.permutation(s[rng.random(count) < chances])[:, None] * self._direction
