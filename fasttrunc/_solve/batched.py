"""Batched projected stochastic Newton steps, for any source of draws: the loop and its stopping rule."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array
from .._frame.model import Model, split
from .._sources.batch import Batch, ExhaustedError, LostMassError, Need
from .curvature import REST
from .direction import Direction, newton_direction
from .errors import ErrorTracker
from .family import Family
from .features import Features, choose_features
from .outcome import BOUNDARY, Outcome, Status, Task
from .safeguards import Margin, allowed_share, margin_of, projected

_MAX_STEPS = 100
_ACCEPT, _AIM = 0.96, 0.78  # of the variance that `tol` allows, and of that: the error is itself an estimate
_CHEAP, _CHEAP_WORK = 1 / 1.5e4, 5e5  # small problems go on towards this variance, while batches cost less
_FINEST = 2e-7  # the variance at which a doubt about the boundary is given up
# The least precision of the fit, relative to the data's. Anything less counts as no finite estimate.
_FLOOR, _EXACT_FLOOR = 1e-4, 1e-7


class Draws(Protocol):
    """A `Sampler`, or a `Quadrature`."""

    def draw(self, model: Model, need: Need, patient: bool = True) -> Batch:
        """Return a batch. Unless `patient`, it may raise `LostMassError`."""

    def learn(self, batch: Batch, variance: float) -> None:
        """Note a batch's variance."""


def solve(model: Model, draws: Draws, task: Task, *, cautious: bool = False) -> Outcome:
    """Run from `model` until the error is within `tol`. `cautious` steps suit rejection, which pays for lost mass."""
    run = _Run(model, draws, task, cautious)
    try:
        for _ in range(_MAX_STEPS):
            if status := run.advance():
                return run.outcome(status, BOUNDARY if status == "boundary" else "")
            task.report(run.error)
        reason = run.doubt or f"the estimate still moved after {_MAX_STEPS} steps"
        reason += ". Check that the region, and any known mean or covariance, can produce these data"
    except ExhaustedError as error:
        reason = str(error)
        if run.good_enough:  # the calls ran out on accuracy beyond `tol`
            return run.outcome("converged", "")
    return run.outcome("boundary", BOUNDARY) if run.heading_out else run.outcome("budget", reason)


class _Move(NamedTuple):
    """A step, and where it began."""

    model: Model
    direction: Direction
    step: Array


class _Run:
    """The state between steps."""

    def __init__(self, model: Model, draws: Draws, task: Task, cautious: bool) -> None:
        self.model, self.draws, self.task, self.cautious = model, draws, task, cautious
        self.keep = 0.5 if cautious else 0.25  # the least share of its precision that a step leaves a direction
        self.errors = ErrorTracker(task.family, self.keep)
        self.goal = self.usual_goal = max(_ACCEPT * task.tol**2 / task.n, 1e-200)
        self.method, self.retreats = "rejection", 0
        self.heading_out = self.good_enough = False
        self.doubt: str | None = None
        self.earlier: tuple[Model, Batch] | None = None
        self.last: _Move | None = None

    @property
    def error(self) -> float:
        return math.sqrt(self.task.n * self.errors.overall(self.errors.variance))

    def outcome(self, status: Status, reason: str) -> Outcome:
        measured, curvature = (self.last.model, self.last.direction.curvature) if self.last else (None, None)
        return Outcome(self.model, status, self.error, self.method, reason, measured, curvature)

    def advance(self) -> Status | None:
        """Draw a batch and take a step. Return the status, once there is one."""
        model, family, errors = self.model, self.task.family, self.errors
        own_noise = float(errors.variance[REST]) if errors.steps else 0.0
        features = choose_features(model, family, own_noise, self.earlier)
        patient = self.last is None or self.retreats >= 3
        try:
            batch = self.draws.draw(model, self._need(features), patient)
            direction = newton_direction(model, family, features, batch, own_noise)
            overshot = self.last and errors.travelling and direction.misfit > 4 * self.last.direction.misfit + 1
        except LostMassError:
            overshot = True
        if overshot and not patient:
            self._retreat()
            return None

        floor, step = _EXACT_FLOOR if batch.exact else _FLOOR, direction.step
        margin = Margin(math.inf, 0.0) if family is Family.MEAN else margin_of(model, family, direction.curvature, step)
        if margin.value < floor and not (errors.travelling and allowed_share(model, step, self.keep, floor)):
            step = projected(model, family, direction.curvature, step, floor)
        elif self.cautious and direction.noise.max() > 4 * self.goal:
            # Stop short of a low precision that may be only noise: rejection would pay dearly there.
            least = min(margin.value + 1.5 * math.sqrt(direction.noise.max() * margin.leverage), model.t.min())
            if least > max(margin.value, self.keep * model.t.min()):
                step = projected(model, family, direction.curvature, step, least)
        step = errors.weigh(model, direction, step, floor)
        self.draws.learn(batch, errors.binding(direction.noise, self.goal))

        self.last, self.retreats, self.method, self.doubt = _Move(model, direction, step), 0, batch.source, batch.doubt
        self.earlier, self.model = (model, batch), model.stepped(step, floor / 2)
        if family is not Family.BOTH:
            self.model = _followed(self.model, model, batch)
        return self._verdict(batch, direction, margin._replace(value=margin.value - floor))

    def _need(self, features: Features) -> Need:
        r, q, errors = self.model.rank, features.size, self.errors
        effective, keep = max(600, 25 * q, 6 * r), max(30 * q, min(200 + 150 * r, 3000))
        # A batch that costs much less than its step is a false economy.
        work = 1.5e5 + 1e4 * r + 150 * r * r + 0.1 * r**3 + 0.02 * keep * q * q
        # Noise in a matrix adds up along its rows, and must stay well short of the matrix itself.
        ceiling = 0.02 / r if errors.steps else math.inf
        if errors.travelling:
            return Need(effective, keep, ceiling, self.goal, work)
        # Enough to finish, but no more than the error of this step's curvature would waste.
        now, aim = errors.binding(errors.variance, self.goal), _AIM * self.goal
        finish = 1 / (1 / aim - 1 / now) if now > 1.2 * aim else 4 * aim
        variance = min(finish if now < 25 * aim else max(now / 25, 6 * aim), ceiling)
        return Need(effective, 2 * keep, variance, self.goal, max(work, _CHEAP_WORK * (min(now, self.goal) > _CHEAP)))

    def _retreat(self) -> None:
        """The last step lost the region's mass, or overshot: take half of it instead."""
        assert self.last is not None
        model, direction, step = self.last = self.last._replace(step=self.last.step / 2)
        self.model, self.retreats, self.good_enough = model.stepped(step, 0.0), self.retreats + 1, False
        self.errors.add(direction.mean_squares(step))

    def _verdict(self, batch: Batch, direction: Direction, margin: Margin) -> Status | None:
        """Finish when the error is small enough, and so is the doubt whether the estimate is finite."""
        errors, usual, outside = self.errors, self.usual_goal, margin.value < 0
        now = errors.overall(errors.variance)
        # The margin comes from this batch alone, so the batch's noise counts as well as the error left.
        clear = margin.value**2 >= 12 * max(errors.variance.max(), direction.noise.max()) * margin.leverage
        self.heading_out = clear and margin.value < -2 * self.model.t.min()
        if batch.exact:
            self.goal = min(usual, 1e-9) if outside else 1e-24
        elif clear:
            self.goal = max(usual, min(4 * usual, 1e-3)) if outside else usual
        elif now < 30 * usual:
            self.goal = min(usual, max(now / 4, _FINEST, usual / 1000))

        checked = batch.exact or errors.steps >= (2 if direction.curvature.features.complete else 3)
        settled = checked and not batch.doubt and (outside or not errors.travelling or (batch.exact and now < 1e-24))
        self.good_enough = settled and clear and not outside and now <= usual
        if not settled or now > self.goal:
            return None
        if now > _CHEAP and 0 < batch.work < _CHEAP_WORK / 2:
            return None
        return "boundary" if outside else "converged"


def _followed(stepped: Model, model: Model, batch: Batch) -> Model:
    """Move the frame to the draws: with a parameter fixed, they never come to match the data."""
    mean, cov = split(batch.moments)
    drift = mean @ mean + np.sum((cov - np.eye(model.rank)) ** 2) / 2
    if drift < 0.01 + 4 * model.rank**2 / batch.effective:
        return stepped
    rotation = np.eye(model.rank + 1)
    rotation[1:, 1:] = stepped.white @ model.colour
    return stepped.reframed(rotation @ batch.moments @ rotation.T)
