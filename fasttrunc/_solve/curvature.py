"""The Hessian, as the identity plus a correction within the span of some features."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._sources.batch import Batch, effective_size
from .features import Features

# Three kinds of direction, whose errors differ in size: those that truncation clearly distorts or
# that the solver has travelled; those that turn the leading coordinates towards the others; the rest.
STIFF, BORDER, REST = range(3)

_CHUNK = 1 << 16  # feature values at a time, which stay in cache


class Scatter:
    """Weighted sums of the features, over any number of batches."""

    def __init__(self, features: Features, real: type = np.float64) -> None:
        self.features, self._real = features, real
        self.effective = 0.0
        self._total, self._fourth = 0.0, 0.0
        self._origin: Array | None = None
        self._first, self._second = np.zeros(features.size), np.zeros((features.size,) * 2)

    def add(self, batch: Batch) -> None:
        """Add a batch's sample, weighted by what it is worth."""
        worth = min(effective_size(batch.weights), batch.effective)
        weights = (batch.weights * (worth / batch.weights.sum())).astype(self._real)
        self.effective += np.inf if batch.exact else worth
        self._total += worth
        rows = max(256, _CHUNK // max(batch.sample.shape[1], self.features.size))
        for first in range(0, len(weights), rows):
            values = self.features.of_draws(batch.sample[first : first + rows], self._real)
            share = weights[first : first + rows]
            if self._origin is None:  # a flat direction's variance would drown in its mean
                self._origin = (values @ share / max(share.sum(), 1e-30))[:, None]
            values -= self._origin
            self._first += values @ share
            values *= np.sqrt(share)
            self._second += values @ values.T
            lengths = np.einsum("ij,ij->j", values, values)
            self._fourth += float(lengths @ lengths)

    def curvature(self) -> "Curvature":
        """Diagonalise, and pull towards 1 the eigenvalues that differ from it by noise alone."""
        size, mean = self.features.size, self._first / self._total
        if not size:
            return Curvature(self.features, mean, self._second, self._second, 0.0)
        values, vectors = la.eigh(self._second / self._total - mean * mean[:, None])
        values = np.maximum(values, 1e-14 * max(values[-1], 1e-3))
        if self.effective == np.inf:
            return Curvature(self.features, values, vectors, np.eye(size), 0.0)
        noise = self._fourth / self._total**2 / size  # the variance that sampling gives an eigenvalue
        distortion, band = np.abs(np.log(values)), min(2.5 * noise**0.5, 0.7)
        plain = distortion < band
        excess = values[plain] - 1
        if excess.size:  # Ledoit and Wolf's shrinkage, within the band that noise fills
            values[plain] = 1 + excess * max(0.0, 1 - noise * excess.size / (excess @ excess + 1e-300))
        stiff = np.eye(size)[distortion > max(band, 0.4)]
        return Curvature(self.features, values, vectors, stiff, (2 * size + 30) / self.effective)


@dataclass(frozen=True)
class Curvature:
    """Eigenvalues and eigenvectors over the features."""

    features: Features
    values: Array
    vectors: Array
    stiff: Array  # orthonormal rows, over the eigenvectors scaled to unit curvature
    error: float  # the relative variance of a Newton step, from errors in this estimate

    @classmethod
    def of(cls, features: Features, batch: Batch) -> "Curvature":
        """Estimate from one batch: in float32, unless some direction is too flat for it."""
        for real in [np.float64] if batch.exact else [np.float32, np.float64]:
            scatter = Scatter(features, real)
            scatter.add(batch)
            curvature = scatter.curvature()
            if not features.size or curvature.values[0] > 1e-4:
                break
        return curvature

    def watching(self, travelled: Array, noise: float) -> "Curvature":
        """Count a step as stiff too, unless it is mostly noise of this variance, or counted already."""
        if len(self.stiff) == len(self.values):
            return self
        row = self.coordinates(travelled) * np.sqrt(self.values)
        row -= self.stiff @ row @ self.stiff
        length = row @ row
        if length <= max(6 * noise * (len(self.values) - len(self.stiff)), 1e-12):
            return self
        return replace(self, stiff=np.vstack([self.stiff, row / np.sqrt(length)]))

    def coordinates(self, steps: Array) -> Array:
        """Components along the eigenvectors, of a step or a stack of them."""
        return self.features.of_steps(steps) @ self.vectors

    def stiff_part(self, coordinates: Array) -> Array:
        """Project coordinates onto the stiff directions, in the Hessian's metric."""
        root = np.sqrt(self.values)
        return (coordinates * root) @ self.stiff.T @ self.stiff / root

    def solve(self, gradient: Array, ridge: float = 0.0) -> Array:
        """(H + ridge·I)⁻¹ gradient."""
        plain = 1 / (1 + ridge)
        step = self.features.to_step(self.vectors @ (self.coordinates(gradient) * (1 / (self.values + ridge) - plain)))
        step += plain * gradient
        return step

    def counts(self, rank: int, size: int) -> Array:
        """How many of `size` directions are of each kind."""
        stiff, lead = len(self.stiff), self.features.lead
        border = min(lead * (rank + 1 - lead), (size - stiff) // 2)
        return np.array([stiff, border, size - stiff - border])

    def lengths(self, step: Array) -> Array:
        """The squared length in the Hessian's metric, for each kind of direction."""
        coordinates = self.coordinates(step)[None]
        return self.summed(step[None], coordinates, coordinates)

    def summed(self, steps: Array, plain: Array, solved: Array) -> Array:
        """The total `lengths` of a stack of steps, whose coordinates `plain` are replaced by `solved`."""
        scaled = solved * np.sqrt(self.values)
        along = scaled @ self.stiff.T
        stiff, border = np.vdot(along, along), 0.0
        rest = max(np.vdot(scaled, scaled) - stiff, 0.0)
        if not self.features.complete:
            rest += max(sum(inner(step, step) for step in steps) - np.vdot(plain, plain), 0.0)
            if lead := self.features.lead:
                strips = steps[:, :lead, lead:] - self.features.strips(self.stiff_part(plain) @ self.vectors.T)
                border = min(np.vdot(strips, strips), rest)
        return np.array([stiff, border, rest - border], np.float64)

    def weighed(self, step: Array, gains: Array) -> Array:
        """Scale each kind of direction by its own gain."""
        stiff, lead = self.features.to_step(self.vectors @ self.stiff_part(self.coordinates(step))), self.features.lead
        rest = step - stiff
        strip = gains[BORDER] * rest[:lead, lead:]
        rest *= gains[REST]
        rest[:lead, lead:], rest[lead:, :lead] = strip, strip.T
        stiff *= gains[STIFF]
        rest += stiff
        return rest


def inner(a: Array, b: Array) -> float:
    """The inner product of two steps."""
    return float(np.vdot(a, b)) / 2
