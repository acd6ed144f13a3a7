"""How many draws each pass gets, how the passes are averaged, and when that is enough."""

import math

from .._solve.outcome import Status, StoppingRule
from .steps import KEEP, Newton

SURE = 4.0  # standard deviations of the simulation, for any verdict that rests on draws
_FLOOR, _SINKING = 1e-4, 0.02  # precisions, relative to the data's: see `verdict`
# Pairs of draws for the information, at least and for each parameter: on the way, where it may err by a fifth;
# and at the end, where the standard errors are to be right to 1 or 2%.
_PAIRS, _LAST_PAIRS = (2000, 25), (20_000, 100)
_SAMPLED = 0.2  # the most of a pass's variance that may come from its information
_FEWEST, _NEAR = 2, 6  # draws a row: on the way; and after a sample has come near, when two passes will do
_AIM, _GROWTH = 0.97, 12  # of the variance wanted; and the most that one pass cuts the variance by
_FINEST = 1 / 256  # of that variance: no doubt about the boundary is pursued further


class Schedule:
    """Variances are those of the simulation, in squared standard errors. Draws and pairs are for a unit of weight.

    With h draws, a step's variance s is exactly 1/h, plus what the sampled information adds: that errs by about
    √(2·parameters/pairs) of the step.

    Attributes
    ----------
    variance, goal
        The model's, and that which is wanted.
    settled
        Whether that noise is all of the model's error.
    """

    def __init__(self, rule: StoppingRule, size: int, rows: int) -> None:
        self._n, self._usual, self._size, self._row = rule.n, rule.variance * rule.n, size, min(rows / rule.n, 1.0)
        self.variance, self.goal, self.settled, self._near, self._ready = 0.0, self._usual, False, False, False

    def approached(self, rows: int) -> None:
        """Hear that the model was fitted to a sample of so many rows, whose draws at most double its variance."""
        self.variance, self._near = 2 * self._n / rows, True

    def wanted(self) -> tuple[float, float]:
        """The draws and pairs of the next pass: few while the model travels, then enough to reach the goal."""
        few, last = (max(least, each * self._size) / self._n for least, each in (_PAIRS, _LAST_PAIRS))
        draws, pairs = (_NEAR * self._row, last) if self._near else (0.0, few)
        if self.settled:
            v, lacking = self.variance, 1 / (_AIM * self.goal) - 1 / self.variance
            s, sampled = 1 / min(max(lacking, 1 / (_GROWTH * v)), _GROWTH / v), 2 * self._size / self._n
            sampled *= v + min(s, v)
            pairs = max(last if lacking <= _GROWTH / v else few, sampled / (_SAMPLED * s))
            draws = 1 / (s - sampled / pairs)
        # The last pass gives the mass and the information, so it must begin with many draws behind it.
        self._near, self._ready = False, self.settled and pairs >= last and self._n / self.variance >= _LAST_PAIRS[0]
        return max(math.ceil(draws / self._row) * self._row, _FEWEST * self._row, 2 * pairs), pairs

    def share(self, newton: Newton, draws: float, pairs: float) -> float:
        """Of this pass's step. Once noise explains the steps it is v/(v + s), which averages the passes."""
        v, s = self.variance, 1 / draws
        explained = newton.length <= (v + s) * (self._size + 2 * SURE * math.sqrt(self._size))
        explained &= newton.margin + SURE * math.sqrt(s * newton.leverage) > KEEP * newton.least  # and not held back
        share = v / (v + s) if explained and self.settled else newton.share
        self.variance = (1 - share) ** 2 * v + share**2 * (s + 2 * newton.length / (pairs * self._n))
        self.settled = explained
        return share

    def verdict(self, newton: Newton, draws: float) -> Status | None:
        """Finish when the error is within `tol`, and it is clear on which side of the boundary the maximum lies.

        Far from the maximum a Newton step overshoots, so a negative margin counts only once the precision is small.
        """
        least, margin = newton.least, newton.margin
        if least < _FLOOR or (least < _SINKING and margin + SURE * math.sqrt(newton.leverage / draws) < -least):
            return "boundary"
        clear = (min(least, max(margin, KEEP * least)) / SURE) ** 2 / (newton.leverage or 1e-300)
        self.goal = min(max(clear, _FINEST * min(self._usual, 1)), self._usual)
        if not (self._ready and self.good_enough):
            return None
        return "boundary" if margin < 0 else "converged"

    @property
    def good_enough(self) -> bool:
        """Whether the goal has been reached."""
        return self.settled and self.variance <= self.goal
