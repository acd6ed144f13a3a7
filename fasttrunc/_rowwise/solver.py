"""Newton's method in the natural parameters, with one pass over the rows for each step."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._solve.family import Family
from .._solve.outcome import BOUNDARY, Status, StoppingRule, Verdict
from .draws import OUT_OF_CALLS, Draws
from .frame import Frame
from .likelihood import Tally
from .normals import Natural
from .parameters import parameters
from .passes import Passes
from .quadrature import Quadrature
from .steps import KEEP, Newton

_MAX_STEPS = 100
# One row's squared Newton step, after which an exact fit errs by about as much, and its standard errors by the root.
# The second figure serves where rows are so many that a pass is dear.
_SOLVED = 1e-12, 1e-8
_FLOOR, _EXACT_FLOOR, _SINKING = 1e-4, 1e-6, 0.02  # precisions, relative to the data's: see `_verdict`
_MANY = 100_000
_ROUNDING = 1e-9  # in one row's log-likelihood
_NARROWER = 100.0  # a precision at which the frame no longer suits the model, as when a few huge errors set it
_SURE = 4.0  # standard deviations of the simulation, for any verdict that rests on draws
# Pairs of draws for the information, at least and for each parameter: on the way, where it may err by a fifth;
# and at the end, where the standard errors are to be right to 1 or 2%.
_PAIRS, _LAST_PAIRS = (2000, 25), (20_000, 100)
_AIM, _GROWTH = 0.97, 12  # of the variance wanted; and the most that one pass cuts the variance by
_FIRST_DRAWS = 6.0
_FINEST = 1 / 256  # of that variance: no doubt about the boundary is pursued further
# Many rows are approached by a sample: of so many at least, and for each parameter; if that is under a third of them.
_SAMPLE, _THINNING = (10_000, 120), 3
_NEAR, _SAMPLE_STEPS = 0.01, 8  # one row's squared step after which the next is under the sample's own error; or these


@dataclass(frozen=True, kw_only=True)
class Solution(Verdict):
    """`tally` is from the last sound pass, with its likelihood carried to `model`."""

    frame: Frame
    model: Natural
    tally: Tally | None
    free: Array  # the parameters that were fitted


def solve(frame: Frame, passes: Passes, family: Family | None, rule: StoppingRule, *, exact: bool = True) -> Solution:
    """Run from the frame's own normal until the error is within `tol`. Unless `exact`, always by draws."""
    run = _Run(frame, passes, family, rule, exact)
    run.approach()
    for _ in range(_MAX_STEPS):
        if solution := run.advance():
            return solution
        rule.report(run.error)
    return run.solution("budget", f"the estimate still moved after {_MAX_STEPS} steps")


class _Move(NamedTuple):
    """A step, where it began, and what was measured there."""

    model: Natural
    step: Array
    tally: Tally
    gain: float  # in the log-likelihood, as predicted


class _Run:
    """The state between steps. Variances are those of the simulation, in squared standard errors."""

    def __init__(self, frame: Frame, passes: Passes, family: Family | None, rule: StoppingRule, exact: bool) -> None:
        self.passes, self.rule, self.exact = passes, rule, exact
        self.entries = parameters(frame.size, len(frame.coef))
        fitted = {
            Family.BOTH: (True, True),
            Family.MEAN: (True, False),
            Family.COV: (False, True),
            None: (False, False),
        }
        self.free = np.flatnonzero(np.where(self.entries.linear, *fitted[family]))
        self.goal, self.error = rule.tol**2, math.sqrt(rule.n)
        self._start(frame)

    def _start(self, frame: Frame) -> None:
        passes, self.frame, self.model = self.passes, frame, Natural.standard(frame.size, len(frame.coef))
        self.variance, self.settled = 0.0, False  # of the model; and whether that noise is all its error
        self.last: _Move | None = None
        self.errors = None if frame.typical is None else (frame.white * np.sqrt(frame.typical))[:, frame.typical > 0]
        self.quadrature, examples, left = None, frame.rows(passes.examples), passes.budget - passes.calls
        if self.exact:
            self.quadrature, calls = Quadrature.applied(passes.view, frame, examples, left)
            passes.calls += calls

    def solution(self, status: Status, reason: str = "") -> Solution:
        total = self.last and self.last.tally._replace(loglik=self.last.tally.loglik + self.last.gain)
        error = 0.0 if self.quadrature and status != "budget" else self.error
        method = "exact" if self.quadrature else "rejection"
        return Solution(status, error, method, reason, frame=self.frame, model=self.model, tally=total, free=self.free)

    def approach(self) -> None:
        """Take the first steps on a sample of the rows, if they are many and the sample spans their predictors."""
        passes, n, size = self.passes, self.rule.n, max(_SAMPLE[0], _SAMPLE[1] * len(self.free))
        if not len(self.free) or min(passes.rows, n) < _THINNING * size:
            return
        sample = passes.reader.sample(size / n, passes.runner)
        x = self.frame.rows(sample.whole()).x
        if not la.definite(x @ x.T / size, -0.5):
            return
        for _ in range(_SAMPLE_STEPS):
            source = self.quadrature or Draws(2, 0.25, (passes.budget - passes.calls) / n, self._seed())
            total = passes.run(self.frame, self.model, source, sample)
            if total.failure or not math.isfinite(total.loglik):
                self.model = Natural.standard(self.frame.size, len(x))
                return
            newton = Newton(self.model, self.errors, self.entries, self.free, total, size)
            self.model = self.model.stepped(newton.taken(newton.share)[0])
            if newton.length < _NEAR * size + len(self.free):
                self.variance = 0.0 if self.quadrature else 2 * n / size
                return

    def advance(self) -> Solution | None:
        """Make a pass and take a step. Return the solution, once there is one."""
        source, behind = self.quadrature or self._draws(), self.rule.n / self.variance if self.settled else 0.0
        total = self.passes.run(self.frame, self.model, source)
        if total.failure:
            return self._failed(*total.failure)
        if self.last and _worse(total, self.last.tally, self.rule.n):
            self.last, self.settled = self.last._replace(step=self.last.step / 2, gain=0.0), False
            self.model = self.last.model.stepped(self.last.step)
            return None
        if not math.isfinite(total.loglik):
            return self._failed("the likelihood is not finite at the start: some row's covariance is singular", None)

        newton = Newton(self.model, self.errors, self.entries, self.free, total, self.rule.n)
        noise, share = (
            (1 / source.draws, self._averaged(newton, source)) if isinstance(source, Draws) else (0.0, newton.share)
        )
        step, gain = newton.taken(share)
        self.last = _Move(self.model, step, total, gain - share * noise * len(self.free))
        self.model = self.model.stepped(step)
        self.error = math.sqrt(self.variance + newton.length / max(len(self.free), 1) * (not self.settled))

        status = (
            self._verdict(newton, noise, behind, source) if isinstance(source, Draws) else self._exact_verdict(newton)
        )
        if status:
            return self.solution(status, BOUNDARY if status == "boundary" else "")
        if self.errors is not None and la.eigh(self.model.precision)[0][-1] > _NARROWER:
            old, cov = self.frame, self.model.cov
            self._start(
                Frame(self.passes.view, old.sums, old.slopes, *old.undone(cov @ self.model.nu, cov), old.typical)
            )
        return None

    def _draws(self) -> Draws:
        """Few while the model still travels; then enough to reach the goal, when averaged with it."""
        n, pairs = self.rule.n, self._pairs(_PAIRS)
        if self.settled:  # see `_averaged`. The pairs keep their own part of the variance under a fifth
            wanted = max(1 / max(1 / (_AIM * self.goal) - 1 / self.variance, 1e-9), self.variance / _GROWTH)
            sampled = 2 * len(self.free) * (self.variance + min(wanted, self.variance)) / n
            pairs = max(self._pairs(_LAST_PAIRS) if wanted > self.variance / _GROWTH else pairs, 5 * sampled / wanted)
            draws = 1 / (wanted - sampled / pairs)
        elif self.variance > 1:  # after the approach: near, but many standard errors away
            draws, pairs = _FIRST_DRAWS, self._pairs(_LAST_PAIRS)
        else:
            draws = 2.0
        return Draws(
            max(math.ceil(draws), 2 * pairs, 2), pairs, (self.passes.budget - self.passes.calls) / n, self._seed()
        )

    def _seed(self) -> int:
        return int(self.passes.rng.bit_generator.random_raw())

    def _pairs(self, rule: tuple[int, int]) -> float:
        return max(rule[0], rule[1] * len(self.free)) / self.rule.n

    def _averaged(self, newton: Newton, source: Draws) -> float:
        """Once noise explains the steps, take the share v/(v + s) of each, which averages the passes.

        With h draws a row, a step's variance s is exactly 1/h, plus what the sampled information adds:
        that errs by about √(2·parameters/pairs) of the step.
        """
        size, noise = len(self.free), 1 / source.draws
        explained = newton.length <= (self.variance + noise) * (size + 2 * _SURE * math.sqrt(size))
        explained &= newton.margin + _SURE * math.sqrt(noise * newton.leverage) > KEEP * newton.least  # not held back
        share = self.variance / (self.variance + noise) if explained and self.settled else newton.share
        noise += 2 * newton.length / (source.pairs * self.rule.n)
        self.variance, self.settled = (1 - share) ** 2 * self.variance + share**2 * noise, explained
        return share

    def _exact_verdict(self, newton: Newton) -> Status | None:
        if newton.margin < KEEP * newton.least:
            return "boundary" if newton.least < _EXACT_FLOOR else None
        return "converged" if newton.length < _SOLVED[self.passes.rows > _MANY] * self.rule.n else None

    def _verdict(self, newton: Newton, noise: float, behind: float, source: Draws) -> Status | None:
        """Finish when the error is within `tol`, and it is clear on which side of the boundary the maximum lies.

        Far from the maximum a Newton step overshoots, so a negative margin counts only once the precision is small.
        The last pass gives the mass and the information, so it must begin with many draws `behind` it.
        """
        least, usual = newton.least, self.rule.tol**2
        if least < _FLOOR or (least < _SINKING and newton.margin + _SURE * math.sqrt(noise * newton.leverage) < -least):
            return "boundary"
        wanted = (min(least, max(newton.margin, KEEP * least)) / _SURE) ** 2 / (newton.leverage or 1e-300)
        self.goal = min(max(wanted, _FINEST * usual), usual)
        ready = source.pairs >= self._pairs(_LAST_PAIRS) and behind >= _LAST_PAIRS[0]
        if not (self.settled and ready and self.variance <= self.goal):
            return None
        return "boundary" if newton.margin < 0 else "converged"

    def _failed(self, reason: str, row: int | None) -> Solution:
        if reason == OUT_OF_CALLS:
            if self.settled and self.variance <= self.goal:  # the calls ran out on accuracy beyond `tol`
                return self.solution("converged")
            reason = f"the cap of {self.passes.budget:,.0f} oracle calls is too small. Raise max_draws or tol"
        return self.solution("budget", reason if row is None else f"row {row} stopped the fit, since {reason}")


def _worse(now: Tally, before: Tally, n: float) -> bool:
    """Whether the likelihood has fallen by more than noise and rounding, or is no number."""
    return not now.loglik >= before.loglik - _SURE * math.sqrt(now.variance + before.variance) - _ROUNDING * n
