"""From a start to an outcome, by the solver that suits the region. docs/method.md has the table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..._frame.model import Model
from ..._integrate.choice import exact_integrator
from ..._integrate.detect.outer_polytope import (
    declared,
    detect_outer_polytope,
    filled_polytope,
    worth_detecting,
)
from ..._integrate.interface import Integrator
from ..._integrate.line.one_direction import Line
from ..._integrate.monte_carlo.adaptive import MonteCarlo
from ..._integrate.pool.hits import FEW_DIRECTIONS
from ..._integrate.quadric.ellipsoids import Ellipsoids
from ..._integrate.simulation import Simulation
from .. import paper
from ..count import Count
from ..family import Family
from ..newton import newton
from ..outcome import Outcome, Route, StoppingRule
from ..paper import RowsAt
from ..pooled.pool_fit import PoolFit, distance
from ..restarts import settle
from .carried import Carried
from .counted import CountedObjective
from .features import CORE
from .moment_objective import MomentObjective
from .on_line import solved_line
from .start import matched
from .wide_ellipsoid import solved_ellipsoid

# From so many draws wanted, batches come first. Their control variate saves most calls in a common region, and so many
# plain draws meet any piece that matters. They still give way to a pool if the region is rare, or has a far piece.
_BATCHES_FROM = 1e7


def solve(
    start: Model, family: Family, count: Count | None, simulation: Simulation,
    rule: StoppingRule, route: Route, rows: RowsAt, carried: Carried | None = None,
) -> Outcome[Model]:  # fmt: skip
    """`start` is the naive estimate. Only Algorithm 1 reads the `rows`. Draws begin at any `carried` fit."""
    auto = route.method == "auto"
    simulation.outer = declared(simulation) if start.rank > 1 else None
    if route.method == "paper":
        if worth_detecting(simulation, start):
            detect_outer_polytope(simulation, start, None)
        return paper.solve(start, family, rows, simulation, rule, route.restarts)

    guess = partial(matched, start) if auto and family is Family.BOTH else lambda slabs: start

    def climbed(integrator: Integrator) -> Outcome[Model]:
        objective = MomentObjective(family, integrator, rule, cautious=not auto)
        if count:
            objective = CountedObjective(family, integrator, rule, count, start, cautious=not auto, insist=route.insist)
        if carried and not integrator.exact:
            objective.carried = carried
            return newton(objective, carried.model, rule, float(carried.variances.max()))
        return newton(objective, guess(simulation.outer.slabs) if simulation.outer else start, rule)

    def by_batches() -> Outcome[Model] | None:
        """None if a pool would do better."""
        options = {"rejection_only": not auto, "needs_mass": count is not None, "insist": route.insist}
        draws = MonteCarlo(simulation, start, guarded=True, moving=True, **options)
        outcome = climbed(draws)
        return None if draws.outclassed else outcome

    def by_pool() -> Outcome[Model]:
        return PoolFit(start, family, count, simulation, carried).run(rule, insist=route.insist)

    if auto and (exact := exact_integrator(simulation, start)):
        found = None
        if family is Family.BOTH:
            if isinstance(exact, Line):
                found = solved_line(start, exact, rule.n, count)
            elif isinstance(exact, Ellipsoids) and start.rank > CORE and not count:
                found = solved_ellipsoid(start, exact, rule.n)
        return found or climbed(exact)

    few = auto and start.rank <= FEW_DIRECTIONS
    if few and not simulation.outer:
        simulation.outer = filled_polytope(simulation, start, guess)
    elif worth_detecting(simulation, start):
        detect_outer_polytope(simulation, start, guess if auto else None)
    many_draws = 1 / simulation.goal > _BATCHES_FROM and not count
    if simulation.outer or many_draws or not few:
        if outcomes := _restarted(by_batches, simulation, route):
            outcome = settle(outcomes, rule)
            return outcome if auto else replace(outcome, method="psgd")
        simulation.outer = None
    return settle(_restarted(by_pool, simulation, route), rule, distance)


def _restarted(run: Callable[[], Outcome[Model] | None], simulation: Simulation, route: Route) -> list[Outcome[Model]]:
    """Each run may spend an even share of the calls that are left. If one gives up, there are no outcomes."""
    budget = simulation.budget
    outcomes = []
    try:
        for remaining in range(route.restarts, 0, -1):
            simulation.budget = simulation.calls + (budget - simulation.calls) // remaining
            if (outcome := run()) is None:
                return []
            outcomes.append(outcome)
    finally:
        simulation.budget = budget
    return outcomes
