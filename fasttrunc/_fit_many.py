"""The entry points for many data sets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from numpy.typing import ArrayLike

from ._arguments.formula_problem import formula_of
from ._arguments.options import Options
from ._base import checks as check
from ._base.types import ColumnChoice, Companion, Limits, Seed
from ._data.companions import Companions
from ._data.formula import is_formula, parsed
from ._many.collected import Results
from ._many.data_sets import data_sets
from ._many.plan import ManyPlan, Specification, counts_of_sets, regions_of
from ._many.routes import solve_many
from ._regions.region import Region, listed

OneRegion = Region | Callable[..., object]
Regions = OneRegion | Sequence[OneRegion] | Mapping[Any, OneRegion]


def fit_many(
    data: object,
    region: Regions,
    *,
    by: object = None,
    n_outside: ArrayLike | Mapping[Any, float] | None = None,
    censored: Limits | None = None,
    missing: Literal["raise", "drop", "integrate"] | Limits = "raise",
    errors: Companion = None,
    weights: ArrayLike | None = None,
    robust: bool = False,
    clusters: object = None,
    sampling_weights: ArrayLike | None = None,
    known_mean: ArrayLike | None = None,
    known_cov: ArrayLike | None = None,
    method: Literal["auto", "psgd", "paper"] = "auto",
    tol: float = 0.25,
    restarts: int | None = None,
    max_draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> Results:
    """Apply `fit` to many data sets, far faster than a loop does.

    Each set gets what `fit` gives it: to rounding if that is exact, and otherwise within `tol`. Similar sets may share
    their draws, and their simulation errors are then correlated.

    Parameters
    ----------
    data : array_like, sequence, dict or DataFrame
        An array of shape (sets, n, d) or (sets, n); a sequence or dict of arrays, frames or `Moments`, which may differ
        in length; or one table that `by` groups. It is never changed.
    region : region, callable, sequence or dict
        One for all the sets, or one for each: in their order, or under their groups.
    by : label, list of labels, or array_like, optional
        The columns whose values group the rows, which are not fitted; or a value for each row.
    n_outside : float, sequence or dict, optional
        One count for all the sets, or one for each.
    censored, missing, errors, weights, clusters, sampling_weights : optional
        As in `fit`. With `by`, they are given for the whole table. Otherwise one whose first axis runs over the sets
        gives each set its own, and any other serves them all.
    robust, known_mean, known_cov, method, tol, restarts, max_draws, workers, rng
        As in `fit`, for every set.
    executor : concurrent.futures.Executor, optional
        Spreads the sets that need a fit of their own, and the draws of a shared pool.
    progress : bool, default False
        Show a bar that counts the sets. Needs tqdm.

    Returns
    -------
    Results

    Raises
    ------
    ValueError, TypeError
        For a fault in the arguments. A set that `fit` would refuse gets the status "invalid" instead.

    Warns
    -----
    ConvergenceWarning, DataWarning
        Once each, with the number of sets that `fit` would warn of.

    Examples
    --------
    >>> import numpy as np, fasttrunc as ft
    >>> x = np.abs(np.random.default_rng(0).normal(size=(100, 5000, 1)))
    >>> results = ft.fit_many(x, ft.Box(lower=0))
    >>> results.cov.shape, results.cov.mean().round(1).item()
    ((100, 1, 1), 1.0)
    """
    options = Options.checked(method, tol, restarts, max_draws, workers, executor, rng, progress)
    companions = Companions.of(weights, errors, censored, missing).with_design(robust, clusters, sampling_weights)
    options.refuse_unsuited(companions, counted=n_outside is not None)
    sets = data_sets(data, by, companions, None)
    regions = regions_of(region, sets)
    plan = ManyPlan.of_fits(options, sets, regions[0], known_mean, known_cov)
    return solve_many(plan, sets, regions, counts_of_sets(n_outside, sets))


def regress_many(
    data: object,
    region: Regions,
    outcomes: ColumnChoice,
    predictors: ColumnChoice = (),
    *,
    by: object = None,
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
) -> Results:
    """Apply `regress` to many data sets, far faster than a loop does.

    Parameters
    ----------
    data, region, by
        As in `fit_many`, but without `Moments`.
    outcomes, predictors, intercept
        As in `regress`. A predictor has the levels of all the sets. Where a set lacks one, the coefficients that it
        cannot compare with the others' are NaN, and ``results[i]`` has its own terms. A formula learns its
        levels and transforms from all the sets together, but a term such as ``lag(x)`` reads its own set's rows.
    censored, missing, errors, weights, robust, clusters, sampling_weights
        As in `fit_many`.
    tol, max_draws, workers, executor, rng, progress
        As in `fit_many`.

    Returns
    -------
    Results

    Raises
    ------
    ValueError, TypeError
        As `fit_many` does.

    Warns
    -----
    ConvergenceWarning, DataWarning
        Likewise.

    Examples
    --------
    >>> import numpy as np, fasttrunc as ft
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100, 500))
    >>> rows = np.stack([np.maximum(1 + 2 * x + noise, 0), x], axis=2)
    >>> ft.regress_many(rows, ft.Box(), 0, 1, censored=(0, None)).coef.mean(0).round(1).T
    array([[1., 2.]])
    """
    options = Options.checked("auto", tol, None, max_draws, workers, executor, rng, progress)
    listing = list(predictors) if isinstance(predictors, Iterator) else predictors
    regression = Specification(listed(outcomes, "outcomes"), listing, check.flag(intercept, "intercept"))
    companions = Companions.of(weights, errors, censored, missing).with_design(robust, clusters, sampling_weights)
    data = list(data) if isinstance(data, Iterator) else data
    text = outcomes if isinstance(outcomes, str) and "~" in outcomes else ""
    text = text if text and is_formula(text, data_sets(data, by, Companions(), 1).typical.data) else ""
    sets = data_sets(data, by, companions, len(parsed(text, []).lhs if text else regression.outcomes))
    regions = regions_of(region, sets)
    if text:
        formula = formula_of(text, listing, regression.intercept, list(sets.tables()), regions[0], sets.named)
        regression = Specification(tuple(formula.outcomes), formula.predictors, formula.intercept, formula)
    return solve_many(ManyPlan.of_regressions(options, sets, regions, regression), sets, regions, None)
