"""Fit a mixture of normals to the density that would be the best proposal, by weighted EM (Cappé and others, 2008)."""

import numpy as np
from scipy import special

from ..._base.types import Array
from ..interface import effective_size
from .normals import Normals

_MOST = 8  # components
_POINTS_EACH = 8  # effective points for each parameter, without which a further component would fit noise
_WASTEFUL = 1.6  # the variance over the least possible, above which a further component is tried
_ADDED = 2  # components that one round adds, at most
_STEPS = 2  # of EM, after each new component
_LIGHTEST = 0.01  # share of a component that is kept


def refitted(mixture: Normals, points: Array, target: Array, density: Array, rng: np.random.Generator) -> Normals:
    """`target` weighs the points as a sample of the best proposal, and `density` is the log of that, up to a constant.

    Where the mixture covers that sample poorly, a component is added.
    """
    r = points.shape[1] - 1
    parameters = r * (r + 3) / 2
    target = target / target.sum()
    most = min(effective_size(target) / (_POINTS_EACH * parameters), _MOST)
    logs = mixture.log_densities(points)
    for added in range(_ADDED + 1):
        for _ in range(_STEPS):
            mixture = _em_step(mixture, points, target * _responsibilities(logs)[0])
            logs = mixture.log_densities(points)
        log_mixture = _responsibilities(logs)[1]
        ratios = density - log_mixture
        wanting = target * np.exp(ratios - ratios.max())
        if added == _ADDED or len(logs) + 1 > most or np.log(wanting.sum()) + ratios.max() < np.log(_WASTEFUL):
            break
        seed = _seed(mixture, points, wanting / wanting.sum(), log_mixture, rng)
        mixture = Normals.joined([mixture, seed])
        logs = np.vstack([logs, seed.log_densities(points)])
    return mixture


def _seed(mixture: Normals, points: Array, wanting: Array, log_mixture: Array, rng: np.random.Generator) -> Normals:
    """A new component for the points that add the most variance: for all of them, or for those on one side."""
    main = mixture.taken(np.full(2, mixture.amounts.argmax()))
    z = points @ main.forms[0].T
    place = z[rng.choice(len(points), p=wanting)]
    weights = np.array([wanting, wanting * (z @ place >= min(place @ place / 2, np.linalg.norm(place)))])
    seeds = _matched(main, points, weights)._replace(amounts=np.full(2, 1 / (len(mixture.amounts) + 1)))
    left = special.expit(log_mixture - seeds.log_densities(points)) @ wanting
    return seeds.taken(left.argmin(keepdims=True))


def _responsibilities(logs: Array) -> tuple[Array, Array]:
    """With the log of the mixture's density."""
    top = logs.max(0)
    shares = np.exp(logs - top)
    total = shares.sum(0)
    return shares / total, top + np.log(total)


def _em_step(mixture: Normals, points: Array, weights: Array) -> Normals:
    shares = weights.sum(1)
    kept = np.argsort(-shares)[: min(np.count_nonzero(shares > _LIGHTEST), _MOST)]
    return _matched(mixture.taken(kept), points, weights[kept]).sharing(1.0)


def _matched(old: Normals, points: Array, weights: Array) -> Normals:
    """The normal of the points, for each row of weights.

    The old mean and covariance count as one point for each of their entries, so a few heavy points cannot collapse it.
    """
    r = points.shape[1] - 1
    shares = weights.sum(1)
    weights = weights / shares[:, None]
    effective = 1 / np.einsum("kj,kj->k", weights, weights)
    means = weights @ points[:, 1:]
    centred = points[:, 1:].T - means[:, :, None]
    covs = (centred * weights[:, None]) @ centred.transpose(0, 2, 1)
    covs += (old.roots @ old.roots.transpose(0, 2, 1) - covs) / (1 + 2 * effective / (r * (r + 1)))[:, None, None]
    means += (old.means - means) / (1 + effective / r)[:, None]
    return Normals.of(means, np.linalg.cholesky(covs), shares)
