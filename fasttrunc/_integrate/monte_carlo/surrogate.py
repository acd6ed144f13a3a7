"""A smooth stand-in for an oracle, whose integrals are known: a logistic function of a quadratic form.

It is written in z, the model's coordinates scaled to N(0, I), where the form is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model

_ALONE = 4  # leading coordinates that get coefficients of their own; more fit everyday rules no better
_KNOTS = 5  # of the broken line in the precision, which gives the other squares theirs
_REACHING = 1.5  # a coordinate's mean square, where the hits have 1, above which its square may not be positive
_RIDGE = 0.3  # keeps the fit finite where the form separates the hits from the misses
_STEPS = 12  # of Newton's method, at most
_SETTLED = 0.01  # a smaller rise in the log-likelihood ends the steps
_DIGITS = 25.0  # the quadrature neglects terms and tails below exp(−25)
_FREQUENCIES = np.geomspace(1e-3, _DIGITS / math.pi, 24)  # at which to look for the end of the integrand


class Surrogate(NamedTuple):
    """g(z) = logistic(constant + Σ linearⱼ·zⱼ + squareⱼ·zⱼ²)."""

    constant: float
    linear: Array
    square: Array

    @classmethod
    def fitted(cls, model: Model, y: Array, hits: Array, misses_kept: float) -> tuple["Surrogate", Array]:
        """By logistic regression on labelled draws, among which are only a share of the misses. Also g there.

        Where the normal reaches far beyond the hits, a positive square would make g rise again beyond the pilot.
        The statistics are huge there, so a few rare draws would have to cancel a large part of its integral.
        """
        z = ((y - model.nu / model.t) * np.sqrt(model.t)).astype(y.dtype, copy=False)
        reaching = 1 / model.t + (model.nu / model.t) ** 2 > _REACHING
        linear, square = _bases(model)
        found = cls._regressed(z, hits, linear, square)
        if (rising := reaching & (found.square > 0)).any():
            found = cls._regressed(z, hits, linear, square * ~rising[:, None])
            found.square[reaching & (found.square > 0)] = 0
        found = found._replace(constant=found.constant + math.log(misses_kept))
        logits = z @ found.linear.astype(z.dtype) + (z * z) @ found.square.astype(z.dtype)
        return found, special.expit(found.constant + logits.astype(np.float64))

    @classmethod
    def _regressed(cls, z: Array, hits: Array, linear: Array, square: Array) -> "Surrogate":
        """With its coefficients in the span of these columns."""
        terms = np.column_stack([np.ones(len(z)), z @ linear.astype(z.dtype), (z * z - 1) @ square.astype(z.dtype)])
        constant, of_linear, of_square = np.split(_logistic_regression(terms, hits), [1, 1 + linear.shape[1]])
        square = square @ of_square
        return cls(float(constant[0] - square.sum()), linear @ of_linear, square)

    def moments(self, model: Model) -> Array:
        """E[g·ỹỹᵀ], from logistic(u) = ½ + ∫₀^∞ sin(ωu)/sinh(πω) dω. Under exp(iωu), z is normal with complex moments.

        The midpoint rule with spacing h is exact but for the chance that |u| exceeds 2π/h.
        """
        spacing = 2 * math.pi / self._reach()
        faded = self._log_transform(_FREQUENCIES).real - math.pi * _FREQUENCIES < -_DIGITS
        last = _FREQUENCIES[faded].min(initial=_FREQUENCIES[-1])
        omega = spacing * (np.arange(math.ceil(last / spacing)) + 0.5)
        weights = spacing * np.exp(self._log_transform(omega)) / np.sinh(math.pi * omega)

        variances = 1 / (1 - 2j * np.outer(omega, self.square))
        means = np.ones((len(omega), model.rank + 1), complex)
        means[:, 1:] = model.nu / model.t + 1j * np.outer(omega, self.linear) * variances / np.sqrt(model.t)
        weighted = weights[:, None] * means
        moments = np.vstack([weighted.real, weighted.imag]).T @ np.vstack([means.imag, means.real])
        la.diagonal(moments)[1:] += (weights @ variances).imag / model.t
        return moments + model.moments / 2

    def _log_transform(self, omega: Array) -> Array:
        """The log of E exp(iωu)."""
        slopes = 2 * np.outer(omega, self.square)
        shifts = np.outer(omega, self.linear) ** 2 / (1 + slopes**2)
        size = -np.sum(np.log1p(slopes**2) / 4 + shifts / 2, 1)
        return size + 1j * (omega * self.constant + np.sum(np.arctan(slopes) - shifts * slopes, 1) / 2)

    def _reach(self) -> float:
        """A bound on |u| (Laurent and Massart, 2000), with room for the logistic function's own tail."""
        variance = self.linear @ self.linear + 2 * self.square @ self.square
        tail = math.sqrt(2 * _DIGITS * variance) + 2 * _DIGITS * np.abs(self.square).max()
        return float(abs(self.constant + self.square.sum()) + tail + _DIGITS)


def _bases(model: Model) -> tuple[Array, Array]:
    """Orthonormal columns that span the linear coefficients, and the squares'.

    The frame whitens the hits. So a coordinate's ν and t show how the region bears on it, and few terms are needed.
    """
    alone = np.eye(min(_ALONE, model.rank), model.rank)
    shifts = [model.nu * model.t**-0.5, model.nu * model.t**-1.5]
    others = model.t[min(_ALONE, model.rank - 1) :]
    knots = np.linspace(others.min(), others.max(), _KNOTS)
    hats = [np.interp(model.t, knots, height) for height in np.eye(_KNOTS)]
    linear, square = (la.row_span(la.unit_rows(np.vstack([alone, *rows])), model.rank) for rows in (shifts, hats))
    return linear.T, square.T


def _logistic_regression(terms: Array, hits: Array) -> Array:
    """Newton's method from zero, where the curvature is greatest, so its steps fall short and do not overshoot."""
    coef = np.zeros(terms.shape[1])
    for _ in range(_STEPS):
        chance = special.expit(terms @ coef)
        score = (hits - chance) @ terms - _RIDGE * coef
        information = (terms.T * (chance * (1 - chance))) @ terms + _RIDGE * np.eye(len(coef))
        step = np.linalg.solve(information, score)
        coef += step
        if step @ score < 2 * _SETTLED:
            break
    return coef
