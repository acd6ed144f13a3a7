"""One pass over the rows: their moments, and everything that can be wrong with them."""

from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .table import Table

_SHOWN = 32  # rows kept as examples


class Tester(Protocol):
    """The part of a compiled region that a scan needs."""

    soft: bool

    def contains(self, x: Array) -> Array:
        """Test the rows."""

    def probability(self, x: Array) -> Array:
        """Weigh the rows."""

    def stop(self) -> None:
        """Give up soon."""


class Sums(NamedTuple):
    """A total weight, with the mean and the covariance (divisor n)."""

    n: float
    mean: Array
    cov: Array

    def merge(self, other: "Sums") -> "Sums":
        """Pool two groups through the gap between their means (Chan, Golub and LeVeque), which is stable."""
        if not (self.n and other.n):
            return self if self.n else other
        n = self.n + other.n
        kept, added, gap = self.n / n, other.n / n, other.mean - self.mean
        between = gap * np.sqrt(kept * added)
        cov = np.multiply.outer(between, between)
        cov += kept * self.cov
        cov += added * other.cov
        return Sums(n, self.mean + added * gap, cov)


@dataclass
class Scan:
    """What a run of rows holds. Row numbers count from its start."""

    rows: int
    sums: Sums
    missing: tuple[int, int, float] | None = None  # row, column and value of the first one
    tested: int = 0
    outside: int = 0
    strays: list[tuple[int, Array]] = field(default_factory=list)  # the first rows outside
    examples: list[Array] = field(default_factory=list)  # a few rows inside
    edge_rows: int = 0  # found on the region's edge, in a subsample
    edge_weight: float = 0.0  # the weight that they stand for
    log_chance: float = 0.0  # Σ weight·log(the probability of being recorded)

    def merge(self, other: "Scan") -> "Scan":
        """Append the rows of `other`."""
        later = other.missing and (other.missing[0] + self.rows, other.missing[1], other.missing[2])
        with np.errstate(over="ignore", invalid="ignore"):
            sums = self.sums.merge(other.sums)
        return Scan(
            self.rows + other.rows,
            sums,
            self.missing or later,
            self.tested + other.tested,
            self.outside + other.outside,
            (self.strays + [(row + self.rows, x) for row, x in other.strays])[:_SHOWN],
            (self.examples + other.examples)[:: 1 + (len(self.examples) > 4 * _SHOWN)],
            self.edge_rows + other.edge_rows,
            self.edge_weight + other.edge_weight,
            self.log_chance + other.log_chance,
        )


def empty_scan(rows: int, d: int) -> Scan:
    """A scan of rows that carry no weight."""
    return Scan(rows, Sums(0, np.zeros(d), np.zeros((d, d))))


def scan_table(table: Table, weights: Array | None, oracle: Tester | None, runner: Runner) -> Scan:
    """Scan every chunk, on this machine."""

    def scan_chunk(oracle: Tester | None, rows: slice) -> Scan:
        return scan_block(oracle, table.read(rows), None if weights is None else weights[rows])

    tasks = [(rows,) for rows in table.chunks()] or [(slice(0, 0),)]
    work = table.n * table.d * (4 + table.d / 40)
    return reduce(Scan.merge, runner.map(scan_chunk, oracle, tasks, work, local=True))


def scan_block(oracle: Tester | None, x: Array, weights: Array | None) -> Scan:
    """Scan a float64 block. Rows of weight zero do not exist."""
    scan = empty_scan(*x.shape)
    numbers = np.arange(len(x)) if weights is None else np.flatnonzero(weights)
    if weights is not None and len(numbers) < len(x):
        x, weights = x[numbers], weights[numbers]
    if not len(x):
        return scan
    with np.errstate(over="ignore", invalid="ignore"):
        scan.sums = _sums(x, weights)
    if not np.isfinite(scan.sums.mean).all() and len(bad := np.argwhere(~np.isfinite(x))):
        row, column = bad[0]
        scan.missing = int(numbers[row]), int(column), float(x[row, column])
    elif oracle is not None and np.isfinite(scan.sums.cov.trace()):
        answers = oracle.probability(x) if oracle.soft else oracle.contains(x)
        strays = np.flatnonzero(answers == 0)
        scan.tested, scan.outside = len(x), len(strays)
        scan.strays = [(int(numbers[i]), x[i].copy()) for i in strays[:_SHOWN]]
        if not scan.outside:
            if oracle.soft:
                scan.log_chance = float(np.log(answers).sum() if weights is None else weights @ np.log(answers))
            scan.examples = list(x[:: -(-len(x) // _SHOWN)].copy())
            scan.edge_rows, scan.edge_weight = _on_edge(oracle, x, weights, np.sqrt(scan.sums.cov.diagonal()))
    return scan


def _sums(x: Array, weights: Array | None) -> Sums:
    """Centre twice: on a row, which makes a constant column exactly zero, and then on the mean."""
    share = np.ones(len(x)) if weights is None else weights
    n = float(share.sum())
    centred = x - x[0]
    offset = share @ centred / n
    centred -= offset
    if weights is not None:
        centred *= np.sqrt(weights)[:, None]
    cov = centred.T @ centred
    cov /= n
    return Sums(n, x[0] + offset, cov)


def _on_edge(oracle: Tester, x: Array, weights: Array | None, sd: Array) -> tuple[int, float]:
    """A row is on the edge if the smallest nudge, one way or the other, takes it outside."""
    stride = max(1, len(x) // max(256, 8192 // x.shape[1]))
    picked = x[::stride]
    # Unequal entries, so that the nudge is parallel to no face that people would write.
    nudge = (1e-9 * sd + 1e-14 * np.abs(x[0])) * (1.5 + np.sin(np.arange(1, len(sd) + 1)))
    edge = ~(oracle.contains(picked + nudge) & oracle.contains(picked - nudge))
    found = int(np.count_nonzero(edge))
    return found, stride * (found if weights is None else float(weights[::stride] @ edge))
