"""Weighted draws inside a region's slabs, at a cost that does not depend on their mass. The oracle filters the rest."""

import math

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model
from .. import costs
from ..detect.faces import ANCHORS
from ..detect.outer_polytope import CURVED_ABOVE, detect_outer_polytope
from ..detect.verification import confirmed
from ..interface import UNSEEN, Integral, Request
from ..proposals.method import Method
from ..proposals.tilt import Tilt
from ..proposals.tilted import LANES, calibrated, lanes_for, run_tilted
from ..simulation import Simulation, out_of_calls
from ..units import Units, group_count

_FIRST_RATE = 0.5  # effective draws for each call, by which the first batch is sized
_FIRST_GAIN = 0.02  # likewise: the share of the variance that the control variates leave
_SMOOTH = 1.0  # in place of `UNSEEN`, where nothing filters the draws: only the tail of the weights can hide
_ROUNDING = 0.1  # of the error allowed, for float32
_DEGENERATE = 4  # how much costlier a batch in doubt makes this method look
_PREFERRED = 1.7  # see `preference`: up to this, whole fits take about equally long, and at 2 up to half as long again
_SETTLED = 4.0  # likewise, once they are in use: their noise falls tenfold as the model nears the maximum


def preference(simulation: Simulation, rank: int, *, in_use: bool = False) -> float:
    """The factor by which tilted draws may cost more than others, and still be chosen.

    With a face for each of many directions, they leave almost no noise outside the features, and so no bias in T.
    """
    faces = simulation.outer.slabs.count if simulation.outer else 0
    if not faces >= rank > CURVED_ABOVE:
        return 1
    return _SETTLED if in_use else _PREFERRED


class Tilting(Method):
    """Sequential conditioning with a minimax tilt. The slabs of an opaque region are learned when that pays."""

    name = "importance"
    rate = _FIRST_RATE

    def __init__(self, simulation: Simulation, model: Model) -> None:
        super().__init__(simulation, model)
        self._reached = 1.0, _FIRST_GAIN
        self._tilt: Tilt | None = None
        self._hits: tuple[Model, Array] | None = None
        self._price(model)

    def cost(self, model: Model, request: Request) -> float:
        return super().cost(model, request) / preference(self.simulation, model.rank, in_use=self.tried)

    def prepare(self, model: Model) -> bool:
        simulation = self.simulation
        hits = self._hits
        self._hits = None
        if simulation.outer is None and hits:  # the search for faces starts from points inside
            simulation.examples = np.vstack([hits[0].to_x(hits[1]), simulation.examples])
            detect_outer_polytope(simulation, model, lambda slabs: model, for_tilting=True)
        if (outer := simulation.outer) is None or not outer.slabs.count:
            return False
        error = _ROUNDING * math.sqrt(simulation.goal)
        self._tilt = Tilt.of(model, outer.slabs, filtered=not outer.complete, error=error)
        self._price(model)
        return self._tilt is not None and self._tilt.at_saddle

    def confirm(self, model: Model) -> float | None:
        return confirmed(self.simulation, model) if self.tried else 0.0

    def observe(self, model: Model, batch: Integral) -> None:
        if self.simulation.outer is None and len(batch.sample) >= ANCHORS:
            self._hits = model, batch.sample[:ANCHORS]

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        simulation = self.simulation
        tilt = self._tilt
        groups = group_count(model.rank)
        assert tilt is not None
        if simulation.left < 2 * LANES[0] * groups:
            raise out_of_calls(simulation)
        plan = tilt.plan
        regression = None
        if moments:
            lanes = lanes_for(simulation.left / groups, simulation.oracle.python)
            plan, regression = calibrated(simulation.oracle, simulation.seeds(1), tilt, lanes)
            simulation.calls += lanes

        calls = min(calls, simulation.left)
        units = Units(simulation, model.rank, calls * self.price, summed=moments)
        lanes = lanes_for(calls / units.count, simulation.oracle.python)
        blocks = max(1, min(math.ceil(calls / (units.count * lanes)), int(simulation.left / (units.count * lanes))))
        kept = math.ceil(keep / units.count)
        totals = units.run(run_tilted, plan, regression, lanes, blocks, kept, calls=lanes * blocks)
        batch = totals.batch(self.name, units.count * lanes * blocks, tilt.log_saddle - plan.log_weight)
        if not moments:
            to_y = tilt.to_y.astype(batch.sample.dtype)
            batch.sample = batch.sample @ to_y[1:, 1:].T + to_y[1:, 0]
        batch.unseen = self.unseen = UNSEEN if len(plan.colour) or len(plan.kinds) > model.rank else _SMOOTH
        simulation.calls += batch.calls
        self.rate = max(batch.effective, 0.5) / batch.calls / (_DEGENERATE if batch.doubt else 1)
        return batch

    def _price(self, model: Model) -> None:
        outer = self.simulation.outer
        width, r = model.colour.shape
        faces = outer.slabs.count if outer else 1
        careful = self._tilt.careful if self._tilt else 0
        filtered = outer is None or not outer.complete
        self.price = costs.tilted_draw(r, faces, careful, width if filtered else 0)
        self.price += costs.python_call(self.simulation.oracle.python)
