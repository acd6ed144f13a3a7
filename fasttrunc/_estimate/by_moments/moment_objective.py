"""The log-likelihood of rows that share one normal. Its score is the data's moments less the truncated normal's."""

import math

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..._integrate import costs
from ..._integrate.interface import Integral, Integrator, Request
from ..._integrate.simulation import LostMassError, OuterPolytope
from ..boundary import EXACT_FLOOR, FLOOR, KEEP
from ..climbing import UNKNOWN, Height
from ..family import Family
from ..newton import GROWTH
from ..objective import REST, SITES, STIFF, Accuracy, Move, Objective, Quadratic
from ..outcome import StoppingRule
from .carried import Carried
from .constraints import allowed_share, margin_of, projected, safe_share
from .directions import Cuts
from .features import CORE
from .flattest import Flattest, flatter, rows_wanted
from .newton_step import NewtonStep, newton_step
from .readings import Read
from .reframing import followed
from .start import deep

_CAUTIOUS_KEEP = 0.5  # in place of `KEEP`, for plain rejection, which pays dearly for lost mass
_EXACT_HALVINGS = 40  # an exact fall is never excused: a far piece can take all the mass within a short step
_ROUGH = 0.1  # the squared relative error of a step along a stiff direction, which is known only roughly
_WOBBLE = 0.2  # the share of the least precision by which one step's noise may move it
# The least and the most draws for each feature, in the sample that gives the information. With 40 the information errs
# by a fifth, which serves on the way. With 300 it errs by a twelfth.
_DRAWS_PER_FEATURE = (40, 300)
_KEPT = 0.04  # within those limits, the sample is this share of the draws that a batch is worth
_SAMPLE = (600, 4000)  # the least sample, which the sites need, grows with the rank between these sizes
_SAMPLE_VALUES = 4e6  # values in the whole sample, at most
_SAMPLE_RANK = 4  # the first figure is added again for each so many dimensions, up to the second
_DRAWS_PER_DIMENSION = 15  # the fewest in a batch: its noise then moves no precision by more than a half
_QUIET = 0.02  # the most r·v that a step may add. At three times this, wide fits with a strong factor never settle
_RARE = 0.25  # effective draws for each call, below which the hits lie in the tails, and noise moves them far
_EARLY = 0.03, 5000  # there, every batch is worth this share of the goal, or else so many draws
_SAMPLE_PRODUCTS = 1e8  # and a few hits hold much of the information, so all are kept, up to rows × features² of this


class MomentQuadratic(Quadratic[Model]):
    """The quadratic model that one batch gives. A step that would leave the precision no room is projected.

    That is needless if the maximum is known to be `bounded` away from there.
    """

    def __init__(
        self,
        model: Model,
        family: Family,
        batch: Integral,
        found: NewtonStep,
        keep: float,
        height: Height,
        *,
        bounded: bool = False,
    ) -> None:
        self.height = height
        self.parameters = model
        self.batch = batch
        self.information = found.information
        self.method = batch.method
        self.exact = batch.exact
        self.doubt = batch.doubt
        self.counts = found.counts
        self.seen = found.seen
        self.noise = found.noise
        self.allowance = batch.allowance
        self.freedom = found.freedom
        self.roughness = _ROUGH * (np.arange(len(found.seen)) != REST)
        self.margin = margin_of(model, family, found.information, found.step, EXACT_FLOOR if batch.exact else FLOOR)
        self._moves_room = found.whole and model.rank > CORE
        if self._moves_room:  # the whole step takes away the noise that the model has made room for
            self.margin = self.margin._replace(value=self.margin.value - model.rank * found.injected)
        self._family = family
        self._keep = keep
        self._whole = found.step
        self._measured = found.measured
        self.groups = found.groups
        self.leftovers = REST + 1 + np.flatnonzero(found.groups[REST + 1 :])
        if self.margin.outside and not bounded and not allowed_share(model, found.step, keep, self.margin.floor):
            self._whole = projected(model, family, found.information, found.step, self.margin)
            self.seen = found.mean_squares(self._whole)
            self.groups = 0 * found.groups  # a part of a projected step need not be allowed

    def inherit(self, carried: Carried) -> None:
        """Hear that the parameters were carried over from an earlier fit."""
        self.inherited = carried.error(self.information, len(self.counts), self.leftovers)

    def trusted(self, gains: Array) -> float:
        """A step keeps some of every precision, and its length is at most 1, or ½ along each stiff direction."""
        length = gains[STIFF] * math.sqrt(self.seen[STIFF] * max(self.counts[STIFF], 1))
        longest = max(1, math.sqrt(self.counts[STIFF]) / 2)
        share = safe_share(self.parameters, self.step(gains), self._keep, self.margin.floor)
        return min(share, longest / (length or 1))

    def step(self, gains: Array) -> Array:
        """Along the features, Newton's method may still be under way when the rest needs only averaging."""
        gain = float(gains[REST])
        step = gain * self._whole
        if gains[STIFF] != gain:
            step += float(gains[STIFF] - gain) * self._measured
        if self._moves_room and self._family is not Family.MEAN and not self.exact:
            drawn = max(self.noise[REST] - self.allowance, 0.0)
            error = self.seen[REST] - drawn
            step += room_for_noise(self.parameters, self._family, error, (1 - gain) ** 2 * error + gain**2 * drawn)
        return step

    def moved(self, step: Array) -> Model:
        model = self.parameters.stepped(step, self.margin.floor / 2)
        return model if self._family is Family.BOTH else followed(model, self.parameters, self._family, self.batch)

    def distance(self, first: Model, second: Model) -> float:
        step = self.parameters.step_to(first) - self.parameters.step_to(second)
        squares = self.information.mean_squares(step, self.information.coordinates(step))
        counts = np.array(self.information.counts)
        counts[SITES] = 0  # they are among the rest
        return float(squares @ counts / counts.sum())


class MomentObjective(Objective[Model]):
    """The log-likelihood in a `Model`. The data's moments are those that its frame whitens, or its `target`."""

    exact_goal = 1e-24  # nothing but rounding is left
    most_halvings = 3  # a simulated mass can be too low by more than its variance shows
    _weakest = 0.1  # a precision below which the boundary is near, and no more draws are spent on keeping clear of it

    def __init__(self, family: Family, integrator: Integrator, rule: StoppingRule, *, cautious: bool) -> None:
        self._family = family
        self._integrator = integrator
        self._rule = rule
        self._usual = rule.variance
        if integrator.exact:
            self.most_halvings = _EXACT_HALVINGS
        self._keep = _CAUTIOUS_KEEP if cautious else KEEP
        self._features: int | None = None  # how many the latest information had
        self._rare = False  # whether the latest batch was rare by that measure
        self._flattest: Flattest | None = None
        self._read: Read | None = None  # kept while the fit may finish
        self._outer: OuterPolytope | None = None
        self.carried: Carried | None = None  # the start, until a batch has measured it
        self._deep: OuterPolytope | None = None  # its slabs that bear on a step

    def quadratic(
        self, parameters: Model, wanted: Accuracy, previous: Quadratic[Model] | None
    ) -> MomentQuadratic | None:
        model = parameters
        family = self._family
        request = self._request(model, wanted)
        # A batch that may be the last also keeps a sample to search for flat directions in.
        keep = request.keep
        if wanted.may_finish and model.rank > CORE:
            keep = max(keep, rows_wanted(model, family))
        try:
            batch = self._integrator.integrate(model, request._replace(keep=keep, patient=previous is None))
        except LostMassError:
            return None
        self._read = (self._read or Read.of(model)) if wanted.may_finish and not batch.exact else None
        pinned = list(self._flattest.in_frame(model)) if self._flattest else batch.pinned
        cuts = Cuts.of(model, family, self._deep_cuts(model), CORE, pinned)
        quadratic = self._modelled(model, cuts, batch, request.keep, wanted.injected, previous)
        if quadratic is None:
            return None
        batch.merge_groups()
        if self.carried:
            quadratic.inherit(self.carried)
            self.carried = None
        noise = float(quadratic.noise.max())
        self._integrator.learn(batch, noise)
        self._rare = batch.mass is not None and batch.effective < _RARE * batch.calls
        self._features = len(quadratic.information.values)
        quadratic.affordable = self._usual * min(2 * noise * batch.calls, 1.0)  # for half the calls of plain draws
        return quadratic

    def objection(self, last: Move[Model], parameters: Model, *, converged: bool) -> Array | None:
        """The draws may have missed part of the region; or the features, a flat direction."""
        quadratic = last.quadratic
        assert isinstance(quadratic, MomentQuadratic)
        if not self._integrator.confirm(parameters, quadratic.batch):
            return np.ones(len(quadratic.counts))
        if not converged:
            return None
        found = flatter(quadratic.parameters, self._family, quadratic.information, quadratic.batch, self._flattest)
        if found is None:
            return None
        self._flattest = found
        return GROWTH * self._usual * (np.arange(len(quadratic.counts)) == STIFF)  # so the next step is all but whole

    @property
    def assumes_nothing(self) -> bool:
        return self._integrator.assumes_nothing

    def noise_ceiling(self, parameters: Model, leverage: float) -> float:
        """The least precision t moves by √(leverage·v), which must be a small part of t: mass can go as exp(−1/t).

        And r·v must be slight, since `room_for_noise` is only roughly right under truncation.
        """
        least = min(max(float(parameters.t.min()), self._weakest), 1.0)
        return min((_WOBBLE * least) ** 2 / (leverage or 1e-300), _QUIET / parameters.rank)

    def _deep_cuts(self, model: Model) -> OuterPolytope | None:
        if (outer := self._integrator.simulation.outer) is not self._outer:
            self._outer = outer
            self._deep = outer and outer._replace(slabs=deep(model, outer.slabs))
        return self._deep

    def _modelled(
        self, model: Model, cuts: Cuts, batch: Integral, rows: int, injected: float, previous: Quadratic[Model] | None
    ) -> MomentQuadratic | None:
        """The quadratic of a batch, with the information from so many `rows`; None if the last step overshot."""
        height = UNKNOWN
        if batch.log_mass is not None:
            height = Height(self._untruncated(model) - batch.log_mass, batch.log_mass_variance)
        if previous and previous.overshot(height, self._rule.n):
            return None
        found = newton_step(model, self._family, cuts, batch.thinned(rows), injected, self._read)
        return MomentQuadratic(model, self._family, batch, found, self._keep, height)

    def _untruncated(self, model: Model) -> float:
        """The mean log density of a row before truncation, less a constant."""
        data = model.data_moments
        value = model.nu @ data[0, 1:] - model.t @ data.diagonal()[1:] / 2 - model.log_integral
        if self._family is not Family.BOTH:  # the frame then follows the draws
            value -= la.log_determinant(model.colour) / 2
        return float(value)

    def _request(self, model: Model, wanted: Accuracy) -> Request:
        r = model.rank
        features = self._features
        if features is None:
            features = Family.BOTH.size(r) if r <= CORE else 0
        least, most = (each * features for each in _DRAWS_PER_FEATURE)
        keep = max(
            least,
            min(_SAMPLE[0] * (1 + r / _SAMPLE_RANK), _SAMPLE[1]),
            min(_KEPT / wanted.variance, most * wanted.current / (GROWTH * wanted.variance), most, _SAMPLE_VALUES / r),
        )
        effective = max(_SAMPLE[0], least / 2, _DRAWS_PER_DIMENSION * r)
        if self._rare and r > CORE:
            effective = max(effective, min(_EARLY[0] / wanted.goal, _EARLY[1]))
            keep = max(keep, min(1 / wanted.variance, _SAMPLE_VALUES / r, _SAMPLE_PRODUCTS / (features or 1) ** 2))
        return Request(effective, int(keep), wanted.variance, wanted.goal, costs.step(r, features, least))


def room_for_noise(model: Model, family: Family, before: float, after: float) -> Array:
    """The step that keeps the covariance unbiased, as the variance of the error in T goes from `before` to `after`.

    An error ε with the variance v in each entry raises T⁻¹ by about ε² + ε⁴, which is x(1 + x)·I for x = r·v.
    That is slight in one variance, but is the same in all, and would use up a small precision.
    So T always carries that much more.
    """
    body = np.zeros((model.rank,) * 2, storage(model.rank))
    x, y = model.rank * before, model.rank * after
    la.diagonal(body)[:] = x * (1 + x) - y * (1 + y)
    return family.completed(np.zeros(model.rank), body, model)
