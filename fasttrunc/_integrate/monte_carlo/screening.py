"""Independent draws with a surrogate as their control variate: its integral is known, and they measure its errors."""

import math

import numpy as np

from ..._base.lazy import lazy
from ..._base.runtime import Buffers
from ..._base.types import Array, Real
from ..._frame.model import Model, storage, working_type
from ..._kernels.draws import TILE, Accumulator, Proposal
from ..._kernels.screened import CALLS, LIGHTEST, Screen, ScreenScratch, accumulate_screened
from ..._regions.program import MembershipOracle
from .. import costs
from ..interface import UNSEEN, Integral, Request
from ..proposals.draws import Layout, carved, lay_out, propose
from ..proposals.method import Method
from ..simulation import Simulation
from ..units import Totals, Units, group_count
from .surrogate import Surrogate

_PILOT_HITS = 500  # enough for the surrogate's fifteen terms; three times as many fit everyday rules no better
_PILOT_MISSES = 3  # kept for each hit
_FEWEST = 50  # hits, and misses, that a pilot must show
_COMMON = 0.9  # the largest mass that a pilot is sized for: beyond it, plain draws have little variance left to lose
# The chance of a call, over the answer's standard deviation. Neyman's 2 starves the tails, which weigh most along the
# stiff directions; this halves the variance there for a third more calls.
_SLOPE = 8.0
_LEAST = 0.1  # chance of a call, which bounds the weights
_FEWEST_ERRORS = 0.02  # ten in a pilot: it cannot vouch for fewer
# The variance along the worst direction is 1 to 5 times the surrogate's squared error, and far more in a thin region.
_FIRST_AMPLIFIED = 1.25  # until a batch has measured it
_FADING = 0.3  # the share of any excess over that which is forgotten with each later batch
# The variance that is allowed for unseen parts, over that of the draws. At this share, the calls that ignore the
# surrogate hold as many hits as those that verify a detected face.
_UNSEEN_SHARE = 0.1
_SAMPLED = 0.5  # the sample may be as large as this share of the exact draws that would give the batch's variance


def pilot_work(rank: int, mass: float) -> float:
    """What it takes to fit a surrogate."""
    return (
        _PILOT_HITS / mass * (costs.screened_proposal(rank) + costs.screened_call(rank, rank) + costs.oracle_call(rank))
    )


class Screening(Method):
    """Propose from the model, and ask the oracle mostly where a surrogate is in doubt.

    Its effective draws are the hits that the proposals hold, whether or not they were asked about.
    """

    name = "importance"

    def __init__(self, simulation: Simulation, model: Model) -> None:
        super().__init__(simulation, model)
        self._model = model
        self._mass = 0.0  # as the latest batch of any method measured it
        self._asked = 1.0  # the share of the proposals that get a call
        self._surrogate: Surrogate | None = None
        self._errors = 1.0  # its mean squared error on the pilot, over the mass
        self._amplified = _FIRST_AMPLIFIED

    def effective_for(self, request: Request) -> float:
        """Its variance falls faster than its sample grows, and the search for flat directions needs the sample."""
        return max(request.effective, min(request.keep, _SAMPLED / request.variance))

    def observe(self, model: Model, batch: Integral) -> None:
        """A surrogate is poor far from the estimate, so what an early batch measured of it fades."""
        self._mass = batch.mass or self._mass
        self._amplified -= _FADING * (self._amplified - _FIRST_AMPLIFIED)

    def learn(self, batch: Integral, variance: float) -> None:
        self._amplified = max((variance - batch.allowance) * batch.effective / self._errors, 1.0)

    def prepare(self, model: Model) -> bool:
        """Fit the surrogate to a pilot, in which the oracle is asked about every proposal. That measures its worth."""
        if not self._mass or self.simulation.left < 4 * max(self._pilot_calls, 2 * TILE * group_count(model.rank)):
            return False
        kept = min(_PILOT_MISSES * self._mass / max(1 - self._mass, 1 - _COMMON), 1.0)
        screen = Screen(np.zeros((2, model.rank), self._real), 0.0, 0.0, 1.0, kept)
        rows = self._pilot_calls * (self._mass + kept * (1 - self._mass))
        totals, _ = self._run(model, screen, self._pilot_calls, math.ceil(rows), moments=False)
        hits = totals.weights > 0
        if min(hits.sum(), (~hits).sum()) < _FEWEST:
            self._mass = 0.0  # until another method has measured it here
            return False

        self.tried = True
        self._surrogate, guesses = Surrogate.fitted(model, totals.sample, hits, kept)
        shares = np.abs(totals.weights) / np.abs(totals.weights).sum()
        errors = np.abs(hits - guesses)
        self._mass = float(shares @ hits)
        self._errors = max(shares @ errors**2 / self._mass, _FEWEST_ERRORS)
        self._reached = 1.0, (1 + _UNSEEN_SHARE) * self._amplified * self._errors
        least = self._least_chance(self._amplified * self._errors / self.simulation.goal)
        chances = np.clip(_SLOPE * np.sqrt(guesses * (1 - guesses)), least, 1)
        self._set_price(model, shares @ chances, shares @ np.minimum(errors / LIGHTEST, chances))
        return True

    def draw(self, model: Model, calls: float, keep: int, moments: bool = True) -> Integral:
        surrogate = self._surrogate
        assert surrogate is not None
        logit = np.array([surrogate.linear, surrogate.square], self._real)
        least = self._least_chance(calls * self.rate)
        screen = Screen(logit, surrogate.constant, _SLOPE, least, 0.0)
        totals, proposals = self._run(model, screen, calls / self._asked, keep, moments=True)
        sums = totals.sums
        sums += (surrogate.moments(model) * (proposals / len(sums))).astype(sums.dtype)
        effective = max(float(sums[:, 0, 0].sum()), 0.0)
        log_mass = min(math.log(effective / proposals), 0.0) if effective else -math.inf
        made = int(totals.weight_sums[CALLS])
        return Integral(
            self.name, sums, totals.sample, totals.weights, effective, made, log_mass, unseen=UNSEEN / least
        )

    @lazy
    def _real(self) -> Real:
        return working_type(self._model)

    @property
    def _pilot_calls(self) -> float:
        return _PILOT_HITS / min(self._mass, 1 - min(self._mass, _COMMON))

    def _least_chance(self, hits: float) -> float:
        """Only these calls can show a part of the region that the surrogate misses, so they set what stays `UNSEEN`."""
        variance = self._amplified * self._errors / hits
        return min(max(UNSEEN / (hits * math.sqrt(_UNSEEN_SHARE * variance)), _LEAST), 1.0)

    def _set_price(self, model: Model, asked: float, summed: float) -> None:
        """Set the rate and the price, from the shares of the proposals that get a call, and that get into the sums."""
        width, r = model.colour.shape
        self._asked = asked
        self.rate = self._mass / asked
        self.price = (costs.screened_proposal(r) + summed * costs.summed_hit(r)) / asked + costs.screened_call(r, width)
        self.price += costs.python_call(self.simulation.oracle.python)

    def _run(self, model: Model, screen: Screen, proposals: float, keep: int, *, moments: bool) -> tuple[Totals, int]:
        """Make about this many proposals, and no more than there are calls left. Also return their number."""
        simulation = self.simulation
        work = min(proposals, simulation.left) * self._asked * self.price
        units = Units(simulation, model.rank, work, summed=moments)
        sizes = 2 * proposals / units.count, 2 * simulation.left / units.count  # a layout counts mirrored pairs
        layout = lay_out(*sizes, 1, len(model.centre), simulation.oracle.python)
        q = propose(model, self._real)[0]
        kept = math.ceil(keep / units.count)
        calls = layout.rows if layout.blocks == 1 else math.inf  # later blocks depend on whether the sample is full
        totals = units.run(run_screened, q, screen, layout, kept, simulation.buffers, moments, calls=calls)
        simulation.calls += int(totals.weight_sums[CALLS])
        return totals, units.count * layout.calls // 2


def run_screened(
    oracle: MembershipOracle, seeds: Array, q: Proposal, screen: Screen, layout: Layout,
    keep: int, buffers: Buffers, moments: bool,
) -> Accumulator:  # fmt: skip
    """Run one unit for each seed. Its sums are those of the surrogate's errors."""
    r, width = q.colour.shape
    real = q.colour.dtype
    q = q._replace(shift=q.shift.astype(real), scale=q.scale.astype(real))
    rows = layout.rows
    units = len(seeds)
    wide = units * (r + 1) ** 2 if moments else 0
    sizes = [(rows + 2) * r, rows * r, rows * width, 4 * rows * (r + 1), (r + 1) ** 2]
    buffer = buffers.take(wide + sum(sizes))
    totals = buffer[:wide].reshape(-1, r + 1, r + 1)
    totals[:] = 0
    normals, z, image, pending, product = carved(buffer[wide:], real, sizes)
    scratch = ScreenScratch(
        normals=normals,
        z=z.reshape(rows, r),
        image=image.reshape(rows, width),
        x=np.empty((2 * layout.strip, width)),
        hits=np.empty(rows, np.uint8),
        guess=np.empty(rows, np.float32),
        chance=np.empty(rows),
        pending=pending.reshape(2, 2 * rows, r + 1),
        waiting=np.zeros(2, np.int64),
        product=product,
    )
    kept = np.zeros((units, CALLS + 1)), np.empty((units, keep, r), real), np.zeros((units, keep))
    out = Accumulator(totals, totals[:0], *kept)
    oracle.run(accumulate_screened, q, screen, seeds, layout.blocks, scratch, out)
    sums = totals.astype(storage(r)) if moments else np.zeros((units, 1, 1))
    buffers.give(buffer)
    return Accumulator(sums, sums[:0], *kept)
