"""The main job: input → moments → reduce and whiten → solve → undo → result."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from ._arguments.options import Options
from ._arguments.problem import Problem, read_problem
from ._base import linalg as la
from ._base.runtime import Runner
from ._display.progress import progress_bar
from ._distribution import TruncatedNormal
from ._frame.model import Model, join
from ._frame.subspace import Subspace
from ._regions.base import Region
from ._regions.oracle import as_region
from ._result import FitResult
from ._solve.family import Family
from ._solve.outcome import Outcome, StoppingRule
from ._solve.route import solve
from ._sources.batch import Simulation
from ._warnings import ConvergenceWarning, DataWarning

_LOGLIK_ERROR = 0.03  # wanted: it moves the p-value of a likelihood-ratio test by 3% of itself
_MASS_RTOL = 1e-4


def fit(
    data: Any,
    region: Region | Callable[..., Any],
    *,
    weights: ArrayLike | None = None,
    known_mean: ArrayLike | None = None,
    known_cov: ArrayLike | None = None,
    method: Literal["auto", "psgd", "paper"] = "auto",
    tol: float = 0.25,
    restarts: int | None = None,
    max_draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    rng: Any = None,
    progress: bool = False,
) -> FitResult:
    """Estimate a normal's mean and covariance from the rows that fell inside a region.

    Parameters
    ----------
    data : array_like, DataFrame, Dask array or frame, or Moments
        Shape (n, d) or (n,). It is never changed.
    region : region or callable
        Where rows were recorded. A function of one point is wrapped in `Oracle`.
    weights : array_like, optional
        Frequency weights: a weight of 3 is three equal rows. A Series is matched by its index.
    known_mean, known_cov : array_like, optional
        Hold that part fixed. Labelled ones are matched to the columns by label.
    method : {"auto", "psgd", "paper"}, default "auto"
        "auto" takes the fastest route that meets `tol`. "psgd" takes batched projected steps
        on rejection draws in all dimensions. "paper" is the published algorithm, a row a step.
    tol : float, default 0.25
        The simulation error allowed, as a fraction of the estimate's own standard error.
        The default adds 3% to the total error. Work grows as 1/tol².
    restarts : int, optional
        Independent runs, settled by the majority rule. By default 3 for "paper", otherwise 1.
    max_draws : int, optional
        A cap on the solver's oracle calls. The default is finite, and grows with the problem.
    workers : int, optional
        Threads. By default, the cores that the process may use.
    executor : concurrent.futures.Executor, optional
        Runs the draws in place of the threads.
    rng : optional
        Anything that `numpy.random.default_rng` takes. One seed gives one result, bit for
        bit, whatever `workers` and `executor` are.
    progress : bool, default False
        Show a bar with the error reached so far. Needs tqdm.

    Returns
    -------
    FitResult

    Raises
    ------
    ValueError, TypeError
        For bad input, such as rows outside the region. The message names the cause.

    Warns
    -----
    ConvergenceWarning
        When the status is not "converged".
    DataWarning
        For collinear or constant columns, and for many rows on the region's edge.

    Examples
    --------
    >>> import numpy as np, fasttrunc as ft
    >>> x = np.random.default_rng(0).normal(20, 4, 100_000)
    >>> result = ft.fit(x[x >= 20], ft.Box(lower=20))
    >>> result.mean.round(), np.sqrt(result.cov).round()
    (array([20.]), array([[4.]]))
    """
    options = Options.checked(method, tol, restarts, max_draws, workers, executor, rng, progress)
    region = as_region(region)
    with Runner(options.workers, options.executor) as runner, progress_bar(options.progress, options.tol) as report:
        problem = read_problem(data, region, weights, known_mean, known_cov, runner, needs_rows=method == "paper")
        space = Subspace(problem.oracle, *problem.naive, use_structure=method == "auto")
        rank = space.start.rank if space.whole else la.root(problem.naive[1]).shape[1]
        for message in filter(None, [problem.rank_warning(rank), problem.edge_warning]):
            warnings.warn(message, DataWarning, stacklevel=2)

        rule = StoppingRule(problem.moments.n, options.tol, report)
        rows_at = (lambda at: space.restrict(problem.rows_at(at))) if problem.table else None
        simulation = Simulation(
            space.oracle, runner, options.rng, options.budget(rule.n, space.start.rank), rule.variance,
            space.restrict(problem.examples), rows_at,
        )  # fmt: skip
        outcome = Outcome(space.start, "converged", 0.0, "exact")
        if problem.family is not None and space.start.rank:
            how = options.method, options.restarts, options.max_draws is not None, problem.rows_at
            outcome = solve(_start(problem, space), problem.family, simulation, rule, *how)
        report(outcome.error)
        result = _result(problem, region, space, outcome, simulation, options)
    if not result.converged:
        warnings.warn(f'status "{result.status}": {result._reason}', ConvergenceWarning, stacklevel=2)
    return result


def _start(problem: Problem, space: Subspace) -> Model:
    """The naive estimate. With a parameter known, its frame is not the data's, so their moments are spelt out."""
    start, data = space.start, problem.moments
    if problem.family is Family.BOTH:
        return start
    cov = start.white @ space.restrict_cov(data.cov) @ start.white.T
    return replace(start, target=join(start.to_y(space.restrict(data.mean)), la.symmetric(cov)))


def _result(
    problem: Problem, region: Region, space: Subspace, outcome: Outcome, simulation: Simulation, options: Options
) -> FitResult:
    model, data = outcome.model, problem.moments
    mean, cov = space.extend(model.mean, model.cov) if model.rank else problem.naive
    hint: tuple[Any, ...] | None = (data.mean, data.cov, problem.examples)
    if problem.family is not Family.BOTH:
        hint = (*space.extend(model.centre, model.colour @ model.colour.T), problem.examples)
        mean = mean if problem.known_mean is None else problem.known_mean
        cov = cov if problem.known_cov is None else problem.known_cov
        if problem.family is None or outcome.method == "paper":  # no solver has followed the draws
            hint = None
    # A learned outline is kept for the standard errors, where later runs are sure to have the same coordinates.
    learned = simulation.outline if space.by_columns and options.method == "auto" else None
    outline = (*learned.slabs, learned.others) if learned and not learned.complete else None
    distribution = TruncatedNormal._of(
        mean=mean, cov=cov, region=region, _names=data._names, _hint=hint,
        _seed=int(options.rng.bit_generator.random_raw()) >> 1, _workers=options.workers, _outline=outline,
        _rtol=min(_LOGLIK_ERROR / data.n, _MASS_RTOL),
    )  # fmt: skip
    reason = outcome.reason and f"{outcome.reason}."
    if outcome.status == "budget":
        reason += f" The simulation error is about {outcome.error:.2g} standard errors, for tol={options.tol:g}."
    return FitResult._of(
        distribution=distribution, status=outcome.status, mc_error=outcome.error, n_draws=int(simulation.calls),
        method=outcome.method, _data=data, _free=problem.family and problem.family.value, _reason=reason,
        _log_chance=problem.log_chance,
    )  # fmt: skip
