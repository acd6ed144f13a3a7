"""Batched projected stochastic Newton steps, for any source of draws: the loop, and when it stops."""

import math
from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model, join, split
from .._integrate import costs
from .._integrate.interface import Integral, Integrator, Request
from .._integrate.monte_carlo.adaptive import MonteCarlo
from .._integrate.simulation import ExhaustedError, LostMassError
from .averaging import Average, noise_ceiling
from .by_moments.constraints import Margin, allowed_share, margin_of, projected
from .by_moments.directions import Cuts
from .by_moments.features import CORE
from .by_moments.flattest import Flattest, flatter, rows_wanted
from .by_moments.information import REST, STIFF
from .by_moments.newton_step import NewtonStep, newton_step
from .family import Family
from .outcome import BOUNDARY, Outcome, Status, StoppingRule

_MAX_STEPS = 100
_AIM = 0.8  # of the variance wanted: a batch that falls just short would cost another step
_GROWTH = 12  # the most that one batch cuts the variance by: beyond that, `quadratic_remainder` would waste its draws
# The least precision of the fit, relative to the data's. Anything less counts as no finite estimate.
_FLOOR, _EXACT_FLOOR = 1e-4, 1e-7
# The share of its precision that a step leaves any direction. Rejection pays dearly for lost mass, so it keeps more.
_KEEP, _CAUTIOUS_KEEP = 0.25, 0.5
_OVERSHOT, _MAX_RETREATS = 4, 3  # a step that doubles the distance from the data's moments is halved, up to 3 times
_CLEAR = 12  # the variances by which the margin's square must exceed 0: 3.5 standard deviations
_SHARP = 0.02  # see `sharp_goal`
_REFINE = 4  # while the side of the boundary is in doubt, each step cuts the variance by this: the error halves
_FINEST = 2e-7  # the variance at which a doubt about the boundary is given up: the margin is then near the floor
_EXACT_GOAL = 1e-24  # the variance at which a step without noise has nothing but rounding left
# Such steps also end when they stop shrinking, if they are this share of the variance allowed, or float32's rounding.
_SLIGHT, _ROUNDING = 1e-7, 1e-13
# The last batch must be drawn next to the estimate: along each kind of direction, the mean square of its step is at
# most this many times the variance allowed. A curvature that is off by a third then costs less than `tol`.
_NEXT_TO = 8
_APPROACH = 2.5, 3.75  # times that variance: the aim before the last batch, which then passes 9 times in 10; the most
_SMALLEST = 0.3  # of the draws that the goal is worth: the least that a finishing batch adds, or noise would fail it
# The sample that gives the curvature. With 40 draws for each feature it errs by a fifth, which serves on the way;
# with 300, by a twelfth. Between those, it is 4% of the draws that a batch is worth, or less for a short step.
_DRAWS_PER_FEATURE, _KEPT = (40, 300), 0.04
_SAMPLE, _SAMPLE_VALUES = (600, 4000), 4e6  # draws whatever the features, which the sites need; and values at most
_SAMPLE_RANK = 4  # the first figure is added again for each so many dimensions, up to the second
_DRAWS_PER_DIMENSION = 6  # the fewest in a batch: its covariance must be well clear of singular


def solve(model: Model, family: Family, integrator: Integrator, rule: StoppingRule) -> Outcome:
    """Run from `model` until the error is within `tol`."""
    run = _Run(model, family, integrator, rule)
    try:
        for _ in range(_MAX_STEPS):
            if status := run.advance():
                return run.outcome(status, BOUNDARY if status == "boundary" else "")
            rule.report(run.error)
        if run.good_enough and integrator.exact:  # only digits far beyond `tol` still move
            return run.outcome("converged", "")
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
    newton: NewtonStep
    step: Array


class _Run:
    """The state between steps."""

    def __init__(self, model: Model, family: Family, integrator: Integrator, rule: StoppingRule) -> None:
        self.model, self.family, self.integrator, self.rule = model, family, integrator, rule
        self.keep = _CAUTIOUS_KEEP if isinstance(integrator, MonteCarlo) and integrator.rejection_only else _KEEP
        self.average, self.goal = Average(self.keep), rule.variance
        self.method, self.retreats, self.heading_out, self.good_enough = "rejection", 0, False, False
        self.doubt: str | None = None
        self.last: _Move | None = None
        self.leverage = 0.0  # of the latest `Margin`
        self.flattest: Flattest | None = None

    @property
    def variance(self) -> float:
        """Along the worst kind of direction; or in one variance, with the bias r·v that inverting T gives it."""
        rest = self.average.variance[REST]
        return float(max(*self.average.variance, rest + min(self.model.rank * self.average.injected, 1) ** 2 / 2))

    @property
    def error(self) -> float:
        return math.sqrt(self.rule.n * self.variance)

    def outcome(self, status: Status, reason: str) -> Outcome:
        measured, information = (self.last.model, self.last.newton.information) if self.last else (None, None)
        error = 0.0 if self.method == "exact" and status != "budget" else self.error
        return Outcome(status, error, self.method, reason, model=self.model, measured=measured, information=information)

    def advance(self) -> Status | None:
        """Draw a batch and take a step. Return the status, once there is one."""
        model, family, before = self.model, self.family, self.variance
        may_retreat = self.last is not None and self.retreats < _MAX_RETREATS
        request = self._request()
        # A batch that may be the last also keeps a sample to search for flat directions in.
        searched = rows_wanted(model, family) * (before < _GROWTH * self.rule.variance and model.rank > CORE)
        try:
            batch = self.integrator.integrate(
                model, request._replace(keep=max(request.keep, searched), patient=not may_retreat)
            )
        except LostMassError:
            self._retreat()
            return None
        pinned = list(self.flattest.in_frame(model)) if self.flattest else batch.pinned
        cuts = Cuts.of(model, family, self.integrator.simulation.outer, CORE, pinned)
        newton = newton_step(
            model, family, cuts, batch if batch.exact else batch.thinned(request.keep), self.average.injected
        )
        information = newton.information
        if may_retreat and self.last and newton.misfit > _OVERSHOT * self.last.newton.misfit + 1:
            self._retreat()
            return None
        self.integrator.learn(batch, float(newton.noise.max()))

        floor, step = _EXACT_FLOOR if batch.exact else _FLOOR, newton.step
        margin = margin_of(model, family, information, step)
        if margin.value < floor and not allowed_share(model, step, self.keep, floor):
            step = projected(model, family, information, step, floor, margin)
        step = self.average.weigh(model, newton, step, floor, noise_ceiling(model, margin.leverage))
        self.leverage = margin.leverage

        self.last, self.retreats, self.method, self.doubt = _Move(model, newton, step), 0, batch.method, batch.doubt
        self.model = model.stepped(step, floor / 2)
        if family is not Family.BOTH:
            self.model = _followed(self.model, model, family, batch)
        status = self._verdict(batch, newton, margin._replace(value=margin.value - floor), before)
        if status and not self.integrator.confirm(self.model, batch):  # the draws so far have missed part of the region
            self.average.variance[:] = 1
            self.last, self.good_enough, self.goal = None, False, self.rule.variance
            return None
        if status == "converged" and (found := flatter(model, family, information, batch, self.flattest)):
            self.flattest, self.good_enough = found, False
            self.average.variance[STIFF] = _GROWTH * self.rule.variance  # so the next step is all but whole
            return None
        return status

    def _request(self) -> Request:
        """Enough to reach the goal when averaged with the model, but at most `_GROWTH` times its worth."""
        r, now, aim = self.model.rank, self.variance, _AIM * self.goal
        features = len(self.last.newton.information.values) if self.last else Family.BOTH.size(r) * (r <= CORE)
        least, most = (each * features for each in _DRAWS_PER_FEATURE)
        effective, variance = max(_SAMPLE[0], least / 2, _DRAWS_PER_DIMENSION * r), math.inf
        if self.average.steps:
            near, near_enough = (share * self.rule.variance for share in _APPROACH)
            finish = aim / max(1 - aim / (now or aim), _SMALLEST)
            variance = max(now / _GROWTH, finish if now < near_enough else near * now / (now - near))
            variance = min(variance, noise_ceiling(self.model, self.leverage))
        keep = max(
            least,
            min(_SAMPLE[0] * (1 + r / _SAMPLE_RANK), _SAMPLE[1]),
            min(_KEPT / variance, most * now / (_GROWTH * variance), most, _SAMPLE_VALUES / r),
        )
        return Request(effective, int(keep), variance, self.goal, costs.step(r, features, least))

    def _retreat(self) -> None:
        """The last step lost the region's mass, or overshot: take half of it instead."""
        assert self.last is not None
        model, newton, step = self.last = self.last._replace(step=self.last.step / 2)
        self.model, self.retreats, self.good_enough = model.stepped(step, _EXACT_FLOOR / 2), self.retreats + 1, False
        self.average.variance += newton.mean_squares(step)

    def _verdict(self, batch: Integral, newton: NewtonStep, margin: Margin, before: float) -> Status | None:
        """Finish when a batch shows the error to be within `tol`, and the optimum's side of the boundary."""
        now, outside = self.variance, margin.value < 0
        usual = max(self.rule.variance, _ROUNDING * batch.exact)
        # The margin comes from this batch alone, so the batch's noise counts as well as the error left.
        clear = margin.value**2 >= _CLEAR * max(now, *newton.noise) * margin.leverage
        seen_clearly = margin.value**2 >= _CLEAR * newton.noise.max() * margin.leverage
        self.heading_out = seen_clearly and margin.value < -2 * self.model.t.min()
        if batch.exact:  # go on while it is free to: until the error stops falling
            self.goal = usual if outside or before / 2 < now < max(usual * _SLIGHT, _ROUNDING) else _EXACT_GOAL
            self.goal = min(self.goal, _FINEST)
        elif clear:
            affordable = usual * min(2 * float(newton.noise.max()) * batch.calls, 1.0)  # for half the plain draws
            self.goal = usual if outside else min(usual, max(affordable, sharp_goal(margin)))
        elif now < _GROWTH * usual:
            self.goal = min(usual, max(now / _REFINE, _FINEST))
        shown = not batch.doubt and (outside or newton.seen.max() <= _NEXT_TO * usual)
        self.good_enough = clear and not outside and shown and now <= usual and self.integrator.assumes_nothing
        if not shown or now > self.goal:
            return None
        return "boundary" if outside else "converged"


def sharp_goal(margin: Margin) -> float:
    """The variance that gives the least precision t to 2%, which is sought where control variates make it cheap.

    The standard errors grow as 1/t². Where t is small, an error well within `tol` can change them by a third.
    """
    return (_SHARP * margin.value) ** 2 / (margin.leverage or 1)


_DRIFT = 0.1  # the distance of the draws' moments from the frame's along any axis, beyond noise, worth a new frame
_THINNEST = 0.25  # the least variance that is predicted in a frame: less is a sign that the model is still far off
_DRIFT_AXES = 8  # from which that axis is sought
_DRIFT_NOISE = 3  # times √(r/effective): noise alone gives two thirds of this (Marchenko and Pastur)


def _followed(stepped: Model, model: Model, family: Family, batch: Integral) -> Model:
    """Move the frame to where the draws will lie: with a parameter fixed, they match the data only in part."""
    assert model.target is not None
    mean, cov = split(batch.moments if batch.control is None else batch.moments - batch.control.mean(0))
    data_mean, data_cov = split(model.target)
    if family is Family.MEAN:
        mean = data_mean
    else:  # the second moments about the known mean will match
        own, theirs = mean - family.origin(model), data_mean - family.origin(model)
        matched = data_cov + np.outer(theirs, theirs) - np.outer(own, own)
        cov = matched if la.definite(matched, -_THINNEST) else cov
    moments = join(mean, cov if la.definite(cov, 0.0) else split(batch.moments)[1])
    drift = abs(la.extreme_eigenpairs(moments - la.identity(model.rank + 1), _DRIFT_AXES)[0][0])
    if drift < _DRIFT + _DRIFT_NOISE * math.sqrt(model.rank / batch.effective):
        return stepped
    rotation = np.eye(model.rank + 1)
    rotation[1:, 1:] = stepped.white @ model.colour
    return stepped.reframed(rotation @ moments @ rotation.T)
