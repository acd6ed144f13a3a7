"""The mass and the moments of a truncated normal, by simulation."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from .._frame.model import Model
from . import costs
from .batch import Batch, ExhaustedError, Need
from .chains import Chains
from .independent import Rejection
from .sampler import Sampler

_STAGE = 20_000  # effective draws for each stage of annealing


def precise_batch(model: Model, sampler: Sampler, enough: float = 1e-9) -> Batch:
    """Draw growing batches, up to a fixed amount of work or until the mass has relative variance `enough`."""
    need, work = Need(max(2000, 10 * model.rank), 2000, goal=1e-6), 0.0
    for _ in range(12):
        batch = sampler.draw(model, need._replace(work=min(8 * work, costs.ANSWER)))
        totals, work = batch.sums[:, 0, 0], batch.work
        variance = totals.var(ddof=1) / (len(totals) * totals.mean() ** 2)
        sampler.learn(batch, 1 / batch.effective)
        exact_enough = batch.log_mass is not None and variance < enough and batch.effective > 1e4
        if not batch.doubt and (work > 0.6 * costs.ANSWER or exact_enough):
            return batch
    if batch.doubt:
        raise ExhaustedError(f"cannot sample: {batch.doubt}")
    return batch


def log_mass(model: Model, sampler: Sampler, enough: float) -> float:
    """Count or weigh hits; chains, which do neither, anneal."""
    batch = precise_batch(model, sampler, enough)
    return _annealed(model, sampler, batch) if batch.log_mass is None else batch.log_mass


def _annealed(model: Model, sampler: Sampler, batch: Batch) -> float:
    """Shrink the normal about a point inside until hits can be counted, and multiply the ratios on the way."""
    simulation, total = sampler.simulation, 0.0
    chains = next(source for source in sampler.sources if isinstance(source, Chains))
    assert chains.x is not None
    middle = model.to_x(batch.moments[:1, 1:])
    anchor = middle[0] if simulation.oracle.contains(middle)[0] else chains.x[0]
    effective = max(4000, min(_STAGE, 4e7 / model.rank**2))
    for _ in range(500):
        counter = Rejection(simulation, model)
        if counter.draw(model, 16384, 0).effective > 100:
            counted = counter.draw(model, min(_STAGE / counter.rate, costs.ANSWER / counter.price), 0).log_mass
            assert counted is not None
            return total + counted
        batch = chains.draw(model, chains.calls(effective, math.inf), int(min(2 * effective, 4e6 / model.rank)))
        if not batch.effective:
            break
        point = model.to_y(anchor)
        distance = ((batch.sample - point) ** 2).sum(1) / 2
        pull = 0.7 / distance.std()  # keeps the weights even
        narrower = replace(model, nu=model.nu + pull * point, t=model.t + pull)
        ratio = logsumexp(-pull * distance) - np.log(len(distance)) + pull * point @ point / 2
        total += float(narrower.log_integral - model.log_integral - ratio)
        model = narrower.reframed(batch.moments)
    raise ExhaustedError("cannot find the mass: the Markov chains do not mix in this region")
