"""Find a region's edge, or a step in its probability, along lines, by bisection."""

import numpy as np

from .._base.types import Array
from .jit import kernel
from .membership import ask, chance


@kernel
def bisect(
    oracle: Array, origins: Array, moves: Array, lines: Array, ends: Array, rounds: int, x: Array, hits: Array
) -> None:
    """Halve each bracket `rounds` times, and leave the last answers in `hits`.

    Bracket i holds the points origins[lines[0, i]] + s·moves[lines[1, i]], from s = ends[0, i], which is taken
    to have a probability above ends[2, i], to ends[1, i]. They are tested `len(x)` at a time.
    """
    for first in range(0, len(hits), len(x)):
        count = min(len(x), len(hits) - first)
        for _ in range(rounds):
            for i in range(first, first + count):
                origin = origins[lines[0, i]]
                move = moves[lines[1, i]]
                point = x[i - first]
                middle = (ends[0, i] + ends[1, i]) / 2
                for j in range(len(point)):
                    point[j] = origin[j] + middle * move[j]
            ask(oracle, x[:count], hits[first:])
            for i in range(first, first + count):
                ends[np.uint64(chance(oracle, x, hits[first:], i - first) <= ends[2, i]), i] = (
                    ends[0, i] + ends[1, i]
                ) / 2
