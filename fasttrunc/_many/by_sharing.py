"""Similar data sets share what is learned of one region: its profile along a line, or a pool of its hits.

The mean of some sets' moments is their *anchor*. Its fit finds the directions that matter, and draws the pool.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.runtime import Runner
from .._base.types import Array
from .._data.scan import Block
from .._estimate.by_moments.reduced_fit import MomentProblem, fit_moments
from .._estimate.family import Family
from .._estimate.one_cut import ENTROPY, Projected
from .._estimate.pooled.pool_fit import PoolFit
from .._estimate.pooled.reweighting import Reweighted, Reweighting, reweighted_fits
from .._frame.model import Model
from .._frame.subspace import Subspace
from .._frame.view import View
from .._integrate import costs
from .._integrate.choice import exact_integrator
from .._integrate.line.one_direction import Line
from .._integrate.pool.hits import FEW_DIRECTIONS
from .._integrate.pool.normals import with_ones
from .._integrate.simulation import Simulation
from .._kernels.many import whitened
from .._kernels.row_sums import ROWS_AT_A_TIME, SetMoments, remote_rows
from .._regions.embedding import ActiveSubspace
from .._regions.probes import probe_edge
from .._regions.program import MembershipOracle
from .by_kernel import by_profile
from .plan import ManyPlan
from .solved import Solved
from .stack import Stack, asked, cautions_of, least_squares_of

FEWEST = 3  # sets, for which sharing pays
_LEAST_SHARE = 0.002  # of the sets that are left: an anchor that serves fewer has failed
_FAILURES = 2  # after which the remaining sets are fitted one by one
_CANDIDATES = 24  # sets that are tried as the centre of an anchor
_VOTERS = 256  # sets that are compared with each candidate
_NEAR = 0.5  # the squared distance between the moments of similar sets, beyond what chance gives
_CHANCE = 3.0  # times the mean squared distance of two samples from one population
_LINE_REACH = 50.0  # the same distance for a line, whose scan stays fine for many standard deviations
_WITNESSES = 12  # rows of each set: its most remote
_AIM = 0.8  # of `tol`, for the anchor: reweighting adds to the variance
_ROUNDS = 6  # of further draws, for sets that the pool does not cover
_TURNS = 2  # sets that choose the draws of one round
_WITHIN_REACH = 8.0  # the most that a pool grows for a set
_MOST_VALUES = 3e7  # in the statistics of a pool's hits
_BATCH = 128  # sets that are reweighted together


class Summaries(NamedTuple):
    """Some sets without their rows. The stack's block holds each set's most remote rows, as witnesses."""

    stack: Stack
    log_chance: Array
    cautions: dict[int, str]

    @classmethod
    def of(cls, plan: ManyPlan, view: View, stack: Stack) -> "Summaries":
        """Of the sound sets in a whole stack."""
        d = plan.design.width
        strays = asked(view, stack, d)
        kept = least_squares_of(plan.design, stack.moments)[2] & (strays.outside == 0) & (stack.block.boxes is None)
        cautions = cautions_of(stack, strays)
        stack = stack.taken(kept)
        count = _WITNESSES if len(stack.block.x) else 0
        places = np.empty((len(stack.which), count), np.int64)
        if count:
            whites = whitened(stack.moments.cov)[0]
            scratch = np.empty(count), np.empty((d + 3, ROWS_AT_A_TIME))
            remote_rows(stack.block.x, stack.spans, stack.moments.mean, whites, places, *scratch)
        return cls(_holding(stack, stack.block.x[places]), strays.log_chance[kept], cautions)

    @classmethod
    def joined(cls, parts: list["Summaries"]) -> "Summaries":
        """Their stacks must have the same companions."""
        stacks = [part.stack for part in parts]
        own: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in stacks]) for name in ("which", "dropped", "rows")
        }
        moments = SetMoments(*map(np.concatenate, zip(*(each.moments for each in stacks), strict=True)))
        stack = _holding(stacks[0]._replace(moments=moments, **own), np.concatenate([part.witnesses for part in parts]))
        cautions = {i: message for part in parts for i, message in part.cautions.items()}
        return cls(stack, np.concatenate([part.log_chance for part in parts]), cautions)

    @property
    def witnesses(self) -> Array:
        """Of shape (sets, rows, d)."""
        stack = self.stack
        return stack.block.x[stack.evenly(_WITNESSES if len(stack.block.x) else 0)]

    def taken(self, kept: Array) -> "Summaries":
        """Only the sets that this mask keeps."""
        return Summaries(self.stack.taken(kept), self.log_chance[kept], self.cautions)


def _holding(stack: Stack, rows: Array) -> Stack:
    spans = rows.shape[1] * (np.arange(len(rows))[:, None] + np.arange(2))
    return stack._replace(spans=spans, block=Block.of(rows.reshape(-1, rows.shape[2])))


def by_sharing(
    plan: ManyPlan, oracle: MembershipOracle, sets: Summaries, runner: Runner, rng: np.random.Generator
) -> Iterator[Solved]:
    """One anchor after another, for as long as each serves enough of the sets that are left."""
    failures = 0
    while len(sets.log_chance) >= FEWEST and failures < _FAILURES:
        distances = _distances(sets.stack.moments)
        near = distances < _NEAR
        if (anchor := _Anchor.of(plan, oracle, sets.taken(near), runner, rng)) is None:
            return
        if anchor.line:
            near = distances < (np.inf if oracle.program.built_in else _LINE_REACH)
        served = 0
        for found in anchor.solved(sets.taken(near)):
            served += len(found.which)
            yield found
        failures += served < max(FEWEST, _LEAST_SHARE * len(near))
        sets = sets.taken(~near)


def _distances(moments: SetMoments) -> Array:
    """From the set that has the most neighbours to every set. Each is less what chance gives, so it may be negative."""
    count, d = moments.mean.shape

    def from_set(centre: int, others: SetMoments) -> Array:
        white = whitened(moments.cov[centre, None])[0][0]
        shifts = (others.mean - moments.mean[centre]) @ white.T
        gaps = white @ others.cov @ white.T - np.eye(d)
        shrunk = np.linalg.slogdet(others.cov)[1] - np.linalg.slogdet(moments.cov[centre])[1]
        chance = d * (d + 3) / 2 * (1 / others.n + 1 / moments.n[centre])
        return (shifts * shifts).sum(1) + np.maximum((gaps * gaps).sum((1, 2)), shrunk**2 / d) / 2 - _CHANCE * chance

    voters = moments.taken(slice(None, None, -(-count // _VOTERS)))
    candidates = range(0, count, -(-count // _CANDIDATES))
    return from_set(max(candidates, key=lambda i: np.count_nonzero(from_set(i, voters) < _NEAR)), moments)


class _Anchor:
    """The `space` of the directions that the region reads, and the means to fit sets in it."""

    def __init__(self, plan: ManyPlan, space: Subspace, active: ActiveSubspace | None, simulation: Simulation) -> None:
        self._plan = plan
        self._space = space
        self._simulation = simulation
        self._active = active and tuple(active)
        self._to_y = space.restrict(np.eye(plan.design.width)) @ space.start.white.T
        self._origin = space.start.white @ space.start.centre
        self.line = Line.applied(simulation, space.start) if space.start.rank == 1 else None

    @classmethod
    def of(
        cls, plan: ManyPlan, oracle: MembershipOracle, sets: Summaries, runner: Runner, rng: np.random.Generator
    ) -> "_Anchor | None":
        """None if the region is better fitted set by set: exactly, or in too many directions."""
        moments, options = sets.stack.moments, plan.options
        mean, cov = moments.mean.mean(0), moments.cov.mean(0)
        n = float(np.quantile(moments.n, 0.9))
        rule = plan.rule(n)
        rows = sets.witnesses.reshape(-1, len(mean))
        probe_edge(oracle, mean, np.sqrt(cov.diagonal()), rows)
        space, active = Subspace(oracle, mean, cov), None
        budget = options.budget(n, space.start.rank)

        def rows_at(fractions: Array) -> Array:
            return rows[(fractions * len(rows)).astype(np.int64)]

        whole = Simulation(oracle, runner, rng, budget, rule.variance, rows[:: len(rows) // 32 + 1], rows_at, len(rows))
        if space.start.rank > FEW_DIRECTIONS and not oracle.program.built_in:
            problem = MomentProblem(mean, cov, (mean, cov), Family.BOTH, None, whole, rows_at)
            reduced = fit_moments(problem, space, Model.standard(mean, la.root(cov)), rule, options.route)
            space, active = reduced.space, reduced.active
        r = space.start.rank
        examples = space.restrict(whole.examples)
        own = replace(whole, oracle=space.oracle, examples=examples, rows_at=lambda at: space.restrict(rows_at(at)))
        if not 0 < r <= FEW_DIRECTIONS or (
            r > 1 and (exact_integrator(own, space.start) or r * r / rule.variance > _MOST_VALUES)
        ):
            return None
        anchor = cls(plan, space, active, own)
        return anchor if anchor.line or r > 1 else None

    def solved(self, sets: Summaries) -> Iterator[Solved]:
        """Those of the sets that this anchor can serve."""
        for found in self._on_line(sets, self.line) if self.line else self._on_pool(sets):
            yield found._replace(shared=found.shared | {"calls": self._simulation.calls, "active": self._active})

    def _on_line(self, sets: Summaries, line: Line) -> list[Solved]:
        profile, along, offset = line.along(self._space.restrict(np.eye(self._plan.design.width)))
        plain, log_volume, _ = least_squares_of(self._plan.design, sets.stack.moments)
        projected = Projected.of(plain, log_volume, np.tile(along, (len(log_volume), 1)))
        each = {"log_chance": sets.log_chance, "examples": sets.stack.examples}
        return [by_profile(sets.stack, projected._replace(coef=projected.coef + offset), profile, each, sets.cautions)]

    def _on_pool(self, sets: Summaries) -> Iterator[Solved]:
        """After each round, the sets that the pool serves worst choose the next draws."""
        simulation, tol = self._simulation, self._plan.options.tol
        fit = PoolFit(self._space.start, Family.BOTH, None, simulation, shared=True)
        rule = replace(self._plan.rule(tol**2 / simulation.goal), tol=_AIM * tol)
        if fit.run(rule, insist=False).status != "converged":
            return
        for _ in range(_ROUNDS):
            assert fit.judgement is not None
            reweighting = Reweighting(fit.pool, fit.judgement)
            count = len(sets.log_chance)
            batches = [sets.taken(np.arange(count) // _BATCH == i) for i in range(math.ceil(count / _BATCH))]
            work = count * fit.pool.hits.size * costs.pooled_hit(fit.pool.frame.rank, 1)
            parts = simulation.runner.each(partial(self._reweighted, reweighting), batches, work)
            yield from (found for found, _ in parts if len(found.which))
            shortfalls = np.concatenate([shortfall for _, shortfall in parts])
            again = (shortfalls > 1) & (shortfalls < _WITHIN_REACH)
            if not again.any():
                return
            sets = sets.taken(again)
            drawn = fit.pool.draws
            worst = np.argsort(-shortfalls[again])[:_TURNS]
            moments, rows = (
                self._in_frame(sets.stack.moments),
                self._space.restrict(sets.witnesses[worst].reshape(-1, len(self._to_y))),
            )
            for i in worst:
                fit.turn_to(moments[i], rows)
                fit.run(replace(self._plan.rule(sets.stack.moments.n[i]), tol=rule.tol), insist=False)
            fit.turn_to(moments.mean(0), rows[:0])
            if fit.pool.draws == drawn:
                rule = replace(rule, tol=_AIM * min(rule.tol, math.sqrt(rule.n * fit.judgement.variance)))
            if fit.run(rule, insist=False).status != "converged":
                return

    def _in_frame(self, moments: SetMoments) -> Array:
        """E[ỹỹᵀ] of each set."""
        mean = with_ones(moments.mean @ self._to_y - self._origin).T
        second = mean[:, :, None] * mean[:, None]
        second[:, 1:, 1:] += self._to_y.T @ moments.cov @ self._to_y
        return second

    def _reweighted(self, reweighting: Reweighting, sets: Summaries) -> tuple[Solved, Array]:
        """Those of the sets that the pool covers, and every set's shortfall."""
        moments, rows = sets.stack.moments, sets.witnesses
        flat = rows.reshape(-1, rows.shape[2])
        oracle = self._simulation.oracle
        chances = oracle.probability(self._space.restrict(flat)) if oracle.soft or self._active else np.ones(len(flat))
        points = with_ones(flat @ self._to_y - self._origin)
        with np.errstate(all="ignore"):
            found = reweighting.fitted(self._in_frame(moments), points, chances, self._plan.options.tol**2 / moments.n)
        found.shortfall[(chances.reshape(len(rows), -1) == 0).any(1)] = np.inf  # such a row refutes the active subspace
        served = found.shortfall <= 1
        return self._completed(sets.taken(served), Reweighted(*(field[served] for field in found))), found.shortfall

    def _completed(self, sets: Summaries, found: Reweighted) -> Solved:
        moments = sets.stack.moments
        plain, log_volume, sound = least_squares_of(self._plan.design, moments)
        images = moments.cov @ self._to_y
        lifted = np.linalg.solve(self._to_y.T @ images, images.swapaxes(1, 2)).swapaxes(1, 2)
        fits, gained = reweighted_fits(plain, found.theta, found.information, self._in_frame(moments), lifted)
        loglik = moments.n * (gained - found.mass[:, 0] - log_volume - len(self._to_y) * ENTROPY)
        each = {"mass": found.mass, "error": np.sqrt(moments.n * found.variance)}
        each |= {"log_chance": sets.log_chance, "examples": sets.stack.examples}
        return Solved.of(sets.stack, fits, loglik, each, sets.cautions, sound)
