"""The standard errors of many data sets, from their records."""

import math
from typing import NamedTuple

from .._base.types import Array
from .dense import dot
from .jit import helper, kernel

_EXPLAINED = 2.5e-14  # the share of its variance that rounding leaves of an outcome which u explains


class SetRecords(NamedTuple):
    """The first four are as in `Fits`, and the last two as in `Parameters`."""

    cov: Array
    slopes: Array
    gain: Array
    roots: Array
    n: Array  # each set's rows, over the factor by which a simulation raises its variances
    pairs: Array
    scale: Array


class SetErrors(NamedTuple):
    """For each set. The last two may have no entries, and are then not computed."""

    coef_se: Array
    cov_se: Array
    corr_se: Array


@helper
def _trace(c: tuple[float, float, float], r: tuple[float, float, float], z: tuple[float, float, float]) -> float:
    """tr(CRCZ), for symmetric 2 × 2 matrices that are given by their entries aa, ab and bb."""
    aa = c[0] * c[0] * r[0] + 2 * c[0] * c[1] * r[1] + c[1] * c[1] * r[2]
    ab = c[0] * c[1] * r[0] + (c[0] * c[2] + c[1] * c[1]) * r[1] + c[1] * c[2] * r[2]
    bb = c[1] * c[1] * r[0] + 2 * c[1] * c[2] * r[1] + c[2] * c[2] * r[2]
    return aa * z[0] + 2 * ab * z[1] + bb * z[2]


@helper
def _stepped(sets: SetRecords, step: Array, vector: Array, out: Array) -> None:
    """Θ·vector, for the step Θ that has these parameters."""
    for j in range(len(out)):
        out[j] = 0.0
    for j in range(len(step)):
        left, right, entry = sets.pairs[0, j], sets.pairs[1, j], step[j] * sets.scale[j]
        out[left] += entry * vector[right]
        out[right] += entry * vector[left]


@kernel
def standard_errors(sets: SetRecords, out: SetErrors, images: Array, diagonals: Array) -> None:
    """Given u, the outcomes are an ordinary regression with the slopes B and a residual covariance R.

    So Σ = R + B·V·Bᵀ, where V is the covariance of u. The errors in B, in R and in the fit of u are independent.
    With Q = B·V²·Bᵀ, the first two give tr(CΣ) the variance 2·tr(CRC(R + 2Q))/n.

    `images` has the shape (modes, p + r), and `diagonals` (modes + 2, k).
    """
    _, p, k = out.coef_se.shape
    modes = len(images)
    for s in range(len(sets.n)):
        cov, slopes, gain, n = sets.cov[s], sets.slopes[s], sets.gain[s], sets.n[s]
        for a in range(k):
            for m in range(modes):
                _stepped(sets, sets.roots[s, m], gain[p + a], images[m])
                diagonals[m, a] = dot(images[m], gain[p + a])
            rest = cov[a, a] - dot(slopes[a], gain[p + a, p:])
            diagonals[modes, a] = rest = rest if rest > _EXPLAINED * cov[a, a] else 0.0
            diagonals[modes + 1, a] = rest + 2 * dot(gain[p + a], gain[p + a])

            for i in range(p):
                variance = rest * dot(gain[i], gain[i])
                for m in range(modes):
                    variance += dot(images[m], gain[i]) ** 2
                out.coef_se[s, i, a] = math.sqrt(variance / n)

            for b in range(a + 1 if len(out.cov_se) else 0):
                between = cov[a, b] - dot(slopes[a], gain[p + b, p:]) if b < a else rest
                own = rest, between, diagonals[modes, b]
                wider = diagonals[modes + 1, a], between + 2 * dot(gain[p + a], gain[p + b]), diagonals[modes + 1, b]
                unit = 1 / (math.sqrt(cov[a, a]) * math.sqrt(cov[b, b]))
                slope = -cov[a, b] * unit / (2 * cov[a, a]), unit / 2, -cov[a, b] * unit / (2 * cov[b, b])
                of_cov = 2 * _trace((0.0, 0.5, 0.0), own, wider)
                of_corr = 2 * _trace(slope, own, wider)
                for m in range(modes):
                    moved = dot(images[m], gain[p + b])
                    of_cov += moved * moved
                    of_corr += (slope[0] * diagonals[m, a] + unit * moved + slope[2] * diagonals[m, b]) ** 2
                out.cov_se[s, a, b] = out.cov_se[s, b, a] = math.sqrt(of_cov / n)
                out.corr_se[s, a, b] = out.corr_se[s, b, a] = math.sqrt(max(of_corr, 0.0) / n) if b < a else 0.0
