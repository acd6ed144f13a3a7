"""The mass and the moments by Monte Carlo, from one or more independent searches of the region, which must agree."""

import math
import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model, split
from ..._warnings import ConvergenceWarning
from .. import costs
from ..interface import Integral, Integrator, LogMass, Request
from ..simulation import ExhaustedError
from .annealing import annealed, counted
from .chains import Chains

# Searches disagree if their logs of the mass, or their means in standard deviations, differ by this much.
_MATERIAL = 0.05
_SIGNIFICANT = 5.0  # and also by this many standard errors
FIRST_DRAWS = 2000  # effective ones, in the first of the growing batches
_ROUNDS = 12
_GROWTH = 8  # the most that a batch grows on the last
_AIM = 0.6  # of the variance wanted, so that the next batch is likely to be the last


class Search(NamedTuple):
    """A normal in a frame that whitens its truncated form, and the integrator that draws from it."""

    model: Model
    integrator: Integrator
    chains: Chains | None


def pooled_mass(searches: list[Search], rtol: float, work: float) -> LogMass:
    """The mean of the searches' own; or if they disagree, the largest."""
    each = []
    for search, batch in zip(searches, _batches(searches, rtol, work), strict=True):
        mass = counted(batch)
        if mass is None:
            assert search.chains is not None
            mass = annealed(search.model, search.chains, batch)
        each.append(mass)
    logs, errors = np.array(each).T
    for a, b in combinations(each, 2):
        if abs(a.log - b.log) > max(_MATERIAL, _SIGNIFICANT * math.hypot(a.error, b.error)):
            _disagree(f"its mass ranges over a factor of {math.exp(min(np.ptp(logs), 700)):.3g}")
            return LogMass(min(float(logs.max()), 0.0), float(np.ptp(logs)))
    return LogMass(min(float(logs.mean()), 0.0), float(np.linalg.norm(errors)) / len(each))


def pooled_moments(searches: list[Search], work: float) -> tuple[Array, Array]:
    """Those of an even mixture of the searches' draws."""
    means, covs = [], []
    for search, batch in zip(searches, _batches(searches, 0.0, work), strict=True):
        mean, cov = split(batch.moments)
        means.append(search.model.to_x(mean))
        covs.append(search.model.colour @ cov @ search.model.colour.T)
    return np.mean(means, 0), np.mean(covs, 0) + np.atleast_2d(np.cov(np.transpose(means), bias=True))


def _batches(searches: list[Search], rtol: float, work: float) -> list[Integral]:
    """One from each search, with moments if `rtol` is 0. Warns if they show different distributions."""
    count = len(searches)
    work = min(work, costs.ANSWER)
    batches = [_precise(search, count * rtol**2, work, moments=count > 1 or not rtol) for search in searches]
    for (i, a), (j, b) in combinations(enumerate(batches), 2):
        mean, cov = split(a.moments)
        difference = searches[i].model.to_y(searches[j].model.to_x(b.moments[0, 1:])) - mean
        spread = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
        noise = math.sqrt(1 / max(a.effective, 1) + 1 / max(b.effective, 1))
        if (apart := np.abs(difference / spread).max()) > max(2 * _MATERIAL, 2 * _SIGNIFICANT * noise):
            _disagree(f"its mean moves by {apart:.2g} standard deviations")
            break
    return batches


def _disagree(how: str) -> None:
    warnings.warn(
        f"independent searches of the region disagree: {how}. It probably has separate pieces, and some may have been "
        "missed, so the mass, moments and draws may be wrong. Describe it with built-in shapes if you can",
        ConvergenceWarning,
        stacklevel=2,
    )


def _precise(search: Search, variance: float, work: float, *, moments: bool) -> Integral:
    """Draw growing batches, until the mass has this relative variance or one batch takes most of this work."""
    model, integrator = search.model, search.integrator
    goal = max(variance, integrator.simulation.goal)
    request = Request(max(FIRST_DRAWS, 10 * model.rank), FIRST_DRAWS // 4, goal=goal, moments=moments)
    for _ in range(_ROUNDS):
        batch = integrator.integrate(model, request)
        reached = (counted(batch) or LogMass(0, max(batch.effective, 1) ** -0.5)).error ** 2
        integrator.learn(batch, reached)
        if not batch.doubt and (reached <= variance or batch.work > work / 2) and integrator.confirm(model, batch):
            return batch
        growth = min(max(reached / (_AIM * variance or 1e-300), 2), _GROWTH)
        request = request._replace(work=min(growth * batch.work, work))
    if doubt := batch.doubt or (None if integrator.confirm(model, batch) else "the draws miss a part of the region"):
        raise ExhaustedError(f"cannot sample: {doubt}. Describe the region with built-in shapes if you can")
    return batch
