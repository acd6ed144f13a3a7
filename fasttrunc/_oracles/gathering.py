"""Ask a vectorized oracle about the points of many units of work in one call.

A model's `predict` can cost as much for one row as for thousands. So the work is run twice: once to list its points,
and once with their answers. That needs work whose points do not depend on its earlier answers.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._base.types import Array
from .._kernels.membership import INSIDE, OUTSIDE
from .._regions.program import Cut, MembershipOracle, Program
from .vectorized import VectorizedIndicator

T = TypeVar("T")

_VALUES = 1 << 21  # in the points of one call


def units_per_call(oracle: MembershipOracle, calls: float) -> int:
    """How many units of so many calls each are best gathered; 0 if gathering gains nothing."""
    units = int(_VALUES // (calls * oracle.program.d))
    return units if oracle.python and units > 1 else 0


def gathered(func: Callable[..., T], oracle: MembershipOracle, *args: object) -> T:
    """What `func(oracle, *args)` returns."""
    blocks: list[Array] = []

    def listed(x: Array) -> Array:
        blocks.append(x)
        return np.zeros(len(x), bool)

    func(_stand_in(oracle, listed), *args)
    points = np.concatenate(blocks) if blocks else np.empty((0, oracle.program.d))
    answers = oracle.probability(points) if oracle.soft else oracle.contains(points)
    parts = iter(np.split(answers, np.cumsum([len(block) for block in blocks], dtype=np.int64)))
    return func(_stand_in(oracle, lambda x: next(parts)), *args)


def _stand_in(oracle: MembershipOracle, answer: Callable[[Array], Array]) -> MembershipOracle:
    d = oracle.program.d
    cut = Cut(VectorizedIndicator(answer, (), oracle.soft), np.arange(d))
    return Program((cut,), np.array([[INSIDE, OUTSIDE]]), d).compile()
