"""Metropolis chains inside the region, moved along one line at a time and tested as a block."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .generator import STEP, fraction, word
from .jit import kernel
from .membership import ask

_SPREAD = 0.9  # scale of the Student t₂ proposal, in standard deviations of the data


class Lines(NamedTuple):
    """Directions to move along, in families of r, and the normal density on them."""

    y: Array  # (families, r, r) unit vectors, whitened
    x: Array  # (families, r, D) the same in data coordinates
    nu: Array  # (r,)
    t: Array  # (r,) the diagonal precision


@kernel
def sweep(
    oracle: Array, lines: Lines, schedule: Array, counter: np.uint64,
    x: Array, y: Array, trace: Array, jumps: Array, trial: Array, moves: Array, hits: Array,
) -> np.uint64:  # fmt: skip
    """Move each chain along every line of the families in `schedule`, and return the next counter.

    `x` and `y` hold one chain a row. `trace[i]` gets `y` after sweep i, and `jumps` adds up the
    squared moves of each family. A proposal is drawn afresh along the line, about the data's mean
    and with heavy tails, so it can cross a gap in the region and cannot stick in a tail.
    """
    chains, r = y.shape
    for n in range(len(schedule)):
        family = schedule[n]
        for line in range(r):
            dy, dx = lines.y[family, line], lines.x[family, line]
            pull = curve = 0.0
            for j in range(r):
                pull += lines.nu[j] * dy[j]
                curve += lines.t[j] * dy[j] * dy[j]
            for c in range(chains):
                here = push = 0.0
                for j in range(r):
                    here += dy[j] * y[c, j]
                    push += dy[j] * lines.t[j] * y[c, j]
                moves[0, c], moves[1, c] = here, pull - push
            for c in range(chains):
                u = fraction(word(counter + uint64(2 * c + 1) * STEP))
                old, new = moves[0, c] / _SPREAD, (2 * u - 1) / np.sqrt(2 * u * (1 - u))
                move, ratio = _SPREAD * (new - old), (2 + new * new) / (2 + old * old)
                moves[0, c], moves[1, c] = move, move * (moves[1, c] - 0.5 * curve * move)
                moves[2, c] = fraction(word(counter + uint64(2 * c + 2) * STEP)) / (ratio * np.sqrt(ratio))
            counter += uint64(2 * chains) * STEP
            for c in range(chains):
                # A move that the density refuses is tested as no move: the oracle sees no wild points.
                move = moves[0, c] = moves[0, c] * (np.log(moves[2, c]) < moves[1, c])
                for j in range(len(dx)):
                    trial[c, j] = x[c, j] + move * dx[j]
            ask(oracle, trial, hits)
            for c in range(chains):
                move = moves[0, c] * hits[c]
                jumps[family] += move * move
                for j in range(len(dx)):
                    x[c, j] += move * dx[j]
                for j in range(r):
                    y[c, j] += move * dy[j]
        for c in range(chains):
            for j in range(r):
                trace[n, c, j] = y[c, j]
    return counter
