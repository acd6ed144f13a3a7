"""Metropolis chains inside the region, moved along one line at a time and tested as a block."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._base.types import Array
from .generator import STEP, fraction, word
from .jit import kernel
from .membership import SOFT, ask
from .normal import log

_SPREAD = 0.9  # scale of the Student t₂ proposal, in standard deviations of the data


class MoveDirections(NamedTuple):
    """Directions to move along, in families of r, and the normal density on them."""

    y: Array  # (families, r, r) unit vectors, whitened; the first family is the axes
    x: Array  # (families, r, D) the same in data coordinates
    nu: Array  # (r,)
    t: Array  # (r,) the diagonal precision


@kernel
def sweep(
    oracle: Array, lines: MoveDirections, schedule: Array, counter: np.uint64,
    x: Array, y: Array, trace: Array, jumps: Array, trial: Array, moves: Array, hits: Array,
) -> np.uint64:  # fmt: skip
    """Move each chain along every line of the families in `schedule`, and return the next counter.

    `x` and `y` hold one chain a row. `trace[i]` gets `y` after sweep i, and `jumps` adds up the
    squared moves of each family. A proposal is drawn afresh along the line, about the data's mean
    and with heavy tails, so it can cross a gap in the region and cannot stick in a tail. With a soft oracle,
    a move must also pass the ratio of the two probabilities (delayed acceptance); `moves[3]` holds each chain's own.
    """
    chains, r = y.shape
    if oracle[SOFT]:
        for c in range(chains):
            for j in range(x.shape[1]):
                trial[c, j] = x[c, j]
        ask(oracle, trial, hits)
        for c in range(chains):
            moves[3, c] = trial[c, 0]
    for i in range(len(schedule)):
        family = schedule[i]
        for line in range(r):
            dy, dx = lines.y[family, line], lines.x[family, line]
            linear, curve = lines.nu[line], lines.t[line]
            if family == 0:  # the model's own axes
                for c in range(chains):
                    moves[0, c] = y[c, line]
                    moves[1, c] = linear - curve * y[c, line]
            else:
                linear = curve = 0.0
                for j in range(r):
                    linear += lines.nu[j] * dy[j]
                    curve += lines.t[j] * dy[j] * dy[j]
                for c in range(chains):
                    here = quadratic = 0.0
                    for j in range(r):
                        here += dy[j] * y[c, j]
                        quadratic += dy[j] * lines.t[j] * y[c, j]
                    moves[0, c] = here
                    moves[1, c] = linear - quadratic
            for c in range(chains):
                u = fraction(word(counter + uint64(2 * c + 1) * STEP))
                old = moves[0, c] / _SPREAD
                new = (2 * u - 1) / np.sqrt(2 * u * (1 - u))
                move = _SPREAD * (new - old)
                ratio = (2 + new * new) / (2 + old * old)
                chance = fraction(word(counter + uint64(2 * c + 2) * STEP)) / (ratio * np.sqrt(ratio))
                moves[0, c] = move if log(chance) < move * (moves[1, c] - 0.5 * curve * move) else 0.0
            counter += uint64(2 * chains) * STEP
            count = 0
            for c in range(chains):  # only the moves that the density accepts are tested
                moves[2, count] = c
                count += moves[0, c] != 0
            for n in range(count):
                c = uint64(moves[2, n])
                move = moves[0, c]
                point = x[c]
                moved = trial[n]
                for j in range(len(dx)):
                    moved[j] = point[j] + move * dx[j]
            ask(oracle, trial[:count], hits)
            for n in range(count * oracle[SOFT]):
                counter += STEP
                c = uint64(moves[2, n])
                hits[n] = fraction(word(counter)) * moves[3, c] < trial[n, 0]
                moves[3, c] = trial[n, 0] if hits[n] else moves[3, c]
            for n in range(count):
                c = uint64(moves[2, n])
                move = moves[0, c] * hits[n]
                point = x[c]
                whitened = y[c]
                jumps[family] += move * move
                for j in range(len(dx)):
                    point[j] += move * dx[j]
                for j in range(r):
                    whitened[j] += move * dy[j]
        for c in range(chains):
            for j in range(r):
                trace[i, c, j] = y[c, j]
    return counter
