"""One row's Fisher information H: the identity, corrected in full along a few features and by two cumulants a face.

A direction's *curvature* is the eigenvalue of H along it.
"""

import numpy as np

from ..._base import linalg as la
from ..._base.lazy import lazy
from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.interface import Integral
from ..._kernels.algebra import scatter, step_lengths
from ..family import Family
from .features import ChosenFeatures, Features
from .sites import Sites

_LANES = 256  # draws at a time, whose features stay in cache
_ROUNDING = 2e-16
_DISTORTED = 0.4  # a direction is stiff if the log of its curvature is at least this far from 0
# Sampling spreads eigenvalues within 2 of their standard deviations (Marchenko and Pastur). This leaves a margin.
_NOISE_BAND = 2.5
_WIDEST_BAND = 0.7  # eigenvalues farther than this from 1 are never taken for noise


class Information:
    """H, as one batch measures it. Coordinates list the features' eigenvectors first, and then the sites' features.

    Attributes
    ----------
    values, vectors
        The eigenvalues and eigenvectors of the features' covariance.
    stiff
        Orthonormal rows, over the eigenvectors scaled to unit curvature.
    effective
        The draws that the estimate is worth.
    """

    def __init__(self, model: Model, family: Family, features: Features, sites: Sites | None, batch: Integral) -> None:
        self.features = features
        self.sites = sites
        self._model = model
        self._family = family
        self.effective = np.inf if batch.exact else min(batch.sample_size, batch.effective)
        cov, spread = _covariance(features, batch)
        values, self.vectors = la.eigh(cov) if features.size else (cov.diagonal(), cov)
        band = min(_NOISE_BAND * spread**0.5, _WIDEST_BAND)
        least = _ROUNDING * len(values) * values.max(initial=1e-3)  # rounding can leave a flat direction no curvature
        self.values = np.maximum(values, least)
        shrink(self.values, spread, band)
        self.stiff = features.identity[np.abs(np.log(self.values)) > max(band, _DISTORTED)]

    @lazy
    def counts(self) -> list[int]:
        """How many directions there are of each kind."""
        stiff = len(self.stiff)
        sites = self.sites.count if self.sites else 0
        return [stiff, 2 * sites, self._family.size(self._model.rank) - stiff]

    def coordinates(self, steps: Array) -> Array:
        """Aᵀ·step, for a step or a stack of them, where A has a column for each coordinate."""
        own = self.features.of_steps(steps) @ self.vectors
        return np.concatenate([own, self.sites.of_steps(steps)], axis=-1) if self.sites else own

    def bilinear(self, left: Array, right: Array) -> Array:
        """`coordinates`, of the functions Θ → pᵀΘq."""
        own = self.features.bilinear(left, right) @ self.vectors
        return np.hstack([own, self.sites.bilinear(left, right)]) if self.sites else own

    def to_step(self, coefficients: Array) -> Array:
        """A·coefficients. Those of the sites may be left off."""
        size = len(self.values)
        step = self.features.to_step(self.vectors @ coefficients[:size])
        if self.sites and len(coefficients) > size:
            step += self._family.project(self.sites.to_step(coefficients[size:]), self._model)
        return step

    def excess(self, coordinates: Array) -> Array:
        """D·coordinates along the last axis, where H⁻¹ = I + A·D·Aᵀ."""
        if not self.sites:
            return coordinates * (1 / self.values - 1)
        own, sites = np.split(coordinates, [len(self.values)], axis=-1)
        return np.concatenate([own @ self._beyond_sites, self.sites.inverse_excess(sites)], axis=-1)

    def times(self, step: Array) -> Array:
        """H·step, by the features alone."""
        return step + self.to_step((self.features.of_steps(step) @ self.vectors) * (self.values - 1))

    def squared_lengths(self, scores: Array, steps: Array, total: float) -> list[float]:
        """For each kind, the sum of the squared lengths in the Hessian's metric of some steps H⁻¹·score + step.

        `scores` and `steps` are rows of coordinates, and `total` is the plain squared length of all the score + step.
        """
        size = len(self.values)
        stiff, measured, plain = step_lengths(scores, steps, self.values, self.stiff, np.empty(size))
        sites = self.sites.squared_length(scores[:, size:], steps[:, size:]) if self.sites else 0.0
        return [stiff, sites, max(measured - stiff, 0.0) + (0.0 if self.features.complete else max(total - plain, 0.0))]

    def mean_squares(self, step: Array, coordinates: Array) -> list[float]:
        """A step's squared length along one direction of each kind."""
        lengths = self.squared_lengths(0 * coordinates[None], coordinates[None], inner(step, step))
        return [length / max(count, 1) for length, count in zip(lengths, self.counts, strict=True)]

    def squared_length(self, step: Array) -> float:
        """step·H·step, by the features alone."""
        along = self.features.of_steps(step) @ self.vectors
        return max(inner(step, step) + float(along**2 @ (self.values - 1)), 0.0)

    def stiff_part(self, coordinates: Array) -> Array:
        """Project a step's coordinates onto the stiff directions, in the Hessian's metric."""
        root = np.sqrt(self.values)
        return (coordinates[: len(root)] * root) @ self.stiff.T @ self.stiff / root

    @lazy
    def _beyond_sites(self) -> Array:
        """The features' block of D: their inverse covariance, less the inverse of what the sites alone make of it.

        Then H has the measured covariance on the features, and stays definite however wrong the sites are.
        """
        assert self.sites is not None
        units = self.features.identity
        overlap = (self.features.bilinear(*self.sites.factors()) @ self.vectors).T
        return units / self.values - np.linalg.inv(units + self.sites.excess(overlap) @ overlap.T)


def shrink(values: Array, spread: float, band: float) -> None:
    """Pull towards 1 the eigenvalues that differ from it by noise alone, of variance `spread`.

    Where |log λ| < band, λ − 1 is scaled by 1 − spread / mean (λ − 1)², after Ledoit and Wolf (2004).
    """
    near = np.abs(np.log(values)) < band
    excess = values[near] - 1
    values[near] -= excess * min(1.0, spread * len(excess) / (excess @ excess + 1e-300))


def _covariance(features: Features, batch: Integral) -> tuple[Array, float]:
    """The covariance in the features' basis, and the variance that sampling gives its eigenvalues."""
    size = len(features.scale)
    if batch.covariance_of_products and isinstance(features, ChosenFeatures) and not features.complete:
        return features.in_basis(batch.covariance_of_products(*features.parts)), 0.0
    if batch.covariance or not size:
        steps = [features.to_step(unit) for unit in features.identity]
        return batch.covariance(steps) if batch.covariance and size else np.empty((0, 0)), 0.0
    cov, fourth = feature_covariance(features.pairs, features.scale, features.rows(batch.sample), batch.weights)
    spread = 0.0 if batch.exact else fourth / max(cov.trace(), 1e-150) ** 2 * features.size
    spread *= max(batch.sample_size / batch.effective, 1)  # draws from chains are worth less than they look
    return features.in_basis(cov), spread


def feature_covariance(pairs: Array, scale: Array, rows: Array, weights: Array) -> tuple[Array, float]:
    """Over the `rows` of some weighted draws. Also return the sum of (weight·length²)², which gives its noise."""
    size = len(scale)
    cov = np.zeros((size, size))
    space = np.empty((size + 2, min(_LANES, len(weights)))), np.empty((size + 1, size))
    fourth = scatter(rows, pairs, scale, weights / weights.sum(), *space, cov)
    return cov, fourth


def inner(a: Array, b: Array) -> float:
    """The inner product of two steps."""
    return float(np.vdot(a, b)) / 2
