"""The log-likelihood of rows that share one normal. Its score is the data's moments less the truncated normal's."""

import math
from dataclasses import replace

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate import costs
from ..._integrate.interface import Integral, Integrator, Request
from ..._integrate.simulation import LostMassError
from ..boundary import EXACT_FLOOR, FLOOR, KEEP
from ..climbing import UNKNOWN, Height
from ..family import Family
from ..newton import GROWTH
from ..objective import REST, SITES, STIFF, Accuracy, Move, Objective, Quadratic
from ..outcome import StoppingRule
from .constraints import allowed_share, margin_of, projected, safe_share
from .directions import Cuts
from .features import CORE
from .flattest import Flattest, flatter, rows_wanted
from .newton_step import NewtonStep, newton_step
from .reframing import followed

_CAUTIOUS_KEEP = 0.5  # in place of `KEEP`, for plain rejection, which pays dearly for lost mass
_ROUGH = 0.1  # the squared relative error of a step along a stiff direction, which is known only roughly
# See `noise_ceiling` for these three.
_CEILING = 0.02
_WEAKEST = 0.1
WOBBLE = 0.2
# The least and the most draws for each feature, in the sample that gives the information. With 40 the information errs
# by a fifth, which serves on the way. With 300 it errs by a twelfth.
_DRAWS_PER_FEATURE = (40, 300)
_KEPT = 0.04  # within those limits, the sample is this share of the draws that a batch is worth
_SAMPLE = (600, 4000)  # the least sample, which the sites need, grows with the rank between these sizes
_SAMPLE_VALUES = 4e6  # values in the whole sample, at most
_SAMPLE_RANK = 4  # the first figure is added again for each so many dimensions, up to the second
_DRAWS_PER_DIMENSION = 6  # the fewest in a batch: its covariance must be well clear of singular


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
        self._family = family
        self._keep = keep
        self._whole = found.step
        self._measured = found.measured
        self.groups = found.groups
        if self.margin.outside and not bounded and not allowed_share(model, found.step, keep, self.margin.floor):
            self._whole = projected(model, family, found.information, found.step, self.margin)
            self.seen = found.mean_squares(self._whole)
            self.groups = 0 * found.groups  # a part of a projected step need not be allowed

    def trusted(self, gains: Array) -> float:
        """A step keeps some of every precision, and its length is at most 1, or ½ along each stiff direction."""
        length = gains[STIFF] * math.sqrt(self.seen[STIFF] * max(self.counts[STIFF], 1))
        longest = max(1, math.sqrt(self.counts[STIFF]) / 2)
        share = safe_share(self.parameters, self.step(gains), self._keep, self.margin.floor)
        return min(share, longest / (length or 1))

    def step(self, gains: Array) -> Array:
        """Along the features, Newton's method may still be under way when the rest needs only averaging."""
        step = gains[REST] * self._whole
        return step if gains[STIFF] == gains[REST] else step + (gains[STIFF] - gains[REST]) * self._measured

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

    def __init__(self, family: Family, integrator: Integrator, rule: StoppingRule, *, cautious: bool) -> None:
        self._family = family
        self._integrator = integrator
        self._runner = integrator.simulation.runner
        self._rule = rule
        self._usual = rule.variance
        self._keep = _CAUTIOUS_KEEP if cautious else KEEP
        self._features: int | None = None  # how many the latest information had
        self._flattest: Flattest | None = None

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
        pinned = list(self._flattest.in_frame(model)) if self._flattest else batch.pinned
        cuts = Cuts.of(model, family, self._integrator.simulation.outer, CORE, pinned)
        quadratic = self._modelled(model, cuts, batch, request.keep, wanted.injected, previous)
        if quadratic is None:
            return None
        noise = float(quadratic.noise.max())
        self._integrator.learn(batch, noise)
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
        found = flatter(
            quadratic.parameters, self._family, quadratic.information, quadratic.batch, self._flattest, self._runner
        )
        if found is None:
            return None
        self._flattest = found
        return GROWTH * self._usual * (np.arange(len(quadratic.counts)) == STIFF)  # so the next step is all but whole

    @property
    def assumes_nothing(self) -> bool:
        return self._integrator.assumes_nothing

    def noise_ceiling(self, parameters: Model, leverage: float) -> float:
        return noise_ceiling(parameters, leverage)

    def unbiased(self, parameters: Model, injected: float) -> Model:
        """The mean is left as it is."""
        if self._family is Family.MEAN or parameters.rank <= CORE:
            return parameters
        t = parameters.t + inversion_bias(parameters, injected)
        return replace(parameters, nu=parameters.nu * t / parameters.t, t=t)

    def _modelled(
        self, model: Model, cuts: Cuts, batch: Integral, rows: int, injected: float, previous: Quadratic[Model] | None
    ) -> MomentQuadratic | None:
        """The quadratic of a batch, with the information from so many `rows`; None if the last step overshot."""
        height = UNKNOWN
        if batch.log_mass is not None:
            height = Height(self._untruncated(model) - batch.log_mass, batch.log_mass_variance)
        if previous and previous.overshot(height, self._rule.n):
            return None
        found = newton_step(model, self._family, cuts, batch.thinned(rows), injected, self._runner)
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
        return Request(effective, int(keep), wanted.variance, wanted.goal, costs.step(r, features, least))


def noise_ceiling(model: Model, leverage: float) -> float:
    """The most variance that a step may add along each direction.

    Noise of variance v moves T's eigenvalues by up to 2√(r·v), and lowers the least by r·v. With r·v = 0.02 the
    first stays under 0.3; it is scaled by the least precision t, down to a tenth, for the second. And t itself
    moves by √(leverage·v), which must be a small part of it: the region's mass can fall as fast as exp(−1/t).
    """
    least = min(max(float(model.t.min()), _WEAKEST), 1.0)
    return min(_CEILING * least / model.rank, (WOBBLE * least) ** 2 / (leverage or 1e-300))


def inversion_bias(model: Model, variance: float) -> float:
    """The precision to add, so that inverting T gives an unbiased covariance.

    Noise ε of variance v in each entry of T raises T⁻¹ by T⁻¹·E[εT⁻¹ε]·T⁻¹, and E[εT⁻¹ε] is about v·tr(T⁻¹)·I. That is
    slight in one variance, but is the same in all, so it does not average out. Flat directions are not counted fully:
    their noise is not that of the rest.
    """
    return variance * float(np.minimum(1 / model.t, 1 / _WEAKEST).sum())
