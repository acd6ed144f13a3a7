"""The one formula: a row's log-likelihood is log ∫ φᵢsᵢ over its box − log αᵢ. Its score is a difference of moments."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.types import Array
from ..._data.scan import Block
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame, Rows
from ..._frame.row_normals import Natural, RowNormals, outer_squares
from ..._frame.view import View
from ..._integrate.stacked.completion import CellDraws, Completion
from ..._integrate.stacked.hidden_cells import HiddenCells
from ..._integrate.stacked.row_integral import RowError, RowIntegral, RowIntegrator

_MANY_DRAWS = 32  # for one row's hidden cells, beside which it costs little to look for equal rows


class RowAccumulator(NamedTuple):
    """Weighted sums over a run of rows. The observed information is `information` − `missing_information`."""

    rows: int
    loglik: float = 0.0
    variance: float = 0.0  # of the simulation in `loglik`
    score: Array | float = 0.0
    information: Array | float = 0.0
    missing_information: Array | float = 0.0
    calls: int = 0
    log_masses: float = 0.0
    expected: Array | float = 0.0  # the part of the score that is taken away
    drawn: CellDraws = CellDraws()
    log_inverse: float = -math.inf  # of Σ weight/α
    failure: tuple[str, int | None] | None = None  # as in `RowError`

    def merge(self, other: "RowAccumulator") -> "RowAccumulator":
        """Append the rows of `other`."""
        failure = other.failure and (
            other.failure[0],
            None if other.failure[1] is None else other.failure[1] + self.rows,
        )
        return RowAccumulator(
            rows=self.rows + other.rows,
            loglik=self.loglik + other.loglik,
            variance=self.variance + other.variance,
            score=self.score + other.score,
            information=self.information + other.information,
            missing_information=self.missing_information + other.missing_information,
            calls=self.calls + other.calls,
            log_masses=self.log_masses + other.log_masses,
            expected=self.expected + other.expected,
            drawn=self.drawn.merge(other.drawn),
            log_inverse=np.logaddexp(self.log_inverse, other.log_inverse),
            failure=self.failure or failure,
        )


class RowLikelihood(NamedTuple):
    """The likelihood at the parameters `model`, with the means to integrate over the region and over hidden cells."""

    frame: RowFrame
    model: Natural
    integrator: RowIntegrator
    cells: HiddenCells | None

    def sums(self, view: View, block: Block) -> RowAccumulator:
        """The log-likelihood, score and information of a block. The first is −inf if some row is impossible."""
        total = RowAccumulator(block.rows)
        if not len(block.x):
            return total
        if self.cells and (self.cells.most_exact > 1 or self.cells.draws > _MANY_DRAWS):
            block = block.distinct()  # these integrals are costly, and limits make rows alike
        with np.errstate(all="ignore"):
            try:
                rows, hidden, normals = self._completed(view, block)
                if not np.isfinite(normals.observed).all():
                    return total._replace(loglik=-math.inf)
                noisy = self.frame.typical is not None
                if hidden:
                    total = total.merge(_of_hidden(hidden, self.model, normals, noisy))
                parts = self.integrator.integrate(view, self.frame, rows, normals, block.place)
                return reduce(RowAccumulator.merge, (_summed(part, self.model, noisy) for part in parts), total)
            except RowError as error:
                row = None if error.row is None else int(block.numbers[error.row])
                return RowAccumulator(block.rows, calls=error.calls, failure=(error.reason, row))

    def scores(self, view: View, block: Block, *, truncated: bool = True) -> Array:
        """The score of each row, for a weight of 1: of shape (rows, parameters). It may raise `RowError`.

        Unless `truncated`, it is the statistic alone, without its mean over the region.
        """
        with np.errstate(all="ignore"):
            rows, hidden, normals = self._completed(view, block._replace(weights=None))
            scores = statistics(rows.x, normals.statistic(normals.observed), hidden.covs() if hidden else 0.0)
            for part in self.integrator.integrate(view, self.frame, rows, normals, block.place) if truncated else ():
                expected = statistics(part.rows.x, part.mean, part.covs())
                shares = part.rows.weights, (part.which, np.arange(len(expected)))
                scores -= sparse.csr_array(shares, (len(scores), len(expected))) @ expected
        return scores

    def _completed(self, view: View, block: Block) -> tuple[Rows, Completion | None, RowNormals]:
        """The rows with each hidden cell at its mean, and their normals."""
        rows = self.frame.rows(block)
        hidden = Completion(self.frame, self.model, self.cells, view, block, rows) if self.cells else None
        return rows, hidden, RowNormals.of(self.model, self.frame, rows)


def statistics(x: Array, mean: Array, cov: Array | float) -> Array:
    """The expectations of the parameters' statistics in each row, if η has this mean and covariance."""
    entries = np.concatenate([mean[:, None] * x, (mean[:, None] * mean + cov) / 2], axis=1)
    return parameters(len(mean), len(x)).gradient(entries).T


def _of_hidden(hidden: Completion, model: Natural, normals: RowNormals, noisy: bool) -> RowAccumulator:
    free = parameters(*model.nu.shape)
    score = free.gradient(np.hstack([0 * model.nu, hidden.spread.sum(2) / 2]))
    lacking = hidden.information
    if noisy and hidden.spread.shape[2] == normals.gain.shape[2]:  # the recorded side of `missing_information`
        lacking = lacking + free.in_body(model.cov[..., None] - outer_squares(normals.gain), hidden.spread)
    return RowAccumulator(0, hidden.loglik, hidden.variance, score, missing_information=lacking, drawn=hidden.drawn)


def _summed(part: RowIntegral, model: Natural, noisy: bool) -> RowAccumulator:
    x, weights = part.rows.x, part.rows.weights
    normals = part.normals
    masses = part.masses
    seen = normals.statistic(normals.observed)
    free = parameters(len(seen), len(x))
    squares = (weights * part.mean) @ part.mean.T + part.spread.sum(2)
    score = np.hstack([(weights * (seen - part.mean)) @ x.T, ((weights * seen) @ seen.T - squares) / 2])
    top = masses.log_inverse.max()
    return RowAccumulator(
        rows=0,
        loglik=float(weights @ (normals.log_density - masses.log)),
        variance=float((weights * weights) @ masses.variance),
        score=free.gradient(score),
        information=part.information,
        missing_information=missing_information(part, model, seen) if noisy else 0.0,
        calls=part.calls,
        log_masses=float(weights @ masses.log),
        expected=free.gradient(np.hstack([(weights * part.mean) @ x.T, squares / 2])),
        log_inverse=float(top + np.log(weights @ np.exp(masses.log_inverse - top))),
    )


def missing_information(part: RowIntegral, model: Natural, seen: Array) -> Array:
    """What the observed information lacks of the expected: Σ (Δ·ỹ)ᵀW(Δ·ỹ), recorded less expected.

    Here Δ is a step, ỹ = (x, η) and W = V − V(V + excess)⁻¹V. It vanishes for rows with typical errors.
    """
    x = part.rows.x
    free = parameters(len(seen), len(part.rows.x))
    lost = model.cov[..., None] - outer_squares(part.normals.gain)
    recorded, expected = (free.on_vectors(lost * part.rows.weights, np.vstack([x, eta])) for eta in (seen, part.mean))
    return recorded - expected - free.in_body(lost, part.spread if lost.shape[2] > 1 else part.spread.sum(2))
