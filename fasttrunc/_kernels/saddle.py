"""Plan the draws in a polytope: the order of its faces (Genz, 1992), and the minimax tilt (Botev, 2017).

The faces' values are v = mean + L·z. Drawing z in turn, each from N(μⱼ, 1) cut to what its face allows, has the
log weight ψ(z; μ) = Σ log Pⱼ − μⱼzⱼ + μⱼ²/2. At the saddle point of ψ, the largest weight is as small as can be.
There z = Lᵀλ, and each vⱼ is the mean of N(vⱼ − Lⱼⱼ²λⱼ, Lⱼⱼ²) on its interval.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import solve_definite
from .jit import helper, kernel
from .lines import truncated

# A face is not chosen while another has this many times its share of variance left. A tiny pivot would act on the
# earlier draws as a hard test, which wastes them, and would swamp the later pivots in rounding.
_WIDER = 1e2
_RESOLVED = 1e-9  # a smaller share is lost in the covariances' rounding, and the faces' own rows must rank it
# A face that is fixed by others cannot be drawn. It is given noise, of this share of its own spread, so that it
# still tilts them; the draws then only test it. The tilt narrows that spread, so the noise is set anew each time
# that the solution is nearly reached, until it changes by less than this factor.
_SOFTNESS = 0.3
_NEARLY = 1e-2
_STEADY = 1.5
_MAX_STEPS = 300  # of Newton's method
_MAX_HALVINGS = 30  # of one step
_SETTLED = 1e-18  # the squared gradient of ψ, over each draw's own spread, that counts as zero

MEAN, LOW, HIGH, SD, CAVITY, VALUE, MULTIPLIER, VARIANCE, LOG_P, RESIDUAL, STEP, TRIAL = range(
    12
)  # rows of `SaddleProblem.state`


class SaddleProblem(NamedTuple):
    """q faces, which the kernels sort in place."""

    cov: Array  # (q, q)
    state: Array  # (12, q): MEAN, LOW and HIGH are given
    order: Array  # (q,) int64
    factor: Array  # (q, min(q, r)), zeros: L
    space: Array  # (q, q)
    sums: Array  # (5,)


@helper
def _swap(matrix: Array, i: int, j: int) -> None:
    for k in range(matrix.shape[1]):
        matrix[i, k], matrix[j, k] = matrix[j, k], matrix[i, k]


@kernel
def sort_faces(f: SaddleProblem) -> int:
    """Pivoted Cholesky that takes the least likely face first, given the earlier ones' means.

    Returns how many it could sort. Its factor serves only for that: one with small pivots is far from accurate.
    """
    q = len(f.order)
    state = f.state
    factor = f.factor
    left, centre = state[VARIANCE], state[CAVITY]
    for i in range(q):
        f.order[i] = i
        left[i] = f.cov[i, i]
        centre[i] = state[MEAN, i]
    for j in range(factor.shape[1]):
        best = -1
        least = np.inf
        share = _RESOLVED
        for i in range(j, q):
            share = max(share, left[i] / f.cov[f.order[i], f.order[i]] / _WIDER)
        for i in range(j, q):
            if left[i] > share * f.cov[f.order[i], f.order[i]]:
                log_p = truncated(centre[i], np.sqrt(left[i]), state[LOW, i], state[HIGH, i], f.sums)[0]
                if log_p < least:
                    best, least = i, log_p
        if best < 0:
            return j
        f.order[j], f.order[best] = f.order[best], f.order[j]
        _swap(factor, j, best)
        _swap(state.T, j, best)
        sd = factor[j, j] = np.sqrt(left[j])
        expected = truncated(centre[j], sd, state[LOW, j], state[HIGH, j], f.sums)[2]
        pivot = factor[j]
        cov = f.cov[f.order[j]]
        for i in range(j + 1, q):
            row = factor[i]
            total = 0.0
            for k in range(j):
                total += row[k] * pivot[k]
            entry = row[j] = (cov[f.order[i]] - total) / sd
            left[i], centre[i] = left[i] - entry * entry, centre[i] + entry * expected
    return factor.shape[1]


@helper
def _evaluate(f: SaddleProblem, cavity: Array, rank: int) -> float:
    """Fill in each face's mean, λ, variance and residual v − mean − Σλ. Return the residuals' squared length."""
    q = len(f.order)
    state = f.state
    z = f.space[0]
    total = 0.0
    for k in range(rank):
        z[k] = 0.0
    for j in range(q):
        log_p, value, multiplier, variance = truncated(cavity[j], state[SD, j], state[LOW, j], state[HIGH, j], f.sums)
        state[LOG_P, j] = log_p
        state[VALUE, j] = value
        state[VARIANCE, j] = min(max(variance, 1e-300), 1.0)
        row = f.factor[j]
        multiplier /= state[SD, j]
        state[MULTIPLIER, j] = multiplier
        for k in range(min(j + 1, rank)):
            z[k] += row[k] * multiplier
    for j in range(q):
        row = f.factor[j]
        reached = state[MEAN, j] + (state[SD, j] ** 2 * state[MULTIPLIER, j] if j >= rank else 0.0)
        for k in range(min(j + 1, rank)):
            reached += row[k] * z[k]
        state[RESIDUAL, j] = state[VALUE, j] - reached
        total += (state[RESIDUAL, j] / state[SD, j]) ** 2
    return total


@helper
def _soften(f: SaddleProblem, rank: int) -> bool:
    """Lower the noise of the dependent faces to suit the spread that they now have. Say whether any changed."""
    state = f.state
    changed = False
    for j in range(rank, len(f.order)):
        spread = 0.0
        for k in range(rank):
            spread += f.factor[j, k] ** 2 * state[VARIANCE, k]
        sd = _SOFTNESS * np.sqrt(spread)
        if not state[SD, j] < _STEADY * sd:
            state[CAVITY, j] = state[VALUE, j] - sd * sd * state[MULTIPLIER, j]
            state[SD, j] = sd
            changed = True
    return changed


@helper
def _newton(f: SaddleProblem, rank: int) -> bool:
    """The step in the cavity means. Its Jacobian, V + Σ·(1 − V)/s² for variances V, is scaled to be symmetric."""
    q = len(f.order)
    state = f.state
    matrix = f.space
    scale = f.state[TRIAL]
    for j in range(q):
        scale[j] = np.sqrt(max(1 - state[VARIANCE, j], 1e-30)) / state[SD, j]
    for i in range(q):
        cov = f.cov[f.order[i]]
        for j in range(i + 1):
            matrix[i, j] = scale[i] * cov[f.order[j]] * scale[j]
        matrix[i, i] += 1.0 if i >= rank else state[VARIANCE, i]
        state[STEP, i] = -scale[i] * state[RESIDUAL, i]
    if solve_definite(matrix, state[STEP]):
        return False
    for j in range(q):
        state[STEP, j] /= scale[j]
    return True


@kernel
def find_saddle(f: SaddleProblem, rank: int) -> bool:
    """Solve for the tilt of sorted faces, of which the first `rank` are drawn. Say whether it was reached."""
    q = len(f.order)
    state = f.state
    cavity, trial = state[CAVITY], state[TRIAL]
    for j in range(q):
        cavity[j] = state[MEAN, j]
        state[VALUE, j] = state[MEAN, j]
        state[VARIANCE, j] = 1.0
        state[MULTIPLIER, j] = 0.0
        state[SD, j] = f.factor[j, j] if j < rank else np.inf
    _soften(f, rank)
    misfit = _evaluate(f, cavity, rank)
    for _ in range(_MAX_STEPS):
        gradient = 0.0
        for j in range(q):
            gradient += (state[RESIDUAL, j] / state[SD, j]) ** 2 * state[VARIANCE, j]
        if gradient < _NEARLY and _soften(f, rank):
            misfit = _evaluate(f, cavity, rank)
            continue
        if gradient < _SETTLED:
            return True
        if not _newton(f, rank):
            break
        share = 1.0
        now = np.inf
        for _ in range(_MAX_HALVINGS):
            for j in range(q):
                trial[j] = cavity[j] + share * state[STEP, j]
            now = _evaluate(f, trial, rank)
            if now < misfit:
                break
            share /= 2
        if not now < misfit:  # only rounding is left, or the polytope is empty
            _evaluate(f, cavity, rank)
            return gradient < np.sqrt(_SETTLED)
        for j in range(q):
            cavity[j] = trial[j]
        misfit = now
    return False
