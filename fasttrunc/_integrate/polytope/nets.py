"""Replicates of a scrambled Sobol net, which grow until the spread of their sums is small enough."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._kernels.generator import NET_POINTS

_REPLICATES = 16  # shifted nets, whose spread gives the error to a fifth
_ORDER = 0.75  # the error is taken to fall as this power of the points: between Monte Carlo's ½ and a net's 1
GROWTH = 16  # a round is at most this many times as large as the last
AIM = 0.7  # a round aims at this share of the error wanted


class Nets(NamedTuple):
    """One round, with so many `points` for each replicate. One that a net cannot hold is split into several."""

    points: int = NET_POINTS

    @property
    def size(self) -> int:
        """How many nets there are."""
        return _REPLICATES * math.ceil(self.points / NET_POINTS**2)

    @property
    def blocks(self) -> int:
        """Of `NET_POINTS`, in each."""
        return min(self.points // NET_POINTS, NET_POINTS)

    @property
    def draws(self) -> int:
        """In all."""
        return _REPLICATES * self.points

    def grown(self, excess: float, affordable: float) -> "Nets | None":
        """The next round, if the error is so many times too large. None if all rounds would pass so many draws."""
        room = affordable / (2 * self.draws)
        if room < 2:
            return None
        growth = min((excess / AIM) ** (1 / _ORDER), GROWTH, room)
        return Nets(self.points * 2 ** max(1, round(math.log2(max(growth, 1))) - (growth > room / 2)))


def error_of_mean(sums: Array) -> float:
    """Relative, from those of each net."""
    return float(np.std(sums / sums.mean(), ddof=1)) / math.sqrt(len(sums)) if sums.any() else math.inf
