"""The one record that solvers leave for inference, in a plain form that a result can store.

Only the r directions u that the region reads are fitted. Given u, the outcomes are an ordinary regression with the
slopes B. A step Θ, as in `Parameters`, changes the estimate M = [coefficients; Σ] by gain·Θ·gainᵀ, less its first p
columns. In a frame that whitens the data, where u has the covariance V,

    gain = [[termsᵀ, the coefficients of u], [0, B·V]].
"""

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.least_squares import LeastSquares
from .._kernels.many import whitened
from .family import Family


class Record(TypedDict):
    """A fit to moments has no need of the last three, since its data give them on first use."""

    size: int  # r
    free: str | None  # the value of a `Family`
    gain: Array
    inverse: Array  # of one row's information; 0 for known parameters, and NaN if it is not definite
    slopes: NotRequired[Array]  # B. Without it, further columns of `gain` span what u leaves of the outcomes
    log_mass: NotRequired[float]
    loglik: NotRequired[float]
    loglik_error: NotRequired[float]


def record_of_normal(slopes: Array, nu: Array, t: Array, information: Array, family: Family) -> Record:
    """For rows that share the normal (ν, t) of a `Model`. The information is along every feature of its frame."""
    gain = _gain(np.ones((1, 1)), (nu / t)[None], slopes / t)
    free = family.among_features(len(t))
    found = la.definite_inverse(information[free, free].astype(np.float64))
    inverse = np.zeros(information.shape)
    inverse[free, free] = np.nan if found is None else found
    return Record(size=len(t), free=family.value, gain=gain, inverse=inverse, slopes=slopes)


def record_of(slopes: Array, gain: Array, roots: Array) -> Record:
    """For one set of some `Fits`."""
    return Record(size=slopes.shape[1], free=Family.BOTH.value, gain=gain, inverse=roots.T @ roots, slopes=slopes)


class Fits(NamedTuple):
    """A stack of estimates, with what their records are made of. Every field has a first axis for the data sets."""

    coef: Array
    cov: Array
    slopes: Array
    gain: Array
    roots: Array  # rows: steps whose squares add up to the inverse of one row's information
    definite: Array  # whether that information is

    @classmethod
    def of(cls, plain: LeastSquares, slopes: Array, change: Array, cov: Array, information: Array) -> "Fits":
        """From the fits of u, which least squares takes to be N(0, I): the `change` in its coefficients, and V."""
        across = slopes.swapaxes(1, 2)
        moves = slopes @ cov
        half = (moves - slopes) / 2 @ across
        whole = half + half.swapaxes(1, 2) + plain.cov
        roots, pivots = whitened(information)
        return cls(plain.coef + change @ across, whole, slopes, _gain(plain.terms, change, moves), roots, pivots > 0)


def _gain(terms: Array, coef: Array, moves: Array) -> Array:
    """The matrix above, or a stack of them."""
    p, r = coef.shape[-2:]
    gain = np.zeros((*coef.shape[:-2], p + moves.shape[-2], p + r))
    gain[..., :p, :p] = terms.swapaxes(-1, -2)
    gain[..., :p, p:] = coef
    gain[..., p:, p:] = moves
    return gain
