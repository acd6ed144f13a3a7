"""A stack of data sets that are each cut along one direction u. A single fit is a stack of one.

Only u is fitted. Given u the outcomes are an ordinary regression, which least squares has already solved.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._frame.least_squares import LeastSquares
from .record import Fits

ENTROPY = (math.log(2 * math.pi) + 1) / 2  # of a standard normal


class Projected(NamedTuple):
    """Each set's least squares, of all its outcomes and of u."""

    plain: LeastSquares
    loglik: Array  # of the outcomes, given u
    coef: Array  # of u
    sd: Array  # of its residuals
    slopes: Array  # of the outcomes on u, for one sd

    @classmethod
    def of(cls, plain: LeastSquares, log_volume: Array, along: Array) -> "Projected":
        """For u = along·y. `log_volume` is half the log determinant of the residuals' covariance."""
        image = np.einsum("sab,sb->sa", plain.cov, along)
        sd = np.sqrt(np.einsum("sa,sa->s", image, along))
        loglik = plain.n * (np.log(sd) - log_volume - (along.shape[1] - 1) * ENTROPY)
        return cls(plain, loglik, np.einsum("sia,sa->si", plain.coef, along), sd, image / sd[:, None])

    @property
    def start(self) -> Array:
        """The coefficients of u, and then its sd."""
        return np.concatenate([self.coef, self.sd[:, None]], 1)

    def taken(self, kept: Array) -> "Projected":
        """Only the sets that this mask keeps."""
        return self if kept.all() else Projected(self.plain.taken(kept), *(field[kept] for field in self[1:]))

    def moved(self, coef: Array, sd: Array, terms: Array) -> "Projected":
        """For one outcome, which is u: as if least squares had given this estimate, with these terms."""
        plain = LeastSquares(self.plain.n, coef[..., None], (sd * sd)[:, None, None], terms)
        return Projected(plain, self.loglik, coef, sd, sd[:, None])

    def fits(self, change: Array, variance: Array, information: Array) -> Fits:
        """From the fit of u in the units of its least squares, as in `Fits.of`."""
        return Fits.of(self.plain, self.slopes[..., None], change[..., None], variance[:, None, None], information)
