"""One pass over the rows, cut into blocks by the problem alone, so that the workers change no bit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.runtime import Runner
from ..._data.cells import Census
from ..._data.design import Design
from ..._data.merging import T
from ..._data.reader import Reader
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame
from ..._frame.view import View
from ..._integrate import costs
from ..._integrate.stacked.row_integral import RowIntegrator
from ..count import Count
from .likelihood import RowAccumulator, RowLikelihood

_VALUES = 1 << 19  # in a block's arrays, at most
_WORK = 3e7  # a block is cut no finer than this work, beside which NumPy's overhead is slight
_UNDIVIDED = 1000  # rows with hidden cells
_FEWEST = 16  # or than these rows


@dataclass
class Passes:
    """Where the rows are, and what a pass over them may use."""

    reader: Reader
    view: View
    design: Design
    runner: Runner
    rng: np.random.Generator
    budget: float
    examples: Block
    rows: int
    weight: float
    insist: bool  # on a goal that looks out of reach, while the budget lasts
    census: Census | None = None  # if any cell is hidden
    binomial: Count | None = None
    calls: int = 0
    _rate: float = 2.0  # the oracle calls for each draw, in the latest pass
    _latest: int = 0  # and in all of it

    @property
    def left(self) -> float:
        """The calls that remain."""
        return self.budget - self.calls

    def sampled(self, size: int) -> "Passes":
        """Over about so many of the rows, with no weights."""
        sample = self.reader.sample(size / self.weight, self.runner)
        assert sample.table is not None
        return replace(self, reader=sample, rows=sample.table.n, weight=sample.table.n)

    def affords(self, integrator: RowIntegrator, needed: float) -> bool:
        """Whether another pass is likely to fit the budget, and worth its time if the goal takes `needed` draws."""
        if integrator.exact:
            return self._latest <= self.left
        calls = integrator.draws * self.weight * self._rate
        price = costs.row_proposal(len(self.view.seen))
        hopeless = not self.insist and needed * self._rate > self.left and calls * price > costs.PERSEVERE
        return calls < 2 * self.left and not hopeless

    def run(self, likelihood: RowLikelihood) -> RowAccumulator:
        """Sum over all the rows."""
        frame, integrator = likelihood.frame, likelihood.integrator
        draws = 0.0 if integrator.exact else integrator.draws * self.weight / self.rows
        total = self.fold(likelihood.sums, frame, draws * self._rate, integrator.nodes(self.view, frame))
        self._latest = total.calls + total.drawn.draws
        self.calls = self.calls + self._latest
        self._rate = total.calls / (draws * total.rows) if draws and total.calls else self._rate
        return total

    def fold(self, func: Callable[..., T], frame: RowFrame, calls: float = 0.0, nodes: int = 0) -> T:
        """Merge `func(view, block)` over blocks that suit its work: so many `calls` and `nodes` a row."""
        k = frame.size
        p = len(frame.coef)
        noisy = frame.typical is not None
        work = costs.row(k, p, calls + nodes, noisy=noisy)
        most = _VALUES / (self.reader.d + (k**3 if noisy else 0) + nodes)
        size = min(most, _WORK / work)
        if self.census:  # each block then pays for an information matrix, and for each kind of row that it holds
            work += costs.hidden_cells(k, self.census.most_bounded)
            size = min(most, max(math.ceil(self.rows / 2), _UNDIVIDED))
        return self.reader.fold(func, self.view, self.runner, work, max(int(size), _FEWEST))
