"""From scanned rows to an estimate in the data's units, with a plain record of what the rows said of it."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.runtime import Runner
from ..._base.types import Array
from ..._data.scan import Block, Scan
from ..._frame.least_squares import LeastSquares, ordinary_fit
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame, true_cov
from ..family import Family
from ..one_cut import Projected
from ..outcome import Outcome, Route, StoppingRule, Verdict
from ..record import Record, record_of
from ..restarts import settle
from .climb import loglik_at
from .marginals import marginal_start
from .multistart import highest
from .one_outcome import Direction, few_rows, maximum
from .passes import Passes
from .records import RowEstimate, RowProblem
from .row_objective import free_parameters
from .row_quadratic import RowModel, RowQuadratic

MOST_PARAMETERS = 2500  # the information is a full matrix, whose draws cost the cube of this
_NOT_DEFINITE = "the steps ended where the observed information is not definite, so no maximum has been shown"
_EXACT = Verdict("converged", 0.0, "exact")
_UNSETTLED = Verdict("budget", 0.0, "exact")
_DISTANCES = 2.0 ** np.arange(-40, 100)  # relative to a value, at which the region's edge is looked for
_FIRST_SHARE = 0.1  # of the measured variance, that the start takes to be true at least


def estimate(
    scanned: RowProblem, runner: Runner, rng: np.random.Generator, rule: StoppingRule, budget: float, route: Route
) -> RowEstimate:
    """Any method but "auto" draws, even where no draws are needed."""
    scan, design = scanned.scan, scanned.design
    family = Family.of(scanned.known_mean, scanned.known_cov)
    passes = Passes(
        scanned.reader,
        scanned.view,
        design,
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
        _refuse_large(len(design.outcomes), len(design.terms))
    plain = ordinary_fit(scan.start, len(design.slopes), len(design.outcomes), design.intercept)
    coef, cov = plain.coef, plain.cov
    if not cov.any() and not (whole or scan.noisy):  # the predictors explain everything
        gain = np.zeros((sum(coef.shape),) * 2)
        inverse = np.zeros((0, 0))
        record = Record(size=0, free=None, gain=gain, inverse=inverse, log_mass=0.0, loglik=0.0, loglik_error=0.0)
        return RowEstimate(coef, cov, _EXACT, 0, 0, None, record)
    tried = _along_one_cut(scanned, plain, runner) if route.method == "auto" else None
    if tried and tried.verdict is _EXACT:
        return tried
    if scanned.known_cov is None and scanned.binomial and not cov.any():
        cov = np.array([[_distance_to_edge(scanned) ** 2]])
    if scan.incomplete and scan.tamed is None:
        rows = few_rows(scanned.reader, scan, runner)
        cov = cov if scanned.known_cov is None else scanned.known_cov
        coef, cov = marginal_start(rows, scan.sums.mean[: len(design.slopes)], coef, cov)
    coef, cov, typical = _start(scanned, coef, cov)
    frame = RowFrame(scanned.view, scan.start, len(design.slopes), coef, cov, typical, incomplete=whole)
    _refuse_large(frame.size, len(frame.coef))
    start = None
    if tried and scan.incomplete and frame.rank:  # the likelihood is not concave, so go on from the highest point known
        start = RowModel.of(frame, tried.coef, tried.cov)
    outcomes: list[Outcome[RowModel]] = []
    while len(outcomes) < route.restarts and not (outcomes and outcomes[0].method == "exact"):
        passes.budget = passes.calls + (budget - passes.calls) // (route.restarts - len(outcomes))
        outcomes.append(highest(frame, passes, family, rule, scan.errors, start, exact=route.method == "auto"))
    outcome = settle(outcomes, rule)
    typical = outcome.parameters.frame.typical
    coef, measured = outcome.parameters.estimate
    cov, lost = (measured, 0) if typical is None else true_cov(measured, typical)
    cov, lost = (cov, lost) if scanned.known_cov is None else (scanned.known_cov, 0)
    coef = coef if scanned.known_mean is None else scanned.known_mean[None]
    record = _recorded(outcome, family, scan, lost > 0)
    if outcome.status == "converged" and np.isnan(record["inverse"]).any():
        outcome = replace(outcome, status="budget", reason=_NOT_DEFINITE)
    alone = outcome.last.quadratic.alone if outcome.last else None
    return RowEstimate(coef, cov, outcome, passes.calls, lost, typical, record, alone)


def _along_one_cut(scanned: RowProblem, plain: LeastSquares, runner: Runner) -> RowEstimate | None:
    """By the compiled solver; None unless it suits. If that finds no maximum, `newton` is left to say why."""
    scan, view, k = scanned.scan, scanned.view, len(plain.cov)
    known = scanned.known_mean is not None or scanned.known_cov is not None
    if known or scan.noisy or scanned.binomial or (k > 1 and scan.incomplete):
        return None
    direction = Direction.of(view, len(scanned.design.slopes))
    if direction is None or (k > 1 and la.root(plain.cov).shape[1] < k):
        return None

    with np.errstate(all="ignore"):  # without a maximum, the information may be anything
        sets = Projected.of(plain.taken(None), np.linalg.slogdet(plain.cov)[1] / 2, direction.along[None])
        found = maximum(scanned.reader, scan, view if view.deciding_columns else None, direction, sets.start, runner)
        fits = found.fits(sets)
        record = record_of(fits.slopes[0], fits.gain[0], fits.roots[0])
    record |= {"log_mass": found.log_mass.item(), "loglik": (sets.loglik + found.loglik).item(), "loglik_error": 0.0}
    verdict = _EXACT if found.converged[0] and fits.definite[0] else _UNSETTLED
    return RowEstimate(fits.coef[0], fits.cov[0], verdict, 0, 0, None, record)


def _refuse_large(outcomes: int, terms: int) -> None:
    size = outcomes * terms + outcomes * (outcomes + 1) // 2
    if outcomes > 1 and size > MOST_PARAMETERS:
        raise ValueError(
            f"a fit row by row may have at most {MOST_PARAMETERS:,} parameters, but {outcomes} outcomes and {terms} "
            f"terms make {size:,}. Without errors by row, or censored or missing cells, only outcomes that the region "
            "reads count"
        )


def _distance_to_edge(scanned: RowProblem) -> float:
    """From the one value that all rows have, within a factor of 2. Only the lost rows then show any spread."""
    value = scanned.scan.sums.mean
    distances = (abs(value.item()) or 1.0) * _DISTANCES[:, None]
    inside = scanned.view.contains(value + distances) & scanned.view.contains(value - distances)
    if inside.all() or not inside[0]:
        raise ValueError("the data have no variation at all: every row is the same, and the lost rows could be so too")
    return float(distances[inside.argmin(), 0])


def _start(scanned: RowProblem, coef: Array, cov: Array) -> tuple[Array, Array, Array | None]:
    """Put in what is known, and find the errors of a typical row."""
    scan = scanned.scan
    known_mean, known_cov = scanned.known_mean, scanned.known_cov
    typical = scan.errors.typical(scan.errors.one_by_one()[1]) if scan.noisy else None
    if known_mean is not None:
        cov = cov + np.outer(coef[0] - known_mean, coef[0] - known_mean)
        coef = known_mean[None]
    if known_cov is not None and typical is None:
        cov = known_cov
    if typical is not None:
        cov = (true_cov(cov, typical, _FIRST_SHARE)[0] if known_cov is None else known_cov) + np.diag(typical)
    return coef, cov, typical


def _recorded(outcome: Outcome[RowModel], family: Family | None, scan: Scan, singular: bool) -> Record:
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
        candidates = [] if singular else [sums.information - sums.missing_information]
        if singular or not frame.incomplete:
            candidates.append(sums.information)
        for information in candidates:
            if len(free) and (found := la.definite_inverse(np.asarray(information)[chosen] / n)) is not None:
                inverse[chosen] = found
                break
    loglik, variance = loglik_at(outcome)
    return Record(
        size=size,
        free=family.value if family else None,
        gain=linalg.block_diag(frame.terms.T, frame.colour) @ gain,
        inverse=inverse,
        log_mass=log_mass,
        loglik=loglik + scan.log_chance,
        loglik_error=math.sqrt(variance),
    )
