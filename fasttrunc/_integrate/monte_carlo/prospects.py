"""Which ways of drawing suit a region. docs/method.md has the same table in words."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._frame.model import WIDE
from ..._kernels.generator import SOBOL_DIMENSIONS
from .. import costs
from ..interface import Request
from ..pool.hits import FEW_DIRECTIONS
from ..proposals.independent import Importance, Rejection
from ..proposals.method import Method
from ..simulation import Simulation
from .chains import Chains
from .pooling import Pooling
from .screening import Screening, pilot_work
from .tilting import Tilting

METHODS: tuple[type[Method], ...] = (Rejection, Tilting, Pooling, Importance, Screening, Chains)

_RARE = 0.15  # a mass below which weights may gain more than they spoil of the control variate
_FAIR = 0.05  # effective draws for each call, at which tilting serves a region that is a polytope
_GOOD = 0.3  # effective draws for each call, at which no other method is tried among very many faces
_NEARLY_ALL = 0.8  # effective draws for each call, above which weighted draws have nothing left to gain
_RAREST = 0.2  # effective draws for each call, times the directions, below which chains pay


class Prospect(NamedTuple):
    """What the batches so far have shown. Before the first, the `work` is 0."""

    rank: int
    mass: float
    rate: float  # effective draws for each call, by the best method so far
    work: float  # to reach the goal by that method
    screened: bool  # whether a surrogate has been set up


def keeps_tilting(simulation: Simulation, rate: float) -> bool:
    """Among very many faces, tilted draws leave noise along those alone. Other draws need several times the steps."""
    return simulation.outer is not None and simulation.outer.slabs.count > WIDE and rate > _GOOD


def suited(simulation: Simulation, prospect: Prospect, request: Request) -> Iterator[type[Method]]:
    """The methods that are worth a trial, in order. Plain rejection is always there to fall back on."""
    rank, mass, rate, work, screened = prospect
    few = rank <= FEW_DIRECTIONS
    outer = simulation.outer
    if outer is not None or work > costs.DETECTION:
        yield Tilting
    served = rate > (_FAIR if outer and outer.complete else _NEARLY_ALL)
    if work > costs.WEIGHTS_SETUP and mass < _RARE and not served:
        yield Pooling if few else Importance
    precise_moments = request.moments and request.variance < math.inf
    large = (screened or work > costs.SCREENING_SETUP) and work > pilot_work(rank, mass)
    if large and precise_moments and rank > SOBOL_DIMENSIONS and not simulation.oracle.soft:
        yield Screening
    if work > costs.CHAINS_SETUP and rate < _RAREST / rank:
        yield Chains
