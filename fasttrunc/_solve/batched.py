"""Batched projected stochastic Newton steps, for any source of draws.

The solver tracks the variance of its own error, apart for the stiff directions and for the
rest. Each step is weighed against its batch's noise as in a Kalman filter, which is the paper's
1/(λi) with measured curvature for λ. A step larger than that variance allows raises it.
"""

import math
from typing import Protocol

import numpy as np

from .._model import Model, split
from .._sources.batch import Batch, ExhaustedError, Need
from .._types import Array
from .curvature import BORDER, REST, STIFF
from .direction import Direction, newton_direction
from .family import Family
from .features import Features, choose_features
from .outcome import BOUNDARY, Outcome, Status, Task
from .safeguards import Margin, allowed_share, margin_of, projected

_MAX_STEPS = 150
_AIM = 0.85  # of `tol`, since the error is itself an estimate
_CHEAP = 1 / 4e4  # a variance that small problems get whatever `tol` says, if `_CHEAP_WORK` buys it
_CHEAP_WORK = 6e5
_FINEST = 2e-7  # the variance at which a doubt about the boundary is given up
# The least precision of the fit, relative to the data's. Anything less counts as no finite estimate.
_FLOOR, _EXACT_FLOOR = 1e-4, 1e-7


class Draws(Protocol):
    """A `Sampler`, or a `Quadrature`."""

    def draw(self, model: Model, need: Need, patient: bool = True) -> Batch | None:
        """Return a batch; or, unless `patient`, None if the region's mass seems lost."""

    def learn(self, batch: Batch, variance: float) -> None:
        """Note a batch's variance."""


def solve(model: Model, draws: Draws, task: Task, *, cautious: bool = False) -> Outcome:
    """Run from `model` until the error is within `tol`. `cautious` steps suit rejection, which pays for lost mass."""
    run = _Run(model, draws, task, keep=0.5 if cautious else 0.25)
    try:
        for _ in range(_MAX_STEPS):
            if status := run.advance():
                return run.outcome(status, BOUNDARY if status == "boundary" else "")
            task.report(run.error)
        reason = run.doubt or f"the estimate still moved after {_MAX_STEPS} steps"
        reason += ". Check that the region, and any known mean or covariance, can produce these data"
    except ExhaustedError as error:
        reason = str(error)
    return run.outcome("boundary", BOUNDARY) if run.heading_out else run.outcome("budget", reason)


class _Run:
    """The state between steps. Pairs are as in `Direction`."""

    def __init__(self, model: Model, draws: Draws, task: Task, keep: float) -> None:
        self.model, self.draws, self.task, self.keep = model, draws, task, keep
        self.variance, self.counts = np.ones(3), np.array([0, 0, 1])
        self.goal = (_AIM * task.tol) ** 2 / task.n
        self.steps, self.retreats, self.travelling = 0, 0, True
        self.method, self.heading_out = "rejection", False
        self.coupling = 0.0
        self.doubt: str | None = None
        self.last: tuple[Model, Direction, Array] | None = None  # where the latest step began, and that step

    @property
    def error(self) -> float:
        return math.sqrt(self.task.n * self._overall(self.variance))

    def _overall(self, variance: Array) -> float:
        """The mean over all directions, or over the stiff ones, which the mean would hide."""
        return float(max(variance @ self.counts / self.counts.sum(), variance[STIFF] * (self.counts[STIFF] > 0)))

    def _worst(self, variance: Array) -> float:
        """What batches are sized by: also the border, if it would keep the stiff directions from the goal."""
        return max(self._overall(variance), variance[BORDER] * self.coupling * math.sqrt(3 * self.goal))

    def outcome(self, status: Status, reason: str) -> Outcome:
        measured, curvature = (self.last[0], self.last[1].curvature) if self.last else (None, None)
        return Outcome(self.model, status, self.error, self.method, reason, measured, curvature)

    def advance(self) -> Status | None:
        """Draw a batch and take a step. Return the status, once there is one."""
        model, family = self.model, self.task.family
        features = choose_features(model, family, self.variance[REST] if self.steps else 0.0)
        patient = self.last is None or self.retreats >= 3
        batch = self.draws.draw(model, self._need(features), patient)
        if batch is None:
            return self._retreat()
        direction = newton_direction(model, family, features, batch)
        if not patient and self.last and self.travelling and direction.misfit > 4 * self.last[1].misfit + 1:
            return self._retreat()
        self.counts, self.method, self.doubt = direction.counts, batch.source, batch.doubt
        self.coupling = _coupling(model, direction)
        self.draws.learn(batch, self._worst(direction.noise))

        floor = _EXACT_FLOOR if batch.exact else _FLOOR
        step, share, margin = self._step(direction, floor, batch.exact)
        self.last, self.retreats, self.steps = (model, direction, step), 0, self.steps + 1
        self.model = model.stepped(step, floor / 2) if family is Family.BOTH else _followed(model, step, batch, floor)
        return self._verdict(batch, features, share, margin, floor)

    def _need(self, features: Features) -> Need:
        r, q = self.model.rank, features.size
        effective, keep = max(600, 25 * q, 6 * r), max(1000, 30 * q, min(300 * r, 3000))
        # A batch that costs much less than its step is a false economy.
        work = 1e5 + 1e4 * r + 150 * r * r + 0.1 * r**3 + 0.02 * keep * q * q
        # Noise in a matrix adds up along its rows, and must stay well short of the matrix itself.
        ceiling = 0.02 / r if self.steps else math.inf
        if self.travelling:
            return Need(effective, keep, ceiling, self.goal, work)
        # Enough to finish, but no more than the error of this step's curvature would waste.
        now = self._worst(self.variance)
        finish = 0.85 / (1 / self.goal - 1 / now) if now > self.goal else self.goal
        variance = min(finish, 4 * self.goal) if now < 16 * self.goal else max(now / 16, 4 * self.goal)
        return Need(effective, 2 * keep, min(variance, ceiling), self.goal, max(work, _CHEAP_WORK * (now > _CHEAP)))

    def _retreat(self) -> None:
        """The last step lost the region's mass, or overshot: take half of it instead."""
        assert self.last is not None
        model, direction, step = self.last
        self.last, self.retreats, self.travelling = (model, direction, step / 2), self.retreats + 1, True
        self.model = model.stepped(step / 2, 0.0)
        self.variance = self.variance + direction.mean_squares(step / 2)

    def _step(self, direction: Direction, floor: float, exact: bool) -> tuple[Array, float, Margin]:
        """Weigh, project and shorten the Newton step, and update the error variance."""
        model, family, curvature = self.model, self.task.family, direction.curvature
        counts, step = np.maximum(direction.counts, 1), direction.step
        noise = direction.noise * (1 + np.sqrt(1 / (8 * counts)))  # few directions give a rough estimate
        margin = Margin(math.inf, 0.0) if family is Family.MEAN else margin_of(model, family, curvature, step)
        if margin.value < floor and not allowed_share(model, step, self.keep, floor):
            step = projected(model, family, curvature, step, floor)

        seen = direction.mean_squares(step)
        before = np.maximum(seen - direction.noise, 0)
        gain = np.ones(3)
        if self.steps and not exact:
            prior = np.maximum(self.variance, seen / (1 + np.sqrt(8 / counts)) - noise)
            # On the way, old draws say little about the directions that are moving.
            trusted = [REST] * (not curvature.features.complete) if self.travelling else [STIFF, BORDER, REST]
            before[trusted], gain[trusted] = prior[trusted], (prior / np.maximum(prior + noise, 1e-300))[trusted]
        if gain.min() < 1:
            weighed = family.project(curvature.weighed(step, gain), model)
            if not allowed_share(model, weighed, self.keep, floor):  # unequal gains can undo the projection
                gain[:] = gain[direction.counts > 0].min()
                weighed = gain[REST] * step
            step = weighed

        length = math.sqrt(gain[STIFF] ** 2 * seen[STIFF] * counts[STIFF])
        share = allowed_share(model, step, self.keep, floor) or _least_share(model, step, self.keep)
        share = min(share, max(1, math.sqrt(counts[STIFF]) / 2) / max(length, 1e-300))
        gain, step, length = share * gain, share * step, share * length

        after = (1 - gain) ** 2 * before + gain**2 * noise
        taken = gain**2 * seen
        # What the quadratic model misses: errors in the curvature, and its change along the step.
        after[STIFF] += (curvature.error + 6 * length**2) * taken[STIFF]
        leaking = np.sum((curvature.coordinates(step) * ~curvature.stiff) ** 2)
        after[STIFF] += curvature.error * leaking / (curvature.features.size + 5)
        after[REST] += (curvature.error * curvature.features.size / counts.sum() + 6 * taken[REST]) * taken[REST]
        after[REST] += 0.1 * length**4 / counts[REST]
        if not curvature.features.complete and family is not Family.MEAN:
            # Noise in the precision inflates every variance by r times its own. Keep that cancelled.
            was = np.maximum(seen - direction.noise, 0)
            change = (model.rank + 1) * (((1 - gain) ** 2 - 1) * was + gain**2 * direction.noise)
            change = change[np.where(np.arange(model.rank) < curvature.features.lead - 1, BORDER, REST)]
            lift = np.clip(change, -self.keep * model.t / 2, 0.5)
            step += family.completed(np.zeros(model.rank), -np.diag(lift), model)
            after[STIFF] += (0.1 * model.rank * taken[REST]) ** 2 + np.max((change - lift) ** 2)
            after[REST] += 0.02 * gain[REST] ** 2 * was[REST]
            after[STIFF] += (self.coupling * before[BORDER]) ** 2
            after[BORDER] *= 1 + 10 * length
        after[direction.counts == 0] = after[REST]
        self.variance = after
        self.travelling = share < 0.7 or length**2 > (0.002 + 10 * noise[STIFF]) * counts[STIFF] or not self.steps
        return step, share, margin

    def _verdict(self, batch: Batch, features: Features, share: float, margin: Margin, floor: float) -> Status | None:
        """Finish when the error is small enough, and so is the doubt whether the estimate is finite."""
        now, usual = self._overall(self.variance), (_AIM * self.task.tol) ** 2 / self.task.n
        outside = margin.value < floor
        # The margin comes from one batch, but its noise is never much above the error that remains.
        assert self.last is not None
        spread = max(self.variance.max(), self.last[1].noise.max()) * margin.leverage
        clear = (margin.value - floor) ** 2 >= 12 * spread
        self.heading_out = clear and margin.value < -2 * self.model.t.min()
        if batch.exact:
            self.goal = min(usual, 1e-9) if outside else 1e-24
        elif clear:
            self.goal = max(usual, min(4 * usual, 1e-3)) if outside else usual
        elif now < 30 * usual:
            self.goal = min(usual, max(now / 4, _FINEST, usual / 1000))
        if now > self.goal or batch.doubt or self.travelling and not outside:
            return None
        if not batch.exact:
            if self.steps < (2 if features.complete else 3):
                return None
            if now > _CHEAP and batch.calls * 10 < _CHEAP_WORK / 3 and self.steps < 12:
                return None
        return "boundary" if outside else "converged"


def _coupling(model: Model, direction: Direction) -> float:
    """The bias of a step along the stiff directions, for each unit of variance in the border.

    The leading coordinate is itself an estimate. It is off by an angle whose square is r times
    that variance over the squared size of the truncation, and the step is taken along it.
    """
    if not direction.counts[:REST].all():
        return 0.0
    size = min(max(math.hypot(model.nu[0], 1 - model.t[0]), 0.2), 1)
    return 1.5 * model.rank / (size * math.sqrt(min(max(direction.curvature.values[0], 0.01), 1)))


def _least_share(model: Model, step: Array, keep: float) -> float:
    """A share that is safe for any step."""
    scale = model.t**-0.5
    return min(1.0, (1 - keep) / max(np.linalg.norm(step[1:, 1:] * scale * scale[:, None]), 1e-300))


def _followed(model: Model, step: Array, batch: Batch, floor: float) -> Model:
    """Step, and move the frame to the draws: with a parameter fixed, they never come to match the data."""
    stepped = model.stepped(step, floor / 2)
    mean, cov = split(batch.moments)
    drift = mean @ mean + np.sum((cov - np.eye(model.rank)) ** 2) / 2
    if drift < 0.01 + 4 * model.rank**2 / batch.effective:
        return stepped
    rotation = np.eye(model.rank + 1)
    rotation[1:, 1:] = stepped.white @ model.colour
    return stepped.reframed(rotation @ batch.moments @ rotation.T)
