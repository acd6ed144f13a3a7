"""Each measurement gives its own estimate of the maximum. They are averaged, weighted by inverse variance."""

import math

import numpy as np

from .._base.types import Array
from .objective import REST, STIFF, P, Quadratic

_OVER = 2  # a batch may be this much noisier than the ceiling before its step is shortened
# A Newton step of length ℓ misses by skewness·ℓ²/2. A squared normal has skewness 2.8, and a far tail more: take 4.
_NONLINEAR = 4.0
_SURPRISE = 8.0  # a χ² of k terms is within √(8/k) of its mean, relatively, 95% of the time
_GAINS = np.linspace(0, 1, 201)[1:, None]


class Average:
    """The running average of the measurements' estimates. `variance` is its error along one direction of each kind."""

    def __init__(self, variance: float) -> None:
        self.variance = np.full(REST + 1, variance)
        self.injected = 0.0  # the part of the variance along the rest that the draws themselves put there
        self._seen = variance  # the longest mean square of the latest step

    def weigh(self, quadratic: Quadratic[P], ceiling: float) -> float:
        """Return the share of the Newton step to take, and update the variances to what it leaves.

        A share γ of the step leaves (1 − γ)²·prior + γ²·noise. The share is the best for the worst kind of direction.
        """
        counts = np.maximum(quadratic.counts, 1)
        seen = quadratic.seen
        noise = quadratic.noise * (1 + np.sqrt(2 / (counts * quadratic.freedom)))  # one standard error higher
        prior = self._prior(seen, noise, counts) * (quadratic.counts > 0)
        gain = 1.0
        if noise.any():
            gain = float(_GAINS[((1 - _GAINS) ** 2 * prior + _GAINS**2 * noise).max(1).argmin(), 0])
            gain = min(gain, math.sqrt(_OVER * ceiling / (noise[REST] or 1e-300)))
        gain = quadratic.trusted(gain)

        if noise.any():
            added = gain**2 * noise + quadratic_remainder(quadratic, gain)
        else:  # exact steps shrink at least as fast as the last two did
            added = seen * min(float(seen.max()) / (self._seen or 1e-300), 1)
        self._seen = float(seen.max())
        self.variance = ((1 - gain) ** 2 * prior + added) * (quadratic.counts > 0)
        self.injected = (1 - gain) ** 2 * self.injected + gain**2 * float(quadratic.noise[REST])
        return gain

    def _prior(self, seen: Array, noise: Array, counts: Array) -> Array:
        """The estimate's variance before the step. A step too long for it raises it, so no error is averaged away.

        Among the stiff directions, all that chance cannot explain may lie along a single one.
        """
        forecast = np.resize(np.where(self.variance > 0, self.variance, self.variance.max()), len(seen))
        unexplained = np.maximum(seen - (1 + np.sqrt(_SURPRISE / counts)) * (forecast + noise), 0)
        unexplained[STIFF] *= counts[STIFF]
        return forecast + unexplained


def quadratic_remainder(quadratic: Quadratic[P], gain: float) -> Array:
    """The variance that a step leaves because the likelihood is not its quadratic: 4ℓ² + roughness, times its own.

    Here ℓ is its length along the stiff directions. Without this, that would be averaged in as if it were noise.
    """
    taken = gain**2 * quadratic.seen
    return taken * (_NONLINEAR * taken[STIFF] * quadratic.counts[STIFF] + quadratic.roughness)
