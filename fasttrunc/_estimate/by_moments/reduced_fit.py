"""From the data's moments to an estimate: reduce to the directions that the region reads, solve there, and verify."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, join
from ..._frame.subspace import Subspace
from ..._integrate.detect.active import ActiveSearch
from ..._integrate.pool.hits import FEW_DIRECTIONS
from ..._integrate.simulation import OuterPolytope, Simulation
from ..._regions.embedding import ActiveSubspace
from ..count import RESOLVED, Count
from ..family import Family
from ..outcome import Outcome, Route, StoppingRule
from ..paper import RowsAt
from .carried import Carried, Earlier
from .route import solve

# If many draws are wanted, a search for the directions that an oracle reads pays above this many columns. Otherwise it
# pays only if the columns are too many for a pool.
_NARROW = 5
_MANY_DRAWS = 5e4  # this many draws count as many
_REFITS = 3  # after a verification has found more of them
_AMPLE = 8  # times the calls of plain draws and of a search, that a budget must allow for one to be tried
_SEARCH_CALLS = 600  # for each dimension, at most


class MomentProblem(NamedTuple):
    """The data's moments; the `naive` normal, with any known part in place; and a simulation of the whole region."""

    mean: Array
    cov: Array
    naive: tuple[Array, Array]
    family: Family | None
    binomial: Count | None
    simulation: Simulation
    rows_at: RowsAt
    earlier: Earlier | None = None

    @property
    def solved(self) -> bool:
        """Whether the naive normal is the estimate: everything is known, or no row was lost."""
        return self.family is None or self.binomial == Count(0)


class ReducedFit(NamedTuple):
    """The outcome is in the coordinates of `space`."""

    space: Subspace
    outcome: Outcome[Model]
    outer: OuterPolytope | None
    active: ActiveSubspace | None


def fit_moments(
    problem: MomentProblem, declared: Subspace, data: Model, rule: StoppingRule, route: Route
) -> ReducedFit:
    """`declared` has the directions that the region's shapes say it reads, and `data` whitens all of them."""
    whole = problem.simulation
    opaque = route.method == "auto" and not problem.solved and not whole.oracle.program.built_in
    known = problem.earlier.found.active if problem.earlier else None
    if opaque and (known or not problem.earlier) and _worth_searching(problem, declared.start.rank, data.rank):
        search = ActiveSearch(whole, data, problem.naive[1])
        active = search.grown(known._replace(held=None), dense=bool(len(known.rows))) if known else search.first()
        for _ in range(_REFITS):
            if active is None or active.size >= declared.start.rank:
                break
            space = Subspace(whole.oracle, *problem.naive, active)
            found = _solved(problem, space, active, rule, route, whole.budget / 2)
            if found.outcome.status == "budget":
                break
            active = search.verified(active, found.outcome.parameters)
            if active and active is found.active:
                return found._replace(active=active._replace(held=problem.naive[0]))
    return _solved(problem, declared, None, rule, route, whole.budget)


def _worth_searching(problem: MomentProblem, declared: int, rank: int) -> bool:
    if problem.binomial and problem.binomial.ratio < RESOLVED:
        return False  # so little is outside that a search would not meet it
    draws = 1 / problem.simulation.goal
    affordable = problem.simulation.left > _AMPLE * (draws + _SEARCH_CALLS * rank)
    return affordable and declared > (_NARROW if draws > _MANY_DRAWS else FEW_DIRECTIONS)


def _solved(
    problem: MomentProblem,
    space: Subspace,
    active: ActiveSubspace | None,
    rule: StoppingRule,
    route: Route,
    budget: float,
) -> ReducedFit:
    whole = problem.simulation
    if problem.family is None or problem.solved or not space.start.rank:
        return ReducedFit(space, Outcome("converged", 0.0, "exact", parameters=space.start), None, active)
    rows_at = (lambda at: space.restrict(problem.rows_at(at))) if whole.rows_at else None
    examples = space.restrict(whole.examples)
    simulation = replace(whole, oracle=space.oracle, budget=budget, examples=examples, rows_at=rows_at)
    start = _start(problem, space)
    carried = None
    if earlier := problem.earlier:
        simulation.detected = (
            earlier.found.outer if space.by_columns and _same_columns(earlier.found.active, active) else None
        )
        carried = Carried.of(earlier, space, start)
    outcome = solve(start, problem.family, problem.binomial, simulation, rule, route, problem.rows_at, carried)
    whole.calls = simulation.calls
    return ReducedFit(space, outcome, simulation.outer, active)


def _same_columns(first: ActiveSubspace | None, second: ActiveSubspace | None) -> bool:
    return first is second or bool(first and second and np.array_equal(first.columns, second.columns))


def _start(problem: MomentProblem, space: Subspace) -> Model:
    """The naive estimate. With a parameter known, its frame is not the data's, so their moments are spelt out."""
    start = space.start
    if problem.family is Family.BOTH:
        return start
    cov = start.white @ space.restrict_cov(problem.cov) @ start.white.T
    return replace(start, target=join(start.to_y(space.restrict(problem.mean)), la.symmetric(cov)))
