"""From scanned rows to an estimate in the data's units, with a plain record of what the rows said of it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.design import Design
from ..._data.reader import Reader
from ..._data.scan import Block, Scan
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame, least_squares, second_moments, true_cov
from ..._frame.view import View
from ..family import Family
from ..outcome import StoppingRule, Verdict
from ..restarts import agreed
from .multistart import highest
from .passes import Passes
from .row_objective import Solution

MOST_PARAMETERS = 2500  # the information is a full matrix, whose draws cost the cube of this
_NAMED, _MOST_NAMED = 1e-4, 6  # a term is named if it has this share of the largest change; and so many at most
_FIRST_SHARE = 0.1  # of the measured variance, that the start takes to be true at least


class RowEstimate(NamedTuple):
    """`lost` counts the directions in which the errors explain all the spread."""

    coef: Array
    cov: Array
    verdict: Verdict
    calls: int
    lost: int
    typical: Array | None
    summed: dict[str, Any]


class RowProblem(NamedTuple):
    """Checked rows, and what is to be fitted to them."""

    reader: Reader
    view: View
    design: Design
    scan: Scan
    known_mean: Array | None = None
    known_cov: Array | None = None


def estimate(
    scanned: RowProblem,
    runner: Runner,
    rng: np.random.Generator,
    rule: StoppingRule,
    budget: float,
    restarts: int,
    *,
    exact: bool,
    insist: bool,
) -> RowEstimate:
    """Unless `exact`, by draws even where none are needed. `insist` is as in `Passes`."""
    scan, family = scanned.scan, Family.of(scanned.known_mean, scanned.known_cov)
    passes = Passes(
        scanned.reader,
        scanned.view,
        runner,
        rng,
        budget,
        Block.of(np.array(scan.examples)),
        scan.rows,
        rule.n,
        insist,
    )
    (coef, cov, typical), solutions = _start(scanned), list[Solution]()
    if not cov.any():  # the predictors explain everything
        record: dict[str, Any] = {
            "size": 0,
            "free": None,
            "gain": np.zeros((sum(coef.shape),) * 2),
            "inverse": np.zeros((0, 0)),
        }
        record |= {"log_mass": 0.0, "loglik": 0.0, "loglik_error": 0.0}
        return RowEstimate(coef, cov, Verdict("converged", 0.0, "exact"), 0, 0, None, record)
    frame = RowFrame(scanned.view, scan.start, len(scanned.design.slopes), coef, cov, typical)
    size = frame.size * len(frame.coef) + frame.size * (frame.size + 1) // 2
    if frame.size > 1 and size > MOST_PARAMETERS:
        raise ValueError(
            f"a fit row by row may have at most {MOST_PARAMETERS:,} parameters, but {frame.size} outcomes and "
            f"{len(frame.coef)} terms make {size:,}. Without errors by row, only outcomes that the region reads count"
        )
    while len(solutions) < restarts and not (solutions and solutions[0].method == "exact"):
        passes.budget = passes.calls + (budget - passes.calls) // (restarts - len(solutions))
        solutions.append(highest(frame, passes, family, rule, scan.errors, exact=exact))
    solution = agreed(solutions, rule, _distances)
    if solution.unbounded is not None:
        solution = replace(solution, reason=_without_end(solution.unbounded, scanned))
    frame, (coef, measured) = solution.frame, solution.estimate
    cov, lost = (measured, 0) if frame.typical is None else true_cov(measured, frame.typical)
    cov, lost = (cov, lost) if scanned.known_cov is None else (scanned.known_cov, 0)
    coef = coef if scanned.known_mean is None else scanned.known_mean[None]
    record = _record(solution, scan, lost > 0) | {"free": family and family.value}
    return RowEstimate(coef, cov, solution, passes.calls, lost, frame.typical, record)


def _start(scanned: RowProblem) -> tuple[Array, Array, Array | None]:
    """Least squares, and the errors of a typical row."""
    (_, _, design, scan, known_mean, known_cov), slopes = scanned, len(scanned.design.slopes)
    coef, cov = least_squares(scan.start, slopes, len(design.outcomes), design.intercept)
    typical = scan.errors.typical(scan.errors.one_by_one()[1]) if scan.noisy else None
    if known_mean is not None:
        coef, cov = known_mean[None], second_moments(scan.start._replace(mean=scan.start.mean - known_mean), False)
    if typical is not None:
        cov = (true_cov(cov, typical, _FIRST_SHARE)[0] if known_cov is None else known_cov) + np.diag(typical)
    return coef, cov, typical


def _without_end(change: Array, scanned: RowProblem) -> str:
    """Name the terms that a direction of recession moves."""
    design, moments = scanned.design, second_moments(scanned.scan.start, False)
    sizes = np.abs(change) * np.sqrt(np.append([1.0] * design.intercept, moments.diagonal()[: len(design.slopes)]))
    moved = [repr(design.terms[j]) for j in np.flatnonzero(sizes > _NAMED * sizes.max())]
    names = ", ".join(moved[:_MOST_NAMED]) + ", …" * (len(moved) > _MOST_NAMED)
    return (
        f"no finite estimate exists for {names}: the only rows that decide it lie on the region's edge, so the "
        "likelihood keeps rising as their mean moves out. Merge that level with another, or drop its rows; if the "
        "data are rounded, put the edge half a rounding step beyond the last value kept"
    )


def _record(solution: Solution, scan: Scan, singular: bool) -> dict[str, Any]:
    """`inverse` is that of one row's information, and `gain` is as in `modes_of`.

    The observed information is used at a maximum. On a constraint it need not be definite, and the expected one serves.
    """
    frame, model, total, n = solution.frame, solution.model, solution.sums, scan.sums.n
    p, rank, size, chosen = len(frame.coef), frame.colour.shape[1], frame.size, np.ix_(solution.free, solution.free)
    inverse, gain = np.zeros((parameters(size, p).size,) * 2), np.eye(p + rank)
    inverse[chosen] = np.eye(len(solution.free))
    gain[:p, p : p + size], gain[p : p + size, p : p + size] = (model.cov @ model.nu).T, model.cov
    record = {"size": size, "gain": linalg.block_diag(frame.terms.T, frame.colour) @ gain, "inverse": inverse}
    if total is None:
        return record | {"log_mass": -math.inf, "loglik": math.nan, "loglik_error": math.nan}
    inverse[chosen] = np.nan
    for information in [total.information - total.missing_information] * (not singular) + [total.information]:
        if len(solution.free) and (found := la.definite_inverse(np.asarray(information)[chosen] / n)) is not None:
            inverse[chosen] = found
            break
    return record | {
        "log_mass": min(math.log(n) - float(total.log_inverse), 0.0),
        "loglik": solution.loglik + scan.log_chance,
        "loglik_error": math.sqrt(total.variance),
    }


def _distances(solutions: list[Solution]) -> Array:
    """Root mean square distances in standard errors, by the first run's information."""
    first, vectors = solutions[0], []
    assert first.sums is not None
    frame, entries = first.frame, parameters(first.frame.size, len(first.frame.coef))
    for other in solutions:
        coef, cov = other.estimate
        precision = np.linalg.inv(frame.white @ cov @ frame.white.T)
        slopes = frame.white @ np.linalg.solve(frame.terms.T, coef - frame.coef).T
        vectors.append(entries.gradient(np.hstack([precision @ slopes, -precision / 2])))
    differences = np.array(vectors)[:, None] - vectors
    return np.sqrt(
        np.einsum("abi,abi->ab", differences @ first.sums.information, differences) / max(len(first.free), 1)
    )
