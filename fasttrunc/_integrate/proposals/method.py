"""What every way of drawing offers."""

import math

from ..._frame.model import Model
from .. import costs
from ..interface import UNSEEN, Integral, Request
from ..simulation import Simulation

_FIRST_TRY = 8  # calls for each effective draw wanted, before the rate is known


class Method:
    """A way to draw. It keeps its own measurements, and knows of other methods only through their batches.

    Attributes
    ----------
    name
        What `FitResult.method` calls it.
    correlated
        Whether its draws depend on one another.
    local
        Whether it draws only near the data, so that it can miss a far piece of the region.
    tried
        Whether it has been measured.
    rate, price
        The effective draws and the work (see `costs`) of one oracle call.
    oracle_price
        What a user's oracle may spend on that call itself. It bears on the choice of method, not on a batch's size.
    """

    name: str
    correlated = local = tried = False
    rate = price = 1.0
    unseen = UNSEEN
    order = 1.0  # variance falls as the number of draws to this power

    def __init__(self, simulation: Simulation, model: Model) -> None:
        self.simulation = simulation
        self.oracle_price = 0.0 if simulation.oracle.program.built_in else costs.oracle_call(len(model.centre))
        self._reached = (1.0, 1.0)  # the latest batch's effective draws, and its variance

    def cost(self, model: Model, request: Request) -> float:
        """The work to reach the goal by this method, as far as it has been measured."""
        return (self.price + self.oracle_price) * self.calls(request.effective, request.goal)

    def effective_for(self, request: Request) -> float:
        """The fewest effective draws that serve a request."""
        return request.effective

    def prepare(self, model: Model) -> bool:
        """Get ready to draw, or say that it cannot for now."""
        return True

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        """Make about this many calls, never more than are left, and update `rate` and `price`. See `Request`."""
        raise NotImplementedError

    def confirm(self, model: Model) -> float | None:
        """Test what its draws have assumed. Return the share of the mass that they may miss, or None if it fails."""
        return 0.0

    def observe(self, model: Model, batch: Integral) -> None:
        """Hear of a batch, which any method may have drawn."""

    def learn(self, batch: Integral, variance: float) -> None:
        """Hear what variance a batch of its own turned out to have."""
        self._reached = batch.effective, variance

    def calls(self, effective: float, variance: float) -> float:
        """The oracle calls that would give both."""
        size, had = self._reached
        growth = had / variance
        wanted = size * growth ** (1 / self.order if growth > 1 else 1)
        return max(effective, wanted, 2 * self.unseen / math.sqrt(variance)) / self.rate

    def fewest_calls(self, effective: float) -> float:
        """The smallest batch worth making, whatever the size of the last."""
        return min(self.calls(effective, math.inf), _FIRST_TRY * effective)
