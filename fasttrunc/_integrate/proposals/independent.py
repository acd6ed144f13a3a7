"""Independent draws: by rejection, or by importance sampling."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._base.types import Array, Real
from ..._frame.model import Model, working_type
from ..._kernels.draws import TILE, TOTAL, UNEVEN, Proposal
from ..._kernels.generator import SOBOL_DIMENSIONS
from .. import costs
from ..interface import MASS_KNOWN, UNSEEN, Integral, effective_size
from ..simulation import Simulation, out_of_calls
from ..units import Totals, Units, group_count, kept_hits
from .draws import blend, lay_out, propose, run_units
from .method import Method
from .tables import DEFENSIVE, ProposalTable

_SHARES = np.array([0, 0.25, 0.5, 0.7, 0.85, 1])  # of the way from the model to the data, for the proposal
_NEARLY_BEST = 0.2  # in the log of the weights' variance: a sample understates heavy tails, so the milder share wins
_ALIKE = 0.1  # a total divergence below which the model is as good a proposal as any blend
_ADAPT_ROWS = 1000  # draws on which the blends are compared
_MAX_ROUNDS = 24  # uses of one block of normals: three passes of rotations mix it no further
# Reused normals share the block's error, which the control variate removes only where the information is right. So
# each round adds this much to the variance, times the share of pairs that hit (fitted to rules in 30 to 150 columns).
_SHARED_ERROR = 0.06
_SPAN = 10  # fresh rows for each dimension that the control variate needs, to span the space well
_FIRST_RATE = 0.35  # effective draws for each call, by which the first batch is sized
_REDUNDANT = 0.3  # a correlation of mirrored hits at which fresh points are worth their higher price

_PILOTS = 4  # rounds of learning the tables, at most
_PILOT_CALLS = 8192  # in the first round
_MAX_PILOT_CALLS = 1 << 19  # in any round
_PILOT_GROWTH = 4  # after a pilot with too few hits: three such cover a mass 64 times smaller
_PILOT_SHARE = 0.05  # of the batch's calls, at most, for one pilot
_PILOT_HITS = 300, 1000  # effective hits that shape a table well enough: at least, and at most for each table
_EVEN_SHARE = 0.2  # of a first table's probability, spread evenly over its cells


class Rejection(Method):
    """Propose from the model itself."""

    name = "rejection"
    rate = _FIRST_RATE
    _share = 0.0  # how far the proposal is moved from the model towards the data
    _hits = 0.0  # the share of pairs with a hit, in the latest batch
    _pairing = 1.0  # the rate over the mass: a half where mirrored proposals both hit
    _sides = 2  # of each z that are tested

    def __init__(self, simulation: Simulation, model: Model) -> None:
        super().__init__(simulation, model)
        self.order = 1 + (model.rank <= SOBOL_DIMENSIONS) / max(model.rank, 2)
        self._real: Real | None = None
        self._rounds(model, 0, math.inf)

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        return self._simulate(model, *self._propose(model), calls, keep, moments)

    def observe(self, model: Model, batch: Integral) -> None:
        """A batch by another method measures the mass too, and so shows what plain draws would now cost."""
        if batch.mass is not None:
            self.rate = self._hits = min(batch.mass * self._pairing, 1 / self._sides)
            self._rounds(model, 0, math.inf)

    def _propose(self, model: Model, tables: Sequence[ProposalTable] = ()) -> tuple[Proposal, float]:
        self._real = self._real or working_type(model)
        return propose(model, self._real, tables, self._share)

    def _rounds(self, model: Model, k: int, calls: float) -> int:
        """Choose how often a block is used, and set the price.

        The work for a given variance goes as (fresh + R·each)(1 + κR)/R, which is least at R² = fresh/(each·κ).
        """
        width, r = model.colour.shape
        efficiency = min(self._sides * self.rate, 1.0)
        hits = max(self._hits, efficiency)
        fresh = costs.fresh_pair(r, width)
        product = hits * costs.summed_hit(r)
        test = costs.tested_pair(r, width * self._sides / 2, k, hits if self._share else 0.0)
        each = test + product + self._sides * costs.oracle_call(width)
        rounds = min(round(math.sqrt(fresh / (each * _SHARED_ERROR * efficiency))), _MAX_ROUNDS)
        rounds = int(max(1, min(rounds, calls / (_SPAN * r)))) if r > SOBOL_DIMENSIONS else 1
        self.price = (fresh + rounds * (test + product)) / (self._sides * rounds)
        self.price += costs.python_call(self.simulation.oracle.python)
        return rounds

    def _simulate(
        self, model: Model, q: Proposal, log_factor: float, calls: float, keep: int, moments: bool
    ) -> Integral:
        simulation, r = self.simulation, model.rank
        if simulation.left < 2 * TILE * group_count(r):
            raise out_of_calls(simulation)
        rounds = self._rounds(model, len(q.cells), calls)
        units = Units(simulation, r, min(calls, simulation.left) * self.price, summed=moments)
        sizes = calls / units.count * 2 / self._sides, simulation.left / units.count
        layout = lay_out(*sizes, rounds, len(model.centre), simulation.oracle.python)
        q = q._replace(mirrored=self._sides == 2)
        kept = math.ceil(keep / units.count)
        totals = units.run(run_units, q, layout, kept, simulation.buffers, moments, calls=layout.calls)
        batch = totals.batch(self.name, units.count * layout.calls * self._sides // 2, log_factor)
        simulation.calls += batch.calls
        self.rate = max(batch.effective, 0.5) / batch.calls
        self._hits = self._sides * totals.hits / batch.calls
        if q.mirrored and r > SOBOL_DIMENSIONS and _mirror_correlation(totals, self._hits) > _REDUNDANT:
            self._sides = 1
            self.rate = min(self.rate * (1 + totals.overlap), 1.0)
        if batch.mass is not None:
            self._pairing = self.rate / batch.mass
        return batch


class Importance(Rejection):
    """Propose where the region is.

    The few coordinates that it changes most come from tables, and the others from a normal
    between the model and the data.
    """

    name = "importance"
    local = True
    _boldest = len(_SHARES)
    _latest: tuple[Model, Integral] | None = None  # the latest batch with any hits

    def prepare(self, model: Model) -> bool:
        """Choose the blend. It declines if its draws would be those of plain rejection."""
        if self._latest:
            self._share = self._best_share(*self._latest)
        else:  # with no hit to learn from, propose where the frame says that the draws lie
            self._share = float(model.divergence[model.leading :].sum() > _ALIKE)
        return self._share > 0 or model.leading > 0

    def observe(self, model: Model, batch: Integral) -> None:
        if len(batch.sample):
            self._latest = model, batch

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        tables = self._tables(model, calls)
        batch = self._simulate(model, *self._propose(model, tables), calls, keep, moments)
        batch.unseen = self.unseen = self._unseen(math.exp(batch.log_mass or 0.0), len(tables))
        batch.log_ratio = partial(_log_ratio, model, tables, self._share)
        if batch.doubt:  # be more careful, and let chains have their turn
            self.rate /= 2
            self._boldest = max(2, int(np.searchsorted(_SHARES, self._share or 1)))
        return batch

    def _unseen(self, mass: float, tables: int) -> float:
        """Only the defensive share of the draws can show a part of the region that the tables have missed.

        That is pursued for up to as many calls as exact draws would take, and not if even those would show nothing.
        """
        hit_rate = mass * DEFENSIVE / max(tables, 1)
        goal = self.simulation.goal
        if not tables or hit_rate < goal:
            return UNSEEN
        return max(min(UNSEEN * self.rate / hit_rate, self.rate / (2 * math.sqrt(goal))), UNSEEN)

    def _best_share(self, model: Model, batch: Integral) -> float:
        """The blend that would have given the most even weights on an earlier batch."""
        k = model.leading
        if model.divergence[k:].sum() <= _ALIKE:
            return 0.0
        y = batch.sample[:_ADAPT_ROWS, k:].astype(np.float64)
        weights = batch.weights[:_ADAPT_ROWS]
        nu, t = blend(model, k, _SHARES[: self._boldest, None])
        log_ratio = y @ (model.nu[k:] - nu).T - (y * y) @ (model.t[k:] - t).T / 2
        top = log_ratio.max(0)
        cost = top + np.log(weights @ np.exp(log_ratio - top)) + (nu * nu / t - np.log(t)).sum(1) / 2
        return float(_SHARES[np.argmax(cost <= cost.min() + _NEARLY_BEST)])

    def _tables(self, model: Model, calls: float) -> list[ProposalTable]:
        """Learn the tables from pilot draws: few if they hit well, and a larger share of the batch if not."""
        k = model.leading
        simulation = self.simulation
        size = _PILOT_CALLS
        tables = [ProposalTable.first(model.nu[j], model.t[j], _EVEN_SHARE / k) for j in range(k)]
        enough = min(max(_PILOT_HITS[0], calls / _PILOT_HITS[1]), k * _PILOT_HITS[1])
        for _ in range(_PILOTS if k else 0):
            if simulation.left < _PILOTS * size:
                break
            q = self._propose(model, tables)[0]
            rounds = 1 if len(q.sobol) else _MAX_ROUNDS // 3
            layout = lay_out(size, simulation.left, rounds, len(model.centre), simulation.oracle.python)
            task = (simulation.seeds(1), q, layout, layout.calls // 2, simulation.buffers, False, k)
            (out,) = simulation.runner.map(run_units, simulation.oracle, [task], size * self.price / 4, local=True)
            simulation.calls += layout.calls
            hits, weights = kept_hits(out)
            if len(hits):
                blur = out.weight_sums[0, UNEVEN] / out.weight_sums[0, TOTAL]
                tables = [table.refined(hits[:, j], weights, blur, k) for j, table in enumerate(tables)]
                if effective_size(weights / weights.max()) > enough:
                    break
            size = int(max(size, min(_PILOT_GROWTH * size, _PILOT_SHARE * calls, _MAX_PILOT_CALLS)))
        return tables


def _log_ratio(model: Model, tables: list[ProposalTable], share: float, y: Array) -> Array:
    """As in `Integral`."""
    k = len(tables)
    proposed = sum(table.log_density(y[:, j]) for j, table in enumerate(tables))
    return _log_density(model.nu, model.t, y) - _log_density(*blend(model, k, share), y[:, k:]) - proposed


def _log_density(nu: Array, t: Array, y: Array) -> Array:
    return (np.log(t / (2 * math.pi)).sum() - (y - nu / t) ** 2 @ t) / 2


def _mirror_correlation(totals: Totals, paired_hits: float) -> float:
    """Between a hit at z and one at −z. Second moments are even in z, so a pair's variance grows by this share."""
    share = paired_hits / (2 - totals.overlap)
    return (totals.overlap - share) / (1 - share) if totals.hits > MASS_KNOWN and share < 1 else 0.0
