"""Independent draws: by rejection, or by importance sampling."""

import math
from functools import partial

import numpy as np

from ..._base.types import Array, Real
from ..._frame.model import Model, working_type
from ..._kernels.generator import SOBOL_DIMENSIONS
from ..._kernels.hadamard import TERMS
from .. import costs
from ..interface import Integral
from ..simulation import Simulation, out_of_calls
from ..units import Units, group_count
from .draws import ORDERS, blend, lay_out, propose, run_units
from .method import Method

_SHARES = np.array([0, 0.25, 0.5, 0.7, 0.85, 1])  # of the way from the model to the data, for the proposal
_NEARLY_BEST = 0.2  # in the log of the weights' variance: a sample understates heavy tails, so the milder share wins
_ALIKE = 0.1  # a total divergence below which the model is as good a proposal as any blend
_ADAPT_ROWS = 20_000  # draws on which the blends are compared: a thousandth of them can hold half the variance
# What each turn adds to the variance, times the share of draws that hit. Terms of the fourth degree give 1/64. The rest
# is the base rows' own error, which the control variate removes only as far as the information is right.
_SHARED_ERROR = 0.06
_SPAN = 1.5  # base rows for each dimension, at least
_FEWEST_ROWS = 1000  # and in all: along a flat direction that no feature follows, a batch is worth only its base rows
_SAMPLE_TURNS = 2  # hits in the sample for each base row, at most: more would hardly be new to the information
_FIRST_RATE = 0.35  # effective draws for each call, by which the first batch is sized


class Rejection(Method):
    """Propose from the model itself."""

    name = "rejection"
    rate = _FIRST_RATE
    _share = 0.0  # how far the proposal is moved from the model towards the data

    def __init__(self, simulation: Simulation, model: Model) -> None:
        super().__init__(simulation, model)
        self.order = 1 + (model.rank <= SOBOL_DIMENSIONS) / max(model.rank, 2)
        self._real: Real | None = None
        self._turns(model)

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        simulation, r = self.simulation, model.rank
        if simulation.left < 2 * TERMS * group_count(r):
            raise out_of_calls(simulation)
        self._real = self._real or working_type(model)
        q, log_factor = propose(model, self._real, self._share)
        most = calls / max(_SPAN * r, _FEWEST_ROWS, keep / _SAMPLE_TURNS)
        turns = int(max(1, min(self._turns(model), most)))
        units = Units(simulation, r, min(calls, simulation.left) * self.price, summed=moments)
        sizes = calls / units.count, simulation.left / units.count
        layout = lay_out(*sizes, turns, len(model.centre), simulation.oracle.python)
        kept = math.ceil(keep / units.count)
        totals = units.run(run_units, q, layout, kept, simulation.buffers, moments, calls=layout.calls)
        batch = totals.batch(self.name, units.count * layout.calls, log_factor)
        simulation.calls += batch.calls
        self.rate = max(batch.effective, 0.5) / batch.calls
        return batch

    def observe(self, model: Model, batch: Integral) -> None:
        """A batch by another method measures the mass too, and so shows what plain draws would now cost."""
        if batch.mass is not None:
            self.rate = batch.mass
            self._turns(model)

    def _turns(self, model: Model) -> int:
        """Choose how often a base row is used in a large batch, and set the price.

        The work for a given variance goes as (fresh + T·each)(1 + κT)/T, which is least at T² = fresh/(each·κ).
        """
        width, r = model.colour.shape
        fresh = costs.base_row(r, width)
        each = costs.mixed_draw(r if self._share else 0, width) + costs.python_call(self.simulation.oracle.python)
        best = math.sqrt(fresh / ((each + costs.oracle_call(width)) * _SHARED_ERROR * self.rate))
        turns = int(max(1, min(best, ORDERS[-1]))) if r > SOBOL_DIMENSIONS else 1
        self.price = fresh / turns + each
        return turns


class Importance(Rejection):
    """Propose from a normal between the model and the data."""

    name = "importance"
    local = True
    _boldest = len(_SHARES)
    _latest: tuple[Model, Integral] | None = None  # the latest batch with any hits

    def prepare(self, model: Model) -> bool:
        """Choose the blend. It declines if its draws would be those of plain rejection."""
        if self._latest:
            self._share = self._best_share(*self._latest)
        else:  # with no hit to learn from, propose where the frame says that the draws lie
            self._share = float(model.divergence.sum() > _ALIKE)
        return self._share > 0

    def observe(self, model: Model, batch: Integral) -> None:
        if len(batch.sample):
            self._latest = model, batch

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        batch = super().draw(model, calls, keep, moments)
        batch.log_ratio = partial(_log_ratio, model, self._share)
        if batch.doubt:  # be more careful, and let chains have their turn
            self.rate /= 2
            self._boldest = max(2, int(np.searchsorted(_SHARES, self._share)))
        return batch

    def learn(self, batch: Integral, variance: float) -> None:
        """A blend that was too bold says nothing of the milder ones."""
        if not batch.doubt or self._boldest > np.searchsorted(_SHARES, self._share):
            super().learn(batch, variance)

    def _best_share(self, model: Model, batch: Integral) -> float:
        """The blend that would have given the most even weights on an earlier batch."""
        if model.divergence.sum() <= _ALIKE:
            return 0.0
        y = batch.sample[:_ADAPT_ROWS].astype(np.float64)
        # Rows far out along the shift count for more in the moments, and are the ones that a blend starves.
        weights = batch.weights[:_ADAPT_ROWS] * (1 + (y @ model.nu / (np.linalg.norm(model.nu) or 1)) ** 4)
        nu, t = blend(model, _SHARES[: self._boldest, None])
        log_ratio = y @ (model.nu - nu).T - (y * y) @ (model.t - t).T / 2
        top = log_ratio.max(0)
        cost = top + np.log(weights @ np.exp(log_ratio - top)) + (nu * nu / t - np.log(t)).sum(1) / 2
        return float(_SHARES[np.argmax(cost <= cost.min() + _NEARLY_BEST)])


def _log_ratio(model: Model, share: float, y: Array) -> Array:
    """As in `Integral`."""
    return _log_density(model.nu, model.t, y) - _log_density(*blend(model, share), y)


def _log_density(nu: Array, t: Array, y: Array) -> Array:
    return (np.log(t / (2 * math.pi)).sum() - (y - nu / t) ** 2 @ t) / 2
