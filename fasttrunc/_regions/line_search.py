"""Ask an oracle about points on given lines."""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._kernels.edges import bisect
from .program import MembershipOracle

_STRIP = 1 << 13  # values that are tested at a time
_AT_ONCE = 1 << 25  # values in one call of a kernel, so that Ctrl-C gets through
_LONG_CALL = 1500  # points for which Python's own cost of a call is worth paying
ROUNDS = 48  # of bisection, which take a bracket down to rounding


class Lines(NamedTuple):
    """Line (i, j) holds the points origins[i] + s·moves[j]."""

    oracle: MembershipOracle
    origins: Array
    moves: Array

    def at(self, which: Array, s: Array) -> Array:
        """The probabilities, where each row of `s` is on the line of the first move from origin `which[row]`."""
        points = np.empty((*s.shape, self.origins.shape[1]))
        origins = self.origins[which]
        for j, move in enumerate(self.moves[0]):
            points[..., j] = origins[:, j, None] + s * move if move else origins[:, j, None]
        return self.oracle.probability(points.reshape(s.size, len(self.moves[0]))).reshape(s.shape)

    def rounding(self, which: Array, s: Array) -> Array:
        """A few times the change in s that rounding can hide, at one point of each such line."""
        moved = np.flatnonzero(self.moves[0])
        return (
            4 * np.finfo(float).eps * (np.abs(s) + np.abs(self.origins[which][:, moved] / self.moves[0, moved]).max(1))
        )

    def sectioned(
        self, lines: Array, near: Array, far: Array, rounds: int, spare: float, level: Array | float = 0.0
    ) -> tuple[Array, int]:
        """The ends that `bisected` gives, and the number of points tested, which may exceed its own by `spare`.

        A vectorized oracle is asked at once about every point that the next few rounds could need.
        """
        count = len(near)
        most = min(_LONG_CALL, count + spare / rounds) if self.oracle.python else 0
        depth = max(int(math.log2(1 + most / max(count, 1))), 1)
        if depth == 1 or not count:
            return self.bisected(lines, near, far, rounds, level)[0], rounds * count
        origins = self.origins[lines[0], None]
        moves = self.moves[lines[1], None]
        each = np.arange(count)
        tested = 0
        for done in range(0, rounds, depth):
            halvings = min(depth, rounds - done)
            grid = np.linspace(near, far, 2**halvings + 1, axis=1)
            points = (origins + grid[:, 1:-1, None] * moves).reshape(-1, origins.shape[2])
            above = level < self.oracle.probability(points).reshape(count, -1).T
            tested += len(points)
            low = np.zeros(count, np.int64)
            for half in 2 ** np.arange(halvings)[::-1]:
                low += half * above[low + half - 1, each]
            near = grid[each, low]
            far = grid[each, low + 1]
        return np.array([near, far]), tested

    def bisected(
        self, lines: Array, near: Array, far: Array, rounds: int, level: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Halve brackets, whose probability is above `level` at s = `near`. Return their ends, and the last hits.

        `lines` has a column (i, j) for each.
        """
        width = self.origins.shape[1]
        hits = np.empty(len(near), np.uint8)
        ends = np.empty((3, len(near)))
        origins = np.ascontiguousarray(self.origins)
        moves = np.ascontiguousarray(self.moves)
        x = np.empty((min(max(len(hits), 1), _STRIP if self.oracle.python else max(_STRIP // width, 8)), width))
        ends[0] = near
        ends[1] = far
        ends[2] = level
        step = max(len(x), _AT_ONCE // (width * rounds))
        for some in (slice(first, first + step) for first in range(0, len(hits), step)):
            part = np.ascontiguousarray(ends[:, some])
            self.oracle.run(bisect, origins, moves, np.ascontiguousarray(lines[:, some]), part, rounds, x, hits[some])
            ends[:, some] = part
        return ends[:2], hits.view(bool)
