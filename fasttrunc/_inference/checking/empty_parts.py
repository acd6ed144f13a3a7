"""Parts of the region that hold replicates, and no rows.

Under the model, rows and replicates are exchangeable. So the chance that c given neighbours are all replicates is
qᶜ, where q is the replicates' share of the two. The functions here return those counts c.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array

_BINS = 256  # across the rows' range
FIRST_MOVE = 0.4  # towards an edge, in the rows' standard deviations
_SHORTER = 0.7  # the factor to each next move
_MOVES = 50
_NEAR = 1000  # over the replicates, the longest first move that is needed: so many near an edge leave no doubt


class EmptyInterval(NamedTuple):
    """No row lies between `low` and `high`, where there are `size` replicates."""

    size: int
    low: float
    high: float


def along(seen: Array, drawn: Array) -> tuple[EmptyInterval, EmptyInterval, EmptyInterval]:
    """On one direction: below the rows, above them, and the fullest space between them."""
    low, high = float(seen.min()), float(seen.max())
    scale = _BINS / ((high - low) or 1.0)
    rows, replicates = (
        np.bincount(np.clip((values - low) * scale + 1, 0, _BINS + 1).astype(np.int64), minlength=_BINS + 2)
        for values in (seen, drawn)
    )
    held, total = np.flatnonzero(rows), np.cumsum(replicates)
    counts = np.append(total[held[1:] - 1] - total[held[:-1]], 0)
    at = int(counts.argmax())
    between = EmptyInterval(
        int(counts[at]), low + held[at] / scale, low + (held[min(at + 1, len(held) - 1)] - 1) / scale
    )
    return (
        EmptyInterval(int(np.count_nonzero(drawn < low)), -np.inf, low),
        EmptyInterval(int(np.count_nonzero(drawn > high)), high, np.inf),
        between,
    )


def near_edge(seen: Array, drawn: Array, leaves: Callable[[Array, float], Array]) -> Array:
    """For any edge: the replicates that a move takes outside, when it is too short to take any row."""
    size = min(FIRST_MOVE, _NEAR / len(drawn))
    for _ in range(_MOVES):
        seen = seen.compress(leaves(seen, size), 0)
        drawn = drawn.compress(leaves(drawn, size), 0)
        if not (len(seen) and len(drawn)):
            break
        size *= _SHORTER
    return drawn[:0] if len(seen) else drawn
