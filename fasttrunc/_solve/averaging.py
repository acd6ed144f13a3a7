"""Each batch gives its own estimate of the optimum. The model is their average, weighted by inverse variance."""

import math

from .._base.types import Array
from .._frame.model import Model
from .curvature import REST, SITES, STIFF
from .newton import NewtonStep
from .safeguards import safe_share

_CEILING, _WEAKEST = 0.02, 0.1  # see `noise_ceiling`
_OVER = 2  # a batch may be this much noisier than the ceiling before its step is shortened
_LEAST_SEEN = 0.2  # of a batch's noise: an error below that may hide in it, since uneven weights leave few free terms
# A Newton step of length ℓ misses by skewness·ℓ²/2. A squared normal has skewness 2.8, and a far tail more: take 4.
_NONLINEAR = 4.0
# From m draws, the covariance of two features has variance about 2/m, and a feature's own variance about 30/m.
_CROSS_VARIANCE, _OWN_VARIANCE = 2.0, 30.0
_UNMEASURED = 0.02  # the squared error of taking the curvature as 1: a curved cut changes it by 2/r, and r > 12
_SURPRISE = 8.0  # a χ² of k terms is within √(8/k) of its mean, relatively, 95% of the time


def noise_ceiling(model: Model) -> float:
    """The most variance that a step may add along each direction.

    Noise of variance v moves T's eigenvalues by up to 2√(r·v), and lowers the least by r·v. With r·v = 0.02 the
    first stays under 0.3; it is scaled by the least precision, down to a tenth, for the second.
    """
    return _CEILING * min(max(float(model.t.min()), _WEAKEST), 1.0) / model.rank


class Average:
    """`variance` is the model's error along one direction of each kind: n times it is in squared standard errors."""

    def __init__(self, keep: float) -> None:
        self._keep = keep
        self.variance, self.steps = [1.0, 1.0, 1.0], 0
        self.injected = 0.0  # the part of the variance along the rest that the draws themselves put there

    def weigh(self, model: Model, newton: NewtonStep, step: Array, floor: float) -> Array:
        """Return the part of `step` to take, and update the variances to what it leaves."""
        curvature, kinds = newton.curvature, (STIFF, SITES, REST)
        coordinates, counts = curvature.coordinates(step) + newton.echo, [max(c, 1) for c in curvature.counts]
        seen, freedom = curvature.mean_squares(step, coordinates), max(newton.groups - 1, 1)
        # The noise is itself an estimate, so it is taken one standard error higher.
        noise = [newton.noise[k] * (1 + math.sqrt(2 / (counts[k] * freedom))) for k in kinds]
        prior = [self._prior(k, seen[k], noise[k], counts[k]) for k in kinds]
        gain = [prior[k] / (prior[k] + noise[k]) if noise[k] else 1.0 for k in kinds]
        # The sites' features overlap the rest, so both take the gain of the worse.
        common = gain[SITES if curvature.sites and prior[SITES] > prior[REST] else REST]
        common = min(common, math.sqrt(_OVER * noise_ceiling(model) / (noise[REST] or 1e-300)))

        weighed = common * step
        if gain[STIFF] != common:
            weighed += (gain[STIFF] - common) * curvature.to_step(curvature.stiff_part(coordinates))
        # The trust region: a step keeps some of every precision, and its length is at most 1, or ½ a stiff direction.
        length, longest = gain[STIFF] * math.sqrt(seen[STIFF] * counts[STIFF]), max(1, math.sqrt(counts[STIFF]) / 2)
        share = min(safe_share(model, weighed, self._keep, floor), longest / (length or 1))
        gain = [share * gain[STIFF], share * common, share * common]

        left = leftover(model, newton, [gain[k] ** 2 * seen[k] for k in kinds])
        after = [(1 - gain[k]) ** 2 * prior[k] + gain[k] ** 2 * noise[k] + left[k] for k in kinds]
        self.variance, self.steps = [after[k] * (curvature.counts[k] > 0) for k in kinds], self.steps + 1
        self.injected = (1 - gain[REST]) ** 2 * self.injected + gain[REST] ** 2 * newton.noise[REST]
        return share * weighed

    def _prior(self, kind: int, seen: float, noise: float, count: int) -> float:
        """The model's variance before the step. A step too long for it raises it, so no error is averaged away.

        Of the start nothing is known but what the first step shows beyond its noise, as James and Stein would say.
        """
        slack = math.sqrt(_SURPRISE / count)
        if not self.steps:
            return max(seen - noise, noise * max(slack, _LEAST_SEEN))
        return max(self.variance[kind] or max(self.variance), seen / (1 + slack) - noise)


def leftover(model: Model, newton: NewtonStep, taken: list[float]) -> list[float]:
    """The variance that the quadratic model leaves, after a step with these mean squares.

    It is taken·(4ℓ² + 30/m + unmeasured) + 2·measured/m. Here ℓ is the step's length along the stiff directions,
    along one site, or along one row; m draws gave the curvature; and `measured` is the squared length in its span.
    """
    curvature = newton.curvature
    stiff = taken[STIFF] * curvature.counts[STIFF]
    measured = stiff + taken[REST] * (len(curvature.values) - curvature.counts[STIFF])
    nonlinear = _NONLINEAR * (stiff + 2 * taken[SITES] + model.rank * taken[REST] * curvature.features.complete)
    relative = nonlinear + _OWN_VARIANCE / curvature.effective + _UNMEASURED * (not curvature.features.complete)
    return [each * relative + _CROSS_VARIANCE * measured / curvature.effective for each in taken]
