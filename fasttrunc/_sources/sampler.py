"""Pick the cheapest source for each batch, by its measured cost."""

import math

from .._base.types import Array
from .._frame.model import Model
from .batch import Batch, Context, ExhaustedError, LostMassError, Need, Source, no_volume, out_of_calls
from .chains import Chains
from .independent import Importance, Rejection

# In nominal nanoseconds: what plainer draws must cost before a dearer source is set up.
_WORTH_WEIGHTS, _WORTH_CHAINS = 4e6, 5e7
_SEARCH = 1e8  # spent on looking for a first hit
_PERSEVERE = 4e9  # spent on a goal that looks out of reach, unless the user set the budget
_GROWTH = 8  # the most that a batch grows on the last one
_LOST = 50  # a step that makes draws this much dearer has lost the region's mass


class Sampler:
    """Draws for one run. `examples` are rows known to lie inside, for chains that have nowhere else to start."""

    def __init__(
        self, context: Context, model: Model, examples: Array, *, rejection_only: bool = False, insist: bool = False
    ) -> None:
        self.context = context
        self.rejection = Rejection(context, model)
        self._rejection_only, self._insist, self._examples = rejection_only, insist, examples
        self._importance: Importance | None = None
        self.chains = Chains(context, model)
        self._last: tuple[Model, Batch] | None = None  # the latest batch with any hits
        self._ample: tuple[Model, Batch] | None = None  # the latest with many
        self._source: Source = self.rejection
        self._work = 0.0  # of the latest batch
        self._unit_cost = math.inf  # for each effective draw, in the latest batch that was good enough
        self._spent = 0.0
        self._pairing = 1.0  # rejection's rate over the mass: a half where mirrored proposals both hit
        self._options: list[Source] = [self.rejection]
        self._doubt: str | None = None

    def draw(self, model: Model, need: Need, patient: bool = True) -> Batch:
        """Draw until a batch is large enough. Unless `patient`, raise `LostMassError` if the mass seems lost."""
        while True:
            source = self._source = self._choose(model, need)
            least = source.calls(need.effective, math.inf)
            self._check_prospects(source, need, least)
            wanted = max(source.calls(need.effective, need.variance), need.work / source.price)
            limit = _GROWTH * self._work / source.price
            floor = max(need.work / source.price, least if source is self.chains else min(least, 8 * need.effective))
            batch = source.draw(model, max(min(wanted, limit), floor), need.keep)
            self._work = batch.work = batch.calls * source.price
            self._spent += self._work
            self._doubt = batch.doubt or self._doubt
            if len(batch.sample):
                self._last = model, batch
            if batch.effective >= 200 and not batch.doubt:
                self._ample = self._last
            self._price_rejection(model, batch)
            spoilt = batch.doubt and source is self._importance and self.chains.x is not None
            if batch.effective >= 0.4 * need.effective and not spoilt:
                self._unit_cost = source.price / source.rate
                if not batch.doubt:
                    self._doubt = None
                return batch
            if not patient and source.price / source.rate > _LOST * self._unit_cost and len(self._options) == 1:
                raise LostMassError

    def learn(self, batch: Batch, variance: float) -> None:
        """Note the variance that the latest batch turned out to have."""
        self._source.reached = batch.effective, max(variance, 1e-5 / batch.effective)

    def _choose(self, model: Model, need: Need) -> Source:
        def cost(source: Source) -> float:
            return source.price * source.calls(need.effective, need.goal)

        self._options = [self.rejection]
        if self._rejection_only or self._work == 0:
            return self.rejection
        if cost(self.rejection) > _WORTH_WEIGHTS:
            fresh = self._importance is None
            importance = self._importance or Importance(self.context, model, self.rejection)
            if self._last is not None:
                importance.adapt(*self._last)
            else:
                importance.aim_at_data(model)
            if importance.differs(model):
                if fresh:  # it can do whatever rejection can, so it is tried at least once
                    importance.rate, importance.price = max(self.rejection.rate, 0.1), self.rejection.price
                    importance.reached = self.rejection.reached
                self._importance = importance
                self._options.append(importance)
        # Variances change as the model settles, so these two are compared by their rates alone.
        # Tables also stratify, which the rate does not show.
        bonus = 0.7 if model.leading else 1.0
        best = min(self._options, key=lambda source: source.price / source.rate * (source is self.rejection or bonus))
        if cost(best) > max(_WORTH_CHAINS, 1.5 * cost(self.chains)) and self._start_chains(model):
            self._options.append(self.chains)
            return self.chains
        return best

    def _price_rejection(self, model: Model, batch: Batch) -> None:
        """Weighted draws measure the mass too, which keeps the figure for rejection fresh."""
        if batch.effective > 30 and batch.log_mass is not None:
            mass = math.exp(max(batch.log_mass, -200))
            if self._source is self.rejection:
                self._pairing = self.rejection.rate / mass
            else:
                self.rejection.expect(model, min(mass * self._pairing, 0.5))

    def _start_chains(self, model: Model) -> bool:
        """Start from earlier draws if there are enough to cover every piece, and otherwise from the data's rows.

        Draws come first, so that a fit depends on the data only through their moments wherever it can.
        """
        if self.chains.x is not None:
            return True
        if self._last is None and self._spent < _SEARCH / 20:
            return False
        candidates: list[tuple[Array, Array | None]] = [(self._examples, None), (model.centre[None], None)]
        if drawn := self._ample or self._last:
            earlier, batch = drawn
            hits = earlier.to_x(batch.sample[:4096]), batch.weights[:4096]
            candidates.insert(0 if self._ample else 1, hits)
        for points, weights in candidates:
            if 0 < len(points) <= self.context.left:
                self.context.calls += len(points)
                inside = self.context.oracle.contains(points)
                if inside.any():
                    self.chains.start(points[inside], None if weights is None else weights[inside])
                    return True
        return False

    def _check_prospects(self, source: Source, need: Need, least: float) -> None:
        """Stop as soon as more calls cannot help."""
        left = self.context.left
        if self._last is None and self._spent > _SEARCH and source is not self.chains:
            raise no_volume()
        hopeless = (
            not self._insist and self._spent > _PERSEVERE and max(source.calls(0, need.goal) / 2, 8 * least) > left
        )
        if hopeless or (0.4 * least > left and self._last is not None) or left <= 0:
            if self._doubt:
                raise ExhaustedError(f"{self._doubt}. Use a built-in region or columns= if you can, or raise max_draws")
            if self._rejection_only and source.rate < 1e-3:
                raise ExhaustedError(
                    f"the region's mass is about {source.rate:.0e}, too little for rejection within "
                    f'{self.context.budget:,.0f} oracle calls. Use method="auto", or raise max_draws'
                )
            raise out_of_calls(self.context)
