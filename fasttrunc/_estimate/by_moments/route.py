"""From a start to an outcome, by the method that was asked for."""

from dataclasses import replace
from functools import partial

from ..._frame.model import Model
from ..._integrate.choice import exact_integrator
from ..._integrate.detect.outer_polytope import declared, detect_outer_polytope, unverified_faces, worth_detecting
from ..._integrate.line.one_direction import Line
from ..._integrate.monte_carlo.adaptive import MonteCarlo
from ..._integrate.simulation import Simulation
from .. import paper
from ..count import Count
from ..family import Family
from ..newton import newton
from ..outcome import Outcome, Route, StoppingRule
from ..paper import RowsAt
from ..restarts import settle
from .counted import CountedObjective
from .moment_objective import MomentObjective
from .start import matched, solved_line


def solve(
    start: Model, family: Family, count: Count | None, simulation: Simulation,
    rule: StoppingRule, route: Route, rows: RowsAt,
) -> Outcome[Model]:  # fmt: skip
    """`start` is the naive estimate. Only Algorithm 1 reads the `rows`."""
    auto = route.method == "auto"
    free = family is Family.BOTH
    simulation.outer = declared(simulation) if start.rank > 1 else None
    exact = exact_integrator(simulation, start) if auto else None
    if free and isinstance(exact, Line) and not count and (model := solved_line(start, exact)):
        return Outcome("converged", 0.0, "exact", parameters=model)

    guess = partial(matched, start) if auto and free else lambda slabs: start
    slabs = None
    if not exact and worth_detecting(simulation, start):
        detect_outer_polytope(simulation, start, guess if auto else None)
    elif not exact and auto and free and not simulation.outer and start.rank > 1:
        slabs = unverified_faces(simulation, start)
    if route.method == "paper":
        return paper.solve(start, family, rows, simulation, rule, route.restarts)

    slabs = simulation.outer.slabs if simulation.outer else slabs
    model = guess(slabs) if slabs else start
    budget = simulation.budget
    outcomes: list[Outcome[Model]] = []
    for remaining in range(1 if exact else route.restarts, 0, -1):
        simulation.budget = simulation.calls + (budget - simulation.calls) // remaining
        integrator = exact or MonteCarlo(
            simulation, start, rejection_only=not auto, needs_mass=count is not None, insist=route.insist
        )
        objective = MomentObjective(family, integrator, rule, cautious=not auto)
        if count:
            objective = CountedObjective(family, integrator, rule, count, start, cautious=not auto)
        outcomes.append(newton(objective, model, rule))
    outcome = settle(outcomes, rule)
    return outcome if auto else replace(outcome, method="psgd")
