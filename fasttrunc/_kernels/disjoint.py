"""The disjoint pieces outside some slabs, all in one sweep. Piece i lies beyond slab i, and within all earlier slabs.

The slabs' values are v = L·z, for standard normal z and a triangular L. Given vᵢ, each z is still normal given the
earlier ones, as in a Brownian bridge. So one factor serves the sequential conditioning (Genz, 1992) of every piece.

That leaves a last piece: the gaps inside a slab, and those of slabs for which no z is left. They are only tested.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .dense import combine
from .jit import kernel
from .normal import exp, interval, invert

_REACH = 37.0  # standard deviations, beyond which an end counts as infinite
_FIXED = 1e-30  # the spread of a value that the earlier ones fix
_SPENT = 1e-9  # the spread of what is left of vᵢ, below which it is rounding


class Sweep(NamedTuple):
    """For m slabs, and k ≤ m coordinates z. With sⱼ² = Σ L[i, l]² over l ≥ j, the tables are those of the bridge."""

    factor: Array  # (m, k): L, with no negative diagonal entry
    gain: Array  # (k, m): L[i, j]/sⱼ², the slope of zⱼ on what is left of vᵢ
    spread: Array  # (k, m): sⱼ₊₁/sⱼ, the standard deviation of zⱼ about that
    hull: Array  # (m, 2): each slab's lowest and highest end
    tested: Array  # (gaps, 2): the ends of the last piece's gaps
    first: Array  # slab j has those from first[j] to first[j + 1]

    @classmethod
    def of(cls, units: Array, hull: Array, tested: Array, first: Array) -> "Sweep":
        """For slabs whose values are units·y, where y is standard normal."""
        factor = np.transpose(np.linalg.qr(units.T, "r"))
        factor *= np.where(factor.diagonal() < 0, -1, 1)
        left = np.sqrt(np.cumsum(np.pad(factor, ((0, 0), (0, 1)))[:, ::-1] ** 2, 1))[:, ::-1]
        spent = left[:, :-1] < _SPENT
        before = np.where(spent, np.inf, left[:, :-1])
        gain, spread = factor / before**2, np.where(spent, 1, left[:, 1:] / before)
        return cls(*map(np.ascontiguousarray, (factor, gain.T, spread.T, hull, tested, first)))


class SweptLanes(NamedTuple):
    """Each has an entry for every draw of a block."""

    owners: Array  # the slab in whose gap it lies
    pieces: Array  # that slab too, or k for the last piece
    left: Array  # its value in that slab, less what z has explained so far
    weights: Array  # its chance of lying within the slabs before its piece, if this is 1 at first
    overlaps: Array  # how many of the tested gaps it lies in, if this is 0 at first


@kernel
def sweep_draws(sweep: Sweep, lanes: SweptLanes, bits: Array, z: Array, space: Array) -> None:
    """`bits` are uint32 fractions. They and the scratch `z` have a row for each coordinate, and `space` has four."""
    owners, pieces, left, weights, overlaps = lanes
    value, centre, spread, loading = space[0], space[1], space[2], space[3]
    for j in range(len(sweep.hull)):
        combine(0.0, sweep.factor[j, :j], z, 0, value)
        if j < len(z):
            low, high, pivot = sweep.hull[j, 0], sweep.hull[j, 1], sweep.factor[j, j]
            fractions, drawn = bits[j], z[j]
            for n in range(len(left)):
                centre[n] = sweep.gain[j, owners[n]] * left[n]
                spread[n] = sweep.spread[j, owners[n]]
                loading[n] = sweep.factor[owners[n], j]
            for n in range(len(left)):
                mean, sd = value[n] + pivot * centre[n], max(pivot * spread[n], _FIXED)
                sign = 1.0 if low - mean >= mean - high else -1.0
                a = min(max(sign * ((low if sign > 0 else high) - mean) / sd, -_REACH), _REACH)
                b = min(max(sign * ((high if sign > 0 else low) - mean) / sd, a), _REACH)
                tail_a, tail_b, mass, _, _ = interval(a, b, True)
                u = 0.5 + sign * ((fractions[n] + 0.5) * 2.0**-32 - 0.5)
                drawn[n] = centre[n] + spread[n] * sign * invert(a, tail_a, tail_b, mass, u)
                weights[n] *= mass * exp(-(max(a, 0.0) ** 2) / 2) if j < pieces[n] else 1.0
            for n in range(len(left)):
                left[n] -= loading[n] * drawn[n]
                value[n] += pivot * drawn[n]
        for gap in range(sweep.first[j], sweep.first[j + 1]):
            low, high = sweep.tested[gap, 0], sweep.tested[gap, 1]
            for n in range(len(left)):
                overlaps[n] += (low < value[n]) & (value[n] < high)
