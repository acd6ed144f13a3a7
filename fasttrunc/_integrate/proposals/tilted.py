"""Run the kernel of sequential conditioning, and turn its sums into controlled moments over (1, y)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import storage
from ..._kernels.draws import KEPT, TOTAL, Accumulator
from ..._kernels.tilted import PANEL, TESTED, UNFILTERED, WEIGHT, Plan, TiltedScratch, accumulate_tilted
from ..._regions.program import MembershipOracle
from .tilt import Tilt

LANES = 16, 256, 4096  # draws in a block: a multiple of the first; the second stays in cache; Python wants the third
_RIDGE = 0.5  # of its diagonal, added to a covariance that comes from fewer draws than it has entries


class Regression(NamedTuple):
    """The control variate: Σ weight·ỹzᵀ is taken less coefficients·(Σ weight·e·zᵀ − Σ weight·variance·slopes)."""

    to_y: Array  # (r + 1, r + 1), from (1, z)
    coefficients: Array  # (r, r): those of y on the innovations e
    slopes: Array  # (r, r): how z moves with each innovation, when the other faces stay put


def lanes_for(draws: float, python: bool) -> int:
    """The length of a block, for units of at most this many draws."""
    return int(min(max(draws // LANES[0], 1) * LANES[0], LANES[1 + python]))


def calibrated(oracle: MembershipOracle, seed: Array, tilt: Tilt, lanes: int) -> tuple[Plan, Regression]:
    """From one block: the plan with weights of mean 1, and the regression of y on the innovations.

    Cov(e, y) is J = variances·slopes·to_yᵀ. If y is white, then Cov(e) is JJᵀ plus the covariance of e − J·y, which is
    small and so needs few draws; and if y is not, that term makes up for it. Where the oracle or a tested face
    filters the draws, the coefficients shrink by the share of the squared weights that is left.
    """
    plan, duals = tilt.with_duals()
    scratch = _run(oracle, seed, plan, False, lanes, 1, 0)[1]
    to_y = tilt.to_y
    unfiltered, weights = scratch.lane[[UNFILTERED, WEIGHT]].astype(np.float64)
    slopes = np.eye(len(to_y) - 1)
    slopes[: plan.rank, : plan.rank] = duals
    total = unfiltered.sum()
    sd = np.sqrt(np.maximum(scratch.variances / total, 1e-300))[:, None]
    real = storage(len(sd))
    linear = slopes @ to_y[1:, 1:].T * sd
    y = to_y[1:, 1:].astype(real) @ scratch.z[1:]
    residuals = scratch.e / sd.astype(scratch.e.dtype) - linear.astype(real) @ y
    residuals = (residuals - residuals @ (unfiltered / total)[:, None]) * np.sqrt(unfiltered / total)
    cov = residuals @ residuals.T
    la.diagonal(cov)[:] *= 1 + _RIDGE * min(1, len(sd) / lanes)
    cov += linear @ linear.T
    # A face that the others nearly fix is seldom near its own end, so a block may not show what its innovation does
    # there. Without room for one such draw, huge coefficients would cancel in all the draws but those.
    la.diagonal(cov)[:] += 1 / lanes
    coefficients = (linalg.lu_solve(linalg.lu_factor(cov, check_finite=False), linear, check_finite=False) / sd).T
    coefficients *= (weights @ weights) / (unfiltered @ unfiltered)
    regression = Regression(*(matrix.astype(real) for matrix in (to_y, coefficients, slopes)))
    return plan._replace(log_weight=-math.log(weights.mean() or total / lanes)), regression


def run_tilted(
    oracle: MembershipOracle,
    seeds: Array,
    plan: Plan,
    regression: Regression | None,
    lanes: int,
    blocks: int,
    keep: int,
) -> Accumulator:
    """Run one unit for each seed. Without a `regression` the sums are total weights, and the sample is of z."""
    out = _run(oracle, seeds, plan, regression is not None, lanes, blocks, keep)[0]
    if regression is None:
        return out._replace(moments=out.weight_sums[:, TOTAL, None, None], control=out.control[:0])
    to_y, coefficients, slopes = regression
    moments, control = (sums.astype(to_y.dtype, copy=False) for sums in out[:2])
    errors = control[:, 1:]
    errors[:, :, 1:] -= control[:, 0, 1:, None] * slopes
    sums = to_y @ moments
    sums[:, 1:] -= coefficients @ errors
    sums = sums @ to_y.T
    sums[:, 0] = sums[:, :, 0]
    sums = (sums + sums.transpose(0, 2, 1)) / 2
    narrow = to_y.astype(out.sample.dtype)
    return Accumulator(sums, sums[:0], out.weight_sums, out.sample @ narrow[1:, 1:].T + narrow[1:, 0], out.weights)


def _run(
    oracle: MembershipOracle, seeds: Array, plan: Plan, summed: bool, lanes: int, blocks: int, keep: int
) -> tuple[Accumulator, TiltedScratch]:
    units = len(seeds)
    real = plan.factor.dtype
    width = len(plan.centre) if len(plan.colour) else 0
    r = int(np.count_nonzero(plan.kinds != TESTED))
    rows = np.empty((2 * r + 4 + max(PANEL, r + 1), lanes), real)
    order = r + 1 if summed else 0
    scratch = TiltedScratch(
        z=rows[: r + 1],
        e=rows[r + 1 : 2 * r + 1],
        variances=np.empty(r),
        means=rows[2 * r + 4 :],
        lane=rows[2 * r + 1 : 2 * r + 4],
        product=np.empty((order, order), real),
        image=np.empty((lanes, width), real),
        x=np.empty((lanes, width)),
        hits=np.empty(lanes, np.uint8),
        pieces=np.empty(len(plan.ends) + 5),
    )
    sums = np.zeros((2, units, order, order))
    out = Accumulator(
        sums[0], sums[1], np.zeros((units, KEPT + 1)), np.zeros((units, keep, r), real), np.zeros((units, keep))
    )
    oracle.run(accumulate_tilted, plan, seeds, blocks, scratch, out)
    return out, scratch
