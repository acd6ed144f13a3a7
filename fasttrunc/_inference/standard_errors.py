"""Standard errors from the Fisher information of the truncated model.

The information is the identity plus a correction of low rank, so its inverse has the same form,
and each part is carried to the mean and covariance without a matrix of (parameters)².
"""

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model, storage
from .._solve.curvature import SITES, Curvature, split_cuts
from .._solve.family import Family
from .._solve.features import choose_features
from .._sources.batch import Need
from .._sources.sampler import Sampler

_CORE = 24  # twice the solver's: this is measured once
# Effective draws: for each feature, which biases the variances by 1%; and at least, which gives a curvature to 3%.
# In few dimensions the draws are Sobol points, which need fewer for that; in more they may be tilted, and are not.
_DRAWS_EACH, _DRAWS, _FEW_DRAWS, _FEW = 100, 15_000, 5000, 3
_MAX_VALUES = 2e7  # in the sample
_ATTEMPTS = 4  # at a sample that is worth enough
_EXACT_UP_TO, _COMPONENTS = 128, 12  # see `_of_cov`


def information(model: Model, sampler: Sampler, family: Family, noise: float) -> Curvature:
    """Measure the Hessian from fresh draws, more precisely than a fit needs it."""
    span, singles, cuts = split_cuts(model, family, sampler.simulation.outline, _CORE)
    features = choose_features(model, family, noise, span, singles, _CORE, _CORE)
    wanted = rows = max(_DRAWS_EACH * features.size, _FEW_DRAWS if model.rank <= _FEW else _DRAWS)
    for _ in range(_ATTEMPTS):
        rows = int(min(rows, _MAX_VALUES / model.rank))
        batch = sampler.draw(model, Need(min(wanted, rows), rows, goal=1 / wanted, moments=False))
        worth = min(batch.sample_size, batch.effective)
        if batch.exact or worth > min(wanted, rows) / 2:
            break
        rows = int(len(batch.weights) * wanted / worth)
    return Curvature(model, family, features, cuts, batch)


def variances(
    cov: Array, lifted: Array, model: Model, curvature: Curvature | None, family: Family
) -> tuple[Array, Array]:
    """Return n times the variance of each entry of the mean and of the covariance.

    `lifted` is the model's colour, carried to all d columns. A step (δν, δT) changes the mean
    by G(δν − δT·μ) and the covariance by −G·δT·Gᵀ, where G is Σ times the whitening.
    """
    gain, mean = lifted / model.t, model.nu / model.t
    # GGᵀ over all d dimensions: outside the model's directions it is Σ itself.
    square, offset = cov + (gain - lifted) @ gain.T, gain @ mean
    own, length = square.diagonal(), mean @ mean
    of_mean, of_cov = own.copy(), np.outer(own, own) + square * square
    if family is Family.BOTH:
        of_mean += own * length + offset * offset
    elif family is Family.MEAN:
        of_cov[:] = 0
    else:  # less what the steps that would move the mean contribute
        cross, both = np.outer(own, offset * offset), np.outer(offset, offset)
        of_cov -= (cross + cross.T + 2 * square * both - 4 * both * both / (1 + 2 * length)) / (1 + length)
        of_mean[:] = 0

    if curvature is not None:
        size = len(curvature.values)
        excess = la.symmetric(curvature.excess(np.eye(size + curvature.counts[SITES])))
        if family is not Family.COV:
            steps = map(curvature.to_step, np.eye(size))
            moves = np.reshape([step[0, 1:] + step[1:, 1:] @ mean for step in steps], (size, model.rank))
            if curvature.sites:
                w = curvature.sites.directions
                moves = np.vstack([moves, w, np.sqrt(2) * (w @ mean)[:, None] * w])
            moved = gain @ moves.T
            of_mean += np.einsum("ij,ij->i", moved @ excess, moved)
        if family is not Family.MEAN:
            of_cov += _of_cov(gain, curvature, excess, shortcut=family is Family.BOTH and model.rank > _EXACT_UP_TO)
    return np.maximum(of_mean, 0), np.maximum(of_cov + of_cov.T, 0) / 2


def _of_cov(gain: Array, curvature: Curvature, excess: Array, *, shortcut: bool) -> Array:
    """Σ λ·(G·δT·Gᵀ)² over the eigenvalues λ and eigenvectors δT of the excess, each of which costs d³.

    With many sites the `shortcut` takes each site's own term in closed form, and only the largest of what remains.
    """
    total, size, kept = np.zeros((len(gain),) * 2), len(curvature.values), None
    if shortcut and curvature.sites:
        linear = slice(size, size + curvature.sites.count)
        excess[linear] = excess[:, linear] = 0  # these do not change the covariance
        squares, own = (gain @ curvature.sites.directions.T) ** 2, la.diagonal(excess)[linear.stop :]
        total += (squares * (2 * own)) @ squares.T
        own[:], kept = 0, size + _COMPONENTS
    real, used = storage(gain.shape[1]), np.flatnonzero(excess.any(0))
    values, vectors = la.eigh(excess[np.ix_(used, used)].astype(real)) if len(used) else (used, used)
    lengths = np.linalg.norm(gain, axis=1) + 1e-300  # taken out, since float32 could not hold the data's scale
    units, coefficients, scaled = (gain / lengths[:, None]).astype(real), np.zeros(len(excess)), np.zeros_like(total)
    for j in np.argsort(-np.abs(values))[: np.count_nonzero(np.abs(values) > 1e-12)][:kept]:
        coefficients[used] = vectors[:, j]
        scaled += values[j] * (units @ curvature.to_step(coefficients)[1:, 1:].astype(real) @ units.T) ** 2
    total += scaled * np.outer(lengths, lengths) ** 2
    return total
