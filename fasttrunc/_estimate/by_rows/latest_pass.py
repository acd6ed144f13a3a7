"""All that one pass over the rows tells the next: how many draws it needs, and whether the fit still makes progress."""

import math
from typing import NamedTuple

from ..._integrate.stacked.box_nodes import LATTICE_GAIN
from ..._integrate.stacked.hidden_cells import HiddenCells
from ..newton import GROWTH
from ..objective import Accuracy
from .passes import Passes
from .row_quadratic import TOO_FLAT, RowQuadratic

# Pairs of draws for the information, at least and for each parameter. On the way, it may err by a fifth.
_PAIRS = (2000, 25)
# The same at the end, where the standard errors are to be right to 1 or 2%.
_LAST_PAIRS = (20_000, 100)
_SETTLED = 3 / _LAST_PAIRS[0]  # the mean square of a last step that leaves those standard errors as they were measured
_FAINT = 100.0  # the flatness from which the draws of hidden cells must also measure the information
_NEARBY = 0.01  # the `reach` of a last step there. Towards a maximum at infinity, steps gain nothing but stay longer
_MOST_CELL_DRAWS = 1e8  # that a pass asks for, for the sake of the information
_CLEARER = 1.2  # the factor by which a pass must lower the least curvature that it can see, to count as progress
_MOST_FLAT_PASSES = 4  # without that, after which the fit gives up
_FEWEST = 2  # draws a row


class LatestPass(NamedTuple):
    """The defaults stand for no pass yet."""

    made: bool = False
    flatness: float = 1.0  # as in `RowQuadratic`
    growth: float = 1.0  # of the variance of its draws, from a count
    node_noise: float = 2 / LATTICE_GAIN  # of one draw for hidden cells
    cell_draws: float = 0.0  # that it asked for, in all
    flat_passes: int = 0  # in a row, that have shown no curvature in some direction
    still_passes: int = 0  # in a row, whose steps were near and no more than noise

    def then(self, quadratic: RowQuadratic, growth: float, cells: HiddenCells | None, n: float) -> "LatestPass":
        """After one more pass, over rows of weight n."""
        node_noise, cell_draws = self.node_noise, self.cell_draws
        drawn = quadratic.sums.drawn
        if cells and drawn.weight:
            each = max(drawn.draws / drawn.weight, cells.draws)
            node_noise = min(max(each * drawn.noise / drawn.weight, 1 / LATTICE_GAIN), 1)
            cell_draws = n * cells.draws
        flat = quadratic.doubt == TOO_FLAT and quadratic.raised and quadratic.flatness < _CLEARER * self.flatness
        still = quadratic.reach < _NEARBY and quadratic.seen.max() < 2 * quadratic.noise.max()
        flat_passes = self.flat_passes + 1 if flat else 0
        still_passes = self.still_passes + 1 if still else 0
        return LatestPass(True, quadratic.flatness, growth, node_noise, cell_draws, flat_passes, still_passes)

    @property
    def futile(self) -> bool:
        """Whether draws have long failed to show any curvature in some direction."""
        return self.flat_passes > _MOST_FLAT_PASSES

    def may_end(self, quadratic: RowQuadratic, n: float) -> bool:
        """The last pass also gives the mass and the standard errors, so even with few rows its step must be short.

        A flat information is a small difference of large terms, so a step changes it by a larger share.
        """
        if quadratic.exact:
            return True
        if self.flatness > _FAINT and self.still_passes < 2:
            return False
        return n > _LAST_PAIRS[0] or quadratic.seen.max() <= max(_SETTLED / self.flatness**2, 2 * quadratic.noise.max())

    def draws_in_region(self, passes: Passes, parameters: int, wanted: Accuracy) -> tuple[float, float]:
        """For each unit of weight in the next pass, with the pairs among them. Every row gets a whole number."""
        n = passes.weight
        least, each = _LAST_PAIRS if wanted.may_finish else _PAIRS
        pairs = max(least, each * parameters * self.flatness**2) / n
        one_each = min(passes.rows / n, 1.0)
        noise = self.flatness * self.growth * (1 + bool(passes.census))
        draws = max(math.ceil(noise / (wanted.variance * n * one_each)), _FEWEST) * one_each
        return max(draws, 2 * pairs), pairs

    def draws_in_cells(self, parameters: int, wanted: Accuracy, drawing: bool) -> float:
        """For all the hidden cells of the next pass. If it is `drawing` in the region too, the two share the error."""
        draws = (1 + drawing) * self.flatness * self.node_noise / wanted.variance
        if wanted.may_finish:
            draws = max(draws, 2 * _LAST_PAIRS[0])
        if self.flatness > _FAINT and not drawing:  # the information must be measured, to a share of its flattest part
            pairs = (_LAST_PAIRS if wanted.may_finish else _PAIRS)[1] * parameters * self.flatness**2
            most = GROWTH * max(self.cell_draws, 2 * _LAST_PAIRS[0])  # a noisy pass can only seem so flat
            draws = max(draws, min(2 * pairs * self.node_noise, most, _MOST_CELL_DRAWS))
        return max(draws, self.cell_draws / 2)  # a smaller lattice has more noise for each draw
