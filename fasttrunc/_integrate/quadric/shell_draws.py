"""A normal between two concentric ellipsoids. The mass and the moments are exact, and so are the draws."""

import math
from collections.abc import Callable

import numpy as np

from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from .. import costs
from ..interface import EmptyError
from ..union import Integrator, LogMass
from .ellipsoids import NodeMixture, Shells

_VALUES = 1 << 19  # drawn at a time
_STARTS = 256
_FAIR, _PATIENCE = 1e-3, 5e9  # exact draws are made if this share is accepted, or if this much work would do


class Shell(Integrator):
    """Proposals come from the normal times exp(−sQ), at the saddle point s; exp(s·(Q − level)) accepts them."""

    def __init__(self, source: Shells, model: Model, fallback: Callable[[Array, Array, Array], Integrator]) -> None:
        self._source, self._model, self._fallback = source, model, fallback
        self._instead: Integrator | None = None

    @property
    def log_bound(self) -> float:
        if self._mixture is None or self._instead:
            return self.mass(0, 0).log
        (scales, centre, _), (s, level) = self._mixture.form, self._mixture.saddle
        return float(s * level - np.sum(np.log1p(2 * s * scales) / 2 + s * scales * centre**2 / (1 + 2 * s * scales)))

    def mass(self, rtol: float, work: float) -> LogMass:
        return LogMass(self._mixture.log_mass if self._mixture else -math.inf, 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        if self._mixture is None:
            raise EmptyError
        to_y = self._mixture.to_y
        image = self._model.colour @ to_y[1:, 1:]
        return self._model.to_x(to_y[1:, 0]), image @ self._mixture.cov @ image.T

    def expect(self, size: int) -> None:
        share, price = math.exp(self.mass(0, 0).log - self.log_bound), costs.plain_draw(self._model.rank, 0)
        if share < _FAIR and size * price > share * _PATIENCE:
            mean, cov = self.moments(0)
            self._instead = self._fallback(mean, cov, self._onto())
            self._instead.why_inexact = f"tilting accepts only {share:.0e} of its proposals in this thin shell"
            self._instead.expect(size)

    def attempt(self, count: int) -> Array:
        if self._instead:
            return self._instead.attempt(count)
        assert self._mixture is not None
        (scales, centre, (low, high)), (s, level) = self._mixture.form, self._mixture.saddle
        rng, variances, most, kept = (
            self._source.simulation.rng,
            1 / (1 + 2 * s * scales),
            _VALUES // len(scales) + 1,
            [],
        )
        for size in (min(most, count - first) for first in range(0, count, most)):
            offsets = rng.standard_normal((size, len(scales))) * np.sqrt(variances) - centre * variances
            squares = offsets**2 @ scales
            kept.append(
                offsets[(low <= squares) & (squares <= high) & (rng.exponential(size=size) > s * (level - squares))]
            )
        vectors = self._mixture.to_y[1:, 1:]
        return self._model.to_x(vectors @ centre) + np.concatenate(kept) @ (self._model.colour @ vectors).T

    def _onto(self) -> Array:
        """Some points in the middle of the shell: draws, moved along their radii."""
        assert self._mixture is not None
        (scales, centre, interval), vectors = self._mixture.form, self._mixture.to_y[1:, 1:]
        offsets = self._source.simulation.rng.standard_normal((_STARTS, len(scales))) - centre
        offsets *= np.sqrt(np.mean(interval) / (offsets**2 @ scales))[:, None]
        return self._model.to_x((centre + offsets) @ vectors.T)

    @lazy
    def _mixture(self) -> NodeMixture | None:
        try:
            return self._source.mixture(self._model)
        except EmptyError:
            return None
