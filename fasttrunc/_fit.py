"""The entry points: check the arguments, read the rows, and hand them to a `Job`."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Literal

from numpy.typing import ArrayLike

from ._arguments.formula_problem import formula_of, read_formula
from ._arguments.options import Options
from ._arguments.problem import read_problem
from ._arguments.row_problem import read_regression
from ._base import checks as check
from ._base.runtime import Runner
from ._base.types import ColumnChoice, Companion, Limits, Seed
from ._data.companions import Companions
from ._data.formula import is_formula
from ._display.progress import progress_bar
from ._estimate.outcome import StoppingRule
from ._job import Job
from ._oracles.oracle import as_region
from ._regions.region import Region
from ._results.earlier import checked_start, on_same_columns
from ._results.fit_result import FitResult
from ._results.regression_result import RegressionResult


def fit(
    data: object,
    region: Region | Callable[..., object],
    *,
    n_outside: float | None = None,
    censored: Limits | None = None,
    missing: Literal["raise", "drop", "integrate"] | Limits = "raise",
    errors: Companion = None,
    weights: ArrayLike | None = None,
    robust: bool = False,
    clusters: object = None,
    sampling_weights: ArrayLike | None = None,
    known_mean: ArrayLike | None = None,
    known_cov: ArrayLike | None = None,
    start: FitResult | None = None,
    method: Literal["auto", "psgd", "paper"] = "auto",
    tol: float = 0.25,
    restarts: int | None = None,
    max_draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> FitResult:
    """Estimate a normal's mean and covariance from the rows that fell inside a region.

    Parameters
    ----------
    data : array_like, DataFrame, Dask array or frame, or Moments
        Shape (n, d) or (n,). It is never changed.
    region : region or callable
        Where rows were recorded, or a `Selection`. A function of one point is wrapped in `Oracle`.
    n_outside : float, optional
        How many rows went unrecorded, in the units of `weights`, if that is known. It makes the estimate
        several times as precise.
    censored : pair (low, high), optional
        A value at or below `low` is known only to be at most that, and likewise for `high`. Each is None,
        a number, of shape (d,) or (n, d), a dict by column, or the name of a column. None or NaN is no limit.
        Booleans are flags: where true, the value is its own limit. The region acts before any censoring.
    missing : {"raise", "drop", "integrate"} or pair (lower, upper), default "raise"
        What a NaN means: an error; that its row is left out; that the cell is missing at random; or that
        it lies between two bounds, which are shaped as for `censored`.
    errors : array_like, dict or label, optional
        Known measurement errors: standard deviations, given as a limit is, or covariances of shape
        (n, d, d). The region acts on the measured values, and the estimate is that of the true ones.
    weights : array_like or label, optional
        Frequency weights: a weight of 3 is three equal rows. A Series is matched by its index.
        A column that is named here, or in the arguments before and after, is not fitted.
    robust : bool, default False
        Give sandwich errors, which hold for the estimate's spread even if the model is wrong. They mend no bias.
    clusters : array_like, label, or pair of labels, optional
        Each row's cluster, within which rows may depend on each other. It implies `robust`.
        Two names of columns, such as ``["firm", "year"]``, cluster in both ways.
    sampling_weights : array_like or label, optional
        The inverse of each row's probability of being sampled, on any scale. It implies `robust`.
    known_mean, known_cov : array_like, optional
        Hold that part fixed. Labelled ones are matched to the columns by label.
    start : FitResult, optional
        An earlier fit on the same columns, such as that of the last window. It saves time, and the two fits then share
        most of their simulation error. It never changes what is estimated, and an exact fit has no use for it.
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
        For collinear or constant columns, for many rows on the region's edge, for errors that
        explain all the spread in some direction, and for a count that the rows contradict.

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
    companions = Companions.of(weights, errors, censored, missing).with_design(robust, clusters, sampling_weights)
    options.refuse_unsuited(companions, counted=n_outside is not None)
    start = checked_start(start)
    with Runner(options.workers, options.executor) as runner, progress_bar(options.progress, options.tol) as report:
        problem = read_problem(data, region, companions, known_mean, known_cov, n_outside, runner, method)
        start = start if start and on_same_columns(start, problem) else None
        job = Job(region, options, runner, StoppingRule(problem.moments.n, options.tol, report), start)
        result = job.fit(problem)
    return result._announced()


def regress(
    data: object,
    region: Region | Callable[..., object],
    outcomes: ColumnChoice,
    predictors: ColumnChoice = (),
    *,
    intercept: bool = True,
    censored: Limits | None = None,
    missing: Literal["raise", "drop", "integrate"] | Limits = "raise",
    errors: Companion = None,
    weights: ArrayLike | None = None,
    robust: bool = False,
    clusters: object = None,
    sampling_weights: ArrayLike | None = None,
    tol: float = 0.25,
    max_draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> RegressionResult:
    """Estimate a linear regression with normal residuals, from the rows whose outcomes fell inside a region.

    It is exact, with no draws, when the region cuts one direction of the outcomes.

    Parameters
    ----------
    data : array_like, DataFrame, or Dask array or frame
        It is never changed, and columns that nothing names are not read.
    region : region or callable
        Without ``columns=`` it sees the outcomes. With it, it may name any numeric column, which gives each row
        limits of its own: ``Box(lower="deductible", columns="loss")``. Such a limit may be infinite.
    outcomes, predictors : label, position, or sequence of them
        A text, categorical or boolean predictor becomes indicators, less its first level. For a frame in memory,
        `outcomes` may be a formula, such as ``"y ~ a*b + I(c**2)"``, which needs formulaic.
    intercept : bool, default True
        Without one, the first such predictor keeps all its levels, unless other terms add up to a constant.
    censored, missing : optional
        As in `fit`, for the k outcomes. A NaN in any other column that is read can only be dropped.
    errors : array_like, optional
        Known measurement errors of the k outcomes, as in `fit`.
    weights, robust, clusters, sampling_weights, tol, max_draws, workers, executor, rng, progress
        As in `fit`. Dask data are worked on where they lie, whatever the executor.

    Returns
    -------
    RegressionResult

    Raises
    ------
    ValueError, TypeError
        For bad input, such as collinear predictors, missing values or unknown labels. The message names them.

    Warns
    -----
    ConvergenceWarning, DataWarning
        As `fit` does.

    Examples
    --------
    >>> import numpy as np, fasttrunc as ft
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> rows = np.column_stack([1 + 2 * x + noise, x])
    >>> ft.regress(rows[rows[:, 0] > 1], ft.Box(lower=1), outcomes=0, predictors=1).coef.round(1).T
    array([[1., 2.]])
    """
    options = Options.checked("auto", tol, None, max_draws, workers, executor, rng, progress)
    region = as_region(region)
    intercept = check.flag(intercept, "intercept")
    companions = Companions.of(weights, errors, censored, missing).with_design(robust, clusters, sampling_weights)
    with Runner(options.workers, options.executor) as runner, progress_bar(options.progress, options.tol) as report:
        formula = None
        if isinstance(outcomes, str) and is_formula(outcomes, data):
            formula = formula_of(outcomes, predictors, intercept, [(data, companions)], region)
            scanned = read_formula(formula, data, region, companions, runner)
        else:
            scanned = read_regression(data, region, outcomes, predictors, intercept, companions, runner)
        job = Job(region, options, runner, StoppingRule(scanned.scan.sums.n, options.tol, report))
        result = job.regress(scanned, formula.record if formula else None)
    return result._announced()
