"""A normal distribution, held in coordinates that suit its truncated form.

With x = centre + colour·y, the density is proportional to exp(ν·y − ½ Σ tⱼ yⱼ²). The frame is
whitened, so that the truncated distribution has about mean 0 and covariance I, and rotated, so
that the precision is diagonal and the coordinates that truncation changes most come first.

Moments and steps are symmetric matrices over ỹ = (1, y). Moments are E[ỹỹᵀ]. A step Θ adds
½ ỹᵀΘỹ to the log density: its border is δν, its body is −δT, and its corner is zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._base import linalg as la
from .._base.lazy import lazy
from .._base.runtime import product
from .._base.types import Array, Real

WIDE = 128  # directions, above which products of matrices outweigh all other work
_RIDGE = 1e-4  # for columns that are nearly parallel
_LEAST = 1e-300  # a precision whose inverse is still finite
_SINGLE_RANGE = 1e20  # float32 serves scales between this and its inverse
_SINGLE_THINNEST = 1e-6  # and correlation matrices whose least eigenvalue is above this


@dataclass(frozen=True)
class Model:
    """The normal ∝ exp(ν·y − ½ Σ tⱼyⱼ²), where x = centre + colour·y.

    `target` holds the data's moments in this frame, if they are not the identity.
    """

    centre: Array
    colour: Array
    nu: Array
    t: Array
    target: Array | None = None

    @classmethod
    def standard(cls, centre: Array, colour: Array, target: Array | None = None) -> "Model":
        """N(0, I) in the given frame."""
        return cls(centre, colour, np.zeros(colour.shape[1]), np.ones(colour.shape[1]), target)

    @property
    def rank(self) -> int:
        """The number of whitened coordinates."""
        return len(self.t)

    @property
    def mean(self) -> Array:
        """The mean before truncation, in the oracle's coordinates."""
        return self.centre + self.colour @ (self.nu / self.t)

    @property
    def cov(self) -> Array:
        """The covariance before truncation, in the oracle's coordinates."""
        factor = self.colour / np.sqrt(self.t)
        return factor @ factor.T

    @property
    def moments(self) -> Array:
        """E[ỹỹᵀ] before truncation."""
        return join(self.nu / self.t, np.diag(1 / self.t))

    @property
    def theta(self) -> Array:
        """Its parameters in its own frame, as a step from nothing."""
        return bordered(0.0, self.nu, -np.diag(self.t))

    @property
    def data_moments(self) -> Array:
        """Never write to them."""
        return la.identity(self.rank + 1) if self.target is None else self.target

    @property
    def in_data_frame(self) -> "Model":
        """The same normal, in a frame that whitens the data."""
        return self if self.target is None else self.reframed(self.target)

    @lazy
    def white(self) -> Array:
        """The inverse of `colour`."""
        return la.left_inverse(self.colour)

    @lazy
    def columns(self) -> Array:
        """The data's columns as unit rows in this frame, in the type of its matrices."""
        return la.unit_rows(self.colour).astype(storage(self.rank), copy=False)

    @lazy
    def column_factor(self) -> tuple[Array, bool]:
        """The Cholesky factor of the inner products of the columns' squares. A rotation of the frame keeps it."""
        gram = np.square(product(self.columns, self.columns.T))
        la.diagonal(gram)[:] += _RIDGE + len(gram) * np.finfo(gram.dtype).eps
        return linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)

    @lazy
    def divergence(self) -> Array:
        """For each coordinate, the Kullback–Leibler divergence of this normal from N(0, 1)."""
        return _divergence(self.nu, self.t)

    @property
    def log_integral(self) -> float:
        """The log of the integral of exp(ν·y − ½ Σ tⱼ yⱼ²) over all space."""
        return float((self.nu * self.nu / self.t + np.log(2 * np.pi / self.t)).sum() / 2)

    def covariance_of(self, steps: Sequence[Array]) -> Array:
        """That of the statistics ½ ỹᵀFỹ before truncation: gᵀVg′ + ½ tr(FVF′V), where g = F·(1, μ) and V = T⁻¹."""
        forms = np.reshape(steps, (len(steps), self.rank + 1, self.rank + 1))
        sd = self.t**-0.5
        slopes = (forms[:, 1:] @ np.append(1, self.nu / self.t)) * sd
        bodies = (forms[:, 1:, 1:] * sd * sd[:, None]).reshape(len(steps), -1)
        return slopes @ slopes.T + bodies @ bodies.T / 2

    def covariance_times(self, step: Array) -> Array:
        """The rate at which a step changes `moments`: VΘV + gm̃ᵀ + m̃gᵀ, where m̃ = (1, μ) and g = VΘm̃."""
        variances = np.append(0, 1 / self.t)
        mean = np.append(1, self.nu / self.t)
        half = np.outer(variances * (step @ mean), mean)
        return step * variances * variances[:, None] + half + half.T

    def to_x(self, y: Array) -> Array:
        """Rows in the oracle's coordinates."""
        return self.centre + (product(y, self.colour.T) if y.ndim == 2 else self.colour @ y)

    def to_y(self, x: Array) -> Array:
        """Rows in this frame."""
        return product(x - self.centre, self.white.T) if x.ndim == 2 else self.white @ (x - self.centre)

    def widened(self, spread: float) -> "Model":
        """With the same mean, and every standard deviation multiplied by `spread`."""
        return replace(self, nu=self.nu / spread**2, t=self.t / spread**2)

    def with_natural(self, nu: Array, precision: Array, floor: float = _LEAST) -> "Model":
        """Take new parameters, given in this frame, and rotate to suit them."""
        t, vectors = (part.astype(np.float64, copy=False) for part in la.eigh(precision))
        return self._rotated(nu, np.maximum(t, floor), vectors)

    def _rotated(self, nu: Array, t: Array, vectors: Array) -> "Model":
        """Likewise, from the precision's eigenvalues and eigenvectors."""
        nu = nu @ vectors
        order = np.argsort(-_divergence(nu, np.maximum(t, 1e-200)), kind="stable")
        vectors = vectors[:, order]
        target = None if self.target is None else _mapped(self.target, np.zeros(self.rank), vectors.T)
        model = Model(self.centre, product(self.colour, vectors), nu[order], t[order], target)
        vars(model).update({name: value for name, value in vars(self).items() if name == "column_factor"})
        return model

    def with_normal(self, mean: Array, cov: Array) -> "Model":
        """Take a new mean and covariance, given in the oracle's coordinates."""
        precision = la.symmetric(np.linalg.inv(self.white @ cov @ self.white.T))
        return self.with_natural(precision @ self.to_y(mean), precision)

    def stepped(self, step: Array, floor: float) -> "Model":
        """Add a step. `floor` guards against rounding only: the step must keep the precision definite."""
        precision = np.negative(step[1:, 1:], dtype=storage(self.rank))
        la.diagonal(precision)[:] += self.t
        return self.with_natural(self.nu + step[0, 1:], precision, floor)

    def reframed(self, moments: Array, ridge: float = 1e-3) -> "Model":
        """The same normal, in the frame that whitens these moments. `ridge` limits the zoom."""
        mean, cov = split(moments)
        factor = np.linalg.cholesky((cov + ridge * np.eye(self.rank)) / (1 + ridge))
        # A thin region's precisions can span 10¹⁶. Eigenvalues would lose the least, and singular values keep it.
        _, roots, turn = np.linalg.svd(np.sqrt(self.t)[:, None] * factor)
        target = None if self.target is None else _mapped(self.target, mean, np.linalg.inv(factor))
        frame = Model.standard(self.to_x(mean), self.colour @ factor, target)
        return frame._rotated((self.nu - self.t * mean) @ factor, np.maximum(roots[::-1] ** 2, _LEAST), turn[::-1].T)

    def bridge_to(self, other: "Model") -> Array:
        """The matrix that carries ỹ from this frame to another."""
        bridge = np.eye(self.rank + 1)
        bridge[1:, 0] = other.to_y(self.centre)
        bridge[1:, 1:] = other.white @ self.colour
        return bridge

    def step_to(self, other: "Model") -> Array:
        """The step that leads from this normal to another."""
        bridge = other.white @ self.colour
        body = np.diag(self.t) - (bridge.T * other.t) @ bridge
        return bordered(0.0, (other.nu - other.t * other.to_y(self.centre)) @ bridge - self.nu, body)


def storage(rank: int) -> Real:
    """The type for matrices of this order. For wide ones, float32 halves the cost, and errs far below the noise."""
    return np.float32 if rank > WIDE else np.float64


def working_type(model: Model) -> Real:
    """float32, unless its rounding in data coordinates would show in some thin direction of the data."""
    if model.colour.shape[0] > model.rank:
        return np.float64  # draws must stay in the data's subspace
    lengths = np.sqrt(np.einsum("ij,ij->i", model.colour, model.colour))
    if lengths.min() < 1 / _SINGLE_RANGE or lengths.max() > _SINGLE_RANGE:
        return np.float64
    unit = model.colour / lengths[:, None]
    return np.float32 if la.definite(unit @ unit.T, -_SINGLE_THINNEST) else np.float64


def bordered(corner: float, border: Array, body: Array) -> Array:
    """Assemble a symmetric matrix over (1, y)."""
    matrix = np.empty((len(body) + 1,) * 2, body.dtype)
    matrix[0, 0] = corner
    matrix[1:, 1:] = body
    matrix[0, 1:] = matrix[1:, 0] = border
    return matrix


def join(mean: Array, cov: Array) -> Array:
    """The moments of a mean and a covariance."""
    return bordered(1.0, mean, cov + np.outer(mean, mean))


def split(moments: Array) -> tuple[Array, Array]:
    """The inverse of `join`."""
    mean = moments[0, 1:].astype(np.float64)
    return mean, moments[1:, 1:] - np.outer(mean, mean)


def _mapped(moments: Array, origin: Array, matrix: Array) -> Array:
    mean, cov = split(moments)
    return join(matrix @ (mean - origin), matrix @ cov @ matrix.T)


def _divergence(nu: Array, t: Array) -> Array:
    return (t + nu * nu / t - 1 - np.log(t)) / 2
