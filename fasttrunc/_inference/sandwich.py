"""Robust errors: V·(Σ ssᵀ)·V·G/(G − 1), where s is the summed score of each of G independent units.

V is the inverse of the observed information (Huber, 1967; White, 1982; Liang and Zeger, 1986). Clustering in two ways
adds the sandwiches of both, and takes away that of their pairs (Cameron, Gelbach and Miller, 2011).
"""

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from .._base import linalg as la
from .._base.runtime import Runner
from .._base.types import Array
from .._data.companions import GROUPINGS, Companions
from .._data.reader import Reader
from .functionals import Combinations, Entries
from .influence import ScoredRows
from .row_scores import RowScorer
from .uncertainty import Uncertainty, correlations
from .wide_sandwich import gram, wide_variances

MOST_JOINT = 5000  # parameters whose whole covariance is ever formed: it then takes 200 MB
_FEW = 300  # parameters, up to which that costs a fit by moments no more than a few passes
_KEPT_VALUES = 1 << 24  # in the rows that a wider fit keeps instead, which then take 64 MB


class RobustRecord(TypedDict):
    """In a plain form that a result can store. Wide fits have only the coefficients in `joint`."""

    clusters: int  # 0 for none; of two ways, the fewer
    sampled: bool  # whether the weights are sampling weights
    factor: float  # from a sum of squared influences to a variance; NaN if the errors are not known
    coef_se: Array
    cov_se: Array
    corr_se: Array
    joint: Array  # the covariance of the first free parameters
    rows: tuple[Array, Array | None, Array | None] | None  # standardised, with their weights and their clusters
    crossed: NotRequired[tuple[int, int]]  # the clusters of each of two ways. `rows` then has a line of labels for each


def sandwich(units: ScoredRows, u: Uncertainty, free: Entries) -> RobustRecord:
    """`free` are the parameters that were fitted."""
    p, k = u.coef.shape
    reader, sums = units.reader, units.scorer.fitted.sums
    factor = _factor(units, u)
    of_coef = int(np.count_nonzero(free.rows < p))
    keeps = units.scorer.likelihood is None and reader.table is not None and reader.table.n * k <= _KEPT_VALUES
    variances, of_corr, rows = np.zeros((p + k, k)), np.zeros((k, k)), None
    if free.size <= (_FEW if keeps else MOST_JOINT // 2) or free.size == of_coef or k == 1:
        joint = units.squares(u, free, gram) if free.size else np.empty((0, 0))
        variances[free.rows, free.columns] = joint.diagonal()
        variances[p:] += np.tril(variances[p:], -1).T
        if free.size > of_coef:
            of_corr = _of_correlations(joint[of_coef:, of_coef:], u.cov)
    else:
        found, variances[p:], of_corr = wide_variances(units, u, joint=p * k <= MOST_JOINT)
        joint = found[:of_coef, :of_coef] if found.ndim == 2 else np.empty((0, 0))
        if of_coef:
            variances[:p] = (found.diagonal() if found.ndim == 2 else found).reshape(p, k)
        if keeps:
            block = reader.whole()
            standard = (block.x - sums.mean) * correlations(sums.cov)[1]
            rows = standard.astype(np.float32), None if block.weights is None else block.weights.copy(), block.clusters
    errors = np.sqrt(factor * np.maximum(variances, 0))
    corr_se = np.sqrt(factor * np.maximum(of_corr, 0)) * (1 - np.eye(k))
    return RobustRecord(
        clusters=reader.tally.clusters,
        sampled=reader.companions.sampled,
        factor=factor,
        coef_se=errors[:p],
        cov_se=errors[p:],
        corr_se=np.where(np.isnan(correlations(u.cov)[0]), np.nan, corr_se),
        joint=factor * joint,
        rows=rows,
    )


def _factor(units: ScoredRows, u: Uncertainty) -> float:
    n = units.scorer.fitted.sums.n
    count = units.reader.tally.clusters or n + units.lost
    return u.scale / n * count / (count - 1) if count > 1 else np.nan


def two_way(first: RobustRecord, second: RobustRecord, pairs: RobustRecord) -> tuple[RobustRecord, int]:
    """Also count the numbers whose variances did not come out positive."""
    record = first.copy()
    record["clusters"] = min(first["clusters"], second["clusters"])
    record["crossed"] = first["clusters"], second["clusters"]
    record["joint"] = _two_way_covariance(first["joint"], second["joint"], pairs["joint"])
    failed = 0
    for name in "coef_se", "cov_se", "corr_se":
        variances, lost = _two_way_variances(first[name] ** 2, second[name] ** 2, pairs[name] ** 2)
        record[name] = np.sqrt(variances)
        failed += int(np.count_nonzero(lost if name == "coef_se" else np.tril(lost)))
    if first["rows"] and second["rows"]:
        record["rows"] = *first["rows"][:2], np.array([first["rows"][2], second["rows"][2]])
    return record, failed


def _two_way_variances(first: Array, second: Array, pairs: Array) -> tuple[Array, Array]:
    """Where the difference is not positive, the larger of the two stands in. Also mark those places."""
    larger = np.maximum(first, second)
    lost = (first + second <= pairs) & (larger > 0)
    return np.where(lost, larger, np.maximum(first + second - pairs, 0)), lost


def _two_way_covariance(first: Array, second: Array, pairs: Array) -> Array:
    """Negative eigenvalues of the correlations become 0, and the variances are kept."""
    variances = _two_way_variances(first.diagonal(), second.diagonal(), pairs.diagonal())[0]
    total = first + second - pairs
    la.diagonal(total)[:] = variances
    if not (len(total) and np.isfinite(total).all()):
        return total
    unit = correlations(total)[1]
    values, vectors = la.eigh(total * unit * unit[:, None])
    if values[0] >= 0:
        return total
    root = vectors * np.sqrt(np.maximum(values, 0))
    root *= np.sqrt(variances / np.maximum((root * root).sum(1), 1))[:, None]  # the rows have only grown
    return root @ root.T


def unknown(reader: Reader, p: int, k: int) -> RobustRecord:
    """For a fit that has no maximum, or whose rows cannot be scored."""
    return RobustRecord(
        clusters=reader.tally.clusters,
        sampled=reader.companions.sampled,
        factor=np.nan,
        coef_se=np.full((p, k), np.nan),
        cov_se=np.full((k, k), np.nan),
        corr_se=np.full((k, k), np.nan),
        joint=np.empty((0, 0)),
        rows=None,
    )


def _of_correlations(joint: Array, cov: Array) -> Array:
    """By the delta method, from the covariance of the lower triangle of `cov`."""
    corr, unit = correlations(cov)
    a, b = np.tril_indices(len(cov))
    places = np.array([np.arange(len(a)), a * (a + 3) // 2, b * (b + 3) // 2])
    slopes = np.array([unit[a] * unit[b], -corr[a, b] * unit[a] ** 2 / 2, -corr[a, b] * unit[b] ** 2 / 2])
    variances = np.empty(cov.shape)
    variances[a, b] = variances[b, a] = np.einsum("in,ijn,jn->n", slopes, joint[places[:, None], places], slopes)
    return variances


class Sandwich(NamedTuple):
    """A record, read as an `Uncertainty` is."""

    record: RobustRecord

    @property
    def standard_errors(self) -> tuple[Array, Array]:
        """Of the coefficients, and of the covariance."""
        return self.record["coef_se"], self.record["cov_se"]

    @property
    def corr_se(self) -> Array:
        """Of the correlations."""
        return self.record["corr_se"]

    def stored(self, entries: Entries, positions: Array) -> Array | None:
        """The covariance of the free parameters at these `positions`; None if it needs the rows."""
        joint = self.record["joint"]
        if (positions < len(joint)).all():
            return joint[np.ix_(positions, positions)]
        return np.vstack(self.standard_errors)[entries][None] ** 2 if entries.size == 1 else None

    def from_rows(
        self, functions: Entries | Combinations, u: Uncertainty, scorer: RowScorer, lost: float, runner: Runner
    ) -> Array:
        """Their covariance, from the rows that a wide fit has kept."""
        assert self.record["rows"] is not None
        standard, weights, clusters = self.record["rows"]
        sums = scorer.fitted.sums
        ways = dict(zip(GROUPINGS, () if clusters is None else np.atleast_2d(clusters), strict=False))
        companions = Companions(weights, sampled=self.record["sampled"]).including(ways)
        reader = Reader(sums.mean + standard * np.sqrt(sums.cov.diagonal()), companions)
        reader.count_clusters(runner)
        terms = functions.terms if isinstance(functions, Combinations) else functions

        def reduce(influences: Array) -> Array:
            return gram(influences @ functions.sums if isinstance(functions, Combinations) else influences)

        each = [ScoredRows(way, scorer, runner, lost) for way in reader.by_each_way(runner)]
        found = [_factor(units, u) * la.symmetric(units.squares(u, terms, reduce)) for units in each]
        return found[0] if len(found) == 1 else _two_way_covariance(*found)
