"""One interface to rows in memory and rows in Dask, with their weights and errors."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.blas_threads import serial_blas
from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array, Names
from . import dask, measurement_errors
from .companions import Companions
from .design import Design
from .error_bins import tamed
from .findings import refuse_missing, refuse_outside
from .merging import T, merged
from .scan import Block, Scan, Sums, Tester, measured_columns, scan_block, sums_of
from .table import Table, as_table, as_weights


class Gathered(NamedTuple):
    """Something from each block, in their order."""

    parts: list[Any]

    def merge(self, other: "Gathered") -> "Gathered":
        """Append those of `other`."""
        return Gathered(self.parts + other.parts)


class _LocalRows(NamedTuple):
    """Rows that are in this process."""

    table: Table
    weights: Array | None
    errors: Callable[[slice | Array], Array] | None

    def block(self, rows: slice, place: tuple[int, int]) -> Block:
        """Rows of weight zero do not exist, so they are not read."""
        numbers = np.arange(count := len(range(self.table.n)[rows]))
        picked: slice | Array = rows
        if self.weights is not None and not self.weights[rows].all():
            numbers = np.flatnonzero(self.weights[rows])
            picked = numbers + (rows.start or 0)
        weights = None if self.weights is None else self.weights[picked]
        errors = self.errors and self.errors(picked)
        return Block(self.table.read(picked), weights, errors, numbers, count, place)

    def blocks(self, size: int | None, number: int) -> list[Callable[[], Block]]:
        chunks = self.table.chunks(size) or [slice(0, 0)]
        return [partial(self.block, rows, (number, i)) for i, rows in enumerate(chunks)]


class _ReadingPlan(NamedTuple):
    """What each part of the data needs in order to be read. `measured` are the columns that errors are for."""

    design: Design | None
    measured: tuple[int, Names]
    shared_errors: Array | None
    places: dict[int, int] | None = None  # as in `Design.table`

    def part(self, data: object, companions: Companions) -> _LocalRows:
        table = self.design.table(data, self.places) if self.design else as_table(data)
        weights, errors = companions.matched(table.index)
        if (same := self.shared_errors) is not None:
            return _LocalRows(table, as_weights(weights, table.n), lambda rows: same)
        own = None if errors is None else measurement_errors.as_errors(errors, table.n, *self.measured)
        return _LocalRows(table, as_weights(weights, table.n), own)


class Reader:
    """Knows the columns before any row is read. `table` is None for Dask data."""

    def __init__(self, data: object, companions: Companions | None = None, design: Design | None = None) -> None:
        self.companions = companions = companions or Companions()
        self._data = data
        self._design = design
        self._part: _LocalRows | None = None
        if design:
            measured = len(design.outcomes), design.names and tuple(map(design.label, design.outcomes))
            self.names: Names = design.table_names
            self.d = len(self.names)
        else:
            table = None if dask.is_dask(data) else as_table(data)
            measured = self.d, self.names = (table.d, table.names) if table else dask.columns_of(data)
            data = table or data
        self.shared_errors = (
            None if companions.errors is None else measurement_errors.shared(companions.errors, *measured)
        )
        by_row = companions if self.shared_errors is None else companions._replace(errors=None)
        self._layout = _ReadingPlan(design, measured, self.shared_errors)
        if dask.is_dask(data):
            if design:  # the columns are found once, since leaving some out moves the others
                data, places = dask.only(data, design.places(dask.schema_of(data)))
                self._layout = self._layout._replace(places=places)
            self._partitions = dask.partitions(data, by_row)
        else:
            self._part = self._layout.part(data, by_row)
        self.table: Table | None = self._part.table if self._part else None
        self.weights: Array | None = self._part.weights if self._part else None

    def copies(self) -> Companions:
        """The companions in the order of the rows, out of reach of the caller's later edits."""
        if self._part is None:
            weights, errors = (each if dask.is_dask(each) else copy.deepcopy(each) for each in self.companions)
        else:
            weights = copy.copy(self.weights)
            errors = self._part.errors and self._part.errors(slice(None)).copy()
        return Companions(weights, errors if self.shared_errors is None else self.shared_errors[0].copy())

    def fold(
        self, func: Callable[..., T], oracle: Tester | None, runner: Runner, work: float,
        size: int | None = None, *, local: bool = False,
    ) -> T:  # fmt: skip
        """Merge `func(oracle, block)` over blocks of `size` rows, in their order. `work` is for one row."""
        if self._part is None:
            return dask.fold(partial(_fold_partition, func, self._layout, size), oracle, self._partitions)
        blocks = self._part.blocks(size, 0)
        remote = runner.remote and not local
        tasks = ((func, read() if remote else read) for read in blocks)
        return merged(runner.map(_apply, oracle, tasks, work * self._part.table.n, local=local))

    def sample(self, rate: float, runner: Runner) -> "Reader":
        """Rows in memory, without weights, `rate` of them for each unit of weight. They depend on the data alone."""
        blocks = self.fold(partial(_sampled, rate), None, runner, 4 * self.d, local=True).parts
        x = np.concatenate([block.x for block in blocks])
        sample = copy.copy(self)
        errors = [np.broadcast_to(b.errors, (len(b.x), *b.errors.shape[1:])) for b in blocks if b.errors is not None]
        sample.table = Table(len(x), self.d, self.names, x.__getitem__)
        sample.weights = None
        sample._part = _LocalRows(sample.table, None, np.concatenate(errors).__getitem__ if errors else None)
        return sample

    def whole(self) -> Block:
        """All the rows, which must be in memory."""
        assert self._part is not None
        return self._part.block(slice(None), (0, 0))

    def rows_at(self, fractions: Array) -> Array:
        """The rows in memory that are found at these fractions of the total weight."""
        assert self.table is not None
        if self.weights is None:
            return self.table.read((fractions * self.table.n).astype(np.int64))
        return self.table.read(np.searchsorted(self._running_weight, fractions * self._running_weight[-1], "right"))

    @lazy
    def _running_weight(self) -> Array:
        assert self.weights is not None
        return np.cumsum(self.weights)

    def scan(self, oracle: Tester | None, runner: Runner) -> Scan:
        """Read every row once, and raise if any is not finite or lies outside."""
        context = len(self._design.context) if self._design else 0
        work = self.d * (4 + self.d / 40)
        scan = self.fold(
            partial(scan_block, context=context, keep=self._part is not None), oracle, runner, work, local=True
        )
        refuse_missing(scan, self.names)
        if oracle is not None:
            refuse_outside(scan, oracle, None if self._design else self._data)
        if scan.noisy and scan.errors.unequal:
            centre, true = scan.errors.one_by_one()
            if scan.errors.any_huge(measured := true + scan.errors.typical(true)):
                scan.tamed = self.fold(partial(_tamed_sums, context, centre, measured), None, runner, work, local=True)
        return scan


def _tamed_sums(context: int, centre: Array, measured: Array, oracle: None, block: Block) -> Sums:
    x = block.x.copy()
    if not len(x):
        return Sums(0, np.zeros(x.shape[1]), np.zeros((x.shape[1],) * 2))
    assert block.errors is not None
    columns = measured_columns(block, context)
    x[:, columns] = tamed(x[:, columns], measurement_errors.variances(block.errors), centre, measured)
    return sums_of(x, block.weights, context)


def _sampled(rate: float, oracle: None, block: Block) -> Gathered:
    """One row from each equal share of the weight, at a random place in it, which no period in the data can bias."""
    if block.weights is None and rate == 1:
        return Gathered([block])
    ends = None if block.weights is None else np.cumsum(block.weights)
    total = float(len(block.x) if ends is None else ends[-1:].sum())
    marks = (np.arange(count := math.ceil(rate * total)) + np.random.default_rng(block.place).random(count)) / rate
    marks = marks[marks < total]
    return Gathered([block.taken(marks.astype(np.int64) if ends is None else np.searchsorted(ends, marks, "right"))])


def _apply(oracle: Tester | None, func: Callable[..., T], block: Block | Callable[[], Block]) -> T:
    return func(oracle, block if isinstance(block, Block) else block())


def _fold_partition(
    func: Callable[..., T], layout: _ReadingPlan, size: int | None,
    oracle: Tester | None, number: int, partition: dask.Partition,
) -> T:  # fmt: skip
    part = layout.part(*partition)
    with serial_blas:
        return merged(func(oracle, read()) for read in part.blocks(size, number))
