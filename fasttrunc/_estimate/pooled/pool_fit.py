"""Maximise on the pool, measure the error of that maximum, and draw where the error comes from."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..._base import linalg as la
from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model, join, split
from ..._integrate import costs
from ..._integrate.interface import LogMass
from ..._integrate.pool.coverage import HitSample
from ..._integrate.pool.hits import HitPool, Places
from ..._integrate.pool.normals import Normals
from ..._integrate.pool.rounds import Rounds
from ..._integrate.simulation import ExhaustedError, Simulation, out_of_calls
from ..._integrate.witnesses import points_of_pieces, witness_rows
from ..boundary import BOUNDARY, FLOOR
from ..by_moments.carried import Carried
from ..by_moments.features import every_feature
from ..count import NOTHING_OUTSIDE, Count, log_odds_of
from ..family import Family
from ..outcome import Measured, Outcome, Status, StoppingRule
from .ascent import KEPT, ascended
from .judgement import LEVERAGE, ONE_HIT, Judgement
from .pool_likelihood import PoolLikelihood, PoolPoint, Repeats

_ROUNDS = 50
_FIRST_VARIANCE = 0.005  # about that of the first draws
_RIDGE = 1e-4  # of the data's covariance in the first proposal: with a known part, there may be too few rows for one
_FEW_LOST = 0.25  # for each row recorded. With more, the outside's wide spread adds more noise than its mass saves
_AIM = 0.7  # of the variance wanted: a round that falls just short would cost another

# What a round adds, as a multiple of the draws so far.
_LEAST_GROWTH = 0.3
_THIN_GROWTH = 3.0  # the most while some place is thin, since the next proposals will be better
_THIN_SHARE = 0.25  # of the draws that the goal then seems to need
_MOST_GROWTH = 10.0

NEAR = 1.0  # the last round must have looked within this squared distance, and this log ratio of the least precision
_SINKING = 2 * KEPT  # the least share of the barrier that a round keeps, on the way to the boundary
_SUNK = 10 * FLOOR  # the least precision at which that way has ended

# Further hits are summed and not kept once the pool is ample. The error of its curvature then adds little to theirs.
_AMPLE_EACH = 400  # effective hits for each parameter
_SLIGHT = 0.04  # the largest part of one hit in the information
_SMALL = 1 << 18  # values in a pool, up to which keeping hits costs less than a further round
_STORED = 1 << 22  # values in a pool, beyond which it counts as ample in any case

_SURPRISE = 0.003  # the chance that a sound start is taken for one that has gone astray

_LAST_SAMPLE = 8000  # hits for the information that is reported. Chosen by their part in it, they give it to 3%
_LAST_SAMPLE_EACH = 100  # and at least so many for each parameter


class PoolFit:
    """One run. If few rows were lost, and they were counted, the pool is that of the region's outside.

    A pool that is to be `shared` keeps every hit, however many there are.
    """

    def __init__(
        self, start: Model, family: Family, count: Count | None, simulation: Simulation,
        carried: Carried | None = None, *, shared: bool = False,
    ) -> None:  # fmt: skip
        self._carried = carried
        self._shared = shared
        self._start = start
        self._family = family
        self._simulation = simulation
        self._outside = count is not None and count.ratio < _FEW_LOST
        own = replace(simulation)
        if self._outside:
            own.oracle = simulation.oracle.program.complement().compile()
        self.pool = HitPool(own, start)
        self._likelihood = PoolLikelihood(
            self.pool, start, family, count if self._outside else None, outside=self._outside
        )
        self._count = count
        self._visited = [start.theta]
        self._barrier = self._expected = _FIRST_VARIANCE
        self._looked: PoolPoint | None = None  # where the latest proposals were made
        self.judgement: Judgement | None = None
        self._settled = False

    def run(self, rule: StoppingRule, *, insist: bool) -> Outcome[Model]:
        """Draw until the error is within `tol`. With `insist`, spend the whole budget even if that looks hopeless."""
        own = self.pool.simulation
        try:
            if self.judgement is None:
                self._begin()
            for _ in range(_ROUNDS):
                assert self.judgement is not None
                rule.report(math.sqrt(rule.n * self.judgement.variance))
                if status := self._verdict(self.judgement, rule):
                    return self._outcome(status, BOUNDARY if status == "boundary" else "", rule)
                self._extend(self.judgement, rule, insist)
                self._maximise()
            reason = f"the estimate still moved after {_ROUNDS} rounds of draws. "
            reason += "Check that the region, and any known mean or covariance, can produce these data"
        except ExhaustedError as error:
            if self._outside and not self.pool.hits.size and own.left > self.pool.draws:
                raise ValueError(NOTHING_OUTSIDE) from None
            if self.judgement and self._verdict(self.judgement, rule, sharp=False) == "converged":
                return self._outcome("converged", "", rule)
            reason = str(error)
        finally:
            self._simulation.calls = own.calls
        return self._outcome("budget", reason, rule)

    def turn_to(self, moments: Array, rows: Array) -> None:
        """Let the next run fit other data on the same pool: their moments in its frame, and some of their rows."""
        self._likelihood.data = moments
        self._rounds.hear(rows)
        self._maximise()

    @lazy
    def _rounds(self) -> Rounds:
        mean, cov = split(self._start.data_moments)
        identity = la.identity(len(mean))
        return Rounds(
            self.pool, Normals.of(join(mean, cov + _RIDGE * identity if la.definite(cov, 0.0) else identity)[None])
        )

    def _begin(self) -> None:
        self._rounds.begin()
        pieces = points_of_pieces(self.pool.simulation, self._start)
        self._rounds.hear(pieces if self._outside else np.concatenate([witness_rows(self._simulation), pieces]))
        self._maximise()

    def _maximise(self) -> None:
        """Climb on the pool as it now is, and judge the result."""
        likelihood = self._likelihood
        point = likelihood.at(self._visited[-1])
        last = self.judgement
        sound = point and last and self._settled and point.weighed.effective > last.point.weighed.effective / 2
        spread = last.spread if last and sound and last.leverage < LEVERAGE else None
        if point is None or (last and not sound):
            point = self._anew()
        point, self._settled = ascended(
            likelihood, point, 0.0 if likelihood.count else self._barrier, self._expected, spread
        )
        if self._settled and likelihood.count is not self._count:  # the rows alone have led it near the maximum
            likelihood.count = self._count
            point, self._settled = ascended(
                likelihood, likelihood.at(point.theta) or self._anew(), 0.0, self._expected, None
            )
        self._visited.append(point.theta)
        self.judgement = Judgement(likelihood, point, self._family)

    def _anew(self) -> PoolPoint:
        """A new piece can make the latest estimate absurd, so start from the best of all so far."""
        points = [point for theta in self._visited if (point := self._likelihood.at(theta))]
        if not points:
            raise ExhaustedError("the draws put nearly all of the mass on one side of the region: check n_outside")
        return max(points, key=lambda point: point.loglik)

    def _verdict(self, judgement: Judgement, rule: StoppingRule, *, sharp: bool = True) -> Status | None:
        """Either claim needs the maximum of a pool that has looked far and wide from there, and is thin nowhere."""
        if not (self._settled and judgement.definite and self._looked_near(judgement)):
            return None
        margin, variance = judgement.margin, judgement.variance
        if margin.outside:
            return "boundary" if margin.least < _SUNK and judgement.clear else None
        wanted = judgement.goal(rule.variance) if sharp else rule.variance
        sound = judgement.clear and judgement.shortfall <= 1
        return "converged" if sound and variance <= wanted else None

    def _looked_near(self, judgement: Judgement) -> bool:
        if self._looked is None:
            return False
        step = self._likelihood.vector(judgement.point.theta - self._looked.theta)
        ratio = judgement.point.least / self._looked.least
        return abs(step @ judgement.information @ step) < NEAR and abs(math.log(ratio)) < NEAR

    def _extend(self, judgement: Judgement, rule: StoppingRule, insist: bool) -> None:
        """Draw one more round, and set the barrier for the variance that it should leave."""
        pool, likelihood = self.pool, self._likelihood
        goal = _AIM * judgement.goal(rule.variance)
        made = pool.draws * (1 + likelihood.repeats.size)
        needed = max(judgement.noise / goal, math.sqrt(judgement.risk / (ONE_HIT * goal)), judgement.shortfall / _AIM)
        work = made * costs.pooled_draw(self._start.rank, len(self._start.centre))
        if not insist and work > costs.PERSEVERE and made * (needed - 1) > pool.simulation.left:
            raise out_of_calls(pool.simulation)

        thin = judgement.coverage.thin(ONE_HIT * goal, likelihood.repeats.size)
        growth = min(needed - 1, _MOST_GROWTH) if self._settled else 0.0
        if thin.size:
            growth = min(growth, _THIN_GROWTH, _THIN_SHARE * judgement.noise / goal)
        self._draw(judgement, thin, max(made * max(growth, _LEAST_GROWTH), self._rounds.fewest), goal)

        self._expected = min(judgement.noise * made / (pool.draws * (1 + likelihood.repeats.size)), _FIRST_VARIANCE)
        if not self._settled:  # Newton's method can follow a falling barrier only from one maximum to the next
            return
        if judgement.margin.outside and judgement.clear:
            self._barrier *= min(max(2 * FLOOR / judgement.margin.least, _SINKING), 1)
        else:
            self._barrier = self._expected

    def _draw(self, judgement: Judgement, thin: Places, calls: float, goal: float) -> None:
        """Keep the hits, unless the pool is ample and its latest proposals cover the region by themselves."""
        pool, likelihood, point = self.pool, self._likelihood, judgement.point
        full = pool.hits.points.size / _STORED
        ample = min(point.weighed.effective / (_AMPLE_EACH * len(point.score)), _SLIGHT / judgement.leverage)
        ample = 0.0 if self._shared else ample
        if (pool.draws + calls) / pool.draws * pool.hits.points.size < _SMALL:
            ample = 0.0
        room = 1 / max(full, ample) - 1  # how much the pool should still grow, as a multiple of its size
        steady = self._settled and not thin.size and self._looked_near(judgement)
        if room < _LEAST_GROWTH and steady and not self._shared and judgement.shortfall <= 1:
            thin = judgement.coverage.thin(ONE_HIT * goal, likelihood.repeats.size + calls / pool.draws)
            if not thin.size:
                fresh, size = pool.repeated(point.weighed.normal, calls)
                likelihood.repeats = likelihood.repeats.added(point.theta, point.weighed, fresh, size)
                return
        likelihood.repeats = Repeats()
        calls = min(calls, max(pool.draws * max(room, _LEAST_GROWTH), self._rounds.fewest))
        self._rounds.extend(judgement.coverage, thin, calls)
        self._looked = point

    def _outcome(self, status: Status, reason: str, rule: StoppingRule) -> Outcome[Model]:
        if self.judgement is None:
            return Outcome(status, math.sqrt(rule.n), "importance", reason, parameters=self._start)
        point, variance = self.judgement.point, self.judgement.variance if self._settled else 1.0
        if self._carried and status == "converged" and not self._count:  # a count's ridge is too curved to average on
            point, variance = self._averaged(self.judgement, self._carried)
        model = self._start.with_natural(point.theta[0, 1:], point.precision)
        error = math.sqrt(rule.n * min(variance, 1.0))
        measured = None if status == "budget" else self._measured(point, model, rule.n, error)
        return Outcome(status, error, "importance", reason, parameters=model, measured=measured)

    def _averaged(self, judgement: Judgement, carried: Carried) -> tuple[PoolPoint, float]:
        """With an earlier fit, by inverse variance. A gap that chance cannot explain is all put down to that fit."""
        likelihood, point, information = self._likelihood, judgement.point, judgement.information
        change = likelihood.vector(carried.plain_change)
        missed = np.linalg.solve(information, change) - change
        prior, own = carried.variances.max() + missed @ information @ missed, judgement.variance
        gap = likelihood.vector(self._start.theta + self._start.step_to(carried.model) - point.theta)
        prior += max(gap @ information @ gap - special.chdtri(len(gap), _SURPRISE) * (prior + own), 0)
        share = own / (own + prior)
        averaged = likelihood.at(point.theta + share * likelihood.step(gap))
        return (averaged, (1 - share) * own) if averaged else (point, own)

    def _measured(self, point: PoolPoint, model: Model, n: float, error: float) -> Measured:
        """The information is turned to the model's own frame."""
        features = self._likelihood.features
        sample = HitSample.of(self.pool, point.weighed, max(_LAST_SAMPLE, _LAST_SAMPLE_EACH * features.size))
        mass = point.mass
        log_odds = log_odds_of(mass.log) if self._likelihood.count else math.nan
        if self._outside:
            log_odds = -log_odds
            mass = LogMass(math.log1p(-math.exp(mass.log)), mass.error * math.exp(-log_odds))
        spread = point.spread(sample)
        count, discord = self._likelihood.count, math.nan
        if count and (alone := point.rows_alone(spread, n)):
            discord = alone.discord(n, n * count.ratio, error)
        information = np.zeros((features.size, features.size))
        information[self._likelihood.free, self._likelihood.free] = point.information(spread)
        return Measured(features.carried(information, self._start, model), mass, log_odds, discord)


def distance(outcome: Outcome[Model], other: Model) -> float:
    """The mean square distance, along one direction, from a pool's estimate to another."""
    assert outcome.measured is not None
    step = every_feature(other.rank).of_steps(outcome.parameters.step_to(other))
    return abs(float(step @ outcome.measured.information @ step)) / len(step)
