"""Fit a mixture of normals to the density that would be the best proposal, by weighted EM (Cappé and others, 2008)."""

import math

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._kernels.mixture import matched, shared_out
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
    r = len(points) - 1
    parameters = r * (r + 3) / 2
    target = target / target.sum()
    most = min(effective_size(target) / (_POINTS_EACH * parameters), _MOST)
    parts = shared_out(mixture.log_densities(points), target)[0] if len(mixture.amounts) > 1 else target[None]
    for added in range(_ADDED + 1):
        for _ in range(_STEPS if len(parts) > 1 else 1):
            mixture = _heaviest(Normals.of(*matched(mixture.roots, points, parts)))
            logs = mixture.log_densities(points)
            parts, log_mixture = shared_out(logs, target)
        ratios = density - log_mixture
        top = ratios.max()
        wanting = target * np.exp(ratios - top)
        if added == _ADDED or len(logs) + 1 > most or math.log(wanting.sum()) + top < math.log(_WASTEFUL):
            break
        seed = _seed(mixture, points, wanting / wanting.sum(), log_mixture, rng)
        mixture = Normals.joined([mixture, seed])
        parts = shared_out(np.concatenate([logs, seed.log_densities(points)]), target)[0]
    return mixture


def _seed(mixture: Normals, points: Array, wanting: Array, log_mixture: Array, rng: np.random.Generator) -> Normals:
    """A new component for the points that add the most variance: for all of them, or for those on one side."""
    main = mixture.taken(np.full(2, mixture.amounts.argmax()))
    z = main.forms[0] @ points
    place = z[:, rng.choice(len(wanting), p=wanting)]
    weights = np.array([wanting, wanting * (place @ z >= min(place @ place / 2, math.sqrt(place @ place)))])
    seeds = Normals.of(matched(main.roots, points, weights)[0], 1 / (len(mixture.amounts) + 1))
    left = special.expit(log_mixture - seeds.log_densities(points)) @ wanting
    return seeds.taken(left.argmin(keepdims=True))


def _heaviest(mixture: Normals) -> Normals:
    """Its amounts add up to 1, before and after."""
    count = min(sum(share > _LIGHTEST for share in mixture.amounts.tolist()), _MOST)
    return mixture if count == len(mixture.amounts) else mixture.taken(np.argsort(-mixture.amounts)[:count]).sharing(1)
