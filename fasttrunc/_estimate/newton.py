"""The averaging Newton loop: measure, take a share of the step, and stop when a measurement shows no step is left.

docs/method.md follows one step through it.
"""

import math
from typing import Generic

import numpy as np

from .._integrate.simulation import ExhaustedError
from .averaging import Average
from .boundary import BOUNDARY, FINEST
from .objective import REST, Accuracy, Move, Objective, P, Quadratic
from .outcome import Outcome, Status, StoppingRule

_MAX_STEPS = 100
_ROUGH_STEPS = 8  # for an estimate that is only a start
_AIM = 0.8  # of the variance wanted: a measurement that falls just short would cost another step
GROWTH = 12  # the most that one measurement cuts the variance by: beyond that, `quadratic_remainder` would waste it
_REFINE = 4  # while the side of the boundary is in doubt, each step cuts the variance by this: the error halves
_SLIGHT = 1e-7  # exact steps that stop shrinking end the fit, if they are below this share of the variance allowed
_ROUNDING = 1e-13  # the squared length of a step that float32's rounding alone can give
# The last measurement must be made next to the estimate: along each kind of direction, the mean square of its step is
# at most this many times the variance allowed. An information that is off by a third then costs less than `tol`.
_NEXT_TO = 8
_APPROACH = 2.5  # times that variance: the aim of the step before the last. The last then passes 9 times in 10
_NEAR_ENOUGH = 3.75  # times that variance: from here on, the next step aims to be the last
_UNEVEN = 30  # times the noise of the rest, from which one kind of direction is known to hold nearly all of it
_STILL = 1e-6  # an exact step's squared length, in standard errors, that only rounding keeps from 0
_SMALLEST = 0.3  # of the draws that the goal is worth: the least that a finishing one adds, or noise would fail it


def newton(objective: Objective[P], start: P, rule: StoppingRule, variance: float = 1.0) -> Outcome[P]:
    """Maximise from a start until the error is within `tol`. The start's `variance` is 1 if nothing is known of it."""
    run = _Iteration(objective, start, rule, variance)
    try:
        for _ in range(_ROUGH_STEPS if rule.rough else _MAX_STEPS):
            if status := run.advance():
                return run.outcome(status)
            rule.report(run.error)
        if run.good_enough and run.last and run.last.quadratic.exact and run.still:
            return run.outcome("converged")
        reason = (run.last and run.last.quadratic.doubt) or f"the estimate still moved after {_MAX_STEPS} steps"
        reason += ". Check that the region, and any known mean or covariance, can produce these data"
    except ExhaustedError as error:
        if run.good_enough:  # the calls ran out on accuracy beyond `tol`
            return run.outcome("converged")
        reason = str(error)
    shown = run.heading_out > 1 and objective.assumes_nothing
    return run.outcome("boundary") if shown else run.outcome("budget", reason)


class _Iteration(Generic[P]):
    """The state between steps."""

    def __init__(self, objective: Objective[P], start: P, rule: StoppingRule, variance: float) -> None:
        self.objective = objective
        self.parameters = self._start = start
        self.rule = rule
        self.average = Average(variance)
        self.goal = rule.variance
        self.last: Move[P] | None = None
        self.halvings = 0  # of the last step
        self.heading_out = 0  # measurements in a row: one alone, made far away, can overshoot
        self.good_enough = False  # whether only a sharper estimate is lacking
        self._known = variance < 1  # whether anything is known of the error yet

    @property
    def variance(self) -> float:
        """Along the worst kind of direction."""
        return float(self.average.variance.max())

    @property
    def error(self) -> float:
        """In standard errors."""
        return math.sqrt(self.rule.n * self.variance)

    @property
    def still(self) -> bool:
        """Short steps are no sign of a maximum, since a hundred of them can be a slow climb along a curved ridge."""
        assert self.last is not None
        quadratic = self.last.quadratic
        return float(quadratic.seen @ quadratic.counts) * self.rule.n < _STILL or quadratic.seen.max() < _ROUNDING

    def outcome(self, status: Status, reason: str = "") -> Outcome[P]:
        method = self.last.quadratic.method if self.last else "rejection"
        error = 0.0 if method == "exact" and status != "budget" else self.error
        reason = BOUNDARY if status == "boundary" else reason
        return Outcome(
            status, error, method, reason, parameters=self.parameters, last=self.last, variances=self.average.variance
        )

    def advance(self) -> Status | None:
        """Measure, and take a step. Return the status, once there is one."""
        objective, before = self.objective, self.variance
        previous = self.last.quadratic if self.last and self.halvings < objective.most_halvings else None
        quadratic = objective.quadratic(self.parameters, self._wanted(), previous)
        if quadratic is None:
            self._halve()
            return None
        gains = self.average.weigh(quadratic, objective.noise_ceiling(self.parameters, quadratic.margin.leverage))
        self.last = Move(quadratic, gains, quadratic.step(gains))
        self.parameters = quadratic.moved(self.last.step)
        self.halvings = 0
        self._known = True

        status = self._verdict(quadratic, before)
        if status is None or self.rule.rough:
            return status
        least = objective.objection(self.last, self.parameters, converged=status == "converged")
        if least is None:
            return status
        self.average.variance = np.maximum(self.average.variance, least)
        self.halvings = objective.most_halvings  # the next measurement need not be comparable with this one
        if least.any():
            self.good_enough = False
            self.goal = self.rule.variance
        if status == "boundary" and least.min() >= 1:
            self._start_again()
        return None

    def _start_again(self) -> None:
        """A wrong assumption has led to the boundary, which can be so far out that steps would not return."""
        self.parameters = self._start
        self.average = Average(1.0)
        self.heading_out = 0
        self._known = False

    def _wanted(self) -> Accuracy:
        """Enough to reach the goal when averaged with the estimate, but at most `GROWTH` times its worth."""
        now, variance = self.variance, math.inf
        if self._known:
            aim = _AIM * self.goal
            near, near_enough = _APPROACH * self.rule.variance, _NEAR_ENOUGH * self.rule.variance
            finish = aim / max(1 - aim / (now or aim), _SMALLEST)
            variance = max(now / GROWTH, finish if now < near_enough else near * now / (now - near))
            if self.last or now > aim:  # a start that is within the goal will take in little of the noise
                variance = min(variance, self._noisiest())
        return Accuracy(variance, self.goal, now, self.average.injected, now < GROWTH * self.rule.variance)

    def _noisiest(self) -> float:
        """The variance along the worst kind of direction at which the rest would reach their ceiling."""
        if self.last is None:
            return self.objective.noise_ceiling(self.parameters, 0.0)
        quadratic = self.last.quadratic
        excess = max(quadratic.noise.max() / quadratic.noise[REST] / _UNEVEN, 1.0) if quadratic.noise[REST] else 1.0
        return excess * self.objective.noise_ceiling(self.parameters, quadratic.margin.leverage)

    def _halve(self) -> None:
        """The line search: the last step made things worse, so take half of it instead."""
        assert self.last is not None
        quadratic = self.last.quadratic
        self.last = Move(quadratic, self.last.gains / 2, self.last.step / 2)
        self.parameters = quadratic.moved(self.last.step)
        self.average.variance += self.last.gains**2 * quadratic.seen
        self.halvings += 1
        self.good_enough = False

    def _verdict(self, quadratic: Quadratic[P], before: float) -> Status | None:
        """Finish when a measurement shows the error to be within `tol`, and the maximum's side of the boundary."""
        now, margin = self.variance, quadratic.margin
        usual = max(self.rule.variance, _ROUNDING if quadratic.exact else 0.0)
        if self.rule.rough:
            return "converged" if now <= usual else None
        # The margin comes from this measurement alone, so its noise counts as well as the error left.
        noise = float(quadratic.noise.max())
        clear = margin.clear(max(now, noise))
        self.heading_out = self.heading_out + 1 if margin.heading_out(noise) else 0
        if quadratic.unbounded or (margin.sunk(max(now, noise)) and not quadratic.exact and not quadratic.doubt):
            return "boundary"

        if quadratic.exact:  # go on while it is free to: until the error stops falling
            stalled = before / 2 < now < max(usual * _SLIGHT, _ROUNDING)
            self.goal = min(usual, FINEST if margin.outside or stalled else self.objective.exact_goal)
        elif clear:
            self.goal = usual if margin.outside else min(usual, max(quadratic.affordable, margin.sharp_variance()))
        elif now < GROWTH * usual:
            self.goal = min(usual, max(now / _REFINE, FINEST))
        shown = not quadratic.doubt and (margin.outside or quadratic.seen.max() <= _NEXT_TO * usual)
        self.good_enough = clear and not margin.outside and shown and now <= usual and self.objective.assumes_nothing
        if not shown or now > self.goal:
            return None
        return "boundary" if margin.outside else "converged"
