"""Count the kinds of cell in each of some data sets. Set s has the rows `spans[s, 0]` to `spans[s, 1]`."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .jit import kernel

KINDS = EXACT, BELOW, ABOVE, BETWEEN, MISSING = range(5)


class CellTallies(NamedTuple):
    """Each has a first axis for the sets. `ends` and `ties` have a row for the bottom, and one for the top."""

    weights: Array  # (kinds, k): of each kind of cell, in each outcome
    most_bounded: Array  # hidden cells with a finite end, in one row
    ends: Array  # (2, k): the largest of minus the exact values, and of the values
    ties: Array  # (2, k): the rows that have those


@kernel
def count_cells(low: Array, high: Array, weights: Array, spans: Array, out: CellTallies) -> None:
    """Each cell lies between `low` and `high`. `weights` has no entries if every weight is 1."""
    for s in range(len(spans)):
        kinds, ends, ties = out.weights[s], out.ends[s], out.ties[s]
        for i in range(spans[s, 0], spans[s, 1]):
            bounded = 0
            for j in range(low.shape[1]):
                below, above = low[i, j] == -np.inf, high[i, j] == np.inf
                kind = MISSING if below & above else BELOW if below else ABOVE if above else BETWEEN
                kind = kind if low[i, j] < high[i, j] else EXACT
                kinds[kind, j] += weights[i] if len(weights) else 1.0
                bounded += EXACT < kind < MISSING
                for side in range(2):
                    value = (2 * side - 1) * low[i, j]
                    if (kind == EXACT) & (value >= ends[side, j]):
                        ties[side, j] = ties[side, j] + 1 if value == ends[side, j] else 1
                        ends[side, j] = value
            out.most_bounded[s] = max(out.most_bounded[s], bounded)
