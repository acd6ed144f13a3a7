"""What all the data sets of one call share: the model, its columns, and the options."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._arguments.formula_problem import counted_rows, read_formula, refuse_raw_columns, slack_of, slip_warning
from .._arguments.options import Options
from .._arguments.problem import checked_known, read_problem
from .._arguments.row_problem import columns_of, design_of, read_regression
from .._base import checks as check
from .._base.runtime import Runner
from .._base.types import Array, ColumnChoice, Names
from .._data import containers, dask, labels, per_cell
from .._data.columns import as_columns
from .._data.design import Design
from .._data.formula import Formula
from .._data.learning import narrowed
from .._data.levels import Levels
from .._data.merging import merged
from .._data.reader import Reader
from .._data.table import as_table
from .._estimate.by_rows.records import RowProblem
from .._estimate.outcome import StoppingRule
from .._frame.view import View
from .._job import Job
from .._moments import Moments
from .._oracles.oracle import as_region
from .._regions.program import Program
from .._regions.region import Region
from .._results.result import Result
from .._warnings import caution
from .data_sets import DataSet, DataSets

_PROBED = 8  # sets that are looked at, to see whether any has every level
_FEW_TERMS = 16  # up to which a stack costs less than that look
_JUDGED_ROWS = 5000  # on which a limit is compared with a formula's raw columns


class Specification(NamedTuple):
    """The arguments of `regress` that say what is fitted."""

    outcomes: tuple[Any, ...]
    predictors: ColumnChoice
    intercept: bool
    formula: Formula | None = None  # that gave those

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
            if containers.column_labels(data) and not dask.is_dask(
                data
            ):  # a column of objects has no type without rows
                as_table(containers.without(data, per_cell.all_named(companions)))
            reader = Reader(_without_rows(data), companions)
            d, names, portable = reader.d, reader.names, reader.portable()
        checked_known(known_mean, known_cov, d, names)
        region._refuse_limits_by_row()
        return cls(options, Design.of_all(d, names), None, known_mean, known_cov, portable)

    @classmethod
    def of_regressions(
        cls, options: Options, sets: DataSets, regions: list[Region], regression: Specification
    ) -> "ManyPlan":
        """Likewise. A predictor has the levels of all the sets."""
        data, companions = sets.typical
        if formula := regression.formula:
            for region in {id(each): each for each in regions}.values():
                refuse_raw_columns(formula, data, region, companions)
            data = formula.expanded(_without_rows(data))
        design = design_of(data, columns_of(data), regions[0], *regression.arguments, None, 0)[0]
        if any(design.levels) and not dask.is_dask(data):
            design = _with_all_levels(design, sets)
        plan = cls(options, design, regression, portable=Reader(_without_rows(data), companions, design).portable())
        if formula:
            count = 1 + int(np.searchsorted(np.cumsum(sets.sizes[:-1]), _JUDGED_ROWS)) if len(regions) == 1 else 1
            own = sets.stacked(range(count if len(design.terms) < _FEW_TERMS else 1)) or sets.one(0)
            with contextlib.suppress(ValueError, TypeError):  # the sets' own fits name the fault
                caution(slip_warning(formula, own.data, plan.reader(own), plan.view(regions[0])))
        return plan

    def reader(self, own: DataSet) -> Reader:
        """Of some sets' rows, with the columns that all share. It raises if they have others."""
        if not self.regression:
            reader = Reader(own.data, own.companions)
            if (reader.d, reader.names) != (self.design.width, self.design.names):
                raise ValueError("these data have other columns")
            return reader
        data, design = own.data, self.design
        if formula := self.regression.formula:
            design = design._replace(slack=slack_of(formula, data) if own.companions.hides else ())
            data = formula.expanded(data)
        elif (columns := as_columns(data)).d != design.width and not self._labelled(columns.names):
            raise ValueError("these data have other columns")
        return Reader(data, own.companions, design)

    def suits_stacks(self, sets: DataSets) -> bool:
        """Whether the sets' rows can be read together; and, if there are many levels, whether any set has them all."""
        formula = self.regression and self.regression.formula
        if self.known_mean is not None or self.known_cov is not None or (formula and formula.record["across"]):
            return False
        if self.options.method != "auto" or not sets.companions.plain:
            return False
        if len(self.design.terms) <= _FEW_TERMS:
            return True
        for i in np.linspace(0, len(sets) - 1, _PROBED).astype(int).tolist():
            with contextlib.suppress(ValueError, TypeError):
                if np.ptp(self.reader(sets.one(i)).whole().x[:, : len(self.design.slopes)], axis=0).all():
                    return True
        return False

    def _labelled(self, names: Names) -> bool:
        """Whether the columns of a set with these labels are found by them."""
        own = self.design.names
        return bool(names and own and all(isinstance(own[j], str) for j in self.design.used))

    def program(self, region: Region) -> Program:
        """A region on the data's columns."""
        design = self.design
        return region._program(*design.visible_columns, design.outcomes if self.regression else None)

    def view(self, region: Region) -> View:
        """A region on the table's columns."""
        return View(self.program(region), self.design)

    def fitted(self, own: DataSet, region: Region, n_outside: object, seed: Any, runner: Runner) -> Result:
        """One set, as `fit` or `regress` takes it."""
        options = replace(self.options, rng=np.random.default_rng(seed))
        if self.regression:
            scanned, formula = self._scanned(own, region, runner)
            return Job(region, options, runner, self.rule(scanned.scan.sums.n)).regress(
                scanned, formula.record if formula else None
            )
        problem = read_problem(
            own.data, region, own.companions, self.known_mean, self.known_cov, n_outside, runner,
            options.method,
        )  # fmt: skip
        d, names = self.design.width, self.design.names
        if len(problem.moments.mean) != d:
            raise ValueError(f"this data set has {len(problem.moments.mean)} columns, where the others have {d}")
        labels.order(problem.moments._names, names, "this data set")  # which refuses other labels
        return Job(region, options, runner, self.rule(problem.moments.n)).fit(problem)

    def _scanned(self, own: DataSet, region: Region, runner: Runner) -> tuple[RowProblem, Formula | None]:
        """With the terms that this set can fit."""
        assert self.regression is not None
        if common := self.regression.formula:
            counted = counted_rows(*own, region._named_columns)
            formula = narrowed(common, own.data, counted, drop=own.companions.missing == "drop")
            return read_formula(formula, own.data, region, own.companions, runner, among_many=True), formula
        outcomes, predictors, intercept = self.regression.arguments
        if self._labelled(containers.column_labels(own.data)):
            outcomes, predictors = (
                tuple(map(self.design.label, each)) for each in (self.design.outcomes, self.design.predictors)
            )
        return read_regression(
            own.data, region, outcomes, predictors, intercept, own.companions, runner, among_many=True
        ), None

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


def _with_all_levels(design: Design, sets: DataSets) -> Design:
    """Those that any set has in a row that counts."""
    found: dict[int, list[tuple[Levels, Levels]]] = {
        j: [] for j, own in zip(design.predictors, design.levels, strict=True) if own
    }
    for data, companions in sets.tables():
        columns = as_columns(data)
        with contextlib.suppress(ValueError):  # the set's own fit refuses it
            places = design.places(columns)
            counted = counted_rows(data, companions, places.values())
            for j, parts in found.items():
                if seen := Levels.of(column := columns.column(places[j])):
                    parts.append((seen, seen if counted.all() else Levels.of(column, counted) or seen))
    levels, idle = list(design.levels), []
    for j, parts in found.items():
        ever, fitted = (merged(each).ordered() for each in zip(*parts, strict=True))
        levels[design.predictors.index(j)] = fitted or ever
        idle += [(j, level) for level in sorted(set(ever) - set(fitted or ever))]
    return design._replace(levels=tuple(levels), idle=tuple(idle))
