"""Each measurement gives its own estimate of the maximum. They are averaged, weighted by inverse variance."""

import math

import numpy as np

from .._base.types import Array
from .objective import NONLINEAR, REST, STIFF, P, Quadratic

_OVER = 2  # a batch may be this much noisier than the ceiling before its step is shortened
_SURPRISE = 8.0  # a χ² of k terms is within √(8/k) of its mean, relatively, 95% of the time
_GREAT_SURPRISE = 64.0  # likewise 99.7%. A start is tested at every slide, and each false alarm discards its average
_GAINS = np.linspace(0, 1, 201)[1:, None]


class Average:
    """The running average of the measurements' estimates. `variance` is its error along one direction of each kind."""

    def __init__(self, variance: float) -> None:
        self.variance = np.full(REST + 1, variance)
        self.injected = 0.0  # the part of the variance along the rest that the draws themselves put there
        self._surprise = _SURPRISE
        self._seen = variance  # the longest mean square of the latest step

    def weigh(self, quadratic: Quadratic[P], ceiling: float) -> Array:
        """Return the share of the Newton step to take along each kind, and update the variances to what it leaves.

        A share γ leaves (1 − γ)²·prior + γ²·noise. Each part of the step gets the best for the worst of its kinds.
        """
        if quadratic.inherited is not None:
            self.variance = quadratic.inherited
            self.injected = float(self.variance[REST])
            self._surprise = _GREAT_SURPRISE
        counts = np.maximum(quadratic.counts, 1)
        seen = quadratic.seen
        noise = quadratic.noise * (1 + np.sqrt(2 / (counts * quadratic.freedom)))  # one standard error higher
        prior = self._prior(seen, noise, counts, quadratic.leftovers) * (quadratic.counts > 0)
        gains = np.ones(len(seen))
        if noise.any():
            left = (1 - _GAINS) ** 2 * prior + _GAINS**2 * noise
            for group in range(quadratic.groups.max() + 1):
                kinds = quadratic.groups == group
                gains[kinds] = _GAINS[left[:, kinds].max(1).argmin(), 0]
            gains = np.minimum(gains, math.sqrt(_OVER * ceiling / (noise[REST] or 1e-300)))
        gains *= quadratic.trusted(gains)

        if noise.any():
            added = gains**2 * noise + quadratic_remainder(quadratic, gains)
        else:  # exact steps shrink at least as fast as the last two did, unless most information is missing
            added = seen * min(float(seen.max()) / (self._seen or 1e-300), 1)
            added[STIFF] += gains[STIFF] ** 4 * quadratic.bend
        self._seen = float(seen.max())
        self.variance = ((1 - gains) ** 2 * prior + added) * (quadratic.counts > 0)
        drawn = max(quadratic.noise[REST] - quadratic.allowance, 0.0)
        self.injected = float((1 - gains[REST]) ** 2 * self.injected + gains[REST] ** 2 * drawn)
        return gains

    def _prior(self, seen: Array, noise: Array, counts: Array, leftovers: Array) -> Array:
        """The estimate's variance before the step. A step too long for it raises it, so no error is averaged away.

        Among the stiff directions, all that chance cannot explain may lie along a single one.
        """
        forecast = np.resize(np.where(self.variance > 0, self.variance, self.variance.max()), len(seen))
        terms = counts.copy()
        terms[leftovers - len(leftovers)] = 1  # one stiff direction can move all the numbers that users read
        unexplained = np.maximum(seen - (1 + np.sqrt(self._surprise / terms)) * (forecast + noise), 0)
        unexplained[STIFF] *= counts[STIFF]
        return forecast + unexplained


def quadratic_remainder(quadratic: Quadratic[P], gains: Array) -> Array:
    """The variance that a step leaves because the likelihood is not its quadratic: 4ℓ² + roughness, times its own.

    Here ℓ is its length along the stiff directions. Without this, that would be averaged in as if it were noise.
    The features only approximate those directions, so what the step misses may also lie outside them.
    """
    taken = gains**2 * quadratic.seen
    remainder = taken * (NONLINEAR * taken[STIFF] * quadratic.counts[STIFF] + quadratic.roughness)
    remainder[STIFF] += gains[STIFF] ** 4 * quadratic.bend
    leftovers = quadratic.leftovers
    remainder[leftovers] += (taken * quadratic.roughness)[leftovers - len(leftovers)]
    return remainder
