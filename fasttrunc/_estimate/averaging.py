"""Each batch gives its own estimate of the optimum. The model is their average, weighted by inverse variance."""

import math

import numpy as np

from .._base.types import Array
from .._frame.model import Model
from .by_moments.constraints import safe_share
from .by_moments.information import REST, STIFF
from .by_moments.newton_step import NewtonStep

_CEILING, _WEAKEST, _WOBBLE = 0.02, 0.1, 0.2  # see `noise_ceiling`
_OVER = 2  # a batch may be this much noisier than the ceiling before its step is shortened
# A Newton step of length ℓ misses by skewness·ℓ²/2. A squared normal has skewness 2.8, and a far tail more: take 4.
_NONLINEAR = 4.0
_ROUGH = 0.1  # the squared relative error of a step along a stiff direction, which is known only roughly
_SURPRISE = 8.0  # a χ² of k terms is within √(8/k) of its mean, relatively, 95% of the time
_GAINS = np.linspace(0, 1, 201)[1:, None]


def noise_ceiling(model: Model, leverage: float) -> float:
    """The most variance that a step may add along each direction.

    Noise of variance v moves T's eigenvalues by up to 2√(r·v), and lowers the least by r·v. With r·v = 0.02 the
    first stays under 0.3; it is scaled by the least precision t, down to a tenth, for the second. And t itself
    moves by √(leverage·v), which must be a small part of it: the region's mass can fall as fast as exp(−1/t).
    """
    least = min(max(float(model.t.min()), _WEAKEST), 1.0)
    return min(_CEILING * least / model.rank, (_WOBBLE * least) ** 2 / (leverage or 1e-300))


class Average:
    """`variance` is the model's error along one direction of each kind: n times it is in squared standard errors."""

    def __init__(self, keep: float) -> None:
        self._keep = keep
        self.variance = np.ones(REST + 1)  # nothing is known of the start, so the first step is whole
        self.steps = 0
        self._seen = 1.0  # the longest mean square of the latest step
        self.injected = 0.0  # the part of the variance along the rest that the draws themselves put there

    def weigh(self, model: Model, newton: NewtonStep, step: Array, floor: float, ceiling: float) -> Array:
        """Return the part of `step` to take, and update the variances to what it leaves.

        A share γ of the step leaves (1 − γ)²·prior + γ²·noise. The share is the best for the worst kind of direction.
        """
        counts, seen = np.maximum(newton.counts, 1), newton.seen
        if step is not newton.step:  # it was projected
            seen = newton.mean_squares(step)
        noise = newton.noise * (1 + np.sqrt(2 / (counts * newton.freedom)))  # an estimate: one standard error higher
        prior = self._prior(seen, noise, counts) * (newton.counts > 0)
        gain = 1.0
        if noise.any():
            gain = float(_GAINS[((1 - _GAINS) ** 2 * prior + _GAINS**2 * noise).max(1).argmin(), 0])
            gain = min(gain, math.sqrt(_OVER * ceiling / (noise[REST] or 1e-300)))

        # The trust region: a step keeps some of every precision, and its length is at most 1, or ½ a stiff direction.
        length = gain * math.sqrt(seen[STIFF] * counts[STIFF])
        longest = max(1, math.sqrt(counts[STIFF]) / 2)
        gain *= min(safe_share(model, gain * step, self._keep, floor), longest / (length or 1))

        after = (1 - gain) ** 2 * prior + gain**2 * noise + quadratic_remainder(newton, gain, seen)
        if not noise.any():  # exact steps shrink at least as fast as the last two did
            after = (1 - gain) ** 2 * prior + seen * min(float(seen.max()) / (self._seen or 1e-300), 1)
        self._seen = float(seen.max())
        self.variance = after * (newton.counts > 0)
        self.injected = (1 - gain) ** 2 * self.injected + gain**2 * float(newton.noise[REST])
        self.steps += 1
        return gain * step

    def _prior(self, seen: Array, noise: Array, counts: Array) -> Array:
        """The model's variance before the step. A step too long for it raises it, so no error is averaged away.

        Among the stiff directions, all that chance cannot explain may lie along a single one.
        """
        forecast = np.resize(np.where(self.variance > 0, self.variance, self.variance.max()), len(seen))
        unexplained = np.maximum(seen - (1 + np.sqrt(_SURPRISE / counts)) * (forecast + noise), 0)
        unexplained[STIFF] *= counts[STIFF]
        return forecast + unexplained


def quadratic_remainder(newton: NewtonStep, gain: float, seen: Array) -> Array:
    """The variance that a step leaves because the likelihood is not its quadratic: (4ℓ² + 0.1) of its own.

    Here ℓ is its length along the stiff directions. Without this, that would be averaged in as if it were noise.
    """
    taken = gain**2 * seen
    return taken * (_NONLINEAR * taken[STIFF] * newton.counts[STIFF] + _ROUGH * (np.arange(len(seen)) != REST))
