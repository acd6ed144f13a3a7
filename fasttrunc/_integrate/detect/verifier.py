"""The one search for a counterexample to what was learned of an oracle. It is made at the estimate.

A part of the region that holds a share ε of the mass moves the estimate by ε·z·√n standard errors, where z is about
the square of its distance. Draws with N hits miss that part with the chance exp(−Nε). So N = 2.3·z·√n/tol hits miss a
part that is worth twice `tol` once in a hundred times.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model
from ..simulation import Simulation
from ..witnesses import wide_spreads

_BUDGET_SHARE = 1 / 8  # of the calls that are left, for one trial
_NEAR_DATA = 1.5  # the spread, relative to the data's, of the draws that look for a piece near the rows
_WIDE_DRAWS = 512  # at each of the `wide_spreads`


class Trial(NamedTuple):
    """Draw from a normal until there are so many hits, or so many draws. A wide normal has a `spread` other than 1."""

    normal: Model
    hits: float
    draws: float
    spread: float = 1.0


def most_draws(simulation: Simulation, least: float) -> float:
    """The size of one trial: what plain draws would have cost the fit anyway, or the `least` if that is more."""
    return min(max(1 / simulation.goal, least), _BUDGET_SHARE * simulation.left)


def counterexamples(
    simulation: Simulation, model: Model, hits: float, log_mass: float, test: Callable[[Trial], tuple[Array, float]]
) -> Array:
    """The first points that contradict what was learned. `test` returns those of one trial, and counts its hits."""
    most = most_draws(simulation, 2 * hits)
    found, reached = test(Trial(model, hits, most))
    trials = []
    if reached < hits:  # the mass is too small for so many hits, so normals nearer to the data join in
        halfway = replace(model, nu=model.nu / 2, t=(model.t + 1) / 2)
        around = replace(model, nu=0 * model.nu, t=np.full(model.rank, _NEAR_DATA**-2))
        trials += [Trial(normal, hits, min(hits, most) / 2) for normal in (halfway, around)]
    for spread in wide_spreads(log_mass, simulation.rng):
        trials.append(Trial(model.widened(spread), np.inf, min(_WIDE_DRAWS, most), spread))
    for trial in trials:
        if not len(found):
            found = test(trial)[0]
    return found
