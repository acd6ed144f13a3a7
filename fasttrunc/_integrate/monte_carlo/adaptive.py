"""Ask each source what it would cost, and draw from the cheapest."""

import math

from ..._frame.model import Model
from .. import costs
from ..interface import ExhaustedError, Integral, LostMassError, Request, Simulation, Source, no_volume, out_of_calls
from ..line.curve import Curve
from ..line.one_direction import Line
from ..polytope.cubature import Cubature
from ..polytope.tilting import Tilting
from ..quadric.ellipsoids import Shells
from .chains import Chains
from .independent import Importance, Rejection

# A new source is one more entry here. Ties go to the earlier.
SOURCES: tuple[type[Source], ...] = (Line, Curve, Shells, Cubature, Rejection, Importance, Tilting, Chains)

_GROWTH = 8  # the most that a batch grows on the last one, in case the measured rate was a fluke
_ENOUGH = 0.4  # the share of the effective draws asked for that will do
_LOST = 50  # a step that makes draws this much dearer has lost the region's mass
_RARE = 1e-3  # a mass that deserves to be named when rejection runs out
_LOOKED_AT, _FAINTER = 1024, 1e-3  # draws that are compared with the examples; and how much less likely they may be


class Sampler:
    """Draws for one run. With `insist`, it spends the whole budget even on a goal that looks out of reach."""

    def __init__(
        self, simulation: Simulation, model: Model, *, rejection_only: bool = False, insist: bool = False
    ) -> None:
        self.simulation, self.rejection_only, self._insist = simulation, rejection_only, insist
        self.sources: list[Source] = []
        for kind in (Rejection,) if rejection_only else SOURCES:
            wanted = (simulation.exact or not kind.exact) and not any(source.exact for source in self.sources)
            if wanted and (source := kind.applied(simulation, model)):
                self.sources.append(source)
        self._work = self._spent = 0.0  # of the latest batch, and of all
        self._unit_cost = math.inf  # for each effective draw, in the latest batch that was good enough
        self._found = False  # whether any draw has hit the region
        self._doubt: str | None = None  # the latest, which may be why the calls run out
        self._latest = self.sources[-1]

    @property
    def exact(self) -> bool:
        """Whether the batches need no draws."""
        return self.sources[-1].exact

    @property
    def assumes_nothing(self) -> bool:
        """Whether the draws so far need no `confirm`."""
        outer = self.simulation.outer
        return outer is None or outer.complete or not any(isinstance(s, Tilting) and s.tried for s in self.sources)

    def draw(self, model: Model, request: Request, patient: bool = True) -> Integral:
        """Draw until a batch is large enough. Unless `patient`, raise `LostMassError` if the mass seems lost."""
        if self.exact:
            return self.sources[-1].draw(model, 0, 0)
        while True:
            source = self._cheapest(model, request)
            self._check_prospects(source, request)
            batch = source.draw(model, self._size(source, request), request.keep, request.moments)
            self._work = batch.work = batch.calls * source.price
            self._spent += self._work
            self._found |= len(batch.sample) > 0
            batch.doubt = batch.doubt or self._overlooked(model, batch)
            self._doubt = batch.doubt or self._doubt
            for each in self.sources:
                each.observe(model, batch, source)
            # A batch in doubt is not worth a step if another source has been drawing soundly.
            spoilt = batch.doubt and not source.correlated and any(s.correlated and s.tried for s in self.sources)
            if batch.effective >= _ENOUGH * request.effective and not spoilt:
                self._unit_cost = source.price / source.rate
                self._latest = source
                return batch
            lost = source.price / source.rate > _LOST * self._unit_cost
            if lost and not patient and self.rejection_only:
                raise LostMassError

    def confirm(self, model: Model, batch: Integral) -> bool:
        """Whether the draws so far can be trusted at this model. If not, later ones no longer make that mistake."""
        shares = [source.confirm(model) for source in self.sources]
        batch.missed = sum(share or 0.0 for share in shares)
        return None not in shares

    def learn(self, batch: Integral, variance: float) -> None:
        """Tell the sources the variance that the latest batch turned out to have."""
        for source in () if self.exact else self.sources:
            source.learn(batch, self._latest, variance)

    def _overlooked(self, model: Model, batch: Integral) -> str | None:
        """A selection's weights can be even, and yet miss a rare part where it is far stronger. Examples show it."""
        oracle, examples = self.simulation.oracle, self.simulation.examples
        if not (oracle.soft and len(examples) and len(batch.sample)):
            return None
        if (
            oracle.probability(model.to_x(batch.sample[:_LOOKED_AT])).max()
            > _FAINTER * oracle.probability(examples).max()
        ):
            return None
        return "the draws miss a rare part of the region where the selection is far stronger than elsewhere"

    def _cheapest(self, model: Model, request: Request) -> Source:
        ranked = sorted(self.sources, key=lambda source: source.cost(model, request))
        return next(source for source in ranked if source.prepare(model))

    def _size(self, source: Source, request: Request) -> float:
        wanted = min(source.calls(request.effective, request.variance), _GROWTH * self._work / source.price)
        return max(wanted, request.work / source.price, source.fewest_calls(request.effective))

    def _check_prospects(self, source: Source, request: Request) -> None:
        """Stop as soon as more calls cannot help."""
        left, least = self.simulation.left, source.calls(request.effective, math.inf)
        if not self._found and self._spent > costs.SEARCH and not source.correlated:
            raise no_volume()
        to_finish = max(source.calls(0, request.goal) / 2, _GROWTH * least)
        hopeless = not self._insist and self._spent > costs.PERSEVERE and to_finish > left
        if hopeless or (_ENOUGH * least > left and self._found) or left <= 0:
            if self._doubt:
                more = ", or raise max_draws" * self.simulation.capped
                raise ExhaustedError(f"{self._doubt}. Use a built-in region or columns= if you can{more}")
            if self.rejection_only and source.rate < _RARE:
                raise ExhaustedError(
                    f"the region's mass is about {source.rate:.0e}, too little for rejection within "
                    f'{self.simulation.budget:,.0f} oracle calls. Use method="auto", or raise max_draws'
                )
            raise out_of_calls(self.simulation)
