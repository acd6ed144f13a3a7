"""How many draws each pass gets, how the passes are averaged, and when that is enough."""

import math

from ..outcome import Status, StoppingRule
from .barrier import KEEP, Newton

SURE = 4.0  # standard deviations of the simulation, for any verdict that rests on draws
_FLOOR, _SINKING = 1e-4, 0.02  # precisions, relative to the data's: see `verdict`
# Pairs of draws for the information, at least and for each parameter: on the way, where it may err by a fifth;
# and at the end, where the standard errors are to be right to 1 or 2%.
_PAIRS, _LAST_PAIRS = (2000, 25), (20_000, 100)
_SAMPLED = 0.2  # the most of a pass's variance that may come from its information
_FEWEST, _NEAR = 2, 6  # draws a row: on the way; and after a sample has come near, when two passes will do
_AIM, _GROWTH = 0.97, 12  # of the variance wanted; and the most that one pass cuts the variance by
_ROUGH = 1.5  # of the flatness: a step then errs by a third of its length
_FINEST = 1 / 256  # of that variance: no doubt about the boundary is pursued further
# Standard errors grow as the inverse square of the least precision. It is found to this share, if so many draws do.
_SHARP, _CHEAP = 0.02, 1e6


class Schedule:
    """Variances are those of the simulation, in squared standard errors. Draws and pairs are for a unit of weight.

    With h draws, a step's variance s is exactly 1/h, times the `flatness` that errors may bring. The sampled
    information adds to that, since it errs by about √(2·parameters/pairs) of the step.

    Where the likelihood is *rough*, far from its expected curvature, a step covers only part of the way. Averaging
    would then stall, so every step is taken whole, and its own length is the measure of the error.

    Attributes
    ----------
    variance, goal
        The model's, and that which is wanted.
    settled
        Whether that noise is all of the model's error.
    """

    def __init__(self, rule: StoppingRule, size: int, rows: int) -> None:
        self._n, self._usual, self._size, self._row = rule.n, rule.variance * rule.n, size, min(rows / rule.n, 1.0)
        self.variance, self.goal, self.settled = 0.0, self._usual, False
        self._needed = self._usual  # the goal, but for a sharper precision
        self._near = self._ready = False  # whether a sample has come near; and whether this pass may be the last
        self._flatness, self._draws, self._stalled = 1.0, 0.0, False  # of the latest pass

    def approached(self, rows: int) -> None:
        """Hear that the model was fitted to a sample of so many rows, whose draws at most double its variance."""
        self.variance, self._near = 2 * self._n / rows, True

    def wanted(self) -> tuple[float, float]:
        """The draws and pairs of the next pass: few while the model travels, then enough to reach the goal."""
        few, last = (max(least, each * self._size) / self._n for least, each in (_PAIRS, _LAST_PAIRS))
        draws, pairs = (_NEAR * self._row, last) if self._near else (0.0, few)
        if self._flatness > _ROUGH:
            goal = min(self.goal, self._n / _LAST_PAIRS[0])
            enough = 2 * self._flatness * math.sqrt(self._size) / goal  # for any noise, in this step and the last
            growth = min(2 * self.variance / goal, _GROWTH) if self._stalled else 1.0
            draws, pairs = max(min(growth * self._draws, enough), self._draws), last
        elif self.settled:
            v, lacking = self.variance, 1 / (_AIM * self.goal) - 1 / self.variance
            s, sampled = 1 / min(max(lacking, 1 / (_GROWTH * v)), _GROWTH / v), 2 * self._size / self._n
            sampled *= v + min(s, v)
            pairs = max(last if lacking <= _GROWTH / v else few, sampled / (_SAMPLED * s))
            draws = self._flatness / (s - sampled / pairs)
        # The last pass gives the mass and the information, so it must begin with many draws behind it.
        self._near, self._ready = False, self.settled and pairs >= last and self._n / self.variance >= _LAST_PAIRS[0]
        return max(math.ceil(draws / self._row) * self._row, _FEWEST * self._row, 2 * pairs), pairs

    def share(self, newton: Newton, draws: float, pairs: float) -> float:
        """Of this pass's step. Once noise explains the steps it is v/(v + s), which averages the passes."""
        v, s, self._flatness = self.variance, newton.flatness / draws, newton.flatness
        explained = newton.length <= (v + s) * (self._size + 2 * SURE * math.sqrt(self._size))
        explained &= newton.margin + SURE * math.sqrt(s * newton.leverage) > KEEP * newton.least  # and not held back
        v = max(v, newton.length / max(self._size, 1) - s)  # a step too long for its noise shows an error left before
        before, rough = self.variance, newton.flatness > _ROUGH
        share, self._draws = v / (v + s) if explained and self.settled and not rough else newton.share, draws
        self.variance = (1 - share) ** 2 * v + share**2 * (s + 2 * newton.length / (pairs * self._n))
        self.settled = explained
        if rough:
            self.variance = max(1 / draws, newton.length / math.sqrt(self._size))
        self._stalled = explained and (self.variance > before / 2 or self.variance <= 2 / draws)  # on its noise
        return share

    def verdict(self, newton: Newton, draws: float) -> Status | None:
        """Finish when the error is within `tol`, and it is clear on which side of the boundary the maximum lies.

        Far from the maximum a Newton step overshoots, so a negative margin counts only once the precision is small.
        """
        least, margin = newton.least, newton.margin
        doubt = SURE * math.sqrt(newton.leverage * newton.flatness / draws)
        if least < _FLOOR or (least < _SINKING and margin + doubt < -least):
            return "boundary"
        scale = min(least, max(margin, KEEP * least)) ** 2 / (newton.leverage or 1e-300)
        self._needed = min(max(scale / SURE**2, _FINEST * min(self._usual, 1)), self._usual)
        self.goal = min(max(_SHARP**2 * scale, self._n / _CHEAP), self._needed)
        if not (self._ready and self.settled and self.variance <= self.goal):
            return None
        return "boundary" if margin < 0 else "converged"

    @property
    def good_enough(self) -> bool:
        """Whether only a sharper precision is lacking."""
        return self.settled and self.variance <= self._needed
