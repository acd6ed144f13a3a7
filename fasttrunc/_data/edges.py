"""Rows that lie exactly on a region's edge, as rounded or clipped values do."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array

_ROWS, _VALUES = 256, 8192  # the sample of one set has at least so many


def on_edge(contains: Callable[[Array], Array], x: Array, sd: Array, moved: int) -> Array:
    """A row is on the edge if the smallest nudge of its first `moved` columns, one way or the other, takes it out."""
    # Unequal entries, so that the nudge is parallel to no face that people would write.
    d = x.shape[-1]
    nudge = (1e-9 * sd + 1e-14 * np.abs(x)) * (1.5 + np.sin(np.arange(1, d + 1)))
    nudge[..., moved:] = 0
    inside = contains(np.array([x + nudge, x - nudge]).reshape(-1, d)).reshape(2, *x.shape[:-1])
    return ~(inside[0] & inside[1])


def edge_sample(
    contains: Callable[[Array], Array], x: Array, weights: Array | None, sd: Array, moved: int
) -> tuple[int, float]:
    """For one set: the rows of a sample that lie there, and the weight that they stand for."""
    stride = max(1, len(x) // max(_ROWS, _VALUES // x.shape[1]))
    edge = on_edge(contains, x[::stride], sd, moved) * (1.0 if weights is None else weights[::stride])
    return int(np.count_nonzero(edge)), stride * float(edge.sum())
