"""Sum the influences of the rows on some entries of the estimate. A row's influence is V times its score.

The *units* are what is taken to be independent: the clusters, or else the rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.runtime import Runner
from .._base.types import Array
from .._data.reader import Reader
from .._data.scan import Block
from .._frame.view import View
from .functionals import Bilinear, Entries, NormalScores
from .row_scores import RowScorer
from .uncertainty import Uncertainty

_VALUES = 1 << 19  # influences in a block, which then stay in cache
_CLUSTERED_VALUES = 1 << 22  # in the rows of a wide block: each block pays for every cluster that it holds
_MANY_ENTRIES = 1000  # from which a cluster's rows are summed by a matrix product, and not one by one
_ENTRY_WORK = 10.0  # for each row


class Influences:
    """Of rows on these `entries`, or other functions, without the uncertainty's scale."""

    def __init__(self, u: Uncertainty, scorer: RowScorer, entries: Entries | Bilinear) -> None:
        self._scorer = scorer
        self._p = len(u.coef)
        self._base = u.base
        self._parts = u.parts
        self.entries = entries
        self.images = np.vstack(
            [np.empty((0, entries.size)), *(part.matrix @ part.of(entries, self._p).T for part in u.parts)]
        )
        self._of_basis = None if (basis := scorer.basis) is None else self._of(basis, None)
        self.offset = self._of(scorer.offset, sparse.csr_array(np.ones((1, len(scorer.offset.left)))))

    def summed(self, view: View, block: Block, shares: sparse.csr_array | None) -> Array:
        """For each row of the block, or for each sum of its rows that `shares` gives."""
        own, along = self._scorer(view, block)
        total = -self.offset if shares is None else -np.outer(shares.sum(1), self.offset)
        if own:
            total = total + self._of(own, shares)
        if along is not None:
            total = total + (along if shares is None else shares @ along) @ self._of_basis
        return total

    def coordinates(self, functions: Bilinear | NormalScores) -> Array:
        """Their product with `images` is what the low-rank parts of V add."""
        return np.hstack([np.empty((len(functions[0]), 0)), *(part.of(functions, self._p) for part in self._parts)])

    def _of(self, functions: Bilinear | NormalScores, shares: sparse.csr_array | None) -> Array:
        left, right = functions.times(self._base, self._p)
        coordinates = self.coordinates(functions)
        if shares is None or self.entries.size < _MANY_ENTRIES or isinstance(self.entries, Bilinear):
            (left_a, left_b), (right_a, right_b) = (self.entries.times(each.T, self._p) for each in (left, right))
            total = (left_a * right_b + left_b * right_a).T + coordinates @ self.images
            return total if shares is None else shares @ total
        total = shares @ coordinates @ self.images
        places = self.entries.rows * len(self._base) + self._p + self.entries.columns
        for out, first, last in zip(total, shares.indptr, shares.indptr[1:], strict=False):
            rows = shares.indices[first:last]
            product = (left[rows].T * shares.data[first:last]) @ right[rows]
            out += (product + product.T).take(places)
        return total


class ScoredRows(NamedTuple):
    """The rows of a fit, with the means to score them. `lost` rows were counted, and are units too."""

    reader: Reader
    scorer: RowScorer
    runner: Runner
    lost: float = 0.0

    @property
    def clustered(self) -> bool:
        """Clusters of one row each are rows, unless a weight repeats that row."""
        reader = self.reader
        repeated = reader.companions.weights is not None and not reader.companions.sampled
        return reader.tally.clusters > 0 and (repeated or reader.tally.clusters < reader.tally.rows)

    def squares(self, u: Uncertainty, entries: Entries | Bilinear, reduce: Callable[[Array], Array]) -> Array:
        """`reduce` takes the influences of some units as rows, and gives sums of their squares or products."""
        influences = Influences(u, self.scorer, entries)
        view = self.scorer.fitted.view if self.scorer.likelihood else None
        size = max(_VALUES // (entries.size + len(influences.images)), len(u.base))
        work = _ENTRY_WORK * entries.size
        if self.clustered:
            size = max(size, _CLUSTERED_VALUES // len(u.base)) if entries.size >= _MANY_ENTRIES else size
            summed = partial(_by_cluster, influences)
            return reduce(self.reader.fold(summed, view, self.runner, work, size, local=True).sums)
        func = partial(_by_row, influences, reduce, self.reader.companions.sampled)
        total, squares = self.reader.fold(func, view, self.runner, work, size, local=True)
        # All scores add up to 0, and those of the lost rows are equal.
        return squares + reduce(total[None] / np.sqrt(self.lost)) if self.lost else squares


def multiplicities(block: Block, sampled: bool) -> Array:
    """The factor on the square of each row's influence: a sampling weight scales a row, and a frequency repeats it."""
    if block.weights is None:
        return np.ones(len(block.x))
    return block.weights**2 if sampled else block.weights


class _RowSums(NamedTuple):
    total: Array
    squares: Array

    def merge(self, other: "_RowSums") -> "_RowSums":
        """Add those of `other`."""
        return _RowSums(self.total + other.total, self.squares + other.squares)


def _by_row(
    influences: Influences, reduce: Callable[[Array], Array], sampled: bool, view: View, block: Block
) -> _RowSums:
    each = influences.summed(view, block, None) if len(block.x) else np.empty((0, influences.entries.size))
    if block.weights is None:
        return _RowSums(each.sum(0), reduce(each))
    return _RowSums(block.weights @ each, reduce(each * np.sqrt(multiplicities(block, sampled))[:, None]))


class _ClusterSums(NamedTuple):
    labels: Array
    sums: Array

    def merge(self, other: "_ClusterSums") -> "_ClusterSums":
        """A cluster may have rows in both."""
        if not (len(self.labels) and len(other.labels)):
            return self if len(self.labels) else other
        labels, shares = _shares(np.concatenate([self.labels, other.labels]), None)
        return _ClusterSums(labels, shares @ np.vstack([self.sums, other.sums]))


def _by_cluster(influences: Influences, view: View, block: Block) -> _ClusterSums:
    assert block.clusters is not None
    if not len(block.x):
        return _ClusterSums(block.clusters, np.empty((0, influences.entries.size)))
    labels, shares = _shares(block.clusters, block.weights)
    return _ClusterSums(labels, influences.summed(view, block, shares))


def _shares(labels: Array, weights: Array | None) -> tuple[Array, sparse.csr_array]:
    """The distinct labels, and the matrix that sums the rows of each."""
    distinct, _, codes = np.unique(labels, return_index=True, return_inverse=True)  # a stable sort merges runs
    values = np.ones(len(codes)) if weights is None else weights
    return distinct, sparse.csr_array((values, (codes, np.arange(len(codes)))))
