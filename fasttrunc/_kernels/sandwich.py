"""The sums of the squared influences of some units on every covariance and correlation, without storing an influence.

A unit's influence on Σ is Σ aaᵀ over its rows, plus its own combination of some modes that all units share.
"""

from typing import NamedTuple

from .._base.types import Array
from .blas import matmul
from .jit import helper, kernel


class Modes(NamedTuple):
    """Symmetric matrices of order k: first·secondᵀ + second·firstᵀ for each of m columns, and then q whole ones."""

    first: Array  # (k, m)
    second: Array  # (k, m)
    whole: Array  # (k, k, q)


class UnitBlock(NamedTuple):
    """Unit g has the rows from ends[g] up to ends[g + 1]."""

    factors: Array  # (k, rows): each row's a
    ends: Array
    coefficients: Array  # (m + q, units): of the modes
    on_variances: Array  # (k, units): the influences on the diagonal of Σ


@helper
def _fill_entries(modes: Modes, a: int, start: int, out: Array) -> None:
    """The entries (a, start), (a, start + 1), … of each mode."""
    count = modes.first.shape[1]
    for t in range(len(out)):
        b = start + t
        row = out[t]
        for j in range(count):
            row[j] = modes.first[a, j] * modes.second[b, j] + modes.second[a, j] * modes.first[b, j]
        for j in range(modes.whole.shape[2]):
            row[count + j] = modes.whole[a, b, j]


@helper
def _add_products(left: Array, right: Array, ends: Array, out: Array) -> None:
    """Add left·right over the rows of each unit."""
    if len(left) == len(out):
        for i in range(len(out)):
            out[i] += left[i] * right[i]
        return
    for g in range(len(out)):
        own, other = left[ends[g] : ends[g + 1]], right[ends[g] :]
        total = out[g]
        for i in range(len(own)):
            total += own[i] * other[i]
        out[g] = total


@kernel
def square_influences(modes: Modes, units: UnitBlock, corr: Array, entries: Array, tile: Array, out: Array) -> None:
    """Write the lower triangles of `out`: for the covariances, and for the correlations. All variances must be 1.

    Then δρ = δΣᵢⱼ − ½ρ(δΣᵢᵢ + δΣⱼⱼ). `entries` and `tile` are equally long, with a column for each mode and each unit.
    """
    real = tile.dtype.type
    for a in range(len(corr)):
        for start in range(0, a + 1, len(tile)):
            size = min(len(tile), a + 1 - start)
            _fill_entries(modes, a, start, entries[:size])
            matmul(entries[:size], units.coefficients, tile[:size])
            for b in range(start, start + size):
                influences = tile[b - start]
                _add_products(units.factors[a], units.factors[b], units.ends, influences)
                on_first, on_second = units.on_variances[a], units.on_variances[b]
                half = real(corr[a, b] / 2)
                of_cov = real(0)
                of_corr = real(0)
                for g in range(len(influences)):
                    on_corr = influences[g] - half * (on_first[g] + on_second[g])
                    of_cov += influences[g] * influences[g]
                    of_corr += on_corr * on_corr
                out[0, a, b] = of_cov
                out[1, a, b] = of_corr
