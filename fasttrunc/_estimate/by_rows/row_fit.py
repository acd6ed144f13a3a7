"""From scanned rows to an estimate in the data's units, with a plain record of what the rows said of it."""

import math
from dataclasses import replace
from typing import NamedTuple, TypedDict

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
from ..count import Count
from ..family import Family
from ..outcome import Outcome, Route, StoppingRule, Verdict
from ..restarts import settle
from .climb import loglik_at
from .multistart import highest
from .one_outcome import maximum
from .passes import Passes
from .row_objective import free_parameters
from .row_quadratic import RowModel, RowQuadratic

MOST_PARAMETERS = 2500  # the information is a full matrix, whose draws cost the cube of this
_NOT_DEFINITE = "the steps ended where the observed information is not definite, so no maximum has been shown"
_FIRST_SHARE = 0.1  # of the measured variance, that the start takes to be true at least


class RowEvidence(TypedDict):
    """What the last pass said of the estimate, in a plain form that a result can store."""

    size: int  # the outcomes' directions that were fitted
    free: str | None  # the value of a `Family`
    gain: Array  # as in `modes_of`
    inverse: Array  # of one row's information
    log_mass: float
    loglik: float
    loglik_error: float


class RowEstimate(NamedTuple):
    """A fit row by row. `lost` counts the directions in which the errors explain all the spread."""

    coef: Array
    cov: Array
    verdict: Verdict
    calls: int
    lost: int
    typical: Array | None
    summed: RowEvidence


class RowProblem(NamedTuple):
    """Checked rows, and what is to be fitted to them."""

    reader: Reader
    view: View
    design: Design
    scan: Scan
    known_mean: Array | None = None
    known_cov: Array | None = None
    binomial: Count | None = None


def estimate(
    scanned: RowProblem, runner: Runner, rng: np.random.Generator, rule: StoppingRule, budget: float, route: Route
) -> RowEstimate:
    """Any method but "auto" draws, even where no draws are needed."""
    scan = scanned.scan
    family = Family.of(scanned.known_mean, scanned.known_cov)
    passes = Passes(
        scanned.reader,
        scanned.view,
        scanned.design,
        runner,
        rng,
        budget,
        Block.of(np.array(scan.examples)),
        scan.rows,
        rule.n,
        route.insist,
        scan.census if scan.incomplete else None,
        scanned.binomial,
    )
    whole = scan.incomplete or scanned.binomial is not None
    if whole or scan.noisy:
        _refuse_large(len(scanned.design.outcomes), len(scanned.design.terms))
    coef, cov, typical = _start(scanned)
    if not cov.any():  # the predictors explain everything
        gain = np.zeros((sum(coef.shape),) * 2)
        inverse = np.zeros((0, 0))
        record = RowEvidence(size=0, free=None, gain=gain, inverse=inverse, log_mass=0.0, loglik=0.0, loglik_error=0.0)
        return RowEstimate(coef, cov, Verdict("converged", 0.0, "exact"), 0, 0, None, record)
    if route.method == "auto" and family is Family.BOTH and (found := _of_one_outcome(scanned, coef, cov, runner)):
        return found
    frame = RowFrame(scanned.view, scan.start, len(scanned.design.slopes), coef, cov, typical, incomplete=whole)
    _refuse_large(frame.size, len(frame.coef))
    outcomes: list[Outcome[RowModel]] = []
    while len(outcomes) < route.restarts and not (outcomes and outcomes[0].method == "exact"):
        passes.budget = passes.calls + (budget - passes.calls) // (route.restarts - len(outcomes))
        outcomes.append(highest(frame, passes, family, rule, scan.errors, exact=route.method == "auto"))
    outcome = settle(outcomes, rule)
    typical = outcome.parameters.frame.typical
    coef, measured = outcome.parameters.estimate
    cov, lost = (measured, 0) if typical is None else true_cov(measured, typical)
    cov, lost = (cov, lost) if scanned.known_cov is None else (scanned.known_cov, 0)
    coef = coef if scanned.known_mean is None else scanned.known_mean[None]
    record = _evidence(outcome, family, scan, lost > 0)
    if outcome.status == "converged" and np.isnan(record["inverse"]).any():
        outcome = replace(outcome, status="budget", reason=_NOT_DEFINITE)
    return RowEstimate(coef, cov, outcome, passes.calls, lost, typical, record)


def _of_one_outcome(scanned: RowProblem, coef: Array, cov: Array, runner: Runner) -> RowEstimate | None:
    """By the compiled solver, if that suits the problem and finds a maximum. If it finds none, `newton` says why."""
    scan, view = scanned.scan, scanned.view
    if cov.size > 1 or not scan.incomplete or scan.noisy or scanned.binomial or view.soft or view.deciding_columns:
        return None
    start = np.append(coef, math.sqrt(cov.item()))
    if (found := maximum(scanned.reader, scan, len(scanned.design.slopes), start, runner)) is None:
        return None
    gain = np.diag(np.full(len(start), found.sd))
    gain[:-1, :-1] = found.terms.T
    record = RowEvidence(
        size=1,
        free=Family.BOTH.value,
        gain=gain,
        inverse=found.inverse,
        log_mass=0.0,
        loglik=found.loglik,
        loglik_error=0.0,
    )
    verdict = Verdict("converged", 0.0, "exact")
    return RowEstimate(found.coef[:, None], np.array([[found.sd**2]]), verdict, 0, 0, None, record)


def _refuse_large(outcomes: int, terms: int) -> None:
    size = outcomes * terms + outcomes * (outcomes + 1) // 2
    if outcomes > 1 and size > MOST_PARAMETERS:
        raise ValueError(
            f"a fit row by row may have at most {MOST_PARAMETERS:,} parameters, but {outcomes} outcomes and {terms} "
            f"terms make {size:,}. Without errors by row, or censored or missing cells, only outcomes that the region "
            "reads count"
        )


def _start(scanned: RowProblem) -> tuple[Array, Array, Array | None]:
    """Least squares, and the errors of a typical row."""
    design, scan = scanned.design, scanned.scan
    known_mean, known_cov = scanned.known_mean, scanned.known_cov
    slopes = len(scanned.design.slopes)
    coef, cov = least_squares(scan.start, slopes, len(design.outcomes), design.intercept)
    typical = scan.errors.typical(scan.errors.one_by_one()[1]) if scan.noisy else None
    if known_mean is not None:
        coef = known_mean[None]
        cov = second_moments(scan.start._replace(mean=scan.start.mean - known_mean), False)
    if known_cov is not None and typical is None:
        cov = known_cov
    if typical is not None:
        cov = (true_cov(cov, typical, _FIRST_SHARE)[0] if known_cov is None else known_cov) + np.diag(typical)
    return coef, cov, typical


def _evidence(outcome: Outcome[RowModel], family: Family | None, scan: Scan, singular: bool) -> RowEvidence:
    """The observed information is used at a maximum. On a constraint, where it need not be definite, the expected."""
    frame, natural = outcome.parameters
    p = len(frame.coef)
    size = frame.size
    gain = np.eye(p + frame.colour.shape[1])
    gain[:p, p : p + size] = (natural.cov @ natural.nu).T
    gain[p : p + size, p : p + size] = natural.cov
    free = free_parameters(frame, family)
    inverse = np.zeros((parameters(size, p).size,) * 2)
    chosen = np.ix_(free, free) if len(free) < len(inverse) else ...
    inverse[chosen] = np.eye(len(free))
    log_mass = -math.inf
    if outcome.last and isinstance(quadratic := outcome.last.quadratic, RowQuadratic):
        sums = quadratic.sums
        n = scan.sums.n
        log_mass = min(math.log(n) - float(sums.log_inverse), 0.0)
        inverse[chosen] = np.nan
        for information in [sums.information - sums.missing_information] * (not singular) + [sums.information] * (
            singular or not frame.incomplete
        ):
            if len(free) and (found := la.definite_inverse(np.asarray(information)[chosen] / n)) is not None:
                inverse[chosen] = found
                break
    loglik, variance = loglik_at(outcome)
    return RowEvidence(
        size=size,
        free=family.value if family else None,
        gain=linalg.block_diag(frame.terms.T, frame.colour) @ gain,
        inverse=inverse,
        log_mass=log_mass,
        loglik=loglik + scan.log_chance,
        loglik_error=math.sqrt(variance),
    )
