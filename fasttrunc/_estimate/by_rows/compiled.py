"""The problems that the compiled solver takes: one outcome, or the one direction of several that is cut."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.runtime import Runner
from ..._base.types import Array
from ..._frame.row_frame import RowFrame
from ..._kernels.censored import INVERSE_MASSES
from ..family import Family
from ..outcome import Verdict
from .one_outcome import Direction, OneOutcome, maximum
from .records import RowEstimate, RowEvidence, RowProblem


class Attempt(NamedTuple):
    """Where the solver ended. Without `evidence` that is no maximum, and `newton` is left to say why."""

    coef: Array
    cov: Array
    evidence: RowEvidence | None

    @property
    def estimate(self) -> RowEstimate | None:
        """If it is a maximum."""
        verdict = Verdict("converged", 0.0, "exact")
        return self.evidence and RowEstimate(self.coef, self.cov, verdict, 0, 0, None, self.evidence)


def attempt(problem: RowProblem, coef: Array, cov: Array, runner: Runner) -> Attempt | None:
    """From least squares; None if the problem does not suit. Given the direction that is cut, those solve the rest."""
    scan, view = problem.scan, problem.view
    slopes, k = len(problem.design.slopes), len(cov)
    known = problem.known_mean is not None or problem.known_cov is not None
    if known or scan.noisy or problem.binomial or not view.oracle.program.convex or (k > 1 and scan.incomplete):
        return None
    frame = RowFrame(view, scan.start, slopes, coef, cov, None) if k > 1 else None
    if frame and (frame.rank > 1 or frame.colour.shape != cov.shape):
        return None

    along, move = (frame.white[0], frame.colour[:, 0]) if frame else (np.ones(1), np.ones(1))
    direction = Direction(slopes, along, move if view.deciding_columns else None)
    start = np.append(coef @ along, math.sqrt(along @ cov @ along))
    return concluded(maximum(problem.reader, scan, view, direction, start, runner), frame, coef, scan.sums.n)


def concluded(found: OneOutcome, frame: RowFrame | None, coef: Array, n: float) -> Attempt:
    """For all the outcomes, whose least squares are `coef`. Of several, the solver had the first of their `frame`."""
    along, colour = (frame.white[0], frame.colour) if frame else (np.ones(1), np.ones((1, 1)))
    move = colour[:, 0]
    estimate = found.estimate
    change = estimate[:-1] - coef @ along
    colour = np.column_stack([estimate[-1] * move, colour[:, 1:]])
    evidence = _evidence(found, frame, change, estimate[-1], n) if found.converged else None
    return Attempt(coef + np.outer(change, move), colour @ colour.T, evidence)


def _evidence(found: OneOutcome, frame: RowFrame | None, change: Array, sd: float, n: float) -> RowEvidence | None:
    """One outcome's is in its own estimate's frame. That of several must be in the `frame` of least squares.

    There the direction is N(b·x, sd²). A step (β, θ) in z = (y − b·x)/sd is one of (β/sd − √2·θb/sd², θ/sd²) in y.
    """
    terms, inverse = found.inverse(n, frame.terms if frame else None)
    if inverse is None:
        return None
    p = len(change)
    k = len(frame.colour) if frame else 1
    gain = np.zeros((p + k, p + k))
    gain[:p, :p] = terms.T
    gain[p, p] = sd
    loglik = float(found.loglik)
    if frame:
        turn = np.diag(np.append(np.full(p, 1 / sd), 1 / sd**2))
        turn[:p, p] = -math.sqrt(2) * np.linalg.solve(terms.T, change) / sd**2
        inverse = turn @ inverse @ turn.T
        gain[p:, p:] = frame.colour
        gain[:, p] = np.append(change, sd**2 * frame.colour[:, 0])
        loglik -= n * ((k - 1) * (math.log(2 * math.pi) + 1) / 2 + frame.log_volume)
    population = max(found.sums.totals[INVERSE_MASSES], n)
    return RowEvidence(
        size=1,
        free=Family.BOTH.value,
        gain=gain,
        inverse=inverse,
        log_mass=math.log(n / population),
        loglik=loglik,
        loglik_error=0.0,
    )
