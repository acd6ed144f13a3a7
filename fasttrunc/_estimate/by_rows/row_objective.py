"""The log-likelihood of rows that each have their own normal. Each quadratic model takes one pass over them."""

import copy
import math

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame
from ..._integrate.line.line_scan import SCAN_CALLS
from ..._integrate.simulation import ExhaustedError
from ..._integrate.stacked.box_nodes import EXACT_UP_TO, NOT_FOUND
from ..._integrate.stacked.hidden_cells import OUTSIDE, HiddenCells, common_line
from ..._integrate.stacked.quadrature import Quadrature
from ..._integrate.stacked.row_boxes import BoxCubature
from ..._integrate.stacked.row_draws import OUT_OF_CALLS, Draws
from ..._integrate.stacked.row_integral import RowIntegrator
from ..._kernels.profiles import Profile
from ..family import Family
from ..objective import REST, Accuracy, Move, Objective, Quadratic
from .degeneracy import degenerate
from .latest_pass import LatestPass
from .likelihood import RowLikelihood
from .passes import Passes
from .recession import recession
from .row_count import with_count
from .row_quadratic import TOO_FLAT, RowModel, RowQuadratic, height_of

_EXACT_GOAL = 1e-18  # the variance at which exact steps end
_MANY = 100_000  # above this many rows, a pass costs too much for that goal
_FINE_ENOUGH = 1e-5  # the goal is then this squared length, which is 0.003 standard errors
_SUSPECT = 0.1  # if the `weakest` information is below this, the fit looks for an infinite coefficient
_VANISHED = 1e-6  # if it has found one, the fit ends when the `weakest` information is below this
_NARROWER = 100.0  # a precision at which the frame no longer suits the model, and is replaced by the model's own
_CHEAP = 1e-6  # the variance that a million draws give


class RowObjective(Objective[RowModel]):
    """Σ log ∫ φᵢsᵢ over each row's box − log αᵢ, in a `RowModel`.

    With h draws a row, a step has the variance 1/h in squared standard errors, times the `flatness`.
    Unless `exact`, it draws even where quadrature would do.

    Attributes
    ----------
    no_maximum
        Why the likelihood has none, once that has been found.
    first_sd
        The outcomes' standard deviations at the start.
    """

    most_halvings = 30

    def __init__(self, passes: Passes, frame: RowFrame, family: Family | None, *, exact: bool) -> None:
        self.passes = passes
        self.exact_goal = _FINE_ENOUGH / passes.weight if passes.rows > _MANY else _EXACT_GOAL
        self.no_maximum: str | None = None
        self.first_sd = np.linalg.norm(frame.colour, axis=1)
        self._linear = parameters(frame.size, len(frame.coef)).linear
        self.free = free_parameters(frame, family)
        self._exact = exact
        self._searched = False  # for a recession
        self._latest = LatestPass()
        self._whole = True  # whether the rows are all of the data
        self._line: tuple[Profile | None, int] | None = None
        self._quadratures: dict[RowFrame, RowIntegrator | None] = {}

    def on_sample(self, sample: Passes) -> "RowObjective":
        """The same objective, over other rows."""
        other = copy.copy(self)
        other.passes = sample
        other._searched = True
        other._whole = False
        return other

    def quadratic(
        self, parameters: RowModel, wanted: Accuracy, previous: Quadratic[RowModel] | None
    ) -> RowQuadratic | None:
        model = self._reframed(parameters)
        n = self.passes.weight
        integrator = self._quadrature(model.frame) or self._draws(wanted)
        cells = self._hidden_cells(model.frame, wanted, not integrator.exact)
        if self._latest.made and not self.passes.affords(integrator, 1 / wanted.goal):
            raise self._failure(OUT_OF_CALLS, None)
        sums = self.passes.run(RowLikelihood(model.frame, model.natural, integrator, cells))
        if sums.failure:
            raise self._failure(*sums.failure)
        draws = n * integrator.draws
        pairs = n * integrator.pairs
        growth, doubt, alone = 1.0, None, None
        if self.passes.binomial:
            sums, growth, doubt, alone = with_count(sums, self.passes.binomial, model.natural, self.free, n, draws)
        if previous and previous.overshot(height_of(sums, model.frame, n), n):
            return None
        if not math.isfinite(sums.loglik):
            raise ExhaustedError("the likelihood is not finite at the start: some row's covariance is singular")

        draws /= growth
        if sums.drawn.weight:
            each = sums.drawn.noise / (sums.drawn.weight * n)
            draws, pairs = 1 / (1 / draws + each), 1 / (1 / pairs + 2 * each)
        concave = not (self.passes.census or self.passes.binomial)
        try:
            quadratic = RowQuadratic(model, self.free, sums, n, draws, pairs, concave=concave)
        except np.linalg.LinAlgError:
            raise ExhaustedError(
                "the information is singular: a few rows, perhaps with no errors, outweigh all others"
            ) from None
        if cells and integrator.exact and not quadratic.exact:
            quadratic.method = "importance"
        if quadratic.weakest < _SUSPECT:
            self.search_for_recession(model.frame)
        if self.passes.census and not self.no_maximum:
            self.no_maximum = degenerate(quadratic, self.passes, self.first_sd)
        quadratic.unbounded = bool(self.no_maximum) and (quadratic.weakest < _VANISHED or not concave)
        quadratic.doubt = doubt or quadratic.doubt
        quadratic.alone = alone
        quadratic.affordable = _CHEAP
        self._latest = self._latest.then(quadratic, growth, cells, n)
        if self._latest.futile:
            raise ExhaustedError(TOO_FLAT)
        return quadratic

    def objection(self, last: Move[RowModel], parameters: RowModel, *, converged: bool) -> Array | None:
        """One more pass may be needed for the standard errors."""
        assert isinstance(last.quadratic, RowQuadratic)
        early = converged and not self._latest.may_end(last.quadratic, self.passes.weight)
        return np.zeros(REST + 1) if early else None

    def search_for_recession(self, frame: RowFrame) -> None:
        """Set `no_maximum` if a coefficient is infinite, unless that has been tried."""
        if not self._searched and self._linear[self.free].any():
            self.no_maximum = self.no_maximum or recession(self.passes, frame)
            self._searched = True

    def _reframed(self, model: RowModel) -> RowModel:
        old = model.frame
        if (old.typical is None and not old.incomplete) or la.eigh(model.natural.precision)[0][-1] <= _NARROWER:
            return model
        return RowModel.standard(old.about(self.passes.view, *model.estimate, old.typical))

    def _quadrature(self, frame: RowFrame) -> RowIntegrator | None:
        passes = self.passes
        if self._exact and frame not in self._quadratures:
            examples = frame.rows(passes.examples)
            line, calls = Quadrature.applied(passes.view, frame, examples, passes.rows, passes.left)
            own_errors = frame.typical is not None and passes.reader.shared_errors is None
            self._quadratures[frame] = line or BoxCubature.applied(
                passes.view, frame, passes.rows, own_errors=own_errors
            )
            passes.calls += calls
        return self._quadratures.get(frame)

    def _hidden_cells(self, frame: RowFrame, wanted: Accuracy, drawing: bool) -> HiddenCells | None:
        """Where anything is drawn, draws are also cheaper than cubature in two or three cells."""
        passes = self.passes
        if passes.census is None:
            return None
        if self._line is None:
            self._line = common_line(passes.view, frame) if self._exact and passes.left > 2 * SCAN_CALLS else (None, 0)
            passes.calls += self._line[1]
        bounded = passes.census.most_bounded + len(passes.view.deciding_columns)
        most = 1 if drawing or passes.census.most_bounded > EXACT_UP_TO else min(bounded, EXACT_UP_TO)
        draws = self._latest.draws_in_cells(len(self.free), wanted, drawing) / passes.weight
        seed = int(passes.rng.bit_generator.random_raw())
        return HiddenCells(most, draws, passes.left / passes.weight, seed, self._line[0])

    def _draws(self, wanted: Accuracy) -> Draws:
        passes = self.passes
        draws, pairs = self._latest.draws_in_region(passes, len(self.free), wanted)
        return Draws(draws, pairs, passes.left / passes.weight, int(passes.rng.bit_generator.random_raw()))

    def _failure(self, reason: str, row: int | None) -> Exception:
        if reason in (OUTSIDE, NOT_FOUND) and self._whole and not self._latest.made:
            return ValueError(f"row {row} cannot have been recorded: {reason}. The region acts before any censoring")
        if reason == OUT_OF_CALLS:
            reason = f"the cap of {self.passes.budget:,.0f} oracle calls is too small. Raise max_draws or tol"
        return ExhaustedError(reason if row is None else f"row {row} stopped the fit, since {reason}")


def free_parameters(frame: RowFrame, family: Family | None) -> Array:
    """The positions of those that are fitted."""
    linear = parameters(frame.size, len(frame.coef)).linear
    return np.flatnonzero(np.where(linear, family in (Family.BOTH, Family.MEAN), family in (Family.BOTH, Family.COV)))
