"""From one start to the nearest maximum: first on a sample of the rows, if they are many, and then on all."""

import math
from dataclasses import replace
from functools import partial

from ..._base import linalg as la
from ..._data.reader import Summed
from ..._data.scan import Block
from ..._frame.row_frame import RowFrame
from ..family import Family
from ..newton import newton
from ..outcome import Outcome, StoppingRule
from .degeneracy import least_known, perfect_fit
from .em_start import em_start
from .passes import Passes
from .row_objective import RowObjective
from .row_quadratic import RowModel, RowQuadratic

_SAMPLE = (10_000, 120)  # rows of the sample that gives a start: at least, and for each parameter
_THINNING = 3  # the sample is used if the data have this many times its rows
_LARGER = 10  # a second sample has this many times the rows of the first
_LARGER_FROM = 50  # with this many times the first sample's rows, a second sample saves a whole pass
_LARGER_VALUES = 1 << 21  # in that one at most, so that memory stays fixed
_SPANNED = 0.5  # the least share of their spread that the sample's predictors must have, in any direction
_SAMPLE_TOL = 1.0  # in the sample's own standard errors, which at most doubles its variance


def climbed(
    frame: RowFrame,
    passes: Passes,
    family: Family | None,
    rule: StoppingRule,
    start: RowModel | None = None,
    *,
    exact: bool,
) -> Outcome[RowModel]:
    """From a `start` or the frame's own normal, until the error is within `tol`. Unless `exact`, always by draws."""
    objective = RowObjective(passes, frame, family, exact=exact)
    start, variance = (start, 1.0) if start else _approached(objective, frame, family)
    outcome = newton(objective, start, rule, variance)
    if outcome.last and not outcome.last.quadratic.exact and outcome.status != "boundary":
        objective.search_for_recession(outcome.parameters.frame)  # draws can settle before any sign of one
    last = outcome.last and outcome.last.quadratic
    reason = objective.no_maximum
    if outcome.status == "budget" and isinstance(last, RowQuadratic) and last.exact and passes.census:
        reason = reason or perfect_fit(last, passes, objective.first_sd)
    if reason is None:
        if outcome.status == "budget" and isinstance(last, RowQuadratic) and last.flattest is not None:
            hint = f"The likelihood may have no maximum: very few cells decide {least_known(last, passes.design)}"
            return replace(outcome, reason=f"{outcome.reason}. {hint}")
        return outcome
    return replace(outcome, status="boundary", error=0.0 if outcome.method == "exact" else outcome.error, reason=reason)


def loglik_at(outcome: Outcome[RowModel]) -> tuple[float, float]:
    """The log-likelihood, without the probabilities of a selection, and its variance; NaN if no pass was sound."""
    if outcome.last is None:
        return math.nan, math.nan
    quadratic = outcome.last.quadratic
    assert isinstance(quadratic, RowQuadratic)
    return quadratic.loglik_after(outcome.last)


def _approached(objective: RowObjective, frame: RowFrame, family: Family | None) -> tuple[RowModel, float]:
    """A start and its variance: from a sample, if the rows are many and it spans their predictors."""
    passes = objective.passes
    rows = min(passes.rows, passes.weight)
    size = max(_SAMPLE[0], _SAMPLE[1] * len(objective.free))
    if len(objective.free) and rows >= _THINNING * size:
        if rows >= _LARGER_FROM * size:
            size = max(size, min(_LARGER * size, _LARGER_VALUES // passes.reader.d))
        sample = passes.sampled(size)
        work = sample.reader.d * len(frame.coef)
        gram = sample.reader.fold(partial(_gram, frame), None, sample.runner, work, local=True).total
        if la.definite(gram / size, -_SPANNED):
            own = objective.on_sample(sample)
            start, variance = _approached(own, frame, family)
            outcome = newton(
                own, start, StoppingRule(sample.weight, _SAMPLE_TOL, lambda error: None, rough=True), variance
            )
            passes.calls = sample.calls
            if outcome.status == "converged":
                return outcome.parameters, (1 + _SAMPLE_TOL**2) / size
    if passes.census and frame.size > 1 and frame.typical is None and family is Family.BOTH:
        return RowModel(frame, em_start(passes, frame)), 1.0
    return RowModel.standard(frame), 1.0


def _gram(frame: RowFrame, view: None, block: Block) -> Summed:
    """Σ xxᵀ, over the rows' terms in the frame."""
    x = frame.rows(block).x
    return Summed(x @ x.T)
