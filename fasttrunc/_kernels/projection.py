"""The exact Euclidean projection onto {‖ν‖₂ ≤ radius, ‖T − I‖_F ≤ radius, T ⪰ floor·I}.

With floor = 1/radius this is the paper's set D_r.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .blas import eigh, gram
from .jit import kernel


class Workspace(NamedTuple):
    """Scratch space for `project`."""

    vectors: Array
    values: Array
    work: Array
    int_work: Array


def workspace(d: int) -> Workspace:
    """Allocate scratch space for d dimensions."""
    return Workspace(np.empty((d, d)), np.empty(d), np.empty(2 * d * d + 6 * d + 1), np.empty(5 * d + 3, np.int64))


@kernel
def project(nu: Array, precision: Array, radius: float, floor: float, w: Workspace) -> None:
    """Project in place. The set must not be empty: floor ≤ 1."""
    d = len(nu)
    length = 0.0
    for i in range(d):
        length += nu[i] * nu[i]
        for j in range(d):
            w.vectors[i, j] = precision[i, j]
    if length > radius * radius:
        for i in range(d):
            nu[i] *= radius / np.sqrt(length)
    if eigh(w.vectors, w.values, w.work, w.int_work):
        raise FloatingPointError("the eigendecomposition of the precision matrix failed")

    # Eigenvalues become max(1 + share·(t − 1), floor), where share = 1/(1 + κ) is as large as fits.
    low = 0.0
    high = 1.0
    share = 1.0
    for _ in range(100):
        distance = 0.0
        for i in range(d):
            difference = max(share * (w.values[i] - 1), floor - 1)
            distance += difference * difference
        if distance <= radius * radius:
            low = share
        else:
            high = share
        if high - low <= 4e-16 * high:
            break
        share = 0.5 * (low + high)

    for i in range(d):
        root = np.sqrt(max(1 + low * (w.values[i] - 1), floor))
        for j in range(d):
            w.vectors[i, j] *= root
    gram(w.vectors, precision)
    for i in range(d):
        for j in range(i):
            precision[j, i] = precision[i, j]
