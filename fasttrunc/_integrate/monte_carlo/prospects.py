"""Which ways of drawing suit a region. docs/integrators.md has the same table in words."""

from collections.abc import Iterator
from typing import NamedTuple

from .. import costs
from ..detect.outer_polytope import CURVED_ABOVE
from ..pool.hits import FEW_DIRECTIONS
from ..proposals.independent import Importance, Rejection
from ..proposals.method import Method
from ..simulation import Simulation
from .chains import Chains
from .pooling import Pooling
from .tilting import Tilting, preference

METHODS: tuple[type[Method], ...] = (Rejection, Tilting, Pooling, Importance, Chains)

_RARE = 0.15  # a mass below which weights may gain more than they spoil of the control variate
_FAIR = 0.05  # effective draws for each call, at which tilting serves a region that is a polytope
_TILTED_SHARE = 0.2  # tilted draws that do the work of one exact draw, thanks to their control variates
_STEPS = 4  # of a usual fit, each of which needs a tilt of its own
_LEAST_BATCH = 10  # tilted draws for each direction
_NEARLY_ALL = 0.8  # effective draws for each call, above which weighted draws have nothing left to gain
_RAREST = 0.2  # effective draws for each call, times the directions, below which chains pay


class Prospect(NamedTuple):
    """What the batches so far have shown. Before the first, the `work` is 0."""

    rank: int
    mass: float
    rate: float  # effective draws for each call, by the best method so far
    work: float  # to reach the goal by that method
    plain: float  # and by plain draws, apart from the oracle's own work


def suited(simulation: Simulation, prospect: Prospect) -> Iterator[type[Method]]:
    """The methods that are worth a trial, in order. Plain rejection is always there to fall back on."""
    rank, mass, rate, work, plain = prospect
    few = rank <= FEW_DIRECTIONS
    outer = simulation.outer
    faces = outer.slabs.count if outer else rank
    draws = max(_TILTED_SHARE / simulation.goal, _STEPS * _LEAST_BATCH * rank)
    tilted = _STEPS * costs.tilt(rank) + costs.tilted_draw(rank, faces, 0, 0) * draws
    tilted /= preference(simulation, rank)
    if (outer is not None or work > costs.DETECTION) and (rank <= CURVED_ABOVE or plain > tilted):
        yield Tilting
    served = rate > (_FAIR if outer and outer.complete else _NEARLY_ALL)
    if work > costs.WEIGHTS_SETUP and mass < _RARE and not served:
        yield Pooling if few else Importance
    if work > costs.CHAINS_SETUP and rate < _RAREST / rank:
        yield Chains
