"""A count of the lost rows, for the objective by rows. All rows then have one normal, and `count` has the formulas."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.parameters import parameters
from ..._frame.row_normals import Natural
from ..count import NO_MISS, Count, MassTerm, RowsAlone, log_odds_of
from .likelihood import RowAccumulator

_LEAST_LOST = 1e-10  # a 1 − α below which rounding spoils its gradient
NONE_LOST = "the fitted normal has next to nothing outside the region, though n_outside says that rows were lost"


class WithCount(NamedTuple):
    """The sums of a pass with the count's terms, the factor on their noise, and any doubt."""

    sums: RowAccumulator
    growth: float = 1.0
    doubt: str | None = None
    alone: RowsAlone | None = None


def with_count(sums: RowAccumulator, count: Count, model: Natural, fitted: Array, n: float, draws: float) -> WithCount:
    """For a pass with so many `draws`. `fitted` has the positions of the free parameters."""
    if not math.isfinite(sums.loglik):
        return WithCount(sums)
    highest = -max(NO_MISS / draws, _LEAST_LOST)
    log_mass = min(sums.log_masses / n, highest)
    term = MassTerm.of(count, log_mass)
    sums = sums._replace(loglik=sums.loglik + n * (log_mass + term.value))
    if log_mass == highest:
        return WithCount(sums, doubt=NONE_LOST if count.ratio else None)
    log_odds, lost = log_odds_of(log_mass), -math.expm1(log_mass)
    inside = np.divide(sums.expected, n)
    everywhere, spread = parameters(len(model.nu), 1).under_normal(model.cov @ model.nu, model.cov)
    gradient = inside - everywhere

    observed = term.information(np.divide(sums.information, n), spread, gradient)
    # Steps are scaled by a definite matrix, which leaves out the term that changes sign with the multiplier.
    expected = sums.information + n * count.curvature(log_odds) * np.outer(gradient, gradient) / lost**2
    growth = max(1 - count.multiplier(log_odds) / lost, 1) ** 2
    return WithCount(
        sums._replace(
            variance=sums.variance * growth,
            score=sums.score + sums.expected - n * term.expected(inside, everywhere),
            information=expected,
            missing_information=sums.missing_information + expected - n * observed,
        ),
        growth,
        alone=_rows_alone(sums, log_odds, gradient[fitted] / lost, fitted, n),
    )


def _rows_alone(sums: RowAccumulator, log_odds: float, gradient: Array, fitted: Array, n: float) -> RowsAlone | None:
    """Far from the rows' own maximum, their observed information need not be definite. The expected then stands in."""
    score = np.divide(sums.score, n)[fitted]
    both = sums.information - sums.missing_information, sums.information
    found = (RowsAlone.of(log_odds, gradient, score, np.divide(each, n)[np.ix_(fitted, fitted)]) for each in both)
    return next(filter(None, found), None)
