"""From checked data to a result: reduce and whiten, solve, and undo. By moments if all rows are alike."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ._arguments.options import Options
from ._arguments.problem import Problem
from ._arguments.row_problem import collinearity
from ._base import linalg as la
from ._base.runtime import Runner
from ._base.types import Array
from ._data.design import Design
from ._data.findings import edge_warning
from ._distribution import Effort, Findings, MeanAndCov, TruncatedNormal
from ._estimate.by_moments.route import solve
from ._estimate.by_rows.fitted import Fitted
from ._estimate.by_rows.row_fit import RowProblem, estimate
from ._estimate.family import Family
from ._estimate.outcome import Outcome, Route, StoppingRule, Verdict
from ._frame.model import Model, join
from ._frame.row_frame import true_cov
from ._frame.subspace import Subspace
from ._frame.view import View
from ._integrate.simulation import Simulation
from ._integrate.truncation import Hint
from ._moments import Moments
from ._regions.region import Region
from ._results.fit_result import FitResult
from ._results.regression_result import RegressionResult
from ._results.result import Ending
from ._warnings import DataWarning

_LOGLIK_ERROR = 0.03  # wanted: it moves the p-value of a likelihood-ratio test by 3% of itself
_MASS_RTOL = 1e-4


@dataclass(frozen=True)
class Job:
    """One call of `fit` or `regress`."""

    region: Region
    options: Options
    runner: Runner
    rule: StoppingRule

    def fit(self, problem: Problem) -> FitResult:
        """Errors that all rows share only add to the covariance, unless they are larger than it in some direction."""
        _caution(edge_warning(problem.scan) if problem.scan else None)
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

    def regress(self, scanned: RowProblem) -> RegressionResult:
        """With no predictors, errors or limits by row, this is `fit`."""
        design, scan = scanned.design, scanned.scan
        examples = np.array(scan.examples)
        plain = None
        _caution(edge_warning(scan))
        if design.slopes or design.context or scan.noisy:
            _caution(collinearity(scan, design))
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
        return RegressionResult._of(fitted, scanned, ending, self._effort(), plain)

    def _by_moments(self, problem: Problem) -> tuple[Ending, TruncatedNormal]:
        options, rule = self.options, self.rule
        space = Subspace(problem.oracle, *problem.naive, use_structure=options.method == "auto")
        _caution(problem.rank_warning(space.start.rank if space.whole else la.root(problem.naive[1]).shape[1]), 5)
        in_memory = problem.reader and problem.reader.table
        simulation = Simulation(
            space.oracle,
            self.runner,
            options.rng,
            budget=options.budget(rule.n, space.start.rank),
            goal=rule.variance,
            examples=space.restrict(problem.examples),
            rows_at=(lambda at: space.restrict(problem.rows_at(at))) if in_memory else None,
        )
        outcome = Outcome("converged", 0.0, "exact", parameters=space.start)
        if problem.family is not None and space.start.rank:
            route = Route(options.method, options.restarts, insist=options.max_draws is not None)
            outcome = solve(_start(problem, space), problem.family, simulation, rule, route, problem.rows_at)

        model, data = outcome.parameters, problem.moments
        mean, cov = space.extend(model.mean, model.cov) if model.rank else problem.naive
        hint: Hint | None = Hint(data.mean, data.cov, problem.examples)
        if problem.family is not Family.BOTH:
            hint = Hint(*space.extend(model.centre, model.colour @ model.colour.T), problem.examples)
            mean = mean if problem.known_mean is None else problem.known_mean
            cov = cov if problem.known_cov is None else problem.known_cov
            if problem.family is None or outcome.method == "paper":  # no solver has followed the draws
                hint = None
        # Detected faces are kept for the standard errors, where later runs are sure to have the same coordinates.
        outer = simulation.outer if space.by_columns and options.method == "auto" else None
        found = Findings(hint, outer if outer and not outer.complete else None)
        return self._ended(outcome, simulation.calls), self._distribution(problem, MeanAndCov(mean, cov), found)

    def _by_rows(self, problem: Problem, calls: int = 0) -> FitResult:
        """A regression on nothing, in which each row has its own errors."""
        data = problem.moments
        if problem.reader is None or problem.scan is None:
            raise ValueError(
                "the errors explain all the spread in some direction, so the estimate is singular. To find it, "
                "pass the rows in place of their Moments"
            )
        design = Design.of_all(len(data.mean), data._names)
        if problem.known_cov is None:
            collinearity(problem.scan, design)
        view = View(problem.oracle.program, design)
        scanned = RowProblem(problem.reader, view, design, problem.scan, problem.known_mean, problem.known_cov)
        ending, coef, cov = self._estimate(scanned, calls)
        return FitResult._of(problem, ending, self._distribution(problem, MeanAndCov(coef[0], cov), Findings()), None)

    def _estimate(self, scanned: RowProblem, calls: int = 0) -> tuple[Ending, Array, Array]:
        """With the coefficients and the covariance. Some `calls` may have been spent already."""
        options = self.options
        budget = options.budget(self.rule.n, len(scanned.design.outcomes)) - calls
        route = Route(options.method, options.restarts, insist=options.max_draws is not None)
        found = estimate(scanned, self.runner, options.rng, self.rule, budget, route)
        ending = self._ended(found.verdict, found.calls + calls)._replace(summed=found.summed, typical=found.typical)
        if options.method != "auto":
            ending = ending._replace(method=options.method)
        if found.lost and ending.status == "converged":
            where = f" in {found.lost} of {len(found.cov)} directions" * (len(found.cov) > 1)
            ending = ending._replace(
                reason=f"the measurement errors explain all the spread{where}, so the true covariance is estimated to "
                "be singular. Its standard errors are only a rough guide there. Are the errors overstated?"
            )
        return ending, found.coef, found.cov

    def _ended(self, verdict: Verdict, calls: float) -> Ending:
        self.rule.report(verdict.error)
        return Ending(verdict.status, verdict.error, int(calls), verdict.method, verdict.explained(self.rule.tol))

    def _distribution(self, problem: Problem, normal: MeanAndCov, found: Findings) -> TruncatedNormal:
        return TruncatedNormal._fitted(normal, self.region, problem.moments._names, found, self._effort())

    def _effort(self) -> Effort:
        seed = int(self.options.rng.bit_generator.random_raw()) >> 1
        return Effort(min(_LOGLIK_ERROR / self.rule.n, _MASS_RTOL), seed, self.options.workers)


def _start(problem: Problem, space: Subspace) -> Model:
    """The naive estimate. With a parameter known, its frame is not the data's, so their moments are spelt out."""
    start, data = space.start, problem.moments
    if problem.family is Family.BOTH:
        return start
    cov = start.white @ space.restrict_cov(data.cov) @ start.white.T
    return replace(start, target=join(start.to_y(space.restrict(data.mean)), la.symmetric(cov)))


def _caution(message: str | None, depth: int = 4) -> None:
    """`depth` leads to the user's own call."""
    if message:
        warnings.warn(message, DataWarning, stacklevel=depth)
