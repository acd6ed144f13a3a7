"""Robust variances of every covariance and correlation, where there are too many for a joint covariance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._data.reader import Summed
from .._data.scan import Block
from .functionals import Entries
from .influence import Influences, ScoredRows, multiplicities
from .row_scores import RowScorer
from .uncertainty import Uncertainty, correlations

_VALUES = 1 << 24  # that are held for one pass: its entries, times the clusters or the rank of V's low-rank parts
_LOW_RANK = 16  # up to which matrix products are cheaper than each row's own influences
_SLIGHT = 1e-12  # the share of the squares of some modes that a combination of them must have, to count
_SINGLE = 0.98  # a correlation above which float32 would lose the digits of its variance
_ROUNDING = 1e-6  # beyond which a matrix is not of low rank, as happens with collinear columns
_BLOCK = 2048  # rows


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
    if width <= _LOW_RANK and not (units.scorer.likelihood or units.reader.tally.clusters or units.lost):
        return _Products(units.scorer, u).variances(units)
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


class _Products:
    """For rows that share one normal, and are independent. It works in units of each column's standard deviation.

    A row's influence on Σ is aaᵀ + Σₖ cₖMᵏ, where a is linear in the row, and there are few modes Mᵏ. So every sum of
    squares is a few products of matrices, and no row's influence is ever formed.
    """

    def __init__(self, scorer: RowScorer, u: Uncertainty) -> None:
        self._scorer = scorer
        k = len(u.cov)
        self._corr, unit = correlations(u.cov)
        self._corr = np.nan_to_num(self._corr)
        self._unit = unit = np.where(unit > 0, unit, 1.0)
        self._real = np.float32 if np.abs(self._corr - np.eye(k)).max() < _SINGLE else np.float64
        self._parts = u.parts

        rows, columns = np.indices((k + 1, k)).reshape(2, -1)
        whole = Influences(u, scorer, Entries(rows, columns))
        lengths = np.append(1, unit)
        scales = np.outer(lengths, unit)
        modes = whole.images.reshape(-1, k + 1, k) * scales
        self._centre = whole.coordinates(scorer.offset).sum(0)
        self._origin = u.base[0] * lengths  # a, where the residual is 0
        # a is the origin plus the residual, and what the region adds along the few directions that it cuts.
        excess = scorer.precision @ u.base[1:] * lengths / unit[:, None] - np.eye(k, k + 1, 1)
        gains = np.hstack([np.eye(k + 1, 1), *(part.gain * lengths[:, None] for part in u.parts)])
        span = np.linalg.qr(gains)[0]
        definite = np.allclose(excess @ span @ span.T, excess, atol=_ROUNDING)
        self._excess = (excess @ span, span.T) if definite else (excess, np.eye(k + 1))
        constant = np.tensordot(self._centre, modes, 1) - whole.offset.reshape(k + 1, k) * scales
        constant -= np.outer(self._origin, self._origin[1:])
        self._of_means = np.vstack([constant[0], modes[:, 0]])

        flat = modes[:, 1:].reshape(len(modes), k * k)
        sizes, vectors = la.eigh(flat @ flat.T) if len(flat) else (np.empty(0), np.empty((0, 0)))
        self._mixing = vectors[:, sizes > _SLIGHT * sizes.max(initial=0)]
        self._modes = np.concatenate([constant[None, 1:], (self._mixing.T @ flat).reshape(-1, k, k)])

    def variances(self, units: ScoredRows) -> WideVariances:
        """With unit variances, δρ = δΣᵢⱼ − ½ρ(δΣᵢᵢ + δΣⱼⱼ)."""
        k, rho, modes = len(self._unit), self._corr, self._modes
        sampled = units.reader.companions.sampled
        total = units.reader.fold(
            partial(_of_block, self, sampled), None, units.runner, k * k / 4, _BLOCK, local=True
        ).total
        of_means, fourth, crossed, with_own, among, c_with_own = np.split(
            total, [k, 2 * k, 3 * k, 4 * k, 4 * k + len(modes)]
        )
        among, diagonals = among[:, : len(modes)], modes.diagonal(0, 1, 2)
        if not sampled:  # the influences add up to 0, which gives the constant mode's cross term without a product
            crossed = crossed - among[0, 0] * modes[0] ** 2
        squares = fourth + 2 * crossed + np.einsum("cab,cab->ab", modes, np.tensordot(among, modes, 1))
        with_own = with_own + np.einsum("ca,cab->ab", c_with_own, modes)
        of_own = fourth + diagonals.T @ c_with_own + (c_with_own - among @ diagonals).T @ diagonals
        own = of_own.diagonal()
        of_corr = squares - rho * (with_own + with_own.T) + rho * rho * (own + own[:, None] + 2 * of_own) / 4
        scales = np.outer(self._unit, self._unit)
        return WideVariances(of_means / scales, squares / scales**2, of_corr)

    def sums(self, block: Block, sampled: bool) -> Array:
        """Four matrices of order k, and then the sums of the products of the c with themselves and with δΣᵢᵢ."""
        real, k = self._real, len(self._unit)
        scores = self._scorer.untruncated(block)
        each = np.hstack([scores.terms[:, :0], *(part.of(scores, 1) for part in self._parts)]) - self._centre
        c = np.column_stack([scores.terms, each @ self._mixing]).astype(real)
        root: Array = np.sqrt(multiplicities(block, sampled)).astype(real)[:, None]
        a = np.multiply(scores.residuals, self._unit, out=np.empty((len(c), k), real))
        added = a @ self._excess[0].astype(real) @ self._excess[1].astype(real) + self._origin.astype(real)
        a += added[:, 1:]
        weighted = a * root
        squares = weighted * a
        c_weighted = c * root
        on_means = added[:, :1] * weighted + (np.column_stack([scores.terms, each]) * root).astype(
            real
        ) @ self._of_means.astype(real)
        on_own = squares + c_weighted @ self._modes.diagonal(0, 1, 2).astype(real)

        crossed = np.zeros((k, k))
        for mode, column in list(zip(self._modes, c.T, strict=True))[0 if sampled else 1 :]:
            for sign in 1, -1:  # a symmetric product costs half as much
                if (rows := sign * column > 0).any():
                    crossed += sign * mode * gram(weighted[rows] * np.sqrt(np.abs(column[rows, None])))
        among = np.pad(gram(c_weighted), ((0, 0), (0, k - c.shape[1])))
        return np.vstack(
            [gram(on_means), gram(squares), crossed, (on_own * a).T @ weighted, among, c_weighted.T @ on_own]
        )


def _of_block(products: _Products, sampled: bool, view: None, block: Block) -> Summed:
    return Summed(products.sums(block, sampled))
