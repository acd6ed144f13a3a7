"""From checked data to a result: reduce and whiten, solve, and undo. By moments if all rows are alike."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ._arguments.options import Options
from ._arguments.problem import Problem
from ._arguments.row_problem import collinearity
from ._base import linalg as la
from ._base.runtime import Runner
from ._base.types import Array, Names
from ._data.design import Design
from ._data.findings import edge_warning, flags_warning, pile_warning
from ._data.formula_record import FormulaRecord
from ._data.reader import Reader
from ._data.scan import Scan
from ._distribution import Effort, MeanAndCov, TruncatedNormal
from ._estimate.by_moments.reduced_fit import MomentProblem, fit_moments
from ._estimate.by_rows.fitted import Fitted
from ._estimate.by_rows.records import RowProblem
from ._estimate.by_rows.row_fit import estimate
from ._estimate.count import CHANCE, Counted
from ._estimate.family import Family
from ._estimate.outcome import Outcome, StoppingRule, Verdict
from ._estimate.record import record_of_normal
from ._frame.model import Model
from ._frame.row_frame import true_cov
from ._frame.subspace import Subspace
from ._frame.view import View
from ._integrate.simulation import Simulation
from ._integrate.truncation import Findings, Hint
from ._moments import Moments
from ._regions.region import Region
from ._results.earlier import earlier_of
from ._results.fit_result import FitResult
from ._results.regression_result import RegressionResult
from ._results.result import Ending, Result, RowFacts
from ._results.robust import robust_record
from ._warnings import caution

R = TypeVar("R", bound=Result)

_LOGLIK_ERROR = 0.03  # wanted: it moves the p-value of a likelihood-ratio test by 3% of itself
_MASS_RTOL = 1e-4
_ROUGH_RTOL = 5e-3  # the most that a mass errs by


@dataclass(frozen=True)
class Job:
    """One call of `fit` or `regress`. A fit may learn from an earlier one, its `start`."""

    region: Region
    options: Options
    runner: Runner
    rule: StoppingRule
    start: FitResult | None = None

    def fit(self, problem: Problem) -> FitResult:
        """With robust errors, if the rows' companions ask for those."""
        if problem.reader is None or problem.scan is None:
            return self._fitted(problem)
        _warn_of_rows(problem.reader, problem.scan, problem.moments._names)
        return self._with_errors(self._fitted(problem), problem.reader, problem.scan)

    def _with_errors(self, result: R, reader: Reader, scan: Scan) -> R:
        if reader.companions.robust:
            result._robust = robust_record(result, reader, scan, self.runner, self.options.rng)
        return result

    def _fitted(self, problem: Problem) -> FitResult:
        """Errors that all rows share only add to the covariance, unless they are larger than it in some direction."""
        if (problem.scan and problem.scan.incomplete) or not problem.naive[1].any():
            return self._by_rows(problem)
        if problem.errors is None:
            if problem.scan and problem.scan.noisy:
                return self._by_rows(problem)
            return FitResult._of(problem, *self._by_moments(problem), None)
        known = None if problem.known_cov is None else problem.known_cov + np.diag(problem.errors)
        ending, measured = self._by_moments(replace(problem, known_cov=known))
        cov, lost = true_cov(measured.cov, problem.errors) if problem.known_cov is None else (problem.known_cov, 0)
        if lost and ending.status == "converged":
            return self._by_rows(problem, ending.n_draws)
        true = self._distribution(problem, MeanAndCov(measured.mean, cov), Findings())
        return FitResult._of(problem, ending._replace(typical=problem.errors), true, measured)

    def regress(self, scanned: RowProblem, formula: FormulaRecord | None = None) -> RegressionResult:
        """With no predictors, errors or limits by row, this is `fit`."""
        design, scan = scanned.design, scanned.scan
        examples = np.array(scan.examples)
        plain = None
        _warn_of_rows(scanned.reader, scan, tuple(map(design.label, design.outcomes)))
        if design.slopes or design.context or scan.noisy or scan.incomplete:
            caution(collinearity(scan, design))
            ending, coef, cov = self._estimate(scanned)
        else:
            data = Moments._from_sums(scan.sums, scanned.reader.names)
            region = self.region._among(design.outcomes, *design.visible_columns)
            oracle = region._program(len(data.mean), data._names).compile()
            problem = Problem(data, oracle, None, None, examples, None, scan, scanned.reader)
            ending, distribution = replace(self, region=region)._by_moments(problem)
            plain = FitResult._of(problem, ending, distribution, None)
            coef = plain.mean[None]
            cov = plain.cov
        fitted = Fitted(design, self.region, scan.sums, coef, cov, examples)
        result = RegressionResult._of(fitted, RowFacts.of(scanned.reader, scan), ending, self._effort(), plain)
        result._formula = formula
        return self._with_errors(result, scanned.reader, scan)

    def _by_moments(self, problem: Problem) -> tuple[Ending, TruncatedNormal]:
        options, data = self.options, problem.moments
        declared = Subspace(problem.oracle, *problem.naive, use_structure=options.method == "auto")
        whitened = declared.start if declared.whole else Model.standard(problem.naive[0], la.root(problem.naive[1]))
        caution(problem.rank_warning(whitened.rank))
        simulation = Simulation(
            problem.oracle,
            self.runner,
            options.rng,
            budget=options.budget(self.rule.n, declared.start.rank),
            goal=self.rule.variance,
            examples=problem.examples,
            rows_at=problem.rows_at if problem.reader and problem.reader.table else None,
            n=self.rule.n,
        )
        learns = options.restarts == 1 and options.method != "paper"  # restarts must be independent
        earlier = earlier_of(self.start, problem, self.region, simulation) if self.start and learns else None
        moments = MomentProblem(
            data.mean, data.cov, problem.naive, problem.family, problem.count, simulation, problem.rows_at, earlier
        )
        reduced = fit_moments(moments, declared, whitened, self.rule, options.route)

        space, outcome = reduced.space, reduced.outcome
        model = outcome.parameters
        mean, cov = space.extend(model.mean, model.cov) if model.rank else problem.naive
        hint: Hint | None = Hint(data.mean, data.cov, problem.examples)
        if problem.family is not Family.BOTH:
            hint = Hint(*space.extend(model.centre, model.colour @ model.colour.T), problem.examples)
            mean = mean if problem.known_mean is None else problem.known_mean
            cov = cov if problem.known_cov is None else problem.known_cov
            if moments.solved or outcome.method == "paper":  # no solver has followed the draws
                hint = None
        # Detected faces are kept for the standard errors, where later runs are sure to have the same coordinates.
        outer = reduced.outer if space.by_columns and options.method == "auto" else None
        measured = outcome.measured
        found = Findings(
            hint, outer if outer and not outer.complete else None, reduced.active, measured and measured.mass
        )
        ending = self._ended(outcome, simulation.calls)._replace(variances=outcome.variances)
        if measured and problem.family:
            slopes = space.lift(model.colour)
            ending = ending._replace(
                record=record_of_normal(slopes, model.nu, model.t, measured.information, problem.family)
            )
        if problem.n_outside is not None:
            ending = _with_count(ending, data.n, _counted(outcome, data.n, problem.n_outside))
        return ending, self._distribution(problem, MeanAndCov(mean, cov), found)

    def _by_rows(self, problem: Problem, calls: int = 0) -> FitResult:
        """A regression on nothing, in which each row has its own errors or its own box."""
        data = problem.moments
        if problem.reader is None or problem.scan is None:
            raise ValueError(
                "the errors explain all the spread in some direction, so the estimate is singular. To find it, "
                "pass the rows in place of their Moments"
            )
        design = Design.of_all(len(data.mean), data._names)
        if problem.known_cov is None and not (problem.n_outside and not data.cov.any()):
            collinearity(problem.scan, design)
        view = View(problem.oracle.program, design)
        scanned = RowProblem(
            problem.reader, view, design, problem.scan, problem.known_mean, problem.known_cov, problem.count
        )
        ending, coef, cov = self._estimate(scanned, calls, problem.n_outside)
        return FitResult._of(problem, ending, self._distribution(problem, MeanAndCov(coef[0], cov), Findings()), None)

    def _estimate(
        self, scanned: RowProblem, calls: int = 0, n_outside: float | None = None
    ) -> tuple[Ending, Array, Array]:
        """With the coefficients and the covariance. Some `calls` may have been spent already."""
        options = self.options
        budget = options.budget(self.rule.n, len(scanned.design.outcomes)) - calls
        found = estimate(scanned, self.runner, options.rng, self.rule, budget, options.route)
        ending = self._ended(found.verdict, found.calls + calls)._replace(record=found.record, typical=found.typical)
        if options.method != "auto":
            ending = ending._replace(method=options.method)
        if found.lost and ending.status == "converged":
            where = f" in {found.lost} of {len(found.cov)} directions" if len(found.cov) > 1 else ""
            ending = ending._replace(
                reason=f"the measurement errors explain all the spread{where}, so the true covariance is estimated to "
                "be singular. Its standard errors are only a rough guide there. Are the errors overstated?"
            )
        if n_outside is not None:
            discord = found.alone.discord(self.rule.n, n_outside, ending.mc_error) if found.alone else math.nan
            ending = _with_count(ending, self.rule.n, Counted(n_outside, math.nan, discord))
        return ending, found.coef, found.cov

    def _ended(self, verdict: Verdict, calls: float) -> Ending:
        self.rule.report(verdict.error)
        return Ending(verdict.status, verdict.error, int(calls), verdict.method, verdict.explained(self.rule.tol))

    def _distribution(self, problem: Problem, normal: MeanAndCov, found: Findings) -> TruncatedNormal:
        effort = self._effort(built_in=problem.oracle.program.built_in)
        return TruncatedNormal._fitted(normal, self.region, problem.moments._names, found, effort)

    def _effort(self, *, built_in: bool = True) -> Effort:
        seed = int(self.options.rng.bit_generator.random_raw()) >> 1
        return Effort(mass_rtol(self.rule.n, self.rule.tol, built_in=built_in), seed, self.options.workers)


def mass_rtol(n: float, tol: float, *, built_in: bool) -> float:
    """Through the user's own function, the mass is measured about as precisely as the estimate, and no more."""
    rtol = min(_LOGLIK_ERROR / n, _MASS_RTOL)
    return rtol if built_in else max(rtol, min(tol / math.sqrt(n), _ROUGH_RTOL))


def _warn_of_rows(reader: Reader, scan: Scan, outcomes: Names) -> None:
    caution(edge_warning(scan.sums.n, len(scan.sums.mean), scan.edge_rows, scan.edge_weight))
    if scan.census and (reader.companions.low is not None or reader.companions.high is not None):
        flags = [flags_warning(end, reader.limits_by_row(end)) for end in ("low", "high")]
        caution(flags[0] or flags[1] or pile_warning(scan.census.piles, outcomes))


def _counted(outcome: Outcome[Model], n: float, n_outside: float) -> Counted:
    if outcome.measured:
        return Counted(n_outside, outcome.measured.log_odds, outcome.measured.discord)
    if outcome.last is None:
        return Counted(n_outside, math.nan)
    last = outcome.last.quadratic
    discord = last.alone.discord(n, n_outside, outcome.error) if last.alone else math.nan
    return Counted(n_outside, last.log_odds, discord)


def _with_count(ending: Ending, n: float, counted: Counted) -> Ending:
    """A fit that has converged may yet have failed to explain its count."""
    if ending.status == "converged" and not ending.reason and counted.discord > CHANCE:
        ending = ending._replace(reason=counted.disagreement(n))
    return ending._replace(counted=counted)
