"""Where a pool draws next: by a mixture fitted to its hits, from the normal itself, widely, and at thin places."""

import math

import numpy as np

from ..._base.types import Array
from .. import costs
from ..simulation import ExhaustedError, no_volume
from ..witnesses import wide_spreads
from .coverage import Coverage
from .hits import GROUPS, HitPool, Places
from .mixture import refitted
from .normals import Normals, with_ones

# Values in a pool that is still to grow. That bounds its memory and its time, and serves 15 far faces in 16 columns.
_MOST_STORED = 4e7
_FIRST_DRAWS = 2048  # in the first round, at least
_FIRST_DRAWS_EACH = 90  # and for each parameter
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
_AROUND = np.array([8.0, 3, 2, 1, 1, 1, 1])  # the shares of the normals at a thin place
_NARROWER = 0.2  # the spread of each over that of the one before
_WIDENED = 0.15  # over √r: what is added to the mixture's spreads, since tails that are too light cost the most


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
        pool.draw(first.widened(_FIRST_SPREADS, _FIRST_SHARES * self.fewest))
        price = costs.pooled_draw(pool.frame.rank, len(pool.frame.centre))
        while pool.hits.size < _FIRST_HITS_EACH * self.parameters:
            if pool.draws * price > costs.SEARCH:
                if pool.hits.size:
                    return
                raise no_volume()
            others = first.widened(_SEARCH_SPREADS, np.ones(len(_SEARCH_SPREADS))).sharing(1.0)
            pool.draw(Normals.joined([first.sharing(1.0), others]).sharing(_SEARCH_GROWTH * pool.draws))

    def hear(self, x: Array) -> None:
        """Take rows that lie inside as witnesses."""
        pool = self.pool
        points = with_ones(pool.frame.to_y(x))
        chances = np.ones(len(x))
        if pool.simulation.oracle.soft:
            chances = pool.ask(points)
            points, chances = points.compress(chances > 0, 1), chances[chances > 0]
        pool.witnesses = Places.joined([pool.witnesses, pool.placed(points, chances)])

    def extend(self, coverage: Coverage, thin: Places, calls: float) -> None:
        """Make about this many draws, some of them around the `thin` places."""
        if self.pool.hits.points.size > _MOST_STORED:
            raise ExhaustedError(
                "no mixture of normals covers the region well, so the importance weights are degenerate. "
                "Use a built-in region or columns= if you can"
            )
        weighed, sample = coverage.weighed, coverage.sample
        normal = weighed.normal
        target = sample.weights * coverage.sizes
        density = np.log(sample.own * coverage.sizes / target.sum()) + sample.places.log_drawn
        mixture = refitted(self._mixture, sample.places.points, target, density, self._rng)
        if thin.size:
            mixture = Normals.joined([mixture.sharing(1 - _THIN), self._around(thin, mixture).sharing(_THIN)])
        self._mixture = mixture
        calls = max(calls, GROUPS)
        spread = np.full(len(mixture.amounts), 1 + _WIDENED / math.sqrt(self.pool.frame.rank))
        wide = min(max(_WIDE, _WIDE_DRAWS / calls), _MOST_WIDE)
        spreads = [1.0, *wide_spreads(weighed.log_mass, self._rng).tolist()]
        shares = [_OWN] + [wide / (len(spreads) - 1)] * (len(spreads) - 1)
        fitted = mixture.widened(spread, mixture.sharing((1 - _OWN - wide) * calls).amounts)
        self.pool.draw(Normals.joined([fitted, normal.widened(np.array(spreads), calls * np.array(shares))]))

    def _around(self, thin: Places, mixture: Normals) -> Normals:
        """The mixture's main component at the thinnest place, and ever narrower copies, since its piece may be tiny."""
        root = mixture.roots[mixture.amounts.argmax()].copy()
        root[:, 0] = thin.points[:, 0]
        spreads = _NARROWER ** np.append(0, np.arange(len(_AROUND) - 1) + self._rng.uniform(0.5, 1.5))
        return Normals.of((root @ root.T)[None]).widened(spreads, _AROUND)
