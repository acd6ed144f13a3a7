"""Exact draws between two concentric ellipsoids, by exponential tilting and rejection."""

import math
from dataclasses import replace

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model, join
from .. import costs
from ..interface import Sampler
from ..monte_carlo.adaptive import MonteCarlo
from ..monte_carlo.resampling import Resampler
from ..simulation import Simulation
from .node_mixture import NodeMixture

_VALUES = 1 << 19  # drawn at a time
_STARTS = 256
_FAIR = 1e-3  # exact draws are made if this share of the proposals is accepted
_PATIENCE = 5e9  # or if they take less work than this


class ShellSampler(Sampler):
    """Proposals come from the normal times exp(−sQ), at the saddle point s; exp(s·(Q − level)) accepts them."""

    def __init__(self, simulation: Simulation, model: Model, mixture: NodeMixture) -> None:
        self._simulation = simulation
        self._model = model
        self._mixture = mixture
        self._instead: Resampler | None = None

    @property
    def log_bound(self) -> float:
        if self._instead:
            return self._mixture.log_mass
        s, level = self._mixture.saddle
        added = 2 * s * self._mixture.scales
        return float(s * level - np.sum(np.log1p(added) + added * self._mixture.centre**2 / (1 + added)) / 2)

    def expect(self, size: int) -> None:
        model = self._model
        share = math.exp(self._mixture.log_mass - self.log_bound)
        if share < _FAIR and size * costs.plain_draw(model.rank, 0) > share * _PATIENCE:
            frame = model.reframed(join(self._mixture.to_y[1:, 0], self._cov_of_y()), 0.0)
            self._instead = MonteCarlo(replace(self._simulation, examples=self._points_inside()), frame).sampler()
            self._instead.reason = f"tilting accepts only {share:.0e} of its proposals in this thin shell"
            self._instead.expect(size)

    def attempt(self, count: int) -> Array:
        if self._instead:
            return self._instead.attempt(count)
        mixture = self._mixture
        rng = self._simulation.rng
        s, level = mixture.saddle
        low, high = mixture.interval
        variances = 1 / (1 + 2 * s * mixture.scales)
        most = _VALUES // len(variances) + 1
        kept = []
        for size in (min(most, count - first) for first in range(0, count, most)):
            offsets = rng.standard_normal((size, len(variances))) * np.sqrt(variances) - mixture.centre * variances
            squares = offsets**2 @ mixture.scales
            accepted = rng.exponential(size=size) > s * (level - squares)
            kept.append(offsets[(low <= squares) & (squares <= high) & accepted])
        return self._placed(np.concatenate(kept))

    def _cov_of_y(self) -> Array:
        vectors = self._mixture.to_y[1:, 1:]
        return vectors @ self._mixture.cov @ vectors.T

    def _points_inside(self) -> Array:
        """Some in the middle of the shell: draws, moved along their radii."""
        mixture = self._mixture
        offsets = self._simulation.rng.standard_normal((_STARTS, len(mixture.scales))) - mixture.centre
        return self._placed(offsets * np.sqrt(np.mean(mixture.interval) / (offsets**2 @ mixture.scales))[:, None])

    def _placed(self, offsets: Array) -> Array:
        """From offsets along the ellipsoids' axes, to the oracle's coordinates."""
        model = self._model
        vectors = self._mixture.to_y[1:, 1:]
        centre = model.to_x(model.nu / model.t + vectors @ self._mixture.centre)
        return centre + offsets @ (model.colour @ vectors).T
