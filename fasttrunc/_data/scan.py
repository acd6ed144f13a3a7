"""One pass over the rows: their moments, and everything that can be wrong with them."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array
from .._kernels.census import EXACT
from .._kernels.jit import for_kernels
from .._kernels.row_sums import set_moments
from . import measurement_errors
from .cells import Boxes, Census
from .error_bins import ErrorBins
from .strays import strays_of
from .table import NO_LIMIT

_SHOWN = 32  # rows kept as examples
_PRECISE = 0.05  # the share of a column's cells, with the least errors, whose spread is its scale


class Tester(Protocol):
    """The part of a compiled region that a scan needs."""

    soft: bool

    @property
    def deciding_columns(self) -> list[int]:
        """Those of a row that can change an answer."""

    def contains(self, x: Array) -> Array:
        """Test the rows."""

    def probability(self, x: Array) -> Array:
        """Weigh the rows."""

    def stop(self) -> None:
        """Give up soon."""


class Dropped(NamedTuple):
    """The rows that were left out for a NaN."""

    rows: int = 0
    weight: float = 0.0

    def merge(self, other: "Dropped") -> "Dropped":
        """Add those of `other`."""
        return Dropped(self.rows + other.rows, self.weight + other.weight)


class Block(NamedTuple):
    """A run of rows, without those of weight zero, which do not exist."""

    x: Array
    weights: Array | None
    errors: Array | None  # standard deviations or covariances: of each row, or one for all
    numbers: Array  # of these rows, in the run
    rows: int  # its length
    place: tuple[int, int]  # the same in every pass, and in no other block
    boxes: Boxes | None = None  # if cells may be hidden
    dropped: Dropped = Dropped()
    clusters: Array | None = None  # each row's label: a number, or text

    @classmethod
    def of(cls, x: Array) -> "Block":
        """Of rows that have neither weights nor errors."""
        return cls(x, None, None, np.arange(len(x)), len(x), (0, 0))

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        """The rows of several, with their companions."""
        x = np.concatenate([block.x for block in blocks])
        weights = [np.ones(len(block.x)) if block.weights is None else block.weights for block in blocks]
        errors = [np.broadcast_to(b.errors, (len(b.x), *b.errors.shape[1:])) for b in blocks if b.errors is not None]
        boxes = [block.boxes for block in blocks if block.boxes]
        return cls.of(x)._replace(
            weights=np.concatenate(weights),
            errors=np.concatenate(errors) if errors else None,
            boxes=Boxes(*map(np.concatenate, zip(*boxes, strict=True))) if boxes else None,
        )

    def distinct(self) -> "Block":
        """Equal rows as one, with their total weight. They are known by a hash, which is then checked."""
        own = [self.x, *(self.boxes[:2] if self.boxes else ())]
        if self.errors is not None and len(self.errors) == len(self.x):
            own.append(self.errors.reshape(len(self.x), -1))
        table = np.hstack(own)
        _, first, which = np.unique(row_keys(table), return_index=True, return_inverse=True)
        if len(first) == len(table) or (table[first[which]] != table).any():
            return self
        order = np.argsort(first)
        return self.taken(first[order])._replace(weights=np.bincount(which, self.weights)[order].astype(np.float64))

    def taken(self, rows: Array | slice) -> "Block":
        """Only these rows."""
        errors = self.errors if self.errors is None or len(self.errors) != len(self.x) else self.errors[rows]
        weights = None if self.weights is None else self.weights[rows]
        boxes = self.boxes and self.boxes.taken(rows)
        clusters = None if self.clusters is None else self.clusters[rows]
        return self._replace(
            x=self.x[rows], weights=weights, errors=errors, numbers=self.numbers[rows], boxes=boxes, clusters=clusters
        )


class Sums(NamedTuple):
    """A total weight, with the mean and the covariance (divisor n)."""

    n: float
    mean: Array
    cov: Array

    def merge(self, other: "Sums") -> "Sums":
        """Pool two groups through the difference between their means (Chan, Golub and LeVeque), which is stable."""
        if not (self.n and other.n):
            return self if self.n else other
        n = self.n + other.n
        kept = self.n / n
        added = other.n / n
        difference = other.mean - self.mean
        between = difference * np.sqrt(kept * added)
        cov = np.multiply.outer(between, between)
        cov += kept * self.cov
        cov += added * other.cov
        return Sums(n, self.mean + added * difference, cov)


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
    bad_errors: tuple[int, str] | None = None  # the first row with such, and what they must be
    errors: ErrorBins = field(default_factory=lambda: ErrorBins({}))
    noisy: bool = False  # whether any error is above zero
    keys: list[Array] = field(default_factory=list)  # see `row_keys`: kept for rows in memory that have companions
    digest: tuple[int, int] = (0, 0)  # of the rows, and of the rows with their companions, in any order
    census: Census | None = None
    dropped: Dropped = field(default_factory=Dropped)
    tamed: Sums | None = None  # the sums, without the spread of cells whose errors are huge

    @property
    def start(self) -> Sums:
        """The sums that a fit starts from."""
        return self.tamed or self.sums

    @property
    def incomplete(self) -> bool:
        """Whether any cell is hidden."""
        return self.census is not None and bool(self.census.weights[EXACT + 1 :].any())

    def merge(self, other: "Scan") -> "Scan":
        """Append the rows of `other`."""
        later = other.missing and (other.missing[0] + self.rows, other.missing[1], other.missing[2])
        bad = other.bad_errors and (other.bad_errors[0] + self.rows, other.bad_errors[1])
        thinned = slice(None, None, 1 + (len(self.examples) > 4 * _SHOWN))
        with np.errstate(over="ignore", invalid="ignore"):
            sums, errors = self.sums.merge(other.sums), self.errors.merge(other.errors)
        return Scan(
            self.rows + other.rows,
            sums,
            self.missing or later,
            self.tested + other.tested,
            self.outside + other.outside,
            (self.strays + [(row + self.rows, x) for row, x in other.strays])[:_SHOWN],
            (self.examples + other.examples)[thinned],
            self.edge_rows + other.edge_rows,
            self.edge_weight + other.edge_weight,
            self.log_chance + other.log_chance,
            self.bad_errors or bad,
            errors,
            self.noisy or other.noisy,
            self.keys + other.keys,
            ((self.digest[0] + other.digest[0]) % 2**64, (self.digest[1] + other.digest[1]) % 2**64),
            self.census.merge(other.census) if self.census and other.census else self.census or other.census,
            self.dropped.merge(other.dropped),
        )


def scan_block(
    oracle: Tester | None, block: Block, context: int = 0, keep: bool = False, limits_by_row: bool = False
) -> Scan:
    """Scan a float64 block, whose last `context` columns are given, not drawn. `keep` its keys, if need be."""
    x, numbers = block.x, block.numbers
    weights, errors = block.weights, block.errors
    d = block.x.shape[1]
    scan = Scan(block.rows, Sums(0, np.zeros(d), np.zeros((d, d))), dropped=block.dropped)
    if not len(x):
        return scan
    own = [each.reshape(len(x), -1) for each in (weights, errors) if each is not None and len(each) == len(x)]
    if boxes := block.boxes:
        if limits_by_row:
            own += [boxes.low, boxes.high]
        with np.errstate(over="ignore", invalid="ignore"):
            scan.census = Census.of(x[:, outcome_columns(block, context)], boxes, weights)
    if own:
        keys = row_keys(boxes.raw if boxes else x)
        scan.keys = [keys] if keep else []
        scan.digest = int(keys.sum()), int(keys @ (row_keys(np.hstack(own)) | np.uint64(1)))
    if errors is not None and (fault := measurement_errors.fault(errors)):
        scan.bad_errors = int(numbers[fault[0]]), fault[1]
    elif errors is not None:
        scan.noisy = bool(errors.any())
    with np.errstate(over="ignore", invalid="ignore"):
        scan.sums = sums_of(x, weights, context)
        if errors is not None and not scan.bad_errors:
            scan.errors = ErrorBins.of(
                x[:, outcome_columns(block, context)], measurement_errors.variances(errors), weights
            )
    if not np.isfinite(scan.sums.mean).all() and len(bad := np.argwhere(~np.isfinite(x))):
        row, column = bad[0]
        scan.missing = int(numbers[row]), int(column), float(x[row, column])
    elif oracle is not None and np.isfinite(scan.sums.cov.trace()):
        _test(scan, oracle, block, context)
    return scan


def _test(scan: Scan, oracle: Tester, block: Block, context: int) -> None:
    """Fill in what the region says of the rows. One with a hidden cell that the region reads is judged by the fit."""
    x, errors = block.x, block.errors
    if not (oracle.soft or oracle.deciding_columns) and oracle.contains(x[:1])[0]:  # it holds every row
        scan.tested = len(x)
        scan.examples = list(x[:: -(-len(x) // _SHOWN)].copy())
        return
    weights = block.weights
    if block.boxes:
        read = np.isin(np.arange(x.shape[1])[outcome_columns(block, context)], oracle.deciding_columns)
        hidden = (block.boxes.low < block.boxes.high)[:, read].any(1)
        weights = np.where(hidden, 0.0, 1.0 if weights is None else weights)
    sd = np.sqrt(scan.sums.cov.diagonal())
    if errors is not None and len(errors) > 1 and not scan.bad_errors:  # huge errors must not set the scale
        sizes = measurement_errors.variances(errors)
        columns = outcome_columns(block, context)
        sd[columns] = np.std(x[:, columns], 0, where=sizes <= np.quantile(sizes, _PRECISE, 0))
    ask = oracle.probability if oracle.soft else oracle.contains
    found = strays_of(ask, x, weights, np.array([[0, len(x)]]), sd[None], x.shape[1] - context)
    scan.tested = len(x) if weights is None else int(np.count_nonzero(weights))
    scan.outside = int(found.outside[0])
    if scan.outside:
        strays = np.flatnonzero((found.answers == 0) & (weights is None or weights > 0))
        scan.strays = [(int(block.numbers[i]), x[i].copy()) for i in strays[:_SHOWN]]
        return
    inside = np.flatnonzero(found.answers) if found.answers.any() else np.arange(len(x))
    scan.examples = list(x[inside[:: -(-len(inside) // _SHOWN)]])
    scan.log_chance = found.log_chance.item()
    scan.edge_rows, scan.edge_weight = int(found.edge_rows[0]), found.edge_weight.item()


def row_keys(x: Array) -> Array:
    """A hash of each row's bits."""
    bits = x.view(np.uint64) if x.flags.c_contiguous else np.ascontiguousarray(x.T).view(np.uint64).T
    factors = np.random.default_rng(0).integers(0, 2**64, x.shape[1], np.uint64) | np.uint64(1)
    keys = np.einsum("ij,j->i", bits ^ (bits >> np.uint64(32)), factors)  # round numbers differ in their top bits alone
    return (keys ^ (keys >> np.uint64(29))) * factors[0]


def outcome_columns(block: Block, context: int) -> slice:
    """The columns that a block's errors or boxes are for: the last before the context."""
    each = block.boxes.low if block.boxes else block.errors
    assert each is not None
    end = block.x.shape[1] - context
    return slice(end - each.shape[1], end)


def sums_of(x: Array, weights: Array | None, context: int = 0) -> Sums:
    """Those of a stack of one. An infinite limit among the last `context` columns counts as the mean of the others."""
    if context and (endless := np.abs(x[:, -context:]) == NO_LIMIT).any():
        x = x.copy()
        finite = x[:, -context:].sum(0, where=~endless) / np.maximum(np.count_nonzero(~endless, axis=0), 1)
        np.copyto(x[:, -context:], finite, where=endless)
    found = set_moments(for_kernels(x), weights, np.array([[0, len(x)]]))
    return Sums(found.n.item(), found.mean[0], found.cov[0])
