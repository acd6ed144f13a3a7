"""Monte Carlo for any region: a method from `prospects` draws each batch, and witnesses judge it."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._regions.pieces import pieces_of
from .. import costs
from ..interface import Integral, Integrator, LogMass, Request
from ..pool.hits import FEW_DIRECTIONS, MOST_DIRECTIONS
from ..proposals.independent import Rejection
from ..proposals.method import Method
from ..simulation import ExhaustedError, LostMassError, Simulation, no_volume, out_of_calls
from ..witnesses import rough_log_mass
from . import searches
from .chains import Chains
from .hearing import heard
from .locate import by_rejection, by_search
from .pooling import Pooling
from .prospects import METHODS, Prospect, suited
from .resampling import Resampler
from .searches import Search
from .tilting import Tilting

_GROWTH = 8  # the most that a batch grows on the last one, in case the measured rate was a fluke
_ENOUGH = 0.4  # the share of the effective draws asked for that will do
_LOST = 50  # a step that makes draws this much costlier has lost the region's mass
_RARE = 1e-3  # a mass that deserves to be named when rejection runs out
_LOOKED_AT = 1024  # draws that give a first idea of the mass, or are compared with the example rows
# The draws have missed the region if all are less likely to be recorded than an example, by this factor.
_FAINTER = 1e-3
_HEARD_AGAIN = 8  # times as large as the latest that was heard: a batch that is heard before it is used
_PLAIN_SHARE = 0.2  # of the calls: the most that goes to plain draws, as witnesses
_SEARCHES = 3  # independent ones, for a region that plain draws do not show


class MonteCarlo(Integrator):
    """The integrator for any region, which needs only its oracle.

    Parameters
    ----------
    located
        Whether the model's frame whitens the truncated normal, as data make it do. If not, the region is searched for.
    connected
        Whether the region is known to be in one piece, so that one search will do.
    guarded
        Whether witnesses must agree with the draws. If they object, only methods that miss no piece go on.
    moving
        Whether the model changes from batch to batch, as in a fit. A pool then has a solver of its own. So where
        a pool would do better, the draws end, and `outclassed` says why.
    needs_mass
        Whether every batch must measure the mass, which chains do not.
    insist
        Spend the whole budget, even on a goal that looks out of reach.
    """

    def __init__(
        self,
        simulation: Simulation,
        model: Model,
        *,
        located: bool = True,
        connected: bool = False,
        guarded: bool = False,
        moving: bool = False,
        rejection_only: bool = False,
        needs_mass: bool = False,
        insist: bool = False,
    ) -> None:
        super().__init__(simulation, model)
        kinds = (
            [Rejection]
            if rejection_only
            else [kind for kind in METHODS if kind is not Pooling or model.rank <= FEW_DIRECTIONS]
        )
        self.methods = {kind: kind(simulation, model) for kind in kinds if not (needs_mass and kind.correlated)}
        self.rejection_only = rejection_only
        self._located = located
        self._connected = connected
        self._guarded = guarded and not rejection_only and not simulation.oracle.program.convex
        self._moving = moving
        self.outclassed = False
        self._agreed: Integral | None = None  # the latest batch that the witnesses have agreed with
        self._drawn_from = model  # that of the latest batch
        self._insist = insist
        self._work = 0.0  # of the latest batch
        self._spent = 0.0  # on all
        self._calls = 0  # likewise
        self._unit_cost = math.inf  # for each effective draw, in the latest batch that was good enough
        self._found = False  # whether any draw has hit the region
        self._doubt: str | None = None  # the latest, which may be why the calls run out
        self._latest = self.methods[Rejection]
        self._mass = 1.0  # as the latest batch that could measure it did

    def integrate(self, model: Model, request: Request) -> Integral:
        """Draw until a batch is large enough."""
        if not self._work and request.variance < math.inf:  # the first batch may be the last, so a look must size it
            self._mass = self.methods[Rejection].draw(model, _LOOKED_AT, 0, moments=False).mass or self._mass
            self._work = math.inf
        while True:
            method = self._chosen(model, request)
            if self._unfit(method, model, request):
                self._give_way()
                continue
            self._check_prospects(method, request)
            batch = method.draw(model, self._size(method, request), request.keep, request.moments)
            self._work = batch.work = batch.calls * method.price
            self._spent += self._work
            self._calls += batch.calls
            self._found |= batch.effective > 0
            batch.doubt = batch.doubt or self._overlooked(model, batch)
            self._doubt = batch.doubt or self._doubt
            method.tried = True
            self._mass = batch.mass or (self._mass if method.correlated else min(self._mass, method.rate))
            for each in self.methods.values():
                if type(each) is not Rejection or each is not method:
                    each.observe(model, batch)
            # A batch in doubt is not worth a step if another method has been drawing soundly.
            spoilt = batch.doubt and not method.correlated and self._has_tried(Chains)
            if batch.effective >= _ENOUGH * request.effective and not spoilt:
                self._unit_cost = method.price / method.rate
                self._latest = method
                self._drawn_from = model
                # Plain draws in many directions have nothing to give way to, so only the last hearing matters.
                last_resort = model.rank > MOST_DIRECTIONS and type(method) is Rejection
                alike = self._agreed and batch.calls < _HEARD_AGAIN * self._agreed.calls
                if last_resort or alike or self._unopposed(model, batch):
                    return batch
            lost = method.price / method.rate > _LOST * self._unit_cost
            if lost and not request.patient and self.rejection_only:
                raise LostMassError

    def mass(self, rtol: float, work: float) -> LogMass:
        return searches.pooled_mass(self.searches, rtol, work)

    def moments(self, work: float) -> tuple[Array, Array]:
        return searches.pooled_moments(self.searches, work)

    def sampler(self) -> Resampler:
        return self._resampler

    @lazy
    def _resampler(self) -> Resampler:
        return Resampler(self.searches)

    @lazy
    def searches(self) -> list[Search]:
        """For the model that this was made for: frames that whiten its truncated form, each found independently."""
        simulation, model = self.simulation, self.model
        if self._located:
            return [Search(model, self, cast(Chains | None, self.methods.get(Chains)))]
        count = 1 if self._connected else _SEARCHES
        found = by_rejection(model, simulation) or [by_search(model, simulation) for _ in range(count)]
        return [MonteCarlo(replace(simulation, examples=points), frame).searches[0] for frame, points in found]

    @property
    def assumes_nothing(self) -> bool:
        outer = self.simulation.outer
        if self._latest.local and not self.simulation.oracle.program.convex:
            return False
        return outer is None or outer.complete or not self._has_tried(Tilting)

    def confirm(self, model: Model, batch: Integral) -> bool:
        shares = [method.confirm(model) for method in self.methods.values()]
        batch.missed = sum(share or 0.0 for share in shares)
        if None in shares:  # the mass was that within a face which has fallen, and can be far too low
            self.methods[Rejection].rate = Rejection.rate
        return None not in shares and self._stands(batch)

    def learn(self, batch: Integral, variance: float) -> None:
        self._latest.learn(batch, variance)

    def _has_tried(self, kind: type[Method]) -> bool:
        return kind in self.methods and self.methods[kind].tried

    def _unfit(self, method: Method, model: Model, request: Request) -> bool:
        """Whether a pool would do better; or it might leave out a known piece; or it costs as much as a pool."""
        if method is self.methods.get(Pooling):
            return self._moving
        if not self._guarded:
            return False
        if method.local and self._in_pieces:
            return True
        pooled = costs.pooled_fit(model.rank, len(model.centre), self.simulation.goal)
        ahead = method.cost(model, request) if method.correlated else 0.0  # chains are costly from the first batch on
        tilted = method is self.methods.get(Tilting)
        return self._moving and model.rank <= MOST_DIRECTIONS and not tilted and self._spent + ahead > pooled

    @lazy
    def _in_pieces(self) -> bool:
        """Whether the region's own shapes cut it into several, of which none may be left out."""
        return pieces_of(self.simulation.oracle.program, 1, flat=False) is None

    def _stands(self, batch: Integral) -> bool:
        """The last hearing. After weights or chains, a share of the calls also goes to plain draws."""
        if self._latest.local:
            return self._unopposed(self._drawn_from, batch, _PLAIN_SHARE * self._calls)
        return batch is self._agreed or self._unopposed(self._drawn_from, batch)

    def _unopposed(self, model: Model, batch: Integral, plain: float = 0.0) -> bool:
        """Hear the witnesses. If they object, change the way of drawing."""
        if not self._guarded or self._latest is self.methods.get(Pooling):
            return True
        hearing = heard(self.simulation, model, batch, plain)
        if hearing.thin or (hearing.far and model.rank <= MOST_DIRECTIONS):
            self._agreed = None
            if hearing.places is not None:  # a pool must not have to find them again
                self.simulation.examples = np.vstack([self.simulation.examples, model.to_x(hearing.places)])
            self._give_way()
            return False
        self._agreed = batch
        return True

    def _give_way(self) -> None:
        """To a pool; or in too many directions for one, to the model's own draws, and then to ever more of them."""
        simulation, model = self.simulation, self.model
        if model.rank <= MOST_DIRECTIONS and self._moving:
            self.outclassed = True
            raise ExhaustedError("batches of draws weigh this region poorly")
        if model.rank <= MOST_DIRECTIONS:
            self.methods = {Pooling: Pooling(simulation, model)}
            return
        self._doubt = "the region has a piece far from the rest, which only plain draws can weigh in so many directions"
        if len(self.methods) == 1:
            self.methods[Rejection].unseen *= _GROWTH
        self.methods = {Rejection: self.methods[Rejection]}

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

    def _chosen(self, model: Model, request: Request) -> Method:
        """Each method that suits is tried once, in the table's order. After that, the least measured cost decides."""
        if len(self.methods) == 1:
            return next(iter(self.methods.values()))

        def cost(method: Method) -> float:
            return method.cost(model, request)

        plain = self.methods[Rejection]
        measured = [method for method in self.methods.values() if method.tried]
        best = min([plain, *measured], key=cost)
        mass = self._mass if measured else math.exp(rough_log_mass(model))
        by_plain = plain.price / max(mass * self.simulation.goal, 1e-300)
        prospect = Prospect(model.rank, self._mass, best.rate, cost(best) if measured else 0.0, by_plain)
        ready = [plain]
        for kind in suited(self.simulation, prospect):
            method = self.methods.get(kind)
            if method and method not in measured and method.prepare(model):
                if not method.tried:
                    return method
                ready.append(method)
        return next(method for method in sorted(ready + measured, key=cost) if method in ready or method.prepare(model))

    def _size(self, method: Method, request: Request) -> float:
        wanted = min(method.calls(method.effective_for(request), request.variance), _GROWTH * self._work / method.price)
        return max(wanted, request.work / method.price, method.fewest_calls(request.effective))

    def _check_prospects(self, method: Method, request: Request) -> None:
        """Stop as soon as more calls cannot help."""
        left = self.simulation.left
        least = method.calls(request.effective, math.inf)
        if not self._found and self._spent > costs.SEARCH and not method.correlated:
            raise no_volume()
        to_finish = max(method.calls(0, request.goal) / 2, _GROWTH * least)
        hopeless = not self._insist and self._spent > costs.PERSEVERE and to_finish > left
        if hopeless or (_ENOUGH * least > left and self._found) or left <= 0:
            if self._doubt:
                more = ", or raise max_draws" if self.simulation.capped else ""
                raise ExhaustedError(f"{self._doubt}. Use a built-in region or columns= if you can{more}")
            if self.rejection_only and method.rate < _RARE:
                raise ExhaustedError(
                    f"the region's mass is about {method.rate:.0e}, too little for rejection within "
                    f'{self.simulation.budget:,.0f} oracle calls. Use method="auto", or raise max_draws'
                )
            raise out_of_calls(self.simulation)
