"""From one start to the nearest maximum: first on a sample of the rows, if they are many, and then on all."""

import math
from dataclasses import replace

from ..._base import linalg as la
from ..._frame.row_frame import RowFrame
from ..family import Family
from ..newton import newton
from ..outcome import Outcome, StoppingRule
from .em_start import em_start
from .passes import Passes
from .row_objective import RowObjective
from .row_quadratic import RowModel, RowQuadratic

# The sample has so many rows at least, and for each parameter; it is used if that is under a third of them.
_SAMPLE, _THINNING = (10_000, 120), 3
_SPANNED = 0.5  # the least share of their spread that the sample's predictors must have, in any direction
_SAMPLE_TOL = 1.0  # in the sample's own standard errors, which at most doubles its variance


def climbed(
    frame: RowFrame, passes: Passes, family: Family | None, rule: StoppingRule, *, exact: bool
) -> Outcome[RowModel]:
    """Run from the frame's own normal until the error is within `tol`. Unless `exact`, always by draws."""
    objective = RowObjective(passes, frame, family, exact=exact)
    start, variance = _approached(objective, frame, family)
    outcome = newton(objective, start, rule, variance)
    if outcome.last and not outcome.last.quadratic.exact and outcome.status != "boundary":
        objective.search_for_recession(outcome.parameters.frame)  # draws can settle before any sign of one
    if (reason := objective.no_maximum) is None:
        return outcome
    return replace(outcome, status="boundary", error=outcome.error * (outcome.method != "exact"), reason=reason)


def loglik_at(outcome: Outcome[RowModel]) -> tuple[float, float]:
    """The log-likelihood, without the probabilities of a selection, and its variance; NaN if no pass was sound."""
    if outcome.last is None:
        return math.nan, math.nan
    quadratic = outcome.last.quadratic
    assert isinstance(quadratic, RowQuadratic)
    return quadratic.loglik_after(outcome.last)


def _approached(objective: RowObjective, frame: RowFrame, family: Family | None) -> tuple[RowModel, float]:
    """A better start and its variance, if the rows are many and a sample spans their predictors."""
    passes = objective.passes

    def first(rows: Passes) -> RowModel:
        suits = rows.census and frame.size > 1 and frame.typical is None and family is Family.BOTH
        return RowModel(frame, em_start(rows, frame)) if suits else RowModel.standard(frame)

    size = max(_SAMPLE[0], _SAMPLE[1] * len(objective.free))
    if not len(objective.free) or min(passes.rows, passes.weight) < _THINNING * size:
        return first(passes), 1.0
    sample = passes.sampled(size)
    x = frame.rows(sample.reader.whole()).x
    if not la.definite(x @ x.T / size, -_SPANNED):
        return first(passes), 1.0
    rule = StoppingRule(sample.weight, _SAMPLE_TOL, lambda error: None, rough=True)
    outcome = newton(objective.on_sample(sample), first(sample), rule)
    passes.calls = sample.calls
    return (outcome.parameters, (1 + _SAMPLE_TOL**2) / size) if outcome.status == "converged" else (first(passes), 1.0)
