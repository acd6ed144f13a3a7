"""Each row's score at the estimate, as a linear function of a change in M = [B; Σ].

Before truncation, a row with the terms x and the residual e has the score (x, ½Te)ᵀ·δM·Te − ½ tr(T·δΣ), where T is the
precision. That takes no more room than the row. Truncation takes away its mean over the region.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base import linalg as la
from .._base.types import Array
from .._data.scan import Block, Sums
from .._estimate.by_rows.fitted import Fitted
from .._estimate.by_rows.likelihood import RowLikelihood, statistics
from .._frame.parameters import parameters
from .._frame.view import View
from .functionals import Bilinear, NormalScores


class Scores(NamedTuple):
    """A row's score is its function in `own`, plus its row of `along` times the `basis`, less the sum of the `offset`.

    The basis and the offset are those of the `RowScorer`. A part may be None.
    """

    own: NormalScores | None
    along: Array | None


@dataclass(frozen=True)
class RowScorer:
    """Without a `likelihood`, all rows share one normal. With one, that scores the directions that it fitted."""

    fitted: Fitted
    precision: Array
    offset: Bilinear
    likelihood: RowLikelihood | None = None
    counted: bool = False

    @classmethod
    def by_moments(cls, fitted: Fitted, white: Array, *, counted: bool) -> "RowScorer":
        """`white` whitens the recorded values. At the maximum, the mean over the region is the rows' own mean.

        If the lost rows were counted, a recorded row's likelihood is its density before truncation.
        """
        precision = white.T @ white
        offset = _traced(white, len(fitted.coef)) if counted else _mean_score(fitted.sums, fitted.coef[0], precision)
        return cls(fitted, precision, offset)

    @classmethod
    def by_rows(cls, fitted: Fitted, likelihood: RowLikelihood, *, counted: bool) -> "RowScorer":
        """The `likelihood` must be in the estimate's own frame."""
        frame = likelihood.frame
        white = la.left_inverse(frame.colour)
        return cls(
            fitted,
            white.T @ white,
            _traced(white[0 if counted else frame.size :], len(fitted.coef)),
            likelihood,
            counted,
        )

    @property
    def basis(self) -> Bilinear | None:
        """The frame's parameters. A change in M is the step β = white·δBᵀ·terms⁻¹ and Θ = white·δΣ·whiteᵀ."""
        if self.likelihood is None:
            return None
        frame = self.likelihood.frame
        free = parameters(frame.size, len(frame.coef))
        lefts = linalg.block_diag(np.linalg.inv(frame.terms).T, frame.white)
        return Bilinear(lefts[free.right] * free.scale[:, None], frame.white[free.left])

    def __call__(self, view: View, block: Block) -> Scores:
        """For a weight of 1. It may raise `RowError`."""
        if self.likelihood is None:
            return Scores(self.untruncated(block), None)
        frame = self.likelihood.frame
        along = self.likelihood.scores(view, block, truncated=not self.counted)
        if frame.size == frame.colour.shape[1]:
            return Scores(None, along)
        rows = frame.rows(block)
        return Scores(self.untruncated(block), along - statistics(rows.x, rows.y, 0.0))

    def untruncated(self, block: Block) -> NormalScores:
        """The rows' scores if there were no region, but for a constant."""
        design = self.fitted.design
        terms = np.hstack([np.ones((len(block.x), int(design.intercept))), block.x[:, : len(design.slopes)]])
        fitted = terms @ self.fitted.coef if design.slopes else self.fitted.coef
        return NormalScores(terms, block.x[:, self.fitted.outcomes] - fitted, self.precision)


def _traced(white: Array, p: int = 1) -> Bilinear:
    """Functions that add up to ½ tr(whiteᵀ·white·δΣ)."""
    return Bilinear(np.pad(white / 2, ((0, 0), (p, 0))), white)


def _mean_score(sums: Sums, mean: Array, precision: Array) -> Bilinear:
    """Functions that add up to the mean over the rows of (1, ½Te)ᵀ·δM·Te."""
    functions = _traced(np.vstack([sums.mean - mean, la.root(sums.cov).T]) @ precision)
    functions.left[0, 0] = 1
    return functions
