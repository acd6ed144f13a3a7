"""The objective by moments, when the rows that were lost have been counted."""

import math
from dataclasses import replace

import numpy as np

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.choice import exact_integrator
from ..._integrate.interface import Integral, Integrator, Request
from ..._integrate.simulation import EmptyError, ExhaustedError
from ..boundary import Margin
from ..climbing import Height
from ..count import NO_MISS, NOTHING_OUTSIDE, RESOLVED, RESOLVED_EXACTLY, Count, Counted, deviance, log_odds_of
from ..family import Family
from ..objective import REST, STIFF, Quadratic
from ..outcome import StoppingRule
from .carried import Carried
from .counted_step import FLATTEST, CountedStep, Odds, controlled
from .directions import Cuts
from .information import inner
from .moment_objective import MomentObjective, MomentQuadratic
from .newton_step import GroupScores, NewtonStep, newton_step

MASS = -1  # the kind of direction that is added
_NEARLY_ALL = 1e-3  # an exact 1 − α below this is taken from the outside's own integral
_KURTOSIS = 4.0  # about that of one draw's part in the error of the moments
_SECOND_ORDER = 0.25  # the most that ℓ is corrected by: the series holds only for short steps
_NO_FLOOR = 1e-30  # of the precision: lost rows cannot make up for a density that tends to 0
_PATIENCE = 1e10  # multiply-adds on draws, a few seconds' worth, that any count is given
_HOPELESS = 400.0  # a `discord` of 20 standard errors
_WATCHED = 3  # steps, over which that has not halved
_WATCHED_ROUGHLY = 12  # if their batches were small: far from a count, the loop never asks for large ones


class CountedQuadratic(MomentQuadratic):
    """It adds the mass to the kinds of direction."""

    def __init__(
        self,
        model: Model,
        family: Family,
        batch: Integral,
        found: NewtonStep,
        keep: float,
        height: Height,
        counted: CountedStep,
    ) -> None:
        super().__init__(model, family, batch, found, keep, height, bounded=True)
        self.log_odds = counted.log_odds
        self.alone = counted.alone
        self.counted = counted
        odds = counted.odds
        leverage = 0.0 if self.exact else counted.weakest_leverage()
        self.margin = Margin(math.inf, leverage, self.margin.least, _NO_FLOOR)

        noise = found.noise
        if not self.exact:  # the draws' own moments enter the score times 1 − μ/(1 − α)
            noise = noise * max(1 - counted.guess / odds.lost, 1) ** 2 * counted.flatness
        of_mass = _mass_noise(counted, batch, noise[[STIFF, REST]].max(), family.size(model.rank))
        if not self.exact and counted.flatness >= 1 / FLATTEST:
            self.doubt = "n_outside is so far from what the rows suggest that the likelihood has no clear maximum"
        self._change = counted.log_odds - odds.log
        self.seen = np.append(self.seen, self._change**2 * (1 / counted.leverage + counted.curvature))
        self.noise = np.append(noise, of_mass)
        self.counts = np.append(self.counts, 1)
        self.groups = np.append(self.groups, self.groups.max() + 1)
        self.roughness = np.append(self.roughness, self.roughness[STIFF])

    def inherit(self, carried: Carried) -> None:
        """The count holds the mass still, so all that the change in the data has done to it is an error."""
        super().inherit(carried)
        assert self.inherited is not None
        counted = self.counted
        moved = inner(counted.odds.gradient, carried.change)
        self.inherited[MASS] += moved**2 * (1 / counted.leverage + counted.curvature)

    def step(self, gains: Array) -> Array:
        """Whatever shares the other kinds take, ℓ moves by its own."""
        step = super().step(gains)
        if self.exact:
            return step
        counted = self.counted
        gradient = counted.odds.gradient
        made = inner(gradient, step - gains[REST] * self._whole) + gains[REST] * self._change
        wanted = gains[MASS] * self._change - counted.share * second_order(counted, step)
        return step + counted.normal * (wanted - made) / counted.leverage


def _mass_noise(counted: CountedStep, batch: Integral, of_rows: float, parameters: int) -> float:
    """The variance of a step along ℓ, of which the count decides a share s, and the rows the rest.

        s·w·Var ℓ + (1 − s)·(the noise `of_rows` + Var(‖ε‖²/(1 − α))/γᵀH⁻¹γ).

    The last term is there because `shared_noise` takes away only the mean of ‖ε‖², and that varies from batch to batch.
    """
    odds, share = counted.odds, counted.share
    rarer = batch.effective * min(odds.lost / (1 - odds.lost or 1), 1)  # of the hits and the misses
    of_square = odds.shared**2 * (2 / parameters + _KURTOSIS / rarer)
    noise = share * counted.curvature * odds.variance + (1 - share) * (of_rows + of_square / counted.leverage)
    if odds.lost < RESOLVED:  # γ may be mostly noise, so the count is taken to matter in full
        return max(noise, counted.count.curvature(-math.log(counted.count.ratio)) * odds.variance)
    return noise


def second_order(counted: CountedStep, step: Array) -> float:
    """What γ·step misses of the change in ℓ: ½ step·(Var_in t − Var_out t)·step.

    It adds up over all directions, so noise that is slight in each can move the mass by many standard errors.
    """
    return float(np.clip(-inner(step, counted.outside_excess(step)) / 2, -_SECOND_ORDER, _SECOND_ORDER))


def shared_noise(model: Model, family: Family, batch: Integral) -> float:
    """E‖ε‖², where ε is the error of the batch's moments. The score has −ε, and γ has ε/(1 − α).

    Left in their product, it would pass for a change of the mass.
    """
    return GroupScores.of(model, family, batch).squared_noise


class CountedObjective(MomentObjective):
    """Σ log φ(xᵢ) + m·log(1 − α). It always has a finite maximum, but need not be concave."""

    most_halvings = 20
    _weakest = 0.0  # the mass depends on the log of each precision, however small that is

    def __init__(
        self,
        family: Family,
        integrator: Integrator,
        rule: StoppingRule,
        count: Count,
        start: Model,
        *,
        cautious: bool,
        insist: bool,
    ) -> None:
        super().__init__(family, integrator, rule, cautious=cautious)
        self._count = count
        self._start = start
        self._insist = insist
        self._discords: list[float] = []  # of each step

    def _modelled(
        self, model: Model, cuts: Cuts, batch: Integral, rows: int, injected: float, previous: Quadratic[Model] | None
    ) -> CountedQuadratic | None:
        odds = self._odds(model, batch)
        if odds is None and previous is None:
            raise ValueError(NOTHING_OUTSIDE)
        if odds is None:
            return None
        ratio = self._count.ratio
        value = self._untruncated(model) - ratio * float(np.logaddexp(0, odds.log))
        height = Height(value, (ratio * (1 - odds.lost)) ** 2 * odds.variance)
        if previous and previous.overshot(height, self._rule.n):
            return None
        counted = CountedStep(model, self._family, batch, self._count, odds)
        shifted = replace(model, target=model.data_moments + counted.guess * odds.gradient)
        found = newton_step(shifted, self._family, cuts, batch.thinned(rows), injected, self._read, counted.amendment)
        self._give_up_if_futile(model, batch, counted)
        return CountedQuadratic(model, self._family, batch, found, self._keep, height, counted)

    def _give_up_if_futile(self, model: Model, batch: Integral, counted: CountedStep) -> None:
        """Steps soon reconcile a right count with the rows. If they do not, precision is not worth its cost."""
        n, count = self._rule.n, self._count
        if self._insist or batch.exact or not count.ratio:
            return
        of_count = n * float(deviance(count.ratio, counted.odds.log))
        discord = max(counted.alone.discord(n, n * count.ratio, 0.0), of_count)
        self._discords.append(discord)
        watched = _WATCHED if batch.effective * self._rule.variance >= 1 else _WATCHED_ROUGHLY
        latest = self._discords[-watched:]
        lasting = len(latest) == watched and min(latest) > max(_HOPELESS, latest[0] / 2)
        if lasting and self._integrator.simulation.calls * model.rank**2 > _PATIENCE:
            reason = Counted(n * count.ratio, counted.odds.log, discord).disagreement(n)
            raise ExhaustedError(f"{reason}. To go on with the count, set max_draws")

    def _odds(self, model: Model, batch: Integral) -> Odds | None:
        """None if nothing lies outside. The groups' total weights show the error of the mass."""
        assert batch.log_mass is not None
        inside = controlled(batch)
        if batch.exact and batch.log_mass > -_NEARLY_ALL:
            try:
                outside = self._outside and self._outside.integrate(model, Request(0))
            except EmptyError:
                outside = None
            if outside and outside.log_mass is not None and outside.log_mass > -math.inf:
                gradient = self._family.project(inside - outside.moments, model)
                return Odds(batch.log_mass - outside.log_mass, 0.0, gradient)
            if batch.log_mass > -(RESOLVED_EXACTLY**2):
                return None
        log_mass = min(batch.log_mass, -NO_MISS / batch.effective)
        lost = -math.expm1(log_mass)
        gradient = self._family.project((inside - model.moments) / lost, model)
        gradient[0, 0] = 0
        if batch.exact:
            return Odds(log_odds_of(log_mass), 0.0, gradient)
        variance = batch.log_mass_variance
        return Odds(
            log_odds_of(log_mass), variance / lost**2, gradient, shared_noise(model, self._family, batch) / lost
        )

    @lazy
    def _outside(self) -> Integrator | None:
        simulation = self._integrator.simulation
        complement = simulation.oracle.program.complement().compile()
        return exact_integrator(replace(simulation, oracle=complement, outer=None), self._start)
