"""Weigh each Newton step against its noise, and keep track of the solver's own error.

This is a Kalman filter with one variance for each kind of direction (see `curvature`). Its
gains are the paper's 1/(λi), with measured curvature for λ. A step that is longer than the
variance allows raises the variance, so an unforeseen error is noticed rather than averaged in.
"""

import math

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model
from .curvature import BORDER, REST, STIFF, inner
from .direction import Direction
from .family import Family
from .safeguards import allowed_share, safe_share


class ErrorTracker:
    """Variances are for one direction, in the Hessian's metric: n times them is in squared standard errors."""

    def __init__(self, family: Family, keep: float) -> None:
        self._family, self._keep = family, keep
        self.variance, self.counts = np.ones(3), np.array([0, 0, 1])
        self.steps = 0
        self.travelling = True  # steps are still too long for the quadratic model
        self._coupling = self._emphasis = 0.0

    def overall(self, variance: Array) -> float:
        """The mean over all directions, or over the stiff ones, which the mean would hide."""
        return float(max(variance @ self.counts / self.counts.sum(), variance[STIFF] * self._emphasis))

    def binding(self, variance: Array, goal: float) -> float:
        """What to size a batch by: also the border, if it would keep the stiff directions from the goal."""
        return max(self.overall(variance), variance[BORDER] * self._coupling * math.sqrt(3 * goal))

    def add(self, variance: Array) -> None:
        """Account for a move that no batch asked for."""
        self.variance, self.travelling = self.variance + variance, True

    def weigh(self, model: Model, direction: Direction, step: Array, floor: float) -> Array:
        """Return the step to take in place of `step`, and update the variances to what it leaves."""
        curvature, counts = direction.curvature, np.maximum(direction.counts, 1)
        noise = direction.noise * (1 + direction.roughness)
        seen = direction.mean_squares(step)
        signal = np.maximum(seen - direction.noise, 0)
        echo = self._echo(model, direction, signal)
        if echo is not None:
            amplified = curvature.solve(echo)
            step = step + amplified
            seen[STIFF] = direction.mean_squares(step)[STIFF]
            signal[STIFF] = max(seen[STIFF] - direction.noise[STIFF], 0)
        before, gain = signal.copy(), np.ones(3)
        share = 0.0  # of `step` that is allowed, where a check has already found it
        # On the way, earlier draws say little about the directions that are moving.
        if self.steps and noise.any() and not (self.travelling and curvature.features.complete):
            kinds = slice(REST if self.travelling else 0, None)
            prior = np.maximum(self.variance, seen / (1 + np.sqrt(8 / counts)) - noise)
            before[kinds], gain[kinds] = prior[kinds], (prior / np.maximum(prior + noise, 1e-300))[kinds]
            weighed = self._family.project(curvature.weighed(step, gain), model)
            share = allowed_share(model, weighed, self._keep, floor)
            if not share:  # unequal gains can undo a projection
                gain[:] = gain[direction.counts > 0].min()
                weighed = gain[REST] * step
            step = weighed

        if echo is not None:
            step, share = step - gain[REST] * echo, 0.0

        length = math.sqrt(gain[STIFF] ** 2 * seen[STIFF] * counts[STIFF])
        share = share or safe_share(model, step, self._keep, floor)
        share = min(share, max(1, math.sqrt(counts[STIFF]) / 2) / max(length, 1e-300))
        gain, step, length = share * gain, share * step, share * length

        # Beside the noise, what the quadratic model misses: errors in the curvature, and its change on the way.
        after, taken, size = (1 - gain) ** 2 * before + gain**2 * noise, gain**2 * seen, curvature.features.size
        measured = curvature.coordinates(step) ** 2 @ curvature.values
        after[STIFF] += curvature.error * (taken[STIFF] + measured / (size + 5)) + 6 * length**2 * taken[STIFF]
        after[REST] += curvature.error * measured / counts.sum() + 6 * taken[REST] ** 2 + 0.1 * length**4 / counts[REST]
        self._coupling = _coupling(model, direction)
        # A stiff direction that is spread over many coordinates, like a radius, is a small part of any one entry.
        diffuse = curvature.features.lead == 1 and 64 * counts[STIFF] < model.rank
        self._emphasis = 0.0 if not direction.counts[STIFF] else 0.5 if diffuse else 1.0
        if not curvature.features.complete and self._family is not Family.MEAN:
            change = ((1 - gain) ** 2 - 1) * signal + gain**2 * direction.noise
            bias = self._lift(model, step, change, curvature.features.lead)
            bias += (0.1 * model.rank * taken[REST]) ** 2 + (self._coupling * before[BORDER]) ** 2
            after[STIFF] += bias * min(1, 2 * max(curvature.features.lead, 2) / counts[STIFF])
            if echo is not None:  # its size is known to about a fifth
                after[STIFF] += 0.04 * inner(echo, amplified) / counts[STIFF]
            after[BORDER] *= 1 + 10 * length
            after[REST] += 0.02 * gain[REST] ** 2 * signal[REST]
        after[direction.counts == 0] = after[REST]

        far = seen[STIFF] > 0.002 + 10 * noise[STIFF] or (share < 0.7 and seen.max() > 30 * noise.max())
        self.travelling = bool(far or not self.steps)
        self.variance, self.counts, self.steps = after, direction.counts, self.steps + 1
        return step

    def _echo(self, model: Model, direction: Direction, signal: Array) -> Array | None:
        """The part of the gradient along the travelled direction that is no error along a flat direction.

        That direction contains the model's error e, so the gradient along it gains ‖e‖² over the
        distance travelled. The inverse of a small curvature must not amplify that.
        """
        features = direction.curvature.features
        if not features.echo:
            return None
        travelled, kinds = self._family.travelled(model), slice(BORDER if features.lead < 2 else REST, None)
        error = features.echo * float(signal[kinds] @ direction.counts[kinds])
        return min(error / max(inner(travelled, travelled), 1e-300), 0.1) * travelled

    def _lift(self, model: Model, step: Array, change: Array, lead: int) -> float:
        """Add to `step` what cancels a bias; return the square of any part that could not be cancelled.

        Noise of variance v in the rows of a precision matrix lowers each marginal precision by r·v.
        """
        wanted = np.full(model.rank, (model.rank + 1) * change[REST])
        wanted[: max(lead - 1, 0)] = (model.rank + 1) * change[BORDER]
        lift = np.clip(wanted, -self._keep * model.t / 2, 0.5)
        la.diagonal(step)[1:] -= lift
        step[0, 1:] += lift * self._family.origin(model)
        step[1:, 0] = step[0, 1:]
        return float(np.max((wanted - lift) ** 2))


def _coupling(model: Model, direction: Direction) -> float:
    """The bias of a step along the stiff directions, for each unit of variance in the border.

    The leading coordinate is itself an estimate. It is off by an angle whose square is r times
    that variance over the squared size of the truncation, and the step is taken along it.
    """
    if direction.curvature.features.lead < 2 or not direction.counts[STIFF]:
        return 0.0
    size = min(max(math.hypot(model.nu[0], 1 - model.t[0]), 0.2), 1)
    return 1.5 * model.rank / (size * math.sqrt(min(max(direction.curvature.values[0], 0.01), 1)))
