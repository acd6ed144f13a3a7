"""One interface to rows in memory and rows in Dask, with their companions."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.blas_threads import serial_blas
from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array, Names
from . import containers, dask, measurement_errors, per_cell
from .cells import Boxes, Census, Hiding
from .columns import as_columns
from .companions import GROUPINGS, SUBJECTS, VECTORS, Companions
from .design import Design
from .error_bins import tamed
from .findings import column_name, refuse_missing, refuse_outside
from .keys import keys_of
from .merging import T, merged
from .per_cell import Fitting, PerCell, RowReader
from .sampling import Tally, cluster_labels, tally_of
from .scan import Block, Dropped, Scan, Sums, Tester, outcome_columns, scan_block, sums_of
from .table import Table, as_table, as_weights


class Gathered(NamedTuple):
    """Something from each block, in their order."""

    parts: list[Any]

    def merge(self, other: "Gathered") -> "Gathered":
        """Append those of `other`."""
        return Gathered(self.parts + other.parts)


class Summed(NamedTuple):
    """The sum of an array from each block."""

    total: Array

    def merge(self, other: "Summed") -> "Summed":
        """Add that of `other`."""
        return Summed(self.total + other.total)


class _LocalRows(NamedTuple):
    """Rows that are in this process. `hide` is `Hiding.applied`, and `dropped` has the weight lost to a NaN."""

    table: Table
    weights: Array | None
    errors: RowReader | None
    hide: Callable[[Array, slice | Array, str], tuple[Array, Boxes]] | None = None
    dropped: Array | None = None
    clusters: Array | None = None
    scale: float = 1.0  # of the weights

    def block(self, rows: slice, place: tuple[int, int]) -> Block:
        """Rows of weight zero do not exist, so they are not read."""
        numbers = np.arange(count := len(range(self.table.n)[rows]))
        picked: slice | Array = rows
        if self.weights is not None and not self.weights[rows].all():
            numbers = np.flatnonzero(self.weights[rows])
            picked = numbers + (rows.start or 0)
        weights = None if self.weights is None else self.weights[picked] * self.scale
        errors = self.errors and self.errors(picked)
        x, boxes = self.table.read(picked), None
        if self.hide:
            x, boxes = self.hide(x, picked, f" of partition {place[0]}" if place[0] else "")
            errors = None if errors is None else measurement_errors.where_seen(errors, boxes)
        dropped = Dropped()
        if self.dropped is not None:
            dropped = Dropped(int(np.count_nonzero(self.dropped[rows])), float(self.dropped[rows].sum()))
        clusters = None if self.clusters is None else self.clusters[picked]
        return Block(x, weights, errors, numbers, count, place, boxes, dropped, clusters)

    def blocks(self, size: int | None, number: int) -> list[Callable[[], Block]]:
        chunks = self.table.chunks(size) or [slice(0, 0)]
        return [partial(self.block, rows, (number, i)) for i, rows in enumerate(chunks)]


class _ReadingPlan(NamedTuple):
    """What each part of the data needs in order to be read. `outcomes` are the columns that companions are for."""

    design: Design | None
    outcomes: tuple[int, Names]
    cells: dict[str, PerCell]  # for the errors and the limits, under their names in `Companions`
    missing: str
    rounding: Array | float  # of the outcomes, as in `containers.rounding`
    places: dict[int, int] | None = None  # as in `Design.table`
    fill: Array | float = 0.0  # the stand-ins of missing cells
    scale: float = 1.0  # gives sampling weights a mean of 1
    ways: tuple[str, ...] = GROUPINGS[:1]  # the companions whose combinations are the clusters

    def table(self, data: object) -> Table:
        return self.design.table(data, self.places) if self.design else as_table(data)

    def part(self, data: object, companions: Companions, *, partition: bool = False) -> _LocalRows:
        table = self.table(data)
        own = companions.matched(table.index)
        holed = dropped = None
        if self.missing == "drop":
            holed = np.concatenate([np.isnan(table.read(rows)).any(1) for rows in table.chunks() or [slice(0)]])
        weights = as_weights(own.weights, table.n, holed)
        if holed is not None and holed.any():
            whole = 1.0 if weights is None else weights
            dropped = np.where(holed, whole, 0.0)
            weights = np.where(holed, 0.0, whole)
        readers = self.readers(own, table)
        errors = readers.pop("errors", None)
        integrate = self.missing == "integrate"
        ways = [getattr(own, name) for name in self.ways if getattr(own, name) is not None]
        clusters = cluster_labels(ways, table.n, weights, whole=not partition) if ways else None
        rows = _LocalRows(table, weights, errors, None, dropped, clusters, self.scale)
        if not (readers or integrate):
            return rows
        k, names = self.outcomes
        called = [f"column {column_name(j, names)}" for j in range(k)]
        slack = {name: np.maximum(self.cells[name].rounding, self.rounding) for name in readers}
        hiding = Hiding(readers, slack, integrate, self.columns, called, self.fill)
        if self.design and self.design.slack:
            hiding = hiding._replace(reach=np.transpose(self.design.slack))
        return rows._replace(hide=hiding.applied)

    @property
    def columns(self) -> slice:
        """The outcomes' own, in the table."""
        first = len(self.design.slopes) if self.design else 0
        return slice(first, first + self.outcomes[0])

    def readers(self, own: Companions, table: Table) -> dict[str, RowReader]:
        """For the companions that have a number for each cell."""
        readers = {
            name: cell.reader(name, getattr(own, name), table.n, lambda rows: table.read(rows)[:, self.columns])
            for name, cell in self.cells.items()
        }
        if own.errors is not None and "errors" not in readers:
            readers["errors"] = measurement_errors.covariances(own.errors, table.n, self.outcomes[0])
        return readers


class Reader:
    """Knows the columns before any row is read. `table` is None for Dask data."""

    def __init__(self, data: object, companions: Companions | None = None, design: Design | None = None) -> None:
        self.companions = companions = companions or Companions()
        self._design = design
        self._part: _LocalRows | None = None
        self.tally = Tally()
        whole = data
        if design:
            outcomes = len(design.outcomes), design.names and tuple(map(design.label, design.outcomes))
            self.names: Names = design.table_names
            self.d = len(self.names)
        else:
            data = containers.without(data, per_cell.all_named(companions))
            table = None if dask.is_dask(data) else as_table(data)
            outcomes = self.d, self.names = (table.d, table.names) if table else dask.columns_of(data)
        self._data = data
        cells, self._by_row = _resolved(companions, Fitting(whole, *outcomes))
        shared = "errors" in cells and cells["errors"].shared
        self.shared_errors = measurement_errors.checked(cells["errors"].constant) if shared else None
        rounding = _rounding(data, design, outcomes[0]) if {"low", "high"} & cells.keys() else 0.0
        self._layout = _ReadingPlan(design, outcomes, cells, companions.missing, rounding)
        if dask.is_dask(data):
            if design:  # the columns are found once, since leaving some out moves the others
                data, places = dask.only(data, design.places(dask.schema_of(data)))
                self._layout = self._layout._replace(places=places)
            self._partitions = dask.partitions(data, self._by_row)
        else:
            self._source = data if design else table
            self._part = self._layout.part(self._source, self._by_row)
        self.table: Table | None = self._part.table if self._part else None
        self.weights: Array | None = self._part.weights if self._part else None

    def copies(self) -> Companions:
        """Out of reach of the caller's later edits. For rows in memory they are arrays, in the rows' order."""
        companions = self.companions.unclustered
        given = companions.given()
        if self.table is None:
            return companions.including({name: _copied(values) for name, values in given.items()})
        own = {"weights": self.weights.copy()} if "weights" in given and self.weights is not None else {}
        for name, read in self._layout.readers(self._by_row.matched(self.table.index), self.table).items():
            cell = self._layout.cells.get(name)
            own[name] = cell.constant[0].copy() if cell and cell.shared else read(slice(None)).copy()
        return companions.including(own)

    def portable(self) -> dict[str, Any]:
        """Those companions that serve any rows, in a plain form: they are constants, or the names of columns."""
        found = {}
        for name, values in self.companions.unclustered.given().items():
            if name in self._layout.cells and self._layout.cells[name].shared:
                found[name] = self._layout.cells[name].constant[0].tolist()
            elif per_cell.only_names(values):
                found[name] = per_cell.plain(values)
        return found

    def limits_by_row(self, name: str) -> Iterator[Array]:
        """Those columns of one end of `censored` that hold numbers by row, a chunk at a time and only when asked."""
        cell = self._layout.cells.get(name)
        if cell is None or not (numeric := (cell.source >= 0) & ~cell.flags).any():
            return
        parts = [(self._source, self._by_row)] if self._part else (each.compute() for each in self._partitions)
        for data, companions in parts:
            table = self._layout.table(data)
            read = self._layout.readers(companions.matched(table.index), table)[name]
            yield from (read(rows)[:, numeric] for rows in table.chunks())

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
        rows = Block.joined(self.fold(partial(_sampled, rate), None, runner, 4 * self.d, local=True).parts)
        return self.holding(rows.x, rows.errors, rows.boxes)

    def holding(self, x: Array, errors: Array | None, boxes: Boxes | None = None) -> "Reader":
        """Other rows of the same table, without weights."""
        other = copy.copy(self)
        other.table = Table(len(x), self.d, self.names, x.__getitem__)
        other.weights = None
        hide = (lambda x, rows, where: (x, boxes.taken(rows))) if boxes else None
        other._part = _LocalRows(other.table, None, None if errors is None else errors.__getitem__, hide)
        return other

    def by_each_way(self, runner: Runner) -> list["Reader"]:
        """Itself; and with two-way clustering, the same rows in the clusters of the second way, and of the pairs."""
        readers = [self]
        for ways in () if self.companions.crossed is None else (GROUPINGS[1:], GROUPINGS):
            other = copy.copy(self)
            other._layout = self._layout._replace(ways=ways)
            other._part = self._part and other._layout.part(self._source, self._by_row)
            other.count_clusters(runner)
            readers.append(other)
        return readers

    def whole(self) -> Block:
        """All the rows, which must be in memory."""
        assert self._part is not None
        return self._part.block(slice(None), (0, 0))

    @property
    def dropped_rows(self) -> Array:
        """The positions of the rows in memory that were left out for a NaN."""
        assert self._part is not None
        return np.flatnonzero(() if self._part.dropped is None else self._part.dropped)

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
        limits_by_row = any(not cell.shared for name, cell in self._layout.cells.items() if name in SUBJECTS)
        func = partial(scan_block, context=context, keep=self._part is not None, limits_by_row=limits_by_row)
        if self.companions.missing == "integrate":
            self._fill(context, runner)
        if self.companions.sampled or self.companions.clusters is not None:
            self._count(runner)
        scan = self.fold(func, oracle, runner, work, local=True)
        if self.companions.sampled:
            scan.sums = scan.sums._replace(n=self.tally.rows)  # the weights add up to that, but for rounding
        refuse_missing(scan, self.names, self.companions.missing)
        if oracle is not None:
            refuse_outside(scan, oracle, None if self._design else self._data)
        if scan.noisy and scan.errors.unequal:
            centre, true = scan.errors.one_by_one()
            if scan.errors.any_huge(measured := true + scan.errors.typical(true)):
                scan.tamed = self.fold(partial(_tamed_sums, context, centre, measured), None, runner, work, local=True)
        return scan

    def count_clusters(self, runner: Runner) -> None:
        """Fill in the `tally`."""
        self.tally = self.fold(tally_of, None, runner, self.d, local=True)
        if self.tally.clusters == 1:
            raise ValueError(
                "all the rows are in one cluster, and clustered errors need many: at least 2, and better 30"
            )

    def _count(self, runner: Runner) -> None:
        """Count the clusters, and give sampling weights a mean of 1."""
        self.count_clusters(runner)
        if self.companions.sampled and self.tally.rows:
            self._layout = self._layout._replace(scale=self._layout.scale * self.tally.rows / self.tally.weight)
            self._part = self._part and self._part._replace(scale=self._layout.scale)

    def _fill(self, context: int, runner: Runner) -> None:
        """Find the columns' means, which stand in for missing cells."""
        found = self.fold(partial(_census, context), None, runner, 8 * self.d, local=True).parts
        self._layout = self._layout._replace(
            fill=np.nan_to_num(merged(found).means, posinf=0, neginf=0) if found else 0.0
        )
        if self._part:
            self._part = self._layout.part(self._source, self._by_row)


def _resolved(companions: Companions, fitting: Fitting) -> tuple[dict[str, PerCell], Companions]:
    """How each companion serves the fitted columns; and those parts of them that have an entry for each row."""
    cells = {}
    by_row = companions.given()
    for name, values in by_row.items():
        if name in VECTORS and isinstance(values, str):
            by_row[name] = containers.column(fitting.data, values, "clusters" if name in GROUPINGS else name)
        elif name == "clusters" and dask.is_dask(fitting.data) and not dask.is_dask(values):
            dask.refuse_labelled(fitting.data, values, name)
            by_row[name] = keys_of(values, len(values), name).codes  # only numbers can be cut up
        elif name in VECTORS:
            continue
        elif not (name == "errors" and measurement_errors.are_covariances(values)):
            cells[name], by_row[name] = per_cell.resolved(name, values, fitting)
    return cells, companions.including(by_row)


def _rounding(data: object, design: Design | None, k: int) -> Array:
    if design is None:
        return containers.roundings(data, range(k))
    columns = dask.schema_of(data) if dask.is_dask(data) else as_columns(data)
    places = design.places(columns)
    return containers.roundings(columns, [places[j] for j in design.outcomes])


def _copied(values: Any) -> Any:
    if isinstance(values, Mapping):
        return {label: _copied(entry) for label, entry in values.items()}
    return values if dask.is_dask(values) else copy.deepcopy(values)


def _census(context: int, oracle: None, block: Block) -> Gathered:
    if not (block.boxes and len(block.x)):
        return Gathered([])
    with np.errstate(over="ignore", invalid="ignore"):
        return Gathered([Census.of(block.x[:, outcome_columns(block, context)], block.boxes, block.weights)])


def _tamed_sums(context: int, centre: Array, measured: Array, oracle: None, block: Block) -> Sums:
    x = block.x.copy()
    if not len(x):
        return Sums(0, np.zeros(x.shape[1]), np.zeros((x.shape[1],) * 2))
    assert block.errors is not None
    columns = outcome_columns(block, context)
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
    part = layout.part(*partition, partition=True)
    with serial_blas:
        return merged(func(oracle, read()) for read in part.blocks(size, number))
