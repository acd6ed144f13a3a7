"""Robust variances of every covariance and correlation, where there are too many for a joint covariance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.runtime import even_part
from .._base.types import Array
from .._data.merging import merged
from .._data.reader import Summed
from .._data.scan import Block
from .._kernels.sandwich import Modes, UnitBlock, square_influences
from .functionals import Entries
from .influence import Influences, ScoredRows, multiplicities
from .row_scores import RowScorer
from .uncertainty import Uncertainty, correlations

_VALUES = 1 << 24  # that are held for one pass: its entries, times the clusters or the rank of V's low-rank parts
_SINGLE = 0.95  # a correlation above which float32 would lose the digits of its variance
_BLOCK = 640  # rows, or about as many in whole clusters, whose columns stay in cache
_FEW_MODES = 16  # up to which independent rows are summed by products of matrices, at twice the kernel's speed
_PRODUCT_BLOCK = 4096  # rows in such a product
_TILE = 128  # entries of Σ at a time, which bring a matrix product near its full speed


class WideVariances(NamedTuple):
    """Without the uncertainty's scale. `of_coef` is a whole covariance, or its diagonal if that is too large."""

    of_coef: Array
    of_cov: Array
    of_corr: Array


def wide_variances(units: ScoredRows, u: Uncertainty, *, joint: bool) -> WideVariances:
    """`joint` asks for the coefficients' whole covariance."""
    p, k = u.coef.shape
    rank = sum(len(part.matrix) for part in u.parts)
    width = max([rank, *(part.gain.shape[1] for part in u.parts)])
    alike = p == 1 and not units.scorer.likelihood and all(part.on_cov for part in u.parts)
    if alike and not units.lost and not (units.clustered and units.reader.table is None):
        return _SharedModes(units.scorer, u).variances(units)
    entries, diagonal = Entries.free(p, k, coef=False), Entries.variances(p, k)
    size = max(_VALUES // max(width, units.reader.tally.clusters, 1), k)
    of_coef = np.empty(0)
    of_cov, of_corr = np.empty((2, k, k))
    for first in range(0, entries.size, size):
        some, coefficients = entries.taken(slice(first, first + size)), Entries.free(0 if first else p, k, cov=False)
        a, b = some.rows - p, some.columns
        reduce = partial(_of_pairs, *correlations(u.cov), a, b, gram if joint else _squares)
        found = np.split(units.squares(u, diagonal.joined(some).joined(coefficients), reduce), [len(a), 2 * len(a)])
        of_cov[a, b] = of_cov[b, a] = found[0]
        of_corr[a, b] = of_corr[b, a] = found[1]
        of_coef = np.append(of_coef, found[2])
    return WideVariances(of_coef.reshape(p * k, -1) if joint else of_coef, of_cov, of_corr)


def gram(influences: Array) -> Array:
    """The sums of the products of their columns."""
    return influences.T @ influences


def _squares(influences: Array) -> Array:
    return np.einsum("ij,ij->j", influences, influences)


def _of_pairs(
    corr: Array, unit: Array, a: Array, b: Array, of_rest: Callable[[Array], Array], influences: Array
) -> Array:
    """The influences are on all the variances, then on the entries (a, b), and then on any others."""
    on_variances, own, rest = np.split(influences, [len(unit), len(unit) + len(a)], axis=1)
    relative = on_variances * unit**2
    on_corr = own * (unit[a] * unit[b]) - corr[a, b] / 2 * (relative[:, a] + relative[:, b])
    return np.concatenate([_squares(own), _squares(on_corr), of_rest(rest).ravel()])


class _SharedModes:
    """For rows that share one normal. It works in units of each column's standard deviation.

    A row's influence on M is aaᵀ + Σⱼ cⱼMʲ, where a is linear in the row. The last of the modes Mʲ is a constant.
    """

    def __init__(self, scorer: RowScorer, u: Uncertainty) -> None:
        self._scorer = scorer
        k = len(u.cov)
        corr, unit = correlations(u.cov)
        self._corr = np.nan_to_num(corr)
        self._unit = unit = np.where(unit > 0, unit, 1.0)
        self._real = real = np.float32 if np.abs(self._corr - np.eye(k)).max() < _SINGLE else np.float64
        lengths = np.append(1, unit)
        self._origin = u.base[0] * lengths  # a, where the residual is 0
        self._slopes = (scorer.precision @ u.base[1:] * lengths / unit[:, None]).astype(real)

        self._few = Influences(u, scorer, Entries.free(1, k, cov=False).joined(Entries.variances(1, k)))
        self._centre = self._few.coordinates(scorer.offset).sum(0)
        left, right = (each * lengths for each in scorer.offset.times(u.base, 1))
        constant = -left.T @ right - right.T @ left - np.outer(self._origin, self._origin)
        # The modes' entries for the means, and then for the variances.
        self._on_few = np.vstack([self._few.images * np.append(unit, unit**2), np.empty((1, 2 * k))])
        self._on_few[-1] = np.append(constant[0, 1:], constant.diagonal()[1:])

        parts = [part.on_cov() for part in u.parts if part.on_cov]
        first, second = (np.hstack([corr[:, :0], *(each[i] for each in parts)]) * unit[:, None] for i in (0, 1))
        whole = np.concatenate([*(each.whole * unit * unit[:, None] for each in parts), constant[None, 1:, 1:]])
        self._modes = Modes(*(np.ascontiguousarray(each, real) for each in (first, second, whole.transpose(1, 2, 0))))
        # Only the last part has whole modes, so this is the kernel's order.
        mixings = [each.mixing @ part.matrix for each, part in zip(parts, u.parts, strict=True)]
        self._mixing = linalg.block_diag(*mixings, 1.0)

    def variances(self, units: ScoredRows) -> WideVariances:
        """Clusters must be in memory, so that each can be taken whole."""
        k, reader = len(self._unit), units.reader
        work = k * k * (1 + len(self._mixing) / 20) / 8
        if units.clustered:
            rows = reader.whole()
            parts = ((self, rows, which) for which in _whole_clusters(rows))
            total = merged(units.runner.map(_of_clusters, None, parts, work * len(rows.x), local=True)).total
        else:
            of_rows = partial(_of_rows, self, reader.companions.sampled)
            most = _PRODUCT_BLOCK if len(self._mixing) <= _FEW_MODES else _BLOCK
            size = even_part(reader.table.n, most) if reader.table else most
            total = reader.fold(of_rows, None, units.runner, work, size, local=True).total
        of_cov, of_corr = np.tril(total[1:]) + np.tril(total[1:], -1).transpose(0, 2, 1)
        scales = np.outer(self._unit, self._unit)
        return WideVariances(total[0] / scales, of_cov / scales**2, of_corr)

    def sums(self, block: Block, shares: Array, ends: Array) -> Summed:
        """Of the means' products, and of the kernel's squares. A unit is the sum of its rows by their `shares`."""
        real, k = self._real, len(self._unit)
        out = np.zeros((3, k, k))
        if not len(shares):
            return Summed(out)
        scores = self._scorer.untruncated(block)
        a = (scores.residuals * self._unit).astype(real) @ self._slopes
        a += self._origin.astype(real)
        a *= np.sqrt(shares).astype(real)[:, None]
        c = np.column_stack([self._few.coordinates(scores) - self._centre, np.ones(len(a))]) * shares[:, None]
        on_few = np.hstack([a[:, :1] * a[:, 1:], a[:, 1:] ** 2])
        if len(ends) <= len(a):
            c, on_few = np.add.reduceat(c, ends[:-1]), np.add.reduceat(on_few, ends[:-1])
        on_few += (c @ self._on_few).astype(real)
        out[0] = gram(on_few[:, :k])

        parts = a[:, 1:], (c @ self._mixing.T).astype(real), on_few[:, k:]
        if len(c) == len(a) and len(self._mixing) <= _FEW_MODES:
            out[1:] = _squares_by_products(self._modes, *parts, self._corr)
            return Summed(out)
        factors, coefficients, on_variances = (np.ascontiguousarray(each.T) for each in parts)
        space = np.empty((_TILE, len(coefficients)), real), np.empty((_TILE, len(c)), real)
        square_influences(
            self._modes, UnitBlock(factors, ends, coefficients, on_variances), self._corr, *space, out[1:]
        )
        return Summed(out)


def _squares_by_products(modes: Modes, a: Array, c: Array, on_variances: Array, corr: Array) -> tuple[Array, Array]:
    """What `square_influences` gives, for units of one row. Each term of an expanded square is a product."""
    halves = np.einsum("aj,bj->jab", modes.first, modes.second)
    matrices = np.concatenate([halves + halves.transpose(0, 2, 1), modes.whole.transpose(2, 0, 1)], dtype=np.float64)
    of_cov = gram(a * a) + np.einsum("jab,jab->ab", matrices, np.tensordot(gram(c.astype(np.float64)), matrices, 1))
    for matrix, column in zip(matrices, c.T, strict=True):
        for sign in 1, -1:  # a symmetric product costs half as much
            rows = sign * column > 0
            of_cov += 2 * sign * matrix * gram(a[rows] * np.sqrt(sign * column[rows, None]))
    with_own = (on_variances * a).T @ a + np.einsum("ja,jab->ab", c.T @ on_variances, matrices)
    among = gram(on_variances)
    own = among.diagonal()
    return of_cov, of_cov - corr * (with_own + with_own.T) + corr * corr * (own + own[:, None] + 2 * among) / 4


def _of_rows(modes: _SharedModes, sampled: bool, view: None, block: Block) -> Summed:
    return modes.sums(block, np.sqrt(multiplicities(block, sampled)), np.arange(len(block.x) + 1))


def _whole_clusters(rows: Block) -> list[Array]:
    """The positions of the rows, sorted by cluster and cut into blocks between clusters."""
    assert rows.clusters is not None
    order = np.argsort(rows.clusters, kind="stable")
    labels = rows.clusters[order]
    return np.split(order, np.unique(np.searchsorted(labels, labels[::_BLOCK]))[1:])


def _of_clusters(view: None, modes: _SharedModes, rows: Block, which: Array) -> Summed:
    block = rows.taken(which)
    assert block.clusters is not None
    ends = np.append(np.unique(block.clusters, return_index=True)[1], len(which))
    return modes.sums(block, np.ones(len(which)) if block.weights is None else block.weights, ends)
