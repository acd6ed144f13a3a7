"""The problems that the compiled solver takes: one outcome, or the one direction of several that is cut."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.scan import Sums
from ..._frame.least_squares import whitened_terms
from ..._kernels.censored import INVERSE_MASSES
from ..family import Family
from ..record import Record
from .one_outcome import Direction, Maximum, maximum
from .records import RowProblem


class Attempt(NamedTuple):
    """Where the solver ended. Without a `record` that is no maximum, and `newton` is left to say why."""

    coef: Array
    cov: Array
    record: Record | None


def attempt(problem: RowProblem, coef: Array, cov: Array, runner: Runner) -> Attempt | None:
    """From least squares; None if the problem does not suit. Given the direction that is cut, those solve the rest."""
    scan, view = problem.scan, problem.view
    known = problem.known_mean is not None or problem.known_cov is not None
    if known or scan.noisy or problem.binomial or (len(cov) > 1 and scan.incomplete):
        return None
    direction = Direction.of(view, len(problem.design.slopes))
    if direction is None or (len(cov) > 1 and la.root(cov).shape != cov.shape):
        return None

    along = direction.along
    variance = along @ cov @ along
    start = np.append(coef @ along, math.sqrt(variance))
    found = maximum(problem.reader, scan, view if view.deciding_columns else None, direction, start, runner)
    record = record_of_maximum(found.maximum, along, scan.sums, coef, cov) if found.converged else None
    fitted, sd = found.estimate[:-1], found.estimate[-1]
    if len(cov) == 1:
        return Attempt(fitted[:, None], np.array([[sd * sd]]), record)
    move = cov @ along / variance
    rest = cov - variance * np.outer(move, move)
    return Attempt(coef + np.outer(fitted - start[:-1], move), rest + sd * sd * np.outer(move, move), record)


def record_of_maximum(found: Maximum, along: Array, sums: Sums, coef: Array, cov: Array) -> Record | None:
    """For all the outcomes, whose least squares are `coef` and `cov`. None unless the information is definite.

    One outcome's is in its own estimate's frame. That of several must be in the frame of least squares, where
    u = along·y is N(b·x, sd²). A step (β, θ) in z = (u − b·x)/sd is one of (β/sd − √2·θb/sd², θ/sd²) in u.
    """
    p, k = coef.shape
    n, slopes = sums.n, len(found.centre)
    terms, inverse = found.inverse(n, whitened_terms(sums, slopes, p > slopes) if k > 1 else None)
    if inverse is None:
        return None
    gain = np.zeros((p + k, p + 1))
    gain[:p, :p] = terms.T
    log_mass = math.log(n / max(found.totals[INVERSE_MASSES], n))
    record = Record(size=1, free=Family.BOTH.value, gain=gain, inverse=inverse, log_mass=log_mass, loglik_error=0.0)
    if k == 1:
        gain[p, p] = found.trial[-1]
        record["loglik"] = float(found.loglik)
        return record

    unit = math.sqrt(along @ cov @ along)
    estimate = found.uncentred @ found.trial
    change, sd = (estimate[:-1] - coef @ along) / unit, estimate[-1] / unit
    turn = np.diag(np.append(np.full(p, 1 / sd), 1 / sd**2))
    turn[:p, p] = -math.sqrt(2) * np.linalg.solve(terms.T, change) / sd**2
    record["inverse"] = turn @ inverse @ turn.T
    record["slopes"] = cov @ along[:, None] / unit
    gain[:, p] = np.append(change, sd**2 * record["slopes"])
    log_volume = la.log_determinant(la.root(cov)) / 2 - math.log(unit)
    record["loglik"] = float(found.loglik) - n * ((k - 1) * (math.log(2 * math.pi) + 1) / 2 + log_volume)
    return record
