"""Find the few directions that an oracle reads: its *active subspace* (Constantine, 2015).

If the oracle reads only u, then a point x and its *twin*, which has the same u and nothing else in common, get the same
answer. A pair that does not has an edge between them, where the oracle reads something new: a column, which bisection
over the columns finds, or a direction, which is the edge's normal. That is added to u, until no such pair is found.
The last search is made at the estimate, on as many pairs as it takes to bound the effect of what is still missing.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..._regions.embedding import ActiveSubspace, Embedded
from ..._regions.line_search import Lines
from ..simulation import Simulation
from ..witnesses import points_wanted, rough_log_mass
from .faces import edge_normals
from .verifier import Trial, counterexamples

_MOST_COLUMNS = 64  # and at most half of all, beyond which a fit in every direction costs little more
_MOST_ROWS = 16  # of dense combinations: each costs a normal, which is 32 calls for each dimension
_SLICE_CALLS = 0.1 / 32  # times those that plain draws need: the square of the most that a first search may find
# Draws of what the oracle does not read, at least. Sums of two of them serve as new draws, at a cost of d each.
_POOL = 512
_POOL_VALUES = 1 << 14  # values in those draws, at least
_BLOCK = 128  # pairs in one look of a first search
_LOOKS = 1.0, 1.5, 1.0, 2.5, 1.0, 1.5, 2.5, 2.5  # its spreads, relative to the data's
_FEWEST_HITS = 0.02  # the share of a first search that must be inside, or it has shown nothing
_PAIRS_USED = 64  # that are bisected together for columns
_TRIED = 4  # pairs that are tried for a normal
_EDGE_ROUNDS = 56  # of bisection, down to rounding
_ACROSS = 1e-3  # a step that crosses an edge, in standard deviations
_IN_SPAN = 1e-5  # the sine below which a normal differs from the span by its own error alone
_CLEARLY_NEW = 0.01  # the sine that further normals of the same pairs need: a smaller one would multiply their errors
_SAME = 1e-6  # the relative difference below which two probabilities agree


class ActiveSearch:
    """For the whole oracle of a simulation, near data with this `cov`, whose frame is `data`."""

    def __init__(self, simulation: Simulation, data: Model, cov: Array) -> None:
        self._simulation = simulation
        self._data = data
        self._cov = cov
        self._pool = simulation.normals(max(_POOL, _POOL_VALUES // len(cov)), data.rank) @ data.colour.T
        self._counting = False  # whether it only counts the directions, in a slice where normals are cheap
        self._most_rows = int(min(_MOST_ROWS, data.rank // 2, math.sqrt(_SLICE_CALLS / simulation.goal)))

    def first(self) -> ActiveSubspace | None:
        """From a short search: by columns if they are few, and else by dense combinations. None if those are many."""
        d = len(self._cov)
        found = self.grown(ActiveSubspace.of_columns((), d), dense=False)
        if found is None and self._few_in_a_slice():
            found = self.grown(ActiveSubspace.of_rows(np.empty((0, d))), dense=True)
        return found

    def verified(self, active: ActiveSubspace, fitted: Model) -> ActiveSubspace | None:
        """`active` itself, if it stands at the `fitted` normal of u. If not, a larger one, or None."""
        simulation = self._simulation
        pairs = _Pairs(simulation, self._data.centre, self._cov, self._pool, active)

        def disagreeing(trial: Trial) -> tuple[Array, float]:
            """A wide trial also widens what the oracle is taken not to read, and is repeated about the data."""
            found, reached = pairs.among_draws(trial.normal, trial.spread, trial.hits, trial.draws)
            if trial.spread != 1 and not len(found):
                found = pairs.among_draws(None, trial.spread, trial.hits, trial.draws)[0]
            return found, reached

        found = counterexamples(simulation, fitted, points_wanted(simulation), rough_log_mass(fitted), disagreeing)
        if not len(found):
            return active
        dense = bool(len(active.rows))
        larger = self._enlarged(pairs, found, dense=dense)
        return active if larger is active else larger and self.grown(larger, dense=dense)

    def grown(self, active: ActiveSubspace | None, *, dense: bool) -> ActiveSubspace | None:
        """Add to it until neither a short search nor the rows give a pair that disagrees."""
        simulation = self._simulation
        while active is not None:
            pairs = _Pairs(simulation, self._data.centre, self._cov, self._pool, active)
            hits = 0.0
            for spread in _LOOKS:
                found, more = pairs.among_draws(None, spread, math.inf, _BLOCK)
                hits += more
                if len(found):
                    break
            else:
                found = pairs.among_rows(simulation.rows(points_wanted(simulation), len(self._pool)))
            larger = self._enlarged(pairs, found, dense=dense) if len(found) else active
            if larger is active:
                return active if active.size and hits > _FEWEST_HITS * len(_LOOKS) * _BLOCK else None
            active = larger
        return None

    def _enlarged(self, pairs: "_Pairs", x: Array, *, dense: bool) -> ActiveSubspace | None:
        """With what these points and their twins show. It is the same one if they differ only by rounding."""
        active, twins = pairs.active, pairs.twins(x[:_PAIRS_USED])
        if not dense:
            found = self._deciding_columns(x[:_PAIRS_USED], twins)
            columns = {*active.columns.tolist(), *found.tolist()}
            expected = len(columns) + _unseen(found)
            few = active.size < len(columns) and expected <= min(_MOST_COLUMNS, self._data.rank // 2)
            return ActiveSubspace.of_columns(columns, len(self._cov)) if few else None
        rows = active.rows
        in_span = 0
        step = max(self._simulation.side_by_side, self._counting * 3 * (1 + active.size))
        for first in range(0, min(len(twins), max(_TRIED, step)), step):
            normals = la.unit_rows(self._normals_between(x[first : first + step], twins[first : first + step]))
            in_span += len(normals)
            least = _IN_SPAN
            while len(normals):
                basis = rows @ self._data.colour
                for _ in range(2):  # the second round removes the rounding of the first
                    normals = normals - (normals @ basis.T) @ basis
                sines = np.linalg.norm(normals, axis=1)
                if sines.max() <= least:
                    break
                rows = np.vstack([rows, normals[sines.argmax()] / sines.max() @ self._data.white])
                least = _CLEARLY_NEW
            if len(rows) > active.size:
                return ActiveSubspace.of_rows(rows) if len(rows) <= self._most_rows else None
        return active if in_span == len(x) else None

    def _deciding_columns(self, x: Array, twins: Array) -> Array:
        """For each pair, a column whose exchange alone changes the answer: take ever more from the twin, by halves."""
        own = self._ask(x)
        low, high = np.zeros(len(x), np.int64), np.full(len(x), x.shape[1])
        ranks = self._simulation.rng.permuted(np.tile(np.arange(x.shape[1]), (len(x), 1)), axis=1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            changed = _differ(self._ask(np.where(ranks < middle[:, None], twins, x)), own)
            low, high = np.where(changed, low, middle), np.where(changed, middle, high)
        return (ranks == low[:, None]).argmax(1)

    def _normals_between(self, points: Array, twins: Array) -> Array:
        """Where the probability passes halfway between that of each point and that of its twin."""
        simulation, data = self._simulation, self._data
        count = len(twins)
        own, theirs = self._ask(np.vstack([points[:count], twins])).reshape(2, -1, 1)
        inside = np.where(own > theirs, points[:count], twins)
        outside = np.where(own > theirs, twins, points[:count])
        levels = (own + theirs).ravel() / 2
        segments = Lines(simulation.oracle, inside, outside - inside)
        which = np.tile(np.arange(count), (2, 1))
        shares = simulation.narrowed(segments, which, np.zeros(count), np.ones(count), _EDGE_ROUNDS, levels).mean(0)
        edges = inside + shares[:, None] * (outside - inside)
        rays = la.unit_rows(simulation.rng.standard_normal((count, data.rank)))
        rays[self._ask(edges + _ACROSS * rays @ data.colour.T) > levels] *= -1
        return edge_normals(simulation, data, edges, rays, levels)

    def _few_in_a_slice(self) -> bool:
        """Normals cost calls for each dimension, so they are first counted in a random slice of just enough."""
        simulation, k = self._simulation, self._most_rows + 2
        if 2 * k > self._data.rank:
            return self._most_rows > 0
        lift = self._pool[:k] / math.sqrt(k)
        program = Embedded(simulation.oracle.program, self._data.centre, lift, np.empty(0, np.int64)).program
        own = replace(simulation, oracle=program.compile(), examples=np.empty((0, k)), rows_at=None)
        search = ActiveSearch(own, Model.standard(np.zeros(k), np.eye(k)), np.eye(k))
        search._most_rows, search._counting = self._most_rows, True
        found = search.grown(ActiveSubspace.of_rows(np.empty((0, k))), dense=True)
        simulation.calls = own.calls
        return found is not None

    def _ask(self, x: Array) -> Array:
        self._simulation.calls += len(x)
        return self._simulation.oracle.probability(x)


class _Pairs:
    """Points, and their twins under one guess of the subspace."""

    def __init__(self, simulation: Simulation, centre: Array, cov: Array, pool: Array, active: ActiveSubspace) -> None:
        self.active = active
        self._simulation = simulation
        self._centre = centre
        self._u = active.restrict(centre)
        self._pool = active.restrict(pool)
        slopes = active.slopes(cov) if active.size else np.empty((0, len(cov)))
        self._means = np.vstack([centre, slopes])  # of x, as a function of (1, u less the data's)
        self._residuals = (pool - self._pool @ slopes) * math.sqrt(0.5)
        self._signed = np.vstack([self._residuals, -self._residuals, self._residuals])  # a cycle, with its overlap
        self._embedded = active.embedded(simulation.oracle.program, centre, cov)
        self._reduced = self._embedded.program.compile() if active.size and not simulation.oracle.python else None

    def twins(self, x: Array) -> Array:
        """The points that these are tested as, by the reduced oracle."""
        return self._embedded.points(self.active.restrict(x))

    def among_rows(self, blocks: Iterable[Array]) -> Array:
        """The recorded rows that disagree with their twins, in the first block that has any."""
        found = (x[self._compared(x, self.active.restrict(x))[0]] for x in blocks if len(x))
        return next((x for x in found if len(x)), self._residuals[:0])

    def among_draws(self, normal: Model | None, spread: float, hits: float, most: float) -> tuple[Array, float]:
        """Draw u from a normal, or as the data have it, until some points disagree. Also count the hits."""
        rng = self._simulation.rng
        pool = len(self._pool)
        signed = self._signed if spread == 1 else spread * self._signed
        reached = drawn = 0.0
        while reached < hits and drawn < most:
            size = int(min(max(most - drawn, _BLOCK), pool))
            first = rng.integers(2 * pool)
            second = (first + rng.integers(1, pool) + pool * rng.integers(2)) % (2 * pool)  # never the same draw
            if normal is None:
                u = self._u + spread * self._pool[rng.integers(0, pool, size)]
            else:
                u = normal.to_x(normal.nu / normal.t + rng.standard_normal((size, normal.rank)) / np.sqrt(normal.t))
            x = np.column_stack([np.ones(size), u - self._u]) @ self._means
            x += signed[first : first + size]
            x += signed[second : second + size]
            x[:, self.active.columns] = u[:, : len(self.active.columns)]
            disagree, more = self._compared(x, u)
            reached += more
            drawn += size
            if disagree.any():
                return x[disagree], reached
            if normal is not None and drawn > hits and not reached:  # the mass is far too small
                break
        return self._residuals[:0], reached

    def _compared(self, x: Array, u: Array) -> tuple[Array, float]:
        """Which points disagree with their twins, and what their hits are worth."""
        whole = self._simulation.oracle
        if whole.python:  # one call for both
            others = self._embedded.points(u) if self.active.size else self._centre[None]
            own, twins = np.split(whole.probability(np.vstack([x, others])), [len(x)])
        else:
            own = whole.probability(x)
            twins = self._reduced.probability(u) if self._reduced else whole.probability(self._centre[None])
        self._simulation.calls += len(own) + len(twins)
        return _differ(own, twins), float(own.sum() / (own.max() or 1))


def _unseen(found: Array) -> float:
    """About how many more columns would decide, from those that did so once or twice (Chao, 1984). It errs low."""
    once, twice = np.bincount(np.bincount(found), minlength=3)[1:3].tolist()
    return once * (once - 1) / (2 * (twice + 1))


def _differ(first: Array, second: Array) -> Array:
    return np.abs(first - second) > _SAME * max(first.max(), second.max())
