"""Fit a mixture of normals to the density that would be the best proposal, by weighted EM (Cappé and others, 2008)."""

import math

import numpy as np
from scipy import special

from ..._base import linalg as la
from ..._base.types import Array
from ..interface import effective_size
from .normals import Normals

_MOST = 8  # components
_POINTS_EACH = 8  # effective points for each parameter, without which a further component would fit noise
_WASTEFUL = 1.6  # the variance over the least possible, above which a further component is tried
_ADDED = 2  # components that one round adds, at most
_STEPS = 2  # of EM, after each new component
_ROUNDING = 1e-14  # is added to the second moments, so that a narrow component far away stays definite
_LIGHTEST = 0.01  # share of a component that is kept


def refitted(mixture: Normals, points: Array, target: Array, density: Array, rng: np.random.Generator) -> Normals:
    """`target` weighs the points as a sample of the best proposal, and `density` is the log of that, up to a constant.

    Where the mixture covers that sample poorly, a component is added.
    """
    r = len(points) - 1
    parameters = r * (r + 3) / 2
    target = target / target.sum()
    most = min(effective_size(target) / (_POINTS_EACH * parameters), _MOST)
    logs = mixture.log_densities(points) if len(mixture.amounts) > 1 else density[None]
    for added in range(_ADDED + 1):
        for _ in range(_STEPS if len(logs) > 1 else 1):
            mixture = _em_step(mixture, points, target * _responsibilities(logs)[0])
            logs = mixture.log_densities(points)
        log_mixture = _responsibilities(logs)[1]
        ratios = density - log_mixture
        top = ratios.max()
        wanting = target * np.exp(ratios - top)
        if added == _ADDED or len(logs) + 1 > most or math.log(wanting.sum()) + top < math.log(_WASTEFUL):
            break
        seed = _seed(mixture, points, wanting / wanting.sum(), log_mixture, rng)
        mixture = Normals.joined([mixture, seed])
        logs = np.concatenate([logs, seed.log_densities(points)])
    return mixture


def _seed(mixture: Normals, points: Array, wanting: Array, log_mixture: Array, rng: np.random.Generator) -> Normals:
    """A new component for the points that add the most variance: for all of them, or for those on one side."""
    main = mixture.taken(np.full(2, mixture.amounts.argmax()))
    z = main.forms[0] @ points
    place = z[:, rng.choice(len(wanting), p=wanting)]
    weights = np.array([wanting, wanting * (place @ z >= min(place @ place / 2, math.sqrt(place @ place)))])
    seeds = _matched(main, points, weights).with_amounts(np.full(2, 1 / (len(mixture.amounts) + 1)))
    left = special.expit(log_mixture - seeds.log_densities(points)) @ wanting
    return seeds.taken(left.argmin(keepdims=True))


def _responsibilities(logs: Array) -> tuple[Array, Array]:
    """With the log of the mixture's density."""
    if len(logs) == 1:
        return np.ones((1, 1)), logs[0]
    top = logs.max(0)
    shares = np.exp(logs - top)
    total = shares.sum(0)
    return shares / total, top + np.log(total)


def _em_step(mixture: Normals, points: Array, weights: Array) -> Normals:
    if len(weights) > 1:
        shares = weights.sum(1)
        kept = np.argsort(-shares)[: min(np.count_nonzero(shares > _LIGHTEST), _MOST)]
        mixture, weights = mixture.taken(kept), weights[kept]
    return _matched(mixture, points, weights).sharing(1.0)


def _matched(old: Normals, points: Array, weights: Array) -> Normals:
    """The normal of the points, for each row of weights.

    The old mean and covariance count as one point for each of their entries, so a few heavy points cannot collapse it.
    """
    r = len(points) - 1
    moments = np.empty((len(weights), r + 1, r + 1))
    shares = weights.sum(1)
    for out, root, own, share in zip(moments, old.roots, weights, shares.tolist(), strict=True):
        effective = share * share / float(own.dot(own))
        mean = points @ own / share
        centred = points - mean[:, None]
        cov = (centred * own) @ centred.T / share
        cov += (root[:, 1:] @ root[:, 1:].T - cov) / (1 + 2 * effective / (r * (r + 1)))
        mean += (root[:, 0] - mean) / (1 + effective / r)
        out[:] = cov + mean * mean[:, None]
        la.diagonal(out)[1:] *= 1 + _ROUNDING
    return Normals.of(moments, shares)
