"""Robust errors: V·(Σ ssᵀ)·V·G/(G − 1), where s is the summed score of each of G independent units.

V is the inverse of the observed information (Huber, 1967; White, 1982; Liang and Zeger, 1986).
"""

from typing import NamedTuple, TypedDict

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._data.companions import Companions
from .._data.reader import Reader
from .functionals import Entries
from .influence import ScoredRows
from .row_scores import RowScorer
from .uncertainty import Uncertainty, correlations
from .wide_sandwich import gram, wide_variances

MOST_JOINT = 5000  # parameters whose whole covariance is ever formed: it then takes 200 MB
_FEW = 300  # parameters, up to which that costs a fit by moments no more than a few passes
_KEPT_VALUES = 1 << 24  # in the rows that a wider fit keeps instead, which then take 64 MB


class RobustRecord(TypedDict):
    """In a plain form that a result can store. Wide fits have only the coefficients in `joint`."""

    clusters: int  # 0 for none
    sampled: bool  # whether the weights are sampling weights
    factor: float  # from a sum of squared influences to a variance
    coef_se: Array
    cov_se: Array
    corr_se: Array
    joint: Array  # the covariance of the first free parameters
    rows: tuple[Array, Array | None, Array | None] | None  # standardised, with their weights and their clusters


def sandwich(units: ScoredRows, u: Uncertainty, free: Entries) -> RobustRecord:
    """`free` are the parameters that were fitted."""
    p, k = u.coef.shape
    reader, sums = units.reader, units.scorer.fitted.sums
    count = reader.tally.clusters or sums.n + units.lost
    factor = u.scale / sums.n * count / (count - 1) if count > 1 else np.nan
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
        if np.isnan(self.record["factor"]):
            return np.full((entries.size,) * 2, np.nan)
        if (positions < len(joint)).all():
            return joint[np.ix_(positions, positions)]
        return np.vstack(self.standard_errors)[entries][None] ** 2 if entries.size == 1 else None

    def from_rows(self, entries: Entries, u: Uncertainty, scorer: RowScorer, lost: float, runner: Runner) -> Array:
        """Their covariance, from the rows that a wide fit has kept."""
        assert self.record["rows"] is not None
        standard, weights, clusters = self.record["rows"]
        sums = scorer.fitted.sums
        companions = Companions(weights, clusters=clusters, sampled=self.record["sampled"])
        reader = Reader(sums.mean + standard * np.sqrt(sums.cov.diagonal()), companions)
        return self.record["factor"] * ScoredRows(reader, scorer, runner, lost).squares(u, entries, gram)
