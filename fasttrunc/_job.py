"""From checked data to a result: reduce and whiten, solve, and undo. By moments if all rows are alike."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ._arguments.options import Options
from ._arguments.problem import Problem
from ._arguments.row_problem import collinearity
from ._base import linalg as la
from ._base.runtime import Runner
from ._base.types import Array
from ._data.design import Design
from ._data.findings import edge_warning
from ._data.kept import Kept
from ._distribution import TruncatedNormal
from ._estimate.by_moments.route import solve
from ._estimate.by_rows.row_fit import RowEstimate, RowProblem, estimate
from ._estimate.family import Family
from ._estimate.outcome import Outcome, StoppingRule, Verdict
from ._frame.model import Model, join
from ._frame.row_frame import true_cov
from ._frame.subspace import Subspace
from ._frame.view import View
from ._integrate.simulation import Simulation
from ._moments import Moments
from ._regions.region import Region
from ._results.fit_result import FitResult
from ._results.regression_result import RegressionResult
from ._results.result import Result
from ._warnings import ConvergenceWarning, DataWarning

R = TypeVar("R", bound=Result)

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
            return self._by_rows(problem) if problem.scan and problem.scan.noisy else self._by_moments(problem)
        known = None if problem.known_cov is None else problem.known_cov + np.diag(problem.errors)
        result = self._by_moments(replace(problem, known_cov=known))
        cov, lost = true_cov(result.cov, problem.errors) if problem.known_cov is None else (problem.known_cov, 0)
        if lost and result.converged:
            return self._by_rows(problem, result.n_draws)
        fields = {"distribution": self._distribution(problem, result.mean, cov), "_measured": result.distribution}
        return result._with(_typical=problem.errors, **fields)

    def regress(self, scanned: RowProblem) -> RegressionResult:
        """With no predictors, errors or limits by row, this is `fit`."""
        design, scan, plain = scanned.design, scanned.scan, None
        data, examples = Moments._from_sums(scan.sums, scanned.reader.names), np.array(scan.examples)
        _caution(edge_warning(scan))
        if design.slopes or design.context or scan.noisy:
            _caution(collinearity(scan, design))
            found = self._estimate(scanned)
            fields = {"coef": found.coef, "cov": found.cov, **self._found(found)}
        else:
            region = self.region._among(design.outcomes, *design.visible_columns)
            oracle = region._program(len(data.mean), data._names).compile()
            plain = replace(self, region=region)._by_moments(
                Problem(data, oracle, None, None, examples, None, scan, scanned.reader)
            )
            fields = {
                "coef": plain.mean[None],
                "cov": plain.cov,
                **{name: getattr(plain, name) for name in Result._fields},
            }
        fields |= {"_data": data, "_region": self.region, "_layout": design._asdict(), "_examples": examples}
        return RegressionResult._of(_seed=self._seed(), _workers=self.options.workers, _plain=plain, **fields)

    @staticmethod
    def finished(result: R, kept: Kept) -> R:
        """Warn of a failure, or of a singular estimate. The result remembers what its `check` will need."""
        result._set(_kept=kept)
        if not result.converged:
            warnings.warn(f'status "{result.status}": {result._reason}', ConvergenceWarning, stacklevel=3)
        elif result._reason:
            warnings.warn(result._reason, DataWarning, stacklevel=3)
        return result

    def _by_moments(self, problem: Problem) -> FitResult:
        options, rule = self.options, self.rule
        space = Subspace(problem.oracle, *problem.naive, use_structure=options.method == "auto")
        _caution(problem.rank_warning(space.start.rank if space.whole else la.root(problem.naive[1]).shape[1]), 5)
        rows_at = (lambda at: space.restrict(problem.rows_at(at))) if problem.reader and problem.reader.table else None
        simulation = Simulation(
            space.oracle, self.runner, options.rng, options.budget(rule.n, space.start.rank), rule.variance,
            space.restrict(problem.examples), rows_at,
        )  # fmt: skip
        outcome = Outcome("converged", 0.0, "exact", parameters=space.start)
        if problem.family is not None and space.start.rank:
            how = options.method, options.restarts, options.max_draws is not None, problem.rows_at
            outcome = solve(_start(problem, space), problem.family, simulation, rule, *how)

        model, data = outcome.parameters, problem.moments
        mean, cov = space.extend(model.mean, model.cov) if model.rank else problem.naive
        hint: tuple[Any, ...] | None = (data.mean, data.cov, problem.examples)
        if problem.family is not Family.BOTH:
            hint = (*space.extend(model.centre, model.colour @ model.colour.T), problem.examples)
            mean = mean if problem.known_mean is None else problem.known_mean
            cov = cov if problem.known_cov is None else problem.known_cov
            if problem.family is None or outcome.method == "paper":  # no solver has followed the draws
                hint = None
        # A learned outline is kept for the standard errors, where later runs are sure to have the same coordinates.
        learned = simulation.outer if space.by_columns and options.method == "auto" else None
        outer = (*learned.slabs, learned.others) if learned and not learned.complete else None
        distribution = self._distribution(problem, mean, cov, hint, outer)
        return self._result(problem, distribution, self._ended(outcome, simulation.calls))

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
        scanned = RowProblem(
            problem.reader,
            View(problem.oracle.program, design),
            design,
            problem.scan,
            problem.known_mean,
            problem.known_cov,
        )
        found = self._estimate(scanned, calls)
        return self._result(problem, self._distribution(problem, found.coef[0], found.cov), self._found(found))

    def _estimate(self, scanned: RowProblem, calls: int = 0) -> RowEstimate:
        options = self.options
        budget = options.budget(self.rule.n, len(scanned.design.outcomes)) - calls
        found = estimate(
            scanned,
            self.runner,
            options.rng,
            self.rule,
            budget,
            options.restarts,
            exact=options.method == "auto",
            insist=options.max_draws is not None,
        )
        verdict = found.verdict if options.method == "auto" else replace(found.verdict, method=options.method)
        return found._replace(verdict=verdict, calls=found.calls + calls)

    def _found(self, found: RowEstimate) -> dict[str, Any]:
        fields = self._ended(found.verdict, found.calls) | {"_summed": found.summed, "_typical": found.typical}
        if found.lost and found.verdict.status == "converged":
            where = f" in {found.lost} of {len(found.cov)} directions" * (len(found.cov) > 1)
            fields["_reason"] = (
                f"the measurement errors explain all the spread{where}, so the "
                "true covariance is estimated to be singular. Its standard errors are only a rough guide there. "
                "Are the errors overstated?"
            )
        return fields

    def _ended(self, verdict: Verdict, calls: float) -> dict[str, Any]:
        self.rule.report(verdict.error)
        fields = {"status": verdict.status, "mc_error": verdict.error, "n_draws": int(calls), "method": verdict.method}
        return fields | {"_reason": verdict.explained(self.rule.tol), "_summed": None, "_typical": None}

    def _distribution(
        self, problem: Problem, mean: Array, cov: Array, hint: Any = None, outer: Any = None
    ) -> TruncatedNormal:
        return TruncatedNormal._of(
            mean=mean, cov=cov, region=self.region, _names=problem.moments._names, _hint=hint, _seed=self._seed(),
            _workers=self.options.workers, _outline=outer, _rtol=min(_LOGLIK_ERROR / self.rule.n, _MASS_RTOL),
        )  # fmt: skip

    @staticmethod
    def _result(problem: Problem, distribution: TruncatedNormal, fields: dict[str, Any]) -> FitResult:
        return FitResult._of(
            distribution=distribution, _data=problem.moments, _free=problem.family and problem.family.value,
            _log_chance=problem.log_chance, _measured=None, **fields,
        )  # fmt: skip

    def _seed(self) -> int:
        return int(self.options.rng.bit_generator.random_raw()) >> 1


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
