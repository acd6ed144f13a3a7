"""A region's mass from draws: by their weights, or where Markov chains give none, by annealing."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..._frame.model import Model
from .. import costs
from ..interface import Integral, LogMass
from ..proposals.independent import Rejection
from ..simulation import ExhaustedError
from .chains import Chains

_STAGE = 20_000  # effective draws for each stage of annealing, which give its ratio to half a percent
_FEWEST_STAGE = 4000  # in many dimensions, where each costs more
_STAGES_AFFORDED = 8  # by the work that an answer may take
_MAX_STAGES = 500
_TRIAL = 16384  # plain draws at each stage
_COUNTABLE = 100  # effective hits among those, at which annealing ends
_RETRIES = 3  # runs of the chains for one stage
_EVEN = 0.7  # the standard deviation of a stage's log weights


def counted(batch: Integral) -> LogMass | None:
    """The mass from the draws' weights. A part of the region may hold one draw's worth without having shown."""
    if batch.log_mass is None:
        return None
    totals = batch.sums[:, 0, 0].astype(np.float64)
    spread = totals.std(ddof=1) / totals.mean() / len(totals) ** 0.5
    return LogMass(batch.log_mass, math.hypot(spread, 1 / batch.calls, batch.missed))


def annealed(model: Model, chains: Chains, batch: Integral) -> LogMass:
    """Shrink the normal about a point inside until hits can be counted, and multiply the ratios on the way."""
    simulation = chains.simulation
    total = 0.0
    variance = 0.0
    assert chains.x is not None
    middle = model.to_x(batch.moments[:1, 1:])
    anchor = middle[0] if simulation.oracle.contains(middle)[0] else chains.x[0]
    effective = max(_FEWEST_STAGE, min(_STAGE, costs.ANSWER / (_STAGES_AFFORDED * model.rank**2)))
    for _ in range(_MAX_STAGES):
        counter = Rejection(simulation, model)
        if counter.draw(model, _TRIAL, 0, moments=False).effective > _COUNTABLE:
            last = counted(
                counter.draw(model, min(_STAGE / counter.rate, costs.ANSWER / counter.price), 0, moments=False)
            )
            assert last is not None
            return LogMass(total + last.log, math.sqrt(variance + last.error**2))
        for _ in range(_RETRIES):  # a run in doubt sizes the next one
            batch = chains.draw(model, chains.calls(effective, math.inf), int(2 * effective))
            if not (batch.doubt and batch.effective):
                break
        if batch.doubt:
            break
        point = model.to_y(anchor)
        distance = ((batch.sample - point) ** 2).sum(1) / 2
        added = _EVEN / distance.std()
        narrower = replace(model, nu=model.nu + added * point, t=model.t + added)
        weights = np.exp(-added * (distance - distance.min()))
        groups = np.array([part.mean() for part in np.array_split(weights, len(batch.sums))])  # each of its own chains
        variance += groups.var(ddof=1) / (len(groups) * groups.mean() ** 2)
        ratio = special.logsumexp(-added * distance) - np.log(len(distance)) + added * point @ point / 2
        total += float(narrower.log_integral - model.log_integral - ratio)
        model = narrower.reframed(batch.moments)
    raise ExhaustedError("cannot find the mass: the Markov chains do not mix in this region")
