"""Newton's method in the natural parameters, with one pass over the rows for each step."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural
from ..._integrate.stacked.quadrature import Quadrature
from ..._integrate.stacked.row_draws import OUT_OF_CALLS, Draws
from ..family import Family
from ..outcome import BOUNDARY, Status, StoppingRule, Verdict
from .barrier import KEEP, Newton
from .likelihood import RowAccumulator
from .passes import Passes
from .recession import unbounded
from .schedule import SURE, Schedule

_MAX_STEPS = 100
# One row's squared Newton step, after which an exact fit errs by about as much, and its standard errors by the root.
# The second figure serves where rows are so many that a pass is dear.
_SOLVED, _MANY = (1e-12, 1e-8), 100_000
_FLOOR = 1e-6  # a precision, relative to the data's, at which an exact fit that still falls has no finite estimate
_ROUNDING = 1e-9  # in one row's log-likelihood
_SLIGHT = 1e-5  # a step's squared length, in standard errors, that is rounding if it no longer shrinks
_SUSPECT = 0.1  # the `weakest` information at which it is asked whether some coefficient is infinite
_NARROWER = 100.0  # a precision at which the frame no longer suits the model, as when a few huge errors set it
# Many rows are approached by a sample: of so many at least, and for each parameter; if that is under a third of them.
_SAMPLE, _THINNING = (10_000, 120), 3
_NEAR, _SAMPLE_STEPS = 0.01, 8  # one row's squared step after which the next is under the sample's own error; or these
_SAMPLE_DRAWS = 2, 0.25  # and pairs, for each of its rows
_SPANNED = 0.5  # the least share of their spread that the sample's predictors must have, in any direction


@dataclass(frozen=True, kw_only=True)
class Solution(Verdict):
    """`sums` is from the last sound pass, with its likelihood carried to `model`."""

    frame: RowFrame
    model: Natural
    sums: RowAccumulator | None
    free: Array  # the parameters that were fitted
    unbounded: Array | None = None  # a change of the coefficients that raises the likelihood without end

    @property
    def loglik(self) -> float:
        """In the data's units, without the probabilities of a selection; NaN if no pass was sound."""
        rank, frame = self.frame.colour.shape[1], self.frame
        constant = (rank * math.log(2 * math.pi) + rank - frame.size) / 2 + frame.log_volume
        return self.sums.loglik - frame.sums.n * constant if self.sums else math.nan

    @property
    def estimate(self) -> tuple[Array, Array]:
        """The coefficients, and the covariance of a row with typical errors."""
        return self.frame.undone(self.model.cov @ self.model.nu, self.model.cov)


def solve(
    frame: RowFrame, passes: Passes, family: Family | None, rule: StoppingRule, *, exact: bool = True
) -> Solution:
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
    sums: RowAccumulator
    gain: float  # in the log-likelihood, as predicted


class _Run:
    """The state between steps. `error` is in standard errors."""

    def __init__(self, frame: RowFrame, passes: Passes, family: Family | None, rule: StoppingRule, exact: bool) -> None:
        self.passes, self.rule, self.exact = passes, rule, exact
        self.entries = parameters(frame.size, len(frame.coef))
        fitted = family in (Family.BOTH, Family.MEAN), family in (Family.BOTH, Family.COV)
        self.free, self.error = np.flatnonzero(np.where(self.entries.linear, *fitted)), math.sqrt(rule.n)
        self.unbounded: Array | None = None
        self._searched = False  # for that
        self._start(frame)

    def _start(self, frame: RowFrame) -> None:
        passes, self.frame, self.model = self.passes, frame, Natural.standard(frame.size, len(frame.coef))
        self.schedule = Schedule(self.rule, len(self.free), passes.rows)
        self.last: _Move | None = None
        self._length = math.inf  # of the latest exact step
        self.errors = None if frame.typical is None else (frame.white * np.sqrt(frame.typical))[:, frame.typical > 0]
        self.quadrature, calls = None, 0
        if self.exact:
            self.quadrature, calls = Quadrature.applied(
                passes.view, frame, frame.rows(passes.examples), passes.rows, passes.left
            )
        passes.calls += calls

    def solution(self, status: Status, reason: str = "") -> Solution:
        total = self.last and self.last.sums._replace(loglik=self.last.sums.loglik + self.last.gain)
        if status != "boundary" and not self.quadrature and self.last:  # draws can settle before any sign of it
            self._search()
        status = status if self.unbounded is None else "boundary"
        error = 0.0 if self.quadrature and status != "budget" else self.error
        method = "exact" if self.quadrature else "rejection"
        return Solution(
            status,
            error,
            method,
            reason,
            frame=self.frame,
            model=self.model,
            sums=total,
            free=self.free,
            unbounded=self.unbounded,
        )

    def approach(self) -> None:
        """Take the first steps on a sample of the rows, if they are many and the sample spans their predictors."""
        passes, n, size = self.passes, self.rule.n, max(_SAMPLE[0], _SAMPLE[1] * len(self.free))
        if not len(self.free) or min(passes.rows, n) < _THINNING * size:
            return
        sample = passes.reader.sample(size / n, passes.runner)
        x = self.frame.rows(sample.whole()).x
        if not la.definite(x @ x.T / size, -_SPANNED):
            return
        for _ in range(_SAMPLE_STEPS):
            source = self.quadrature or self._draws(*_SAMPLE_DRAWS)
            total = passes.run(self.frame, self.model, source, sample)
            if total.failure or not math.isfinite(total.loglik):
                self.model = Natural.standard(self.frame.size, len(x))
                return
            try:
                newton = Newton(self.model, self.errors, self.entries, self.free, total, size)
            except np.linalg.LinAlgError:  # the sample lacks what the whole pass may have
                return
            self.model = self.model.stepped(newton.taken(newton.share)[0])
            if newton.length < _NEAR * size + len(self.free):
                self.schedule.approached(size)
                return

    def advance(self) -> Solution | None:
        """Make a pass and take a step. Return the solution, once there is one."""
        schedule, last, n = self.schedule, self.last, self.rule.n
        source = self.quadrature or self._draws(*schedule.wanted())
        if last and not self.passes.affords(source, n / schedule.goal):
            return self._failed(OUT_OF_CALLS, None)
        total = self.passes.run(self.frame, self.model, source)
        if total.failure:
            return self._failed(*total.failure)
        if last and _worse(total, last.sums, n) and not (self._length < _SLIGHT and math.isfinite(total.loglik)):
            self.last, schedule.settled = last._replace(step=last.step / 2, gain=0.0), False
            self.model = last.model.stepped(last.step / 2)
            return None
        if not math.isfinite(total.loglik):
            return self._failed("the likelihood is not finite at the start: some row's covariance is singular", None)

        try:
            newton = Newton(self.model, self.errors, self.entries, self.free, total, n)
        except np.linalg.LinAlgError:
            return self._failed(
                "the information is singular: a few rows, perhaps with no errors, outweigh all others", None
            )
        if newton.weakest < _SUSPECT:
            self._search()
        travel = newton.length / max(len(self.free), 1)
        if isinstance(source, Draws):
            share, status = schedule.share(newton, source.draws, source.pairs), schedule.verdict(newton, source.draws)
            self.error = math.sqrt(schedule.variance + travel * (not schedule.settled))
            mirage = share * len(self.free) / source.draws  # the gain that the gradient's own noise promises
        else:
            share, status, self.error, mirage = newton.share, self._exact_verdict(newton), math.sqrt(travel), 0.0
        step, gain = newton.taken(share)
        self.last, self.model = _Move(self.model, step, total, gain - mirage), self.model.stepped(step)
        if self.unbounded is not None and newton.weakest < _FLOOR:
            status = "boundary"
        if status:
            return self.solution(status, BOUNDARY if status == "boundary" else "")
        if self.errors is not None and la.eigh(self.model.precision)[0][-1] > _NARROWER:
            old, cov = self.frame, self.model.cov
            self._start(
                RowFrame(self.passes.view, old.sums, old.slopes, *old.undone(cov @ self.model.nu, cov), old.typical)
            )
        return None

    def _search(self) -> None:
        if not self._searched and self.frame.rank and self.entries.linear[self.free].any():
            self.unbounded, self._searched = unbounded(self.passes, self.frame), True

    def _draws(self, draws: float, pairs: float) -> Draws:
        return Draws(draws, pairs, self.passes.left / self.rule.n, int(self.passes.rng.bit_generator.random_raw()))

    def _exact_verdict(self, newton: Newton) -> Status | None:
        if newton.margin < KEEP * newton.least:
            return "boundary" if newton.least < _FLOOR else None
        stalled = self.last is not None and self._length / 2 < newton.length < _SLIGHT
        self._length = newton.length
        return "converged" if stalled or newton.length < _SOLVED[self.passes.rows > _MANY] * self.rule.n else None

    def _failed(self, reason: str, row: int | None) -> Solution:
        if reason == OUT_OF_CALLS:
            if self.schedule.good_enough:  # the calls ran out on accuracy beyond `tol`
                return self.solution("converged")
            reason = f"the cap of {self.passes.budget:,.0f} oracle calls is too small. Raise max_draws or tol"
        return self.solution("budget", reason if row is None else f"row {row} stopped the fit, since {reason}")


def _worse(now: RowAccumulator, before: RowAccumulator, n: float) -> bool:
    """Whether the likelihood has fallen by more than noise and rounding, or is no number."""
    return not now.loglik >= before.loglik - SURE * math.sqrt(now.variance + before.variance) - _ROUNDING * n
