"""The one record that solvers leave for inference, in a plain form that a result can store.

Only the r directions u that the region reads are fitted. Given u, the outcomes are an ordinary regression with the
slopes B. A step Θ, as in `Parameters`, changes the estimate M = [coefficients; Σ] by gain·Θ·gainᵀ, less its first p
columns. In a frame that whitens the data, where u has the covariance V,

    gain = [[termsᵀ, the coefficients of u], [0, B·V]].
"""

from typing import NotRequired, TypedDict

import numpy as np

from .._base import linalg as la
from .._base.types import Array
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
    k, r = slopes.shape
    gain = np.zeros((1 + k, 1 + r))
    gain[0, 0] = 1
    gain[0, 1:] = nu / t
    gain[1:, 1:] = slopes / t
    free = family.among_features(r)
    found = la.definite_inverse(information[free, free].astype(np.float64))
    inverse = np.zeros(information.shape)
    inverse[free, free] = np.nan if found is None else found
    return Record(size=r, free=family.value, gain=gain, inverse=inverse, slopes=slopes)
