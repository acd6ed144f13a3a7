"""The rows and their replicates, seen along each direction."""

import numpy as np

from ..._base.types import Array
from ..._data import measurement_errors
from ..._estimate.by_rows.fitted import Fitted
from ..._frame.least_squares import whitened_terms
from .checked_directions import directions
from .replicates import Comparison
from .rounding import round_alike
from .smooth_tests import Residuals

_MOVED_AXES = 2  # the most distorted, along which an edge that is not flat is looked for

Displacement = Array | float  # a shift of the outcomes; or a number, which stretches them about their mean


class Projections:
    """Standardised residuals along each checked direction. `typical` holds the variances of a typical row's errors.

    Attributes
    ----------
    rows, pool, replicates
        The rows, and all their replicates, as tables; and those as in `Comparison`.
    each
        The replicates for each row.
    measured
        The covariance of a typical row before truncation, with its errors.
    by_row
        Whether each row has its own.
    seen, drawn
        The residuals of the rows, and of the replicates.
    terms
        The whitened terms of each row that has replicates.
    sd, typical_sd
        Along each direction, before truncation: of each row, and of a typical one.
    """

    def __init__(self, both: Comparison, fitted: Fitted, typical: Array | None, *, known_cov: bool) -> None:
        self.fitted = fitted
        self.rows = both.rows
        outcomes = fitted.outcomes
        self.measured = fitted.cov if typical is None else fitted.cov + np.diag(typical)
        self.directions = directions(fitted, self.measured, known_cov=known_cov)
        rounded = round_alike(both, outcomes)
        self.pool = both.replicates.reshape(-1, both.rows.shape[1])
        self.replicates = both.replicates
        self.by_row = both.replicates.shape[1] > 1
        self.each = len(self.pool) / len(both.rows)
        if rounded:  # a replicate that rounding took outside would not have been recorded
            self.pool = self.pool[fitted.view.contains(self.pool)]

        a = self.directions.rows[:, outcomes]
        errors = both.errors
        self.sd = self.typical_sd = np.sqrt(((a @ self.measured) * a).sum(1))[:, None]
        if errors is not None:
            own = (
                (a * a) @ measurement_errors.variances(errors).T
                if errors.ndim == 2
                else np.einsum("naj,aj->an", a @ errors, a)
            )
            self.sd = np.sqrt(((a @ fitted.cov) * a).sum(1)[:, None] + own)

        owners = both.rows if self.by_row else both.rows[:1]
        design = np.vstack([np.ones((int(fitted.design.intercept), len(owners))), owners[:, : outcomes.start].T])
        self.terms = (whitened_terms(fitted.sums, outcomes.start, fitted.design.intercept) @ design).astype(np.float32)
        self.seen, self.drawn = (
            self._standardised(x[..., outcomes] - fitted.linear(owners)) for x in (both.rows[None], both.replicates)
        )

    def moves(self) -> list[Displacement]:
        """Ways towards an edge, each about as long as the rows' spread: outwards, inwards, and along distorted axes."""
        axes = self.directions.axes[:_MOVED_AXES]
        spread = self.fitted.sums.cov[(self.fitted.outcomes,) * 2]
        moves = axes @ self.measured
        moves *= (np.sqrt(((axes @ spread) * axes).sum(1)) / (moves * axes).sum(1))[:, None]
        stretches = [1.0, -1.0] if len(spread) > 1 else []
        return [*stretches, *moves, *-moves]

    def leaves(self, move: Displacement, rows: Array, size: float) -> Array:
        """Which rows this much of a move takes out of the region."""
        step = np.zeros(rows.shape[1])
        step[self.fitted.outcomes] = size * move
        moved = rows + step if np.ndim(move) else rows * (1 + step) - step * self.fitted.sums.mean
        return ~self.fitted.view.contains(moved)

    def _standardised(self, residuals: Array) -> Residuals:
        a = self.directions.rows[:, self.fitted.outcomes]
        values = (a @ residuals.reshape(-1, a.shape[1]).T).reshape(len(a), *residuals.shape[:2])
        values = np.divide(values, self.sd[:, None], out=np.empty(values.shape, np.float32))
        precision = (self.typical_sd / self.sd).astype(np.float32)[:, None]
        return Residuals(values, values if self.sd is self.typical_sd else values * precision)
