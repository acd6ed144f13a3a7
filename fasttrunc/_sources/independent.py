"""Independent draws: by rejection, or by importance sampling."""

import math

import numpy as np
from scipy.special import logsumexp

from .._base.types import Array
from .._frame.model import Model, storage
from .._kernels.draws import HITS, LARGEST, SQUARES, TILE, TOTAL, UNEVEN, Proposal, Sums
from .._kernels.generator import SOBOL_DIMENSIONS
from .batch import Batch, Context, Source, effective_size, group_count, out_of_calls
from .proposals import Buffers, blend, lay_out, propose, run_units, working_type
from .tables import Table

_UNIT_WORK = 1e8  # longer groups are cut up, so that many workers can share them
_PILOT_CALLS = 8192
_SHARES = np.array([0, 0.25, 0.5, 0.7, 0.85, 1])


class Rejection(Source):
    """Propose from the model itself."""

    name = "rejection"
    _share = 0.0  # how far the proposal is moved from the model towards the data
    _hits = 0.0  # the share of pairs with a hit, in the latest batch

    def __init__(self, context: Context, model: Model, sibling: "Rejection | None" = None) -> None:
        """A `sibling` shares its memory: a batch's sums last only until either draws again."""
        super().__init__(context, rate=0.35, price=0.0, order=1 + (model.rank <= SOBOL_DIMENSIONS) / max(model.rank, 2))
        shape = (2, group_count(model.rank), model.rank + 1, model.rank + 1)
        self._real: type = sibling._real if sibling else working_type(model)
        self._buffers: Buffers = sibling._buffers if sibling else Buffers()
        self._groups: Array = sibling._groups if sibling else np.empty(shape, storage(model.rank))
        self._rounds(model, 0, math.inf)

    def draw(self, model: Model, calls: float, keep: int) -> Batch:
        return self._simulate(model, *propose(model, self._real), calls, keep)

    def _rounds(self, model: Model, k: int, calls: float) -> tuple[int, int]:
        """Choose how often a block of normals is used, and how often in full; and set the price."""
        width, r = model.colour.shape
        efficiency = min(2 * self.rate, 1.0)
        hits = max(self._hits, efficiency)
        fresh = r * (0.8 + 0.022 * width + 0.016 * r)
        thin = 14 + 1.4 * width + 20 * k + hits * bool(self._share) * (8 + 0.2 * r)
        product = hits * (8 + r * (0.3 + 0.016 * r))
        # When nearly every pair hits, most of the error belongs to the block, and reuse gains less.
        rounds = full = round(max(1, min(4 * fresh / (thin + product), 8 / efficiency - 2, 24)))
        if k and product > thin:
            full = math.ceil(full / 3)
            rounds = min(full + round((fresh + full * product) / thin), 24)
        # The control variate needs the blocks to span the space well.
        rounds = int(max(1, min(rounds, calls / (10 * r)))) if r > SOBOL_DIMENSIONS else 1
        self.price = (fresh + rounds * thin + min(full, rounds) * product) / (2 * rounds)
        self.price += 20 * self.context.oracle.python
        return rounds, full

    def expect(self, model: Model, rate: float) -> None:
        """Take a rate that was measured some other way."""
        self.rate = self._hits = rate
        self._rounds(model, 0, math.inf)

    def _simulate(self, model: Model, q: Proposal, log_factor: float, calls: float, keep: int) -> Batch:
        context, r, groups = self.context, model.rank, group_count(model.rank)
        if context.left < 2 * TILE * groups:
            raise out_of_calls(context)
        rounds = self._rounds(model, len(q.cells), calls)
        work = min(calls, context.left) * self.price
        units = groups * math.ceil(work / (groups * max(_UNIT_WORK, 200 * r * r)))
        layout = lay_out(calls / units, context.left / units, *rounds, len(model.centre), context.oracle.python)
        seeds, keep = context.seeds(units), math.ceil(keep / units)
        size = max(1, min(units // context.runner.share(work), 2**20 // (r + 1) ** 2))
        tasks = [(q, seeds[first : first + size], layout, keep, self._buffers) for first in range(0, units, size)]

        sums, control = self._groups
        tallies, kept, done = [], [], 0
        for out in context.runner.map(run_units, context.oracle, tasks, work):
            _add_cyclically(sums, out.moments, done)
            _add_cyclically(control, out.control, done)
            done += len(out.tally)
            tallies.append(out.tally)
            kept.append(_hits(out))
        if units > groups:
            control *= groups / units
        made = units * layout.calls
        context.calls += made

        tally = np.concatenate(tallies)
        totals, largest = tally.sum(0).tolist(), tally[:, LARGEST].max()
        effective = totals[TOTAL] ** 2 / totals[SQUARES] if totals[SQUARES] > 0 else 0.0
        self.rate, self._hits = max(effective, 0.5) / made, 2 * totals[HITS] / made
        log_mass = min(0.0, math.log(totals[TOTAL] / made) + log_factor) if effective else -math.inf
        doubt = None
        if totals[HITS] > 100 and largest**2 > totals[SQUARES] * min(0.25, max(0.04, 10 / effective**0.5)):
            doubt = "the importance weights are degenerate: a single draw dominates their variance"
        sample, weight = kept[0] if len(kept) == 1 else map(np.concatenate, zip(*kept, strict=True))
        return Batch(self.name, sums, sample, weight, effective, made, log_mass, control, doubt=doubt)


class Importance(Rejection):
    """Propose where the region is.

    The few coordinates that it changes most come from tables, and the others from a normal
    between the model and the data.
    """

    name = "importance"
    _boldest = len(_SHARES)

    def adapt(self, model: Model, batch: Batch) -> None:
        """Choose the blend that would have given the most even weights on an earlier batch of `model`."""
        k = model.leading
        y, weights = batch.sample[:1000, k:].astype(np.float64), batch.weights[:1000]
        self._share = 0.0
        if y.size and model.divergence[k:].sum() > 0.1:
            nu, t = blend(model, k, _SHARES[: self._boldest, None])
            log_ratio = y @ (model.nu[k:] - nu).T - (y * y) @ (model.t[k:] - t).T / 2
            cost = logsumexp(log_ratio, 0, weights[:, None]) + (nu * nu / t - np.log(t)).sum(1) / 2
            # The mildest blend that is nearly best: a sample understates heavy tails.
            self._share = float(_SHARES[np.argmax(cost <= cost.min() + 0.2)])

    def aim_at_data(self, model: Model) -> None:
        """With no hit to learn from, propose where the frame says that the draws lie."""
        self._share = float(model.divergence[model.leading :].sum() > 0.1)

    def differs(self, model: Model) -> bool:
        """Whether this would be anything but rejection."""
        return self._share > 0 or model.leading > 0

    def draw(self, model: Model, calls: float, keep: int) -> Batch:
        tables = self._tables(model, calls)
        batch = self._simulate(model, *propose(model, self._real, tables, self._share), calls, keep)
        if batch.doubt:  # be more careful, and let chains have their turn
            self.rate /= 2
            self._boldest = max(2, int(np.searchsorted(_SHARES, self._share or 1)))
        return batch

    def _tables(self, model: Model, calls: float) -> list[Table]:
        """Learn the tables from pilot draws: few if they hit well, and a larger share of the batch if not."""
        k, context, size = model.leading, self.context, _PILOT_CALLS
        tables = [Table.first(model.nu[j], model.t[j], 0.2 / k) for j in range(k)]
        for _ in range(4 if k else 0):
            if context.left < 4 * size:
                break
            q = propose(model, self._real, tables, self._share)[0]
            rounds = 1 if len(q.sobol) else 8
            layout = lay_out(size, context.left, rounds, rounds, len(model.centre), context.oracle.python)
            task = (q, context.seeds(1), layout, layout.calls // 2, self._buffers, True)
            (out,) = context.runner.map(run_units, context.oracle, [task], size * self.price / 4, local=True)
            context.calls += layout.calls
            hits, weights = _hits(out)
            if len(hits):
                blur = out.tally[0, UNEVEN] / out.tally[0, TOTAL]
                tables = [table.refined(hits[:, j], weights, blur, k) for j, table in enumerate(tables)]
                if effective_size(weights / weights.max()) > min(max(300, calls / 1000), 1000 * k):
                    break
            size = int(max(size, min(4 * size, calls / 20, 64 * _PILOT_CALLS)))
        return tables


def _hits(out: Sums) -> tuple[Array, Array]:
    """The filled rows of the sample, and their weights."""
    sample, weights = out.sample.reshape(-1, out.sample.shape[2]), out.weights.ravel()
    return (sample, weights) if weights.all() else (sample.compress(weights > 0, 0), weights[weights > 0])


def _add_cyclically(groups: Array, units: Array, first: int) -> None:
    """Unit i belongs to group i mod G. Adding in the units' order keeps the bits free of the task sizes."""
    while len(units):
        at = first % len(groups)
        count = min(len(groups) - at, len(units))
        if first < len(groups):
            groups[at : at + count] = units[:count]
        else:
            groups[at : at + count] += units[:count]
        units, first = units[count:], first + count
