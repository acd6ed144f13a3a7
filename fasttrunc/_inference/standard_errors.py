"""Standard errors from the Fisher information of the truncated model.

The information is the identity plus a correction of low rank, so its inverse has the same form,
and each part is carried to the mean and covariance without a matrix of (parameters)².
"""

import numpy as np

from .._base.types import Array
from .._frame.model import Model
from .._solve.batched import Draws
from .._solve.curvature import Curvature, Scatter
from .._solve.family import Family
from .._solve.features import choose_features
from .._sources.batch import Need

_COMPLETE_UP_TO = 24


def information(model: Model, draws: Draws, family: Family, noise: float) -> Curvature:
    """Measure the Hessian from fresh draws, more precisely than a fit needs it."""
    largest = int(max(2000, 4e6 / model.rank))  # rows held at a time
    size = min(largest, 20_000)
    pilot = (model, draws.draw(model, Need(size, size))) if model.rank > _COMPLETE_UP_TO else None
    features = choose_features(model, family, noise, pilot, _COMPLETE_UP_TO)
    wanted = max(100 * features.size, min(100_000, 8e6 / model.rank))
    scatter, size = Scatter(features), 2000
    for _ in range(200):
        batch = draws.draw(model, Need(size, size, goal=1 / wanted))
        scatter.add(batch)
        if scatter.effective >= wanted:
            break
        size = int(max(2000, min(8 * size, 1.1 * (wanted - scatter.effective), largest)))
    return scatter.curvature()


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
        excess = 1 / curvature.values - 1
        for j in np.flatnonzero(np.abs(excess) > 1e-12):
            step = curvature.features.to_step(curvature.vectors[:, j])
            if family is not Family.COV:
                of_mean += excess[j] * (gain @ (step[0, 1:] + step[1:, 1:] @ mean)) ** 2
            if family is not Family.MEAN:
                of_cov += excess[j] * (gain @ step[1:, 1:] @ gain.T) ** 2
    return np.maximum(of_mean, 0), np.maximum(of_cov + of_cov.T, 0) / 2
