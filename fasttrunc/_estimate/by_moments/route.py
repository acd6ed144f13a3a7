"""From a start to an outcome, by the method that was asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.detect.outer_polytope import declared, detect_outer_polytope, unverified_faces, worth_detecting
from ..._integrate.interface import Simulation
from ..._integrate.monte_carlo.adaptive import Sampler
from .. import newton, paper
from ..family import Family
from ..outcome import Outcome, StoppingRule
from ..restarts import settle
from .start import matched, solved_line


def solve(
    start: Model, family: Family, simulation: Simulation, rule: StoppingRule,
    method: str, restarts: int, insist: bool, rows: Callable[[Array], Array],
) -> Outcome:  # fmt: skip
    """`start` is the naive estimate. `insist` is as in `Sampler`, and `rows` as in `paper.solve`."""
    auto, free = method == "auto", family is Family.BOTH
    simulation.outer = declared(simulation) if start.rank > 1 else None
    new_sampler = partial(Sampler, simulation, start, rejection_only=not auto, insist=insist)
    sampler = new_sampler()
    if free and (model := solved_line(start, sampler.sources[0])):
        return Outcome("converged", 0.0, "exact", model=model)

    guess = partial(matched, start) if auto and free else lambda slabs: start
    slabs = None
    if not sampler.exact and worth_detecting(simulation, start):
        detect_outer_polytope(simulation, start, guess if auto else None)
    elif not sampler.exact and auto and free and not simulation.outer and start.rank > 1:
        slabs = unverified_faces(simulation, start)
    if method == "paper":
        return paper.solve(start, family, rows, simulation, rule, restarts)

    slabs = simulation.outer.slabs if simulation.outer else slabs
    model, budget = guess(slabs) if slabs else start, simulation.budget
    outcomes: list[Outcome] = []
    for remaining in range(1 if sampler.exact else restarts, 0, -1):
        simulation.budget = simulation.calls + (budget - simulation.calls) // remaining
        outcomes.append(newton.solve(model, family, new_sampler() if outcomes else sampler, rule))
    outcome = settle(outcomes, rule)
    return outcome if auto else replace(outcome, method="psgd")
