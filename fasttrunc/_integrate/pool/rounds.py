"""Where a pool draws next: by a mixture fitted to its hits, from the normal itself, widely, and at thin places."""

import math

import numpy as np

from ..._base.types import Array
from .. import costs
from ..simulation import no_volume
from ..witnesses import wide_spreads
from .coverage import Coverage
from .hits import GROUPS, HitPool, Places, Weighed
from .mixture import refitted
from .normals import Normals, with_ones
from .scouts import calls_of, normal_of, scouted

_FIRST_DRAWS = 2048  # in the first round, at least
_FIRST_DRAWS_EACH = 30  # and for each parameter
_FIRST_HITS_EACH = 5  # for each parameter, from which the first step is taken
_FIRST_SPREADS = np.array([1.0, 1.5, 2.5, 4.0])  # of the first proposals, relative to the data's
_FIRST_SHARES = np.array([0.55, 0.25, 0.1, 0.1])
_SEARCH_GROWTH = 3  # of a round without enough hits
_SEARCH_SPREADS = np.geomspace(1e-4, 100, 13)  # half of such a round goes to these

# The shares of a round. The mixture has the rest.
_OWN = 0.1  # the normal itself, which bounds every weight
_WIDE = 0.1  # wider normals, and one narrower
_WIDE_DRAWS = 640  # a small round raises their share, to give them this many draws
_MOST_WIDE = 0.35  # the largest share that they get
_THIN = 0.3  # of the mixture's: thin places, if there are any
_WIDENED = 0.15  # over √r: what is added to the mixture's spreads, since tails that are too light cost the most

_RARE = 0.1  # a mass below which the normal's own draws are too few to show a far piece
_SCOUTS_EACH = 16  # for each dimension
_UNLIKELY = 1e-3  # a weight, over the usual one, that marks a hit of a wide normal
_CLOUD = 48  # scouts from the thin places, at least
_CLOUD_EACH = 4  # and for each parameter
_STAYED = math.log(1e-3)  # a scout whose weight has fallen this far has left the thin part
_THINNEST = 1e-4  # variance of a cloud


class Rounds:
    """The draws of one pool. `first` is a normal that covers the truncated one, such as the data's."""

    def __init__(self, pool: HitPool, first: Normals) -> None:
        r = pool.frame.rank
        self.pool = pool
        self.parameters = r * (r + 3) // 2
        self.fewest = max(_FIRST_DRAWS, _FIRST_DRAWS_EACH * self.parameters)
        self._mixture = first
        self._rng = pool.simulation.rng

    def begin(self) -> None:
        """Draw until there are enough hits for a first look. If they are slow to come, try normals of many sizes."""
        pool = self.pool
        first = self._mixture
        pool.draw(first.widened(_FIRST_SPREADS)._replace(amounts=_FIRST_SHARES * self.fewest))
        price = costs.pooled_draw(pool.frame.rank, len(pool.frame.centre))
        while len(pool.hits.points) < _FIRST_HITS_EACH * self.parameters:
            if pool.draws * price > costs.SEARCH:
                if len(pool.hits.points):
                    return
                raise no_volume()
            others = first.widened(_SEARCH_SPREADS).sharing(1.0)
            pool.draw(Normals.joined([first.sharing(1.0), others]).sharing(_SEARCH_GROWTH * pool.draws))

    def hear(self, x: Array) -> None:
        """Take rows that lie inside as witnesses."""
        pool = self.pool
        points = with_ones(pool.frame.to_y(x))
        chances = pool.ask(points) if pool.simulation.oracle.soft else np.ones(len(x))
        self._witness(pool.placed(points[chances > 0], chances[chances > 0]))

    def scout(self, weighed: Weighed, also: Array) -> None:
        """If the region is rare, gain witnesses by scouts from its unlikely hits. `also` are further starts."""
        pool = self.pool
        if weighed.log_mass > math.log(_RARE) and not len(also):
            return
        unlikely = np.flatnonzero(weighed.weights < _UNLIKELY / weighed.effective)
        count = min(_SCOUTS_EACH * pool.frame.rank, len(unlikely))
        starts = pool.hits.taken(self._rng.choice(unlikely, count, replace=False))
        if len(also):
            starts = Places.joined([starts, pool.placed(with_ones(pool.frame.to_y(also)), np.ones(len(also)))])
        if 0 < calls_of(len(starts.points), pool.frame.rank) < pool.simulation.left / 2:
            self._witness(scouted(pool, weighed.normal, starts))

    def extend(self, coverage: Coverage, thin: Places, calls: float) -> None:
        """Make about this many draws, some of them around the `thin` places."""
        weighed, sample = coverage.weighed, coverage.sample
        normal = weighed.normal
        target = sample.weights * coverage.sizes
        density = np.log(sample.own * coverage.sizes / target.sum()) + sample.places.log_drawn
        mixture = refitted(self._mixture, sample.places.points, target, density, self._rng)
        if len(thin.points):
            mixture = Normals.joined([mixture.sharing(1 - _THIN), self._cloud(normal, thin).sharing(_THIN)])
        self._mixture = mixture
        spread = 1 + _WIDENED / math.sqrt(self.pool.frame.rank)
        wide = min(max(_WIDE, _WIDE_DRAWS / calls), _MOST_WIDE)
        parts = [
            mixture.widened(np.full(len(mixture.amounts), spread)).sharing(1 - _OWN - wide),
            normal.sharing(_OWN),
            normal.widened(wide_spreads(weighed.log_mass, self._rng)).sharing(wide),
        ]
        self.pool.draw(Normals.joined(parts).sharing(max(calls, GROUPS)))

    def _cloud(self, normal: Normals, thin: Places) -> Normals:
        """The normal of many scouts from the thin places.

        A normal around each place would silence that witness, and in many directions cover little else.
        """
        pool = self.pool
        starts = thin.taken(np.arange(max(_CLOUD, _CLOUD_EACH * self.parameters)) % len(thin.points))
        if calls_of(len(starts.points), pool.frame.rank) < pool.simulation.left / 2:
            scouts = scouted(pool, normal, starts)
            self._witness(scouts.taken(np.arange(_CLOUD)))
            stayed = scouts.log_weights(normal) > starts.log_weights(normal).min() + _STAYED
            if np.count_nonzero(stayed) > 2 * pool.frame.rank:
                return normal_of(scouts.points[stayed], _THINNEST)
        return Normals.of(thin.points[:1, 1:], self._mixture.roots[:1])

    def _witness(self, places: Places) -> None:
        self.pool.witnesses = Places.joined([self.pool.witnesses, places])
