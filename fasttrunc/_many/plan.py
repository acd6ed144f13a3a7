"""What all the data sets of one call share: the model, its columns, and the options."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._arguments.options import Options
from .._arguments.problem import read_problem
from .._arguments.row_problem import columns_of, design_of, read_regression
from .._base import checks as check
from .._base.runtime import Runner
from .._base.types import Array, ColumnChoice
from .._data import containers, dask, labels
from .._data.columns import Columns, as_columns
from .._data.design import Design
from .._data.formula import FormulaRecord
from .._data.levels import Levels
from .._data.reader import Reader
from .._estimate.by_moments.reduced_fit import Earlier
from .._estimate.outcome import StoppingRule
from .._frame.view import View
from .._job import Job
from .._moments import Moments
from .._oracles.oracle import as_region
from .._regions.program import Program
from .._regions.region import Region
from .._results.result import Result
from .data_sets import DataSet, DataSets


class Specification(NamedTuple):
    """The arguments of `regress` that say what is fitted."""

    outcomes: tuple[Any, ...]
    predictors: ColumnChoice
    intercept: bool
    formula: FormulaRecord | None = None  # that gave those

    @property
    def arguments(self) -> tuple[tuple[Any, ...], ColumnChoice, bool]:
        """As `read_regression` takes them."""
        return self.outcomes, self.predictors, self.intercept


@dataclass(frozen=True)
class ManyPlan:
    """Without a `regression`, every column of the `design` is an outcome."""

    options: Options
    design: Design
    regression: Specification | None
    known_mean: object = None
    known_cov: object = None
    portable: dict[str, Any] | None = None  # as in `Reader`, of the companions that all sets share

    @classmethod
    def of_fits(cls, options: Options, sets: DataSets, region: Region, known_mean: Any, known_cov: Any) -> "ManyPlan":
        """Raise for a fault in the arguments, which every set would share."""
        data, companions = sets.typical
        if isinstance(data, Moments):
            d, names, portable = len(data.mean), data._names, None
        else:
            reader = Reader(_without_rows(data), companions)
            d, names, portable = reader.d, reader.names, reader.portable()
        _, mean, cov = labels.conformed_normal(known_mean, known_cov, names, ("known_mean", "known_cov"))
        if mean is not None:
            check.vector(mean, "known_mean", d)
        if cov is not None:
            check.covariance(cov, "known_cov", d, definite=True)
        region._refuse_limits_by_row()
        return cls(options, Design.of_all(d, names), None, known_mean, known_cov, portable)

    @classmethod
    def of_regressions(cls, options: Options, sets: DataSets, region: Region, regression: Specification) -> "ManyPlan":
        """Likewise. A predictor has the levels of all the sets."""
        data, companions = sets.typical
        own = columns_of(data)
        columns = own if dask.is_dask(data) else own._replace(column=lambda j: _of_all(sets, own, j))
        design = design_of(data, columns, region, *regression.arguments, None)[0]
        return cls(options, design, regression, portable=Reader(_without_rows(data), companions, design).portable())

    @property
    def table_design(self) -> Design | None:
        """As a `Reader` takes it."""
        return self.design if self.regression else None

    def program(self, region: Region) -> Program:
        """A region on the data's columns."""
        design = self.design
        return region._program(*design.visible_columns, design.outcomes if self.regression else None)

    def view(self, region: Region) -> View:
        """A region on the table's columns."""
        return View(self.program(region), self.design)

    def fitted(
        self, own: DataSet, region: Region, n_outside: object, seed: Any, runner: Runner, earlier: Earlier | None
    ) -> Result:
        """One set, as `fit` or `regress` takes it."""
        options = replace(self.options, rng=np.random.default_rng(seed))
        if self.regression:
            scanned = read_regression(own.data, region, *self.regression.arguments, own.companions, runner)
            return Job(region, options, runner, self.rule(scanned.scan.sums.n)).regress(
                scanned, self.regression.formula
            )
        problem = read_problem(
            own.data, region, own.companions, self.known_mean, self.known_cov, n_outside, runner,
            options.method,
        )  # fmt: skip
        d, names = self.design.width, self.design.names
        if len(problem.moments.mean) != d:
            raise ValueError(f"this data set has {len(problem.moments.mean)} columns, where the others have {d}")
        if labels.order(problem.moments._names, names, "this data set") is not None:
            earlier = None
        return Job(region, options, runner, self.rule(problem.moments.n), earlier).fit(problem)

    def rule(self, n: float) -> StoppingRule:
        """For n rows."""
        return StoppingRule(n, self.options.tol, _unheard)


def regions_of(region: Any, sets: DataSets) -> list[Region]:
    """One for all the sets, or one for each. A function that is given several times is compiled once."""
    if isinstance(region, Region | str) or callable(region) or not np.iterable(region):
        return [as_region(region)]
    given = sets.each(region, "region")
    made = {id(each): each for each in given}
    made = {key: as_region(each) for key, each in made.items()}
    return list(made.values()) if len(made) == 1 else [made[id(each)] for each in given]


def counts_of_sets(n_outside: Any, sets: DataSets) -> Array | None:
    """One for each set, and NaN for a set that has none. A bad one is left for that set's own fit to refuse."""
    if n_outside is None:
        return None
    if not (isinstance(n_outside, Mapping) or np.ndim(n_outside)):
        return np.full(len(sets), check.amount(n_outside, "n_outside"))
    entries = sets.each(n_outside, "n_outside")
    try:
        counts = np.array(entries, np.float64).reshape(len(sets))
    except (TypeError, ValueError):
        raise TypeError("n_outside must be a number, or have a number or None for each data set") from None
    if np.isnan(counts).any():  # only None means that there is no count
        counts[np.isnan(counts) & np.array([entry is not None for entry in entries])] = np.inf
    return counts


def _unheard(error: float) -> None:
    """The bar counts sets, and not the steps within one."""


def _without_rows(data: Any) -> Any:
    if dask.is_dask(data):
        return data
    return containers.rows_at(data if hasattr(data, "shape") else np.asarray(data), np.empty(0, np.int64))


def _of_all(sets: DataSets, first: Columns, j: int) -> Any:
    """A column of the first table; or if that has levels, the same column of all the tables."""
    if Levels.of(first.column(j)) is None:
        return first.column(j)
    return containers.joined([as_columns(table).column(j) for table in sets.tables()])
