"""One pass over the rows, cut into blocks by the problem alone, so that the workers change no bit."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.runtime import Runner
from ..._data.reader import Reader
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural
from ..._frame.view import View
from ..._integrate import costs
from ..._integrate.stacked.quadrature import Quadrature
from ..._integrate.stacked.row_draws import Draws
from .likelihood import RowAccumulator, accumulate_rows

_VALUES = 1 << 19  # in a block's arrays, at most
_SCANNED = 300  # values for each row whose oracle is scanned
_WORK, _FEWEST = (
    3e7,
    16,
)  # a block is cut no finer than this work, beside which NumPy's overhead is slight; or these rows


@dataclass
class Passes:
    """Where the rows are, and what a pass over them may use."""

    reader: Reader
    view: View
    runner: Runner
    rng: np.random.Generator
    budget: float
    examples: Block
    rows: int
    weight: float
    insist: bool  # on a goal that looks out of reach, while the budget lasts
    calls: int = 0
    _rate: float = 2.0  # the oracle calls for each draw, in the latest pass
    _latest: int = 0  # and in all of it

    @property
    def left(self) -> float:
        """The calls that remain."""
        return self.budget - self.calls

    def affords(self, source: Quadrature | Draws, needed: float) -> bool:
        """Whether another pass is likely to fit the budget, and worth its time if the goal takes `needed` draws."""
        if isinstance(source, Quadrature):
            return self._latest <= self.left
        calls, price = source.draws * self.weight * self._rate, costs.row_proposal(len(self.view.seen))
        hopeless = not self.insist and needed * self._rate > self.left and calls * price > costs.PERSEVERE
        return calls < 2 * self.left and not hopeless

    def run(
        self, frame: RowFrame, model: Natural, source: Quadrature | Draws, sample: Reader | None = None
    ) -> RowAccumulator:
        """Over all the rows, or over a `sample` of them."""
        k, p, func = frame.size, len(frame.coef), partial(accumulate_rows, frame, model, source)
        draws = source.draws * (1 if sample else self.weight / self.rows) if isinstance(source, Draws) else 0.0
        scanned = isinstance(source, Quadrature) and source.scans(self.view, frame)
        work = costs.row(k, p, draws * self._rate + _SCANNED * scanned, noisy=frame.typical is not None)
        values = self.reader.d + k**3 * (frame.typical is not None) + _SCANNED * scanned
        size = max(int(min(_VALUES / values, _WORK / work)), _FEWEST)
        total = (sample or self.reader).fold(func, self.view, self.runner, work, size)
        self.calls, self._latest = self.calls + total.calls, total.calls
        self._rate = total.calls / (draws * total.rows) if draws and total.calls else self._rate
        return total
