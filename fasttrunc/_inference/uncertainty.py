"""The sampling covariance of an estimate, held without a matrix of (parameters)².

The estimate is M = [B; Σ], with a row for each term and then each column; a mean is a B with one term. Its covariance
is that of an untruncated normal, plus some *modes*:

    Cov(M_ab, M_cd) = scale·(S_ac·S_bd + S_ad·S_bc + Σₖ λₖ·Mᵏ_ab·Mᵏ_cd),

where the indices b and d count among the columns of the square matrix S.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._base import linalg as la
from .._base.lazy import lazy
from .._base.types import Array
from .._warnings import ConvergenceWarning, caution
from .functionals import Combinations, Entries, LowRank

Modes = Iterator[tuple[Array, Array]]  # batches of λ and of Mᵏ, the largest first

_SLIGHT = 1e-12  # a λ that is left out
_ROUNDING = 1e-5  # the modes may be float32
_LOST = 1e13  # a λ beside which rounding leaves the others under three digits
_BATCH = 1 << 21  # values in a batch of modes


@dataclass(frozen=True)
class Uncertainty:
    """The covariance above, with `base` for S.

    `singles` are further modes λ·vvᵀ of Σ alone. `of_coef` is n times the variance of B, if the modes lack some.
    `parts` hold all that is beyond the base once more, in the form that suits a few entries at a time.
    """

    coef: Array
    cov: Array
    scale: float
    base: Array
    modes: Callable[[], Modes]
    singles: tuple[Array, Array] | None = None
    of_coef: Array | None = None
    parts: tuple[LowRank, ...] = ()

    def covariance(self, entries: Entries) -> Array:
        """Of some entries of M."""
        p = len(self.coef)
        a, b = entries.rows, p + entries.columns
        total = self.base[np.ix_(a, a)] * self.base[np.ix_(b, b)] + self.base[np.ix_(a, b)] * self.base[np.ix_(b, a)]
        for part in self.parts:
            coordinates = part.of(entries, p)
            total += coordinates @ part.matrix @ coordinates.T
        lost = np.isnan(np.vstack(self.standard_errors)[entries])
        total[lost] = total[:, lost] = np.nan
        return self.scale * la.symmetric(total)

    def covariance_of(self, functions: Combinations) -> Array:
        """Of some linear functions. By the base, the covariance of uᵀMv with M is S·(uvᵀ + vuᵀ)·S."""
        p, terms = len(self.coef), functions.terms
        left, right = terms.times(self.base, p)
        total = np.empty((functions.sums.shape[1],) * 2)
        for row, own in zip(total, functions.sums.T > 0, strict=True):
            half = left[own].T @ right[own]
            row[:] = np.einsum("ij,ij->i", terms.left @ (half + half.T)[:, p:], terms.right) @ functions.sums
        for part in self.parts:
            coordinates = functions.sums.T @ part.of(terms, p)
            total += coordinates @ part.matrix @ coordinates.T
        sound = all(np.abs(part.matrix).max(initial=0) < _LOST for part in self.parts)
        return la.symmetric(total) * (self.scale if sound else np.nan)

    @lazy
    def standard_errors(self) -> tuple[Array, Array]:
        """Of the coefficients, and of the covariance."""
        p = len(self.coef)
        own = self.base.diagonal()
        sizes = own[:, None] * own[p:]
        total = sizes + self.base[:, p:] ** 2
        for weights, modes in self.batches():
            total += (weights @ np.square(modes).reshape(len(modes), -1)).reshape(total.shape)
        if self.singles:
            squares = self.singles[1] ** 2
            total[p:] += (squares * self.singles[0]) @ squares.T
        sizes[p:] += _ROUNDING * self.cov.diagonal() * self.cov.diagonal()[:, None]
        of_coef = total[:p] if self.of_coef is None else self.of_coef
        return self._root(of_coef, sizes[:p]), self._root(la.symmetric(total[p:]), sizes[p:])

    @lazy
    def coef_with_variance(self) -> Array:
        """The covariance of each coefficient with the variance of its own outcome."""
        p = len(self.coef)
        total = 2 * self.base[:p, p:] * self.base.diagonal()[p:]
        for weights, modes in self.batches():
            total += np.tensordot(weights, modes[:, :p] * modes[:, p:].diagonal(0, 1, 2)[:, None], 1)
        return self.scale * total

    @lazy
    def corr_se(self) -> Array:
        """By the delta method: with unit variances, δρ = δΣᵢⱼ − ½ρ(δΣᵢᵢ + δΣⱼⱼ)."""
        p = len(self.coef)
        corr, unit = correlations(self.cov)
        corr = np.nan_to_num(corr)
        s = self.base[p:, p:] * unit * unit[:, None]
        own = np.broadcast_to(s.diagonal(), s.shape)
        total = own * own.T + s * s - 2 * corr * s * (own + own.T) + corr * corr * ((own**2 + own.T**2) / 2 + s * s)
        for weights, modes in self.batches():
            change = modes[:, p:] * unit * unit[:, None]
            sides = change.diagonal(0, 1, 2)
            total += np.tensordot(weights, (change - corr / 2 * (sides[:, None] + sides[..., None])) ** 2, 1)
        if self.singles:
            weights = self.singles[0]
            v = self.singles[1] * unit[:, None]
            even = (v**2 * weights) @ v.T**2
            odd = (v**3 * weights) @ v.T
            fourth = v**4 @ weights
            total += even - corr * (odd + odd.T) + corr * corr * ((fourth + fourth[:, None]) / 4 + even / 2)
        la.diagonal(total)[:] = 0
        errors = self._root(la.symmetric(total), (own + own.T) ** 2 + _ROUNDING)
        return np.where(np.outer(unit, unit) > 0, errors, np.nan)

    def batches(self) -> Modes:
        """All the modes. The first batch, which is usually the only one, is made once."""
        yield from self._first[:1]
        if len(self._first) > 1:
            yield from islice(self.modes(), 1, None)

    @lazy
    def _first(self) -> list[tuple[Array, Array]]:
        return list(islice(self.modes(), 2))

    def _root(self, variances: Array, sizes: Array) -> Array:
        """A variance may be negative only by the rounding of terms of these sizes."""
        sound = variances >= -_ROUNDING * np.abs(sizes)
        if not sound.all():
            message = "some standard errors are NaN: the information is singular, or too nearly so to be inverted"
            caution(message, ConvergenceWarning)
        return np.sqrt(self.scale * np.where(sound, np.maximum(variances, 0), np.nan))


def correlations(cov: Array) -> tuple[Array, Array]:
    """They are NaN for a column with no variance. Also return 1/sd, or 0 for such a column."""
    sd = np.sqrt(cov.diagonal())
    unit = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
    corr = np.clip(cov * unit * unit[:, None], -1, 1)
    la.diagonal(corr)[:] = 1
    return np.where(np.outer(sd, sd) > 0, la.symmetric(corr), np.nan), unit


def modes_of(
    excess: Array, steps: Callable[[Array], Array], gain: Array, p: int, most: int | None = None
) -> Callable[[], Modes]:
    """The modes of an inverse information I + `excess`: a step Θ changes M by gain·Θ·gainᵀ, less its first p columns.

    `steps` maps rows of parameters to square matrices, which may be float32.
    """

    def modes() -> Modes:
        lengths = np.sqrt((gain * gain).sum(1)) + 1e-300  # taken out, since float32 could not hold the data's scale
        for first in range(0, len(order), size := max(_BATCH // (len(gain) * max(gain.shape)), 1)):
            chosen = order[first : first + size]
            parameters = np.zeros((len(chosen), len(excess)))
            parameters[:, used] = vectors[:, chosen].T
            each = steps(parameters)
            units = (gain / lengths[:, None]).astype(each.dtype)
            yield values[chosen].astype(np.float64), units @ (each @ units[p:].T) * (lengths[:, None] * lengths[p:])

    if not np.abs(excess).max(initial=0) < _LOST:
        return lambda: iter([(np.array([np.nan]), np.zeros((1, len(gain), len(gain) - p)))])
    used = np.flatnonzero(excess.any(0))
    values, vectors = la.eigh(excess[used][:, used]) if len(used) else (used, used)
    order = np.argsort(-np.abs(values))[: np.count_nonzero(np.abs(values) > _SLIGHT)][:most]
    return modes
